"""Running a user's program: without a shell, and within a time."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from ..model.errors import OcflStoreError

_OUTPUT_KEPT = 2000


class ProgramError(OcflStoreError):
    """The program could not be run, failed, or took too long."""


class Ending(NamedTuple):
    program: str
    code: int
    output: str
    """The end of what it has printed."""

    def __str__(self) -> str:
        return ": ".join(filter(None, (f"{self.program} exited with {self.code}", self.output)))


def run_program(command: Sequence[str], seconds: float, given: bytes = b"") -> Ending:
    """Both ends are files, so a program that reads nothing or prints much holds nobody up."""
    try:
        with tempfile.TemporaryFile() as source, tempfile.TemporaryFile() as output:
            source.write(given)
            source.seek(0)
            process = subprocess.Popen(
                command, stdin=source, stdout=output, stderr=output, start_new_session=True
            )
            try:
                code = process.wait(seconds)
            finally:
                if process.returncode is None:
                    _kill(process)
            output.seek(max(0, output.seek(0, os.SEEK_END) - _OUTPUT_KEPT))
            said = output.read(_OUTPUT_KEPT).decode(errors="replace").strip()
    except OSError as error:
        raise ProgramError(f"cannot run {command[0]}: {error.strerror}") from error
    except subprocess.TimeoutExpired:
        raise ProgramError(f"{command[0]} did not end within {seconds:g} seconds") from None
    return Ending(command[0], code, said)


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """With all that it has started, where the system can tell that."""
    with suppress(OSError):
        if sys.platform != "win32":
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
    with suppress(subprocess.TimeoutExpired):
        process.wait(5)
