"""The OCFL side of a write, the same on every backend.

A subclass supplies what depends on the storage: keeping other writers out, where content
is staged, and the one step that commits it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property

from ..backends.base import Entry, RenamingBackend, WritableBackend, Writer
from ..model.digests import CONTENT_ALGORITHMS
from ..model.errors import (
    ConflictError,
    CorruptObjectError,
    LayoutError,
    RefusedError,
    Setbacks,
    StorageError,
)
from ..model.inventory import (
    INVENTORY,
    OBJECT_DECLARATION,
    ROOT_DECLARATION,
    SPECS,
    Inventory,
    declaration_text,
    sidecar_digest,
)
from ..model.paths import join
from ..model.versions import only_first_version, version_number
from ..root.inventories import (
    check_identity,
    damaged_inventory,
    has_mutable_head,
    read_or_empty,
    read_sound_copy,
    read_unverified,
    sidecar_lags,
    stated_digest,
)
from ..validation.hierarchy import is_object_root


class MovedError(ConflictError):
    """A migration has changed where the object belongs."""


class MisdeclaredError(CorruptObjectError):
    """Another tool has given an OCFL 1.0 object an inventory of 1.1."""


def mutable_head_refusal(object_id: str | None) -> RefusedError:
    return RefusedError(
        f"{object_id!r} has a mutable HEAD (extension 0005), which a new version would "
        "orphan; commit or discard it with the tool that made it"
    )


def check_staged(expected: Mapping[str, int], found: Mapping[str, int], where: str) -> None:
    """A cleaner of temporary files, or a person, may have been at the staged files."""
    if found != expected and (lost := sorted(p for p, _ in expected.items() - found.items())):
        raise StorageError(
            f"{len(lost)} staged files vanished or changed before the commit, such as "
            f"{where}/{lost[0]}; nothing was stored, so try again"
        )


class Transaction(ABC):
    """One writer's dealings with one object root. Leaving it removes all unfinished work."""

    backend: WritableBackend
    stage: str
    """The folder that stands for the object root while content is staged."""

    def __init__(self, path: str, object_id: str | None, confirm: Callable[[], None]) -> None:
        self.path = path
        self.id = object_id
        self.base: Inventory | None = None
        self.actions: list[str] = []
        """What was done about earlier, interrupted writes."""
        self.remains = Setbacks()
        """What those have left, and could not be removed."""
        self._confirm = confirm
        self._listing: dict[str, Entry] = {}

    @abstractmethod
    def __enter__(self) -> "Transaction": ...

    @abstractmethod
    def __exit__(self, *failure: object) -> None: ...

    @abstractmethod
    def exclusive(self) -> AbstractContextManager[None]:
        """Keep every other writer away from the object."""

    @abstractmethod
    def replace_files(self, files: dict[str, bytes]) -> None:
        """Put each file in the object root, atomically, durably and in order."""

    @abstractmethod
    def replacing(self, path: str, size: int, *, content: bool) -> AbstractContextManager[Writer]:
        """Write any file of the object anew. It replaces the old one if the block succeeds."""

    @abstractmethod
    def commit(self, inventory: Inventory, content: Mapping[str, int]) -> None:
        """Make `inventory` the head. `content` has the sizes of the staged files that it adds."""

    @abstractmethod
    def unchanged(self) -> AbstractContextManager[None]:
        """Keep other writers away, and raise if one has changed the object since `settle`."""

    @abstractmethod
    def unstage(self, path: str) -> None:
        """Take back a staged file that the version does not need after all."""

    @abstractmethod
    def remove_object(self) -> None:
        """Delete the object root, all or nothing as readers see it."""

    @abstractmethod
    def _check_unfinished(self, version: str) -> None:
        """Raise unless the incomplete folder of `version` can be dealt with."""

    def create(self, path: str, data: bytes, sha512: str | None) -> None:
        self.backend.create(f"{self.stage}/{path}", data, sha512)

    def writer(self, path: str, size: int | None) -> Writer:
        return self.backend.writer(f"{self.stage}/{path}", size)

    @cached_property
    def stage_on_disk(self) -> str:
        """The stage as a folder that is there, for a backend that is `on_disk`."""
        assert isinstance(self.backend, RenamingBackend)
        self.backend.make_folders(self.stage)
        return f"{self.backend.on_disk}{self.stage}"

    def begin_flush(self, count: int) -> None:  # noqa: B027 (optional for subclasses)
        """That many files are staged. The storage may work on them while the inventory is made."""

    def accepts(self, path: str) -> bool:
        """Whether new content can be staged at this content path."""
        raw = path.encode()
        longest = self.backend.max_name_bytes
        return len(raw) + len(self.stage.encode()) < self.backend.max_path_bytes and (
            len(raw) <= longest or max(map(len, raw.split(b"/"))) <= longest
        )

    def adoptable(self, algorithm: str) -> dict[str, Entry]:
        """By digest, the content that a dead writer had finished staging for this version."""
        return {}

    @contextmanager
    def settled(self, *, restore: bool = False) -> Iterator[None]:
        """Exclusive, and with `base` as the object's head after finishing interrupted commits."""
        with self.exclusive():
            self.settle(restore=restore)
            yield

    def list_root(self) -> dict[str, Entry]:
        self._listing = {entry.path: entry for entry in self.backend.entries(self.path)}
        return self._listing

    def holds_object(self) -> bool:
        return is_object_root(list(self._listing.values())) or INVENTORY in self._listing

    def settle(self, *, restore: bool = False) -> None:
        """With `restore`, a damaged root inventory is replaced by the head version's copy."""
        self.list_root()
        if not self.holds_object():
            self.base = None
            if first := only_first_version(names := self._occupants()):
                self._check_unfinished(first)
            elif names:
                raise self.occupied()
            return
        try:
            current, in_step = self._root_inventory()
        except CorruptObjectError:
            if not restore:
                raise
            current, in_step = self._restorable(), False
            self.actions.append(f"restored the root inventory from {current.head}")
        check_identity(current.id, self.id, self.backend.describe(self.path))
        self.base = head = self._rolled_forward(current)
        declarations = {name for name in self._listing if name.startswith(OBJECT_DECLARATION)}
        upgrading = OBJECT_DECLARATION + SPECS[0] in declarations and head.spec != SPECS[0]
        is_whole = head is current and in_step
        if upgrading and is_whole and len(declarations) == 1 and not self._left_undeclared(head):
            raise MisdeclaredError(
                f"corrupt object: {self.backend.describe(self.path)} declares OCFL {SPECS[0]}, but "
                f"another tool gave it an inventory of {head.spec}; it was left alone, and "
                "'upgrade' with its id makes the two agree"
            )
        if upgrading or not is_whole or self._outdated_sidecars(head):
            self.actions += [] if self.actions else [f"finished the commit of {head.head}"]
            self.install(head)

    def _left_undeclared(self, head: Inventory) -> bool:
        """The first release declared last, so its dead upgrade or sync can look like that."""
        is_like_upgrade = len(head.versions) > 1 and (
            head.state(head.head) == head.state(head.versions[-2])
        )
        is_allowed = self.backend.stat(ROOT_DECLARATION + head.spec) is not None
        return is_allowed and (is_like_upgrade or bool(self.actions))

    def _outdated_sidecars(self, head: Inventory) -> list[str]:
        """That of the version before, if the head has changed the digest algorithm."""

        def is_previous(name: str) -> bool:
            earlier = read_or_empty(self.backend, f"{self.path}/{head.versions[-2]}/{name}")
            found = read_or_empty(self.backend, join(self.path, name)) or b""
            return earlier is None or sidecar_digest(earlier) == sidecar_digest(found)

        names = (f"{INVENTORY}.{name}" for name in CONTENT_ALGORITHMS if name != head.algorithm)
        return [n for n in names if n in self._listing and head.versions[1:] and is_previous(n)]

    def _occupants(self) -> set[str]:
        """Enough of the names in the object root to tell none, one and several apart."""
        if self.backend.has_folders or not self._listing:
            return set(self._listing)
        # Folder markers alone, as a purge leaves them on some servers, occupy nothing.
        names: set[str] = set()
        for entry in self.backend.walk(self.path):
            names.add(entry.path.partition("/")[0])
            if len(names) > 1:
                break
        return names

    def _root_inventory(self) -> tuple[Inventory, bool]:
        inventory = read_unverified(self.backend, self.path, self.base)
        if inventory is not None:
            stated = stated_digest(self.backend, self.path, inventory)
            if stated == inventory.digest:
                return inventory, True
            if sidecar_lags(self.backend, self.path, inventory, stated):
                return inventory, False
        raise damaged_inventory(self.backend, self.path, missing=inventory is None)

    def _versions_after(self, count: int) -> list[str]:
        numbered = ((version_number(name) or 0, name) for name in self._listing)
        return [name for number, name in sorted(numbered) if number > count]

    def _restorable(self) -> Inventory:
        # Only the last version will do: an earlier one would quietly lose what followed.
        for version in self._versions_after(0)[-1:]:
            copy = read_sound_copy(self.backend, join(self.path, version))
            if copy and copy.head == version and not self._root_names_later(copy):
                return copy
        raise CorruptObjectError(
            f"corrupt object: neither {self.backend.describe(self.path)} nor its last version "
            "has a sound inventory; 'repair' can bring one from a replica"
        )

    def _root_names_later(self, copy: Inventory) -> bool:
        try:
            damaged = read_unverified(self.backend, self.path)
        except CorruptObjectError:
            damaged = None
        if damaged is not None:
            return len(damaged.versions) > len(copy.versions)
        # The root sidecar may be the last trace of a version whose folder is lost.
        stated = stated_digest(self.backend, self.path, copy)
        return stated is not None and all(
            stated_digest(self.backend, join(self.path, version), copy) not in (stated, None)
            for version in copy.versions[-2:]
        )

    def _rolled_forward(self, head: Inventory) -> Inventory:
        for version in self._versions_after(len(head.versions)):
            folder = join(self.path, version)
            later = read_sound_copy(self.backend, folder)
            follows = version_number(version) == len(head.versions) + 1
            if later and follows and later.head == version and later.continues(head):
                present = {f"{version}/{entry.path}" for entry in self.backend.walk(folder)}
                if present >= later.content_added_in(version).keys():
                    head = later
                    continue
            self._check_unfinished(version)
        return head

    def _foreign(self, version: str) -> CorruptObjectError:
        return CorruptObjectError(
            f"corrupt object: {self.backend.describe(join(self.path, version))} is an incomplete "
            "version that ocflstore did not leave there; examine it and move it away"
        )

    def occupied(self) -> LayoutError:
        return LayoutError(
            f"cannot place {self.id!r} at {self.backend.describe(self.path)}: "
            "other objects or files are in or above that folder"
        )

    def root_files(self, inventory: Inventory) -> dict[str, bytes]:
        """What the object root must gain for `inventory` to be its head, in a safe order."""
        files = {
            inventory.declaration: declaration_text(inventory.declaration),
            inventory.sidecar_name: inventory.sidecar,
            INVENTORY: inventory.data,
        }
        if inventory.declaration in self._listing:
            del files[inventory.declaration]
        # New names come first, so that the inventory finds them there. A sidecar that is
        # replaced comes last, so that it never names an inventory that has not arrived.
        if INVENTORY in self._listing and inventory.sidecar_name in self._listing:
            files[inventory.sidecar_name] = files.pop(inventory.sidecar_name)
        return files

    def install(self, inventory: Inventory) -> None:
        self.replace_files(self.root_files(inventory))
        outdated = [OBJECT_DECLARATION + spec for spec in SPECS if spec < inventory.spec]
        present = [name for name in outdated if name in self._listing]
        self.remove_files(present + self._outdated_sidecars(inventory))

    def remove_files(self, names: Collection[str]) -> None:
        self.backend.delete(join(self.path, name) for name in names)

    def refuse_mutable_head(self) -> None:
        if "extensions" in self._listing and has_mutable_head(self.backend, self.path):
            raise mutable_head_refusal(self.id)
