"""The calls of `system.py` on Windows.

Every path gets the prefix `\\?\\`, which lifts the limit of 260 characters, and has Windows take
names such as `nul` as they are. Our own handles let others rename and delete their files.
"""

import ctypes
import errno
import msvcrt
import os
import random
import re
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ctypes import wintypes
from typing import TypeVar

from ...model import limits

assert sys.platform == "win32"

T = TypeVar("T")

IS_WINDOWS = True
_READ, _WRITE, _DELETE = 0x8000_0000, 0x4000_0000, 0x1_0000
_SHARE_ALL = 7
_CREATE_NEW, _OPEN_EXISTING, _OPEN_ALWAYS = 1, 3, 4
_BACKUP_SEMANTICS, _DELETE_ON_CLOSE = 0x0200_0000, 0x0400_0000
_MOVE_REPLACING, _MOVE_WRITE_THROUGH = 1, 8
_RENAME_INFO_EX, _RENAME_LIKE_POSIX = 22, 3
_DENIED, _SHARING_VIOLATION, _LOCK_VIOLATION, _INVALID_NAME = 5, 32, 33, 123
_BAD_MEDIUM = (23, 30, 483, 1117, 1392)
_NAME_SURROGATE = 0x2000_0000
# A name that is being deleted is denied for a moment, just as one that is forbidden is.
_DENIAL_SECONDS = 0.3
# With a colon a name would mean a hidden stream of another file, and with a backslash a folder.
_NO_NAME = re.compile(rb'[\x00-\x1f<>:"\\|?*]')

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_POINTER, _NUMBER = wintypes.LPVOID, wintypes.DWORD
_kernel.CreateFileW.restype = wintypes.HANDLE
_kernel.CreateFileW.argtypes = (
    wintypes.LPCWSTR,
    _NUMBER,
    _NUMBER,
    _POINTER,
    _NUMBER,
    _NUMBER,
    _POINTER,
)
_kernel.MoveFileExW.argtypes = (wintypes.LPCWSTR, wintypes.LPCWSTR, _NUMBER)
_kernel.FlushFileBuffers.argtypes = (wintypes.HANDLE,)
_kernel.SetFileInformationByHandle.argtypes = (wintypes.HANDLE, ctypes.c_int, _POINTER, _NUMBER)


def _with_slashes(path: str) -> str:
    plain = re.sub(
        r"^//\?/(UNC/)?", lambda match: "//" if match[1] else "", path.replace("\\", "/")
    )
    return plain[:1].upper() + plain[1:]


def absolute(path: str | os.PathLike[str]) -> str:
    return _with_slashes(os.path.abspath(path))


def real(path: str | os.PathLike[str]) -> str:
    return _with_slashes(os.path.realpath(path))


def native(path: bytes) -> bytes:
    drive, rest = os.path.splitdrive(path)
    if _NO_NAME.search(rest):
        raise OSError(errno.ENAMETOOLONG, "Windows cannot hold this name")
    try:
        rest.decode(errors="surrogatepass")
    except UnicodeError:
        raise OSError(errno.ENAMETOOLONG, "Windows cannot hold this name") from None
    top = b"UNC" + drive[1:] if drive.startswith(b"//") else drive
    return b"\\\\?\\" + top.replace(b"/", b"\\") + os.path.normpath(b"/" + rest.lstrip(b"/"))


def user_folder(purpose: str) -> str:
    variable, name = ("APPDATA", "Roaming") if purpose == "config" else ("LOCALAPPDATA", "Local")
    return os.environ.get(variable) or os.path.expanduser(f"~\\AppData\\{name}")


def _is_link(status: os.stat_result) -> bool:
    """Whether it is a symbolic link or a junction."""
    return bool(status.st_reparse_tag & _NAME_SURROGATE)


