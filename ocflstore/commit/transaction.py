"""One writer's dealings with one object: settling what others left, and the commit.

The order of the steps is here, and is the same on every storage. `disk/transaction.py` and
`bucket/transaction.py` each say how a step is taken there. What drafts, rewrites and changes in
place need of a transaction is in `interfaces.py`.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Self

from ..backends.base import Backend
from ..model.errors import ConflictError, CorruptObjectError, RefusedError, Setbacks
from ..model.inventory import Inventory
from ..model.inventory_text import Text
from ..model.log import log
from ..root.drafts import Draft
from .actions import Action, Deed
from .draft import remove_spent
from .interfaces import Revising, Rewriting, Sizes
from .object_root import ObjectRoot
from .plans import Pending, find_plan
from .rewrite import is_successor
from .settling import find_head, needs_install, version_made_from

TransactionOpener = Callable[[str], AbstractContextManager["Transaction"]]
"""Gives an exclusive transaction on another folder of the root, or with "" on its top."""


class MovedError(ConflictError):
    """A migration has changed where the object belongs."""


class OutdatedError(ConflictError):
    """Another writer has come first. Nothing was changed, and what is staged is still there."""


def draft_refusal(object_id: str | None) -> RefusedError:
    return RefusedError(
        f"{object_id!r} has a draft (a mutable HEAD, of extension 0005), which this would "
        "orphan; 'commit' or 'discard' it first"
    )


class Transaction(Revising, Rewriting):
    """A context manager. Leaving it removes all of its work that was not committed."""

    def __init__(
        self, folder: ObjectRoot, confirm_place: Callable[[], None], open_other: TransactionOpener
    ) -> None:
        """`confirm_place` raises if the object no longer belongs in `folder`."""
        self.folder = folder
        self.path = folder.path
        self.id = folder.id
        self.base = None
        """The head, once `settle` has found it."""
        self.draft = None
        """The draft that `settle` has found, sound or not."""
        self.actions: list[Action] = []
        """What was done about earlier, interrupted writes."""
        self.remains = Setbacks()
        """What those writes have left, and could not be removed."""
        self._confirm_place = confirm_place
        self._open_other = open_other

    @property
    def seen(self) -> Backend:
        return self.folder.seen

    @property
    def in_place(self) -> Self:
        return self

    @property
    def revising(self) -> Self:
        return self

    @abstractmethod
    def __enter__(self) -> Self: ...

    @abstractmethod
    def __exit__(self, *failure: object) -> None: ...

    # The commit.

    def commit(self, inventory: Inventory, content: Sizes) -> None:
        """Make `inventory`, which follows `base`, the object's head."""
        drafted = self.draft.unverified if self.draft else None
        is_commit_of_draft = drafted is not None and inventory.continues(drafted)
        if self.draft and not is_commit_of_draft:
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

    # Before the commit: keeping others out, finding the head, and finishing dead writers' work.

    @abstractmethod
    def exclusive(self) -> AbstractContextManager[None]:
        """Keep every other writer away from the object."""

    @contextmanager
    def settled(self, *, restore: bool = False) -> Iterator[None]:
        with self.exclusive():
            self.settle(restore=restore)
            yield

    def up_to_date(self) -> AbstractContextManager[None]:
        """As `settled`, for one that has settled before. On S3 its claim has kept others out."""
        return self.settled()

    def settle(self, *, restore: bool = False) -> None:
        """Set `base` and `draft`. The caller is `exclusive`.

        With `restore`, a damaged root inventory is replaced by the head version's copy.
        """
        self.draft = None
        self.look()
        head = find_head(self.folder, self.base, self._meet_unfinished, restore=restore)
        self.base = head.inventory if head else None
        if head is None:
            return
        was_interrupted = bool(self.actions)
        if needs_install(self.folder, head, was_interrupted):
            self.actions += head.actions(was_interrupted)
            self.install(head.inventory)
        if "extensions" in self.folder.listing:  # Both a draft and a plan lie in that folder.
            self._settle_draft(Draft(self.folder.seen, self.path, head.inventory))

    def _settle_draft(self, draft: Draft) -> None:
        if not draft.files:
            # If our claim has expired, another writer may have committed a draft since `base`.
            self.confirm()
        elif version := version_made_from(draft):
            remove_spent(self, draft, version)
            self.actions.append(Action(Deed.REMOVE_SPENT_DRAFT, version))
        else:
            try:
                _ = draft.inventory  # verified now, while no other writer can be changing it
            except CorruptObjectError:
                self.confirm()  # If the claim is lost, this is another writer's work.
            self.draft = draft

    def look(self) -> None:
        """Finish or remove a dead writer's plan, and list the object. The caller is `exclusive`."""
        self._look()
        if "extensions" in self.folder.listing and (pending := self._find_plan(self.folder.seen)):
            self._run(pending)
            self.record = None  # The plan may have added a line to the removal record.
            self.folder.look()

    def _look(self) -> None:
        self.folder.look()

    def finish_plan(self) -> Action | None:
        pending = self._find_plan(self.backend)
        return self._run(pending) if pending else None

    def _find_plan(self, seen: Backend) -> Pending | None:
        def has_successor(path: str, digest: str | None) -> bool:
            """Whether a renamed object has arrived at its new path."""
            with self._open_other(path) as successor:
                successor.look()
                return is_successor(successor.folder, digest)

        return find_plan(self.backend, self.path, has_successor, seen)

    def _run(self, pending: Pending) -> Action | None:
        if action := pending.run(self, self._open_other):
            self.actions.append(action)
        return action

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
    def _replace_root_files(self, files: dict[str, Text]) -> None:
        """Put each file in the object root, atomically, durably and in order."""
