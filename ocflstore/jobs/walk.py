"""Naming the objects that a walk of a root finds."""

from collections.abc import Iterator
from contextlib import suppress

from ..model.errors import RefusedError, Setbacks, StorageError
from ..model.paths import is_utf8
from ..root.inventories import read_id
from ..root.root import Root
from ..transfer.concurrency import ordered_map


def rightful_id(root: Root, path: str) -> str | None:
    """The id of the object at `path`, if it can be read and leads back there."""
    with suppress(StorageError, RefusedError):
        found = read_id(root.backend, path)
        if found and is_utf8(found):
            arrangement = root.arrangement
            if not arrangement.layout or arrangement.migrating or root.locate(found) == path:
                return found
    return None


def objects(root: Root, setbacks: Setbacks) -> Iterator[tuple[str | None, str]]:
    jobs = root.jobs if root.backend.remote else 1
    paths = root.object_paths(setbacks)
    for object_id, path in ordered_map(lambda at: (rightful_id(root, at), at), paths, jobs):
        if object_id is None or not root.is_spare_copy(object_id, path):
            yield object_id, path
