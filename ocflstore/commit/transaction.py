"""One writer's dealings with one object: settling what others left, and the commit.

The order of the steps is here, and is the same on every storage. `disk/transaction.py` and
`bucket/transaction.py` each say how a step is taken there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol, Self

from ..backends.base import WritableBackend, Writer
from ..model.errors import ConflictError, CorruptObjectError, RefusedError, Setbacks
from ..model.inventory import ROOT_DECLARATION, SPECS, Inventory
from ..model.paths import join
from ..model.versions import only_first_version
from ..root.event_log import new_event
from ..root.inventories import check_identity, has_mutable_head
from ..root.removals import Record
from .object_root import ObjectRoot
from .stage import Stage

Sizes = Mapping[str, int]
"""Of the staged files that a version adds, by content path."""


class MovedError(ConflictError):
    """A migration has changed where the object belongs."""


class MisdeclaredError(CorruptObjectError):
    """Another tool has given an OCFL 1.0 object an inventory of 1.1."""


def mutable_head_refusal(object_id: str | None) -> RefusedError:
    return RefusedError(
        f"{object_id!r} has a mutable HEAD (extension 0005), which a new version would "
        "orphan; commit or discard it with the tool that made it"
    )


class Write(Protocol):
    """What a deposit needs to make one version: a transaction, or a place in a group."""

    path: str
    base: Inventory | None

    @property
    def stage(self) -> Stage: ...

    def commit(self, inventory: Inventory, content: Sizes) -> None: ...


class Transaction(ABC):
    """A context manager. Leaving it removes all of its work that was not committed."""

    backend: WritableBackend
    stage: Stage

    def __init__(self, folder: ObjectRoot, confirm_place: Callable[[], None]) -> None:
        """`confirm_place` raises if the object no longer belongs in `folder`."""
        self.folder = folder
        self.path = folder.path
        self.id = folder.id
        self.base: Inventory | None = None
        """The head, once `settle` has found it. None for an object that does not exist yet."""
        self.actions: list[str] = []
        """What was done about earlier, interrupted writes."""
        self.remains = Setbacks()
        """What those have left, and could not be removed."""
        self.record: Record | None = None
        """What the removal record says of the object, if that was read along with its claim."""
        self.finish_rewrite: Callable[[], bool] = lambda: False
        """Carries out a dead writer's plan, and says whether there was one; see `rewrite.py`."""
        self._confirm_place = confirm_place

    @abstractmethod
    def __enter__(self) -> Self: ...

    @abstractmethod
    def __exit__(self, *failure: object) -> None: ...

    # The commit.

    def commit(self, inventory: Inventory, content: Sizes) -> None:
        """Make `inventory`, which follows `base`, the object's head."""
        self._prepare(inventory, content)
        with self._alone_with_base(inventory):
            self._check_staged(inventory, content)
            # THE COMMIT POINT. A death before it leaves the old version. After it, whoever
            # comes next finishes the new one.
            self._pass_commit_point(inventory, content)
            self._publish(inventory)
        self.base = inventory

    @abstractmethod
    def _prepare(self, inventory: Inventory, content: Sizes) -> None:
        """Do all that takes time or space, so that little can fail after the commit point."""

    @abstractmethod
    def _alone_with_base(self, inventory: Inventory) -> AbstractContextManager[None]:
        """Keep other writers out, and raise a conflict if `base` is no longer the head."""

    @abstractmethod
    def _check_staged(self, inventory: Inventory, content: Sizes) -> None:
        """Raise unless every staged file is there, at its size."""

    @abstractmethod
    def _pass_commit_point(self, inventory: Inventory, content: Sizes) -> None:
        """The one atomic write that decides."""

    @abstractmethod
    def _publish(self, inventory: Inventory) -> None:
        """Bring the version into readers' view, for good."""

    # Before the commit: finding the head, and finishing what dead writers have left.

    def settle(self, *, restore: bool = False) -> None:
        """Set `base`. The caller is `exclusive`.

        With `restore`, a damaged root inventory is replaced by the head version's copy.
        """
        folder = self.folder
        self.look()
        if not folder.holds_object():
            self.base = None
            if first := only_first_version(names := folder.occupants()):
                self._meet_unfinished(first)
            elif names:
                raise folder.occupied()
            return
        try:
            current, is_in_step = folder.root_inventory(self.base)
        except CorruptObjectError:
            if not restore:
                raise
            current, is_in_step = folder.restorable(), False
            self.actions.append(f"restored the root inventory from {current.head}")
        check_identity(current.id, self.id, self.backend.describe(self.path))
        self.base = head = folder.rolled_forward(current, self._meet_unfinished)
        is_whole = head is current and is_in_step
        if is_whole:
            self._refuse_misdeclared(head)
        if not is_whole or folder.outdated_declarations(head) or folder.outdated_sidecars(head):
            self.actions += [] if self.actions else [f"finished the commit of {head.head}"]
            self.install(head)

    def look(self) -> None:
        """List the object root, once any rewrite of it has ended. The caller is `exclusive`."""
        self._look()
        if "extensions" in self.folder.listing and self.finish_rewrite():
            self.record = None
            self.folder.look()

    def _look(self) -> None:
        self.folder.look()

    def _refuse_misdeclared(self, head: Inventory) -> None:
        if head.declaration in self.folder.listing or not self.folder.outdated_declarations(head):
            return
        # The first release declared last, so its dead upgrade or sync can look the same.
        is_like_upgrade = len(head.versions) > 1 and (
            head.state(head.head) == head.state(head.versions[-2])
        )
        if (is_like_upgrade or self.actions) and self.backend.stat(ROOT_DECLARATION + head.spec):
            return
        raise MisdeclaredError(
            f"corrupt object: {self.backend.describe(self.path)} declares OCFL {SPECS[0]}, but "
            f"another tool gave it an inventory of {head.spec}; it was left alone, and "
            "'upgrade' with its id makes the two agree"
        )

    def refuse_mutable_head(self) -> None:
        if "extensions" in self.folder.listing and has_mutable_head(self.backend, self.path):
            raise mutable_head_refusal(self.id)

    def install(self, inventory: Inventory) -> None:
        """Make the object root's own files those of `inventory`, whose version is in place."""
        folder = self.folder
        self._replace_root_files(folder.root_files(inventory))
        self.remove_files(
            folder.outdated_declarations(inventory) + folder.outdated_sidecars(inventory)
        )

    @abstractmethod
    def _meet_unfinished(self, version: str) -> None:
        """Raise unless the incomplete folder of `version` is a dead writer's, and ours to reuse."""

    @abstractmethod
    def _replace_root_files(self, files: dict[str, bytes]) -> None:
        """Put each file in the object root, atomically, durably and in order."""

    # For healing, repair, rewriting and purging, which change an object without adding a version.

    @abstractmethod
    def exclusive(self) -> AbstractContextManager[None]:
        """Keep every other writer away from the object."""

    @abstractmethod
    def unchanged(self) -> AbstractContextManager[None]:
        """The same, with a conflict if one has changed the object since `settle`."""

    @contextmanager
    def settled(self, *, restore: bool = False) -> Iterator[None]:
        with self.exclusive():
            self.settle(restore=restore)
            yield

    @abstractmethod
    def replacing(self, path: str, size: int, *, content: bool) -> AbstractContextManager[Writer]:
        """Write any file of the object anew. It replaces the old one if the block succeeds."""

    def write_file(self, path: str, data: bytes) -> None:
        with self.replacing(path, len(data), content=False) as writer:
            writer.write(data)

    def log_event(self, kind: str, detail: str, is_success: bool = True) -> None:
        self.write_file(*new_event(self.id or "", kind, detail, is_success))

    def remove_files(self, names: Collection[str]) -> None:
        self.backend.delete(join(self.path, name) for name in names)

    def confirm(self) -> None:  # noqa: B027 (a lock needs no confirming)
        """Raise a conflict if this writer has stalled, and is no longer `exclusive`."""

    @abstractmethod
    def check_deleting(self) -> None:
        """Raise now, while nothing has changed, if the object's files may not be deleted."""

    @abstractmethod
    def delete(self, paths: Iterable[str]) -> None:
        """Remove any files of the object for good, and the folders that this leaves empty."""

    @abstractmethod
    def drop_folder(self, folder: str, first: str) -> None:
        """Remove a folder of the object. None of its files goes before `first` does."""

    @abstractmethod
    def duplicate(self, files: Mapping[str, tuple[str, int, bool]]) -> None:
        """Give free paths the bytes of files in the root, as in `Plan.incoming`."""

    @abstractmethod
    def remove_object(self) -> None:
        """Delete the object root, all or nothing as readers see it."""
