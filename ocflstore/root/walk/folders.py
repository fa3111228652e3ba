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
from .uncommitted import UncommittedObjects, is_object_folder

_Children = tuple[list[str], list[str]]
"""The names of a folder's folders, and of all else in it."""


def top_folders(backend: Backend) -> set[str]:
    return set(backend.children("")[0]).difference(NOT_HIERARCHY)


class FolderWalk:
    def __init__(
        self,
        backend: Backend,
        jobs: int,
        setbacks: Setbacks,
        report: Report | None,
        start: str | None = None,
    ) -> None:
        self._backend = backend
        self._jobs = jobs
        self._setbacks = setbacks
        self._report = report
        self._start = start
        self._uncommitted = UncommittedObjects(backend, report)
        self.pending: list[str] = []
        """The folders that are still to be listed, with the next one last."""

    def sightings(self, top: str | None = None, most: int | None = None) -> Iterator[Sighting]:
        """The objects in the root, or in its folder `top`. It stops after `most` folders."""
        backend, start = self._backend, self._start
        self.pending = [top] if top else self._last_first(top_folders(backend))
        listings = self._in_parallel() if backend.remote and start is None else self._in_turn()
        for folder, children in islice(listings, most):
            if children is None:
                continue
            folders, others = children
            # Nearly all folders on a disk hold only folders, and need no closer look.
            if others or not folders or not backend.has_folders:
                if self._is_being_made(folder, folders, others):
                    continue
                if marks_object(others, folders):
                    if start is None or f"{folder}/" >= start:
                        yield Sighting(folder, "extensions" in folders)
                    continue
                if self._report and (others or backend.has_folders):
                    self._check(folder, bool(folders), self._report)
            if len(folders) == 1 and start is None:
                self.pending.append(f"{folder}/{folders[0]}")
            else:
                self.pending += self._last_first(f"{folder}/{name}" for name in folders)

    def _last_first(self, paths: Iterable[str]) -> list[str]:
        if (start := self._start) is None:
            return sorted(paths, reverse=True)
        # This is the order of a bucket's keys, without the folders wholly before the start.
        keys = (f"{path}/" for path in paths)
        wanted = (key for key in keys if key >= start or start.startswith(key))
        return [key[:-1] for key in sorted(wanted, reverse=True)]

    def _children(self, folder: str) -> _Children | None:
        try:
            return self._backend.children(folder)
        except StorageError as error:
            self._setbacks.add(folder, error)
            return None

    def _in_turn(self) -> Iterator[tuple[str, _Children | None]]:
        while self.pending:
            folder = self.pending.pop()
            yield folder, self._children(folder)

    def _in_parallel(self) -> Iterator[tuple[str, _Children | None]]:
        while chosen := list(islice(reversed(self.pending), self._jobs)):
            del self.pending[-len(chosen) :]
            yield from zip(chosen, ordered_map(self._children, chosen, len(chosen)), strict=True)

    def _is_being_made(self, folder: str, folders: list[str], others: list[str]) -> bool:
        may_be = INVENTORY not in others and any(map(is_object_folder, folders))
        return may_be and self._uncommitted.is_at(folder)

    def _check(self, folder: str, leads_on: bool, report: Report) -> None:
        backend = self._backend
        try:
            entries = list(backend.entries(folder))
            files = [entry for entry in entries if entry.kind != "folder"]
            # In a bucket, a folder that has no files any more is no fault.
            if (files or backend.has_folders) and not self._uncommitted.explains(folder, files):
                check_intermediate(folder, entries, leads_on, report)
        except StorageError as error:
            self._setbacks.add(folder, error)
