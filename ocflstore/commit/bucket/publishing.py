"""What follows the commit point on S3: writing the inventories where readers look for them.

Any writer may publish any other's commit, and may be paused while a third does so too and then
goes further. So every write depends on what was listed, and a surprise is met by asking whether
the listing is still current.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice

from ...backends.base import ConditionalBackend
from ...model import limits
from ...model.errors import (
    AccessDeniedError,
    ConflictError,
    CorruptObjectError,
    PreconditionError,
    StorageError,
)
from ...model.inventory import INVENTORY, Inventory
from ...model.inventory_text import Text
from ...model.paths import join
from ...root.inventories import read_unverified
from ...root.work_files import is_claimed
from ..object_root import ObjectRoot
from .leftovers import find_strays

_MOST_ATTEMPTS = 10


class Publisher:
    def __init__(
        self, backend: ConditionalBackend, folder: ObjectRoot, is_current: Callable[[], bool]
    ) -> None:
        """`is_current` says whether no writer has gone further since `folder` was listed."""
        self._backend = backend
        self._folder = folder
        self._path = folder.path
        self._is_current = is_current
        self._created: dict[str, str] = {}
        """The stamps of the keys that may not have been there before."""

    def is_due(self, inventory: Inventory) -> bool:
        """False for a commit that was published long ago, and that the object has moved on from."""
        try:
            current = read_unverified(self._backend, self._path)
        except CorruptObjectError:
            return True
        if current:
            return inventory.continues(current)
        is_empty = len(inventory.versions) == 1 and not inventory.manifest
        return is_empty or bool(self._folder.occupants())

    def publish(self, inventory: Inventory, has_strays: bool, release: Callable[[], None]) -> int:
        """This may be done any number of times. Returns how many stray files were removed."""
        backend, folder = self._backend, self._folder
        files = folder.root_files(inventory)
        # Readers of a new object look at nothing until its root inventory is there.
        early = [] if INVENTORY in folder.listing else [name for name in files if name != INVENTORY]
        own = {INVENTORY: inventory.data, inventory.sidecar_name: inventory.sidecar}
        is_wanted = backend.together(
            *(partial(self._write_version_file, inventory.head, *item) for item in own.items()),
            *(partial(self._replace_root_file, name, bytes(files.pop(name))) for name in early),
        )
        was_current = False
        if all(is_wanted):
            # If nobody has gone further by the end of our writes, none of them has come late.
            was_current = self.replace_root_files(files) and self._is_current()
            outdated = folder.outdated_declarations(inventory) + folder.outdated_sidecars(inventory)
            backend.delete(join(self._path, name) for name in outdated)
        removed = self.remove_strays(inventory, inventory.head) if has_strays else 0
        release()
        if self._created and not was_current and self._was_purged(inventory):
            self._withdraw(inventory)
        elif not backend.conditions.hold:
            self._confirm(join(self._path, inventory.head, INVENTORY), inventory)
        return removed

    def _confirm(self, copy: str, inventory: Inventory) -> None:
        """Without conditions, a stalled writer may have overwritten what we wrote."""
        current = read_unverified(self._backend, self._path)
        found = self._backend.read_if_present(copy, limits.INVENTORY_BYTES)
        if current and not (found == inventory.text and current.continues(inventory)):
            raise ConflictError(
                f"another writer's inventory has replaced {self._backend.describe(copy)}; "
                "run 'recover' and 'validate', and try again"
            )

    def _write_version_file(self, version: str, name: str, data: bytes) -> bool:
        """False if the object has been purged and made anew since the commit."""
        folder = join(self._path, version)
        with suppress(PreconditionError):
            self._swap(join(folder, name), data, None)
            return True
        if self._backend.read_if_present(join(folder, name), limits.INVENTORY_BYTES) == data:
            return True
        if not self._is_current():
            return False
        raise ConflictError(
            f"another tool has written {self._backend.describe(folder)} at the same time"
        )

    def replace_root_files(self, files: dict[str, Text]) -> bool:
        return all(self._replace_root_file(name, bytes(data)) for name, data in files.items())

    def _replace_root_file(self, name: str, data: bytes) -> bool:
        """False if another writer has finished this commit, and gone further."""
        path, entry = join(self._path, name), self._folder.listing.get(name)
        expected = entry.stamp if entry else None
        for _ in range(_MOST_ATTEMPTS):
            with suppress(PreconditionError):
                self._swap(path, data, expected)
                return True
            found = self._backend.snapshot(path)
            if found and found.data == data:
                return True
            if not self._is_current():
                return False
            expected = found.stamp if found else None
        raise StorageError(f"the server refuses {self._backend.describe(path)}")

    def _swap(self, path: str, data: bytes, expected: str | None) -> None:
        stamp = self._backend.swap(path, data, expected)
        if expected is None or self._backend.conditions.writes_removed_files:
            self._created[path] = stamp

    def remove_strays(self, inventory: Inventory, folder: str) -> int:
        strays = find_strays(self._backend, self._path, inventory, folder)
        # After a pause, the listing could be of another object that has replaced this one.
        if not (strays and self._is_current()):
            return 0
        with suppress(AccessDeniedError):  # validation reports them; the commit must go on
            self._backend.delete(join(self._path, path) for path in strays)
            return len(strays)
        return 0

    def _was_purged(self, inventory: Inventory) -> bool:
        """For a commit that another writer has finished, and that was therefore whole once."""
        try:
            current = read_unverified(self._backend, self._path)
        except CorruptObjectError:
            return False
        if current is None or not (current.continues(inventory) or inventory.continues(current)):
            return True
        if len(current.versions) > len(inventory.versions):
            return False
        # The root inventory may be one of our late writes, or a new object's with the same files.
        head = inventory.head
        needed = [f"{head}/{INVENTORY}", *islice(inventory.content_added_in(head), 1)]
        return not all(self._backend.stat(join(self._path, path)) for path in needed)

    def _withdraw(self, inventory: Inventory) -> None:
        """Remove the files that we wrote after the object had been purged."""
        declaration = join(self._path, inventory.declaration)
        for path, stamp in reversed(self._created.items()):
            # Only the declaration is the same in an object that has been made here since.
            if path != declaration or not (
                is_claimed(self._backend, self._path)
                or self._backend.stat(join(self._path, INVENTORY))
            ):
                self._backend.delete_if(path, stamp)
