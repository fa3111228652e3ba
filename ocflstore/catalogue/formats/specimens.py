"""Stored content as a file that Siegfried can open, under the extension of its logical path."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import NamedTuple

from ...backends.base import CHUNK
from ...backends.oserrors import storage_error
from ...model.errors import ConflictError, OcflStoreError, StorageError
from ...model.paths import base_name
from ...root.open_object import OpenObject
from ...root.root import Root
from ...root.version_tree import Content
from .opinions import extension_of
from .siegfried import Identifiers, Opinion

_END_BYTES = 16 << 20
_BY_ENDS = "only its beginning and its end were read"


class Specimen(NamedTuple):
    id: str
    path: str
    digest: str
    size: int
    extensions: tuple[str, ...]


Outcome = list[Opinion] | OcflStoreError
"""An opinion for each extension, or why there is none."""


class Examiner:
    def __init__(self, root: Root, identifiers: Identifiers, scratch: str, room: int) -> None:
        """Each thread keeps no more than `room` in the folder `scratch`."""
        self._root = root
        self._identifiers = identifiers
        self._scratch = scratch
        self._room = room

    def examine(self, batch: list[Specimen]) -> list[Outcome]:
        contents: dict[str, Content] = {}
        files: dict[Specimen, list[str]] = {}
        with ExitStack() as links:
            for each in batch if self._root.backend.on_disk else ():
                with suppress(
                    OcflStoreError, OSError
                ):  # It is then copied, which says what is wrong.
                    files[each] = self._in_place(self._content_of(each, contents), each, links)
            sizes = {path: each.size for each, paths in files.items() for path in paths}
            found = self._identifiers.identify(sizes) if sizes else {}
        return [self._outcome(each, contents, files.get(each, []), found) for each in batch]

    def _content_of(self, specimen: Specimen, contents: dict[str, Content]) -> Content:
        if specimen.id not in contents:
            contents[specimen.id] = OpenObject(self._root, specimen.id, is_wary=False).content
        if specimen.digest not in contents[specimen.id].inventory.content:
            raise ConflictError(f"{specimen.id!r} has changed meanwhile")
        return contents[specimen.id]

    def _in_place(self, content: Content, specimen: Specimen, links: ExitStack) -> list[str]:
        stored, paths = content.on_disk(specimen.digest), []
        for extension in specimen.extensions if os.path.isfile(stored) else ():
            if stored.isascii() and extension_of(base_name(stored).lower()) == extension:
                paths.append(stored)
            else:
                os.symlink(stored, link := self._scratch_file(specimen, extension))
                links.callback(os.unlink, link)
                paths.append(link)
        return paths

    def _scratch_file(self, specimen: Specimen, extension: str) -> str:
        return os.path.join(self._scratch, specimen.digest[:32] + extension)

    def _outcome(
        self,
        specimen: Specimen,
        contents: dict[str, Content],
        paths: list[str],
        found: Mapping[str, Opinion | None],
    ) -> Outcome:
        opinions = [opinion for path in paths if (opinion := found[path])]
        try:
            content = self._content_of(specimen, contents)
            if len(opinions) < len(specimen.extensions):
                opinions = self._by_copy(content, specimen)
            elif any(opinion.note for opinion in opinions):
                # Damage may be why a signature has not matched, and must not outlast its repair.
                for _ in content.verified(specimen.digest, specimen.path):
                    pass
        except OcflStoreError as error:
            return error
        except OSError as error:
            return storage_error(error, "write", f"a temporary file in {self._scratch}")
        pairs = zip(specimen.extensions, opinions, strict=True)
        return [x if extension else x._replace(is_misnamed=False) for extension, x in pairs]

    def _by_copy(self, content: Content, specimen: Specimen) -> list[Opinion]:
        is_whole, opinions = specimen.size <= self._room, []
        whole = content.verified(specimen.digest, specimen.path)
        path = self._scratch_file(specimen, "")
        try:
            with open(path, "xb") as file:
                file.writelines(whole if is_whole else self._ends(content, specimen))
            for extension in specimen.extensions:
                os.rename(path, path := self._scratch_file(specimen, extension))
                if not (found := self._identifiers.identify({path: os.path.getsize(path)})[path]):
                    raise StorageError(f"the identifier cannot read its copy in {self._scratch}")
                opinions.append(found)
        finally:
            with suppress(OSError):
                os.unlink(path)
        # The middle may be what tells a presentation from any other ZIP file.
        return [x if is_whole else x._replace(is_misnamed=False, note=_BY_ENDS) for x in opinions]

    def _ends(self, content: Content, specimen: Specimen) -> Iterator[bytes]:
        length = min(_END_BYTES, self._room // 2)
        with content.open(specimen.digest, specimen.path) as file:
            for start in (0, specimen.size - length):
                file.seek(start)
                for offset in range(0, length, CHUNK):
                    yield file.read(min(CHUNK, length - offset)) or b""
