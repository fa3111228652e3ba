"""What follows the commit point on S3: writing the inventories where readers look for them.

Any writer may publish any other's commit, and may be paused while a third does so too and then
goes further. So every write depends on what was listed, and a surprise is met by asking whether
the listing is still current.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice

from ...backends.base import ConditionalBackend, PreconditionError
from ...model import limits
from ...model.errors import ConflictError, CorruptObjectError, StorageError
from ...model.inventory import INVENTORY, Inventory
from ...model.paths import join
from ...root.inventories import read_unverified
from ...root.work_files import is_claimed
from ..object_root import ObjectRoot
from .leftovers import find_strays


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
        """The stamps of the keys that were not there before."""

    def publish(self, inventory: Inventory, has_strays: bool) -> int:
        """This may be done any number of times. Returns how many stray files were removed."""
        folder = self._folder
        if self._write_version_files(inventory):
            self.replace_root_files(folder.root_files(inventory))
            outdated = folder.outdated_declarations(inventory) + folder.outdated_sidecars(inventory)
            self._backend.delete(join(self._path, name) for name in outdated)
        removed = self.remove_strays(inventory, inventory.head) if has_strays else 0
        if self._created and not self._is_current() and self._was_purged(inventory):
            self._withdraw(inventory)
        return removed

    def _write_version_files(self, inventory: Inventory) -> bool:
        """False if the object has been purged and made anew since the commit."""
        folder = join(self._path, inventory.head)
        files = {INVENTORY: inventory.data, inventory.sidecar_name: inventory.sidecar}
        for name, data in files.items():
            try:
                self._swap(join(folder, name), data, None)
            except PreconditionError:
                if (
                    self._backend.read_if_present(join(folder, name), limits.INVENTORY_BYTES)
                    == data
                ):
                    continue
                if not self._is_current():
                    return False
                raise ConflictError(
                    f"another tool has written {self._backend.describe(folder)} at the same time"
                ) from None
        return True

    def replace_root_files(self, files: dict[str, bytes]) -> None:
        for name, data in files.items():
            path, entry = join(self._path, name), self._folder.listing.get(name)
            expected = entry.stamp if entry else None
            while True:
                with suppress(PreconditionError):
                    self._swap(path, data, expected)
                    break
                found = self._backend.snapshot(path)
                if found and found.data == data:
                    break
                if not self._is_current():
                    return  # another writer has finished this commit, and gone further
                if expected == (found and found.stamp):
                    raise StorageError(f"the server refuses {self._backend.describe(path)}")
                expected = found.stamp if found else None

    def _swap(self, path: str, data: bytes, expected: str | None) -> None:
        stamp = self._backend.swap(path, data, expected)
        if expected is None:
            self._created[path] = stamp

    def remove_strays(self, inventory: Inventory, folder: str) -> int:
        strays = find_strays(self._backend, self._path, inventory, folder)
        # After a pause, the listing could be of another object that has replaced this one.
        if not (strays and self._is_current()):
            return 0
        self._backend.delete(join(self._path, path) for path in strays)
        return len(strays)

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
