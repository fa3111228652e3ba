"""A staging folder, in which a version is built whole before it is renamed into place."""

from ...backends.base import RenamingBackend, Writer
from ...model.inventory import INVENTORY, Inventory
from ...model.paths import ancestors, folders_of, join
from ..stage import Stage, compare_sizes
from ..transaction import Sizes
from .workspace import prune


class DiskStage(Stage):
    backend: RenamingBackend

    def __init__(self, backend: RenamingBackend, folder: str) -> None:
        super().__init__(backend, folder)
        self._begun: list[str] = []
        self._sizes: dict[str, int] = {}

    def writer(self, path: str, size: int | None) -> Writer:
        self._begun.append(path)  # if it is aborted, its folders stay empty
        return super().writer(path, size)

    def on_disk(self) -> str | None:
        if self.backend.on_disk:
            self.backend.make_folders(self.folder)
        return self.backend.on_disk and self.backend.on_disk + self.folder

    def begin_flush(self, count: int) -> None:
        self.backend.begin_flush(count)

    def complete(
        self, inventory: Inventory, content: Sizes, root_files: dict[str, bytes]
    ) -> list[str]:
        """Add the inventories. Return the staged files and folders, which all need a flush."""
        for path in set(self._begun).difference(content):
            prune(self.backend, ancestors(join(self.folder, path)), until=self.folder)
        files = {
            f"{inventory.head}/{INVENTORY}": inventory.data,
            f"{inventory.head}/{inventory.sidecar_name}": inventory.sidecar,
            **root_files,
        }
        for name, data in files.items():
            self.create(name, data, None)
        self._sizes = staged = {**content, **{name: len(data) for name, data in files.items()}}
        return [*(f"{self.folder}/{path}" for path in (*staged, *folders_of(staged))), self.folder]

    def check(self) -> None:
        found = self.backend.sizes(self.folder, self._sizes)
        compare_sizes(self._sizes, found, self.backend.describe(self.folder))
