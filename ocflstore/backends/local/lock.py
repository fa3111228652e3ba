"""A lock on a local path, which ends with its holder's process."""

import errno
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .system import system

_MOST_STALE_HANDLES = 50


@contextmanager
def file_lock(
    path: bytes, wait: float, create: Callable[[Callable[[], int]], int]
) -> Iterator[bool]:
    """Yields whether the lock was taken within `wait` seconds."""
    deadline = time.monotonic() + wait
    pause = 0.001
    stale = 0
    while True:
        try:
            if (descriptor := system.try_lock(path, create)) is not None:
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
        system.unlock(path, descriptor)
