"""A staging folder, in which a version is built whole before it is renamed into place."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice

from ...backends.base import RenamingBackend
from ...backends.files import Entry, Writer
from ...backends.inventory_files import create_text
from ...model.errors import MissingFileError, PreconditionError, StorageError
from ...model.inventory import INVENTORY, Inventory
from ...model.inventory_text import Text
from ...model.paths import ancestors, folders_of, join, parent
from ...transfer.pipeline import Pipeline
from ..interfaces import Sizes
from ..stage import Stage, compare_sizes
from .workspace import prune

_CHECKED_AT_ONCE = 10_000


class DiskStage(Stage):
    backend: RenamingBackend

    adopts_anywhere = True

    def __init__(self, backend: RenamingBackend, folder: str) -> None:
        super().__init__(backend, folder)
        self.inherited: str | None = None
        """A folder with all that dead writers had staged for the object."""
        self._begun: list[str] = []
        self._sizes: Sequence[Sizes] = ()
        """Those of the content, and those of the inventories and their like."""

    def writer(self, path: str, size: int | None) -> Writer:
        self._begun.append(path)  # if it is aborted, its folders stay empty
        return super().writer(path, size)

    def adoptable(self, algorithm: str) -> dict[str, Entry]:
        """Nothing says which files were finished, so each is known only by its digest."""
        if not (folder := self.inherited):
            return {}
        pipeline, found = Pipeline(self.backend.default_jobs()), {}
        files = {e.path: e for e in self.backend.walk(folder) if e.kind == "file"}

        def work(path: str) -> None:
            with suppress(StorageError, MissingFileError):
                chunks, entry = self.backend.chunks(join(folder, path)), files[path]
                found[pipeline.digest_file(chunks, entry.size, [algorithm])[algorithm]] = entry

        pipeline.run({path: entry.size for path, entry in files.items()}, work, remote=False)
        return found

    def adopt(self, found: str, wanted: str) -> str | None:
        """A link, unlike a rename, never replaces a file that another thread has staged."""
        target = join(self.folder, wanted)
        with suppress(PreconditionError):
            self.backend.make_folders(parent(target))
            if self.backend.link(join(self.inherited or "", found), target):
                return wanted
        return None

    def duplicate(self, source: str, path: str, size: int, stamp: str = "") -> None:
        self.backend.make_folders(parent(target := join(self.folder, path)))
        if not self.backend.link(source, target):
            super().duplicate(source, path, size)

    def on_disk(self) -> str | None:
        if self.backend.on_disk:
            self.backend.make_folders(self.folder)
        return self.backend.on_disk and self.backend.on_disk + self.folder

    def complete(self, inventory: Inventory, content: Sizes, root_files: dict[str, Text]) -> None:
        """Add the inventories."""
        for path in {path for path in self._begun if path not in content}:
            prune(self.backend, ancestors(join(self.folder, path)), until=self.folder)
        files = _own_files(inventory) | root_files
        for name, data in files.items():
            create_text(self.backend, f"{self.folder}/{name}", data)
        self._sizes = content, {name: len(data) for name, data in files.items()}

    def fill(
        self, inventory: Inventory, others: Mapping[str, bytes], root_files: dict[str, Text]
    ) -> None:
        """Stage all of a small new object at once, which is quicker than file by file."""
        own = _own_files(inventory) | root_files
        files = {**others, **{name: bytes(text) for name, text in own.items()}}
        self.backend.create_folder(self.folder, files)
        self._sizes = [{name: len(data) for name, data in files.items()}]

    def unflushed(self) -> Iterator[str]:
        """The files and folders of a complete version."""
        yield from (f"{self.folder}/{path}" for path in chain(*self._sizes))
        yield from (f"{self.folder}/{path}" for path in folders_of(chain(*self._sizes)))
        yield self.folder

    def check(self) -> None:
        rest = chain.from_iterable(sizes.items() for sizes in self._sizes)
        lost: dict[str, int] = {}
        while expected := dict(islice(rest, _CHECKED_AT_ONCE)):
            if (found := self.backend.sizes(self.folder, expected)) != expected:
                lost.update(expected.items() - found.items())
        if lost:
            compare_sizes(lost, {}, self.backend.describe(self.folder))


def _own_files(inventory: Inventory) -> dict[str, Text]:
    return {
        f"{inventory.head}/{INVENTORY}": inventory.text,
        f"{inventory.head}/{inventory.sidecar_name}": inventory.sidecar,
    }