class _WindowsItem:
    """`stat` asks anew, since a folder's listing lacks inodes and may have outdated sizes."""

    def __init__(self, entry: os.DirEntry[bytes]) -> None:
        self._entry = entry
        self.name = entry.name

    def is_symlink(self) -> bool:
        return _is_link(self._entry.stat(follow_symlinks=False))

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        return self._entry.is_dir() and (follow_symlinks or not self.is_symlink())

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return self._entry.is_file() and (follow_symlinks or not self.is_symlink())

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        if self.is_symlink() and not follow_symlinks:
            return os.stat_result((stat.S_IFLNK, *[0] * 9))
        return _patiently(lambda: os.stat(self._entry.path))


@contextmanager
def scandir(path: bytes) -> Iterator[Iterator[_WindowsItem]]:
    """The folder is closed at once, since an open one cannot be renamed."""
    try:
        entries = _patiently(lambda: list(os.scandir(path)))
    except OSError as error:
        if error.winerror == _INVALID_NAME:
            raise OSError(errno.ENOTDIR, "it is not a folder") from None
        raise
    yield map(_WindowsItem, entries)


def mode_of(status: os.stat_result) -> int | None:
    """Windows has no modes, but only a mark for read-only files."""
    return 0o444 if stat.S_ISREG(status.st_mode) and not status.st_mode & stat.S_IWRITE else None


def _patiently(call: Callable[[], T], *, may_be_open: bool = False) -> T:
    """Repeat a call while another program, such as a virus scanner, holds its file.

    With `may_be_open`, a plain denial may mean that too, and is waited out for as long.
    """
    started = time.monotonic()
    pause = 0.001
    while True:
        try:
            return call()
        except PermissionError as error:
            is_held = error.winerror in (_SHARING_VIOLATION, _LOCK_VIOLATION)
            if error.winerror in _BAD_MEDIUM:
                raise OSError(errno.EIO, error.strerror) from error
            if not is_held and error.winerror != _DENIED:
                raise
            patience = limits.HOLD_SECONDS.value if is_held or may_be_open else _DENIAL_SECONDS
            if time.monotonic() - started > patience:
                if not (is_held or may_be_open):
                    raise
                doubt = "" if is_held else ", or access is denied"
                raise OSError(errno.EBUSY, f"another program has it open{doubt}") from error
        time.sleep(random.uniform(0, pause))
        pause = min(pause * 1.3, 0.05)


def _failure() -> OSError:
    return ctypes.WinError(ctypes.get_last_error())


def _open(path: bytes, access: int, creation: int, flags: int = 0, share: int = _SHARE_ALL) -> int:
    handle = _kernel.CreateFileW(os.fsdecode(path), access, share, None, creation, flags, None)
    if handle == wintypes.HANDLE(-1).value:
        error = _failure()
        if error.winerror == _DENIED and not flags and os.path.isdir(path):
            raise OSError(errno.EISDIR, "it is a folder")
        raise error
    return msvcrt.open_osfhandle(handle, os.O_NOINHERIT)


def open_to_read(path: bytes, follow: bool = False, folder: int | None = None) -> int:
    if not follow and os.path.islink(path):
        raise OSError(errno.ELOOP, "it is a link")
    return _patiently(lambda: _open(path, _READ, _OPEN_EXISTING))


def open_new(path: bytes) -> int:
    return _patiently(lambda: _open(path, _WRITE, _CREATE_NEW))


def make_folder(path: bytes) -> None:
    try:
        _patiently(lambda: os.mkdir(path))
    except FileExistsError:
        if os.path.isfile(path):  # a path through it would only be "not found"
            raise OSError(errno.ENOTDIR, "a file is in the way") from None
        raise


def _unprotected(path: bytes, call: Callable[[], None]) -> None:
    """Make a call that replaces or deletes `path`, and clear a read-only mark that forbids it."""

    def attempt() -> None:
        try:
            call()
        except PermissionError:
            with suppress(OSError):
                if not os.lstat(path).st_mode & stat.S_IWRITE:
                    os.chmod(path, stat.S_IWRITE)
            raise

    _patiently(attempt, may_be_open=True)


def remove_folder(path: bytes) -> None:
    _unprotected(path, lambda: os.rmdir(path))


