"""Copying the files that no inventory lists: logs, extensions, and a root's own documents."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from ..backends.base import Backend
from ..backends.files import Entry
from ..commit.transaction import Transaction
from ..journal.names import PREFIX as JOURNAL_PREFIX
from ..model.errors import MissingFileError, UnreadableError
from ..model.findings import Finding
from ..model.inventory import (
    JOURNAL_MARKER,
    LAYOUT_FILE,
    MUTABLE_HEAD,
    OBJECT_DECLARATION,
    REWRITE_FOLDER,
    ROOT_DECLARATION,
    UPLOADS_FOLDER,
    WORK_FOLDER,
)
from ..model.paths import base_name, is_safe, is_within, join
from ..root import removals
from ..root.drafts import COPY_NOTE
from ..root.layout_check import PREFIX_FILE
from ..root.layout_file import PAIRTREE_TEXT_FILE
from ..root.root import Root
from ..transfer.pipeline import Pipeline

Listing = Mapping[str, Entry]
_REPLACED = "ocflstore-replaced"
# S3 tells time in whole seconds.
_TIME_GRAIN = 2


class Folder(NamedTuple):
    """An object or a root, with its side files."""

    backend: Backend
    path: str
    files: Listing


def of_object(files: Listing) -> Listing:
    """The side files among an object's files. A mutable HEAD is a version, so it is left out."""
    return {
        name: entry
        for name, entry in files.items()
        # A file directly in `extensions` would make the copy invalid.
        if name.startswith("logs/") or (name.startswith("extensions/") and name.count("/") > 1)
        if is_safe(name)
        and name != COPY_NOTE
        and not is_within(name, MUTABLE_HEAD)
        and not is_within(name, REWRITE_FOLDER)
    }


def of_root(root: Root) -> tuple[Listing, list[Finding]]:
    """The root's side files, and warnings about any left out. A replica keeps its own layout."""
    backend, layout = root.backend, root.layout_file.layout
    files = {
        entry.path: entry
        for entry in backend.entries("")
        if entry.kind == "file" and is_safe(entry.path)
        if entry.path not in (LAYOUT_FILE, PAIRTREE_TEXT_FILE, PREFIX_FILE, JOURNAL_MARKER)
        and not entry.path.startswith((ROOT_DECLARATION, removals.PREFIX, JOURNAL_PREFIX))
    }
    notes = []
    for name in [entry.path for entry in backend.entries("extensions") if entry.kind == "folder"]:
        folder = f"extensions/{name}"
        if folder in (WORK_FOLDER, UPLOADS_FOLDER) or (layout and name == layout.name):
            continue
        entries = [entry for entry in backend.walk(folder) if entry.kind == "file"]
        names = {base_name(entry.path) for entry in entries}
        if not names or (name.endswith("-layout") and names == {"config.json"}):
            continue
        if name.endswith(("-staging", "-locks")) or any(
            n.startswith(OBJECT_DECLARATION) for n in names
        ):
            message = "this looks like another tool's staging area, and was not copied"
            notes.append(Finding("not-copied", "warning", message, folder))
        else:
            files |= {f"{folder}/{entry.path}": entry for entry in entries if is_safe(entry.path)}
    return files, notes


def _is_log(name: str) -> bool:
    return name.startswith("logs/")


def longer_logs(source: Folder, target: Folder) -> Iterator[str]:
    for name, entry in sorted(source.files.items()):
        if _is_log(name) and name in target.files and target.files[name].size > entry.size:
            yield name


def absent(source: Folder, target: Folder) -> list[str]:
    """Side files have no digests, so a repair restores only these."""
    names = source.files.keys() - target.files.keys()
    return sorted(name for name in names if not name.removeprefix("logs/").startswith(_REPLACED))


def seems_current(own: Entry, copy: Entry) -> bool:
    """Whether the listings alone show that the copy is up to date."""
    is_newer = own.modified + _TIME_GRAIN < copy.modified
    return own.size == copy.size and (is_newer or (bool(own.stamp) and own.stamp == copy.stamp))


def outdated(source: Folder, target: Folder, *, is_suspect: bool) -> list[str]:
    """Those that the target lacks, or has other bytes of. A longer log there is left alone.

    On S3, files of equal size are compared only if the source's is newer or `is_suspect`.
    """
    is_thorough = is_suspect or not (source.backend.remote or target.backend.remote)

    def is_current(name: str, own: Entry) -> bool:
        other = target.files.get(name)
        if other is None or other.size < own.size or (other.size > own.size and not _is_log(name)):
            return False
        if not is_thorough and seems_current(own, other):
            return True
        return _begins_with(target, source, name)

    return sorted(name for name, entry in source.files.items() if not is_current(name, entry))


def copy(source: Folder, transaction: Transaction, names: list[str]) -> Iterator[Finding]:
    """Bytes that a copy would overwrite are kept under another name first."""
    target = Folder(transaction.backend, transaction.path, {})
    for name in names:
        entry = target.backend.stat(join(target.path, name))
        if entry and entry.kind == "file" and not _begins_with(source, target, name):
            with suppress(UnreadableError):
                kept = _place_to_keep(target, name)
                _copy(target, name, transaction, kept, entry.size)
                message = f"it was rewritten in the source; the old bytes are kept as {kept}"
                if _is_log(name):  # a log should only ever grow
                    yield Finding("log-rewritten", "warning", message, name)
                else:
                    yield Finding("replaced", "note", message, name)
        _copy(source, name, transaction, name, source.files[name].size)


def inherit(old: Folder, transaction: Transaction) -> None:
    """Before `old` is deleted, give its successor the bytes that this lacks, and replace none."""
    heir = Folder(transaction.backend, transaction.path, {})
    for name, entry in sorted(old.files.items()):
        if not _begins_with(heir, old, name):
            is_taken = heir.backend.stat(join(heir.path, name))
            place = _place_to_keep(old, name) if is_taken else name
            _copy(old, name, transaction, place, entry.size)


def _place_to_keep(side: Folder, name: str) -> str:
    chunks = side.backend.chunks(join(side.path, name))
    digest = Pipeline(1).digest(chunks, ["sha256"])["sha256"][:16]
    if side.path:
        return f"logs/{_REPLACED}/{digest}/{name}"
    # A root may hold other files only at its top.
    return f"{_REPLACED}-{digest}-{base_name(name)[-50:]}"


def _copy(source: Folder, name: str, transaction: Transaction, place: str, size: int) -> None:
    with transaction.replacing(place, size, content=False) as writer:
        for chunk in source.backend.chunks(join(source.path, name)):
            writer.write(chunk)


def _begins_with(whole: Folder, start: Folder, name: str) -> bool:
    with (
        suppress(MissingFileError, UnreadableError),
        whole.backend.open(join(whole.path, name)) as file,
    ):
        chunks = start.backend.chunks(join(start.path, name))
        return all(file.read(len(chunk)) == chunk for chunk in chunks)
    return False
