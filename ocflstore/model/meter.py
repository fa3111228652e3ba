"""How far long work has got. Nothing is counted unless a front end watches this thread."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_MOST_AHEAD = 100_000
_SHARE_OF_TIME_AHEAD = 0.25
watched: ContextVar["list[Meter] | None"] = ContextVar("watched", default=None)
"""The meters that are open, the outermost first."""


class Meter:
    def __init__(self, label: str, counts_bytes: bool) -> None:
        self.label = label
        self.counts_bytes = counts_bytes
        self.done = 0
        self.total: int | None = None

    def note(self, done: int, total: int | None) -> None:
        self.done, self.total = done, total

    def foreseen(self, items: Iterable[T]) -> Iterator[T]:
        """Runs ahead of the work, within bounds of time and memory, to learn the total early."""
        return iter(items) if watched.get() is None else self._ahead(iter(items))

    def _ahead(self, rest: Iterator[T]) -> Iterator[T]:
        waiting: deque[T] = deque()
        started, spent, seen = time.monotonic(), 0.0, 0
        while self.total is None:
            now = time.monotonic()
            has_time = spent < 1 + (now - started) * _SHARE_OF_TIME_AHEAD
            if waiting and not (has_time and len(waiting) < _MOST_AHEAD):
                yield waiting.popleft()
                continue
            try:
                waiting.append(next(rest))
            except StopIteration:
                self.total = seen
            except Exception:  # The items before the error come first, as they do unwatched.
                yield from waiting
                raise
            seen += 1
            spent += time.monotonic() - now
        yield from waiting


@contextmanager
def metered(label: str, *, counts_bytes: bool = False) -> Iterator[Meter]:
    meter = Meter(label, counts_bytes)
    meters = watched.get()
    if meters is None:
        meters = []
    meters.append(meter)
    try:
        yield meter
    finally:
        meters.remove(meter)


def counted(label: str, items: Iterator[T], *, ahead: bool = False) -> Iterator[T]:
    """Counts each item when the next is asked for. With `ahead`, it seeks their total too."""

    def counting() -> Iterator[T]:
        with metered(label) as meter:
            for item in meter.foreseen(items) if ahead else items:
                yield item
                meter.done += 1

    return items if watched.get() is None else counting()


def meter_of_bytes() -> Meter | None:
    return next((meter for meter in watched.get() or () if meter.counts_bytes), None)
