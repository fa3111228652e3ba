"""Siegfried, in processes of its own, since a file can make it hang or crash."""

import faulthandler
import os
from functools import cache, partial
from queue import LifoQueue
from typing import TYPE_CHECKING, NamedTuple

from ...model.errors import UsageError
from ...transfer.worker import Worker, WorkerLostError, can_start_workers

if TYPE_CHECKING:
    from pygfried import File

_SECONDS_PER_BYTE = 1e-7
"""Some signatures make it read a whole file, perhaps from a slow disk."""
_MISMATCH = "extension mismatch"


class Opinion(NamedTuple):
    """`puid` is None for a file that was not recognised."""

    puid: str | None
    name: str = "unknown"
    version: str | None = None
    mime: str | None = None
    is_misnamed: bool = False
    note: str | None = None


def installed_version() -> str | None:
    """The signatures are built into pygfried, so its version is theirs."""
    from importlib import metadata

    try:
        return f"pygfried {metadata.version('pygfried')}"
    except metadata.PackageNotFoundError:
        return None


def require_siegfried() -> str:
    if (version := installed_version()) is None:
        raise UsageError(
            "identifying formats needs pygfried; install it with: pip install 'ocflstore[formats]'"
        )
    return version


@cache
def _set_up_worker() -> int:
    """Returns a descriptor that leads nowhere, as stderr now does: Go prints much as it crashes."""
    # Each worker has one core, and Go collects garbage far more often than it needs to.
    os.environ.update(GOMAXPROCS="1", GOGC="400")
    os.dup2(descriptor := os.open(os.devnull, os.O_WRONLY), 2)
    return descriptor


def _opinions_of(paths: list[str], seconds: float) -> list[Opinion | None]:
    """This runs in the worker. Only a thread of C can end it while Go holds the interpreter."""
    nowhere = _set_up_worker()
    import pygfried

    faulthandler.dump_traceback_later(seconds, exit=True, file=nowhere)
    try:
        found = {each["filename"]: each for each in pygfried.identify_many(paths)["files"]}
    finally:
        faulthandler.cancel_dump_traceback_later()
    return [_opinion_in(found[path]) for path in paths]


def _opinion_in(found: "File") -> Opinion | None:
    if not found["matches"]:
        return None
    match = found["matches"][0]
    # Siegfried gives its warnings only as words.
    warning = match["warning"].partition("; possibilities")[0]
    note = "; ".join(filter(None, (warning, found["errors"]))) or None
    if match["id"] == "UNKNOWN":
        return Opinion(None, note=note or "no match")
    version, mime = match["version"] or None, match["mime"] or None
    return Opinion(match["id"], match["format"], version, mime, _MISMATCH in warning, note)


def _started(seconds: float) -> Worker:
    """A trial shows that it works, so that a later crash can be put down to a file."""
    if not can_start_workers():
        raise UsageError("identifying formats needs a Python interpreter that can be started")
    worker = Worker()
    try:
        worker.call(partial(_opinions_of, [os.devnull], max(seconds, 60)))
    except Exception as error:
        worker.close()
        raise UsageError(f"pygfried does not work ({error}); install it again") from error
    return worker


class Identifiers:
    """Threads share so many workers, each of which is started at its first use."""

    def __init__(self, count: int, seconds: float) -> None:
        self._seconds = seconds
        self._is_stopped = False
        self._idle: LifoQueue[Worker | None] = LifoQueue()
        self._started: list[Worker] = []
        for _ in range(count):
            self._idle.put(None)

    def identify(self, sizes: dict[str, int]) -> dict[str, Opinion | None]:
        """By path. There is no opinion of a file that cannot be read."""
        seconds = self._seconds + sum(sizes.values()) * _SECONDS_PER_BYTE
        if (found := self._ask(list(sizes), seconds)) is not None:
            return dict(zip(sizes, found, strict=True))
        if len(sizes) > 1:
            return {path: self.identify({path: size})[path] for path, size in sizes.items()}
        note = f"the identifier crashed, or took over {seconds:.0f} seconds"
        return dict.fromkeys(sizes, Opinion(None, note=note))

    def _ask(self, paths: list[str], seconds: float) -> list[Opinion | None] | None:
        worker = self._idle.get()
        try:
            if self._is_stopped:
                raise KeyboardInterrupt
            if worker is None:
                self._started.append(worker := _started(self._seconds))
            return worker.call(partial(_opinions_of, paths, seconds))
        except WorkerLostError:
            if worker is None:
                raise
            worker.close()
            worker = None
            return None
        finally:
            self._idle.put(worker)

    def stop(self) -> None:
        self._is_stopped = True
        for worker in self._started:
            worker.kill()

    def close(self) -> None:
        for worker in self._started:
            worker.close()
