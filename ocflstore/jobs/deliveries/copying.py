"""Copying a delivery to another file system, and removing only what that copy has."""

import errno
import os
import shutil
import stat
import sys
from contextlib import suppress
from typing import BinaryIO

from ...backends.access import lift_protection
from ...backends.base import CHUNK
from ...backends.local.system import stamp_of as stamp_of_file
from ...backends.local.system import system
from .stamps import everything_in, is_folder


def native(path: str) -> bytes:
    return system.native(os.fsencode(path))


def flush(*paths: str) -> None:
    for path in paths:
        system.flush(native(path))


def copy_verified(source: str, target: str) -> None:
    """When this returns, the copy is on the medium, and has been read back."""
    folders = []
    for path, status in everything_in(source):
        original, copy = source + path, target + path
        if is_folder(status):
            _require_removable(original, status)
            os.mkdir(copy, 0o700)
            folders.append((original, copy, status))
            continue
        _copy_entry(original, copy, status)
        _copy_facts(original, copy, status)
        if stat.S_ISREG(status.st_mode):
            flush(copy)
        if not _is_alike(original, copy):
            raise OSError(errno.EIO, f"the copy of {original} differs from it")
    for original, copy, status in reversed(folders):
        _copy_facts(original, copy, status)
        flush(copy)


def _require_removable(folder: str, status: os.stat_result) -> None:
    is_ours = sys.platform == "win32" or status.st_uid == os.geteuid()
    if not (is_ours or os.access(folder, os.W_OK)):
        raise OSError(errno.EACCES, f"nothing may be taken out of {folder}")


def _reader(path: str) -> BinaryIO:
    return open(system.open_to_read(native(path)), "rb")


def _copy_entry(original: str, copy: str, status: os.stat_result) -> None:
    if stat.S_ISREG(status.st_mode):
        with _reader(original) as reader, open(system.open_new(native(copy)), "wb") as writer:
            shutil.copyfileobj(reader, writer, CHUNK)
    elif stat.S_ISLNK(status.st_mode):
        os.symlink(os.readlink(original), copy)
    elif sys.platform != "win32" and stat.S_ISFIFO(status.st_mode):
        os.mkfifo(copy)
    else:
        raise OSError(errno.ENOTSUP, f"{original} is a special file, which cannot be copied")


def _copy_facts(original: str, copy: str, status: os.stat_result) -> None:
    if sys.platform != "win32":
        for owners in ((status.st_uid, -1), (-1, status.st_gid)):
            with suppress(OSError):
                os.chown(copy, *owners, follow_symlinks=False)
    with suppress(PermissionError):  # Some disks have no modes. The dates are set first.
        shutil.copystat(original, copy, follow_symlinks=False)
    if stat.S_ISREG(status.st_mode) and status.st_mode & (stat.S_ISUID | stat.S_ISGID):
        # A sender's program must not come to run with our rights.
        os.chmod(copy, status.st_mode & 0o777)


def _is_alike(original: str, copy: str) -> bool:
    """For anything but a folder. False also if the original changes meanwhile."""
    before = os.lstat(original)
    if not os.path.lexists(copy):
        return False
    if stat.S_IFMT(before.st_mode) != stat.S_IFMT(os.lstat(copy).st_mode):
        return False
    if stat.S_ISLNK(before.st_mode):
        return os.readlink(original) == os.readlink(copy)
    if stat.S_ISREG(before.st_mode) and not _has_same_bytes(original, copy):
        return False
    return stamp_of_file(before) == stamp_of_file(os.lstat(original))


def _has_same_bytes(original: str, copy: str) -> bool:
    with _reader(original) as first, _reader(copy) as second:
        system.drop_cache(second.fileno())
        while (chunk := first.read(CHUNK)) == second.read(CHUNK):
            if not chunk:
                return True
    return False


def remove_copied(source: str, target: str) -> None:
    """Remove from `source` what `target` has too. Whatever else it has stays."""
    folders = []
    for path, status in everything_in(source):
        if is_folder(status):
            lift_protection(native(source + path))
            folders.append(path)
        elif _is_alike(source + path, target + path):
            system.unlink(native(source + path))
    for path in reversed(folders):
        try:
            if os.path.isdir(target + path):
                system.remove_folder(native(source + path))
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise


def discard_copy(top: str) -> None:
    """For an unfinished copy, whose original is whole."""
    folders = []
    for path, status in everything_in(top):
        if is_folder(status):
            lift_protection(native(top + path))
            folders.append(top + path)
        else:
            system.unlink(native(top + path))
    for folder in reversed(folders):
        system.remove_folder(native(folder))
