"""Calls that make files faster or safer to use on Linux. Elsewhere they decline, or do nothing."""

import errno
import mmap
import os
import re
import sys
import threading
from contextlib import suppress
from functools import cache
from typing import Any

_EXT4, _XFS, _NFS = 0xEF53, 0x58465342, 0x6969
_BTRFS, _F2FS, _TMPFS, _OVERLAYFS = 0x9123683E, 0xF2F52010, 0x01021994, 0x794C7630
_NATIVE = {_EXT4, _XFS, _BTRFS, _F2FS, _TMPFS}
# Others, such as FUSE and SMB, may ignore it.
_HONOUR_SYNCFS = {*_NATIVE, _OVERLAYFS}
_SYNC_FILE_RANGE_WRITE = 2
_SYNC_FILE_RANGE_AND_WAIT = 7
_AT_FDCWD, _RENAME_NOREPLACE = -100, 1
_BYTES_PER_HINT, _BYTES_PER_WRITE = 16 << 20, 4096
_hinting = threading.Lock()
_unflushed = 0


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
        libc.fallocate.argtypes = (ctypes.c_int, ctypes.c_int, offset, offset)
    except (ImportError, OSError, AttributeError):
        return None
    return libc


def _file_system(file: int | bytes) -> int | None:
    if (libc := _linux()) is None:
        return None
    import ctypes

    statfs = (ctypes.c_ulong * 64)()
    call = libc.fstatfs if isinstance(file, int) else libc.statfs
    return None if call(file, statfs) else statfs[0] & 0xFFFFFFFF


def can_syncfs(descriptor: int) -> bool:
    return _file_system(descriptor) in _HONOUR_SYNCFS


def has_true_inodes(descriptor: int) -> bool:
    return _file_system(descriptor) in (*_NATIVE, _NFS)


def links_share_locks(path: bytes) -> bool:
    """Whether a lock holds under all its file's names on this disk. With FUSE it may not."""
    return _file_system(path) in _NATIVE


def read_ahead(descriptor: int, size: int) -> None:
    """Have the disk begin to read a file, without waiting for it."""
    if sys.platform == "linux":
        os.posix_fadvise(descriptor, 0, size, os.POSIX_FADV_WILLNEED)


def begin_direct(descriptor: int) -> bool:
    """Have a new file's writes skip the page cache, where that is known to pay."""
    if sys.platform != "linux":
        return False
    if _file_system(descriptor) not in (_EXT4, _XFS):
        return False
    import fcntl

    try:
        fcntl.fcntl(descriptor, fcntl.F_SETFL, os.O_DIRECT)
    except OSError:
        return False
    return True


def reserve(descriptor: int, size: int) -> None:
    """Ask the disk to keep the file in one piece. Call it only if `begin_direct` succeeded."""
    _linux().fallocate(descriptor, 0, 0, size)


def aligned_memory(size: int) -> memoryview:
    """Memory that direct writes accept. In huge pages, it costs the kernel far less to send."""
    if sys.platform != "linux":
        return memoryview(bytearray(size))
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    with suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)


def end_direct(descriptor: int) -> None:
    if sys.platform == "linux":
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_SETFL, 0)


def syncfs(descriptor: int) -> None:
    import ctypes

    if _linux().syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def rename_new(source: bytes, target: bytes) -> bool:
    """Rename without replacing. False if that cannot be done in one step here, as on NFS."""
    if (call := getattr(_linux(), "renameat2", None)) is None:
        return False
    import ctypes

    if not call(_AT_FDCWD, source, _AT_FDCWD, target, _RENAME_NOREPLACE):
        return True
    if (number := ctypes.get_errno()) in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
        return False
    raise OSError(number, os.strerror(number))


def pace(descriptor: int, size: int) -> None:
    """Call it after each write. The disk then works while we hash, and the flush finds little left.

    This is only a hint: that flush still decides, and reports any error.
    """
    global _unflushed
    _unflushed += size + _BYTES_PER_WRITE
    if _unflushed < _BYTES_PER_HINT or not _hinting.acquire(blocking=False):
        return
    _unflushed = 0

    def work(own: int) -> None:
        try:
            _linux().syncfs(own)
            os.close(own)
        finally:
            _hinting.release()

    try:
        if can_syncfs(descriptor):
            threading.Thread(target=work, args=[os.dup(descriptor)], daemon=True).start()
            return
        if (libc := _linux()) is not None:
            libc.sync_file_range(descriptor, 0, 0, _SYNC_FILE_RANGE_WRITE)
    except (OSError, RuntimeError):  # there is no descriptor or thread to spare
        pass
    _hinting.release()


def finish_writeback(descriptor: int) -> None:
    if (libc := _linux()) is not None:
        libc.sync_file_range(descriptor, 0, 0, _SYNC_FILE_RANGE_AND_WAIT)
