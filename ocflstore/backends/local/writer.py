"""Writing one local file in pieces, so that the disk works while the caller hashes."""

import errno
import os
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress

from ..files import DIRECT_IO_MIN_BYTES, Writer
from ..oserrors import storage_error
from . import linux
from .system import write_all, write_paced

_BLOCK, _PAGE = 2 << 20, 4096
# Fresh memory costs as much as the page cache's, so a few files' blocks are kept for the next.
_spare_memory: deque[memoryview] = deque(maxlen=8)


def write_whole(descriptor: int, data: bytes) -> None:
    """Write all of a new file in one call."""
    if len(data) < DIRECT_IO_MIN_BYTES or not linux.begin_direct(descriptor):
        write_paced(descriptor, data)
        return
    with closing(_DirectBlocks(descriptor)) as blocks:
        blocks.write(data)
        blocks.finish()


class LocalWriter(Writer):
    def __init__(
        self, descriptor: int, size: int | None, name: str, remove: Callable[[], None]
    ) -> None:
        self._file = os.fdopen(descriptor, "wb", buffering=0)
        self._name = name
        self._remove = remove
        self._size = size
        self._written = 0
        self._direct: _DirectBlocks | None = None

    def write(self, chunk: bytes) -> None:
        descriptor = self._file.fileno()
        try:
            is_large = not self._written and (self._size or 0) >= DIRECT_IO_MIN_BYTES
            if is_large and chunk and linux.begin_direct(descriptor):
                linux.reserve(descriptor, self._size or 0)
                self._direct = _DirectBlocks(descriptor)
            if self._direct:
                self._direct.write(chunk)
            else:
                write_paced(descriptor, chunk)
        except OSError as error:
            raise storage_error(error, "write", self._name) from error
        self._written += len(chunk)

    def finish(self, sha512: str | None = None) -> None:
        try:
            if self._direct:
                self._direct.finish()
                self._direct.close()
                self._file.truncate(self._written)  # in case more was reserved
            self._file.close()
        except OSError as error:
            raise storage_error(error, "write", self._name) from error

    def abort(self) -> None:
        if self._direct:
            self._direct.close()
        with suppress(OSError):
            self._file.close()
        self._remove()


class _DirectBlocks:
    """Writes past the page cache, which a large file would fill at the cost of other programs.

    One block goes to the disk while the other is filled. The file still needs its flush.
    """

    def __init__(self, descriptor: int) -> None:
        from concurrent.futures import Future, ThreadPoolExecutor

        self._descriptor = descriptor
        try:
            both = _spare_memory.pop()
        except IndexError:
            both = linux.aligned_memory(2 * _BLOCK)
        self._borrowed = [both]
        self._block, self._other = both[:_BLOCK], both[_BLOCK:]
        self._filled = 0
        self._thread = ThreadPoolExecutor(1)
        self._sending: Future[None] | None = None

    def write(self, chunk: bytes) -> None:
        rest = memoryview(chunk)
        while rest:
            amount = min(len(rest), _BLOCK - self._filled)
            self._block[self._filled : self._filled + amount] = rest[:amount]
            self._filled += amount
            rest = rest[amount:]
            if self._filled == _BLOCK:
                self._wait()
                self._sending = self._thread.submit(self._send, self._block)
                self._block, self._other = self._other, self._block
                self._filled = 0

    def _send(self, block: memoryview) -> None:
        start = os.lseek(self._descriptor, 0, os.SEEK_CUR)
        try:
            write_all(self._descriptor, block)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            # The device wants another alignment, or a short write has spoilt ours.
            linux.end_direct(self._descriptor)
            os.lseek(self._descriptor, start, os.SEEK_SET)
            write_all(self._descriptor, block)

    def _wait(self) -> None:
        if self._sending:
            self._sending.result()

    def finish(self) -> None:
        self._wait()
        aligned = self._filled - self._filled % _PAGE
        self._send(self._block[:aligned])
        if aligned < self._filled:
            linux.end_direct(self._descriptor)
            write_all(self._descriptor, self._block[aligned : self._filled])

    def close(self) -> None:
        self._thread.shutdown()
        if self._borrowed:
            self._block = self._other = memoryview(b"")
            _spare_memory.append(self._borrowed.pop())
