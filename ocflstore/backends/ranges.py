"""Reading a key in ranges: ahead and in parallel for a stream, on demand for a seeker."""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from .seekable import SeekableFile

PART = 8 << 20
PARTS_IN_FLIGHT = 8
_FIRST_WINDOW = 1 << 20
# Shared by all downloads, so that memory does not grow with their number.
_spare_parts = threading.Semaphore(PARTS_IN_FLIGHT)


class Download(ABC):
    """One state of one key: if it is replaced midway, the read fails."""

    def __init__(self, part: int) -> None:
        self.part = part
        self.size: int | None = None

    @abstractmethod
    def fetch(self, start: int, length: int) -> bytes:
        """This also sets `size`."""

    def chunks(self) -> Iterator[bytes]:
        if first := self.fetch(0, self.part):
            yield first
        starts = deque(range(len(first), self.size or 0, self.part))
        del first
        if not starts:
            return
        ahead: deque[Future[bytes]] = deque()
        pool = ThreadPoolExecutor(PARTS_IN_FLIGHT)
        try:
            while starts or ahead:
                while starts and _spare_parts.acquire(blocking=False):
                    ahead.append(pool.submit(self.fetch, starts.popleft(), self.part))
                if ahead:
                    chunk = ahead[0].result()
                    ahead.popleft()
                    _spare_parts.release()
                    yield chunk
                else:
                    yield self.fetch(starts.popleft(), self.part)
        finally:
            pool.shutdown(cancel_futures=True)
            for _ in ahead:
                _spare_parts.release()


class RangeReader(SeekableFile):
    """It fetches ever larger ranges while the reads follow on, and a small one after a jump."""

    def __init__(self, download: Download) -> None:
        self._download = download
        self._window_start = 0
        self._window = b""

    def _size(self) -> int:
        if self._download.size is None:
            self._window_start, self._window = 0, self._download.fetch(0, 1 << 16)
        return self._download.size or 0

    def readinto(self, buffer: Any) -> int:
        offset = self._position - self._window_start
        if not 0 <= offset < len(self._window):
            follows_on = offset == len(self._window)
            length = max(2 * len(self._window), _FIRST_WINDOW) if follows_on else 1 << 16
            self._window = self._download.fetch(
                self._position, min(max(length, len(buffer)), self._download.part)
            )
            self._window_start = self._position
            offset = 0
        piece = memoryview(self._window)[offset : offset + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(PART), b""))
