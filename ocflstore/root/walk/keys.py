"""Finding the objects in one flat listing of a bucket, where a request shows a hundred of them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing

from ...backends.base import Backend
from ...backends.files import Entry
from ...model.errors import Setbacks
from ...model.inventory import INVENTORY, OBJECT_DECLARATION
from ...model.paths import ancestors, base_name, folders_of, parent
from ...model.versions import version_number
from ...validation.hierarchy import NOT_HIERARCHY, check_intermediate
from ...validation.report import Report
from .folders import FolderWalk
from .pages import Pages, first_pages, pages_from
from .sighting import Sighting
from .uncommitted import UncommittedObjects


def walk_keys(
    backend: Backend,
    jobs: int,
    setbacks: Setbacks,
    report: Report | None,
    whole: bool,
    beginning: str | None = None,
) -> Iterator[Sighting]:
    """A server whose listing has no usable order is walked by folders instead."""
    paging = backend.paging
    first = None
    if paging:
        first = first_pages(paging) if beginning is None else pages_from(paging, beginning)
    if paging is None or first is None:
        for sighting in FolderWalk(backend, jobs, setbacks, report, beginning).sightings():
            yield sighting._replace(listed=sighting.files(backend)) if whole else sighting
        return
    with closing(Pages(paging, first, jobs)) as pages:
        yield from sightings_in(
            pages, pages.leave, UncommittedObjects(backend, report), report, whole
        )


def sightings_in(
    entries: Iterable[Entry],
    leave: Callable[[str], None],
    uncommitted: UncommittedObjects,
    report: Report | None,
    whole: bool,
) -> Iterator[Sighting]:
    """The keys below one folder come together, and an object's own come before its versions'."""
    path = start = ""
    files: dict[str, Entry] = {}
    loose = _Loose(uncommitted, report)

    def ended() -> Iterator[Sighting]:
        if start and (INVENTORY in files or not uncommitted.is_at(path)):
            yield Sighting(path, listed=files)

    for entry in entries:
        key = entry.path
        if start and key.startswith(start):
            name = key[len(start) :]
            if whole or not name.startswith("v"):
                files[name] = Entry(name, *entry[1:])
            else:
                leave(path)
            continue
        yield from ended()
        start = ""
        top, slash, _ = key.partition("/")
        if slash and top in NOT_HIERARCHY:
            leave(top)
        elif slash and (found := loose.add(entry)):
            files = loose.take(found, after=path)
            path, start = found, f"{found}/"
    yield from ended()
    loose.take("", after=path)


class _Loose:
    """The keys since the last object. They may yet turn out to be those of a damaged one."""

    def __init__(self, uncommitted: UncommittedObjects, report: Report | None) -> None:
        self._uncommitted = uncommitted
        self._report = report
        self._entries: list[Entry] = []
        self._with_inventory: set[str] = set()

    def add(self, entry: Entry) -> str | None:
        """Returns the folder that this key shows to be an object root."""
        self._entries.append(entry)
        folder, _, name = entry.path.rpartition("/")
        for above in (*ancestors(folder), folder) if self._with_inventory else ():
            if parent(above) in self._with_inventory and version_number(base_name(above)):
                return parent(above)
        if name.startswith(INVENTORY):
            self._with_inventory.add(folder)
        return folder if name.startswith(OBJECT_DECLARATION) else None

    def take(self, path: str, after: str) -> dict[str, Entry]:
        """The files of the object at `path`. The others lie between it and the one `after`."""
        start, own, strays = f"{path}/", {}, []
        for entry in self._entries:
            if entry.path.startswith(start):
                name = entry.path[len(start) :]
                own[name] = entry._replace(path=name)
            else:
                strays.append(entry)
        if strays and self._report:
            self._check(strays, [path, after], self._report)
        self._entries, self._with_inventory = [], set()
        return own

    def _check(self, strays: list[Entry], neighbours: list[str], report: Report) -> None:
        by_folder = defaultdict(list)
        for entry in strays:
            by_folder[parent(entry.path)].append(entry._replace(path=base_name(entry.path)))
        leading_on = folders_of([*by_folder, *neighbours])
        for folder, entries in by_folder.items():
            if not self._uncommitted.explains(folder, entries):
                check_intermediate(folder, entries, folder in leading_on, report)
