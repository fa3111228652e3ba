"""A line of the record of holds, and what such lines say together with the removal record.

A release names the hold that it ends, and a hold knows its object by the digests of inventories.
So no answer depends on the order in which a root has heard of the lines.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

from .digests import digest_of
from .removal import RESTORATION, Removal, short
from .versions import created_at

HOLD = "hold"
RELEASE = "release"
ALIAS = "alias"
"""Repeats a hold under another identifier of its object, for roots that lack the renaming."""
_FORMAT = 1

Reach = dict[str, set[str]]
"""The `short` digests of an object's inventories, under each identifier that it has had."""


class HoldLine(NamedTuple):
    action: str
    key: str
    """Names the hold. Its aliases and its release have the same."""
    id: str
    origin: str
    """The identifier under which the hold was placed."""
    time: str
    user: str
    address: str
    reason: str
    until: str | None = None
    inventories: tuple[str, ...] = ()

    @property
    def check(self) -> str:
        return _check({"format": _FORMAT, **self._asdict()})

    @property
    def filed_under(self) -> str:
        """A release stands beside the hold that it ends."""
        return self.id if self.action == ALIAS else self.origin

    def text(self) -> str:
        """The check comes first, so that a line which is cut off can still be recognised."""
        return json.dumps({"check": self.check, "format": _FORMAT, **self._asdict()})

    def alias(self, object_id: str, inventories: Iterable[str]) -> "HoldLine":
        return self._replace(action=ALIAS, id=object_id, inventories=tuple(sorted(inventories)))

    def has_expired(self, now: float) -> bool:
        end = created_at(self.until) if self.until else None
        return end is not None and end <= now

    def in_words(self) -> str:
        until = f" until {self.until}" if self.until else ""
        return f"the hold of {self.time} by {self.user}{until} ({self.reason})"


def in_words(holds: Iterable[HoldLine]) -> str:
    return ", and ".join(hold.in_words() for hold in holds)


def _check(fields: dict[str, object]) -> str:
    return short(digest_of("sha256", json.dumps(fields, sort_keys=True).encode()))


def parse_hold(text: str) -> HoldLine | None:
    """None unless the line is whole and unaltered."""
    with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
        fields = json.loads(text)
        if fields.pop("check") == _check(fields) and fields.pop("format") == _FORMAT:
            line = HoldLine(**fields | {"inventories": tuple(fields["inventories"])})
            *texts, until, inventories = line
            texts += (*inventories, "" if until is None else until)
            if line.action in (HOLD, RELEASE, ALIAS) and all(isinstance(x, str) for x in texts):
                return line
    return None


class Holds:
    def __init__(self, lines: Iterable[HoldLine], removals: Iterable[Removal] = ()) -> None:
        self.lines = tuple(dict.fromkeys(lines))
        self.removals = tuple(removals)
        self._released = {line.key for line in self.lines if line.action == RELEASE}
        self._by_key: dict[str, list[HoldLine]] = defaultdict(list)
        for line in sorted(self.lines, key=lambda line: (line.time, line.key, line.action != HOLD)):
            if line.action != RELEASE:
                self._by_key[line.key].append(line)

    @property
    def placed(self) -> list[HoldLine]:
        """One line for each hold, oldest first. An alias stands in for a line that is lost."""
        return [lines[0] for lines in self._by_key.values()]

    def in_force(self, now: float) -> list[HoldLine]:
        return [x for x in self.placed if x.key not in self._released and not x.has_expired(now)]

    def on(self, object_id: str, history: Collection[str], now: float) -> list[HoldLine]:
        """The holds in force on the object that has these inventories."""
        return [hold for hold in self.in_force(now) if self.is_about(hold, object_id, history)]

    def is_about(self, hold: HoldLine, object_id: str, history: Collection[str]) -> bool:
        """In doubt it is, as when damage hides the `history`, or two copies have diverged."""
        reach, passed = self._trace(hold)
        if object_id not in reach:
            return False
        if not any(history) or not reach[object_id].isdisjoint(history):
            return True
        has_left = any(line.new_id and line.id == object_id for line in passed)
        return object_id == hold.origin and not has_left

    def names_of(self, hold: HoldLine) -> list[str]:
        return sorted(self._trace(hold)[0])

    def missing_aliases(
        self, now: float, histories: Callable[[str], Iterable[Collection[str]]]
    ) -> list[HoldLine]:
        """The lines that would let a root without these removals know each name of the objects.

        A removal names only the head that it left, which a copy that broke off lacks. So an alias
        gets the other inventories from the `histories` that are stored under its identifier.
        """
        found = []
        for hold in self.in_force(now):
            stated = self._stated(hold)
            for name, digests in sorted(self._trace(hold)[0].items()):
                if not digests <= stated.get(name, set()):
                    own = (each for each in histories(name) if not digests.isdisjoint(each))
                    found.append(hold.alias(name, digests.union(*own)))
        return found

    def _stated(self, hold: HoldLine) -> Reach:
        reach: Reach = {}
        for line in self._by_key[hold.key]:
            reach.setdefault(line.id, set()).update(line.inventories)
        return reach

    def _trace(self, hold: HoldLine) -> tuple[Reach, list[Removal]]:
        """Follow removals forwards and backwards, since a copy may be at any point among them.

        One that was undone still shows that two inventories belong to the same object.
        """
        reach, passed = self._stated(hold), list[Removal]()
        checks = {line.check for line in self.removals if line.action == RESTORATION}
        ahead = {x: _linked_by(x, checks) for x in self.removals if x.action != RESTORATION}
        while touching := [
            line
            for line, linked in ahead.items()
            if any(digest in reach.get(name, ()) for name, digest in linked)
        ]:
            passed += touching
            for line in touching:
                for name, digest in ahead.pop(line):
                    reach.setdefault(name, set()).add(digest)
        return reach, passed


def _linked_by(line: Removal, restorations: Collection[str]) -> list[tuple[str, str]]:
    """The identifier and digest of each inventory before and after it.

    Unrelated objects can share the marks of drafts and the checks of restorations.
    """
    digests = (x for x in line.earlier if " " not in x and x not in restorations)
    after = [(line.new_id or line.id, short(line.after))] if line.after else []
    return [*((line.id, digest) for digest in digests), *after]
