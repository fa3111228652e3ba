"""Finding a root's objects, past folders and files that cannot be read."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import BinaryIO

from ..backends.base import Backend, Entry
from ..model.errors import AccessDeniedError, RefusedError, StorageError
from ..model.paths import is_utf8
from ..store.head import is_claimed, read_id
from ..store.root import Root
from ..transfer.concurrency import ordered_map
from ..validation.hierarchy import object_roots
from ..validation.report import Report

OnUnreadable = Callable[[str, StorageError], object]


class _Forgiving(Backend):
    """A folder that cannot be listed is noted, and looks empty."""

    def __init__(self, backend: Backend, on_unreadable: OnUnreadable) -> None:
        self._backend = backend
        self._on_unreadable = on_unreadable
        self.location, self.remote = backend.location, backend.remote
        self.has_folders = backend.has_folders

    def stat(self, path: str) -> Entry | None:
        return self._backend.stat(path)

    def open(self, path: str) -> BinaryIO:
        return self._backend.open(path)

    def entries(self, folder: str, prefix: str = "") -> Iterator[Entry]:
        try:
            yield from self._backend.entries(folder, prefix)
        except StorageError as error:
            # With no connection or credentials, every other folder would fail too.
            if not folder or type(error) not in (StorageError, AccessDeniedError):
                raise
            self._on_unreadable(folder, error)


def object_paths(
    root: Root, on_unreadable: OnUnreadable, report: Report | None = None
) -> Iterator[str]:
    """`on_unreadable` may be called from any thread."""
    backend = _Forgiving(root.backend, on_unreadable)
    return object_roots(backend, root.jobs, lambda path: is_claimed(root.backend, path), report)


def rightful_id(root: Root, path: str) -> str | None:
    """The id of the object at `path`, if it can be read and leads back there."""
    with suppress(StorageError, RefusedError):
        found = read_id(root.backend, path)
        if found and is_utf8(found):
            arrangement = root.arrangement
            if not arrangement.layout or arrangement.migrating or root.locate(found) == path:
                return found
    return None


def objects(root: Root, on_unreadable: OnUnreadable) -> Iterator[tuple[str | None, str]]:
    jobs = root.jobs if root.backend.remote else 1
    paths = object_paths(root, on_unreadable)
    for object_id, path in ordered_map(lambda at: (rightful_id(root, at), at), paths, jobs):
        if object_id is None or not root.is_spare_copy(object_id, path):
            yield object_id, path
