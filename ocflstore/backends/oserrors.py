"""Operating system errors, as the library's own."""

import errno
import io
import sys
from typing import IO, Any, Literal

from ..model.errors import (
    AccessDeniedError,
    InUseError,
    NoSpaceError,
    StorageError,
    UnreadableError,
)

_ADVICE = {
    errno.ENOSPC: "; free some space and try again",
    errno.EDQUOT: "; free some space and try again",
    errno.EBUSY: "; close whatever uses it, and try again",
    errno.EXDEV: "; OCFLSTORE_WORK_DIR and all of the root must be on one file system",
}


# File systems report a bad checksum as EBADMSG, and broken structures as EUCLEAN.
_BAD_MEDIUM = {errno.EIO, errno.EBADMSG, getattr(errno, "EUCLEAN", errno.EIO)}


Action = Literal[
    "read", "examine", "list", "open", "lock", "create", "make the folder for", "write", "flush",
    "buffer", "buffer a part of", "rename to", "replace", "keep the mode of", "delete", "remove",
    "close",
]  # fmt: skip
"""What failed. A bad medium counts as damage to a file only if that was being read or examined."""


class StaleError(StorageError):
    """On a network file system, the file was replaced or removed while it was in use."""


def is_closed_pipe(error: OSError) -> bool:
    """Windows reports a write to a closed pipe as an invalid argument."""
    is_like_one = sys.platform == "win32" and error.errno == errno.EINVAL and not error.filename
    return isinstance(error, BrokenPipeError) or is_like_one


def storage_error(error: OSError, action: Action, subject: str) -> StorageError:
    kind = StorageError
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        kind = AccessDeniedError
    elif error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        kind = NoSpaceError
    elif error.errno == errno.EBUSY:
        kind = InUseError
    elif error.errno == errno.ESTALE:
        kind = StaleError
    elif error.errno in _BAD_MEDIUM and action in ("read", "examine"):
        kind = UnreadableError
    advice = _ADVICE.get(error.errno or 0, "")
    return kind(f"cannot {action} {subject}: {error.strerror or error}{advice}")


class _Guarded(io.RawIOBase):
    def __init__(self, file: IO[bytes], subject: str) -> None:
        self._file = file
        self._subject = subject

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._file.seek(offset, whence)
        return self._file.tell()

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._file.read(len(buffer))
        except OSError as error:
            raise storage_error(error, "read", self._subject) from error
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


def guarded(file: IO[bytes], subject: str) -> io.BufferedReader:
    """The same seekable file, whose failed reads raise `StorageError`."""
    return io.BufferedReader(_Guarded(file, subject), 1 << 16)
