"""A lock on a local path, which ends with its holder's process."""

import errno
import hashlib
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

from ..thread_locks import thread_lock
from .system import system

Create = Callable[[Callable[[], int]], int]
"""Runs a call that makes the lock's file, and makes its folder if that is needed."""

_MOST_STALE_HANDLES = 50
_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}


def _plainly(make: Callable[[], int]) -> int:
    return make()


@contextmanager
def file_lock(path: bytes, wait: float, create: Create) -> Iterator[bool]:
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


def has_locks(path: bytes, create: Create) -> bool:
    """Whether a lock at `path` keeps a second taker out. Some shares grant every lock, or none."""
    try:
        with file_lock(path, 0, create) as is_ours:
            if not is_ours:
                return True
            with file_lock(path, 0, create) as is_ours_twice:
                return not is_ours_twice
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    remove_lock_file(path)
    return False


@contextmanager
def machine_lock(path: bytes, wait: float, create: Create) -> Iterator[bool]:
    """As `file_lock`, for a disk that has no locks. It keeps out only this user of this machine."""
    import tempfile

    real = os.fsencode(system.real(os.fsdecode(path)))
    name = f"ocflstore-{hashlib.sha256(real).hexdigest()[:32]}.lock"
    twin = system.native(os.fsencode(os.path.join(tempfile.gettempdir(), name)))
    with ExitStack() as stack:
        is_ours = stack.enter_context(thread_lock(real, wait))
        if is_ours and has_locks(twin, _plainly):
            is_ours = stack.enter_context(file_lock(twin, wait, _plainly))
        if is_ours:
            # Others learn from this file that there is a lock to wait for.
            os.close(create(lambda: os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)))
            stack.callback(remove_lock_file, path)
        yield is_ours


def remove_lock_file(path: bytes) -> None:
    """If it stays, that is harmless, since its next holder removes it."""
    with suppress(OSError):
        system.unlink(path)


def best_lock(path: bytes, wait: float) -> AbstractContextManager[bool]:
    """For a folder that is no root, and that must be usable on any disk."""
    return (file_lock if has_locks(path, _plainly) else machine_lock)(path, wait, _plainly)
