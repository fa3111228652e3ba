"""All that differs between operating systems, as one interface with two implementations.

A path is absolute, with `/` between its parts. `native` makes of it what the other calls and
those of `os` take. Failures are the `OSError` that POSIX would give.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Protocol

from .linux import pace

LocalFile = tuple[str, int, int | None]
"""A path on this machine, its size, and for a source the stamp that it must still have."""


class Item(Protocol):
    """What `os.DirEntry` is on POSIX."""

    @property
    def name(self) -> bytes: ...
    def is_dir(self, *, follow_symlinks: bool = True) -> bool: ...
    def is_file(self, *, follow_symlinks: bool = True) -> bool: ...
    def is_symlink(self) -> bool: ...
    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result: ...


class System(Protocol):
    IS_WINDOWS: bool
    """On Windows some names cannot be held, and a deleted file keeps its name while it is open."""

    def absolute(self, path: str | os.PathLike[str]) -> str: ...
    def real(self, path: str | os.PathLike[str]) -> str: ...
    def native(self, path: bytes) -> bytes: ...
    def user_folder(self, purpose: str) -> str:
        """The user's usual folder for `config`, `state` or `cache`."""

    def scandir(self, path: bytes) -> AbstractContextManager[Iterator[Item]]: ...
    def mode_of(self, status: os.stat_result) -> int | None: ...
    def open_to_read(self, path: bytes, follow: bool = False, folder: int | None = None) -> int:
        """With a `folder` from `open_folder`, the path starts from there."""

    def open_new(self, path: bytes) -> int: ...
    def make_folder(self, path: bytes) -> None: ...
    def remove_folder(self, path: bytes) -> None: ...
    def unlink(self, path: bytes) -> None: ...
    def rename(self, source: bytes, target: bytes) -> None: ...
    def rename_new(self, source: bytes, target: bytes) -> None:
        """Raise `FileExistsError` rather than replace anything."""

    def await_replaceable(self, path: bytes) -> None:
        """Raise now if another program would keep a rename from replacing this file."""

    def flush(self, path: bytes) -> None: ...
    def try_lock(self, path: bytes, create: Callable[[Callable[[], int]], int]) -> int | None:
        """A descriptor, or None if the lock is held. `create` runs a call that makes the file."""

    def unlock(self, path: bytes, descriptor: int) -> None: ...

    # A system may do nothing for these two.

    def open_folder(self, path: bytes) -> int | None:
        """A descriptor for `dir_fd` and `syncfs`, where there is such a thing."""

    def drop_cache(self, descriptor: int) -> None: ...


if sys.platform == "win32":
    from . import windows as _chosen
else:
    from . import posix as _chosen

system: System = _chosen


def write_all(descriptor: int, data: bytes | memoryview) -> None:
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, memoryview(data)[written:])


def write_paced(descriptor: int, data: bytes) -> None:
    write_all(descriptor, data)
    pace(descriptor, len(data))


def stamp_of(status: os.stat_result) -> int:
    # What Windows gives as the ctime depends on the call and on the version of Python.
    ctime = 1 if system.IS_WINDOWS else status.st_ctime_ns
    return hash((status.st_size, status.st_mtime_ns, ctime))


def is_same(first: os.stat_result, second: os.stat_result) -> bool:
    """Whether both are one file. Some shares give every file the inode 0, which proves nothing."""
    return bool(first.st_ino) and os.path.samestat(first, second)
