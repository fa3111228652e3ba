"""Locks by name that keep the threads of this process apart, for storage that has none."""

import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

_held: set[Hashable] = set()
_released = threading.Condition()


@contextmanager
def thread_lock(name: Hashable, wait: float) -> Iterator[bool]:
    """Yields whether the lock was taken within `wait` seconds."""
    with _released:
        if is_ours := _released.wait_for(lambda: name not in _held, wait):
            _held.add(name)
    try:
        yield is_ours
    finally:
        if is_ours:
            with _released:
                _held.discard(name)
                _released.notify_all()


def _forget() -> None:
    """The threads that held them do not exist in a forked child."""
    global _released
    _released = threading.Condition()
    _held.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
