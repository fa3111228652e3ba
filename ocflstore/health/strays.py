"""Finding the files and folders that belong to no object, one by one.

Advice may be run days later, when an object lies in the same branch. So no folder that could come
to hold one is moved: its files are, and the folder is removed only if it is then empty.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

from ..backends.base import Backend
from ..journal.findings import revealed
from ..model.errors import OcflStoreError
from ..model.paths import ancestors, join
from .facts import MOST_IDS, Stray
from .objects import STRAY_FILES
from .standing import Standing


def strays_of(standing: Standing, loose: list[str], second_copies: list[str]) -> list[Stray]:
    """In the order in which they can go. `loose` are the paths that an audit's walk has found."""
    backend = standing.root.backend
    found = {path: Stray(path) for path in second_copies}
    for path in _outermost([*loose, *_in_objects(standing)]):
        with suppress(OcflStoreError):
            found |= {stray.path: stray for stray in islice(_parts_of(backend, path), MOST_IDS)}
    strays = [found[path] for path in _deepest_first(found)][:MOST_IDS]
    with suppress(OcflStoreError):
        strays += _emptied(backend, {stray.path for stray in strays}) if backend.has_folders else ()
    return strays


def _in_objects(standing: Standing) -> Iterator[str]:
    backend = standing.root.backend
    for row in islice(standing.journal.history.failing(), MOST_IDS):
        if not row.is_astray and all(each.code in STRAY_FILES for each in row.findings):
            paths = (each.path for each in revealed(backend, row.path, row.findings))
            yield from (join(row.path, path) for path in paths if path and path != ".")


def _outermost(paths: list[str]) -> list[str]:
    given = set(filter(None, paths))
    return sorted(path for path in given if given.isdisjoint(ancestors(path)))


def _deepest_first(paths: Iterable[str]) -> list[str]:
    return sorted(paths, key=lambda path: (-path.count("/"), path))


def _parts_of(backend: Backend, path: str) -> Iterator[Stray]:
    """Nothing if it has gone, or if an object has come to lie there."""
    folder, _, name = path.rpartition("/")
    entry = next((each for each in backend.entries(folder, name) if each.path == name), None)
    if entry and entry.kind != "folder":
        yield Stray(path, entry.lasting_stamp)
    elif entry and not any(backend.entries(path, "0=ocfl_object")):
        inside = [join(path, each.path) for each in islice(backend.entries(path), MOST_IDS)]
        for each in inside:
            yield from _parts_of(backend, each)
        if not inside:
            yield Stray(path, is_empty_folder=True)


def _emptied(backend: Backend, going: set[str]) -> Iterator[Stray]:
    """The folders that would be left with nothing in them."""
    for folder in _deepest_first({each for path in going for each in ancestors(path) if each}):
        if all(join(folder, entry.path) in going for entry in backend.entries(folder)):
            going.add(folder)
            yield Stray(folder, is_empty_folder=True, is_parent=True)
