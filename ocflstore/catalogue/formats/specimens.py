"""Stored content as a file that Siegfried can open, under the extension of its logical path."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from ...backends.base import CHUNK
from ...backends.oserrors import storage_error
from ...model.paths import base_name
from ...root.version_tree import Content
from .opinions import extension_of
from .siegfried import Identifiers, Opinion

_END_BYTES = 16 << 20
_BY_ENDS = "only its beginning and its end were read"


class Specimen(NamedTuple):
    id: str
    path: str
    digest: bytes
    size: int
    extensions: list[str]


class Examiner:
    def __init__(self, identifiers: Identifiers, scratch: str, room: int) -> None:
        """A copy in the folder `scratch` takes no more than `room`."""
        self._identifiers = identifiers
        self._scratch = scratch
        self._room = room

    def examine(self, content: Content, specimen: Specimen) -> list[Opinion]:
        """One for each extension. It raises if the content is damaged, and has none then."""
        stem = os.path.join(self._scratch, specimen.digest.hex()[:32])
        try:
            if content.backend.on_disk and (found := self._in_place(content, specimen, stem)):
                return found
            return self._by_copy(content, specimen, stem)
        except OSError as error:
            raise storage_error(error, "write", f"a temporary file in {self._scratch}") from error
        finally:
            for ending in ("", *specimen.extensions):
                with suppress(OSError):
                    os.unlink(stem + ending)

    def _opinion(self, file: str, specimen: Specimen, extension: str) -> Opinion:
        found = self._identifiers.identify(file, specimen.size)
        return found if extension else found._replace(is_misnamed=False)

    def _in_place(self, content: Content, specimen: Specimen, stem: str) -> list[Opinion]:
        """Empty where a link is needed and cannot be made, as on Windows."""
        digest, found = specimen.digest.hex(), []
        stored = content.on_disk(digest)
        if not os.path.isfile(stored):
            return []
        for extension in specimen.extensions:
            is_usable = stored.isascii() and extension_of(base_name(stored).lower()) == extension
            if not is_usable:
                try:
                    os.symlink(stored, stem + extension)
                except OSError:
                    return []
            found.append(
                self._opinion(stored if is_usable else stem + extension, specimen, extension)
            )
        # Damage may be why a signature has not matched, and must not outlast its repair here.
        if any(opinion.note for opinion in found):
            for _ in content.verified(digest, specimen.path):
                pass
        return found

    def _by_copy(self, content: Content, specimen: Specimen, stem: str) -> list[Opinion]:
        is_whole, digest = specimen.size <= self._room, specimen.digest.hex()
        chunks = (
            content.verified(digest, specimen.path) if is_whole else self._ends(content, specimen)
        )
        _write(file := stem, chunks)
        found = []
        for extension in specimen.extensions:
            os.rename(file, file := stem + extension)
            found.append(
                self._opinion(
                    file, specimen._replace(size=min(specimen.size, self._room)), extension
                )
            )
        if is_whole:
            return found
        # The middle may be what tells a presentation from any other ZIP file.
        return [opinion._replace(is_misnamed=False, note=_BY_ENDS) for opinion in found]

    def _ends(self, content: Content, specimen: Specimen) -> Iterator[bytes]:
        length = min(_END_BYTES, self._room // 2)
        with content.open(specimen.digest.hex(), specimen.path) as file:
            for start in (0, specimen.size - length):
                file.seek(start)
                for offset in range(0, length, CHUNK):
                    yield file.read(min(CHUNK, length - offset)) or b""


def _write(path: str, chunks: Iterable[bytes]) -> None:
    with open(path, "xb") as file:
        file.writelines(chunks)
