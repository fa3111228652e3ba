"""Reading a small folder at one look, which takes far fewer calls than file by file.

Anything unusual gives None, such as a link, an empty folder, a large file or an error. The caller
then takes its usual way, which also words what is wrong.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from operator import attrgetter
from typing import BinaryIO, NamedTuple

from ...model.limits import Limit
from ..base import CHUNK, Backend
from ..files import Entry
from .entries import entry_of
from .system import stamp_of, system

_MOST_NAMES = 200
_MOST_BYTES = 4 * CHUNK
# From an open folder one can reach files that other readers cannot open by their whole paths.
_LONGEST_PATH = 1000
_NAME = attrgetter("name")


class Contents(NamedTuple):
    statuses: dict[str, os.stat_result]
    data: dict[str, bytes]


def names_in(top: bytes) -> dict[str, bytes] | None:
    """The files' paths as text and as bytes, in the order in which a `FolderTree` has them."""
    names, pending, room = {}, [b""], _MOST_NAMES
    while pending:
        folder = pending.pop()
        try:
            with system.scandir(system.native(top + b"/" + folder)) as listing:
                items = sorted(islice(listing, room + 1), key=_NAME)
            for item in items:
                path = folder + item.name
                if item.is_file(follow_symlinks=False):
                    names[path.decode("utf-8", "surrogateescape")] = path
                elif item.is_dir(follow_symlinks=False):
                    pending.append(path + b"/")
                else:
                    return None
        except OSError:
            return None
        if not items or (room := room - len(items)) < 0:
            return None
    return names


def contents_of(top: bytes, *, at_rest: bool = False) -> Contents | None:
    """With `at_rest`, no file may have changed by the time that all have been read."""
    if not (names := names_in(top)) or len(top) + max(map(len, names.values())) > _LONGEST_PATH:
        return None
    with suppress(OSError):
        # From an open folder, the kernel has the least to look up for each file.
        if (folder := system.open_folder(system.native(top))) is None:
            full = {name: system.native(top + b"/" + path) for name, path in names.items()}
            return _contents(full, None, at_rest)
        try:
            return _contents(names, folder, at_rest)
        finally:
            os.close(folder)
    return None


def _contents(names: dict[str, bytes], folder: int | None, at_rest: bool) -> Contents | None:
    statuses, data, room = {}, {}, _MOST_BYTES
    for name, path in names.items():
        descriptor = system.open_to_read(path, folder=folder)
        try:
            statuses[name] = status = os.fstat(descriptor)
            room -= (size := status.st_size)
            if room < 0 or size > CHUNK or not stat.S_ISREG(status.st_mode):
                return None
            # Asking for one byte more shows a file that has grown, at no extra call.
            data[name] = os.read(descriptor, size + 1)
        finally:
            os.close(descriptor)
        if len(data[name]) != size:
            return None
    for name, status in statuses.items() if at_rest else ():
        if stamp_of(os.lstat(names[name], dir_fd=folder)) != stamp_of(status):
            return None
    return Contents(statuses, data)


class SmallFolder(Backend):
    """It shows no later change to what it has read. For all else, it asks the disk."""

    def __init__(self, disk: Backend, folder: str, contents: Contents) -> None:
        self._disk = disk
        self._folder = folder
        self._entries = [entry_of(*each) for each in contents.statuses.items()]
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
