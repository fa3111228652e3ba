"""One stored version as a read-only fsspec file system, under the protocol `ocfl`."""

import errno
import io
import os
from collections.abc import Callable
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, BinaryIO, cast

from fsspec import AbstractFileSystem
from fsspec.utils import tokenize

from .backends.locate import Place
from .backends.options import S3Options
from .model.errors import PathNotFoundError
from .model.versions import created_at
from .store.descriptions import FolderEntry
from .store.store import Store


class _OpenFile(io.BufferedReader):
    def __init__(self, file: BinaryIO, measure: Callable[[], int]) -> None:
        super().__init__(cast(io.RawIOBase, file))
        self._measure = measure

    @cached_property
    def size(self) -> int:
        """Callers of fsspec expect this of an open file."""
        return self._measure()


class OcflFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """Without a `version`, it stays at the one that was the head when it was made."""

    protocol = "ocfl"
    cachable = False  # the head may have moved on

    def __init__(
        self,
        root: Place,
        id: str,
        version: str | int | None = None,
        s3: S3Options | None = None,
        **options: object,
    ) -> None:
        super().__init__(**options)
        self._store = Store.open(root, s3=s3)
        self._stored = self._store.object(id)
        self.version = self._stored.resolve(version)
        # Another process, such as a worker of Dask, must open the very same version.
        place = self._store.info().root if isinstance(root, str | os.PathLike) else root
        is_named = isinstance(root, str) and (root.startswith("@") or "://" in root)
        self._arguments = (root if is_named else place, id, self.version, s3)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), self._arguments

    def __dask_tokenize__(self) -> tuple[object, ...]:
        return self._arguments[:3], self._stored.files(self.version)

    @property
    def _fs_token(self) -> str:
        """fsspec compares and hashes file systems by this."""
        place, object_id, version, _ = self._arguments
        draft = self._stored.revision if version == self._stored.head else None
        return str(tokenize(place, object_id, version, draft))

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        return os.fspath(path).removeprefix("ocfl://").strip("/")

    def _described(self, entry: FolderEntry) -> dict[str, Any]:
        kind = "file" if entry.kind == "file" else "directory"
        return {"name": entry.path, "size": entry.size or 0, "type": kind, "digest": entry.digest}

    def ls(self, path: str, detail: bool = True, **options: object) -> list[Any]:
        try:
            entries = self._stored.entries(self._strip_protocol(path), self.version)
            found = [self._described(entry) for entry in entries]
        except PathNotFoundError:
            found = [self.info(path)]
        return found if detail else [item["name"] for item in found]

    def info(self, path: str, **options: object) -> dict[str, Any]:
        path = self._strip_protocol(path)
        try:
            file = self._stored.stat(path, self.version)
            return {"name": path, "size": file.size, "type": "file", "digest": file.digest}
        except PathNotFoundError:
            pass
        try:
            self._stored.entries(path, self.version, limit=0)
        except PathNotFoundError:
            raise _absent(path) from None
        return {"name": path, "size": 0, "type": "directory", "digest": None}

    def modified(self, path: str) -> datetime:
        try:
            time = self._stored.stat(self._strip_protocol(path), self.version).modified
        except PathNotFoundError:
            raise _absent(path) from None
        return datetime.fromtimestamp(created_at(time) or 0, UTC)

    def _open(self, path: str, mode: str = "rb", **options: object) -> BinaryIO:
        if mode != "rb":
            self._refuse(path)
        try:
            file = self._stored.open(self._strip_protocol(path), self.version)
            return _OpenFile(file, lambda: int(self.size(path)))
        except PathNotFoundError:
            raise _absent(path) from None

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: object
    ) -> bytes:
        with self._open(path) as file:
            if start is None and end is None:
                return file.read()
            first, last, _ = slice(start, end).indices(file.seek(0, os.SEEK_END))
            file.seek(first)
            return file.read(max(0, last - first))

    def _refuse(self, path: object, *arguments: object, **options: object) -> None:
        raise PermissionError(errno.EROFS, "a stored version cannot be changed", str(path))

    mkdir = makedirs = rmdir = rm = rm_file = _rm = cp_file = touch = _refuse


def _absent(path: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "the version has no such file", path)
