"""The calls of `system.py` on Linux, macOS and their like."""

import errno
import fcntl
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress

from ..forks import private_descriptors
from . import linux

assert sys.platform != "win32"

IS_WINDOWS = False
# The open must not block, or a FIFO in a file's place would hang us.
_READ = os.O_RDONLY | os.O_NONBLOCK
_HOMES = {"config": "~/.config", "state": "~/.local/state", "cache": "~/.cache"}


def absolute(path: str | os.PathLike[str]) -> str:
    # `abspath` would misread `..` after a symbolic link.
    return os.fspath(path if os.path.isabs(path) else os.path.realpath(path))


def real(path: str | os.PathLike[str]) -> str:
    return os.path.realpath(path)


def native(path: bytes) -> bytes:
    return path


def user_folder(purpose: str) -> str:
    return os.path.expanduser(_HOMES[purpose])


def scandir(path: bytes) -> AbstractContextManager[Iterator[os.DirEntry[bytes]]]:
    return os.scandir(path)


def mode_of(status: os.stat_result) -> int | None:
    return status.st_mode & 0o7777


def open_to_read(path: bytes, follow: bool = False, folder: int | None = None) -> int:
    return os.open(path, _READ if follow else _READ | os.O_NOFOLLOW, dir_fd=folder)


def open_new(path: bytes) -> int:
    return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)


def make_folder(path: bytes) -> None:
    os.mkdir(path)


def remove_folder(path: bytes) -> None:
    os.rmdir(path)


def unlink(path: bytes) -> None:
    os.unlink(path)


def rename(source: bytes, target: bytes) -> None:
    os.rename(source, target)


def rename_new(source: bytes, target: bytes) -> None:
    if linux.rename_new(source, target):
        return
    try:
        os.link(source, target, follow_symlinks=False)
    except FileExistsError:
        # An earlier call may have died between its two steps.
        status = os.lstat(source)
        if not (status.st_ino and os.path.samestat(status, os.lstat(target))):
            raise
    except OSError:
        # It is a folder, which can replace only an empty one, or the disk has no hard links.
        if os.path.lexists(target):
            raise OSError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        os.rename(source, target)
        return
    os.unlink(source)


def await_replaceable(path: bytes) -> None:
    """An open file is no obstacle here."""


def flush(path: bytes) -> None:
    try:
        # Linux's SMB client skips the flush of a descriptor that cannot write.
        descriptor = os.open(path, os.O_WRONLY)
    except (IsADirectoryError, PermissionError):
        descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":  # there, fsync stops at the drive's cache
            with suppress(OSError):
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    except OSError as error:
        # Some network file systems cannot flush a folder, and have no need to.
        if error.errno != errno.EINVAL or not os.path.isdir(path):
            raise
    finally:
        os.close(descriptor)


def try_lock(path: bytes, create: Callable[[Callable[[], int]], int]) -> int | None:
    descriptor = _try_lock(path, create)
    # A dead holder may have left one file under the names of many locks. Whoever kept that file
    # would hold all of them, and would then wait for itself at the next.
    if descriptor is not None and _has_other_names(descriptor):
        unlock(path, descriptor)
        return _try_lock(path, create)
    return descriptor


def _has_other_names(descriptor: int) -> bool:
    with suppress(OSError):
        return os.fstat(descriptor).st_nlink > 1
    return False


def _try_lock(path: bytes, create: Callable[[Callable[[], int]], int]) -> int | None:
    while True:
        with private_descriptors() as private:
            private.add(descriptor := _open_lock(path, create))
        try:
            _lock(descriptor)
            # The last holder may have removed the file that we opened.
            with suppress(FileNotFoundError):
                if _is_at(descriptor, path):
                    return descriptor
        except BlockingIOError:
            _close(descriptor)
            return None
        except BaseException:
            _close(descriptor)
            raise
        _close(descriptor)


def _lock(descriptor: int) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except PermissionError:  # This is how Linux's SMB client says that the lock is held.
        raise BlockingIOError from None


def _is_at(descriptor: int, path: bytes) -> bool:
    """Some shares give one file several inodes, or all files the same. A mark then shows it."""
    own, there, folder = os.fstat(descriptor), os.lstat(path), os.stat(os.path.dirname(path))
    if os.path.samestat(own, there) and own.st_ino not in (0, folder.st_ino):
        return True
    if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
        # We may not mark a colleague's file. One that a dead group has left has other names too.
        return own.st_nlink > 0 and not linux.has_true_inodes(descriptor)
    os.pwrite(descriptor, mark := os.urandom(16), 0)
    try:
        with open(open_to_read(path), "rb", buffering=0) as file:
            return file.read(len(mark)) == mark
    except PermissionError:  # SMB lets only the holder read a locked file.
        return own.st_nlink > 0


def _open_lock(path: bytes, create: Callable[[Callable[[], int]], int]) -> int:
    try:
        return create(lambda: os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666))
    except PermissionError:
        # A colleague's lock file may be one that we can only read, which is enough.
        with suppress(OSError):
            return os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
        raise


def unlock(path: bytes, descriptor: int) -> None:
    try:
        # A lock file that stays is harmless: the next holder removes it.
        with suppress(OSError):
            os.unlink(path)
    finally:
        _close(descriptor)


def _close(descriptor: int) -> None:
    with private_descriptors() as private, suppress(OSError):
        private.discard(descriptor)
        os.close(descriptor)


def open_folder(path: bytes) -> int | None:
    return os.open(path, os.O_RDONLY | os.O_DIRECTORY)


def drop_cache(descriptor: int) -> None:
    """Have the next reads of this file come from the medium."""
    with suppress(OSError):
        if sys.platform == "darwin":
            fcntl.fcntl(descriptor, fcntl.F_NOCACHE, 1)
        elif hasattr(os, "posix_fadvise"):
            linux.finish_writeback(descriptor)  # pages that are not flushed yet would stay
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
