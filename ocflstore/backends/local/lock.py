"""A lock on a local path, which ends with its holder's process."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .. import posix
from ..forks import private_descriptors

_MOST_STALE_HANDLES = 50


@contextmanager
def file_lock(path: bytes, wait: float, create: Callable[[int], int]) -> Iterator[bool]:
    """Gives whether the lock was had in time. `create` opens the file with the given flags."""
    deadline = time.monotonic() + wait
    pause, stale = 0.001, 0
    while True:
        try:
            if (descriptor := _try_lock(path, create)) is not None:
                break
            if time.monotonic() >= deadline:
                break
        except OSError as error:
            # NFS says this when another machine has removed the file, as each holder does.
            if error.errno != errno.ESTALE or (stale := stale + 1) > _MOST_STALE_HANDLES:
                raise
        time.sleep(pause)
        pause = min(pause * 2, 0.05)
    if descriptor is None:
        yield False
        return
    try:
        yield True
    finally:
        try:
            # A lock file that stays is harmless: the next holder removes it.
            with suppress(OSError):
                os.unlink(path)
        finally:
            _close(descriptor)


def _try_lock(path: bytes, create: Callable[[int], int]) -> int | None:
    while True:
        with private_descriptors() as private:
            private.add(descriptor := _open(path, create))
        try:
            is_locked = posix.try_lock(descriptor)
            # The last holder may have removed the file that we opened.
            with suppress(FileNotFoundError):
                if is_locked and os.path.samestat(os.fstat(descriptor), os.lstat(path)):
                    return descriptor
        except BaseException:
            _close(descriptor)
            raise
        _close(descriptor)
        if not is_locked:
            return None


def _open(path: bytes, create: Callable[[int], int]) -> int:
    try:
        return create(os.O_RDWR | os.O_CREAT | posix.NO_FOLLOW)
    except PermissionError:
        # A colleague's lock file may be one that we can only read, which is enough.
        with suppress(OSError):
            return os.open(path, os.O_RDONLY | posix.NO_FOLLOW)
        raise


def _close(descriptor: int) -> None:
    with private_descriptors() as private, suppress(OSError):
        private.discard(descriptor)
        os.close(descriptor)