def unlink(path: bytes) -> None:
    status = _patiently(lambda: os.lstat(path))
    if stat.S_ISDIR(status.st_mode) and not _is_link(status):
        raise OSError(errno.EISDIR, "it is a folder")
    _unprotected(path, lambda: os.unlink(path))


def _move(source: bytes, target: bytes, flags: int) -> None:
    if not _kernel.MoveFileExW(
        os.fsdecode(source), os.fsdecode(target), flags | _MOVE_WRITE_THROUGH
    ):
        raise _failure()


def _replace_open_file(source: bytes, target: bytes) -> bool:
    """NTFS can do this since Windows 10, if the file was opened as we open ours."""
    name = os.fsdecode(target).encode("utf-16-le", "surrogatepass")

    class RenameInfo(ctypes.Structure):
        _fields_ = (
            ("flags", wintypes.DWORD),
            ("folder", wintypes.HANDLE),
            ("length", wintypes.DWORD),
            ("name", ctypes.c_ubyte * (len(name) + 2)),
        )

    info = RenameInfo(_RENAME_LIKE_POSIX, None, len(name))
    ctypes.memmove(info.name, name, len(name))
    descriptor = _open(source, _DELETE, _OPEN_EXISTING)
    try:
        arguments = _RENAME_INFO_EX, ctypes.byref(info), ctypes.sizeof(info)
        return bool(
            _kernel.SetFileInformationByHandle(msvcrt.get_osfhandle(descriptor), *arguments)
        )
    finally:
        os.close(descriptor)


def rename(source: bytes, target: bytes) -> None:
    def move_folder() -> None:
        try:
            _move(source, target, 0)  # with the flag for replacing, it would replace a file
        except FileExistsError:
            with suppress(FileNotFoundError):
                os.rmdir(target)  # raises unless that is an empty folder
            _move(source, target, 0)

    def move_file() -> None:
        try:
            _move(source, target, _MOVE_REPLACING)
        except PermissionError:
            if os.path.isdir(target):
                raise OSError(errno.EISDIR, "it is a folder") from None
            if not _replace_open_file(source, target):
                raise

    if os.path.isdir(source):
        _patiently(move_folder, may_be_open=True)
    else:
        _unprotected(target, move_file)


def rename_new(source: bytes, target: bytes) -> None:
    _patiently(lambda: _move(source, target, 0), may_be_open=True)


def await_replaceable(path: bytes) -> None:
    with suppress(FileNotFoundError):
        os.close(_patiently(lambda: _open(path, _DELETE, _OPEN_EXISTING)))


def flush(path: bytes) -> None:
    """A flush needs the right to write. Where we lack it, we have written nothing to flush."""
    try:
        descriptor = _patiently(lambda: _open(path, _WRITE, _OPEN_EXISTING, _BACKUP_SEMANTICS))
    except PermissionError:
        if os.path.isdir(path) or mode_of(os.lstat(path)):
            return
        raise
    try:
        if not _kernel.FlushFileBuffers(msvcrt.get_osfhandle(descriptor)):
            error = _failure()
            # Shares cannot flush a folder: "incorrect function", "not supported", or "denied".
            if error.winerror not in (1, _DENIED, 50, 87) or not os.path.isdir(path):
                raise error
    finally:
        os.close(descriptor)


def try_lock(path: bytes, create: Callable[[Callable[[], int]], int]) -> int | None:
    """A file that is shared with nobody, and that Windows deletes when its process ends."""

    def attempt() -> int:
        try:
            return _open(path, _READ | _WRITE | _DELETE, _OPEN_ALWAYS, _DELETE_ON_CLOSE, share=0)
        except PermissionError as error:
            if error.winerror == _SHARING_VIOLATION:
                raise BlockingIOError from None
            raise

    with suppress(BlockingIOError):
        return create(lambda: _patiently(attempt))
    return None


def unlock(path: bytes, descriptor: int) -> None:
    os.close(descriptor)


def open_folder(path: bytes) -> int | None:
    return None


def drop_cache(descriptor: int) -> None:
    """Windows has no such call."""
