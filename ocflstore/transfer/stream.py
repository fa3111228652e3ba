"""Bytes that arrive once: passed straight on, or kept in a temporary file."""

import io
import tempfile
import threading
from collections.abc import Iterable, Iterator
from typing import IO, BinaryIO, cast

from ..backends.base import CHUNK
from ..backends.oserrors import storage_error
from ..model.errors import UsageError
from .tree import Tree


def stream_chunks(stream: IO[bytes], name: str) -> Iterator[bytes]:
    try:
        while chunk := stream.read(CHUNK):
            if isinstance(chunk, str):
                raise UsageError(f"the stream for {name} gives text; open it in binary mode")
            yield chunk
        if chunk is None:
            raise UsageError(f"the stream for {name} is non-blocking, so its end cannot be told")
    except OSError as error:
        raise storage_error(error, "read", name) from error


class StreamTree(Tree):
    """One file that can be read one time."""

    sequential = True

    def __init__(self, chunks: Iterator[bytes], name: str, size: int | None = None) -> None:
        self._chunks = chunks
        self.files = {name: size}

    def chunks(self, path: str) -> Iterator[bytes]:
        return self._chunks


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

    def chunks(self, path: str) -> Iterator[bytes]:
        end = self._starts[path] + self.files[path]
        for start in range(self._starts[path], end, CHUNK):
            with self._lock:
                try:
                    self._file.seek(start)
                    chunk = self._file.read(min(CHUNK, end - start))
                except OSError as error:
                    raise storage_error(error, "read", f"the buffered {path}") from error
            yield chunk

    def only_file(self) -> BinaryIO:
        """The seekable contents, when there is one file."""
        self._file.seek(0)
        return cast(BinaryIO, self._file)

    def close(self) -> None:
        self._file.close()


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
