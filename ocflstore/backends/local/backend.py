"""A folder on a local disk."""

import errno
import os
import stat
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from copy import copy
from functools import cached_property, partial
from itertools import chain, count, islice
from typing import BinaryIO, Self

from ...model.errors import (
    AccessDeniedError,
    ConflictError,
    MissingFileError,
    OcflStoreError,
    PreconditionError,
    RefusedError,
    StorageError,
    UnreadableError,
    UsageError,
)
from ...model.inventory import ROOT_DECLARATION, SPECS
from ...model.limits import Limit
from ...model.paths import ancestors, folders_of, is_within, join, parent
from ...model.portable import windows_refuses
from ..access import Sharing, copy_access, lift_protection
from ..base import CHUNK, Backend, RenamingBackend
from ..capabilities import Lack
from ..files import Entry, Writer
from ..options import S3Options
from ..oserrors import Action, guarded, storage_error
from . import linux, trials
from .entries import entry_of, lasting_stamp_of
from .lock import file_lock, has_locks, machine_lock, remove_lock_file
from .names import decode_name, encode_name
from .small_folder import SmallFolder, contents_of
from .system import system, write_all
from .writer import LocalWriter, write_whole

_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG)
_NOT_A_FILE = (*_ABSENT, errno.EISDIR, errno.ELOOP, errno.ENXIO)
_TAKEN = (errno.EEXIST, errno.ENOTEMPTY, errno.ENOTDIR, errno.EISDIR)
_BAD_NAME = (errno.EINVAL, errno.EILSEQ)
_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_REFUSED_NAME = "this disk, like Windows, cannot hold that name"
# syncfs also waits for other programs' data, so it pays only for many files.
_MANY_PATHS = 100
# Most files are small, and a large buffer costs more than a read.
_FIRST_READ = 1 << 16
# Some disks refuse a name as if its folder were absent, however often that is made.
_MOST_REMAKES = 1000
_LONGEST_TICK = 3
_MOST_LINKED_LOCKS = 1000


