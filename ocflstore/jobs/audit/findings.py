"""The findings that only an audit makes, and how any finding is kept in its history."""

import json
import re

from ...model.findings import Finding
from ...validation.fixity import MISSING
from ...validation.report import UNCHECKED, UncheckedFinding

VANISHED = "object-vanished"
WENT_BACK = "version-lost"
REWRITTEN = "history-rewritten"
REMOVAL_UNDONE = "removal-undone"
DRAFT_LOST = "draft-lost"
RESIZED = "size-changed"

BEGINS_WITH_VANISHED = f'[["{VANISHED}"%'
"""A pattern for SQL's LIKE, which matches the stored findings of an object that is gone."""

_MOST_KEPT = 100
_MISMATCH = re.compile(r"its \S+ is \w+, but an inventory says \w+")
_LINE_CHECK = re.compile(r"\b[0-9a-f]{16}\b")


class MissingContent(Finding):
    """An earlier check did not find this file."""


class WrongDigest(Finding):
    """An earlier check found other bytes in this file."""


class UndoneRemoval(Finding):
    """An earlier check found that the object had what a removal took away."""

    line_checks: list[str]
    """The `check` of that removal's line in the record."""


def encoded(findings: tuple[Finding, ...]) -> str | None:
    return json.dumps(findings[:_MOST_KEPT]) if findings else None


def decoded(text: str | None) -> tuple[Finding, ...]:
    return tuple(_typed(Finding(*fields)) for fields in json.loads(text or "[]"))


def _typed(stored: Finding) -> Finding:
    """Give a stored finding its type. This is the only place that reads a message.

    The format of the history, which all releases share, has no field for the type, and one code
    can stand for several types. These wordings are therefore part of that format.
    """
    if stored.message.startswith(UNCHECKED):
        return UncheckedFinding(*stored)
    if stored.message == MISSING:
        return MissingContent(*stored)
    if _MISMATCH.fullmatch(stored.message):
        return WrongDigest(*stored)
    if stored.code == REMOVAL_UNDONE:
        undone = UndoneRemoval(*stored)
        undone.line_checks = _LINE_CHECK.findall(stored.message)
        return undone
    return stored
