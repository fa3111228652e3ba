"""Small local files, read, hashed and written in batches by another process.

Threads gain nothing on such files: they spend their time waiting for the interpreter's lock.
A worker holds a batch between reading and writing it, so its sender decides on each file by
its digest. It hands back any file that is not as expected, and the ordinary way says why.
"""

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial

from ..backends.access import Sharing
from ..backends.local import linux
from ..backends.local.system import system
from ..backends.local.writer import write_whole
from ..backends.oserrors import storage_error
from ..model.digests import HASHERS, Digests
from ..model.errors import StorageError
from .trees.folder import stamp_of
from .trees.tree import LocalFile
from .worker import Worker, WorkerLostError, can_start_workers

_Files = Mapping[str, tuple[LocalFile, Collection[str]]]
"""Each file with the algorithms that are wanted for it."""


class FileWorker:
    """One worker process, which only one thread may use at a time."""

    def __init__(self) -> None:
        self._worker: Worker | None = None
        self._is_lost = system.IS_WINDOWS or not can_start_workers()  # it needs `dir_fd`

    def read(self, files: _Files, *, skip_cache: bool = False) -> dict[str, Digests]:
        """The digests of those files that could be read, under the same keys."""
        try:
            if files and not self._is_lost:
                self._worker = self._worker or Worker()
                return self._worker.call(partial(_read, files, skip_cache))
        except WorkerLostError:
            self._is_lost = True
        return {}

    def compare(self, paths: dict[str, str]) -> list[str]:
        """The keys of the last `read` whose bytes are those of the file at their path."""
        with suppress(WorkerLostError):
            if paths and self._worker:
                return self._worker.call(partial(_compare, paths))
        return []

    def write(
        self, folder: str, paths: dict[str, str], sharing: Sharing | None = None
    ) -> list[str]:
        """Write files of the last `read` below a folder; return the keys whose path is taken."""
        if not paths:
            return []
        assert self._worker
        try:
            return self._worker.call(partial(_write, folder, paths, sharing))
        except WorkerLostError as error:
            raise StorageError(f"cannot write to {folder}: {error}") from None

    def close(self) -> None:
        if self._worker:
            self._worker.close()


# The rest runs in the worker's process.

_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_OPEN_AT_ONCE = 64
_held: dict[str, bytes] = {}


def _read(files: _Files, skip_cache: bool) -> dict[str, Digests]:
    _held.clear()
    found = {}
    keys = list(files)
    for start in range(0, len(keys), _OPEN_AT_ONCE):
        opened: dict[str, int] = {}
        try:
            # A disk that is asked for many files at once delivers them several times faster.
            for key in keys[start : start + _OPEN_AT_ONCE]:
                path, size, stamp = files[key][0]
                with suppress(OSError):
                    name = path.encode("utf-8", "surrogateescape")
                    opened[key] = descriptor = system.open_to_read(name, stamp is not None)
                    if skip_cache:
                        system.drop_cache(descriptor)
                    linux.read_ahead(descriptor, size)
            for key, descriptor in opened.items():
                if (data := _whole(descriptor, files[key][0])) is not None:
                    _held[key] = data
                    found[key] = {name: HASHERS[name](data).hexdigest() for name in files[key][1]}
        finally:
            for descriptor in opened.values():
                os.close(descriptor)
    return found


def _whole(descriptor: int, file: LocalFile) -> bytes | None:
    _, size, stamp = file
    try:
        data = os.read(descriptor, size + 1)
        is_as_listed = len(data) == size and (
            stamp is None or stamp == stamp_of(os.fstat(descriptor))
        )
    except OSError:
        return None
    return data if is_as_listed else None


def _compare(paths: dict[str, str]) -> list[str]:
    equal = []
    for key, path in paths.items():
        with suppress(OSError):
            descriptor = system.open_to_read(path.encode("utf-8", "surrogateescape"))
            try:
                if os.read(descriptor, len(_held[key]) + 1) == _held[key]:
                    equal.append(key)
            finally:
                os.close(descriptor)
    return equal


def _write(folder: str, paths: dict[str, str], sharing: Sharing | None) -> list[str]:
    taken, path = [], ""
    try:
        # Paths start at this descriptor, so an orphaned worker cannot remake a removed folder.
        top = os.open(folder.encode("utf-8", "surrogateescape"), os.O_RDONLY)
        try:
            for key, path in paths.items():
                try:
                    descriptor = _open_new(top, path.encode(), sharing)
                except (FileExistsError, NotADirectoryError):
                    taken.append(key)
                    continue
                try:
                    if sharing:
                        sharing.apply(descriptor)
                    write_whole(descriptor, _held[key])
                finally:
                    os.close(descriptor)
        finally:
            os.close(top)
    except OSError as error:
        raise storage_error(error, "create", f"{folder}/{path}") from None
    return taken


def _open_new(top: int, path: bytes, sharing: Sharing | None) -> int:
    try:
        return os.open(path, _CREATE, 0o666, dir_fd=top)
    except FileNotFoundError:
        folder = b"."
        for name in path.split(b"/")[:-1]:
            with suppress(FileExistsError):
                os.mkdir(folder := folder + b"/" + name, dir_fd=top)
                if sharing:
                    sharing.apply(folder, top)
        return os.open(path, _CREATE, 0o666, dir_fd=top)
