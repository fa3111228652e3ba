"""Naming the objects that a walk of a root finds."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ..model.errors import CorruptObjectError, RefusedError, Setbacks, StorageError
from ..model.inventory import INVENTORY
from ..model.paths import check_id, is_utf8, join
from ..root.inventories import read_id
from ..root.later import refuse_later_object
from ..root.root import Root
from ..root.work_files import is_claimed
from ..transfer.concurrency import ordered_map
from .report import JobItem, failure


def rightful_id(root: Root, path: str) -> str | None:
    """The id of the object at `path`, if it can be read and leads back there."""
    with suppress(StorageError, RefusedError):
        found = read_id(root.backend, path)
        if found and is_utf8(found):
            layout_file = root.layout_file
            if not layout_file.layout or layout_file.migrating or root.locate(found) == path:
                return found
    return None


def objects(root: Root, setbacks: Setbacks) -> Iterator[tuple[str | None, str]]:
    jobs = root.jobs if root.backend.remote else 1
    paths = root.object_paths(setbacks)
    for object_id, path in ordered_map(lambda at: (rightful_id(root, at), at), paths, jobs):
        if object_id is None or not root.is_spare_copy(object_id, path):
            yield object_id, path


class Wanted(NamedTuple):
    """An object, by its id or by the path where it was found."""

    id: str | None
    path: str | None = None

    def identify(self, root: Root) -> str:
        if self.id is not None:
            check_id(self.id)
            return self.id
        if object_id := read_id(root.backend, self.path or ""):
            return object_id
        refuse_later_object(root.backend, self.path or "")
        place = root.backend.describe(self.path or "")
        raise CorruptObjectError(f"corrupt object: {place} has no readable inventory")

    def is_gone(self, root: Root) -> bool:
        """Whether a purge or a migration has taken it from the path where it was found."""
        if self.path is None or root.backend.stat(join(self.path, INVENTORY)):
            return False
        return is_claimed(root.backend, self.path) or not any(root.backend.walk(self.path))

    def misplaced(self, root: Root, object_id: str) -> CorruptObjectError:
        return CorruptObjectError(
            f"corrupt object: {root.backend.describe(self.path or '')} has the id {object_id!r}, "
            "which the root's layout puts elsewhere; it is damaged, or a stray copy"
        )

    def failure(self, root: Root, error: Exception) -> JobItem:
        try:
            object_id = rightful_id(root, self.path) if self.path else self.id
            return failure(error, id=object_id, path=self.path)
        except Exception:
            return failure(error, path=self.path)
