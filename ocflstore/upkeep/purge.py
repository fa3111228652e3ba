"""Deleting an object with all its versions."""

from contextlib import ExitStack, suppress

from ..backends.base import RenamingBackend
from ..commit.begin import begin, transaction_at
from ..commit.disk.workspace import Workspace, flush_upwards, prune, remove_for_good
from ..model.errors import LayoutError, NoSpaceError, ObjectNotFoundError
from ..model.inventory import PURGED_FOLDER
from ..model.paths import ancestors, parent
from ..root.inventories import check_identity, read_id
from ..root.root import Root
from ..validation.hierarchy import is_object_root


def purge(root: Root, object_id: str) -> None:
    if finish_purge(root) == object_id and not root.has(object_id):
        return
    try:
        _purge(root, object_id)
    except NoSpaceError as error:
        if not _purge_without_space(root, object_id):
            raise error


def _purge(root: Root, object_id: str) -> None:
    # Not settled: a damaged object must be removable too.
    with begin(root, object_id, settle=False) as transaction, transaction.exclusive():
        transaction.folder.look()
        if transaction.folder.holds_object():
            where = root.backend.describe(transaction.path)
            check_identity(read_id(root.backend, transaction.path), object_id, where)
            _remove_spare_copy(root, object_id, transaction.path)
            transaction.remove_object()
        elif not transaction.actions and not transaction.remains.errors:
            raise root.no_object(object_id)  # otherwise an earlier purge has been finished
        transaction.remains.raise_any(f"; files of {object_id!r} may remain there")


def _remove_spare_copy(root: Root, object_id: str, path: str) -> None:
    """An interrupted migration's copy would else become the object."""
    layout = root.layout_file.layout
    if layout and root.layout_file.migrating and not root.backend.has_folders:
        with suppress(LayoutError):
            copy = root.mapped(layout, object_id)
            if copy != path and read_id(root.backend, copy) == object_id:
                with transaction_at(root.backend, copy, object_id) as transaction:
                    transaction.remove_object()


def _purge_without_space(root: Root, object_id: str) -> bool:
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
    with suppress(ObjectNotFoundError, NoSpaceError):
        _purge(root, object_id)  # now there is room to clear what dead writers had staged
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
