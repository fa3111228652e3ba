"""Stored content that a new version relies on: looked at first, and healed from the source."""

from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from ..backends.base import Backend
from ..commit.interfaces import InPlace
from ..model.digests import digest_of
from ..model.errors import (
    AccessDeniedError,
    ArchivedError,
    CorruptObjectError,
    MissingFileError,
    StorageError,
    UnreadableError,
)
from ..model.inventory import MUTABLE_HEAD, Inventory
from ..model.paths import folders_of, is_within, join
from ..transfer.pipeline import Pipeline
from ..transfer.trees.tree import changed

# Reading this much, with each file's opening counted as some bytes, takes no noticeable time.
_CHEAP_BYTES = 32 << 20
_BYTES_PER_OPEN = 16 << 10


def is_cheap_to_read(backend: Backend, sizes: Collection[int]) -> bool:
    return not backend.remote and sum(sizes) + len(sizes) * _BYTES_PER_OPEN <= _CHEAP_BYTES


class Comparison:
    """Whether the bytes that pass are those of a stored file. That needs no second hash."""

    def __init__(self, backend: Backend, path: str) -> None:
        self._stored = self._pieces(backend, path)
        self._rest = memoryview(b"")
        self._differs = False

    def _pieces(self, backend: Backend, path: str) -> Iterator[bytes]:
        try:
            yield from backend.chunks(path)
        except (MissingFileError, StorageError):  # a closer look will tell what that means
            self._differs = True

    def write(self, chunk: bytes) -> None:
        offset = 0
        while offset < len(chunk) and not self._differs:
            self._rest = self._rest or memoryview(next(self._stored, b""))
            piece = self._rest[: len(chunk) - offset]
            self._rest = self._rest[len(piece) :]
            self._differs |= not (piece and chunk.startswith(piece, offset))
            offset += len(piece)

    def is_equal(self) -> bool:
        if self._differs or self._rest or next(self._stored, b""):
            return False
        return not self._differs  # That last read may have failed.


class Offer(NamedTuple):
    """A file of the source whose bytes the object should have already."""

    path: str
    size: int


class Reuse:
    def __init__(
        self, backend: Backend, path: str, base: Inventory, pipeline: Pipeline, verify: bool | None
    ) -> None:
        self._backend = backend
        self._path = path
        self._base = base
        self._pipeline = pipeline
        self._verify = verify
        self.compares = not backend.remote if verify is None else verify
        self.offers: dict[str, Offer] = {}
        """By digest."""
        self.matched: set[str] = set()
        """The content paths that were read, and found to be right."""
        self.has_read_all = True

    @cached_property
    def _places(self) -> dict[str, list[str]]:
        return {digest.lower(): places for digest, places in self._base.manifest.items()}

    @cached_property
    def by_size(self) -> dict[int, list[str]]:
        """The content paths of the stored files that are there, by their sizes."""
        found = defaultdict(list)
        for place, size in self._backend.sizes(self._path, self._base.content.values()).items():
            found[size].append(place)
        return dict(found)

    def on_disk(self, digest: str) -> str:
        return f"{self._backend.on_disk}{self._path}/{self._base.content[digest]}"

    def comparison(self, place: str) -> Comparison:
        return Comparison(self._backend, join(self._path, place))

    def damaged(self, digests: Iterable[str], kept: Container[str] = ()) -> dict[str, str]:
        """Digests by content path, for the stored files that are lost or wrong.

        The `kept` digests are those of files that merely stay in the head.
        """
        places = {place: digest for digest in digests for place in self._places[digest]}
        self._refuse_links(places)
        if self._backend.on_disk:  # there, a file that could be read is no link
            places = {p: digest for p, digest in places.items() if p not in self.matched}
        sizes = self._backend.sizes(self._path, places)
        empty = digest_of(self._base.algorithm, b"")

        def has_right_size(place: str, digest: str) -> bool:
            if offer := self.offers.get(digest):
                return sizes.get(place) == offer.size
            return place in sizes and (sizes[place] == 0) == (digest == empty)

        wrong = {p: digest for p, digest in places.items() if not has_right_size(p, digest)}
        present = {place: sizes[place] for place in places.keys() - wrong.keys() - self.matched}
        chosen = self._to_read(
            present, {p for p, d in places.items() if d in kept and d not in self.offers}
        )
        self.has_read_all &= len(chosen) == len(present)

        def work(place: str) -> None:
            if not self._is_right(place, places[place], chosen[place]):
                wrong[place] = places[place]

        if chosen:
            self._pipeline.run(chosen, work, remote=self._backend.remote, anew=False)
        return wrong

    def _refuse_links(self, places: Iterable[str]) -> None:
        """Behind a link, a file would seem stored that lies elsewhere, perhaps in the source."""
        if not self._backend.has_folders:
            return
        for folder in sorted(folders_of(places)):
            entry = self._backend.stat(join(self._path, folder))
            if entry and entry.kind == "link":
                where = self._backend.describe(join(self._path, folder))
                raise CorruptObjectError(f"corrupt object: {where} is a symbolic link; remove it")

    def _to_read(self, sizes: dict[str, int], kept: set[str]) -> dict[str, int]:
        """Adding one file to a huge object must not mean reading all of it, unless asked to."""
        if not self.compares:
            return {}
        others = [size for place, size in sizes.items() if place in kept]
        if self._verify or is_cheap_to_read(self._backend, others):
            return sizes
        return {place: size for place, size in sizes.items() if place not in kept}

    def _is_right(self, place: str, digest: str, size: int) -> bool:
        algorithm = self._base.algorithm
        chunks = self._backend.chunks(join(self._path, place))
        with suppress(MissingFileError, UnreadableError):
            try:
                if self._pipeline.digest_file(chunks, size, [algorithm])[algorithm] == digest:
                    self.matched.add(place)
            except (ArchivedError, AccessDeniedError):
                self.has_read_all = False
                return True
        return place in self.matched

    def heal(
        self, transaction: InPlace, place: str, digest: str, read: Callable[[], Iterator[bytes]]
    ) -> None:
        """The caller keeps other writers away. Only bytes with that digest are put in place."""
        algorithm = self._base.algorithm
        offer = self.offers[digest]
        try:
            with transaction.replacing(
                place, offer.size, content=not is_within(place, MUTABLE_HEAD)
            ) as writer:
                if self._pipeline.digest(read(), [algorithm], writer.write)[algorithm] != digest:
                    raise changed(repr(offer.path))
        except StorageError as error:
            message = f"the stored {offer.path!r} is lost or damaged, and was not healed: {error}"
            raise type(error)(message) from error
