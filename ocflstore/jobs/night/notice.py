"""Telling the result to the command that the policy names."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress

from ...model.display import plain
from ...model.errors import OcflStoreError
from .summary import NightResult

_OUTPUT_KEPT = 500


class NoticeError(OcflStoreError):
    """The command could not be run, failed, or took too long."""


def require_program(command: Sequence[str]) -> None:
    if not shutil.which(command[0]):
        raise NoticeError(f"cannot run {command[0]}: there is no such program")


def notify(command: Sequence[str], result: NightResult, seconds: float) -> None:
    """Both ends are files, so a command that reads nothing or prints much holds nobody up."""
    with tempfile.TemporaryFile() as summary, tempfile.TemporaryFile() as output:
        summary.write(json.dumps(plain(result)).encode() + b"\n")
        summary.seek(0)
        try:
            process = subprocess.Popen(
                command, stdin=summary, stdout=output, stderr=output, start_new_session=True
            )
        except OSError as error:
            raise NoticeError(f"cannot run {command[0]}: {error.strerror}") from error
        try:
            code = process.wait(seconds)
        except subprocess.TimeoutExpired:
            raise NoticeError(f"{command[0]} did not end within {seconds:g} seconds") from None
        finally:
            if process.returncode is None:
                _kill(process)
        if code:
            output.seek(max(0, output.seek(0, os.SEEK_END) - _OUTPUT_KEPT))
            said = output.read(_OUTPUT_KEPT).decode(errors="replace").strip()
            raise NoticeError(": ".join(filter(None, (f"{command[0]} exited with {code}", said))))


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """With all that it has started, where the system can tell that."""
    with suppress(OSError):
        if sys.platform != "win32":
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
    with suppress(subprocess.TimeoutExpired):
        process.wait(5)
