"""The names of the journal's files."""

import re
from datetime import UTC, datetime
from enum import StrEnum
from typing import NamedTuple

PREFIX = "ocflstore-journal-"
LABEL = re.compile(r"[0-9]{8}T[0-9]{6}Z-[0-9a-f]{16}")
"""A time and a digest. Segments name each other by this."""


class FileKind(StrEnum):
    """The value is the ending of the name."""

    SEGMENT = ".jsonl.gz"
    MERGED = ".merged.jsonl.gz"
    """It holds several segments, each with the very bytes that it had as a file."""
    SNAPSHOT = ".snapshot.gz"
    """It has the last line about each subject, and so only repeats what segments say."""


_ENDINGS = "|".join(map(re.escape, FileKind))
_NAME = re.compile(rf"{PREFIX}([0-9a-f]{{8}}\.[0-9a-f]{{8}})-({LABEL.pattern})({_ENDINGS})")


class FileName(NamedTuple):
    copy: str
    label: str
    kind: FileKind

    def __str__(self) -> str:
        return f"{PREFIX}{self.copy}-{self.label}{self.kind}"


def parse_name(text: str) -> FileName | None:
    match = _NAME.fullmatch(text)
    return FileName(match[1], match[2], FileKind(match[3])) if match else None


def compact_time(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y%m%dT%H%M%SZ}"


def time_in(label: str) -> str:
    return label.partition("-")[0]


def digest_in(label: str) -> str:
    return label.partition("-")[2]
