"""Purging on a disk that is too full for a work folder, and finishing such a purge."""

from contextlib import ExitStack, suppress
from functools import partial

from ..commit.begin import changing
from ..commit.disk.workspace import Workspace, flush_upwards, prune, remove_for_good
from ..commit.rewrite import add_to_record
from ..model.errors import ConflictError, LayoutError, NoSpaceError
from ..model.inventory import DRAFT_FOLDER, INVENTORY, PURGED_FOLDER
from ..model.paths import ancestors, base_name, join, parent
from ..model.removal import Author, Removal
from ..root.holds import require_unheld
from ..root.inventories import check_identity, read_id
from ..root.removal_lines import purge_line
from ..root.removals import read_record
from ..root.root import Root
from ..validation.hierarchy import is_object_root

UNKNOWN_AUTHOR = Author("interrupted on a full disk, so its reason is unknown")
"""With a reason it counts as a takedown, which it may have been."""


def set_aside(root: Root, object_id: str) -> bool:
    """One rename within the root needs no new block. False if the object is not there."""
    backend, path = root.backend.renaming, root.locate(object_id)
    if not (backend and path):
        return False
    workspace = Workspace(backend)
    with ExitStack() as stack:
        stack.callback(workspace.tidy)
        # If the lock's file cannot be made, it is not there, and so nobody holds the lock.
        with suppress(NoSpaceError):
            stack.enter_context(workspace.object_locks(path))
        if not is_object_root(list(backend.entries(path))):
            return False
        check_identity(read_id(backend, path), object_id, backend.describe(path))
        require_unheld(backend, path, object_id)
        backend.allow_removal(path)
        backend.rename(path, PURGED_FOLDER)
    return True


def purged_id(root: Root) -> str | None:
    """The id of the object that was set aside: None if none was, and "" if it is unreadable."""
    if not (root.backend.has_folders and root.backend.stat(PURGED_FOLDER)):
        return None
    return read_id(root.backend, PURGED_FOLDER) or ""


def finish_purge(root: Root, object_id: str, author: Author) -> str | None:
    """Delete and record what has been set aside. Returns why there is no line, if there is none.

    The inventories stay until the line is written, since a rerun can make it from nothing else.
    """
    backend, path = root.backend.renaming, ""
    assert backend
    with suppress(LayoutError):
        path = (root.locate(object_id) if object_id else None) or ""
    flush_upwards(backend, parent(path))
    prune(backend, ancestors(path))
    line = purge_line(backend, PURGED_FOLDER, object_id, author) if object_id else None
    names = [entry.path for entry in backend.walk(PURGED_FOLDER) if entry.kind != "folder"]
    backend.delete(join(PURGED_FOLDER, name) for name in names if not _is_evidence(name))
    failure = _record(root, line)
    remove_for_good(backend, PURGED_FOLDER)
    return _record(root, line) if failure else None


def _is_evidence(name: str) -> bool:
    is_inventory = name in (INVENTORY, join(DRAFT_FOLDER, INVENTORY))
    return is_inventory or (base_name(name).startswith(f"{INVENTORY}.") and name.count("/") < 2)


def _record(root: Root, line: Removal | None) -> str | None:
    if line is None:
        return None
    recorded = read_record(root.backend, line.id).own().covering(line.id, line.earlier)
    if any(other.action == "purge" and other.is_takedown >= line.is_takedown for other in recorded):
        return None
    try:
        add_to_record(partial(changing, root.backend), line.id, [line])
    except (NoSpaceError, ConflictError) as failure:
        return str(failure)
    return None
