"""Where the journal's files lie: at the top of a root, or for want of that in a local file."""

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from ..backends.base import Backend, ConditionalBackend, RenamingBackend
from ..backends.files import Entry
from ..model.errors import AccessDeniedError, OcflStoreError, PreconditionError
from ..model.inventory import JOURNAL_MARKER
from ..root import holds, removals
from .files import Packed, chunks_of
from .names import PREFIX, FileName, parse_name

_UNFINISHED = ".unfinished"
_ABANDONED_SECONDS = 3600


def is_of_record(name: str) -> bool:
    return removals.is_shard(name) or holds.is_shard(name)


class Shelf(ABC):
    @abstractmethod
    def chunks(self, name: FileName) -> Iterator[bytes]:
        """Raises `MissingFileError` if the file has gone."""

    @abstractmethod
    def put(self, file: Packed) -> None:
        """The file appears whole or not at all, and takes the place of a damaged namesake."""

    @abstractmethod
    def delete(self, names: Iterable[FileName]) -> None: ...


class Top(NamedTuple):
    """What one listing shows of our files at the top of a root."""

    marker: Entry | None
    files: dict[FileName, Entry]
    record: dict[str, Entry]
    unfinished: list[Entry]


class RootShelf(Shelf):
    """A name has the digest of its bytes, so writers need no lock or claim, and no conditions."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def look(self) -> Top:
        listed = {e.path: e for e in self._backend.entries("", "ocflstore-") if e.kind == "file"}
        return Top(
            listed.get(JOURNAL_MARKER),
            {name: entry for text, entry in listed.items() if (name := parse_name(text))},
            {text: entry for text, entry in listed.items() if is_of_record(text)},
            [e for text, e in listed.items() if text.startswith(PREFIX) and _UNFINISHED in text],
        )

    def chunks(self, name: FileName) -> Iterator[bytes]:
        return self._backend.uncached().chunks(str(name))

    def put(self, file: Packed) -> None:
        if self._backend.renaming:
            _put_by_renaming(self._backend.renaming, file)
        elif self._backend.conditional:
            _put_whole(self._backend.conditional, file)
        else:
            raise AccessDeniedError(f"{self._backend.location} can only be read")

    def delete(self, names: Iterable[FileName]) -> None:
        self._delete(map(str, names))

    def _delete(self, paths: Iterable[str]) -> None:
        if not (writable := self._backend.writable):
            raise AccessDeniedError(f"{self._backend.location} can only be read")
        writable.delete(paths)

    def check_deleting(self) -> None:
        """Raise if the storage denies it, by asking it to delete a file that is not there."""
        self._delete([f"{PREFIX}none{_UNFINISHED}"])

    def sweep(self, top: Top) -> None:
        """Remove what killed writers have left. A living one would just save its lines later."""
        old = [e.path for e in top.unfinished if abs(time.time() - e.modified) > _ABANDONED_SECONDS]
        if old:
            self._delete(old)


def _put_by_renaming(backend: RenamingBackend, file: Packed) -> None:
    temporary = f"{PREFIX}{os.urandom(8).hex()}{_UNFINISHED}"
    try:
        with backend.writer(temporary, file.size).finishing() as writer:
            for chunk in chunks_of(file.data):
                writer.write(chunk)
        backend.flush([temporary])
        backend.rename(temporary, str(file.name))
    except BaseException:
        with suppress(OcflStoreError):
            backend.delete([temporary])
        raise
    backend.flush([""])


def _put_whole(backend: ConditionalBackend, file: Packed) -> None:
    def put(replacing: str | None) -> None:
        with backend.writer(path, file.size, replacing, content=False).finishing() as writer:
            for chunk in chunks_of(file.data):
                writer.write(chunk)

    path = str(file.name)
    try:
        put(None)
    except PreconditionError:
        entry = backend.stat(path)
        put(entry.stamp if entry else None)
