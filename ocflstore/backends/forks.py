"""What a child must not share with this process, if the host program forks.

A forked child, such as a member of a `multiprocessing.Pool`, would otherwise keep our locks
held and our workers' pipes open.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Protocol
from weakref import WeakSet

_private: set[int] = set()
_no_fork = threading.RLock()


class Renewable(Protocol):
    """A child needs new locks for this, since another thread may hold them at the fork."""

    def renew(self) -> None: ...


renewed_after_fork: WeakSet[Renewable] = WeakSet()


@contextmanager
def private_descriptors() -> Iterator[set[int]]:
    """The descriptors that a child must not keep. No fork happens while the block edits them."""
    with _no_fork:
        yield _private


def _disown() -> None:
    global _no_fork
    _no_fork = threading.RLock()
    # They are replaced and not closed, since objects in the child still hold their numbers.
    with suppress(OSError), open(os.devnull, "r+b") as nothing:
        while _private:
            os.dup2(nothing.fileno(), _private.pop(), inheritable=False)
    for each in list(renewed_after_fork):
        each.renew()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _no_fork.acquire(),
        after_in_parent=lambda: _no_fork.release(),
        after_in_child=_disown,
    )
