"""A storage root, and where in it an identifier's object lies."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import Enum, auto
from functools import cached_property, partial
from operator import attrgetter
from typing import TYPE_CHECKING, TypeVar

from ocflstore_layouts import Layout

from ..backends.base import Backend
from ..model.errors import (
    AccessDeniedError,
    ConflictError,
    CorruptObjectError,
    LaterOcflError,
    LayoutError,
    ObjectNotFoundError,
    OcflStoreError,
    RefusedError,
    RootNotFoundError,
    Setbacks,
    StorageError,
)
from ..model.inventory import (
    INVENTORY,
    JOURNAL_MARKER,
    LAYOUT_FILE,
    OBJECT_DECLARATION,
    PURGED_FOLDER,
    ROOT_DECLARATION,
    SPECS,
    Inventory,
    refuse_later,
)
from ..model.meter import counted
from ..model.paths import check_id, is_safe, is_too_long, is_utf8
from ..validation.report import Report
from .drafts import read_draft
from .inventories import check_identity, read_committed, read_id, stated_id
from .inventory_cache import Current, InventoryCache
from .later import refuse_later_object
from .layout_check import contradiction
from .layout_file import PAIRTREE_TEXT_FILE, LayoutFile, open_layout_file, read_layout_file
from .work_files import is_claimed

if TYPE_CHECKING:
    from .walk.sighting import Sighting

T = TypeVar("T")

_RESERVED = {
    "extensions",
    "lost+found",
    PURGED_FOLDER,
    LAYOUT_FILE,
    PAIRTREE_TEXT_FILE.lower(),
    JOURNAL_MARKER,
}
# An object's path must leave room for the work folder, a version and a shortened content path.
_ROOM_BELOW_OBJECT = 160
MOST_LOOKS = 20
"""How often a moving object is looked for. One migration costs a few looks at most."""


class Naming(Enum):
    """How a listing finds out an object's identifier."""

    AS_STATED = auto()
    """It reads the inventory."""
    BY_PLACE = auto()
    """An object may be taken for the one that belongs where it lies, which is quicker."""
    RIGHTFUL = auto()
    """An object that is out of place, or that the storage fails to read, has no identifier."""


def declared_specs(backend: Backend) -> list[str]:
    """Sorted; there are two while an upgrade is unfinished."""
    entries = backend.entries("", ROOT_DECLARATION)
    return sorted(entry.path[len(ROOT_DECLARATION) :] for entry in entries if entry.kind == "file")


