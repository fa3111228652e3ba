"""Whether the folders for receipts, and for rejected and released deliveries, can work."""

import os
from collections.abc import Callable
from itertools import permutations

from ...backends.locate import as_local, is_local
from ...model.errors import UsageError
from ...root.root import Root
from ...store.store import Store, context_of
from ..local_files import Path
from .moving import OWN_PREFIX


def check_places(
    root: Root | Store | Path | None,
    folder: Path | None,
    *,
    receipts: Path | None = None,
    rejected: Path | None = None,
    done: Path | None = None,
) -> None:
    """Go by the names alone, so that a disk which hangs cannot hold this up."""
    places = {"receipts": receipts, "rejected": rejected, "done": done}
    _check(root, folder, places, os.path.abspath)


def check_real_places(root: Root, folder: Path | None, **places: Path | None) -> None:
    """The same for a job that is about to use them, with symbolic links followed."""
    _check(root, folder, places, os.path.realpath)
    for option, place in places.items():
        if place and os.path.lexists(place) and not os.path.isdir(place):
            raise UsageError(f"{option}: {place} is not a folder")


def _check(
    root: Root | Store | Path | None,
    folder: Path | None,
    places: dict[str, Path | None],
    resolve: Callable[[str], str],
) -> None:
    def located(place: Path | None) -> str | None:
        place = as_local(place)
        return resolve(os.fspath(place)) if place and is_local(place) else None

    if all(place is None for place in places.values()):
        return
    top, drop = located(_location_of(root)), located(folder)
    paths = {}
    for option, place in places.items():
        if place is None:
            continue
        if not is_local(place) or "\0" in os.fspath(place) or not (path := located(place)):
            raise UsageError(f"{option}: {place!r} must be a folder on this machine")
        if option != "receipts" and not drop:
            raise UsageError(
                f"{option}: deliveries can be moved only from a drop folder on this machine, "
                "and not from a bucket or a list"
            )
        if option != "receipts" and top and drop and _is_in_plain_view(top, drop):
            raise UsageError(
                f"{option}: the storage root is in the drop folder, and could be moved"
            )
        if top and _below(path, top) is not None:
            raise UsageError(f"{option}: {place} is inside the storage root; keep it elsewhere")
        if drop and _is_in_plain_view(path, drop):
            raise UsageError(
                f"{option}: what is in {place} would be ingested; keep it outside the drop "
                "folder, or in a folder there whose name begins with a dot"
            )
        paths[option] = path
    for (option, path), (other, outer) in permutations(paths.items(), 2):
        if _is_in_plain_view(path, outer):
            raise UsageError(f"{option}: {path} is the folder for {other}, or inside it")


def _location_of(root: Root | Store | Path | None) -> Path | None:
    if isinstance(root, Store):
        root = context_of(root).root
    return root.backend.on_disk or None if isinstance(root, Root) else root


def _below(path: str, folder: str) -> str | None:
    """The first name on the way from `folder` to `path`: empty if they are one, None if outside."""
    path, folder = (os.path.join(os.path.normcase(each), "") for each in (path, folder))
    return path[len(folder) :].partition(os.sep)[0] if path.startswith(folder) else None


def _is_in_plain_view(path: str, folder: str) -> bool:
    name = _below(path, folder)
    return name is not None and (not name.startswith(".") or name.startswith(OWN_PREFIX))
