"""Keys that end in `/`, by which consoles and copy tools mark a folder."""

from itertools import islice

from ...backends.base import ConditionalBackend
from ...backends.files import Entry
from ...model.paths import ancestors, folders_of


def idle_markers(backend: ConditionalBackend, path: str, *, with_data: bool) -> list[str]:
    """Those in the object that have no file below them, and those that lead only to these.

    The others must stay: on a server with real folders, a marker is the folder itself.
    """
    entries = list(backend.walk_with_markers(path))
    markers = {f"{path}/{entry.path}": entry.size for entry in entries if entry.kind == "marker"}
    if not markers:
        return []
    used = folders_of([f"{path}/{entry.path}" for entry in entries if entry.kind == "file"])
    idle = [key for key, size in markers.items() if (with_data if size else key[:-1] not in used)]
    if len(idle) == len(entries):
        idle += _above(backend, path, set(idle))
    return sorted(idle, reverse=True)


def _above(backend: ConditionalBackend, path: str, doomed: set[str]) -> list[str]:
    """A layout's folders can spell the identifier."""
    found = []
    for folder in sorted(ancestors(path), reverse=True):
        listed = backend.walk_with_markers(folder)
        others = (e for e in listed if f"{folder}/{e.path}" not in doomed)
        rest = list(islice(others, 2))
        if rest == [Entry("", "marker")]:
            found.append(f"{folder}/")
            doomed.add(f"{folder}/")
        elif rest:
            break
    return found
