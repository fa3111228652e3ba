"""The rules for the folders between a storage root and its objects."""

from collections.abc import Iterable

from ..backends.files import Entry
from ..model.inventory import INVENTORY, OBJECT_DECLARATION, PURGED_FOLDER
from ..model.versions import version_number
from .report import Report

# `lost+found` belongs to the file system, where the root is a mount point.
NOT_HIERARCHY = ("extensions", "lost+found", PURGED_FOLDER)


def is_object_root(entries: list[Entry]) -> bool:
    files = [entry.path for entry in entries if entry.kind != "folder"]
    return marks_object(files, (entry.path for entry in entries if entry.kind == "folder"))


def marks_object(files: Iterable[str], folders: Iterable[str]) -> bool:
    """Whether a folder with these names is an object root, even a damaged one."""
    has_inventory = False
    for name in files:
        if name.startswith(OBJECT_DECLARATION):
            return True
        has_inventory |= name.startswith(INVENTORY)
    return has_inventory and any(map(version_number, folders))


def check_intermediate(folder: str, entries: list[Entry], leads_on: bool, report: Report) -> None:
    """For a folder that is no object root. It `leads_on` if it has folders."""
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
