"""Committing many new objects with two flushes, where each alone would need a dozen."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from typing import Any, Self

from ...backends.base import RenamingBackend
from ...model.errors import OcflStoreError, StorageError
from ...model.inventory import Inventory
from ...model.paths import ancestors
from ...root.root import Root
from ..transaction import MovedError
from .transaction import RenamingTransaction
from .workspace import GROUP, Workspace


class CommitGroup:
    """A version that joins it is not stored until `finish` has returned without naming it."""

    def __init__(self, root: Root, backend: RenamingBackend) -> None:
        self._root = root
        self._backend = backend
        self._arrangement = root.arrangement
        self._workspace = Workspace(backend)
        self._stack = ExitStack()
        self._folder = ""
        self._joined = 0
        self._staged: dict[str, _GroupedTransaction] = {}
        self._placed: list[_GroupedTransaction] = []
        self._is_flushed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        with suppress(OcflStoreError):  # what cannot be removed now, the next writer removes
            self._stack.__exit__(*failure)

    def transaction(self, path: str, object_id: str) -> RenamingTransaction | None:
        """None unless the object is new, and no other can claim a folder above it."""
        layout = self._arrangement.layout
        if not layout or layout.may_nest or self._arrangement.migrating:
            return None
        if path in self._staged or self._backend.stat(path):
            return None
        if not self._folder:
            self._root.refresh()
            self._folder = self._stack.enter_context(self._workspace.own_folder(GROUP))
            self._flush = self._stack.enter_context(self._backend.flusher())
        self._joined += 1
        stage = f"{self._folder}/{self._joined}"
        return _GroupedTransaction(self._backend, path, object_id, stage, self._staged)

    def finish(self) -> dict[str | None, OcflStoreError | None]:
        """The ids that were not stored, with an error for those that must not be tried again."""
        members = [self._staged[path] for path in sorted(self._staged)]
        unstored: dict[str | None, OcflStoreError | None] = {member.id: None for member in members}
        try:
            if members:
                self._publish(members)
        except OcflStoreError as error:
            # A second try would find these in place, and call them unchanged.
            doubt = StorageError(f"{error}; the object is in place, but may not survive a crash")
            unstored |= {member.id: doubt for member in self._placed}
        for member in self._placed if self._is_flushed else ():
            del unstored[member.id]
        return unstored

    def _publish(self, members: list["_GroupedTransaction"]) -> None:
        note = self._workspace.note_pruning(self._folder, self._staged)
        self._flush([*note, *(path for member in members for path in member.unflushed)])
        placed = self._placed
        with ExitStack() as locks:
            # In the order of their paths, so that two groups cannot wait for each other.
            for member in members:
                locks.enter_context(self._workspace.object_lock(member.path))
            self._root.refresh()
            if self._root.arrangement is not self._arrangement:
                raise MovedError("the layout has changed")
            checked: set[str] = set()
            try:
                for member in members:
                    with suppress(OcflStoreError):
                        member.check_staged()
                        member.move(member.stage, member.path, checked)
                        placed.append(member)
            finally:
                self._flush(["", *{path for m in placed for path in ancestors(m.path)}])
            self._is_flushed = True
        if len(placed) == len(members):
            self._backend.delete(note[:1])


class _GroupedTransaction(RenamingTransaction):
    def __init__(
        self,
        backend: RenamingBackend,
        path: str,
        object_id: str,
        stage: str,
        staged: dict[str, "_GroupedTransaction"],
    ) -> None:
        super().__init__(backend, path, object_id, lambda: None)
        self.stage = stage
        self.unflushed: list[str] = []
        self._staged = staged

    def __enter__(self) -> "_GroupedTransaction":
        return self

    def __exit__(self, *failure: Any) -> None:
        if not self.unflushed:
            with suppress(OcflStoreError):
                self.backend.remove_tree(self.stage)

    def exclusive(self) -> AbstractContextManager[None]:
        return nullcontext()

    def settle(self, *, restore: bool = False) -> None:
        """There was no object a moment ago; if there is one by the end, the rename fails."""

    def commit(self, inventory: Inventory, content: Mapping[str, int]) -> None:
        self.unflushed = self._stage_inventories(inventory, content)
        self._staged[self.path] = self
