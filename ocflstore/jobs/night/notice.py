"""Telling the result to the command that the policy names."""

import json
import shutil
from collections.abc import Sequence

from ...model.display import plain
from ...transfer.programs import ProgramError, run_program
from .summary import NightResult

_OUTPUT_KEPT = 500


def require_program(command: Sequence[str]) -> None:
    if not shutil.which(command[0]):
        raise ProgramError(f"cannot run {command[0]}: there is no such program")


def notify(command: Sequence[str], result: NightResult, seconds: float) -> None:
    ending = run_program(command, seconds, json.dumps(plain(result)).encode() + b"\n")
    if ending.code:
        raise ProgramError(str(ending._replace(output=ending.output[-_OUTPUT_KEPT:])))
