"""A request's body, made of chunks that are kept as they came."""

from bisect import bisect_right
from typing import Any

from .seekable import SeekableFile

_WORTH_KEEPING = 32 << 10


class Pieces(SeekableFile):
    """Like `BytesIO`, without the copy and the fresh memory that its growing costs."""

    def __init__(self) -> None:
        self._pieces: list[memoryview | bytearray] = []
        self._starts = [0]

    def write(self, piece: Any) -> int:
        """Append a piece. It is copied only if it is small, or if its owner could change it."""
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
        end = self._size()
        if size is not None and size >= 0:
            end = min(end, self._position + size)
        found = []
        while self._position < end:
            index = bisect_right(self._starts, self._position) - 1
            start = self._starts[index]
            found.append(self._pieces[index][self._position - start : end - start])
            self._position += len(found[-1])
        return b"".join(found)

    def _size(self) -> int:
        return self._starts[-1]

    def close(self) -> None:
        self._pieces.clear()
        super().close()
