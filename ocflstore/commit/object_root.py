"""What a writer finds in an object's folder, and which files a new head needs there.

Nothing here writes. All answers rest on the last listing.
"""

from collections.abc import Callable

from ..backends.base import Backend
from ..backends.files import Entry
from ..backends.listed import listed_if_small
from ..model.digests import CONTENT_ALGORITHMS
from ..model.errors import CorruptObjectError, LayoutError
from ..model.inventory import (
    INVENTORY,
    OBJECT_DECLARATION,
    SPECS,
    Inventory,
    declaration_text,
    refuse_later,
    sidecar_digest,
)
from ..model.inventory_text import Text
from ..model.paths import join
from ..model.versions import version_number
from ..root.inventories import (
    damaged_inventory,
    read_or_empty,
    read_sound_copy,
    read_unverified,
    sidecar_lags,
    stated_digest,
)
from ..validation.hierarchy import is_object_root


class ObjectRoot:
    def __init__(self, backend: Backend, path: str, object_id: str | None) -> None:
        self.backend = backend
        self.path = path
        self.id = object_id
        self.listing: dict[str, Entry] = {}
        self.seen = backend
        """The storage as of the last look, where that spares requests. It shows no later write."""

    def look(self) -> None:
        self.seen = listed_if_small(self.backend, self.path)
        self.listing = {entry.path: entry for entry in self.seen.entries(self.path)}
        # Every writer looks before it changes anything, so this keeps them all out.
        refuse_later(self.listing, self.backend.describe(self.path))

    def holds_object(self) -> bool:
        return is_object_root(list(self.listing.values())) or INVENTORY in self.listing

    def occupants(self) -> set[str]:
        """Enough of the names in the object root to tell none, one and several apart."""
        if self.backend.has_folders or not self.listing:
            return set(self.listing)
        # Folder markers alone, as a purge leaves them on some servers, occupy nothing.
        names: set[str] = set()
        for entry in self.seen.walk(self.path):
            names.add(entry.path.partition("/")[0])
            if len(names) > 1:
                break
        return names

    def root_inventory(self, known: Inventory | None) -> tuple[Inventory, bool]:
        """The root inventory, and whether its sidecar has caught up with it."""
        inventory = read_unverified(self.backend, self.path, known)
        if inventory is not None:
            stated = stated_digest(self.seen, self.path, inventory)
            if stated == inventory.digest:
                return inventory, True
            if sidecar_lags(self.backend, self.path, inventory, stated):
                return inventory, False
        raise damaged_inventory(self.backend, self.path, missing=inventory is None)

    def _versions_after(self, count: int) -> list[str]:
        numbered = ((version_number(name) or 0, name) for name in self.listing)
        return [name for number, name in sorted(numbered) if number > count]

    def restorable(self) -> Inventory:
        """The copy that can stand in for a damaged root inventory."""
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

    def rolled_forward(self, head: Inventory, unfinished: Callable[[str], None]) -> Inventory:
        """The last whole version that follows `head`. Any other folder goes to `unfinished`."""
        for version in self._versions_after(len(head.versions)):
            folder = join(self.path, version)
            later = read_sound_copy(self.backend, folder)
            follows = version_number(version) == len(head.versions) + 1
            if later and follows and later.head == version and later.continues(head):
                present = {f"{version}/{entry.path}" for entry in self.backend.walk(folder)}
                if present >= later.content_added_in(version).keys():
                    head = later
                    continue
            unfinished(version)
        return head

    def foreign(self, version: str) -> CorruptObjectError | LayoutError:
        """The error for an incomplete version's folder that is not a dead writer's."""
        if not self.holds_object():
            return self.occupied()
        return CorruptObjectError(
            f"corrupt object: {self.backend.describe(join(self.path, version))} is an incomplete "
            "version that ocflstore did not leave there; examine it and move it away"
        )

    def occupied(self) -> LayoutError:
        return LayoutError(
            f"cannot place {self.id!r} at {self.backend.describe(self.path)}: "
            "other objects or files are in or above that folder"
        )

    def root_files(self, inventory: Inventory) -> dict[str, Text]:
        """What the object root must gain for `inventory` to be its head, in a safe order."""
        files: dict[str, Text] = {
            inventory.declaration: declaration_text(inventory.declaration),
            inventory.sidecar_name: inventory.sidecar,
            INVENTORY: inventory.text,
        }
        if inventory.declaration in self.listing:
            del files[inventory.declaration]
        # New names come first, so that the inventory finds them there. A sidecar that is
        # replaced comes last, so that it never names an inventory that has not arrived.
        if INVENTORY in self.listing and inventory.sidecar_name in self.listing:
            files[inventory.sidecar_name] = files.pop(inventory.sidecar_name)
        return files

    def outdated_sidecars(self, head: Inventory) -> list[str]:
        """The root sidecar of the version before, if the head has another digest algorithm."""

        def is_previous(name: str) -> bool:
            earlier = read_or_empty(self.backend, f"{self.path}/{head.versions[-2]}/{name}")
            found = read_or_empty(self.backend, join(self.path, name)) or b""
            return earlier is None or sidecar_digest(earlier) == sidecar_digest(found)

        names = (f"{INVENTORY}.{name}" for name in CONTENT_ALGORITHMS if name != head.algorithm)
        return [n for n in names if n in self.listing and head.versions[1:] and is_previous(n)]

    def outdated_declarations(self, head: Inventory) -> list[str]:
        names = (OBJECT_DECLARATION + spec for spec in SPECS if spec < head.spec)
        return [name for name in names if name in self.listing]
