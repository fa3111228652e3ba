"""The format of an upload's folder. No I/O.

The file `state` says how far the upload has got. Each piece is named by the marks at which it
begins and ends, so the pieces that count are found by going back from the state's mark. Any
others are from appends that died, or that lost a race.
"""

import re
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from ...backends.files import Entry

STATE = "state"
SHORT = "short-"
"""How the name begins of a piece that is yet to be merged with those that follow it."""
_MARK = "([0-9]{1,19})-([0-9a-f]{8})"


class Mark(NamedTuple):
    """A place in the upload, with the CRC32 of all bytes before it."""

    offset: int = 0
    crc: int = 0

    def after(self, data: bytes) -> "Mark":
        return Mark(self.offset + len(data), zlib.crc32(data, self.crc))

    def __str__(self) -> str:
        return f"{self.offset}-{self.crc:08x}"


def _two_marks(pattern: str, text: str) -> tuple[Mark, Mark] | None:
    if match := re.fullmatch(pattern, text):
        return Mark(int(match[1]), int(match[2], 16)), Mark(int(match[3]), int(match[4], 16))
    return None


class State(NamedTuple):
    merged: Mark = Mark()
    """From here to the `end`, there are only short pieces."""
    end: Mark = Mark()

    def encode(self) -> bytes:
        return f"1 {self.merged} {self.end}\n".encode()


def parse_state(data: bytes) -> State | None:
    marks = _two_marks(f"1 {_MARK} {_MARK}\n", data.decode(errors="replace"))
    return State(*marks) if marks else None


def piece_name(start: Mark, end: Mark, *, is_short: bool) -> str:
    return f"{SHORT if is_short else 'piece-'}{start}-{end}"


def chain(entries: Iterable[Entry], start: Mark, end: Mark) -> list[Entry] | None:
    """The pieces from one mark to another, in order. None if one is missing."""
    longest: dict[Mark, tuple[Mark, Entry]] = {}
    for entry in entries:
        if marks := _two_marks(f"[a-z]+-{_MARK}-{_MARK}", entry.path):
            first, last = marks
            is_whole = 0 < entry.size == last.offset - first.offset
            if is_whole and start <= first < longest.get(last, (last,))[0]:
                longest[last] = first, entry
    found = []
    while end != start:
        if end not in longest:
            return None
        end, entry = longest[end]
        found.append(entry)
    return found[::-1]
