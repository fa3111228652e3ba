"""Sending a large file in parts, several at once, within a bound on memory that all share."""

import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import BinaryIO, Generic, TypeVar, cast

from .pieces import Pieces
from .ranges import PART, PARTS_IN_FLIGHT

T = TypeVar("T")

_parts_in_flight = threading.Semaphore(PARTS_IN_FLIGHT)


def size_of_part(number: int, total: int | None, most_parts: int) -> int:
    """The size of part `number`, counted from 1, such that the file needs no more than so many."""
    if total is None:  # Doubling ten times reaches 7.8 TiB in 10,000 parts.
        return PART << ((number - 1) * 10 // most_parts)
    return max(PART, -(-total // most_parts))


def room_for(size: int) -> BinaryIO:
    """The parts of a huge file wait on disk, so that memory stays bounded."""
    return cast(BinaryIO, Pieces() if size <= 2 * PART else tempfile.TemporaryFile())


class PartSender(Generic[T]):
    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(PARTS_IN_FLIGHT)
        self._failure: BaseException | None = None
        self._parts: list[Future[T]] = []

    @property
    def count(self) -> int:
        return len(self._parts)

    def add(self, send: Callable[[int], T], done: Callable[[], None]) -> None:
        """`send` gets the part's number. `done` is called however that ends."""
        if self._failure:
            raise self._failure

        def release(part: Future[T]) -> None:
            _parts_in_flight.release()
            done()
            if not part.cancelled() and part.exception():
                self._failure = part.exception()

        _parts_in_flight.acquire()
        self._parts.append(self._pool.submit(send, self.count + 1))
        self._parts[-1].add_done_callback(release)

    def results(self) -> list[T]:
        found = [part.result() for part in self._parts]
        self._pool.shutdown()
        return found

    def cancel(self) -> None:
        self._pool.shutdown(cancel_futures=True)
