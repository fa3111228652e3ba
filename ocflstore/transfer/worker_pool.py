"""An executor whose calls run in workers."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from .concurrency import wait_for
from .worker import Worker

T = TypeVar("T")
Result = TypeVar("Result")

_BATCH = 100


class WorkerPool(ThreadPoolExecutor):
    """Each thread hands its calls to a process of its own, and replaces one that dies."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._own = threading.local()
        self._workers: list[Worker] = []

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        return super().submit(self._call, partial(function, *arguments, **keywords))

    def _call(self, function: Callable[[], T]) -> T:
        worker: Worker | None = getattr(self._own, "worker", None)
        if worker is None or not worker.is_alive:
            self._own.worker = worker = Worker()
            self._workers.append(worker)
        return worker.call(function)

    def interrupt(self) -> None:
        """Have the running calls clean up and end."""
        super().shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.interrupt()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown(cancel_futures=cancel_futures)
        for worker in self._workers:
            worker.close()


def map_in_workers(
    function: Callable[[list[T]], list[Result | None]], items: Iterator[T], jobs: int
) -> Iterator[tuple[T, Result | None]]:
    """Yield each item with its result, in order. After None, the caller does the work itself."""
    pool = WorkerPool(jobs)
    pending: deque[tuple[list[T], Future[list[Result | None]]]] = deque()
    try:
        while True:
            while len(pending) < 2 * jobs and (batch := list(islice(items, _BATCH))):
                pending.append((batch, pool.submit(function, batch)))
            if not pending:
                return
            batch, future = pending.popleft()
            wait_for([future])
            results = [None] * len(batch) if future.exception() else future.result()
            yield from zip(batch, results, strict=True)
    finally:
        if pending:
            pool.interrupt()
        pool.shutdown()
