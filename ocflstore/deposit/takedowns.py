"""Whether a deposit brings back what was removed on purpose, or an object that was renamed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from ..model.digests import Digests
from ..model.errors import CorruptObjectError, LayoutError, ObjectNotFoundError, RefusedError
from ..model.findings import Finding
from ..model.inventory import Inventory
from ..model.lineage import Lineage
from ..model.material import BAG_DECLARATION, is_commonplace, taken_down
from ..model.paths import base_name
from ..model.removal import Removal, disguised
from ..root.record_index import RecordIndex
from ..root.removals import lines_in
from ..transfer.pipeline import Pipeline
from ..transfer.trees.tree import Tree
from .next_version import NextVersion

Found = Mapping[str, Digests]
"""The digests of a source's files, by their paths."""


class TakenDownError(RefusedError):
    """The source has material that is to stay down."""

    def __init__(self, message: str, unstored: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.unstored = unstored
        """The source's other files, which are held back with it."""


class RenamedError(RefusedError):
    """The source is of an object that has another identifier now."""

    def __init__(self, new_id: str) -> None:
        super().__init__(f"its object was renamed to {new_id!r}")
        self.new_id = new_id


class Screening(NamedTuple):
    """For `ingest`, where nobody reads a warning before the source is stored."""

    record_index: RecordIndex
    restores: bool


class Takedowns:
    def __init__(self, version: NextVersion, screening: Screening | None) -> None:
        self._root = version.root
        self._version = version
        self._base = version.base
        self._screening = screening
        self._relatives = version.record.relatives()
        self._lineage = Lineage(lines_in(self._relatives))
        self._index = screening.record_index if screening and not screening.restores else None
        self.algorithms = {line.algorithm for line in self._lineage.takedowns if line.algorithm}
        """The algorithms in which the source's digests are needed."""
        if self._index:
            self.algorithms |= self._index.algorithms()

    def screen(self, tree: Tree, pipeline: Pipeline) -> None:
        """Hold a source back before anything is staged. It is read only if there is a reason."""
        if self._screening is None:
            return
        if self._index:
            for record in self._relatives:
                record.require_sound("and may hide a takedown of this source")
        heirs = list(self._heirs())
        # Where there is no folder to stage in, a bucket may keep for good what was only staged.
        has_new_names = not tree.files.keys() <= self._version.before.keys()
        is_exposed = has_new_names and not self._root.backend.has_folders
        is_likely = bool(self._lineage.takedowns or (self.algorithms and is_exposed))
        if not (heirs or (self._index and is_likely)):
            return
        algorithms = {*self.algorithms, *(each.algorithm for each in (self._base, *heirs))}
        found = pipeline.digest_tree(tree, dict.fromkeys(tree.files, algorithms))
        self._hold_back(found, tree)
        for heir in heirs:
            likeness = _likeness(found, heir)
            if likeness >= 0.5 and likeness > _likeness(found, self._base):
                raise RenamedError(heir.id)

    def _heirs(self) -> Iterator[Inventory]:
        for name in self._lineage.heirs(self._base.id):
            with suppress(ObjectNotFoundError, LayoutError, CorruptObjectError):
                yield self._root.read(name)[1]

    def judge(self, tree: Tree) -> Iterator[Finding]:
        """The warnings about a source that has been copied. This raises if it is held back."""
        copier = self._version.copier
        is_needed = self.algorithms or self._lineage.takedowns
        found = {path: copier.digests(path) for path in copier.state} if is_needed else {}
        self._hold_back(found, tree)
        last = self._lineage.last_of(self._base.id)
        if line := self._of_this_object(found):
            message = f"this brings back material of {line.in_words()}"
            yield Finding("taken-down", "warning", message)
        elif last and last.ends_object and not self._base.head:
            yield Finding("stored-again", "warning", f"this is stored after {last.in_words()}")

    def _hold_back(self, found: Found, tree: Tree) -> None:
        if not (self._index and found):
            return
        if line := self._of_this_object(found):
            message = f"it has material of {line.in_words()}; --restore stores it"
            raise TakenDownError(message, self._unstored(found, tree, self._lineage.takedowns))
        new = self._material(found)
        everything = _disguised(found)
        sizes = {path: size or 0 for path, size in tree.files.items()}
        lines = list(self._index.takedowns_of(new))
        for line in lines:
            paths = taken_down(line, everything, is_same_object=False, sizes=sizes)
            if paths := sorted(set(paths).intersection(new.values())):
                raise TakenDownError(
                    f"it has material of {line.in_words()}, such as {paths[0]!r}; "
                    "take that out of it, or store it with --restore",
                    self._unstored(found, tree, lines),
                )

    def _unstored(self, found: Found, tree: Tree, lines: Sequence[Removal]) -> list[str]:
        """The source's files that were not taken down, and that the object has never had."""
        material = {digest for line in lines for digest in line.material}
        rest = {
            path
            for path, digests in found.items()
            if material.isdisjoint(map(disguised, digests.values()))
        }
        if any(line.ends_object for line in lines):
            # The record of a purge leaves out the bytes that any object may have.
            rest = {p for p in rest if tree.files.get(p) != 0 and base_name(p) != BAG_DECLARATION}
        for inventory in (self._base, *self._heirs()):
            for version in reversed(inventory.versions):
                state = inventory.state(version) if rest else {}
                rest -= {
                    p for p in rest if p in state and state[p] == found[p].get(inventory.algorithm)
                }
        return sorted(rest)

    def _material(self, found: Found) -> dict[str, str]:
        """What the object has again was restored on purpose, and so does not count."""
        algorithm, stored = self._base.algorithm, self._base.content
        return _disguised({p: each for p, each in found.items() if each[algorithm] not in stored})

    def _of_this_object(self, found: Found) -> Removal | None:
        new = self._material(found) if self._lineage.takedowns else {}
        for line in reversed(self._lineage.takedowns):
            # Without an algorithm, damage had hidden what the object held.
            is_unknown = line.algorithm is None and not self._base.head
            if is_unknown or (new and taken_down(line, new, is_same_object=True)):
                return line
        return None


def _disguised(found: Found) -> dict[str, str]:
    return {disguised(digest): path for path, each in found.items() for digest in each.values()}


def _likeness(found: Found, inventory: Inventory) -> float:
    """The share of the source that the object has, or of its head that the source has."""
    telling = [path for path in found if not is_commonplace(path)] or list(found)
    digests = {found[path][inventory.algorithm] for path in telling}
    head = {d for path, d in inventory.state(inventory.head).items() if not is_commonplace(path)}
    return max(
        len(digests & inventory.content.keys()) / max(1, len(digests)),
        len(digests & head) / max(1, len(head)),
    )
