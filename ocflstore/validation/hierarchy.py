"""Walking the folders between a storage root and its objects, without entering the objects."""

from collections.abc import Callable, Iterator
from itertools import islice

from ..backends.base import Backend, Entry
from ..model.errors import Setbacks, StorageError
from ..model.inventory import INVENTORY, OBJECT_DECLARATION, PURGED_FOLDER
from ..model.versions import version_number
from ..transfer.concurrency import ordered_map
from .report import Report

# The second belongs to the file system, where the root is a mount point.
NOT_HIERARCHY = ("extensions", "lost+found", PURGED_FOLDER)


def is_object_root(entries: list[Entry]) -> bool:
    """Whether a folder is an object root, even a damaged one."""
    files = [entry.path for entry in entries if entry.kind != "folder"]
    return any(name.startswith(OBJECT_DECLARATION) for name in files) or (
        any(name.startswith(INVENTORY) for name in files)
        and any(entry.kind == "folder" and version_number(entry.path) for entry in entries)
    )


def object_roots(
    backend: Backend,
    jobs: int,
    unborn: Callable[[str], bool],
    setbacks: Setbacks,
    report: Report | None = None,
) -> Iterator[str]:
    """Each object's path, lazily. Whatever else lies in the hierarchy goes to `report`.

    `unborn` says whether a folder belongs to an object whose first commit is under way.
    A folder that cannot be listed goes to `setbacks`.
    """

    def listing(folder: str) -> list[Entry] | None:
        try:
            return list(backend.entries(folder))
        except StorageError as error:
            setbacks.add(folder, error)
            return None

    top = backend.entries("")
    # Local folders are cheap to sort, and S3 lists in order.
    tops = (
        entry.path
        for entry in (top if backend.remote else sorted(top))
        if entry.kind == "folder" and entry.path not in NOT_HIERARCHY
    )
    pending: list[str] = []
    width = 1
    while True:
        folders = [pending.pop() for _ in range(min(width, len(pending)))]
        folders += islice(tops, width - len(folders))
        if not folders:
            return
        listings = ordered_map(listing, folders, min(width, len(folders)))
        for folder, entries in zip(folders, listings, strict=True):
            if entries is None:
                continue
            names = {entry.path for entry in entries}
            if INVENTORY not in names and 1 in map(version_number, names) and unborn(folder):
                continue
            if is_object_root(entries):
                yield folder
                width = min(2 * width, jobs) if backend.remote else 1
                continue
            below = [f"{folder}/{entry.path}" for entry in entries if entry.kind == "folder"]
            pending += sorted(below, reverse=True)
            if report and (entries or backend.has_folders):
                _check_intermediate(folder, entries, bool(below), report)


def _check_intermediate(folder: str, entries: list[Entry], leads_on: bool, report: Report) -> None:
    if not entries:
        report.add("E073", "this folder is empty", folder)
    if not leads_on:
        report.add("E085 E088", "this branch of the hierarchy ends in no object", folder)
    for entry in entries:
        if entry.kind == "link":
            report.add("E090", "this is a symbolic link", f"{folder}/{entry.path}")
        elif entry.kind != "folder":
            codes = "E072 E084" if leads_on else "E072"
            report.add(codes, "this file belongs to no object", f"{folder}/{entry.path}")
