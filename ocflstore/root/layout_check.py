"""Whether a root's objects lie where its layout says. If not, a put would make second ones."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from ocflstore_layouts import Pairtree

from ..backends.base import Backend
from ..backends.capabilities import Paging
from ..model.errors import (
    CorruptObjectError,
    LaterOcflError,
    LayoutError,
    LimitError,
    MissingFileError,
    StorageError,
)
from ..model.inventory import INVENTORY, OBJECT_DECLARATION, SPECS
from ..model.paths import base_name, is_within, join, parent
from ..validation.hierarchy import NOT_HIERARCHY
from .inventories import read_committed
from .layout_file import LayoutFile, config_file, contrary_settings

PREFIX_FILE = "pairtree_prefix"
_SAMPLES = 10
_KEYS_PER_PAGE = 20
_PLAIN_ID = re.compile(rb'\s*\{(?:\s*"\w+"\s*:\s*"[^"\\]*"\s*,)*?\s*"id"\s*:\s*"([^"\\]+)"')
_REMEDY = "'migrate' gives the root a layout that holds"


def contradiction(
    backend: Backend, layout_file: LayoutFile, mapped: Callable[[str], str]
) -> str | None:
    """What speaks against the layout. One object in its place is taken to confirm it."""
    layout = layout_file.layout
    if layout is None or layout_file.migrating:
        return None
    config = config_file(layout.name)
    settings = contrary_settings(layout_file)
    if settings and layout_file.config is None:
        return f"{config} is lost, and had {settings}; restore it, or 'migrate' to those settings"
    if isinstance(layout, Pairtree) and backend.stat(PREFIX_FILE):
        return (
            f"the root has a {PREFIX_FILE} file, which its layout forbids; "
            f"remove that if no path leaves the prefix out, or else {_REMEDY}"
        )

    def is_in_place(object_id: str | None, path: str) -> bool:
        with suppress(LayoutError):
            return object_id is not None and mapped(object_id) == path
        return False

    astray = None
    samples = _from_keys(backend.paging) if backend.paging else _below(backend)
    skipped: list[type[Exception]] = [CorruptObjectError, LaterOcflError, LimitError]
    if not backend.paging:
        skipped.append(StorageError)
    has_objects = False
    for path in islice(samples, _SAMPLES):
        has_objects = True
        with suppress(*skipped):
            if is_in_place(_glimpsed_id(backend, path), path):
                return None
            if inventory := read_committed(backend, path):
                if is_in_place(inventory.id, path):
                    return None
                astray = astray or f"the object {inventory.id!r} lies at {path}"
    if settings and has_objects:
        return f"{config} has changed, and had {settings}; restore it, or else {_REMEDY}"
    if astray is None:
        return None
    has_config = not layout.parameters or isinstance(layout, Pairtree) or layout_file.config
    cause = "its settings may have changed" if has_config else f"{config} may be lost"
    return (
        f"{astray}, which is not where the layout {layout.name} puts it; {cause}. "
        f"Restore the settings or move that object, or else {_REMEDY}"
    )


def _glimpsed_id(backend: Backend, path: str) -> str | None:
    """From the first bytes, which spares parsing a large inventory."""
    with suppress(MissingFileError, UnicodeError), backend.open(join(path, INVENTORY)) as file:
        match = _PLAIN_ID.match(file.read(8192))
        return match[1].decode() if match else None
    return None


def _below(backend: Backend) -> Iterator[str]:
    """Objects in any order, so that no large folder is listed to its end."""
    pending = [("", backend.entries(""))]
    while pending:
        folder, entries = pending[-1]
        try:
            entry = next(entries, None)
            if entry is None:
                pending.pop()
            elif entry.kind == "folder" and (path := join(folder, entry.path)) not in NOT_HIERARCHY:
                if backend.stat(join(path, INVENTORY)):
                    yield path
                elif not any(backend.stat(join(path, OBJECT_DECLARATION + x)) for x in SPECS):
                    # A draft's or a version's folder in a wrecked object would pass for an object.
                    pending.append((path, backend.entries(path)))
        except StorageError:
            continue


def _from_keys(paging: Paging) -> Iterator[str]:
    after, token = "", None
    for _ in range(_SAMPLES):
        entries, token, _ = paging.page(after, _KEYS_PER_PAGE, token=token)
        for entry in entries:
            if base_name(entry.path).startswith(OBJECT_DECLARATION) and not is_within(
                entry.path, "extensions"
            ):
                yield parent(entry.path)
        if not token:
            return
        after = ""
        if entries and is_within(entries[-1].path, "extensions"):
            after, token = "extensions0", None  # this sorts after all keys in that folder
