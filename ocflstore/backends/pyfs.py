"""Any PyFilesystem2 file system. Its renames need not be atomic, nor its writes durable."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from copy import copy
from typing import BinaryIO, Self

from ..model.errors import (
    AccessDeniedError,
    ConflictError,
    MissingFileError,
    PreconditionError,
    StorageError,
    UsageError,
)
from ..model.paths import parent
from .base import RenamingBackend
from .files import Entry, Writer
from .local.backend import LocalBackend
from .local.system import system
from .oserrors import Action, guarded, storage_error
from .thread_locks import thread_lock

try:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its use of pkg_resources
        from fs import errors, opener
        from fs.base import FS
        from fs.info import Info
except ImportError as missing:
    raise UsageError(
        "this location needs PyFilesystem2; install it with: pip install 'ocflstore[fs]'"
    ) from missing

_NAMESPACES = ["details", "link"]


class PyFilesystemBackend(RenamingBackend):
    def __init__(
        self, filesystem: FS, location: str | None = None, owned: FS | None = None
    ) -> None:
        self._fs = filesystem
        self._owned = owned
        self.location = location or str(filesystem)
        self._identity: object = id(filesystem)
        with suppress(errors.FSError):
            self._identity = filesystem.getsyspath("/")

    @classmethod
    def from_url(cls, url: str, *, create: bool) -> "PyFilesystemBackend":
        scheme, _, rest = url.partition("://")
        # Messages must not show a password.
        location = url if rest.startswith("/") else f"{scheme}://{rest.rpartition('@')[2]}"
        try:
            try:
                whole, inner = opener.registry.open(url, writeable=False)
            except errors.CreateFailed:
                if not create:
                    raise
                whole, inner = opener.registry.open(url, writeable=True, create=True)
            if inner and create:
                whole.makedirs(inner, recreate=True)
            backend = cls(whole.opendir(inner) if inner else whole, location, whole)
        except (errors.CreateFailed, errors.ResourceNotFound, errors.DirectoryExpected) as error:
            kind = StorageError if create or scheme.startswith("ftp") else MissingFileError
            raise kind(f"cannot open {location}: {error}") from error
        except (opener.errors.OpenerError, opener.errors.UnsupportedProtocol, ValueError) as error:
            raise UsageError(f"cannot use {location}: {error}") from error
        except errors.FSError as error:
            raise StorageError(f"cannot open {location}: {error}") from error
        return backend

    def address(self) -> str:
        if isinstance(self._identity, str):
            return system.real(self._identity)
        inner, path = self._fs, "/"
        while hasattr(inner, "delegate_path"):
            inner, path = inner.delegate_path(path)
        is_remote = self._owned is not None and inner.getmeta().get("network")
        return self.location if is_remote else f"{id(inner)}:{path}".rstrip("/")

    def lasting_stamp(self, path: str) -> str:
        """A folder on this machine is the same copy, however it is named."""
        if isinstance(self._identity, str):
            return LocalBackend(self._identity).lasting_stamp(path)
        return super().lasting_stamp(path)

    def uncached(self) -> Self:
        twin = copy(self)
        twin.skips_cache = isinstance(self._identity, str)
        return twin

    @contextmanager
    def our_errors(self, action: Action, path: str, *, makes_path: bool = False) -> Iterator[None]:
        """Turn PyFilesystem2's errors in the block into the library's own."""
        subject = self.describe(path)
        try:
            yield
        except errors.ResourceNotFound:
            raise MissingFileError(f"{subject} is not there") from None
        except (errors.FileExpected, errors.DirectoryExpected):
            if makes_path:
                raise PreconditionError(f"something is in the way of {subject}") from None
            raise MissingFileError(f"{subject} is not there") from None
        except (errors.FileExists, errors.DirectoryExists, errors.DirectoryNotEmpty):
            raise PreconditionError(f"something is in the way of {subject}") from None
        except (errors.ResourceReadOnly, errors.PermissionDenied) as error:
            raise AccessDeniedError(f"cannot {action} {subject}: {error}") from error
        except errors.FSError as error:
            if isinstance(cause := getattr(error, "exc", None), OSError):
                raise storage_error(cause, action, subject) from error
            raise StorageError(f"cannot {action} {subject}: {error}") from error
        except OSError as error:
            raise storage_error(error, action, subject) from error

    def stat(self, path: str) -> Entry | None:
        with suppress(MissingFileError), self.our_errors("examine", path):
            return _entry(path, self._fs.getinfo("/" + path, _NAMESPACES))
        return None

    def entries(self, folder: str, prefix: str = "") -> Iterator[Entry]:
        with suppress(MissingFileError), self.our_errors("list", folder):
            names = [name for name in self._fs.listdir("/" + folder) if name.startswith(prefix)]
            for name in names:
                if entry := self.stat(f"{folder}/{name}".lstrip("/")):
                    yield entry._replace(path=name)

    def open(self, path: str) -> BinaryIO:
        with self.our_errors("read", path):
            file = self._fs.openbin("/" + path)
        if self.skips_cache:
            with suppress(OSError):
                system.drop_cache(file.fileno())
        return guarded(file, self.describe(path))

    def writer(self, path: str, size: int | None) -> Writer:
        with self.our_errors("create", path, makes_path=True), self._fs.lock():
            self.make_folders(parent(path))
            if self._fs.exists(path):
                raise errors.FileExists(path)
            return _FilesystemWriter(self, path, self._fs.openbin(path, "w"))

    def delete(self, paths: Iterable[str]) -> None:
        for path in paths:
            with suppress(MissingFileError), self.our_errors("delete", path):
                self._fs.remove(path)

    def rename(self, source: str, target: str) -> None:
        with self.our_errors("rename to", target, makes_path=True), self._fs.lock():
            self._fs.getinfo("/" + parent(target))
            if not self._fs.getinfo(source).is_dir:
                if self._fs.isdir(target):
                    raise errors.DirectoryExists(target)
                self._fs.move(source, target, overwrite=True)
                return
            if self._fs.exists(target):
                self._fs.removedir(target)
            self._fs.movedir(source, target, create=True)

    def make_folders(self, folder: str) -> None:
        with self.our_errors("create", folder, makes_path=True):
            self._fs.makedirs("/" + folder, recreate=True)

    def remove_if_empty(self, folder: str) -> bool:
        with suppress(PreconditionError):
            with suppress(MissingFileError), self.our_errors("remove", folder), self._fs.lock():
                self._fs.removedir(folder)
            return True
        return False

    def remove_tree(self, folder: str) -> None:
        with suppress(MissingFileError), self.our_errors("remove", folder):
            self._fs.removetree(folder)

    @contextmanager
    def lock(self, path: str, wait: float, *, is_vital: bool = True) -> Iterator[None]:
        # PyFilesystem2 has no locks on paths, so this holds within one process only.
        with thread_lock((self._identity, path), wait) as is_ours:
            if not is_ours:
                raise ConflictError(f"another writer holds {self.describe(path)}; try again")
            yield

    def flush(self, paths: Iterable[str]) -> None:
        """PyFilesystem2 has no way to ask for it."""

    def flusher(self) -> AbstractContextManager[Callable[[Iterable[str]], None]]:
        return nullcontext(self.flush)

    def close(self) -> None:
        if self._owned is not None:
            with self.our_errors("close", ""):
                self._owned.close()


class _FilesystemWriter(Writer):
    def __init__(self, backend: PyFilesystemBackend, path: str, file: BinaryIO) -> None:
        self._backend = backend
        self._path = path
        self._file = file

    def write(self, chunk: bytes) -> None:
        with self._backend.our_errors("write", self._path):
            self._file.write(chunk)

    def finish(self, sha512: str | None = None) -> None:
        with self._backend.our_errors("write", self._path):
            self._file.close()

    def abort(self) -> None:
        with suppress(StorageError):
            self.finish()
        self._backend.delete([self._path])


def _entry(path: str, info: Info) -> Entry:
    if info.get("link", "target"):
        return Entry(path, "link")
    if info.is_dir:
        return Entry(path, "folder")
    if info.type.name not in ("file", "unknown"):
        return Entry(path, "special")
    modified = info.get("details", "modified") or 0
    return Entry(path, "file", info.size, modified, f"{info.size} {modified}")
