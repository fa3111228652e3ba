"""System calls that not every platform has. Only access to local files uses them."""

import os
import re
import sys
from functools import cache
from typing import Any

NO_FOLLOW = getattr(os, "O_NOFOLLOW", 0)
# Not blocking, so that a FIFO in a file's place cannot hang us.
READ = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)

# ext4, XFS, Btrfs, F2FS, tmpfs, overlayfs. FUSE and SMB, for two, may ignore syncfs.
_HONOUR_SYNCFS = {0xEF53, 0x58465342, 0x9123683E, 0xF2F52010, 0x01021994, 0x794C7630}
_SYNC_FILE_RANGE_WRITE = 2


@cache
def _linux() -> Any:
    """The C library, on Linux 5.8 or later: before that, syncfs hides write errors."""
    if sys.platform != "linux":
        return None
    if tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < (5, 8):
        return None
    try:
        import ctypes

        libc = ctypes.CDLL(None, use_errno=True)
        offset = ctypes.c_int64
        libc.sync_file_range.argtypes = (ctypes.c_int, offset, offset, ctypes.c_uint)
    except (ImportError, OSError, AttributeError):
        return None
    return libc


def can_syncfs(descriptor: int) -> bool:
    if (libc := _linux()) is None:
        return False
    import ctypes

    statfs = (ctypes.c_ulong * 64)()
    return libc.fstatfs(descriptor, statfs) == 0 and statfs[0] & 0xFFFFFFFF in _HONOUR_SYNCFS


def syncfs(descriptor: int) -> None:
    import ctypes

    if _linux().syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def start_writeback(descriptor: int, offset: int, length: int) -> None:
    """Let the disk work while we hash. This is only a hint; a later flush reports errors."""
    if (libc := _linux()) is not None:
        libc.sync_file_range(descriptor, offset, length, _SYNC_FILE_RANGE_WRITE)


def write_all(descriptor: int, data: bytes) -> None:
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, memoryview(data)[written:])


def fsync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # there, fsync stops at the drive's cache
        import contextlib
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def try_lock(descriptor: int) -> bool:
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
