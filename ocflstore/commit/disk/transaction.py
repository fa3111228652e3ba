"""The commit on a disk: build the version aside, flush it, and rename it in under a lock."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, islice, takewhile
from typing import Any, Self

from ...backends.base import RenamingBackend
from ...backends.files import Writer
from ...backends.inventory_files import create_text
from ...model.errors import MissingFileError, OcflStoreError, PreconditionError, StorageError
from ...model.inventory import MUTABLE_HEAD, Inventory
from ...model.inventory_text import Fingerprint, LargeText, Text, fingerprint_of
from ...model.paths import ancestors, folders_of, is_within, join, parent
from ...root.notices import leave_notice
from ...root.plan import DRAFT_PLAN
from ..actions import Action, Deed
from ..interfaces import Moving, Sizes
from ..object_root import ObjectRoot
from ..stage import compare_sizes
from ..transaction import OutdatedError, Transaction, TransactionOpener
from .placing import rename_into, rename_with_folders
from .stage import DiskStage
from .workspace import Workspace, flush_upwards, prune, remove_for_good


class DiskTransaction(Transaction, Moving):
    """Many may stage at once. The object's lock is held only to settle and to commit."""

    backend: RenamingBackend
    stage: DiskStage

    def __init__(
        self,
        backend: RenamingBackend,
        path: str,
        object_id: str | None,
        confirm_place: Callable[[], None],
        open_other: TransactionOpener,
        *,
        resumes: bool = False,
    ) -> None:
        """If it `resumes`, what dead writers have staged is kept for the stage to adopt."""
        super().__init__(ObjectRoot(backend, path, object_id), confirm_place, open_other)
        self.backend = backend
        self._resumes = resumes
        self._is_locked = False
        self._workspace = Workspace(backend)
        self._aside: dict[Fingerprint, str] = {}
        """Files that wait to be renamed into the object root."""

    @property
    def moving(self) -> Self:
        return self

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._own = stack.enter_context(self._workspace.own_folder(self.path))
            self._flush = stack.enter_context(self.backend.flusher())
            self._staged_root = join(self._own, "root")
            self.stage = DiskStage(self.backend, join(self._staged_root, self.path))
            if self._workspace.sweep(self.path, self.remains, self._salvage):
                self.actions.append(Action(Deed.REMOVE_WORK_FILES))
                flush_upwards(self.backend, self.path)
            self._stack = stack.pop_all()
        return self

    def _salvage(self, folder: str) -> None:
        for name in ("root", "inherited") if self._resumes and self.backend.on_disk else ():
            with suppress(OcflStoreError):  # such files are then written again
                if self.backend.stat(join(folder, name)):
                    self.stage.inherited = kept = join(self._own, "inherited")
                    self.backend.make_folders(kept)
                    self.backend.rename(join(folder, name), join(kept, os.urandom(2).hex()))

    def __exit__(self, *failure: Any) -> None:
        try:
            self._stack.__exit__(*failure)
        finally:
            leave_notice(self.backend, [self.path])

    # The commit's steps, in their order.

    def _prepare(self, inventory: Inventory, content: Sizes) -> None:
        # Everything is written now, so a full disk cannot strike after the commit point.
        root_files = self.folder.root_files(inventory)
        aside = self._put_aside(root_files.values()) if self.base else []
        above = [join(self._staged_root, folder) for folder in ancestors(self.path)]
        try:
            self.stage.complete(inventory, content, {} if self.base else root_files)
            self._flush(chain(self.stage.unflushed(), above, aside))
        except MissingFileError as error:
            self.stage.check()
            raise StorageError(f"{error}; nothing was stored, so try again") from error

    @contextmanager
    def _alone_with_base(self, inventory: Inventory) -> Iterator[None]:
        with self.unchanged():
            is_new = self.base is None
            try:
                yield
            except BaseException as error:
                if not is_new:
                    self._leave_valid(inventory, error)
                elif isinstance(error, KeyboardInterrupt):
                    # No work folder will be left to tell the next writer that this flush is owed.
                    with suppress(OcflStoreError):
                        flush_upwards(self.backend, parent(self.path))
                raise

    def _check_staged(self, inventory: Inventory, content: Sizes) -> None:
        self.stage.check()
        replaced = self.folder.root_files(inventory) if self.backend.defers_deleting else ()
        self.backend.await_replaceable(join(self.path, name) for name in replaced)
        aside = {path: each.size for each, path in self._aside.items()}
        compare_sizes(aside, self.backend.sizes("", aside), self.backend.location)

    def _pass_commit_point(self, inventory: Inventory, content: Sizes) -> None:
        """One rename brings in the version's folder, or the whole of a new object."""
        if self.base:
            version = inventory.head
            self.backend.rename(join(self.stage.folder, version), join(self.path, version))
            return
        try:
            rename_with_folders(self.backend, self._staged_root, self.path)
        except PreconditionError:
            raise self.folder.occupied() from None

    def _publish(self, inventory: Inventory) -> None:
        if self.base:
            self.install(inventory)
        else:
            flush_upwards(self.backend, parent(self.path))

    def _leave_valid(self, inventory: Inventory, error: BaseException) -> None:
        """If the version got in before the error, or before Ctrl-C, finish its commit."""
        self._aside.clear()
        with suppress(OcflStoreError):
            self.settle()
        if isinstance(error, StorageError) and self.backend.stat(join(self.path, inventory.head)):
            raise type(error)(
                f"{error}; {inventory.head} of {self.id!r} is in place but may be unfinished, "
                "so run 'recover'"
            ) from error

    def stage_anew(self) -> str:
        earlier = self._temporary()
        with suppress(MissingFileError):
            self.backend.rename(self.stage.folder, earlier)
        self.stage = DiskStage(self.backend, self.stage.folder)
        return earlier

    # A change to the draft.

    def prepare_revision(self, content: Sizes, files: Mapping[str, bytes]) -> None:
        staged = [join(self.stage.folder, path) for path in content]
        with suppress(MissingFileError):  # the check below gives a clearer error
            self._flush([*staged, *self._put_aside(files.values())])
        found = self.backend.sizes(self.stage.folder, content)
        compare_sizes(content, found, self.backend.describe(self.stage.folder))

    def enter_plan(self, plan: bytes, content: Sizes) -> None:
        """The plan comes first, and tells whose the files are if only some of them arrive."""
        self.write_file(DRAFT_PLAN, plan)
        folders = [join(self.path, folder) for folder in sorted(folders_of(content))]
        for folder in folders:
            self.backend.make_folders(folder)
        for path in content:
            self.backend.rename(join(self.stage.folder, path), join(self.path, path))
        self._flush(folders)

    def replace_files(self, files: Mapping[str, bytes]) -> None:
        self.backend.flush(self._put_aside(files.values()))
        for name, data in files.items():
            self.backend.make_folders(parent(target := join(self.path, name)))
            self.backend.rename(self._aside.pop(_fingerprint(data)), target)
            self.backend.flush([join(self.path, folder) for folder in (*ancestors(name), "")])

    # Keeping others out.

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        if self._is_locked:
            yield
            return
        with self._workspace.object_locks(self.path):
            self._is_locked = True
            try:
                self._confirm_place()
                yield
            finally:
                self._is_locked = False

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        def outline() -> object:
            return self.base and self.base.text, self.draft and self.draft.outline()

        before = outline()
        with self.settled():
            if outline() != before:
                raise OutdatedError(f"another writer has changed {self.id!r} meanwhile; try again")
            yield

    def _meet_unfinished(self, version: str) -> None:
        raise self.folder.foreign(version)  # our own versions appear whole or not at all

    # Changing files in place.

    def _temporary(self) -> str:
        return f"{self._own}/{os.urandom(6).hex()}"

    def _put_aside(self, contents: Collection[Text]) -> list[str]:
        """Write files ahead of their rename; return those that need a flush."""
        new = []
        for data in contents:
            if (key := _fingerprint(data)) not in self._aside:
                new.append(path := self._temporary())
                create_text(self.backend, path, data)
                self._aside[key] = path
        return new

    def _replace_root_files(self, files: dict[str, Text]) -> None:
        # The folder first: a dead writer may not have flushed the version that these announce.
        self.backend.flush([*self._put_aside(files.values()), self.path])
        for name, data in files.items():
            self.backend.rename(self._aside.pop(_fingerprint(data)), join(self.path, name))
            self.backend.flush([self.path])

    def remove_files(self, names: Collection[str]) -> None:
        if names:
            super().remove_files(names)
            self.backend.flush([self.path])

    @contextmanager
    def replacing(self, path: str, size: int, *, content: bool) -> Iterator[Writer]:
        backend, target = self.backend, join(self.path, path)
        # Folders that are lacking come in with the file, so that no death leaves them empty.
        lacking = list(takewhile(lambda folder: not backend.stat(folder), ancestors(target)))
        top = lacking[-1] if lacking else target
        temporary = (aside := self._temporary()) + target[len(top) :]
        with backend.writer(temporary, size).finishing() as writer:
            yield writer
        backend.flush([temporary, *islice(ancestors(temporary), len(lacking))])
        try:
            backend.rename(aside, top)
        except (PreconditionError, MissingFileError):  # a neighbour has made or pruned a folder
            backend.make_folders(parent(target))
            backend.rename(temporary, target)
        flush_upwards(backend, parent(target))

    def check_deleting(self) -> None:
        if self.folder.listing:
            self.backend.allow_removal(self.path)

    def delete(self, paths: Iterable[str]) -> None:
        backend, files = self.backend, [join(self.path, path) for path in paths]
        # A rerun may find that a path has become a folder.
        present = list(backend.sizes("", files))
        # On Windows and NFS, a file that a reader has open leaves a name where it was deleted.
        if backend.on_disk:
            backend.make_folders(self._own)
            for number, file in enumerate(present):
                backend.rename(file, aside := self._temporary())
                present[number] = aside
        backend.delete(present)
        folders = sorted(folders_of(files), reverse=True)
        for folder in folders:
            entry = backend.stat(folder) if is_within(folder, self.path) else None
            if entry and entry.kind == "folder":
                backend.remove_if_empty(folder)
        backend.flush([folder for folder in (*folders, "") if backend.stat(folder)])

    def drop_folder(self, folder: str, first: str) -> None:
        """One rename takes it away, with the object's folders that hold nothing else."""
        backend, top = self.backend, join(self.path, folder)
        if not backend.stat(top):
            return
        if backend.defers_deleting and folder == MUTABLE_HEAD:
            # There, a folder cannot be renamed while a reader has one of its files open.
            names = [f"{folder}/{entry.path}" for entry in backend.walk(top)]
            self.delete(sorted(names, key=lambda name: (not name.startswith(first), name)))
            if not backend.stat(top):
                return
        while top != self.path and len(list(backend.entries(parent(top)))) == 1:
            top = parent(top)
        if top == self.path:
            self._note_pruning()
        backend.make_folders(self._own)
        backend.rename(top, doomed := self._temporary())
        flush_upwards(backend, parent(top))
        prune(backend, ancestors(top))
        backend.remove_tree(doomed)

    def _note_pruning(self) -> None:
        with suppress(PreconditionError):  # it is noted already
            self.backend.flush(self._workspace.note_pruning(self._own, [self.path]))

    def duplicate(self, files: Mapping[str, tuple[str, int, bool]]) -> None:
        backend, targets = self.backend, {join(self.path, path): path for path in files}
        folders = sorted(folders_of(targets))
        for folder in folders:
            backend.make_folders(folder)
        for target, path in targets.items():
            source, size, is_content = files[path]
            if not backend.link(source, target):
                with self.replacing(path, size, content=is_content) as writer:
                    for chunk in backend.chunks(source):
                        writer.write(chunk)
        self._flush([*targets, *folders])

    def move_object(self, target: str) -> None:
        self.backend.flush(self._workspace.note_pruning(self._own, [self.path, target]))
        # Whoever finds the object there waits until its new place is durable.
        with self._workspace.object_locks(target):
            if parent(target):
                self.backend.make_folders(parent(target))
                flush_upwards(self.backend, parent(parent(target)))
            try:
                rename_into(self.backend, self.path, target, set())
            except PreconditionError:
                raise self.folder.occupied() from None
            flush_upwards(self.backend, parent(target))
            flush_upwards(self.backend, parent(self.path))

    def remove_object(self) -> None:
        self.backend.allow_removal(self.path)
        self._note_pruning()
        self.backend.rename(self.path, doomed := join(self._own, "purged"))
        flush_upwards(self.backend, parent(self.path))
        prune(self.backend, ancestors(self.path))
        remove_for_good(self.backend, doomed)


def _fingerprint(text: Text) -> Fingerprint:
    return text.fingerprint if isinstance(text, LargeText) else fingerprint_of([text])
