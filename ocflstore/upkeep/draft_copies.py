"""Making one root's draft follow another's, and mending a draft from its copy.

A draft has no history, so which of two is the later one is judged by their revisions, and by the
events that say how a draft ended. Those count only against a draft that is a mere copy, since two
drafts can have the same numbers. Where there is doubt, both are left alone.
"""

from contextlib import suppress
from typing import NamedTuple

from ..commit import draft as changes
from ..commit.begin import begin
from ..commit.transaction import Transaction
from ..model.errors import ConflictError, CorruptObjectError, DivergedError
from ..model.findings import Finding
from ..model.inventory import DRAFT_FOLDER, DRAFT_INVENTORY, MUTABLE_HEAD, Inventory
from ..model.paths import is_within, join
from ..root import event_log
from ..root.drafts import COPY_NOTE, Draft, copy_note, draft_files, read_draft, revision_of
from ..root.inventories import read_or_empty, stated_digest
from ..root.plan import read_draft_plan
from ..root.root import Root
from ..transfer.pipeline import Pipeline
from .copies import Copy, stage_content


class Followed(NamedTuple):
    is_changed: bool = False
    written: int = 0
    findings: tuple[Finding, ...] = ()


def _ahead(message: str) -> Followed:
    return Followed(findings=(Finding("target-ahead", "warning", message, MUTABLE_HEAD),))


def draft_of(copy: Copy) -> Draft | None:
    """Sound, and with the revision that its inventory is of."""
    committed, draft = read_draft(*copy)
    plan = read_draft_plan(copy.backend, copy.path) if draft else None
    if draft and plan and plan.contents().get(DRAFT_INVENTORY) != draft.data:
        draft.files = {n: s for n, s in draft.files.items() if n not in plan.paths()} | {
            name: draft.files[name] for name in draft.files.keys() & draft.inventory.places
        }
    is_whole = draft is None or (draft.files and Draft(*copy).data == draft.data)
    if committed is not copy.inventory or not is_whole:
        raise ConflictError(f"another writer has changed {committed.id!r} meanwhile; try again")
    return draft


def _by_revision(inventory: Inventory, folder: str) -> set[tuple[int, str]]:
    return {(revision_of(p), digest) for p, digest in inventory.content_added_in(folder).items()}


def _last_revisions(source: Copy, old: Draft, kind: str) -> int:
    """By the events that the source has, and that the draft's own root has yet to hear of."""
    theirs, ours = (
        {
            f"{event_log.FOLDER}/{e.path}"
            for e in each.backend.entries(join(each.path, event_log.FOLDER))
        }
        for each in (source, old)
    )
    names = [name for name in theirs - ours if f"-{kind}-" in name]
    events = event_log.read_events(source.backend, source.path, names)
    ended = (event_log.ended_draft(event) for event in events if not isinstance(event, str))
    return max((n for version, n in ended if version == old.committed.next_version), default=0)


def was_discarded(old: Draft, source: Copy) -> bool:
    return _last_revisions(source, old, "discard") >= max(1, old.revision)


def _is_part_of(old: Draft, later: Draft) -> bool:
    ours, theirs = (each.inventory.state(each.inventory.head) for each in (old, later))
    return later.revision >= old.revision and ours.items() <= theirs.items()


def _may_have_grown_into(old: Draft, later: Inventory, folder: str, revision: int) -> bool:
    """A revision's content only ever shrinks, so `later` can have no more of the early ones."""
    if revision >= old.revision and later.content.keys() >= old.inventory.content.keys():
        return True
    early = {pair for pair in _by_revision(later, folder) if pair[0] <= old.revision}
    return revision > old.revision and early <= _by_revision(old.inventory, DRAFT_FOLDER)


def require_ended(old: Draft, source: Copy) -> None:
    """Raise unless the source has committed or discarded this draft, or a later state of it."""
    version, later = old.committed.next_version, source.inventory
    if old.is_copy and was_discarded(old, source):
        return
    if version in later.versions:
        with suppress(CorruptObjectError):
            if later.content.keys() >= old.inventory.content.keys():
                return
            revisions = [n for n, _ in _by_revision(later, version)]
            last = max([_last_revisions(source, old, "commit"), *revisions])
            if old.is_copy and _may_have_grown_into(old, later, version, last):
                return
    raise _diverged(old, source)


def _diverged(old: Draft, source: Copy) -> DivergedError:
    return DivergedError(
        f"the draft of {old.committed.id!r} in {old.backend.location} has changes that "
        f"{source.backend.location} lacks, and was left alone; 'get' what you need of it, and "
        "'discard' it there"
    )


