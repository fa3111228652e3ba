"""Purging on a disk that is too full for a work folder, and finishing such a purge."""

from contextlib import ExitStack, suppress

from ..backends.base import RenamingBackend
from ..commit.disk.workspace import Workspace, flush_upwards, prune, remove_for_good
from ..model.errors import LayoutError, NoSpaceError
from ..model.inventory import PURGED_FOLDER
from ..model.paths import ancestors, parent
from ..root.inventories import check_identity, read_id
from ..root.root import Root
from ..validation.hierarchy import is_object_root


def purge_without_space(root: Root, object_id: str) -> bool:
    """One rename within the root needs no new block. False if the object is not there."""
    backend, path = root.backend, root.locate(object_id)
    if not (isinstance(backend, RenamingBackend) and path):
        return False
    workspace = Workspace(backend)
    with ExitStack() as stack:
        stack.callback(workspace.tidy)
        # If the lock's file cannot be made, it is not there, and so nobody holds the lock.
        with suppress(NoSpaceError):
            stack.enter_context(workspace.object_lock(path))
        if not is_object_root(list(backend.entries(path))):
            return False
        check_identity(read_id(backend, path), object_id, backend.describe(path))
        backend.allow_removal(path)
        backend.rename(path, PURGED_FOLDER)
        _remove_purged(backend, path)
    return True


def finish_purge(root: Root) -> str | None:
    """Finish one that died on a full disk. Return its id, or "" if that is gone too."""
    backend = root.backend
    if not (isinstance(backend, RenamingBackend) and backend.stat(PURGED_FOLDER)):
        return None
    object_id, path = read_id(backend, PURGED_FOLDER), None
    with suppress(LayoutError):
        path = root.locate(object_id) if object_id else None
    _remove_purged(backend, path or "")
    return object_id or ""


def _remove_purged(backend: RenamingBackend, path: str) -> None:
    flush_upwards(backend, parent(path))
    prune(backend, ancestors(path))
    remove_for_good(backend, PURGED_FOLDER)
