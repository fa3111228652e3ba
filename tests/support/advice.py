"""Running the verdict's advice as it is printed, and following it until nothing changes."""

import io
import json
import shlex
import subprocess
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

_MOST_ROUNDS = 8


class Ran(NamedTuple):
    code: int
    text: str

    @property
    def records(self):
        return [json.loads(line) for line in self.text.splitlines() if line.startswith("{")]


def invoke(*arguments):
    """The command line in this process, which spares the start of Python."""
    from ocflstore.cli.app import _run
    from ocflstore.cli.session import Session

    output = io.TextIOWrapper(io.BytesIO(), "utf-8", "backslashreplace", write_through=True)
    with redirect_stdout(output), redirect_stderr(output):
        code = _run(Session(), list(map(str, arguments)))
    return Ran(code, output.buffer.getvalue().decode())


def paste(command, *options):
    """Advice may fail on what later advice mends, but it is never a usage error or a crash."""
    program, *arguments = shlex.split(command)
    if program != "ocflstore":
        return Ran(subprocess.run([program, *arguments], capture_output=True).returncode, "")
    ran = invoke(*options, *arguments)
    assert ran.code != 2 and "unexpected" not in ran.text, (command, ran.text)
    return ran


def commands_of(status):
    """Too few copies is what other concerns come to, and only repeats their commands."""
    own = (each for each in status.concerns if each.code != "too-few-copies")
    return [command for concern in own for command in concern.advice]


def follow(ask, run=paste):
    """Returns the last status, once its advice has been run and has changed nothing."""
    status = ask()
    for _ in range(_MOST_ROUNDS):
        if not (commands := commands_of(status)):
            return status
        for command in commands:
            run(command)
        before, status = status, ask()
        if status.concerns == before.concerns:
            return status
    raise AssertionError(f"the advice does not come to rest: {status.concerns}")


LOSSES = {"lost", "record-lost", "journal-lost"}
DECISIONS = {"removal-undecided", "removal-undone", "drafts-differ", "layout-unusable"}


def assert_at_an_end(status):
    """All that is left says that data is lost, or asks for a person's decision."""
    codes = {concern.code for concern in status.concerns}
    stuck = codes - LOSSES - DECISIONS - {"too-few-copies"}
    if codes & {"layout-unusable", "lost"}:  # What waits for those has no commands until then.
        stuck &= {concern.code for concern in status.concerns if concern.advice}
    stuck -= {x.code for x in status.concerns if x.ids == ("ocfl_layout.json",) and not x.advice}
    assert not stuck, f"the advice does not clear {sorted(stuck)}: {status.concerns}"
    assert codes != {"too-few-copies"}, f"too few copies, for no reason: {status.concerns}"
    assert (status.verdict == "good") == (not codes)
