"""Walking the folders between a root and its objects, without entering the objects."""

from collections.abc import Iterable, Iterator
from itertools import islice

from ...backends.base import Backend
from ...model.errors import Setbacks, StorageError
from ...model.inventory import INVENTORY
from ...transfer.concurrency import ordered_map
from ...validation.hierarchy import NOT_HIERARCHY, check_intermediate, marks_object
from ...validation.report import Report
from .sighting import Sighting
from .unborn import Unborn, is_object_folder

_Children = tuple[list[str], list[str]]


def top_folders(backend: Backend) -> set[str]:
    return set(backend.children("")[0]).difference(NOT_HIERARCHY)


def walk_folders(
    backend: Backend,
    jobs: int,
    unborn: Unborn,
    setbacks: Setbacks,
    report: Report | None,
    start: str | None = None,
    *,
    pending: list[str] | None = None,
    most: int | None = None,
) -> Iterator[Sighting]:
    """It may begin at the `pending` folders and visit at `most` so many. The rest stays there."""

    def children(folder: str) -> _Children | None:
        try:
            return backend.children(folder)
        except StorageError as error:
            setbacks.add(folder, error)
            return None

    def last_first(paths: Iterable[str]) -> list[str]:
        if start is None:
            return sorted(paths, reverse=True)
        # In the order of a bucket's keys, without the folders that lie wholly before the start.
        keys = (f"{path}/" for path in paths)
        wanted = (key for key in keys if key >= start or start.startswith(key))
        return [key[:-1] for key in sorted(wanted, reverse=True)]

    if pending is None:
        pending = last_first(top_folders(backend))

    def in_turn() -> Iterator[tuple[str, _Children | None]]:
        while pending:
            yield (folder := pending.pop()), children(folder)

    def in_parallel() -> Iterator[tuple[str, _Children | None]]:
        while chosen := list(islice(reversed(pending), jobs)):
            del pending[-len(chosen) :]
            yield from zip(chosen, ordered_map(children, chosen, len(chosen)), strict=True)

    visits = in_parallel() if backend.remote and start is None else in_turn()
    for folder, found in islice(visits, most):
        if found is None:
            continue
        folders, others = found
        if others or not folders or not backend.has_folders:
            if (
                INVENTORY not in others
                and any(map(is_object_folder, folders))
                and unborn.is_at(folder)
            ):
                continue
            if marks_object(others, folders):
                if start is None or f"{folder}/" >= start:
                    yield Sighting(folder, "extensions" in folders)
                continue
            if report and (others or backend.has_folders):
                _check(backend, folder, bool(folders), unborn, report, setbacks)
        if len(folders) == 1 and start is None:
            pending.append(f"{folder}/{folders[0]}")
        else:
            pending += last_first(f"{folder}/{name}" for name in folders)


def _check(
    backend: Backend,
    folder: str,
    leads_on: bool,
    unborn: Unborn,
    report: Report,
    setbacks: Setbacks,
) -> None:
    try:
        entries = list(backend.entries(folder))
        files = [entry for entry in entries if entry.kind != "folder"]
        # In a bucket, a folder that has no files any more is no fault.
        if (files or backend.has_folders) and not unborn.explains(folder, files):
            check_intermediate(folder, entries, leads_on, report)
    except StorageError as error:
        setbacks.add(folder, error)
