"""A storage root, and where in it an identifier's object lies."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from ocflstore_layouts import Layout

from ..backends.base import Backend
from ..model.errors import (
    CorruptObjectError,
    LayoutError,
    ObjectNotFoundError,
    RefusedError,
    RootNotFoundError,
)
from ..model.inventory import (
    INVENTORY,
    LAYOUT_FILE,
    OBJECT_DECLARATION,
    ROOT_DECLARATION,
    SPECS,
    Inventory,
)
from ..model.paths import check_id, is_safe
from .head import check_identity, is_claimed, read_committed, read_id
from .layout_file import PAIRTREE_TEXT_FILE, read_arrangement

if TYPE_CHECKING:
    from ..validation.report import Report
    from .group import CommitGroup

_RESERVED = {"extensions", "lost+found", LAYOUT_FILE, PAIRTREE_TEXT_FILE.lower()}
# For the work folder, a version's name and a shortened content path.
_ROOM_BELOW_OBJECT = 160


def declared_specs(backend: Backend) -> list[str]:
    """Sorted; there are two while an upgrade is unfinished."""
    entries = backend.entries("", ROOT_DECLARATION)
    return sorted(entry.path[len(ROOT_DECLARATION) :] for entry in entries if entry.kind == "file")


class Root:
    def __init__(self, backend: Backend, jobs: int, *, declared: bool = True) -> None:
        """Unless `declared`, a root whose declaration is lost opens too, to be validated."""
        self.backend = backend
        self.jobs = jobs
        specs = declared_specs(backend)
        known = [spec for spec in specs if spec in SPECS]
        self.arrangement = read_arrangement(backend)
        if not known and (declared or not (specs or self.arrangement.data)):
            if specs and not specs[0].startswith("object_"):
                raise RefusedError(f"{backend.location} is OCFL {specs[-1]}, which is unknown here")
            advice = "it is an object" if specs else "mount its disk, or make one with 'init'"
            raise RootNotFoundError(
                f"there is no OCFL storage root at {backend.location}; {advice}"
            )
        self.spec = known[-1] if known else SPECS[-1]
        self.group: CommitGroup | None = None
        self._found: dict[str, str] = {}

    def refresh(self) -> bool:
        """Read the layout again, and say whether a migration has changed it."""
        known = self.arrangement
        self.arrangement = read_arrangement(self.backend, known)
        return self.arrangement is not known

    def mapped(self, layout: Layout, object_id: str) -> str:
        """What `layout` makes of the identifier, once that is known to be a safe place."""
        try:
            path = layout.path(object_id)
        except Exception as error:
            raise LayoutError(f"cannot place {object_id!r}: {error}") from error
        if not isinstance(path, str) or not is_safe(path):
            problem = "is not a path below the root"
        elif _is_reserved(path):
            problem = "is a reserved name"
        elif len(path.encode()) > self.backend.max_path_bytes - _ROOM_BELOW_OBJECT or any(
            len(name.encode()) > self.backend.max_name_bytes for name in path.split("/")
        ):
            problem = "is too long for this storage; the layouts 0003 and 0004 take any length"
        else:
            return path
        raise LayoutError(
            f"cannot place {object_id[:200]!r}: the layout {layout.name} gives "
            f"{str(path)[:200]!r}, which {problem}"
        )

    def locate(self, object_id: str) -> str | None:
        """Where the object is or would be. None if there is neither a layout nor the object."""
        check_id(object_id)
        _, layout, _, migrating, previous = self.arrangement
        if layout is None:
            return self._search(object_id)
        path = self.mapped(layout, object_id)
        if migrating:
            with suppress(LayoutError):
                old = (
                    self.mapped(previous, object_id) if previous else self._search(object_id, path)
                )
                if old and old != path and self._is_unmoved(object_id, old, path):
                    return old
        return path

    def _is_unmoved(self, object_id: str, old: str, new: str) -> bool:
        """Losing its inventory is what ends the old place; a copy at the new one is not enough."""
        if read_id(self.backend, old) != object_id:
            return False
        has_inventory = self.backend.stat(f"{old}/{INVENTORY}") is not None
        return has_inventory or read_id(self.backend, new) != object_id

    def is_spare_copy(self, object_id: str, path: str) -> bool:
        """Whether this is a migration's copy of an object that counts as being elsewhere."""
        with suppress(LayoutError):
            if self.arrangement.migrating and not self.backend.has_folders:
                return self.locate(object_id) != path
        return False

    def place_for(self, object_id: str) -> str:
        path = self.locate(object_id)
        if path is None:
            raise LayoutError(
                f"cannot place the new object {object_id!r}: {self.arrangement.problem}; "
                "install that layout's package, or give the root a layout with 'migrate'"
            )
        return path

    def read(self, object_id: str) -> tuple[str, Inventory]:
        """The object's path and its verified root inventory."""
        tried: str | None = ""
        while True:
            path = self.locate(object_id)
            if path == tried and not self.refresh():
                raise self.no_object(object_id)
            if path and path != tried and (inventory := read_committed(self.backend, path)):
                check_identity(inventory.id, object_id, self.backend.describe(path))
                return path, inventory
            tried = path

    def has(self, object_id: str) -> bool:
        try:
            self.read(object_id)
        except (ObjectNotFoundError, LayoutError):
            return False
        return True

    def no_object(self, object_id: str) -> ObjectNotFoundError:
        return ObjectNotFoundError(f"there is no object {object_id!r} in {self.backend.location}")

    def object_paths(self, report: "Report | None" = None) -> Iterator[str]:
        from ..validation.hierarchy import object_roots

        return object_roots(
            self.backend, self.jobs, lambda path: is_claimed(self.backend, path), report
        )

    def objects(self, *, copies: bool = False) -> Iterator[tuple[str | None, str]]:
        """Each object's identifier and path. The identifier is None if it cannot be read."""
        from ..transfer.concurrency import ordered_map

        def identified(path: str) -> tuple[str | None, str]:
            return read_id(self.backend, path), path

        jobs = self.jobs if self.backend.remote else 1
        for object_id, path in ordered_map(identified, self.object_paths(), jobs):
            if object_id is None and not any(self.backend.entries(path)):
                continue  # purged or moved since it was found
            if object_id is None or copies or not self.is_spare_copy(object_id, path):
                yield object_id, path

    def identifiers(self) -> Iterator[str]:
        """Unreadable objects are raised at the end, so that they hide no others."""
        unreadable = []
        for object_id, path in self.objects():
            if object_id is None:
                unreadable.append(path)
            else:
                yield object_id
        if unreadable:
            raise CorruptObjectError(
                f"corrupt object: {len(unreadable)} have no readable {INVENTORY}, such as "
                f"{self.backend.describe(unreadable[0])}; 'validate' names them all"
            )

    def _search(self, object_id: str, besides: str | None = None) -> str | None:
        remembered = self._found.get(object_id)
        if remembered and remembered != besides and read_id(self.backend, remembered) == object_id:
            return remembered
        for found, path in self.objects(copies=True):
            if found is not None:
                self._found[found] = path
            if found == object_id and path != besides:
                return path
        return None


def _is_reserved(path: str) -> bool:
    # Some disks ignore case.
    top, *others = path.lower().split("/")
    return (
        top in _RESERVED
        or top.startswith(ROOT_DECLARATION)
        or any(name.startswith(OBJECT_DECLARATION) for name in others)
    )
