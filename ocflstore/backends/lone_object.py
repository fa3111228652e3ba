"""An object's own folder, shown as a storage root that holds only it and can only be read."""

import io
from collections.abc import Collection, Iterator
from typing import BinaryIO, Self

from ..model.errors import MissingFileError
from ..model.inventory import OBJECT_DECLARATION, ROOT_DECLARATION, SPECS, declaration_text
from .base import Backend
from .files import Entry

PLACE = "."
"""Where the object lies in that root."""
_NAME = ROOT_DECLARATION + SPECS[-1]
_DECLARATION = Entry(_NAME, "file", len(declaration_text(_NAME)))


def is_object(backend: Backend) -> bool:
    return any(entry.kind == "file" for entry in backend.entries("", OBJECT_DECLARATION))


def _inside(path: str) -> str | None:
    top, _, rest = path.partition("/")
    return rest if top == PLACE else None


class LoneObject(Backend):
    def __init__(self, inner: Backend) -> None:
        self._inner = inner
        self.location = inner.location
        self.has_folders = inner.has_folders
        self.remote = inner.remote

    def stat(self, path: str) -> Entry | None:
        if path in ("", PLACE):
            return Entry(path, "folder")
        if (inner := _inside(path)) is None:
            return _DECLARATION if path == _NAME else None
        return self._inner.stat(inner)

    def stamp(self, path: str) -> str:
        return self._inner.stamp(inner) if (inner := _inside(path)) else ""

    def lasting_stamp(self, path: str) -> str:
        return self._inner.lasting_stamp(inner) if (inner := _inside(path)) else ""

    def entries(self, folder: str, prefix: str = "") -> Iterator[Entry]:
        if (inner := _inside(folder)) is not None:
            return self._inner.entries(inner, prefix)
        top = () if folder else (Entry(PLACE, "folder"), _DECLARATION)
        return (entry for entry in top if entry.path.startswith(prefix))

    def walk(self, folder: str) -> Iterator[Entry]:
        inner = _inside(folder)
        return super().walk(folder) if inner is None else self._inner.walk(inner)

    def sizes(self, folder: str, paths: Collection[str]) -> dict[str, int]:
        inner = _inside(folder)
        return super().sizes(folder, paths) if inner is None else self._inner.sizes(inner, paths)

    def open(self, path: str) -> BinaryIO:
        if inner := _inside(path):
            return self._inner.open(inner)
        if path != _NAME:
            raise MissingFileError(f"{self.describe(path)} is not there")
        return io.BytesIO(declaration_text(_NAME))

    def chunks(self, path: str) -> Iterator[bytes]:
        return self._inner.chunks(inner) if (inner := _inside(path)) else super().chunks(path)

    def spare_memory(self) -> None:
        self._inner.spare_memory()

    def uncached(self) -> Self:
        return type(self)(self._inner.uncached())

    def address(self) -> str:
        return self._inner.address()

    def describe(self, path: str) -> str:
        return self._inner.describe(_inside(path) or "")

    def close(self) -> None:
        self._inner.close()
