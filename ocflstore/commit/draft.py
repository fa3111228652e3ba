"""Changing or removing an object's draft, whole or not at all.

A change is decided once its plan and all of its new content are in the object: that is **the
commit point**. `finish` then carries the plan out, and may be run any number of times by any
writer. Readers see the old draft until its inventory is replaced or deleted.
"""

from collections.abc import Mapping
from contextlib import suppress

from ..model.errors import ConflictError, CorruptObjectError, OcflStoreError, StorageError
from ..model.inventory import DRAFT_INVENTORY, INVENTORY, MUTABLE_HEAD, Inventory
from ..model.log import log
from ..model.paths import join
from ..root.drafts import COPY_NOTE, copy_note, draft_files, is_draft_content
from ..root.event_log import draft_ended
from ..root.inventories import read_or_empty
from ..root.plan import DraftPlan, fingerprint, read_draft_plan
from .transaction import Sizes, Transaction


def revise(
    transaction: Transaction,
    inventory: Inventory,
    revision: int,
    content: Sizes,
    *,
    is_copy: bool = False,
) -> None:
    """Make `inventory` the draft. `content` is staged, and the transaction has settled."""
    base, old = transaction.base, transaction.draft
    assert base
    present = old.files.keys() if old else ()
    files = draft_files(base, inventory, revision, present)
    if is_copy:
        files[COPY_NOTE] = copy_note(inventory.data)
    unused = set(filter(is_draft_content, present)).difference(inventory.places)
    if unused:
        transaction.check_deleting()
    transaction.prepare_revision(content, files)
    _decide(transaction, files, content, sorted(unused))
    log.info("%s: stored revision %s of the draft %s", inventory.id, revision, inventory.head)


def create_with_draft(
    transaction: Transaction, first: Inventory, inventory: Inventory, content: Sizes
) -> None:
    """A new object's draft enters it with the commit of its empty first version."""
    files = draft_files(first, inventory, 1)
    for name, data in files.items():
        transaction.confirm()
        transaction.stage.create(name, data, None)
    transaction.commit(first, {**content, **{name: len(data) for name, data in files.items()}})


def discard(transaction: Transaction, *, is_logged: bool) -> None:
    """The event lets `sync` and `repair` tell this from a loss."""
    base, draft = transaction.base, transaction.draft
    assert base and draft
    transaction.check_deleting()
    event = [draft_ended(base.id, "discard", base.next_version, draft.revision)]
    _decide(transaction, dict(event * is_logged), {}, transaction.copy_notes())
    log.info("%s: discarded the draft %s", base.id, base.next_version)


def _decide(
    transaction: Transaction, files: Mapping[str, bytes], content: Sizes, doomed: list[str]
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
                transaction.finish_rewrite()
            if isinstance(error, StorageError | ConflictError):
                # Not a conflict, after which a caller would make the same change again.
                kind = type(error) if isinstance(error, StorageError) else StorageError
                raise kind(
                    f"{error}; the draft of {base.id!r} may have changed all the same, "
                    "so run 'recover' and look at it"
                ) from error
            raise
    transaction.draft = None  # whoever goes on after a revision must settle again


def finish(transaction: Transaction) -> None:
    """For a plan that another writer has left."""
    backend, path = transaction.backend, transaction.path
    plan = read_draft_plan(backend, path)
    if plan is None:  # it came with a copy of another object
        transaction.leave_plan()
        return
    root, data = (read_or_empty(backend, join(path, n)) for n in (INVENTORY, DRAFT_INVENTORY))
    now = fingerprint(data)
    # A stalled writer's plan may arrive after the object has moved on.
    if fingerprint(root) == plan.root and (
        now == plan.after
        or (now == plan.before and backend.sizes(path, plan.content) == plan.content)
    ):
        _carry_out(transaction, plan)
        transaction.actions.append("finished a change to the draft")
    else:
        with suppress(CorruptObjectError):  # then nothing is known to be unused
            used = Inventory.parse(data, "").places if data is not None else {}
            transaction.delete(sorted(plan.content.keys() - used.keys()))
        transaction.actions.append("removed the files of an unfinished change to the draft")
    transaction.leave_plan()


def _carry_out(transaction: Transaction, plan: DraftPlan) -> None:
    transaction.replace_files(plan.contents())
    if plan.after is None:
        transaction.drop_folder(MUTABLE_HEAD, first=DRAFT_INVENTORY)
    if plan.doomed:
        transaction.delete(plan.doomed)
