"""Changing or removing an object's draft, whole or not at all.

A change is decided once its plan and all of its new content are in the object: that is **the
commit point**. Any writer may then carry the plan out, any number of times. Readers see the old
draft until its inventory is replaced or deleted.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from ..backends.base import Backend
from ..model.errors import ConflictError, CorruptObjectError, OcflStoreError, StorageError
from ..model.inventory import DRAFT_INVENTORY, INVENTORY, MUTABLE_HEAD, Inventory
from ..model.log import log
from ..model.paths import join
from ..root.drafts import COPY_NOTE, Draft, copy_note, draft_files, is_draft_content, revision_of
from ..root.event_log import DraftEnding, EventType, as_file, event_now
from ..root.inventories import read_or_empty
from ..root.plan import DraftPlan, fingerprint, read_draft_plan
from .actions import Action, Deed
from .interfaces import Revising, Sizes
from .rewrite import Opener


def revise(
    transaction: Revising,
    inventory: Inventory,
    revision: int,
    content: Sizes,
    *,
    is_as_synced: bool = False,
) -> None:
    """Make `inventory` the draft. `content` is staged, and the transaction has settled."""
    base, old = transaction.base, transaction.draft
    assert base
    present = old.files.keys() if old else ()
    files = draft_files(base, inventory, revision, present)
    if is_as_synced:
        files[COPY_NOTE] = copy_note(inventory.data)
    unused = set(filter(is_draft_content, present)).difference(inventory.places)
    if unused:
        transaction.check_deleting()
    transaction.prepare_revision(content, files)
    _change(transaction, files, content, sorted(unused))
    log.info("%s: stored revision %s of the draft %s", inventory.id, revision, inventory.head)


def create_with_draft(
    transaction: Revising, first: Inventory, inventory: Inventory, content: Sizes
) -> None:
    """A new object's draft enters it with the commit of its empty first version."""
    files = draft_files(first, inventory, 1)
    for name, data in files.items():
        transaction.confirm()
        transaction.stage.create(name, data, None)
    transaction.commit(first, {**content, **{name: len(data) for name, data in files.items()}})


def discard(transaction: Revising, *, is_logged: bool) -> None:
    """If it `is_logged`, an event lets `sync` and `repair` tell this from a loss."""
    base, draft = transaction.base, transaction.draft
    assert base and draft
    transaction.check_deleting()
    ending = DraftEnding(EventType.DISCARD, base.next_version, draft.revision)
    files = dict([as_file(event_now(base.id, ending))]) if is_logged else {}
    _change(transaction, files, {}, _copy_notes(transaction))
    log.info("%s: discarded the draft %s", base.id, base.next_version)


def remove_spent(transaction: Revising, draft: Draft, version: str) -> None:
    """Remove a draft that has become `version`."""
    # Replicas learn from the content paths how far the draft had got, or else from an event.
    shown = max(map(revision_of, draft.committed.content_added_in(version)), default=0)
    if draft.revision > shown:
        ending = DraftEnding(EventType.COMMIT, version, draft.revision)
        transaction.write_file(*as_file(event_now(draft.committed.id, ending)))
    # The inventory goes last, since only that shows the draft to be spent.
    others = (name for name in draft.files if not name.startswith(DRAFT_INVENTORY))
    transaction.delete([*others, *_copy_notes(transaction)])
    transaction.drop_folder(MUTABLE_HEAD, first=f"{DRAFT_INVENTORY}.")


def _copy_notes(transaction: Revising) -> list[str]:
    """What has to go with the draft, apart from its folder."""
    return [COPY_NOTE] if "logs" in transaction.folder.listing else []


def _change(
    transaction: Revising, files: Mapping[str, bytes], content: Sizes, doomed: list[str]
) -> None:
    base, old = transaction.base, transaction.draft
    assert base
    texts = {name: data.decode(errors="surrogateescape") for name, data in files.items()}
    before = fingerprint(old.data if old else None)
    plan = DraftPlan(transaction.path, fingerprint(base.data), before, texts, content, doomed)
    with transaction.unchanged():
        try:
            transaction.enter_plan(plan.encode(), content)  # THE COMMIT POINT
            _carry_out(transaction, plan)
            transaction.leave_plan()
        except BaseException as error:
            with suppress(OcflStoreError):
                transaction.confirm()
                transaction.finish_plan()
            if isinstance(error, StorageError | ConflictError):
                # This must not be a conflict, or the caller would make the same change again.
                kind = type(error) if isinstance(error, StorageError) else StorageError
                raise kind(
                    f"{error}; the draft of {base.id!r} may have changed all the same, "
                    "so run 'recover' and look at it"
                ) from error
            raise
    transaction.draft = None  # whoever goes on after a revision must settle again


class PendingRevision(NamedTuple):
    """A draft's plan that a writer has left."""

    plan: DraftPlan | None
    """None if it came with a copy of another object, and so means nothing here."""
    is_due: bool = False
    draft_inventory: bytes | None = None

    @property
    def action(self) -> Action | None:
        if self.plan is None:
            return None
        return Action(Deed.FINISH_REVISION if self.is_due else Deed.UNDO_REVISION)

    def run(self, transaction: Revising, opened: Opener) -> Action | None:
        if self.plan and self.is_due:
            _carry_out(transaction, self.plan)
        elif self.plan:
            with suppress(CorruptObjectError):  # then nothing is known to be unused
                data = self.draft_inventory
                used = Inventory.parse(data, "").places if data is not None else {}
                transaction.delete(sorted(self.plan.content.keys() - used.keys()))
        transaction.leave_plan()
        return self.action


def judge_revision(backend: Backend, path: str) -> PendingRevision:
    if (plan := read_draft_plan(backend, path)) is None:
        return PendingRevision(None)
    root, data = (read_or_empty(backend, join(path, n)) for n in (INVENTORY, DRAFT_INVENTORY))
    now = fingerprint(data)
    # A stalled writer's plan may arrive after the object has moved on.
    is_due = fingerprint(root) == plan.root and (
        now == plan.after
        or (now == plan.before and backend.sizes(path, plan.content) == plan.content)
    )
    return PendingRevision(plan, is_due, data)


def _carry_out(transaction: Revising, plan: DraftPlan) -> None:
    transaction.replace_files(plan.contents())
    if plan.after is None:
        transaction.drop_folder(MUTABLE_HEAD, first=DRAFT_INVENTORY)
    if plan.doomed:
        transaction.delete(plan.doomed)
