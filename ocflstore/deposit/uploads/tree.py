"""An upload as a source: its pieces, read as one file and held to their checksum."""

import io
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain
from typing import Any, BinaryIO

from ...backends.base import Backend, Snapshot
from ...backends.capabilities import Original
from ...backends.files import Entry
from ...backends.seekable import SeekableFile
from ...model.errors import ConflictError, MissingFileError, OcflStoreError, RefusedError
from ...model.findings import Finding
from ...model.paths import join
from ...transfer.concurrency import ordered_map
from ...transfer.trees.tree import LoneFile
from . import pieces
from .folders import UploadFolder
from .pieces import Mark, State


def damaged(fault: str) -> RefusedError:
    return RefusedError(f"the upload is damaged, since {fault}; abort it, and send the file again")


class UploadTree(LoneFile):
    def __init__(self, folder: UploadFolder, seen: Snapshot, state: State, name: str) -> None:
        self._folder = folder
        self._seen = seen
        self._end = state.end
        self._is_verified = False
        self.name = name
        self.files = {name: state.end.offset}
        self.remote = folder.backend.remote
        found = pieces.chain(folder.backend.entries(folder.path), Mark(), state.end)
        if found is None:
            raise self._failure("a piece is missing")
        self._pieces = [entry._replace(path=join(folder.path, entry.path)) for entry in found]

    def _failure(self, fault: str) -> OcflStoreError:
        self._check_state()
        return damaged(fault)

    def _check_state(self) -> None:
        if (now := self._folder.look()) is None or now.data != self._seen.data:
            raise ConflictError("the upload was added to, or ended, while it was deposited")

    def _read(self) -> Iterable[bytes]:
        backend, paths = self._folder.backend, [piece.path for piece in self._pieces]
        if not self.remote:
            return chain.from_iterable(map(backend.chunks, paths))
        return chain.from_iterable(ordered_map(lambda path: [*backend.chunks(path)], paths, 2))

    def chunks(self, path: str) -> Iterator[bytes]:
        mark = Mark()
        try:
            for chunk in self._read():
                mark = mark.after(chunk)
                yield chunk
        except MissingFileError:
            raise self._failure("a piece is missing") from None
        if mark != self._end:
            raise self._failure("a piece has changed")
        self._check_state()
        self._is_verified = True

    def check_unchanged(self) -> None:
        """An archive that is unpacked is not read from start to end, so that is done here."""
        for _ in () if self._is_verified else self.chunks(self.name):
            pass

    def open(self, path: str) -> BinaryIO:
        return io.BufferedReader(_JoinedFile(self._folder.backend, self._pieces))

    def originals(self, path: str) -> Sequence[Original]:
        joining = self._folder.backend.joining
        return [Original(joining, piece) for piece in self._pieces] if joining else ()

    def end(self) -> list[Finding]:
        """Remove the upload once it is stored. A failure here must not hide that success."""
        try:
            if self._folder.remove(self._seen) or self._folder.look() is None:
                return []
            cause = "more was added to it meanwhile, which is not stored"
        except OcflStoreError as error:
            cause = str(error)
        return [Finding("not-cleaned", "warning", f"the upload was not removed: {cause}")]


class _JoinedFile(SeekableFile):
    def __init__(self, backend: Backend, entries: list[Entry]) -> None:
        self._backend = backend
        self._entries = entries
        self._starts = [0, *accumulate(entry.size for entry in entries)]
        self._opened: dict[int, BinaryIO] = {}

    def _size(self) -> int:
        return self._starts[-1]

    def readinto(self, buffer: Any) -> int:
        if (number := bisect_right(self._starts, self._position) - 1) >= len(self._entries):
            return 0
        if number not in self._opened:
            self._close_piece()
            self._opened[number] = self._backend.open(self._entries[number].path)
        self._opened[number].seek(self._position - self._starts[number])
        data = self._opened[number].read(len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _close_piece(self) -> None:
        while self._opened:
            self._opened.popitem()[1].close()

    def close(self) -> None:
        self._close_piece()
        super().close()
