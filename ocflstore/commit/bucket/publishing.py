"""What follows the commit point where there is no rename: from a claim to inventories."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice

from ...backends.base import ConditionalBackend, Entry, Origin, PreconditionError
from ...model import limits
from ...model.errors import ConflictError, CorruptObjectError, StorageError
from ...model.inventory import INVENTORY, Inventory
from ...model.paths import join
from ...root.inventories import is_claimed, read_unverified
from ...transfer.concurrency import ordered_map
from ..transaction import Transaction
from .claim import Claim, Record


class PublishingTransaction(Transaction):
    """Any writer may publish any other's commit, and may be paused while a third does too."""

    backend: ConditionalBackend

    def __init__(
        self,
        backend: ConditionalBackend,
        path: str,
        object_id: str | None,
        confirm: Callable[[], None],
    ) -> None:
        super().__init__(path, object_id, confirm)
        self.backend = backend
        self._claim = Claim(backend, path)
        self._publishing: Record | None = None
        self._created: dict[str, str] = {}

    def _finish_commit(self, record: Record) -> None:
        inventory = Inventory.parse(record.inventory, f"the claim on {self.path}")
        self.list_root()
        # The listing counts only if it was made while the record stood: it might else be of a
        # later version, which its stamps would let us overwrite.
        if self._claim.still_stands(record):
            with suppress(ConflictError):
                self._publish(inventory, record)
                self.actions.append(f"finished the commit of {inventory.head}")

    def _publish(self, inventory: Inventory, record: Record) -> None:
        """Everything after the commit point. Anyone may do it, and any number of times."""
        self._publishing, self._created = record, {}
        try:
            if self._write_version_files(inventory):
                self.install(inventory)
            if record.sweep:
                self._remove_strays(inventory, join(self.path, inventory.head))
            if self._created and not self._still_in_charge() and self._was_purged(inventory):
                self._withdraw(inventory)
        finally:
            self._publishing = None

    def _write_version_files(self, inventory: Inventory) -> bool:
        folder = join(self.path, inventory.head)
        files = {INVENTORY: inventory.data, inventory.sidecar_name: inventory.sidecar}
        for name, data in files.items():
            try:
                self._swap(join(folder, name), data, None)
            except PreconditionError:
                if self.backend.read_if_present(join(folder, name), limits.INVENTORY_BYTES) == data:
                    continue
                if not self._still_in_charge():
                    return False
                raise ConflictError(
                    f"another tool has written {self.backend.describe(folder)} at the same time"
                ) from None
        return True

    def replace_files(self, files: dict[str, bytes]) -> None:
        for name, data in files.items():
            path, entry = join(self.path, name), self._listing.get(name)
            expected = entry.stamp if entry else None
            while True:
                with suppress(PreconditionError):
                    self._swap(path, data, expected)
                    break
                found = self.backend.snapshot(path)
                if found and found.data == data:
                    break
                if not self._still_in_charge():
                    return  # another writer has finished this commit, and gone further
                if expected == (found and found.stamp):
                    raise StorageError(f"the server refuses {self.backend.describe(path)}")
                expected = found.stamp if found else None

    def _swap(self, path: str, data: bytes, expected: str | None) -> None:
        stamp = self.backend.swap(path, data, expected)
        if expected is None:
            self._created[path] = stamp

    def _still_in_charge(self) -> bool:
        """Whether all that was read until now is current. Raises if our claim is lost."""
        if self._publishing:
            return self._claim.still_stands(self._publishing)
        self._claim.update()
        return True

    def _with_origins(self, entries: list[Entry]) -> Iterator[tuple[Entry, Origin]]:
        origins = ordered_map(
            lambda entry: self.backend.origin(join(self.path, entry.path)), entries, 16
        )
        return ((entry, origin) for entry, origin in zip(entries, origins, strict=True) if origin)

    def _remove_strays(self, inventory: Inventory, folder: str) -> None:
        """Delete files that we uploaded to committed versions and that no inventory lists."""
        listed = set(chain.from_iterable(inventory.manifest.values()))
        places = tuple(f"{name}/{inventory.content_directory}/" for name in inventory.versions)
        start = folder[len(self.path) + 1 :]
        entries = [
            entry._replace(path=join(start, entry.path)) for entry in self.backend.walk(folder)
        ]
        unlisted = [e for e in entries if e.path not in listed and e.path.startswith(places)]
        strays = [entry.path for entry, origin in self._with_origins(unlisted) if origin.ours]
        # After a pause, the listing could be of another object that has replaced this one.
        if strays and self._still_in_charge():
            self.backend.delete(join(self.path, path) for path in strays)
            self.actions.append(f"removed {len(strays)} files of an unfinished write")

    def _was_purged(self, inventory: Inventory) -> bool:
        """For a commit that another writer has finished, and that was therefore whole once."""
        try:
            current = read_unverified(self.backend, self.path)
        except CorruptObjectError:
            return False
        if current is None or not (current.continues(inventory) or inventory.continues(current)):
            return True
        if len(current.versions) > len(inventory.versions):
            return False
        # The root inventory may be one of our late writes, or a new object's with the same files.
        head = inventory.head
        needed = [f"{head}/{INVENTORY}", *islice(inventory.content_added_in(head), 1)]
        return not all(self.backend.stat(join(self.path, path)) for path in needed)

    def _withdraw(self, inventory: Inventory) -> None:
        """Remove the files that we wrote after the object had been purged."""
        declaration = join(self.path, inventory.declaration)
        for path, stamp in reversed(self._created.items()):
            # Only the declaration is the same in an object that has been made here since.
            if path != declaration or not (
                is_claimed(self.backend, self.path) or self.backend.stat(join(self.path, INVENTORY))
            ):
                self.backend.delete_if(path, stamp)
