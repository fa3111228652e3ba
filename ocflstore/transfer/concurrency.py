"""Mapping a function over a lazy sequence, a bounded number of calls at a time."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ALL_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], jobs: int
) -> Iterator[Result]:
    """Like `map`, on threads. It reads ahead gradually, so taking one result costs one call."""
    if jobs <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(jobs)
    try:
        for _, future in submit_ahead(pool, function, items, at_first=1, at_most=2 * jobs):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def submit_ahead(
    pool: Executor,
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    at_first: int,
    at_most: int,
) -> Iterator[tuple[Item, Future[Result]]]:
    """Each item with its future, in order. The number in flight doubles with each one taken."""
    pending: deque[tuple[Item, Future[Result]]] = deque()
    window = at_first
    for item in items:
        pending.append((item, pool.submit(function, item)))
        if len(pending) >= window:
            yield pending.popleft()
            window = min(2 * window, at_most)
    while pending:
        yield pending.popleft()


def wait_for(
    futures: Collection[Future[Result]], until: str = ALL_COMPLETED
) -> set[Future[Result]]:
    """Return those that are done. It waits in short spells, or Ctrl-C would not work on Windows."""
    while True:
        done, rest = wait(futures, 0.2, until)
        if not rest or (done and until != ALL_COMPLETED):
            return done
