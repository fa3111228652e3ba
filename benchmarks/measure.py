"""Timing whole processes in turns, and printing the results as Markdown."""

import os
import random
import resource
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

BIN = Path(sys.executable).parent
MIB = 1 << 20


def command(*words: object) -> str:
    return shlex.join(map(str, words))


def ours(*arguments: object) -> str:
    return command(BIN / "ocflstore", "--quiet", *arguments)


def peer(*arguments: object) -> str:
    return command(sys.executable, Path(__file__).with_name("peers.py"), *arguments)


def shell(line: str) -> None:
    done = subprocess.run(line, shell=True, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    if done.returncode:
        sys.exit(f"{line}\n{done.stderr.decode()}")


def make_files(folder: Path, count: int, size: int, per_folder: int = 200) -> Path:
    """Files that neither compress nor repeat."""
    generator = random.Random(f"{count} {size}")
    block = generator.randbytes(min(size, MIB))
    for number in range(count):
        path = folder / f"{number // per_folder:06}" / f"{number:06}.bin"
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            for start in range(0, size, len(block)):
                file.write(generator.randbytes(16) + block[16 : size - start])
    return folder


def peak_of(process: int) -> int:
    return 1024 * int(Path(f"/proc/{process}/status").read_text().split("VmHWM:")[1].split()[0])


def _processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _nothing() -> None:
    pass


class Times(NamedTuple):
    seconds: list[float]
    processor: Sequence[float] = ()
    """User and system time, with that of child processes."""

    def of_processor(self) -> "Times":
        return Times(list(self.processor))

    @property
    def best(self) -> float:
        """A disk's slow rounds take up to five times as long, and would flatter the other side."""
        return min(self.seconds)

    def __str__(self) -> str:
        scale, unit = (1000, "ms") if self.best < 0.05 else (1, "s")
        digits = 3 if 0.05 <= self.best < 0.5 else 2
        best, worst = (f"{scale * pick(self.seconds):.{digits}f}" for pick in (min, max))
        return f"{best} {unit} (to {worst})" if len(self.seconds) > 1 else f"{best} {unit}"


class Watched(NamedTuple):
    times: Times
    megabytes: float
    """The sum of the peaks of the process and its children."""


class Bench:
    def __init__(
        self, folder: Path, rounds: int, plot: str | None, objects: int, files: int
    ) -> None:
        self.objects = objects
        self.files = files
        self.plot = plot
        self.folder = folder
        self.rounds = rounds
        self.missed = 0
        self._outputs = 0
        print("| Work | ocflstore | Against | Its time | Ratio | Target | Met |")
        print("|---|---|---|---|---|---|---|")

    def race(
        self,
        lines: dict[str, str],
        rounds: int | None = None,
        before: Callable[[], None] = _nothing,
    ) -> dict[str, Times]:
        """Run each line in turn. `OUT` stands for a new path, which is removed at the end.

        Removing it at once would make the next process wait for the disk to discard its blocks.
        `before` is called ahead of each line, and is not timed.
        """
        seconds: dict[str, list[float]] = {name: [] for name in lines}
        processor: dict[str, list[float]] = {name: [] for name in lines}
        for _ in range(rounds or self.rounds):
            for name, line in lines.items():
                self._outputs += 1
                line = line.replace("OUT", f"{self.folder}/out/{self._outputs}")
                (self.folder / "out").mkdir(exist_ok=True)
                before()
                os.sync()
                started, used = time.perf_counter(), _processor_seconds()
                shell(line.replace("NUMBER", str(self._outputs)))
                seconds[name].append(time.perf_counter() - started)
                processor[name].append(_processor_seconds() - used)
        self.remove(self.folder / "out")
        return {name: Times(seconds[name], processor[name]) for name in lines}

    def race_calls(
        self, calls: dict[str, Callable[[], object]], repeats: int = 20
    ) -> dict[str, Times]:
        """In this process. A round is the mean of its `repeats`, and one call comes before all."""
        for call in calls.values():
            call()
        times = {name: Times([]) for name in calls}
        for _ in range(self.rounds):
            for name, call in calls.items():
                started = time.perf_counter()
                for _ in range(repeats):
                    call()
                times[name].seconds.append((time.perf_counter() - started) / repeats)
        return times

    def remove(self, *folders: Path) -> None:
        for folder in folders:
            shutil.rmtree(folder)
        os.sync()

    def _row(self, *cells: object, met: bool | None) -> None:
        self.missed += met is False
        verdict = "" if met is None else "yes" if met else "**no**"
        print("| " + " | ".join(map(str, (*cells, verdict))) + " |", flush=True)

    def at_most(self, work: str, own: Times, name: str, other: Times, most: float | None) -> None:
        ratio = own.best / other.best
        target, met = (f"at most {most}", ratio <= most) if most else ("", None)
        self._row(work, own, name, other, f"{ratio:.2f}x the time", target, met=met)

    def at_least(self, work: str, own: Times, name: str, other: Times, least: float) -> None:
        ratio = other.best / own.best
        cells = (work, own, name, other, f"{ratio:.2f}x the speed", f"at least {least}")
        self._row(*cells, met=ratio >= least)

    def figure(self, work: str, value: float, most: int | None) -> None:
        target, met = (f"at most {most}", value <= most) if most else ("", None)
        self._row(work, f"{round(value, 2):,g}", "", "", "", target, met=met)

    def memory(
        self, work: str, line: str, most: int | None, before: Callable[[], None] = _nothing
    ) -> None:
        before()
        self.peak(work, self.watch(line).megabytes, most)

    def watch(self, line: str) -> Watched:
        os.sync()
        peaks: dict[int, int] = {}
        started = time.perf_counter()
        process = psutil.Popen(shlex.split(line), stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                for member in (process, *process.children(recursive=True)):
                    peaks[member.pid] = peak_of(member.pid)
            time.sleep(0.01 if time.perf_counter() < started + 2 else 0.1)
        if process.returncode:
            sys.exit(f"{line} failed")
        return Watched(Times([time.perf_counter() - started]), sum(peaks.values()) / 1e6)

    def peak(self, work: str, megabytes: float, most: int | None) -> None:
        target, met = (f"under {most} MB", megabytes < most) if most else ("", None)
        self._row(work, f"{megabytes:.0f} MB", "", "", "", target, met=met)