class LocalBackend(RenamingBackend):
    has_windows_names = defers_deleting = system.IS_WINDOWS

    _has_locks: bool | None = None

    def __init__(self, folder: str | os.PathLike[str], *, accepts_advisory: bool = False) -> None:
        if not os.fspath(folder) or "\0" in os.fspath(folder):
            raise UsageError(f"{os.fspath(folder)!r} is not a path")
        self.location = system.absolute(folder)
        self._top = os.fsencode(self.location).rstrip(b"/") + b"/"
        # A subclass may change how files are read and written, and workers would bypass that.
        self.on_disk = decode_name(self._top) if type(self) is LocalBackend else None
        self.has_lasting_address = self.can_be_reopened = bool(self.on_disk)
        self.accepts_advisory = accepts_advisory
        self.options = S3Options(single_writer=accepts_advisory)
        self.max_path_bytes = _path_setting(self._top, "PC_PATH_MAX", 4096) - len(self._top) - 1
        self.max_name_bytes = min(255, _path_setting(self._top, "PC_NAME_MAX", 255))

    def address(self) -> str:
        return system.real(self.location)

    def uncached(self) -> Self:
        twin = copy(self)
        twin.skips_cache = True
        return twin

    def at_one_look(self, folder: str) -> Backend:
        if self.skips_cache or not self.on_disk:
            return self
        contents = contents_of(self._top + encode_name(folder))
        return SmallFolder(self, folder, contents) if contents else self

    def share_like_top(self) -> None:
        self.sharing = Sharing.of(self._top)

    def copy_access(self, source: str, target: str) -> None:
        try:
            copy_access(self._full(source), self._full(target))
        except OSError as error:
            raise self._failure(error, "keep the mode of", source) from error

    def hide_folder(self, folder: str) -> None:
        with suppress(OSError):
            os.chmod(full := self._full(folder), stat.S_IMODE(os.stat(full).st_mode) & ~0o077)

    def remove_top_if_empty(self) -> None:
        with suppress(OSError):
            os.rmdir(system.native(os.fsencode(self.location)))

    def _full(self, path: str) -> bytes:
        return system.native(self._top + path.encode("utf-8", "surrogateescape"))

    def _failure(self, error: OSError, action: Action, path: str) -> StorageError:
        return storage_error(error, action, self.describe(path))

    def _failure_to_read(self, error: OSError, path: str) -> OcflStoreError:
        if error.errno in _NOT_A_FILE:
            return MissingFileError(f"{self.describe(path)} is not there")
        return self._failure(error, "read", path)

    def _failure_to_make(self, error: OSError, action: Action, path: str) -> OcflStoreError:
        if error.errno in _TAKEN:
            return PreconditionError(f"something is in the way of {self.describe(path)}")
        if error.errno in (*_BAD_NAME, errno.ENOENT) and windows_refuses(path):
            return RefusedError(f"cannot {action} {self.describe(path)}: {_REFUSED_NAME}")
        return self._failure(error, action, path)

    def stat(self, path: str) -> Entry | None:
        try:
            return entry_of(path, os.lstat(self._full(path)))
        except OSError as error:
            if error.errno in _ABSENT:
                return None
            raise self._failure(error, "examine", path) from error

    def stamp(self, path: str) -> str:
        try:
            status = os.lstat(self._full(path))
        except OSError:  # whoever reads the file will meet the error too
            return ""
        stamp = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"
        # Within one tick of a coarse clock, a file may yet change and keep all of these.
        if trials.is_coarse(status) and abs(time.time() - status.st_mtime) < _LONGEST_TICK:
            return f"{stamp} {os.urandom(4).hex()}"
        return stamp

    def lasting_stamp(self, path: str) -> str:
        try:
            return lasting_stamp_of(os.lstat(self._full(path)))
        except OSError as error:
            if error.errno in _ABSENT:
                return ""
            raise self._failure(error, "examine", path) from error

    def children(self, folder: str) -> tuple[list[str], list[str]]:
        if not self.on_disk:
            return super().children(folder)
        folders: list[str] = []
        others: list[str] = []
        try:
            with system.scandir(self._full(folder)) as listing:
                for item in listing:
                    names = folders if item.is_dir(follow_symlinks=False) else others
                    names.append(item.name.decode("utf-8", "surrogateescape"))
        except OSError as error:
            if error.errno not in _ABSENT:
                raise self._failure(error, "list", folder) from error
        return folders, others

    def sizes(self, folder: str, paths: Collection[str]) -> dict[str, int]:
        found: dict[str, int] = {}
        if not paths:
            return found
        top = None
        with suppress(OSError):
            # From an open folder, the kernel has the least to look up for each file.
            top = system.open_folder(self._full(folder))
        if top is None:
            return super().sizes(folder, paths)
        try:
            for path in paths:
                try:
                    status = os.lstat(path.encode("utf-8", "surrogateescape"), dir_fd=top)
                except OSError as error:
                    failure = self._failure(error, "examine", join(folder, path))
                    if error.errno in _ABSENT or isinstance(failure, UnreadableError):
                        continue
                    raise failure from error
                if stat.S_ISREG(status.st_mode):
                    found[path] = status.st_size
        finally:
            os.close(top)
        return found

    def entries(self, folder: str, prefix: str = "") -> Iterator[Entry]:
        return self._scan(folder, encode_name(prefix), "")

    def _entries_below(self, top: str, folder: str) -> list[Entry]:
        if not self.on_disk:
            return super()._entries_below(top, folder)
        return list(self._scan(join(top, folder), b"", folder and f"{folder}/"))

    def _scan(self, folder: str, prefix: bytes, above: str) -> Iterator[Entry]:
        try:
            with system.scandir(self._full(folder)) as listing:
                for item in listing:
                    if prefix and not item.name.startswith(prefix):
                        continue
                    name = above + item.name.decode("utf-8", "surrogateescape")
                    if item.is_dir(follow_symlinks=False):
                        yield Entry(name, "folder")
                        continue
                    try:
                        status = item.stat(follow_symlinks=False)
                    except FileNotFoundError:
                        continue
                    except OSError as error:
                        if not isinstance(self._failure(error, "examine", name), UnreadableError):
                            raise
                        yield Entry(name, "file")  # its reader will meet the error too
                        continue
                    yield entry_of(name, status)
        except OSError as error:
            if error.errno not in _ABSENT:
                raise self._failure(error, "list", folder) from error

    def open(self, path: str) -> BinaryIO:
        try:
            raw = open(self._full(path), "rb", buffering=0, opener=_open_for_reading)  # noqa: SIM115
        except OSError as error:
            raise self._failure_to_read(error, path) from error
        if self.skips_cache:
            system.drop_cache(raw.fileno())
        return guarded(raw, self.describe(path))

    def chunks(self, path: str) -> Iterator[bytes]:
        try:
            descriptor = system.open_to_read(self._full(path))
            try:
                if self.skips_cache:
                    system.drop_cache(descriptor)
                size = _FIRST_READ
                while chunk := os.read(descriptor, size):
                    yield chunk
                    if len(chunk) == size:
                        size = CHUNK
            finally:
                os.close(descriptor)
        except OSError as error:
            raise self._failure_to_read(error, path) from error

    def read_as_listed(self, path: str, size: int) -> bytes | None:
        if self.on_disk and not self.skips_cache:
            try:
                descriptor = system.open_to_read(self._full(path))
                try:
                    # Asking for one byte more shows a file that has grown, at no extra call.
                    if len(data := os.read(descriptor, size + 1)) == size:
                        return data
                finally:
                    os.close(descriptor)
            except OSError as error:
                raise self._failure_to_read(error, path) from error
        return None

    def read(self, path: str, limit: Limit) -> bytes:
        """Most metadata is so small that setting up a stream would cost more than reading it."""
        if self.on_disk and not self.skips_cache:
            try:
                descriptor = system.open_to_read(self._full(path))
                try:
                    data = os.read(descriptor, _FIRST_READ)
                    if len(data) <= limit.value and not os.read(descriptor, 1):
                        return data
                finally:
                    os.close(descriptor)
            except OSError as error:
                raise self._failure_to_read(error, path) from error
        return super().read(path, limit)

    def _open_new(self, path: str, make: Callable[[], int] | None = None) -> int:
        for attempt in count():
            try:
                descriptor = make() if make else system.open_new(self._full(path))
                break
            except FileNotFoundError:
                # The folder is not made yet, or another writer has just removed it as empty.
                if not parent(path) or attempt > _MOST_REMAKES:
                    raise
                self.make_folders(parent(path))
            except PermissionError:
                if not self._remove_unshared(path):
                    raise
        if self.sharing:
            self.sharing.apply(descriptor)
        return descriptor

    def _remove_unshared(self, path: str) -> bool:
        """A colleague may have died between making a folder above `path` and setting its mode."""
        if not self.sharing:
            return False
        for folder in ancestors(path):
            with suppress(OSError):
                if sys.platform != "win32" and os.lstat(self._full(folder)).st_uid != os.geteuid():
                    os.rmdir(self._full(folder))
                    return True
        return False

    def create(self, path: str, data: bytes, sha512: str | None = None) -> None:
        try:
            descriptor = self._open_new(path)
            try:
                write_whole(descriptor, data)
            finally:
                os.close(descriptor)
        except OSError as error:
            raise self._failure_to_make(error, "create", path) from error

    def create_folder(self, folder: str, files: Mapping[str, bytes]) -> None:
        top = None
        if self.on_disk and self.make_new_folder(folder):
            with suppress(OSError):
                top = system.open_folder(self._full(folder))
        if top is None:
            return super().create_folder(folder, files)
        path = ""
        try:
            for path in sorted(folders_of(files)):
                os.mkdir(path.encode(), dir_fd=top)
            for path, data in files.items():
                descriptor = os.open(path.encode(), _CREATE, 0o666, dir_fd=top)
                try:
                    write_all(descriptor, data)
                finally:
                    os.close(descriptor)
            linux.pace(top, sum(map(len, files.values())))
        except OSError as error:
            raise self._failure_to_make(error, "create", f"{folder}/{path}") from error
        finally:
            os.close(top)

    def writer(self, path: str, size: int | None) -> Writer:
        try:
            descriptor = self._open_new(path)
        except OSError as error:
            raise self._failure_to_make(error, "create", path) from error
        return LocalWriter(descriptor, size, self.describe(path), lambda: self.delete([path]))

    def delete(self, paths: Iterable[str]) -> None:
        for path in paths:
            try:
                system.unlink(self._full(path))
            except OSError as error:
                if error.errno not in _ABSENT:
                    raise self._failure(error, "delete", path) from error

    def rename(self, source: str, target: str) -> None:
        try:
            system.rename(self._full(source), self._full(target))
        except FileNotFoundError:
            raise MissingFileError(f"there is no folder for {self.describe(target)}") from None
        except OSError as error:
            if isinstance(error, PermissionError) and self._is_folder_in_the_way(source, target):
                return self.rename(source, target)
            raise self._failure_to_make(error, "rename to", target) from error

    def await_replaceable(self, paths: Iterable[str]) -> None:
        for path in paths:
            try:
                system.await_replaceable(self._full(path))
            except OSError as error:
                raise self._failure(error, "replace", path) from error

    def ignores_case(self) -> bool:
        """In a root, its declaration shows this. Elsewhere it takes a scratch folder."""
        if system.IS_WINDOWS:
            return True
        if self._declaration():
            return super().ignores_case()
        return not trials.passes_near(self.location, trials.keeps_case)

    def _declaration(self) -> str | None:
        return next(filter(self.stat, (ROOT_DECLARATION + spec for spec in SPECS)), None)

    def refusal(self, path: str) -> str | None:
        return _REFUSED_NAME if windows_refuses(path) and self._refuses_some_names else None

    @cached_property
    def _refuses_some_names(self) -> bool:
        """A root takes no scratch folder. There it shows only if a dot at the end is dropped."""
        if self.has_windows_names:
            return True
        if not (declaration := self._declaration()):
            return not trials.passes_near(self.location, trials.takes_all_names)
        try:
            return bool(os.lstat(self._full(f"{declaration}.")))
        except OSError as error:
            return error.errno in _BAD_NAME

    def lacks(self, scratch: str) -> set[Lack]:
        self.make_folders(scratch)
        try:
            found = trials.lacks_in(self._top + encode_name(scratch))
        except OSError as error:
            raise self._failure(error, "write", scratch) from error
        return found if self._has_locks else {Lack.LOCKS, *found}

    def link(self, source: str, target: str) -> bool:
        with suppress(OSError):  # The caller then copies, and so meets any lasting error.
            os.link(self._full(source), self._full(target), follow_symlinks=system.IS_WINDOWS)
            return True
        return False

    def _is_folder_in_the_way(self, source: str, target: str) -> bool:
        """Some SMB shares deny a rename onto any folder. An empty one is removed here."""
        if not (os.path.isdir(self._full(source)) and os.path.isdir(self._full(target))):
            return False
        if any(self.entries(target)) or not self.remove_if_empty(target):
            raise PreconditionError(f"something is in the way of {self.describe(target)}")
        return True

    def make_folders(self, folder: str) -> None:
        try:
            if not folder:
                _make_durably(system.native(self._top.rstrip(b"/") or b"/"))
                return
            pending, remakes = [folder], _MOST_REMAKES + folder.count("/")
            while pending:
                try:
                    system.make_folder(self._full(pending[-1]))
                    if self.sharing:
                        self.sharing.apply(self._full(pending[-1]))
                except PermissionError:
                    if not self._remove_unshared(pending[-1]):
                        raise
                    continue
                except FileExistsError:
                    if os.path.islink(self._full(pending[-1])):
                        os.stat(self._full(pending[-1]))  # This raises for a dangling link.
                except FileNotFoundError:
                    if not parent(pending[-1]) or (remakes := remakes - 1) < 0:
                        raise
                    pending.append(parent(pending[-1]))
                    continue
                pending.pop()
        except OSError as error:
            raise self._failure_to_make(error, "create", folder) from error

    def make_new_folder(self, folder: str) -> bool:
        if not self.sharing:
            try:
                system.make_folder(self._full(folder))
                return True
            except OSError:  # The longer way knows what each failure means.
                pass
        return super().make_new_folder(folder)

    def remove_if_empty(self, folder: str) -> bool:
        try:
            system.remove_folder(self._full(folder))
        except OSError as error:
            if error.errno in (*_TAKEN, errno.EBUSY):
                return False
            if error.errno not in _ABSENT:
                raise self._failure(error, "remove", folder) from error
        return True

    def allow_removal(self, folder: str) -> None:
        folders = [folder]
        for current in folders:
            if not lift_protection(self._full(current)):
                raise AccessDeniedError(
                    f"cannot remove what {self.describe(current)} holds: permission denied"
                )
            folders += [f"{current}/{e.path}" for e in self.entries(current) if e.kind == "folder"]

    def remove_tree(self, folder: str) -> None:
        # `shutil.rmtree` recurses, and would fail on a path of two thousand levels.
        folders = [folder]
        failures = []
        for current in folders:
            try:
                try:
                    folders += self._remove_files_in(current)
                except AccessDeniedError:
                    if lift_protection(self._full(current)):
                        folders += self._remove_files_in(current)
                    elif not self.remove_if_empty(current):
                        raise
            except StorageError as error:
                failures.append(error)
        for current in reversed(folders):
            try:
                self.remove_if_empty(current)
            except StorageError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def _remove_files_in(self, folder: str) -> list[str]:
        """Return the folders that are left in it."""
        children = [(f"{folder}/{entry.path}", entry.kind) for entry in self.entries(folder)]
        folders = [path for path, kind in children if kind == "folder"]
        if folders:
            lift_protection(self._full(folder))  # Removing these folders later needs it.
        self.delete(path for path, kind in children if kind != "folder")
        return folders

    @contextmanager
    def lock(self, path: str, wait: float, *, is_vital: bool = True) -> Iterator[None]:
        full, create = self._full(path), partial(self._open_new, path)
        with ExitStack() as stack:
            try:
                if self._has_locks is None:
                    self._has_locks = has_locks(full, create)
                if is_vital and not (self._has_locks or self.accepts_advisory):
                    self._has_locks = None  # A share's lock service may come back.
                    raise StorageError(
                        f"the disk of {self.location} has no working locks, so two writers at "
                        "once could damage an object; if only one will write at a time, give "
                        "--single-writer or set OCFLSTORE_SINGLE_WRITER=1"
                    )
                take = file_lock if self._has_locks else machine_lock
                is_held = stack.enter_context(take(full, wait, create))
            except OSError as error:
                raise self._failure(error, "lock", path) from error
            if not is_held:
                raise ConflictError(f"another writer holds {self.describe(path)}; try again")
            yield

    @contextmanager
    def locks(self, paths: Sequence[str], wait: float) -> Iterator[None]:
        """A link to a locked file is locked too, and costs far less than a file of its own."""
        first, *others = paths
        with ExitStack() as stack:
            stack.enter_context(self.lock(first, wait))
            can_link = others and self._has_locks and linux.links_share_locks(self._full(first))
            for path in others:
                if can_link and self.link(first, path):
                    stack.callback(remove_lock_file, self._full(path))
                else:
                    stack.enter_context(self.lock(path, wait))
            yield

    def most_locks(self) -> int:
        return _MOST_LINKED_LOCKS if linux.links_share_locks(self._top) else super().most_locks()

    def flush(self, paths: Iterable[str]) -> None:
        for path in paths:
            try:
                system.flush(self._full(path))
            except FileNotFoundError:
                raise MissingFileError(f"{self.describe(path)} has vanished") from None
            except OSError as error:
                raise self._failure(error, "flush", path) from error

    @contextmanager
    def flusher(self) -> Iterator[Callable[[Iterable[str]], None]]:
        # syncfs reports only the errors that happen after its descriptor is opened.
        try:
            descriptor = system.open_folder(self._top)
        except OSError as error:
            raise self._failure(error, "open", "") from error
        if descriptor is None:
            yield self.flush
            return

        def flush(paths: Iterable[str]) -> None:
            first = list(islice(rest := iter(paths), _MANY_PATHS))
            if len(first) < _MANY_PATHS or not linux.can_syncfs(descriptor):
                self.flush(chain(first, rest))
                return
            try:
                linux.syncfs(descriptor)
            except OSError as error:
                raise self._failure(error, "flush", "") from error

        try:
            yield flush
        finally:
            os.close(descriptor)

    def outside_folder(self, folder: str) -> str:
        real, top = system.real(folder), self.address()
        try:
            usable = os.path.isdir(real) and os.stat(real).st_dev == os.stat(top).st_dev
        except OSError as error:
            raise self._failure(error, "examine", "") from error
        if not usable or is_within(real, top.rstrip("/")):
            raise UsageError(
                f"the work folder {folder} must exist outside the root, on the same file system"
            )
        return decode_name(os.fsencode(os.path.relpath(real, top).replace(os.sep, "/")))


def _open_for_reading(path: bytes | str, flags: int) -> int:
    return system.open_to_read(os.fsencode(path))


def _make_durably(folder: bytes) -> None:
    if not os.path.isdir(folder):
        above = os.path.dirname(folder)
        if not os.path.lexists(above):
            _make_durably(above)
        os.makedirs(folder, exist_ok=True)
        with suppress(PermissionError):  # a drop box can be written but not opened
            system.flush(above)


def _path_setting(folder: bytes, name: str, default: int) -> int:
    """Windows is held to Linux's limits, so that a root can move between the two."""
    for candidate in (folder, b"/"):
        with suppress(OSError, ValueError):
            if sys.platform != "win32" and (value := os.pathconf(candidate, name)) > 0:
                return value
    return default
