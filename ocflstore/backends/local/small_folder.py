"""Reading a small folder at one look, which takes far fewer calls than file by file."""

import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from ...model.limits import Limit
from ..base import CHUNK, Backend
from ..files import Entry
from .entries import entry_of
from .system import system

_MOST_NAMES = 200
_MOST_BYTES = CHUNK


class Contents(NamedTuple):
    entries: list[Entry]
    data: dict[str, bytes]
    """Of the files that there was room for."""


def contents_of(top: bytes) -> Contents | None:
    """None for anything unusual, such as a link, an empty folder or an error."""
    try:
        if not (paths := _files_below(top)) or (folder := system.open_folder(top)) is None:
            return None
        try:
            return _read(folder, paths)
        finally:
            os.close(folder)
    except OSError:
        return None


def _files_below(top: bytes) -> list[bytes] | None:
    files: list[bytes] = []
    folders = [b""]
    for folder in folders:
        count = before = len(files) + len(folders)
        with system.scandir(top + b"/" + folder) as items:
            for item in items:
                if item.is_file(follow_symlinks=False):
                    files.append(folder + item.name)
                elif item.is_dir(follow_symlinks=False):
                    folders.append(folder + item.name + b"/")
                else:
                    return None
                if (count := count + 1) > _MOST_NAMES:
                    return None
        if count == before:
            return None
    return files


def _read(folder: int, paths: list[bytes]) -> Contents:
    contents, room = Contents([], {}), _MOST_BYTES
    for path in paths:
        descriptor = system.open_to_read(path, folder=folder)
        try:
            entry = entry_of(path.decode("utf-8", "surrogateescape"), os.fstat(descriptor))
            contents.entries.append(entry)
            if entry.kind == "file" and entry.size <= room:
                room -= entry.size
                # Asking for one byte more shows a file that has grown.
                if len(data := os.read(descriptor, entry.size + 1)) == entry.size:
                    contents.data[entry.path] = data
        finally:
            os.close(descriptor)
    return contents


class SmallFolder(Backend):
    """It shows no later change to what it has read. For all else, it asks the disk."""

    def __init__(self, disk: Backend, folder: str, contents: Contents) -> None:
        self._disk = disk
        self._folder = folder
        self._entries = contents.entries
        self._data = {f"{folder}/{path}": data for path, data in contents.data.items()}
        self.location = disk.location

    def walk(self, folder: str) -> Iterator[Entry]:
        return iter(self._entries) if folder == self._folder else self._disk.walk(folder)

    def read(self, path: str, limit: Limit) -> bytes:
        data = self._data.get(path)
        return self._disk.read(path, limit) if data is None or len(data) > limit.value else data

    def read_as_listed(self, path: str, size: int) -> bytes | None:
        data = self._data.get(path)
        return self._disk.read_as_listed(path, size) if data is None or len(data) != size else data

    def stat(self, path: str) -> Entry | None:
        return self._disk.stat(path)

    def entries(self, folder: str, prefix: str = "") -> Iterator[Entry]:
        return self._disk.entries(folder, prefix)

    def open(self, path: str) -> BinaryIO:
        return self._disk.open(path)

    def chunks(self, path: str) -> Iterator[bytes]:
        return self._disk.chunks(path)
