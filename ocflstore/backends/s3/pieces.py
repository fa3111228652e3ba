"""A request's body, made of chunks that are kept as they came."""

import io
from bisect import bisect_right
from typing import Any

_WORTH_KEEPING = 32 << 10


class Pieces(io.RawIOBase):
    """Like `BytesIO`, without the copy and the fresh memory that its growing costs."""

    def __init__(self) -> None:
        self._pieces: list[memoryview | bytearray] = []
        self._starts = [0]
        self._position = 0

    def write(self, piece: Any) -> int:
        """Append. What is small, or could change, is copied after all."""
        view = memoryview(piece)
        keep = len(view) >= _WORTH_KEEPING and isinstance(view.obj, bytes)
        if not keep and self._pieces and isinstance(last := self._pieces[-1], bytearray):
            last.extend(view)
        else:
            self._pieces.append(view if keep else bytearray(view))
            self._starts.append(self._starts[-1])
        self._starts[-1] += len(view)
        return len(view)

    def read(self, size: int | None = -1) -> bytes:
        end = self._starts[-1]
        if size is not None and size >= 0:
            end = min(end, self._position + size)
        found = []
        while self._position < end:
            index = bisect_right(self._starts, self._position) - 1
            start = self._starts[index]
            found.append(self._pieces[index][self._position - start : end - start])
            self._position += len(found[-1])
        return b"".join(found)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._starts[-1])[whence]
        return self._position

    def close(self) -> None:
        self._pieces.clear()
        super().close()
