"""The seeking of a readable file that is not a file of the operating system."""

import io
from abc import abstractmethod


class SeekableFile(io.RawIOBase):
    """A subclass reads from `_position`, and moves it past what it has read."""

    _position = 0

    @abstractmethod
    def _size(self) -> int:
        """This is asked only for a seek from the end, since it may cost a request."""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_CUR:
            offset += self._position
        elif whence == io.SEEK_END:
            offset += self._size()
        if offset < 0:
            raise OSError("cannot seek before the start of a file")
        self._position = offset
        return offset
