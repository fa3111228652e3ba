"""What every backend says of its files, and how it takes a new one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

DIRECT_IO_MIN_BYTES = 192 << 10
"""From this size on, waiting for a local disk costs less than filling the page cache."""


class Entry(NamedTuple):
    """A file or folder, named relative to the folder that was listed."""

    path: str
    kind: Literal["file", "folder", "link", "special", "marker"]
    size: int = 0
    modified: float = 0
    stamp: str = ""
    """Changes whenever the file does."""
    shared_inode: int = 0
    """Set for a file with several hard links."""

    @property
    def lasting_stamp(self) -> str:
        # A listing may tell the time more exactly than a look at one key does.
        return f"{self.size} {int(self.modified) if self.stamp else self.modified} {self.stamp}"


class Writer(ABC):
    """A new file, written in pieces. It ends with exactly one `finish` or `abort`."""

    @abstractmethod
    def write(self, chunk: bytes) -> None: ...

    @abstractmethod
    def finish(self, sha512: str | None = None) -> None: ...

    @abstractmethod
    def abort(self) -> None: ...

    @contextmanager
    def finishing(self, sha512: str | None = None) -> Iterator["Writer"]:
        """The file is kept only if the block ends normally."""
        try:
            yield self
            self.finish(sha512)
        except BaseException:
            self.abort()
            raise
