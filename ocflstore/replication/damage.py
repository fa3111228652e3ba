"""Which of the target's files may need mending: by two listings, or by a full validation."""

from collections.abc import Callable, Set
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

from ..backends.base import Backend
from ..deposit.reuse import is_cheap_to_read
from ..model.errors import CorruptObjectError, StorageError, UnreadableError
from ..model.findings import Finding, passes
from ..model.inventory import DRAFT_FOLDER, INVENTORY, MUTABLE_HEAD
from ..model.paths import is_within
from ..root.drafts import Draft
from ..root.root import Root
from ..root.validate import Validator
from ..validation.objects import Examination
from .holding import Holding


class Damage(NamedTuple):
    suspects: Set[str] = frozenset()
    """The content to read."""
    in_metadata: bool = False
    in_draft: bool = False
    in_source: Set[str] = frozenset()
    """The files that are damaged in the source, if the target's prove sound."""

    @property
    def is_found(self) -> bool:
        return bool(self.suspects) or self.in_metadata


def is_bad_medium(backend: Backend, error: StorageError) -> bool:
    """Whether a failed read may be a bad sector, and not a matter of access or the network."""
    return type(error) in (StorageError, UnreadableError) and not backend.remote


# For a sync, which reads a file only if the listings disagree, or a new version relies on it.


def by_listings(source: Holding, target: Holding) -> Damage:
    content = set(chain.from_iterable(target.inventory.manifest.values()))
    shared = content.intersection(chain.from_iterable(source.inventory.manifest.values()))
    differing = {name for name in content if _differs(name, source, target)}
    in_draft = _damaged_in_draft(source, target)
    doubtful = (shared - source.files.keys()) | (differing & shared)
    return Damage(
        differing | _reused(source, target, content) | in_draft,
        _has_lost_metadata(source, target),
        bool(in_draft),
        doubtful & target.files.keys(),
    )


def _differs(name: str, source: Holding, target: Holding) -> bool:
    own, other = target.files.get(name), source.files.get(name)
    return own is None or (other is not None and own.size != other.size)


def _has_lost_metadata(source: Holding, target: Holding) -> bool:
    versions = set(target.inventory.versions)
    for name in source.files:
        version, _, rest = name.partition("/")
        if not (rest.startswith(INVENTORY) and "/" not in rest and version in versions):
            continue
        # A sidecar's size says nothing, since each tool spaces it in its own way.
        if name not in target.files or (rest == INVENTORY and _differs(name, source, target)):
            return True
    return target.inventory.declaration not in target.files


def _damaged_in_draft(source: Holding, target: Holding) -> set[str]:
    """Only a draft that is the same on both sides has the same files."""
    if not (source.has_draft_files and target.has_draft_files):
        return set()
    theirs = {name for name in source.files if is_within(name, MUTABLE_HEAD)}
    own, other = Draft(*target.copy), Draft(*source.copy)
    with suppress(CorruptObjectError):
        if not own.counts() or own.data != other.data:
            return set()
        used = own.inventory.content_added_in(DRAFT_FOLDER)
        resized = {name for name in theirs & used.keys() if _differs(name, source, target)}
        return resized | (theirs - target.files.keys())
    return theirs


def _reused(source: Holding, target: Holding, content: set[str]) -> set[str]:
    inventory = source.inventory
    versions = inventory.versions[len(target.inventory.versions) :]
    names = {inventory.content[d] for v in versions for d in inventory.state(v).values()}
    names &= content.intersection(target.files)
    sizes = [target.files[name].size for name in names]
    return names if is_cheap_to_read(target.copy.backend, sizes) else set()


# For a repair, which reads everything.


class Condition(NamedTuple):
    path: str
    found: Examination | None
    """None if nothing is left of the object."""

    @property
    def damage(self) -> Damage:
        """A version's lost inventory and a draft's lost marker are warnings, and count too."""
        findings = self.found.findings if self.found else ()
        codes = {item.code for item in findings}
        if passes(findings) and codes.isdisjoint(("W010", "mutable-head-revisions")):
            return Damage()
        return Damage({item.path or "" for item in findings}, in_metadata=True, in_draft=True)

    @property
    def is_invalid(self) -> bool:
        return self.found is not None and not passes(self.found.findings)


def has_files(backend: Backend, path: str) -> bool:
    return any(entry.kind != "folder" for entry in backend.walk(path))


def by_validation(root: Root, object_id: str, progress: Callable[..., None]) -> Condition:
    while True:
        path, found = root.place_for(object_id), None
        if has_files(root.backend, path):
            found = _examine(root, path, object_id, progress)
            if passes(found.findings):
                return Condition(path, found)
        root.refresh()  # a migration may have moved it
        if root.place_for(object_id) == path:
            return Condition(path, found)


def _examine(root: Root, path: str, object_id: str, progress: Callable[..., None]) -> Examination:
    validator = Validator(root, fixity=True, strict=False, progress=progress, uncached=True)
    found = validator.examine_in_place(path, object_id)
    unread = found.unread.errors
    if passes(found.findings) and not any(
        isinstance(error, StorageError) and is_bad_medium(root.backend, error)
        for error in unread.values()
    ):
        found.unread.raise_any()
    faults = (Finding(error.code, "error", str(error), name) for name, error in unread.items())
    return found._replace(findings=(*found.findings, *faults))
