"""Running a step so that a place which hangs cannot stop the night.

A call into a dead mount never returns, and no thread can be killed. So each step has a thread of
its own, which is left behind if need be. That does no more harm than two jobs that overlap.
"""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from ...model.errors import UnreachableError
from ...model.meter import Meter, watched
from ..report import JobItem, OnItem

T = TypeVar("T")
Probes = Mapping[str, Callable[[], object]]
"""For each place that a step needs, a call that returns at once if the place answers."""

_TICK_SECONDS = 0.5
_LEAST_PATIENCE, _MOST_PATIENCE = 10, 300
_SHORTEST_STALL = 60
_SECONDS_TO_STOP = 5
_THREAD_NAME = "ocflstore-night"


class HungError(UnreachableError):
    def __init__(self, message: str, places: list[str]) -> None:
        super().__init__(message)
        self.places = places


def has_left_threads() -> bool:
    """A process would wait for their helpers as it ends."""
    return any(thread.name == _THREAD_NAME for thread in threading.enumerate())


def _started(call: Callable[[], T]) -> tuple[threading.Thread, Future[T]]:
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, name=_THREAD_NAME, daemon=True)
    thread.start()
    return thread, future


class Watchdog:
    def __init__(self, max_time: float | None) -> None:
        max_time = max_time or float("inf")
        self.patience = min(_MOST_PATIENCE, max(_LEAST_PATIENCE, max_time / 10))
        """For a place to answer."""
        self._longest_stall = max(max_time, _SHORTEST_STALL)
        self._threads: list[threading.Thread] = []

    def is_any_running(self) -> bool:
        """Whether a step that was given up, or interrupted, has not ended yet."""
        return any(thread.is_alive() for thread in self._threads)

    def run(
        self,
        work: Callable[[OnItem], T],
        on_item: OnItem,
        probes: Probes,
        limit: float | None = None,
    ) -> T:
        """`on_item` is called in this thread. Without progress, `work` has `limit` seconds."""
        items: SimpleQueue[JobItem | None] = SimpleQueue()
        is_given_up = threading.Event()

        def pass_on(item: JobItem) -> None:
            if is_given_up.is_set():
                raise KeyboardInterrupt  # Every job ends cleanly on this.
            items.put(item)

        meters: list[Meter] = [] if (shown := watched.get()) is None else shown
        depth, context = len(meters), copy_context()
        context.run(watched.set, meters)
        thread, future = _started(lambda: context.run(work, pass_on))
        self._threads.append(thread)
        future.add_done_callback(lambda _: items.put(None))
        watch = _Watch(probes, self.patience, limit or self._longest_stall)
        try:
            while True:
                with suppress(Empty):
                    if (item := items.get(timeout=_TICK_SECONDS)) is None:
                        thread.join()
                        return future.result()
                    on_item(item)
                    watch.items += 1
                watch.look([meter.done for meter in meters[depth:]])
        except HungError:
            raise
        except BaseException:  # After Ctrl-C, the step should not go on behind the caller's back.
            is_given_up.set()
            thread.join(_SECONDS_TO_STOP)
            raise
        finally:
            is_given_up.set()
            if not thread.is_alive():
                self._threads.remove(thread)


class _Watch:
    def __init__(self, probes: Probes, patience: float, longest_stall: float) -> None:
        self._probes = probes
        self._patience = patience
        self._longest_stall = longest_stall
        self._asked: dict[str, Future[Any]] = {}
        self._progress: object = None
        self._moved = self._probed = time.monotonic()
        self.items = 0

    def look(self, counts: list[int]) -> None:
        """A step that is silent may only be reading a large file, so its places are asked."""
        now = time.monotonic()
        if (progress := (self.items, counts)) != self._progress:
            self._progress, self._moved, self._probed, self._asked = progress, now, now, {}
            return
        silent = [name for name, answer in self._asked.items() if not answer.done()]
        if silent and now - self._probed > self._patience:
            message = f"{', '.join(silent)} did not answer within {self._patience:.0f} seconds"
            raise HungError(message, silent)
        if now - self._moved > self._longest_stall:
            raise HungError(f"nothing happened for {self._longest_stall:.0f} seconds", silent)
        if not silent and now - self._probed > self._patience / 5:
            self._asked = {name: _started(probe)[1] for name, probe in self._probes.items()}
            self._probed = now
