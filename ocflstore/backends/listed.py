"""Remote storage in which one listing answers all questions about what a folder holds."""

import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import islice
from typing import BinaryIO

from ..model.limits import Limit
from ..model.paths import join, parent
from .base import CHUNK, Backend
from .capabilities import ColdStorage
from .files import Entry

_ONE_PAGE = 1000
_SIZES_LAST_SECONDS = 2


def listed(backend: Backend, folder: str, files: Iterable[Entry] | None = None) -> Backend:
    """Unless its `files` are given, the folder is listed at the first question."""
    return ListedFolder(backend, folder, files) if backend.conditional else backend


def listed_if_small(backend: Backend, folder: str) -> Backend:
    """The backend itself, unless one request has shown all of the folder."""
    if backend.conditional and folder:
        found = list(islice(backend.walk_with_markers(folder), _ONE_PAGE))
        if len(found) < _ONE_PAGE:
            return ListedFolder(backend, folder, found)
    return backend


class ListedFolder(Backend):
    """It shows no later change, so it is for one look. Small files at its top are read once."""

    has_folders = False
    remote = True

    def __init__(self, inner: Backend, folder: str, files: Iterable[Entry] | None) -> None:
        self._inner = inner
        self._folder = folder
        self._given = files
        self._made = time.monotonic()
        self._read: dict[str, bytes] = {}
        self.location = inner.location

    @cached_property
    def _listing(self) -> Mapping[str, Entry]:
        found = self._inner.walk(self._folder) if self._given is None else self._given
        return {entry.path: entry for entry in found}

    def _start_of(self, folder: str) -> str | None:
        """How the listing's paths below `folder` begin. None if that lies elsewhere."""
        own, other = f"{self._folder}/", f"{folder}/"
        return other[len(own) :] if other.startswith(own) else None

    def stat(self, path: str) -> Entry | None:
        if not (start := self._start_of(path)):
            return self._inner.stat(path)
        entry = self._listing.get(start[:-1])
        return entry._replace(path=path) if entry else None

    def walk_with_markers(self, folder: str) -> Iterator[Entry]:
        if (start := self._start_of(folder)) is None:
            return self._inner.walk_with_markers(folder)
        below = (entry for name, entry in self._listing.items() if name.startswith(start))
        return (Entry(entry.path[len(start) :], *entry[1:]) for entry in below) if start else below

    def walk(self, folder: str) -> Iterator[Entry]:
        return (entry for entry in self.walk_with_markers(folder) if entry.kind == "file")

    def entries(self, folder: str, prefix: str = "") -> Iterator[Entry]:
        if self._start_of(folder) is None:
            return self._inner.entries(folder, prefix)
        files, folders = [], {}
        for entry in self.walk_with_markers(folder):
            name, slash, _ = entry.path.partition("/")
            if name and slash:
                folders[name] = Entry(name, "folder")
            elif name:
                files.append(entry)
        return (each for each in (*files, *folders.values()) if each.path.startswith(prefix))

    def sizes(self, folder: str, paths: Collection[str]) -> dict[str, int]:
        """A version may rely on the answer, and may be committed hours after the listing."""
        if self._start_of(folder) is None or time.monotonic() - self._made > _SIZES_LAST_SECONDS:
            return self._inner.sizes(folder, paths)
        return {path: entry.size for path in paths if (entry := self.stat(join(folder, path)))}

    def is_known_to_hold(self, path: str, data: bytes) -> bool:
        bucket = self._inner.conditional
        entry = self.stat(path) if self._given is not None and self._start_of(path) else None
        return bool(bucket and entry and entry.stamp == bucket.stamp_for(data))

    def read(self, path: str, limit: Limit) -> bytes:
        if (data := self._read.get(path)) is None:
            data = self._inner.read(path, limit)
            if parent(path) == self._folder and len(data) <= CHUNK:
                self._read[path] = data
        return data

    def open(self, path: str) -> BinaryIO:
        return self._inner.open(path)

    def chunks(self, path: str) -> Iterator[bytes]:
        return self._inner.chunks(path)

    @property
    def cold_storage(self) -> ColdStorage | None:
        return self._inner.cold_storage
