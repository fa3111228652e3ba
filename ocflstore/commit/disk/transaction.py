"""The commit where there are folders: stage aside, flush, then rename under a lock."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

from ...backends.base import MissingFileError, PreconditionError, RenamingBackend, Writer
from ...model.errors import ConflictError, OcflStoreError, StorageError
from ...model.inventory import INVENTORY, OBJECT_DECLARATION, Inventory
from ...model.paths import ancestors, folders_of, join, parent
from ..transaction import Transaction, check_staged
from .workspace import Workspace, flush_upwards, prune, remove_for_good


class RenamingTransaction(Transaction):
    backend: RenamingBackend

    def __init__(
        self,
        backend: RenamingBackend,
        path: str,
        object_id: str | None,
        confirm: Callable[[], None],
    ) -> None:
        super().__init__(path, object_id, confirm)
        self.backend = backend
        self._workspace = Workspace(backend)
        self._stack = ExitStack()
        self._prepared: dict[bytes, str] = {}
        self._aborted: list[str] = []
        self._sizes: dict[str, int] = {}

    def __enter__(self) -> "RenamingTransaction":
        with ExitStack() as stack:
            self._own = stack.enter_context(self._workspace.own_folder(self.path))
            self._flush = stack.enter_context(self.backend.flusher())
            # The folders above the object are staged too, so that one rename brings them all.
            self.stage = join(self._own, "root", self.path)
            if self._workspace.sweep(self.path, self.remains):
                self.actions.append("removed the work files of an interrupted write")
                flush_upwards(self.backend, self.path)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    def exclusive(self) -> AbstractContextManager[None]:
        return self._locked()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with self._workspace.object_lock(self.path):
            self._confirm()
            yield

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        before = self.base and self.base.data
        with self.settled():
            if (self.base and self.base.data) != before:
                raise ConflictError(f"another writer has changed {self.id!r} meanwhile; try again")
            yield

    def unstage(self, path: str) -> None:
        self.backend.delete([join(self.stage, path)])

    def _check_unfinished(self, version: str) -> None:
        # Ours appear whole or not at all.
        raise self._foreign(version) if self.holds_object() else self.occupied()

    def writer(self, path: str, size: int | None) -> Writer:
        self._aborted.append(path)  # until the commit shows that it was kept
        return super().writer(path, size)

    def _temporary(self) -> str:
        return f"{self._own}/{os.urandom(6).hex()}"

    def _prepare(self, contents: Collection[bytes]) -> list[str]:
        """Write files aside, ahead of their rename; return those that need a flush."""
        new = {data: self._temporary() for data in contents if data not in self._prepared}
        for data, path in new.items():
            self.backend.create(path, data)
        self._prepared |= new
        return list(new.values())

    def replace_files(self, files: dict[str, bytes]) -> None:
        # The folder first: a dead writer may not have flushed the version that these announce.
        self.backend.flush([*self._prepare(files.values()), self.path])
        for name, data in files.items():
            self.backend.rename(self._prepared.pop(data), join(self.path, name))
            self.backend.flush([self.path])

    def remove_files(self, names: Collection[str]) -> None:
        if names:
            super().remove_files(names)
            self.backend.flush([self.path])

    @contextmanager
    def replacing(self, path: str, size: int, *, content: bool) -> Iterator[Writer]:
        temporary, target = self._temporary(), join(self.path, path)
        writer = self.backend.writer(temporary, size)
        with writer.finishing():
            yield writer
        self.backend.flush([temporary])
        self.backend.make_folders(parent(target))
        self.backend.rename(temporary, target)
        flush_upwards(self.backend, parent(target))

    def _stage_inventories(self, inventory: Inventory, content: Mapping[str, int]) -> list[str]:
        """Return the staged files and folders, which all need a flush."""
        for path in set(self._aborted).difference(content):
            prune(self.backend, ancestors(join(self.stage, path)), until=self.stage)
        files = {
            f"{inventory.head}/{INVENTORY}": inventory.data,
            f"{inventory.head}/{inventory.sidecar_name}": inventory.sidecar,
        }
        files |= {} if self.base else self.root_files(inventory)
        for name, data in files.items():
            self.create(name, data, None)
        self._sizes = staged = {**content, **{name: len(data) for name, data in files.items()}}
        return [*(f"{self.stage}/{path}" for path in (*staged, *folders_of(staged))), self.stage]

    def begin_flush(self, count: int) -> None:
        self.backend.begin_flush(count)

    def check_staged(self) -> None:
        found = self.backend.sizes(self.stage, self._sizes)
        check_staged(self._sizes, found, self.backend.describe(self.stage))

    def commit(self, inventory: Inventory, content: Mapping[str, int]) -> None:
        base = self.base
        # Everything is written before the commit point, so a full disk cannot strike after it.
        aside = self._prepare(self.root_files(inventory).values()) if base else []
        above = [join(self._own, "root", folder) for folder in ancestors(self.path)]
        try:
            self._flush([*self._stage_inventories(inventory, content), *above, *aside])
        except MissingFileError as error:
            self.check_staged()
            raise StorageError(f"{error}; nothing was stored, so try again") from error
        with self.unchanged():
            self.refuse_mutable_head()
            self.check_staged()
            prepared = {path: len(data) for data, path in self._prepared.items()}
            check_staged(prepared, self.backend.sizes("", prepared), self.backend.location)
            if base is None:
                self._publish_object()
            else:
                self._publish_version(inventory)
        self.base = inventory

    def _publish_version(self, inventory: Inventory) -> None:
        try:
            self.backend.rename(join(self.stage, inventory.head), join(self.path, inventory.head))
            self.install(inventory)
        except BaseException as error:
            # If the version is in, leave the object valid, even on Ctrl-C.
            self._prepared.clear()
            with suppress(OcflStoreError):
                self.settle()
            if isinstance(error, StorageError) and self.backend.stat(
                join(self.path, inventory.head)
            ):
                raise type(error)(
                    f"{error}; {inventory.head} of {self.id!r} is in place but may be unfinished, "
                    "so run 'recover'"
                ) from error
            raise

    def _publish_object(self) -> None:
        try:
            self._rename_in(join(self._own, "root"))
            flush_upwards(self.backend, parent(self.path))
        except KeyboardInterrupt:
            # No work folder will be left to tell the next writer that this flush is owed.
            with suppress(OcflStoreError):
                flush_upwards(self.backend, parent(self.path))
            raise

    def _rename_in(self, staged_root: str) -> None:
        """Rename the topmost folder of the staged path that the hierarchy lacks."""
        chain = [self.path, *ancestors(self.path)][::-1]
        depth = 0
        while True:
            try:
                self.backend.rename(join(staged_root, chain[depth]), chain[depth])
                return
            except MissingFileError:
                if depth == 0:
                    raise
                depth = 0  # a purge has just pruned the folder above
            except PreconditionError:
                if chain[depth] == self.path or not self._can_hold_objects(chain[depth]):
                    raise self.occupied() from None
                depth += 1

    def _can_hold_objects(self, folder: str) -> bool:
        entry = self.backend.stat(folder)
        if entry is not None and entry.kind != "folder":
            return False
        names = (INVENTORY, OBJECT_DECLARATION + "1.0", OBJECT_DECLARATION + "1.1")
        return not any(self.backend.stat(join(folder, name)) for name in names)

    def move(self, source: str, target: str, checked: set[str]) -> None:
        """Rename a folder into the hierarchy. The folders in `checked` are known to be of it."""
        for folder in ancestors(target):
            if folder not in checked and self.backend.stat(join(folder, INVENTORY)):
                raise self.occupied()
            checked.add(folder)
        while True:
            try:
                self.backend.rename(source, target)
                return
            except MissingFileError:  # also when a neighbour has just pruned the folder above
                if not parent(target) or not self.backend.stat(source):
                    raise
                self.backend.make_folders(parent(target))
            except PreconditionError:
                raise self.occupied() from None

    def move_object(self, target: str) -> None:
        self.backend.flush(self._workspace.note_pruning(self._own, [self.path, target]))
        # Whoever finds the object there waits until its new place is durable.
        with self._workspace.object_lock(target):
            if parent(target):
                self.backend.make_folders(parent(target))
                flush_upwards(self.backend, parent(parent(target)))
            self.move(self.path, target, set())
            flush_upwards(self.backend, parent(target))
            flush_upwards(self.backend, parent(self.path))

    def remove_object(self) -> None:
        self.backend.allow_removal(self.path)
        self.backend.flush(self._workspace.note_pruning(self._own, [self.path]))
        self.backend.rename(self.path, doomed := join(self._own, "purged"))
        flush_upwards(self.backend, parent(self.path))
        prune(self.backend, ancestors(self.path))
        remove_for_good(self.backend, doomed)
