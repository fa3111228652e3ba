"""Bytes that arrive once: passed straight on, or kept in a temporary file."""

import io
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO, cast

from ...backends.base import CHUNK, Backend
from ...backends.oserrors import storage_error
from ...backends.seekable import SeekableFile
from ...model.errors import UsageError
from ...model.types import Readable
from .tree import Tree


class _CallersError(Exception):
    """Carries an error of the caller's stream past the code that words the storage's errors."""

    def __init__(self, error: Exception) -> None:
        self.error = error


@contextmanager
def callers_errors() -> Iterator[None]:
    """Whatever reads `stream_chunks` must do so in this block."""
    try:
        yield
        return
    except _CallersError as carrier:
        error = carrier.error
    raise error


def as_stream(source: Any) -> Readable | None:
    """None unless it is bytes, a stream, or an iterable of bytes. A list may be one of paths."""
    if isinstance(source, bytes | bytearray | memoryview):
        return io.BytesIO(source)
    if isinstance(source, str | Mapping | Backend):
        return None
    if hasattr(source, "read"):
        return cast(Readable, source)
    if isinstance(source, list | tuple):
        is_bytes = source and isinstance(source[0], bytes | bytearray | memoryview)
    else:
        is_bytes = isinstance(source, Iterable)
    return io.BufferedReader(ChunkReader(map(_as_bytes, source))) if is_bytes else None


def _as_bytes(piece: Any) -> bytes:
    if not isinstance(piece, bytes | bytearray | memoryview):
        raise UsageError(f"an iterable source must give bytes, not {type(piece).__name__}")
    return bytes(piece)


def stream_chunks(stream: Readable, name: str) -> Iterator[bytes]:
    while True:
        try:
            chunk = stream.read(CHUNK)
        except Exception as error:
            raise _CallersError(error) from None
        if chunk is None:
            raise UsageError(f"the stream for {name} is non-blocking, so its end cannot be told")
        if not chunk:
            return
        if isinstance(chunk, str):
            raise UsageError(f"the stream for {name} gives text; open it in binary mode")
        yield bytes(chunk)  # a stream may reuse its buffer while other threads hash it


class StreamTree(Tree):
    """One file that can be read one time, unless it is kept."""

    def __init__(self, chunks: Iterator[bytes], name: str, size: int | None = None) -> None:
        self._chunks = chunks
        self._spool: Spool | None = None
        self.files = {name: size}
        self.sequential = True

    def keep(self) -> None:
        if self._spool is None:
            self._spool = Spool()
            self._spool.add(next(iter(self.files)), self._chunks)
            self.files, self.sequential = self._spool.files, False

    def chunks(self, path: str) -> Iterator[bytes]:
        return self._spool.chunks(path) if self._spool else self._chunks

    def open(self, path: str) -> BinaryIO | None:
        return self._spool.open(path) if self._spool else None

    def close(self) -> None:
        if self._spool:
            self._spool.close()


class Spool(Tree):
    """Files kept one after another in a temporary file that has no name to leave behind."""

    def __init__(self) -> None:
        self.files: dict[str, int] = {}
        self._starts: dict[str, int] = {}
        self._file = tempfile.SpooledTemporaryFile(8 * CHUNK)  # noqa: SIM115
        self._lock = threading.Lock()

    def add(self, path: str, chunks: Iterable[bytes]) -> None:
        with self._lock:
            try:
                start = self._file.seek(0, io.SEEK_END)
                size = sum(map(self._file.write, chunks))
                self._file.flush()
            except OSError as error:
                raise storage_error(error, "buffer", f"{path} in the temporary folder") from error
            self._starts[path], self.files[path] = start, size

    def read_at(self, path: str, offset: int, length: int) -> bytes:
        with self._lock:
            try:
                self._file.seek(self._starts[path] + offset)
                return self._file.read(max(0, min(length, self.files[path] - offset)))
            except OSError as error:
                raise storage_error(error, "read", f"the buffered {path}") from error

    def chunks(self, path: str) -> Iterator[bytes]:
        return (self.read_at(path, start, CHUNK) for start in range(0, self.files[path], CHUNK))

    def open(self, path: str) -> BinaryIO:
        return io.BufferedReader(_SpooledFile(self, path))

    def close(self) -> None:
        self._file.close()

    def __del__(self) -> None:
        self.close()


class _SpooledFile(SeekableFile):
    def __init__(self, spool: Spool, path: str) -> None:
        self._spool = spool
        self._path = path

    def _size(self) -> int:
        return self._spool.files[self._path]

    def readinto(self, buffer: Any) -> int:
        data = self._spool.read_at(self._path, self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


class ChunkReader(io.RawIOBase):
    """Chunks as a file, for parsers that want one."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = iter(chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "memoryview | bytearray") -> int:  # type: ignore[override]
        while not self._rest:
            if (chunk := next(self._chunks, None)) is None:
                return 0
            self._rest = memoryview(chunk)
        piece, self._rest = self._rest[: len(buffer)], self._rest[len(buffer) :]
        buffer[: len(piece)] = piece
        return len(piece)
