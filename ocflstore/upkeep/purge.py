"""Deleting an object with all its versions."""

from collections import Counter
from contextlib import ExitStack, suppress

from ..backends.base import ConditionalBackend, RenamingBackend
from ..commit.begin import begin, transaction_at
from ..commit.disk.workspace import Workspace, flush_upwards, prune, remove_for_good
from ..model.display import count, size
from ..model.errors import LayoutError, NoSpaceError, ObjectNotFoundError, StorageError
from ..model.findings import Finding
from ..model.inventory import PURGED_FOLDER, WORK_FOLDER
from ..model.paths import ancestors, parent
from ..model.results import PurgeResult
from ..root.inventories import check_identity, read_id
from ..root.root import Root
from ..root.work_files import work_key
from ..validation.hierarchy import is_object_root


def purge(root: Root, object_id: str) -> PurgeResult:
    if finish_purge(root) == object_id and not root.has(object_id):
        return PurgeResult(id=object_id)
    try:
        path = _purge(root, object_id)
    except NoSpaceError as error:
        if not _purge_without_space(root, object_id):
            raise error
        return PurgeResult(id=object_id)
    if isinstance(root.backend, ConditionalBackend):
        return _remains(root.backend, object_id, path)
    return PurgeResult(id=object_id)


def _remains(backend: ConditionalBackend, object_id: str, path: str) -> PurgeResult:
    """In a versioned bucket, which every locked one is, a delete only hides a file."""
    claims = f"{WORK_FOLDER}/{work_key(path)}"
    try:
        sizes = Counter(entry.size for entry in backend.old_versions(f"{path}/"))
    except StorageError as error:
        message = f"if the bucket keeps old versions, the files remain; that is unknown: {error}"
        finding = Finding("remains-unknown", "warning", message)
        return PurgeResult(id=object_id, remaining=None, findings=(finding,))
    if not sizes:
        return PurgeResult(id=object_id)
    amount = size(sum(length * times for length, times in sizes.items()))
    message = (
        f"the bucket is versioned, and still keeps {count(sizes.total(), 'old version')} of its "
        f"files ({amount}) below {backend.describe(path)}/, and its inventories in old versions "
        f"of {backend.describe(claims)}.*; they remain until they are deleted there or a lifecycle "
        "rule expires them, which Object Lock may put off"
    )
    finding = Finding("versions-remain", "warning", message)
    return PurgeResult(id=object_id, remaining=sizes.total(), findings=(finding,))


def _purge(root: Root, object_id: str) -> str:
    """Returns where the object was."""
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
        return transaction.path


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
