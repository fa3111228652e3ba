"""What the status of a local file says, in the terms of every backend."""

import os
import stat

from ..files import Entry
from .system import system


def entry_of(path: str, status: os.stat_result) -> Entry:
    mode = status.st_mode
    if stat.S_ISREG(mode):
        inode = status.st_ino if status.st_nlink > 1 else 0
        return Entry(path, "file", status.st_size, status.st_mtime, "", inode)
    if stat.S_ISDIR(mode):
        return Entry(path, "folder")
    return Entry(path, "link" if stat.S_ISLNK(mode) else "special")


def lasting_stamp_of(status: os.stat_result) -> str:
    """No copy can keep the time of change, whereas inodes differ at each mount of some disks.

    Windows has no time of change, but lasting inodes.
    """
    inode = status.st_ino if system.IS_WINDOWS else 0
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {inode}"
