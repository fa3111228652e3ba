"""What a child must not share with this process, if the host program forks.

A forked child, such as a member of a `multiprocessing.Pool`, would otherwise keep our locks
held and our workers' pipes open.
"""

import os
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_private: set[int] = set()
_no_fork = threading.RLock()
_renewals: dict[int, "weakref.WeakMethod[Callable[[], None]]"] = {}


def renew_after_fork(method: Callable[[], None]) -> None:
    """For an object with connections, or with locks that another thread may hold at that moment."""
    held = weakref.WeakMethod(method, lambda dead: _renewals.pop(id(dead), None))
    _renewals[id(held)] = held


@contextmanager
def private_descriptors() -> Iterator[set[int]]:
    """No fork happens in this block. Add those that it opens, and discard those it closes."""
    with _no_fork:
        yield _private


def _disown() -> None:
    global _no_fork
    _no_fork = threading.RLock()
    # They are replaced and not closed, since objects in the child still hold their numbers.
    with suppress(OSError), open(os.devnull, "r+b") as nothing:
        while _private:
            os.dup2(nothing.fileno(), _private.pop(), inheritable=False)
    for held in list(_renewals.values()):
        if method := held():
            method()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _no_fork.acquire(),
        after_in_parent=lambda: _no_fork.release(),
        after_in_child=_disown,
    )
