"""Ending a draft: making it the object's next version, or discarding it."""

import os
from collections import Counter
from collections.abc import Iterator

from ..commit import draft as changes
from ..commit.begin import begin, note_return
from ..commit.transaction import Transaction
from ..deposit.next_version import check_head, check_revision
from ..deposit.options import ANY_REVISION
from ..deposit.reuse import Reuse
from ..model import limits
from ..model.changes import compare
from ..model.errors import CorruptObjectError, ObjectNotFoundError, OcflStoreError
from ..model.findings import DAMAGED_CONTENT, Finding
from ..model.inventory import DRAFT_FOLDER, Inventory
from ..model.paths import join
from ..model.results import DiscardResult, PutResult
from ..model.versions import Metadata
from ..root.drafts import Draft, base_copy_name, is_draft_content, is_own_content, revision_of
from ..root.removals import read_record
from ..root.root import Root
from ..transfer.pipeline import Pipeline


def commit(
    root: Root,
    object_id: str,
    metadata: Metadata,
    expect_head: str | int | None,
    expect_revision: str | None,
    verify: bool | None,
    pipeline: Pipeline,
) -> PutResult:
    metadata.block("")  # refuse bad metadata before any work is done
    with begin(root, object_id) as transaction, transaction.up_to_date():
        base, draft = transaction.base, transaction.draft
        if base is None:
            raise root.not_found(object_id)
        check_head(draft.inventory if draft else base, expect_head)
        _expect(object_id, draft, expect_revision)
        if draft is None:
            return _result(base, base.head, 0, is_verified=True)
        if not draft.is_based_on_head and base_copy_name(base) in draft.files:
            raise CorruptObjectError(
                f"corrupt object: the draft of {object_id!r} was made from another inventory "
                "than the object has now; 'repair' it, or 'get' its files and 'discard' it"
            )
        drafted = draft.inventory
        reuse = Reuse(transaction.seen, transaction.path, drafted, pipeline, verify)
        _refuse_damage(drafted, reuse.damaged(drafted.content.keys() - base.content.keys()))
        findings = list(_damage_in_kept(base, drafted, reuse))
        places, sizes = _stage(transaction, draft, pipeline)
        inventory = base.with_draft(
            metadata.block(drafted.info(drafted.head).message or "Commit the draft"),
            drafted.state(drafted.head),
            {new: drafted.places[old] for old, new in places.items()},
            {places.get(old, old): values for old, values in drafted.fixity_by_place.items()},
        )
        limits.INVENTORY_BYTES.check(len(inventory.text), f"the inventory of {object_id!r}")
        note_return(transaction.record or read_record(root.backend, object_id), [inventory])
        transaction.commit(inventory, sizes)
    try:
        with begin(root, object_id):  # whoever settles the object removes a spent draft
            pass
    except OcflStoreError as error:
        message = f"the draft's own files remain until the next write or 'recover': {error}"
        findings.append(Finding("not-cleaned", "warning", message))
    return _result(inventory, base.head, len(sizes), *findings, is_verified=reuse.has_read_all)


def _expect(object_id: str, draft: Draft | None, revision: str | None) -> None:
    """A damaged draft can be discarded, as long as no revision is expected of it."""
    if revision != ANY_REVISION:
        check_revision(object_id, draft.inventory if draft else None, revision)


def _damage_in_kept(base: Inventory, drafted: Inventory, reuse: Reuse) -> Iterator[Finding]:
    """As for a put, a file that merely stays in the head does not stop the commit."""
    state = drafted.state(drafted.head)
    kept = base.content.keys() & state.values()
    lost = set(reuse.damaged(kept, kept).values())
    message = "the stored file is lost or damaged; put it again, or use 'repair'"
    for path in sorted(path for path, digest in state.items() if digest in lost):
        yield Finding(DAMAGED_CONTENT, "warning", message, path)


def _refuse_damage(drafted: Inventory, damaged: dict[str, str]) -> None:
    state, lost = drafted.state(drafted.head), set(damaged.values())
    if paths := sorted(path for path, digest in state.items() if digest in lost):
        raise CorruptObjectError(
            f"corrupt object: {', '.join(map(repr, paths[:10]))} in the draft of {drafted.id!r} "
            "is lost or damaged, so nothing was committed; put it again, remove it, or 'repair'"
        )


def _stage(
    transaction: Transaction, draft: Draft, pipeline: Pipeline
) -> tuple[dict[str, str], dict[str, int]]:
    """The version's content paths by the draft's, and their sizes. The draft stays whole."""
    stage, drafted = transaction.stage, draft.inventory
    transaction.check_deleting()
    stage.clear_unused((), drafted.algorithm)
    used = set(drafted.state(drafted.head).values()).difference(draft.committed.content)
    places = {}
    for old in sorted(drafted.content[digest] for digest in used):
        new = drafted.head + old.removeprefix(DRAFT_FOLDER)
        if not (old.startswith(f"{DRAFT_FOLDER}/") and stage.accepts(new)):
            folder = f"{drafted.head}/{drafted.content_directory}/r{revision_of(old)}"
            new = f"{folder}/{os.urandom(8).hex()}"
        places[old] = new
    sizes = transaction.seen.sizes(transaction.path, places)

    def work(old: str) -> None:
        stamp = draft.files[old].stamp if old in draft.files and is_own_content(old) else ""
        stage.duplicate(join(transaction.path, old), places[old], sizes.get(old, 0), stamp)

    pipeline.run(dict.fromkeys(places, 0), work, remote=stage.backend.remote, anew=False)
    return places, {new: sizes.get(old, 0) for old, new in places.items()}


def _result(
    inventory: Inventory, before: str, new_files: int, *findings: Finding, is_verified: bool
) -> PutResult:
    found = compare(inventory.state(before), inventory.state(inventory.head), renames=False)
    counts = Counter(change.change for change in found)
    return PutResult(
        id=inventory.id,
        version=inventory.head,
        changed=inventory.head != before,
        added=counts["added"],
        modified=counts["modified"],
        removed=counts["removed"],
        bytes_written=0,
        deduplicated=counts["added"] + counts["modified"] - new_files,
        changes=tuple(found),
        findings=findings,
        verified=is_verified,
    )


def discard(
    root: Root, object_id: str, expect_revision: str | None, dry_run: bool
) -> DiscardResult:
    if dry_run:
        try:
            path, base = root.read(object_id)
        except ObjectNotFoundError:
            raise root.not_found(object_id) from None
        draft = Draft(root.backend, path, base)
        found = draft if draft.files and not draft.is_spent else None
        _expect(object_id, found, expect_revision)
        return _discarded(base, found)
    with begin(root, object_id) as transaction, transaction.up_to_date():
        if transaction.base is None:
            raise root.not_found(object_id)
        _expect(object_id, transaction.draft, expect_revision)
        result = _discarded(transaction.base, transaction.draft)
        if transaction.draft:
            changes.discard(transaction, is_logged=True)
        return result


def _discarded(base: Inventory, draft: Draft | None) -> DiscardResult:
    sizes = [e.size for name, e in draft.files.items() if is_draft_content(name)] if draft else []
    return DiscardResult(
        id=base.id, head=base.head, discarded=draft is not None, files=len(sizes), bytes=sum(sizes)
    )
