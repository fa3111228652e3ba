"""A line of the removal record."""

import json
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from .digests import digest_of
from .versions import Metadata

RESTORATION = "restoration"
ACTIONS = ("purge", "erasure", "rollback", "rename", "reconciliation", RESTORATION)
_FORMAT = 1
_SHORT = 16
_SHAPES = {"earlier": tuple, "material": tuple, "versions_before": int, "versions_after": int}
_TEXTS = ("time", "action", "id", "user", "address")


def short(digest: str) -> str:
    return digest[:_SHORT]


def disguised(digest: str) -> str:
    """A hash that recognises the same bytes again, but is of no use for finding them."""
    return short(digest_of("sha256", f"ocflstore removed {digest}".encode()))


def draft_mark(version: int, revision: int) -> str:
    """Says that a version which lost content had been a draft, and how far that had got."""
    return f"v{version} r{revision}"


class Removal(NamedTuple):
    time: str
    action: str
    """One of the `ACTIONS`."""
    id: str
    user: str
    address: str
    reason: str | None = None
    new_id: str | None = None
    before: str | None = None
    """The digest of the root inventory. None if damage hid it."""
    after: str | None = None
    """None if no object is left."""
    versions_before: int = 0
    versions_after: int = 0
    earlier: tuple[str, ...] = ()
    """What lay before it: the `short` digests of the inventories that went, `draft_mark`s, and
    the checks of the restorations that its root had heard of. For a restoration, the checks that
    it undoes. Release 1.1.0 takes a line with any other key for a damaged one."""
    algorithm: str | None = None
    material: tuple[str, ...] = ()
    """The `disguised` digests of the content that is to stay down, or that a rollback took from
    former drafts. A restoration that has any undoes its lines for these inventories alone."""

    @property
    def check(self) -> str:
        return _check_of(self)

    def encode(self) -> bytes:
        return json.dumps({"format": _FORMAT, **self._asdict(), "check": self.check}).encode()

    @property
    def is_takedown(self) -> bool:
        return self.action == "erasure" or (self.action == "purge" and bool(self.reason))

    @property
    def is_shared(self) -> bool:
        """What was only purged or rolled back in a replica is that root's own matter."""
        return self.is_takedown or bool(self.new_id)

    @property
    def ends_object(self) -> bool:
        return self.action in ("purge", "rename")

    @property
    def is_destructive(self) -> bool:
        """A renaming and a reconciliation keep every version, so no hold stands in their way."""
        return self.action in ("purge", "erasure", "rollback")

    def last_revision(self, version: int) -> int:
        """The last revision of the draft that became this version, or 0 if none lost content."""
        start = draft_mark(version, 0)[:-1]
        numbers = (mark[len(start) :] for mark in self.earlier if mark.startswith(start))
        return max((int(number) for number in numbers if number.isdecimal()), default=0)

    def in_words(self) -> str:
        target = f" to {self.new_id!r}" if self.new_id else ""
        reason = f" ({self.reason})" if self.reason else ""
        return f"the {self.action} of {self.id!r}{target} at {self.time} by {self.user}{reason}"


class Author(NamedTuple):
    reason: str | None = None
    user: str | None = None
    address: str | None = None

    def line(self, action: str, object_id: str, **fields: Any) -> Removal:
        block = Metadata(self.reason or "", self.user, self.address).block("")
        person, reason = block["user"], block["message"].strip() or None
        return Removal(
            block["created"], action, object_id, person["name"], person["address"], reason, **fields
        )


def in_words(lines: Iterable[Removal]) -> str:
    return ", and ".join(line.in_words() for line in lines)


@lru_cache(256)
def _check_of(line: Removal) -> str:
    return _check({"format": _FORMAT, **line._asdict()})


def _check(fields: dict[str, object]) -> str:
    return short(digest_of("sha256", json.dumps(fields, sort_keys=True).encode()))


def parse_removal(line: str) -> Removal | None:
    """None unless the line is whole and unaltered."""
    with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
        fields = json.loads(line)
        if fields.pop("check") == _check(fields) and fields.pop("format") == _FORMAT:
            lists = {name: tuple(fields[name]) for name in ("earlier", "material")}
            found = Removal(**fields | lists)
            hash(found)  # a list where a text belongs is damage too
            shapes = {**_SHAPES, **dict.fromkeys(_TEXTS, str)}.items()
            return found if all(isinstance(getattr(found, n), kind) for n, kind in shapes) else None
    return None