class Root:
    def __init__(self, backend: Backend, jobs: int, *, declared: bool = True) -> None:
        """Unless `declared`, a root whose declaration is lost opens too, to be looked after."""
        self.backend = backend
        self.jobs = jobs
        self._must_be_declared = declared
        backend.allow_parallel_calls(jobs)
        self.layout_file: LayoutFile
        self.layout_file, specs = backend.together(
            partial(open_layout_file, backend), partial(declared_specs, backend)
        )
        self.spec = self._declared_spec(self.layout_file, specs)
        self._found: dict[str, str] = {}
        self._confirmed: LayoutFile | None = None
        if backend.renaming:
            backend.renaming.share_like_top()

    @property
    def name(self) -> str:
        """The same for every way of naming the root, but also for one URL on two servers."""
        name = self.backend.address() if self.backend.on_disk else self.backend.location
        return name.encode(errors="backslashreplace").decode()

    @property
    def identity(self) -> str:
        """Unlike the name, this includes a bucket's server."""
        return self.backend.address() if self.backend.conditional else self.name

    @property
    def reading_threads(self) -> int:
        """For many small reads. Threads hide a server's delay, but on a disk only take turns."""
        return self.jobs if self.backend.remote else 1

    def _declared_spec(self, layout_file: LayoutFile, specs: list[str]) -> str:
        location = self.backend.location
        self._declarations = [ROOT_DECLARATION + spec for spec in specs]
        if known := [spec for spec in specs if spec in SPECS]:
            return known[-1]
        self.refuse_later()
        is_object = bool(specs) and specs[0].startswith("object_")
        if not (self._must_be_declared or is_object) and (specs or layout_file.data is not None):
            return SPECS[-1]
        if specs and not is_object:
            raise RefusedError(f"{location} is OCFL {specs[-1]}, which is unknown here")
        advice = "mount its disk, or make one with 'init'"
        if specs:
            advice = "it is an object"
        elif layout_file.data is not None:
            advice = f"it has an {LAYOUT_FILE} but no declaration, which 'recover' restores"
        raise RootNotFoundError(f"there is no OCFL storage root at {location}; {advice}")

    def refuse_later(self) -> None:
        """Before a write. A root that is being taken to a later OCFL has both declarations."""
        refuse_later(self._declarations, self.backend.location)

    def refresh(self) -> bool:
        """Look at the root's own files again, and say whether its layout has changed.

        Raises if it is no root any more, as when its disk has been unmounted.
        """
        known, backend = self.layout_file, self.backend
        found = read_layout_file(backend, known)
        # On S3, an unchanged layout file shows that the root is there, and saves a request.
        if not (backend.remote and found is known and found.data and self.spec == SPECS[-1]):
            if backend.stat(ROOT_DECLARATION + SPECS[-1]) is not None:
                self.spec = SPECS[-1]
            elif backend.stat(ROOT_DECLARATION + self.spec) is None:
                self.spec = self._declared_spec(found, declared_specs(backend))
        self.layout_file = found
        return found is not known

    def contradiction(self) -> str | None:
        """What shows that the objects do not lie where the layout says, if anything does."""
        layout_file = self.layout_file
        if layout_file is self._confirmed or (layout := layout_file.layout) is None:
            return None
        problem = contradiction(self.backend, layout_file, partial(self.mapped, layout))
        if problem is None:
            self._confirmed = layout_file
        elif self.refresh():  # a migration has begun, and moved those objects
            return self.contradiction()
        return problem

    def check_new(self, object_id: str) -> None:
        """Refuse to make an object if a wrong layout may be hiding one with its identifier."""
        if problem := self.contradiction():
            raise LayoutError(f"cannot place {object_id!r}, which may exist already: {problem}")

    def mapped(self, layout: Layout, object_id: str) -> str:
        """What `layout` makes of the identifier, once that is known to be a safe place."""
        try:
            path = layout.path(object_id)
        except Exception as error:
            raise LayoutError(f"cannot place {object_id!r}: {error}") from error
        room = self.backend.max_path_bytes - _ROOM_BELOW_OBJECT
        if not isinstance(path, str) or not is_safe(path):
            problem = "is not a path below the root"
        elif _is_reserved(path):
            problem = "is a reserved name"
        elif is_too_long(path.encode(), room, self.backend.max_name_bytes):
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
        layout_file = self.layout_file
        layout, previous = layout_file.layout, layout_file.previous
        if layout is None:
            return self._search(object_id)
        path = self.mapped(layout, object_id)
        if layout_file.migrating:
            with suppress(LayoutError):
                old = (
                    self.mapped(previous, object_id) if previous else self._search(object_id, path)
                )
                if old and old != path and self._is_unmoved(object_id, old, path):
                    return old
        return path

    def _is_unmoved(self, object_id: str, old: str, new: str) -> bool:
        """An object counts as moved once its old place has lost its inventory, and no sooner."""
        found = read_id(self.backend, old)
        if found is None and self._is_wreck(old):
            return not any(self.backend.entries(new))
        if found != object_id:
            return False
        has_inventory = self.backend.stat(f"{old}/{INVENTORY}") is not None
        return has_inventory or read_id(self.backend, new) != object_id

    def _is_wreck(self, path: str) -> bool:
        declared = any(self.backend.entries(path, OBJECT_DECLARATION))
        return declared and not is_claimed(self.backend, path)

    def is_spare_copy(self, object_id: str, path: str) -> bool:
        """Whether this is a migration's copy of an object that counts as being elsewhere."""
        with suppress(LayoutError):
            if self.layout_file.migrating and not self.backend.has_folders:
                return self.locate(object_id) != path
        return False

    def check_fit(self, object_id: str, path: str) -> None:
        """An object must get the very path that it is meant to have, and not that of another."""
        backend = self.backend
        refusal = backend.refusal(path)
        problem = refusal or (backend.renaming and backend.renaming.misfit(path))
        if refusal or (problem and read_id(backend, path) != object_id):
            raise LayoutError(
                f"cannot place {object_id!r} at {backend.describe(path)}: {problem}; "
                "the layouts 0003 and 0004 take any identifier"
            )

    def require_writable(self) -> None:
        if not self.backend.writable:
            raise AccessDeniedError(f"{self.backend.location} can only be read")
        self.refuse_later()

    def place_for(self, object_id: str) -> str:
        path = self.locate(object_id)
        if path is None:
            self.require_writable()
            raise LayoutError(
                f"cannot place the new object {object_id!r}: {self.layout_file.problem}; "
                "install that layout's package, or give the root a layout with 'migrate'"
            )
        return path

    def read(self, object_id: str) -> tuple[str, Inventory]:
        """The object's path and its verified root inventory."""
        return self._found_by(object_id, partial(read_committed, self.backend), attrgetter("id"))

    def _found_by(
        self, object_id: str, read: Callable[[str], T | None], id_of: Callable[[T], str]
    ) -> tuple[str, T]:
        tried: str | None = ""
        for _ in range(MOST_LOOKS):
            path = self.locate(object_id)
            if path == tried and not self.refresh():
                raise self.no_object(object_id)
            if path and path != tried and (found := read(path)):
                check_identity(id_of(found), object_id, self.backend.describe(path))
                return path, found
            tried = path
        raise self.keeps_moving(object_id)

    def keeps_moving(self, object_id: str) -> ConflictError:
        return ConflictError(
            f"the layout of {self.backend.location} keeps changing while {object_id!r} is looked "
            "for; try again when the migrations have ended"
        )

    def current(self, object_id: str, *, expects_draft: bool = False) -> Current:
        """As `read`, but with the draft as the head, and from memory if nothing has changed.

        In a bucket it takes one request less if `expects_draft` is right.
        """

        def read(path: str, may_have_draft: bool, data: bytes | None) -> Current | None:
            if (committed := read_committed(self.backend, path, data)) is None:
                return None
            draft = None
            if may_have_draft:
                committed, draft = read_draft(self.backend, path, committed)
            return Current(path, committed, draft.inventory if draft else None)

        _, current = self._found_by(
            object_id,
            lambda path: self._cache.get(self.backend, path, partial(read, path), expects_draft),
            lambda found: found.inventory.id,
        )
        return current

    @cached_property
    def _cache(self) -> InventoryCache:
        return InventoryCache()

    def has(self, object_id: str) -> bool:
        try:
            self.read(object_id)
        except (ObjectNotFoundError, LayoutError):
            return False
        return True

    def no_object(self, object_id: str) -> ObjectNotFoundError:
        return ObjectNotFoundError(f"there is no object {object_id!r} in {self.backend.location}")

    def not_found(self, object_id: str) -> ObjectNotFoundError | LayoutError:
        """For users: "there is no such object" is said only if the layout can be trusted."""
        if problem := self.contradiction():
            return LayoutError(f"cannot find {object_id!r}: {problem}")
        from .removals import read_record

        with suppress(OcflStoreError):
            last = read_record(self.backend, object_id).own().last_of(object_id)
            if last and last.ends_object:
                return ObjectNotFoundError(f"{self.no_object(object_id)}, since {last.in_words()}")
        return self.no_object(object_id)

    def walk(
        self,
        setbacks: Setbacks,
        report: Report | None = None,
        *,
        whole: bool = False,
        start: str | None = None,
    ) -> "Iterator[Sighting]":
        """Each object, lazily. Whatever else lies in the hierarchy goes to `report`.

        A folder that cannot be listed goes to `setbacks`. A `whole` walk lists every file on S3.
        With `start`, the order is always the same, and begins with the paths that sort after it.
        """
        if self.backend.paging:
            from .walk.keys import walk_keys

            found = walk_keys(self.backend, self.jobs, setbacks, report, whole, start)
        else:
            from .walk.folders import FolderWalk

            found = FolderWalk(self.backend, self.jobs, setbacks, report, start).sightings()
        return counted("Finding objects", found)

    def object_paths(self, setbacks: Setbacks, report: Report | None = None) -> Iterator[str]:
        return (sighting.path for sighting in self.walk(setbacks, report))

    def _id_by_place(self, sighting: "Sighting") -> str | None:
        """A guess that the layout bears out. On S3 it saves a request for each object."""
        layout, path = self.layout_file.layout, sighting.path
        if layout and not self.layout_file.migrating:
            found = stated_id(self.backend, path) if sighting.listed is None else None
            with suppress(Exception):  # a layout may raise anything
                if INVENTORY in (sighting.listed or ()):
                    found = layout.identifier(path)
                if found and is_utf8(found) and layout.path(found) == path:
                    return found
        return None

    def rightful_id(self, path: str) -> str | None:
        """The id of the object at `path`, if it can be read and leads back there."""
        with suppress(StorageError, RefusedError):
            found = read_id(self.backend, path)
            if found and is_utf8(found):
                layout_file = self.layout_file
                if not layout_file.layout or layout_file.migrating or self.locate(found) == path:
                    return found
        return None

    def objects(
        self,
        setbacks: Setbacks,
        naming: Naming = Naming.AS_STATED,
        *,
        copies: bool = False,
        sightings: "Iterable[Sighting] | None" = None,
    ) -> Iterator[tuple[str | None, str]]:
        """The identifier and path of each object, or of each of the `sightings`.

        The identifier is None if damage hides it. A migration's spare copies count with `copies`.
        """
        from ..transfer.concurrency import ordered_map

        def identified(sighting: "Sighting") -> tuple[str | None, str] | None:
            path = sighting.path
            try:
                if naming is Naming.RIGHTFUL:
                    object_id = self.rightful_id(path)
                else:
                    guess = self._id_by_place(sighting) if naming is Naming.BY_PLACE else None
                    object_id = guess or read_id(self.backend, path)
                    if object_id is None and not any(self.backend.entries(path)):
                        return None  # it has been purged or moved since it was found
            except StorageError as error:
                setbacks.add(path, error)
                return None
            is_shown = object_id is None or copies or not self.is_spare_copy(object_id, path)
            return (object_id, path) if is_shown else None

        if sightings is None:
            sightings = self.walk(setbacks)
        return filter(None, ordered_map(identified, sightings, self.reading_threads))

    def identifiers(self) -> Iterator[str]:
        """Unreadable objects are raised at the end, so that they hide no others."""
        unreadable, setbacks = [], Setbacks()
        for object_id, path in self.objects(setbacks, Naming.BY_PLACE):
            if object_id is None:
                unreadable.append(path)
            else:
                yield object_id
        self.refresh()  # a folder that has stopped being the root would pass for an empty one
        setbacks.raise_any()
        if unreadable:
            raise self.unreadable(len(unreadable), unreadable[0])

    def unreadable(self, number: int, example: str) -> CorruptObjectError | LaterOcflError:
        try:
            refuse_later_object(self.backend, example)
        except LaterOcflError as error:
            others = f"; 'validate' names all {number} that cannot be read" if number > 1 else ""
            return LaterOcflError(f"{error}{others}")
        return CorruptObjectError(
            f"corrupt object: {number} have no readable {INVENTORY} or are out of place, such as "
            f"{self.backend.describe(example)}; 'validate' names them all"
        )

    def _search(self, object_id: str, besides: str | None = None) -> str | None:
        remembered = self._found.get(object_id)
        if remembered and remembered != besides and read_id(self.backend, remembered) == object_id:
            return remembered
        setbacks = Setbacks()
        for found, path in self.objects(setbacks, copies=True):
            if found is not None:
                self._found[found] = path
            if found == object_id and path != besides:
                return path
        setbacks.raise_any(f"; {object_id!r} may be there")
        return None


def _is_reserved(path: str) -> bool:
    # Some disks ignore case.
    top, slash, rest = path.lower().partition("/")
    return (
        top in _RESERVED
        or top.startswith((ROOT_DECLARATION, "ocflstore-removals-"))
        or f"/{OBJECT_DECLARATION}" in slash + rest
    )
