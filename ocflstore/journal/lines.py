"""The lines of the journal.

Each line gives the whole state of one subject, which is an object or has a `key`. The line with
the highest `order` counts. So the result never depends on the order in which files are read, or on
how often.
"""

import json
import os
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from enum import StrEnum
from functools import lru_cache
from typing import Any, NamedTuple

from ..model.findings import Finding
from ..model.paths import is_utf8
from ..model.removal import short
from .findings import decoded, encoded, is_encoded

Fields = dict[str, Any]


class LineType(StrEnum):
    # These are about an object.
    SEEN = "seen"
    CHECK = "check"
    LOSS = "loss"
    COPY = "copy"
    REPAIR = "repair"
    GONE = "gone"
    """The copy is no longer meant to hold it."""
    # These have a key.
    RUN = "run"
    NIGHT = "night"
    REMOVAL = "removal"
    ACCEPT = "accept"
    TAKEOVER = "takeover"


class Mark(NamedTuple):
    """The furthest that an object's history is known to have got."""

    versions: int = 0
    digest: str | None = None
    """Of the inventory that had them. The journal keeps its `short` form."""
    is_reset: bool = False
    """A recorded removal has just taken it back."""


class Row(NamedTuple):
    """What the journal knows of one object in one copy."""

    key: bytes
    id: str | None
    path: str
    mark: Mark = Mark()
    stamp: str | None = None
    """The object's `Sighting.seal`, when a scan last found it."""
    is_changed: bool = False
    """Whether it has changed since its last check."""
    checked: float | None = None
    failing_since: float | None = None
    findings: tuple[Finding, ...] = ()
    size: int | None = None
    """Of all content that the inventory of the `mark` lists."""
    is_cold: bool = False
    """Whether the last check met archived files."""
    read: float | None = None
    """If so, when a check last read all of the object as it is now."""
    draft: str | None = None
    """How things stood when a check last saw a draft."""

    @property
    def is_astray(self) -> bool:
        """Whether it is known only by its path, since it has no readable id or is out of place."""
        return self.key.startswith(b"p")


class Line(NamedTuple):
    key: bytes
    order: int
    time: float
    fields: Fields
    text: bytes

    @property
    def type(self) -> str:
        return str(self.fields["type"])


_COUNTS = ("order", "versions", "size", "files")
_TIMES = ("time", "checked", "failing_since", "read", "started")
_SHAPES: dict[str, type] = {
    **dict.fromkeys(("type", "key", "id", "path", "inventory", "stamp", "draft"), str),
    **dict.fromkeys(("detail", "action", "from", *_TIMES), str),
    **dict.fromkeys(_COUNTS, int),
    **dict.fromkeys(("astray", "changed", "cold", "takedown", "failed", "taken_over"), bool),
    "findings": list,
}
_TIME = re.compile(r"[2-8][0-9]{3}-..-..T..:..:..\....Z|19[7-9][0-9]-..-..T..:..:..\....Z")
_DRAFT = re.compile(r"[0-9]{1,18} [0-9]{1,18} [0-9]{1,18}")
_PORTION_BYTES = 16 << 20
_dumps = json.JSONEncoder(separators=(",", ":")).encode


def key_of(object_id: str | None, path: str = "") -> bytes:
    return b"i" + object_id.encode() if object_id else b"p" + os.fsencode(path)


def subject(name: str) -> bytes:
    """The key of a line that is about no object."""
    return b"k" + name.encode()


@lru_cache(4)  # The lines of a batch mostly share their time.
def time_text(seconds: float) -> str:
    moment = datetime.fromtimestamp(max(0, seconds), UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


@lru_cache(4)
def seconds_in(text: str | None) -> float | None:
    return None if text is None else datetime.fromisoformat(text).timestamp()


def new_line(kind: LineType, time: float, fields: Fields, order: int | None = None) -> Line:
    """By default its order is its time, in milliseconds."""
    fields = {"type": kind.value, "time": time_text(time), **fields}
    time = seconds_in(fields["time"]) or 0
    if order is None or order == round(time * 1000):
        order = round(time * 1000)
    else:
        fields["order"] = order
    return Line(_key_in(fields), order, time, fields, _dumps(fields).encode())


def parse_line(text: bytes) -> Line:
    """Raises `ValueError` unless every field that we know has the right shape."""
    try:
        fields = json.loads(text)
    except RecursionError:
        raise ValueError("a line is nested too deeply") from None
    if not (isinstance(fields, dict) and "type" in fields and "time" in fields):
        raise ValueError("a line lacks its type or its time")
    for name, value in fields.items():
        if (shape := _SHAPES.get(name)) and not (
            type(value) is shape and _is_possible(name, value)
        ):
            raise ValueError(f"a line has an impossible {name}")
    time = seconds_in(fields["time"]) or 0
    return Line(_key_in(fields), fields.get("order", round(time * 1000)), time, fields, text)


def in_portions(lines: Iterator[Line]) -> Iterator[Iterator[Line]]:
    """Each fits in memory, however long its lines are, and must be used up before the next."""

    def portion(first: Line) -> Iterator[Line]:
        yield first
        size = len(first.text)
        while size < _PORTION_BYTES and (line := next(lines, None)):
            yield line
            size += len(line.text)

    return map(portion, lines)


def _is_possible(name: str, value: Any) -> bool:
    if name in _COUNTS:
        return bool(0 <= value < 2**62)
    if name in _TIMES:
        return bool(_TIME.fullmatch(value)) and seconds_in(value) is not None
    if name == "findings":
        return is_encoded(value)
    if name == "draft":
        return bool(_DRAFT.fullmatch(value))
    if name == "path":
        return not {"", ".."} & set(value.split("/")) and b"\0" not in os.fsencode(value)
    # A detail may name a root, whose path need not be Unicode.
    return name == "detail" or not isinstance(value, str) or value.isascii() or is_utf8(value)


def _key_in(fields: Fields) -> bytes:
    """Empty for a line of a later release that is about nothing that we know."""
    if "key" in fields:
        return subject(fields["key"])
    if fields.get("astray") and "path" in fields:
        return key_of(None, fields["path"])
    return key_of(fields["id"]) if fields.get("id") else b""


def fields_of(row: Row, usual_path: str | None) -> Fields:
    """The path is left out if it is the usual one, since it would be a third of the journal."""
    fields: Fields = {
        "id": row.id,
        "path": row.path if row.is_astray or row.path != usual_path else None,
        "astray": row.is_astray,
        "versions": row.mark.versions,
        "inventory": short(row.mark.digest or ""),
        "stamp": row.stamp,
        "changed": bool(row.is_changed),
        "checked": row.checked is not None and time_text(row.checked),
        "cold": bool(row.is_cold),
        "read": row.read and time_text(row.read),
        "draft": row.draft,
    }
    fields = {name: value for name, value in fields.items() if value}
    if row.size is not None:
        fields["size"] = row.size
    if row.findings:
        fields["failing_since"] = time_text(row.failing_since or 0)
        fields["findings"] = encoded(row.findings)
    return fields


def row_of(key: bytes, path: str, fields: Fields) -> Row:
    get = fields.get
    return Row(
        key,
        get("id"),
        path,
        Mark(get("versions", 0), get("inventory")),
        get("stamp"),
        get("changed", False),
        seconds_in(get("time" if fields["type"] == LineType.CHECK else "checked")),
        seconds_in(get("failing_since")),
        decoded(get("findings", ())),
        get("size"),
        get("cold", False),
        seconds_in(get("read")),
        get("draft"),
    )