def follow(
    source: Copy, target: Copy, root: Root, pipeline: Pipeline, dry_run: bool, *, is_sync: bool
) -> Followed:
    """Give `target`, which is in `root` and has the source's versions, the source's draft.

    Only a sync may take anything from the target's draft. A repair just adds to it.
    """
    theirs, ours = draft_of(source), draft_of(target)
    is_copy = is_sync and ours is not None and ours.is_copy
    if theirs and ours and theirs.data == ours.data:
        if is_sync and not (is_copy or dry_run):  # as when the replica began as a plain copy
            with begin(root, target.inventory.id) as transaction, transaction.held():
                _require_as_seen(transaction, target, ours)
                transaction.write_file(COPY_NOTE, copy_note(ours.data))
        return Followed()
    is_dropped = ours is not None and is_copy and was_discarded(ours, source)
    if ours and not is_dropped:
        if theirs is None:
            return _ahead("only the target has a draft, and it is no copy of one that has ended")
        is_outgrown = _is_part_of(ours, theirs) or (
            is_copy and _may_have_grown_into(ours, theirs.inventory, DRAFT_FOLDER, theirs.revision)
        )
        if not is_outgrown:
            if _may_have_grown_into(theirs, ours.inventory, DRAFT_FOLDER, ours.revision):
                return _ahead("the target's draft has later revisions than the source's")
            raise _diverged(ours, source)
    if dry_run or not (theirs or is_dropped):
        return Followed(bool(theirs or is_dropped))
    written = 0
    if is_dropped:
        with begin(root, target.inventory.id) as transaction:
            _require_as_seen(transaction, target, ours)
            changes.discard(transaction, is_logged=False)
        ours = None
    if theirs:
        try:
            written = _copy(theirs, target, ours, root, pipeline, is_sync)
        except CorruptObjectError:
            if Draft(*source).data != theirs.data:
                raise ConflictError("the draft changed while it was copied; try again") from None
            raise
    return Followed(True, written)


def _require_as_seen(transaction: Transaction, target: Copy, seen: Draft | None) -> None:
    base, draft = transaction.base, transaction.draft
    if (base and base.data, draft and draft.data) != (target.inventory.data, seen and seen.data):
        raise ConflictError(f"another writer has changed {transaction.id!r} meanwhile; try again")


def _copy(
    theirs: Draft, target: Copy, ours: Draft | None, root: Root, pipeline: Pipeline, is_sync: bool
) -> int:
    inventory = theirs.inventory
    held = ours.inventory.places.items() if ours else set()
    needed = dict(inventory.content_added_in(DRAFT_FOLDER).items() - held)
    sizes = {name: theirs.files.get(name, 0) for name in needed}
    for is_fresh in (False, True):
        with begin(root, inventory.id) as transaction:
            _require_as_seen(transaction, target, ours)
            # The paths are given, so a writer that has just cleared them must make way for another.
            if is_fresh or all(map(transaction.stage.accepts, needed)):
                if ours and not ours.files.keys().isdisjoint(needed):
                    raise _diverged(ours, Copy(theirs.backend, theirs.path, theirs.committed))
                source = Copy(theirs.backend, theirs.path, inventory)
                stage_content(source, needed, sizes, [inventory], transaction.stage, pipeline)
                changes.revise(
                    transaction, inventory, max(1, theirs.revision), sizes, is_copy=is_sync
                )
                break
    return sum(sizes.values())


def repairable_inventory(own: Draft, replica: Copy | None) -> Inventory:
    """The inventory that a draft had, which its own sidecar or the replica must bear out."""
    with suppress(CorruptObjectError):
        return own.inventory
    theirs = None
    with suppress(CorruptObjectError):
        theirs = read_draft(*replica)[1] if replica else None
    if theirs and theirs.inventory.follows(own.committed):
        stated = stated_digest(own.backend, join(own.path, DRAFT_FOLDER), theirs.inventory)
        is_alike = stated is None and own.unverified is None and own.revision == theirs.revision
        if own.data == theirs.data or stated == theirs.inventory.digest or is_alike:
            return theirs.inventory
    return own.inventory  # raises, and says what is wrong


def lacking_files(own: Draft, inventory: Inventory) -> dict[str, bytes]:
    """Those beside its content that a draft with this inventory has lost, or has wrong."""
    wanted = draft_files(own.committed, inventory, max(1, own.revision))
    folder = join(own.path, DRAFT_FOLDER)

    def is_right(name: str, data: bytes) -> bool:
        if name.endswith(f"/{inventory.sidecar_name}"):  # each tool spaces it in its own way
            return stated_digest(own.backend, folder, inventory) == inventory.digest
        if not is_within(name, DRAFT_FOLDER) and not revision_of(name):
            return own.is_based_on_head
        return read_or_empty(own.backend, join(own.path, name)) == data

    return {name: data for name, data in wanted.items() if not is_right(name, data)}
