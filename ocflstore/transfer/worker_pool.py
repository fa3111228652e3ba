"""An executor whose calls run in workers."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from .concurrency import submit_ahead, wait_for
from .forking import can_fork
from .worker import Worker, WorkerLostError

T = TypeVar("T")
Result = TypeVar("Result")

_BATCH = 100


class WorkerPool(ThreadPoolExecutor):
    """Each thread hands its calls to a process of its own, and replaces one that dies."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._own = threading.local()
        self._workers: list[Worker] = []
        # Once the pool has threads, it is too late to fork.
        with suppress(WorkerLostError):
            while len(self._workers) < size and can_fork():
                self._workers.append(Worker(forks=True))
        self._forks = iter(self._workers.copy())

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        return super().submit(self._call, partial(function, *arguments, **keywords))

    def _call(self, function: Callable[[], T]) -> T:
        worker: Worker | None = getattr(self._own, "worker", None) or next(self._forks, None)
        if worker is None or not worker.is_alive:
            self._workers.append(worker := Worker())
        self._own.worker = worker
        return worker.call(function)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """After an exception, the running calls are told to clean up and end."""
        if kind is not None:
            super().shutdown(wait=False, cancel_futures=True)
            for worker in self._workers:
                worker.interrupt()
        self.shutdown(cancel_futures=True)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown(cancel_futures=cancel_futures)
        for worker in self._workers:
            worker.close()


def map_in_workers(
    function: Callable[[list[T]], list[Result | None]], items: Iterator[T], jobs: int
) -> Iterator[tuple[T, Result | None]]:
    """Yield each item with its result, in order. After None, the caller does the work itself."""
    batches = iter(lambda: list(islice(items, _BATCH)), [])
    window = 2 * jobs
    with WorkerPool(jobs) as pool:
        for batch, future in submit_ahead(pool, function, batches, at_first=window, at_most=window):
            wait_for([future])
            if future.exception():
                yield from ((item, None) for item in batch)
            else:
                yield from zip(batch, future.result(), strict=True)
