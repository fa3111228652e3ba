"""Committing many new objects with two flushes, where each alone would need a dozen."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from typing import Any, Self

from ...backends.base import RenamingBackend
from ...model.errors import OcflStoreError, StorageError
from ...model.inventory import Inventory
from ...model.inventory_text import Text
from ...model.paths import folders_of
from ...root.notices import leave_notice
from ...root.root import Root
from ..interfaces import Sizes, Write
from ..object_root import ObjectRoot
from ..transaction import MovedError
from .placing import rename_into
from .stage import DiskStage
from .workspace import GROUP, Workspace


class Member(Write):
    """A new object that waits for its group. Its commit is put off until the group's."""

    stage: DiskStage

    def __init__(self, stage: DiskStage, path: str, object_id: str) -> None:
        self.stage = stage
        self.path = path
        self.id = object_id
        self.is_complete = False

    def commit(self, inventory: Inventory, content: Sizes) -> None:
        self.stage.complete(inventory, content, self._root_files(inventory))
        self.is_complete = True

    def commit_whole(self, inventory: Inventory, files: Mapping[str, bytes]) -> None:
        """For an object of which nothing is staged yet. `files` are all its other files."""
        self.stage.fill(inventory, files, self._root_files(inventory))
        self.is_complete = True

    def _root_files(self, inventory: Inventory) -> dict[str, Text]:
        return ObjectRoot(self.stage.backend, self.path, self.id).root_files(inventory)


class CommitGroup:
    """A version that joins it is not stored until `finish` has returned without naming it."""

    def __init__(self, root: Root, backend: RenamingBackend) -> None:
        self._root = root
        self._backend = backend
        self._layout_file = root.layout_file
        self._workspace = Workspace(backend)
        self._stack = ExitStack()
        self._folder = ""
        self._joined = 0
        self._members: dict[str, Member] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        with suppress(OcflStoreError):  # what cannot be removed now, the next writer removes
            self._stack.__exit__(*failure)
        leave_notice(self._backend, self._members)

    @contextmanager
    def joining(self, object_id: str) -> Iterator[Member | None]:
        """None unless the object is new, and no other can take a folder above it."""
        layout, path = self._layout_file.layout, self._root.locate(object_id)
        is_plain = layout and not layout.may_nest and not self._layout_file.migrating
        # If there is an object by the end after all, the rename fails.
        if not (is_plain and path) or path in self._members or self._backend.stat(path):
            yield None
            return
        if not self._folder:
            self._root.refresh()
            self._root.refuse_later()
            self._folder = self._stack.enter_context(self._workspace.own_folder(GROUP))
            self._flush = self._stack.enter_context(self._backend.flusher())
        self._root.check_new(object_id)
        self._joined += 1
        member = Member(DiskStage(self._backend, f"{self._folder}/{self._joined}"), path, object_id)
        try:
            yield member
        finally:
            if member.is_complete:
                self._members[path] = member
            else:
                with suppress(OcflStoreError):
                    self._backend.remove_tree(member.stage.folder)

    def finish(self) -> dict[str, OcflStoreError | None]:
        """The ids that were not stored, with an error for those that must not be tried again."""
        members = [self._members[path] for path in sorted(self._members)]
        unstored: dict[str, OcflStoreError | None] = {member.id: None for member in members}
        placed: list[Member] = []
        try:
            if members:
                self._commit(members, placed)
        except OcflStoreError as error:
            # A second try would find these in place, and call them unchanged.
            doubt = StorageError(f"{error}; the object is in place, but may not survive a crash")
            return unstored | {member.id: doubt for member in placed}
        for member in placed:
            del unstored[member.id]
        return unstored

    def _commit(self, members: list[Member], placed: list[Member]) -> None:
        """The steps of `Transaction.commit`, each taken for all the members at once."""
        note = self._workspace.note_pruning(self._folder, self._members)
        self._flush(chain(note, *(member.stage.unflushed() for member in members)))
        # In the order of their paths, so that two groups cannot wait for each other.
        with self._workspace.object_locks(*sorted(self._members)):
            self._root.refresh()
            if self._root.layout_file is not self._layout_file:
                raise MovedError("the layout has changed")
            checked: set[str] = set()
            try:
                for member in members:
                    with suppress(OcflStoreError):
                        member.stage.check()
                        # THE COMMIT POINT, for this member.
                        rename_into(self._backend, member.stage.folder, member.path, checked)
                        placed.append(member)
            finally:
                self._flush(["", *folders_of(member.path for member in placed)])
        if len(placed) == len(members):
            with suppress(OcflStoreError):  # it only spares the clean-up some work
                self._backend.delete(note[:1])
