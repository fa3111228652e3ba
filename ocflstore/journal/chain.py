"""What the heads of a journal's files say together. Nothing here reads or writes."""

from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from .files import Head, Origin
from .names import FileKind, FileName, time_in

_FILES_IN_ALL = 48
_FEWEST_FILES, _MOST_FILES = 3, 14
_LARGEST_MERGE = 1 << 30
_SMALLEST_FOR_SNAPSHOT = 64 << 10


class Part(NamedTuple):
    """A file of the journal, as far as it is known."""

    name: FileName
    stamp: str
    size: int
    head: Head
    """It holds nothing if the file was damaged before it was ever read."""
    is_local: bool = False
    is_damaged: bool = False
    verified: float = 0
    """When all of it was last held against its digest."""
    is_listed: bool = True
    """False if only the index remembers it."""

    @property
    def is_sound(self) -> bool:
        return self.is_listed and not self.is_damaged

    @property
    def is_snapshot(self) -> bool:
        return self.name.kind is FileKind.SNAPSHOT


def _labels(parts: Iterable[Part]) -> set[str]:
    return {label for part in parts for label in part.head.holds}


class Chain:
    def __init__(self, parts: Iterable[Part]) -> None:
        self.parts = sorted(parts, key=lambda part: part.name)
        self.history = [part for part in self.parts if part.is_sound and not part.is_snapshot]
        """The files that hold every line."""

    def of(self, copy: str) -> "Chain":
        return Chain(part for part in self.parts if part.name.copy == copy)

    @property
    def copies(self) -> list[str]:
        return sorted({part.name.copy for part in self.parts if part.head.holds})

    def last_origin(self, copy: str) -> Origin | None:
        parts = [part for part in self.parts if part.name.copy == copy and part.head.holds]
        return parts[-1].head.origin if parts else None

    @cached_property
    def held(self) -> set[str]:
        return _labels(self.history)

    @cached_property
    def known(self) -> dict[str, int]:
        """The size of each segment whose lines the index has, even if its file is lost."""
        return {label: size for part in self.parts for label, size in part.head.holds.items()}

    @cached_property
    def _followed(self) -> set[str]:
        return {label for part in self.parts for label in part.head.after}

    @cached_property
    def missing(self) -> set[str]:
        """The segments that something names, and that no sound file holds."""
        return (self._followed | self.known.keys()) - self.held

    def gaps(self) -> dict[str, FileName]:
        """Each label that is missing or damaged, with the name that its file has or had."""
        found = {}
        for part in self.parts:
            for label in self.missing.intersection((*part.head.after, *part.head.holds)):
                found[label] = FileName(part.name.copy, label, FileKind.SEGMENT)
        for part in self.parts:
            if part.is_listed and part.is_damaged and not self._is_made_good(part):
                found[part.name.label] = part.name
        return found

    def _is_made_good(self, damaged: Part) -> bool:
        if damaged.name.kind is FileKind.SEGMENT:
            return damaged.name.label in self.held
        if damaged.is_snapshot or damaged.head.holds:
            return damaged.is_snapshot or damaged.head.holds.keys() <= self.held
        # Only segments that another one follows are merged, so a loss would show as a gap.
        own = self.of(damaged.name.copy)
        return not own.missing and time_in(damaged.name.label) in map(time_in, own.held)

    def latest(self) -> list[str]:
        """The segments that a new one must name, so that none can go unnoticed."""
        loose = {part.name.label for part in self.parts if part.name.kind is FileKind.SEGMENT}
        remembered = _labels(part for part in self.parts if not part.is_sound) & self.missing
        ends = (loose - self._followed) | set(sorted(remembered - self._followed)[-1:])
        return sorted(ends) or sorted(self.held)[-1:]

    # What compacting does, for the chain of one copy on one shelf.

    def spare(self) -> tuple[list[Part], list[Part]]:
        """The files that may be deleted, and those that must be read first to be sure of it.

        Files give way only to larger ones, so two writers never delete each other's grounds.
        """
        spare = [p for p in self.parts if p.is_listed and p.is_damaged and self._is_made_good(p)]
        kept: list[Part] = []
        covered: set[str] = set()
        for part in sorted(self.history, key=_rank, reverse=True):
            (spare if part.head.holds.keys() <= covered else kept).append(part)
            covered.update(part.head.holds)
        needed = _labels(part for part in spare if not part.is_snapshot)
        is_unsure = any(not part.head.holds and not part.is_snapshot for part in spare)
        grounds = [part for part in kept if is_unsure or needed.intersection(part.head.holds)]
        if newest := self.snapshot:
            covered = set(newest.head.holds)
            if older := [p for p in self._snapshots()[:-1] if p.head.holds.keys() <= covered]:
                return [*spare, *older], [*grounds, newest]
        return spare, grounds

    def _snapshots(self) -> list[Part]:
        return sorted((p for p in self.parts if p.is_sound and p.is_snapshot), key=_rank)

    @property
    def snapshot(self) -> Part | None:
        return next(reversed(self._snapshots()), None)

    def to_merge(self, copies: int) -> list[Part]:
        """The smallest files. Sizes then grow geometrically, so a line is rewritten only rarely."""
        latest = self.latest()
        parts = [part for part in self.history if part.name.label not in latest]
        parts = [part for part in parts if part.size < _LARGEST_MERGE]
        if (excess := len(parts) + 1 - files_allowed(copies)) <= 0:
            return []
        chosen: list[Part] = []
        total = 0
        for part in sorted(parts, key=lambda part: (part.size, part.name)):
            if len(chosen) > excess and part.size > total:
                break
            chosen.append(part)
            total += part.size
        return chosen

    def needs_snapshot(self) -> bool:
        """A new index then never reads much more than the size of a snapshot.

        One is also needed for what only the index still knows of lost segments.
        """
        snapshot = self.snapshot
        covered: Collection[str] = snapshot.head.holds if snapshot else ()
        if any(label not in covered for label in self.known.keys() - self.held):
            return True
        unread = sum(p.size for p in self.history if any(x not in covered for x in p.head.holds))
        return unread > max(_SMALLEST_FOR_SNAPSHOT, snapshot.size // 4 if snapshot else 0)


def files_allowed(copies: int) -> int:
    """For each copy, in a root that has heard of so many."""
    return min(_MOST_FILES, max(_FEWEST_FILES, _FILES_IN_ALL // copies - 1))


def in_gapless_order(parts: list[Part], wanted: set[str]) -> Iterator[list[Part]]:
    """Groups that each become one file in another root, so that a killed run leaves no gap there.

    A file comes after those that it follows. Merged files may follow each other in a circle, and
    such files go together.
    """
    waiting = sorted(parts, key=lambda part: (part.name.copy, min(part.head.holds)))
    absent = set(wanted)
    while waiting:
        ready = next((part for part in waiting if absent.isdisjoint(part.head.after)), None)
        group = [ready] if ready else _with_forerunners(waiting, absent)
        yield group
        absent -= _labels(group)
        names = {part.name for part in group}
        waiting = [part for part in waiting if part.name not in names]


def _with_forerunners(waiting: list[Part], absent: set[str]) -> list[Part]:
    """The oldest merged file, and all that it follows, directly or not."""
    group = [min(waiting, key=lambda part: part.name.kind is not FileKind.MERGED)]
    while True:
        needed = {x for part in group for x in part.head.after if x in absent} - _labels(group)
        more = [part for part in waiting if needed.intersection(part.head.holds)]
        if not more:
            return group
        group += more


def _rank(part: Part) -> tuple[int, FileName]:
    return len(part.head.holds), part.name
