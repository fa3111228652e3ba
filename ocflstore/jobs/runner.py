"""Running a job's items on an executor: in batches, with a bounded number in flight."""

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from itertools import islice
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from ..model.errors import ConflictError, StorageError, UsageError
from ..model.meter import metered
from ..transfer.concurrency import wait_for
from ..transfer.worker import can_start_workers
from ..transfer.worker_pool import WorkerPool
from .handle import Handle

Item = TypeVar("Item")
Result = TypeVar("Result")

# Starting processes costs about as much as this many small items.
_MANY_ITEMS = 150
_LARGEST_BATCH = 200
_BATCH_SECONDS = 0.5
_CONFLICT_PAUSES = (0.05, 0.3, 1.0, 3.0)


class Batching(NamedTuple):
    """A batch has `first` items until it is known how long one takes."""

    first: int = 1
    largest: int = _LARGEST_BATCH
    patience: int = 1
    """How many times as long as usual a batch should take."""


class Task(ABC, Generic[Item, Result]):
    """What is done to each item. It is pickled for other processes, and may run twice."""

    label: ClassVar[str] = ""
    """What a terminal calls the work. Without one, its progress is not shown."""

    @abstractmethod
    def one(self, item: Item) -> Result: ...

    @abstractmethod
    def failed(self, item: Item, error: Exception) -> Result: ...

    def attempt(self, item: Item) -> Result:
        """A conflict is usually with another run of the same job, and passes."""
        try:
            for pause in _CONFLICT_PAUSES:
                with suppress(ConflictError):
                    return self.one(item)
                time.sleep(pause)
            return self.one(item)
        except Exception as error:
            return self.failed(item, error)

    def batching(self, workers: int) -> Batching:
        """For many items, and our own workers."""
        return Batching()

    def many(self, items: deque[Item], is_late: Callable[[], bool]) -> list[Result]:
        """It takes at least one of the items, and leaves those for which it is too late."""
        results = [self.attempt(items.popleft())]
        while items and not is_late():
            results.append(self.attempt(items.popleft()))
        return results


class _Done(NamedTuple, Generic[Item, Result]):
    results: list[Result]
    seconds: float
    left: list[Item]


class _Batch(Generic[Item, Result]):
    """One opaque callable, because Dask would look for tasks inside lists and tuples."""

    def __init__(self, task: Task[Item, Result], items: list[Item], is_retry: bool) -> None:
        self.task = task
        self.items = items
        self.is_retry = is_retry

    def __call__(self) -> _Done[Item, Result]:
        """Slow items must not keep their results from the job, which reports and records them."""
        started, left = time.monotonic(), deque(self.items)
        results = self.task.many(left, lambda: time.monotonic() - started > 4 * _BATCH_SECONDS)
        return _Done(results, time.monotonic() - started, list(left))


class Runner:
    def __init__(
        self,
        executor: Executor | None,
        in_flight: int | None,
        *handles: Handle,
        writes: bool = False,
    ) -> None:
        if in_flight is not None and in_flight < 1:
            raise UsageError("in_flight must be at least 1")
        self._given = executor
        self._handles = handles
        self._jobs = max(handle.root.jobs for handle in handles)
        self._in_flight = in_flight or 2 * self._jobs
        # While one writer waits for its flush, a further one can use the core.
        is_by_cores = not any(handle.context.jobs for handle in handles)
        self._processes = self._jobs + 1 if writes and is_by_cores else self._jobs
        self._threads: ThreadPoolExecutor | None = None
        self._workers: WorkerPool | None = None
        self.is_elsewhere = executor is not None and not isinstance(executor, ThreadPoolExecutor)
        if type(executor).__name__ in ("ProcessPoolExecutor", "ClientExecutor"):
            for handle in handles:
                handle.require_portable()  # otherwise every task would fail on its own

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        if kind is not None:
            for handle in self._handles:
                handle.stop.set()
        if self._threads:
            self._threads.shutdown(cancel_futures=True)
        if self._workers:
            self._workers.__exit__(kind, *details)

    def _local_pool(self, many: bool) -> Executor:
        """On a disk, many small items keep Python busy, and threads would only take turns."""
        can_leave = all(handle.is_portable and not handle.is_remote for handle in self._handles)
        if many and can_leave and self._jobs > 1 and can_start_workers():
            self._workers = self._workers or WorkerPool(self._processes)
            return self._workers
        self._threads = self._threads or ThreadPoolExecutor(self._jobs)
        return self._threads

    def map(
        self,
        task: Task[Item, Result],
        items: Iterable[Item],
        more: Callable[[], bool] = lambda: True,
    ) -> Iterator[Result]:
        """The results as they come. No further batch begins once `more` is false."""
        with metered(task.label) if task.label else nullcontext() as meter:
            rest = meter.foreseen(items) if meter else iter(items)
            with closing(self._results(task, rest, more)) as results:
                for result in results:
                    if meter:
                        meter.done += 1
                    yield result

    def _results(
        self, task: Task[Item, Result], rest: Iterator[Item], more: Callable[[], bool]
    ) -> Generator[Result, None, None]:
        first = list(islice(rest, _MANY_ITEMS))
        many = len(first) == _MANY_ITEMS
        executor = self._given or self._local_pool(many)
        waiting = deque(first)
        running: dict[Future[_Done[Item, Result]], _Batch[Item, Result]] = {}
        retries: list[Item] = []
        usual = Batching() if many else Batching(largest=4)
        size, largest, patience = (
            task.batching(self._processes) if executor is self._workers else usual
        )
        has_begun = False
        try:
            while True:
                while len(running) < self._in_flight:
                    if retries:
                        batch = _Batch(task, [retries.pop()], is_retry=True)
                    elif (not has_begun or more()) and (chosen := _take(size, waiting, rest)):
                        batch = _Batch(task, chosen, is_retry=False)
                    else:
                        break
                    running[_submitted(executor, batch)] = batch
                    has_begun = True
                if not running:
                    return
                done = wait_for(running, FIRST_COMPLETED)
                for future in [future for future in running if future in done]:
                    batch = running.pop(future)
                    try:
                        results, seconds, left = future.result()
                    except Exception as error:
                        if batch.is_retry:
                            yield from (task.failed(item, _lost(error)) for item in batch.items)
                        else:
                            retries += batch.items
                        continue
                    waiting.extendleft(reversed(left))
                    fitting = int(len(results) * patience * _BATCH_SECONDS / max(seconds, 1e-6))
                    size = max(1, min(fitting, 4 * size, largest))
                    yield from results
        finally:
            for future in running:
                future.cancel()


def _take(size: int, waiting: deque[Item], rest: Iterator[Item]) -> list[Item]:
    taken = [waiting.popleft() for _ in range(min(size, len(waiting)))]
    return [*taken, *islice(rest, size - len(taken))]


def _lost(error: Exception) -> StorageError:
    return StorageError(f"the worker was lost: {type(error).__name__}: {error}")


def _submitted(executor: Executor, batch: Callable[[], Result]) -> Future[Result]:
    try:
        return executor.submit(batch)
    except Exception as error:  # as from a pool that is broken
        future: Future[Result] = Future()
        future.set_exception(error)
        return future
