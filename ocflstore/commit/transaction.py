"""One writer's dealings with one object: settling what others left, and the commit.

The order of the steps is here, and is the same on every storage. `disk/transaction.py` and
`bucket/transaction.py` each say how a step is taken there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Protocol, Self

from ..backends.base import WritableBackend
from ..backends.files import Writer
from ..model.errors import ConflictError, CorruptObjectError, RefusedError, Setbacks, StorageError
from ..model.inventory import (
    DRAFT_INVENTORY,
    MUTABLE_HEAD,
    REWRITE_FOLDER,
    ROOT_DECLARATION,
    SPECS,
    Inventory,
)
from ..model.log import log
from ..model.paths import join
from ..model.versions import only_first_version
from ..root.drafts import COPY_NOTE, Draft, revision_of
from ..root.event_log import draft_ended, new_event
from ..root.inventories import check_identity
from ..root.plan import DRAFT_PLAN
from ..root.removals import Record
from .object_root import ObjectRoot
from .stage import Stage

Sizes = Mapping[str, int]
"""Of the staged files that a version adds, by content path."""


class MovedError(ConflictError):
    """A migration has changed where the object belongs."""


class MisdeclaredError(CorruptObjectError):
    """Another tool has given an OCFL 1.0 object an inventory of 1.1."""


class OutdatedError(ConflictError):
    """Another writer has come first. Nothing was changed, and what is staged is still there."""


def draft_refusal(object_id: str | None) -> RefusedError:
    return RefusedError(
        f"{object_id!r} has a draft (a mutable HEAD, of extension 0005), which this would "
        "orphan; 'commit' or 'discard' it first"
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
        self.draft: Draft | None = None
        """As `settle` has found it, sound or not."""
        self.actions: list[str] = []
        """What was done about earlier, interrupted writes."""
        self.remains = Setbacks()
        """What those have left, and could not be removed."""
        self.obstacle: StorageError | None = None
        """Why a renaming to this place was given up, if one was."""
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
        drafted = self.draft.unverified if self.draft else None
        if self.draft and not (drafted and inventory.continues(drafted)):
            raise draft_refusal(self.id)
        self._prepare(inventory, content)
        with self._alone_with_base(inventory):
            self._check_staged(inventory, content)
            # THE COMMIT POINT. A death before it leaves the old version. After it, whoever
            # comes next finishes the new one.
            self._pass_commit_point(inventory, content)
            self._publish(inventory)
        self.base = inventory
        log.info("%s: committed %s", inventory.id, inventory.head)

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
        folder, self.draft = self.folder, None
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
        if "extensions" in folder.listing:
            self._settle_draft(Draft(self.backend, self.path, head))

    def _settle_draft(self, draft: Draft) -> None:
        if not draft.files:
            self.confirm()  # it may else have become a version since `base` was read
            return
        if draft.is_based_on_head or not (draft.unverified and draft.is_spent):
            with suppress(CorruptObjectError):
                _ = draft.inventory  # verified now, while no other writer can be changing it
            self.draft = draft
            return
        # Replicas learn from the content paths how far the draft had got, or else from an event.
        version = draft.unverified.head
        if draft.revision > max(
            map(revision_of, draft.committed.content_added_in(version)), default=0
        ):
            self.write_file(*draft_ended(draft.committed.id, "commit", version, draft.revision))
        # The inventory goes last, since only that shows the draft to be spent.
        others = (name for name in draft.files if not name.startswith(DRAFT_INVENTORY))
        self.delete([*others, *self.copy_notes()])
        self.drop_folder(MUTABLE_HEAD, first=f"{DRAFT_INVENTORY}.")
        self.actions.append(f"removed the draft that has become {version}")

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

    # For a change to the draft; see `draft.py`.

    @abstractmethod
    def prepare_revision(self, content: Sizes, files: Mapping[str, bytes]) -> None:
        """Do all that takes time or space, and raise unless the staged content is whole."""

    @abstractmethod
    def enter_plan(self, plan: bytes, content: Sizes) -> None:
        """Bring the plan and the staged content into the object."""

    def copy_notes(self) -> list[str]:
        """What has to go with the draft, apart from its folder."""
        return [COPY_NOTE] * ("logs" in self.folder.listing)

    def leave_plan(self) -> None:
        self.drop_folder(REWRITE_FOLDER, first=DRAFT_PLAN)

    @abstractmethod
    def replace_files(self, files: Mapping[str, bytes]) -> None:
        """Atomically, durably and in order. A writer that has been fenced off replaces none."""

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

    def up_to_date(self) -> AbstractContextManager[None]:
        """For one that has settled before: `exclusive`, with `base` and `draft` up to date."""
        return self.settled()

    @abstractmethod
    def replacing(self, path: str, size: int, *, content: bool) -> AbstractContextManager[Writer]:
        """Write any file of the object anew. It replaces the old one if the block succeeds."""

    def write_file(self, path: str, data: bytes) -> None:
        with self.replacing(path, len(data), content=False) as writer:
            writer.write(data)

    def write_in_place_of(self, former: str | None, path: str, data: bytes) -> None:
        """As `write_file`, with any retention and holds that the root's file `former` has."""
        self.write_file(path, data)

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

    def drop_markers(self, *, with_data: bool = False) -> None:  # noqa: B027 (a disk has none)
        """Remove other tools' markers of folders that hold no file, since they still name them."""

    @abstractmethod
    def drop_folder(self, folder: str, first: str) -> None:
        """Remove a folder of the object. No file goes before those that begin with `first`."""

    @abstractmethod
    def duplicate(self, files: Mapping[str, tuple[str, int, bool]]) -> None:
        """Give free paths the bytes of files in the root, as in `Plan.incoming`."""

    @abstractmethod
    def remove_object(self) -> None:
        """Delete the object root, all or nothing as readers see it."""
