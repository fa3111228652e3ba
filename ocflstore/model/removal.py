"""A line of the removal record, and what a series of them explains."""

import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from .digests import digest_of
from .versions import Metadata

RESTORATION = "restoration"
_FORMAT = 1
_SHORT = 16
_SHAPES = {"earlier": tuple, "material": tuple, "versions_before": int, "versions_after": int}
_TEXTS = ("time", "action", "id", "user", "address")


def short(digest: str) -> str:
    return digest[:_SHORT]


def disguised(digest: str) -> str:
    """Enough to know the same bytes again, and of no use for finding them."""
    return short(digest_of("sha256", f"ocflstore removed {digest}".encode()))


class Removal(NamedTuple):
    time: str
    action: str
    """`purge`, `erasure`, `rollback`, `rename`, `reconciliation` or `restoration`."""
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
    """The `short` digests of the inventories that went. For a restoration, the checks it undoes."""
    algorithm: str | None = None
    material: tuple[str, ...] = ()
    """The `disguised` digests of the content that is to stay down."""

    @property
    def check(self) -> str:
        return _check({"format": _FORMAT, **self._asdict()})

    def encode(self) -> bytes:
        return json.dumps({"format": _FORMAT, **self._asdict(), "check": self.check}).encode()

    @property
    def is_takedown(self) -> bool:
        return self.action == "erasure" or (self.action == "purge" and bool(self.reason))

    @property
    def ends_object(self) -> bool:
        return self.action in ("purge", "rename")

    def covers(self, digest: str) -> bool:
        """Whether an object with this inventory has a version that this removal took away."""
        return self.action != RESTORATION and short(digest) in self.earlier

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


def _check(fields: dict[str, object]) -> str:
    return short(digest_of("sha256", json.dumps(fields, sort_keys=True).encode()))


def parse_removal(line: str) -> Removal | None:
    """None unless the line is whole and unaltered."""
    with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
        fields = json.loads(line)
        if fields.pop("check") == _check(fields) and fields.pop("format") == _FORMAT:
            lists = {name: tuple(fields[name]) for name in ("earlier", "material")}
            found = Removal(**fields | lists)
            shapes = {**_SHAPES, **dict.fromkeys(_TEXTS, str)}.items()
            return found if all(isinstance(getattr(found, n), kind) for n, kind in shapes) else None
    return None


def in_force(removals: Iterable[Removal]) -> list[Removal]:
    """Without those that a restoration has undone."""
    kept: list[Removal] = []
    for removal in removals:
        is_undoing = removal.action == RESTORATION
        kept = (
            [r for r in kept if r.check not in removal.earlier] if is_undoing else [*kept, removal]
        )
    return kept


def explanation(
    removals: Sequence[Removal], digest: str, is_continued: Callable[[Removal], bool]
) -> list[Removal]:
    """The removals that lead from an object with the inventory `digest` to what is there now.

    `is_continued` says whether that has the history which a removal left. If not, more has
    happened than the record says, and nothing is explained.
    """
    chain: list[Removal] = []
    digests = [digest]  # a backup may have brought back any of them
    for removal in removals:
        if any(map(removal.covers, digests)):
            chain.append(removal)
            if removal.ends_object:
                return chain
            digests.append(removal.after or "")
    return chain if chain and is_continued(chain[-1]) else []
