"""Removals between a root and its replica: which are pending there, and carrying them out."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from functools import partial

from ..commit.begin import begin, changing
from ..commit.draft import discard
from ..commit.rewrite import add_to_record
from ..model.errors import ConflictError
from ..model.findings import Finding, passes
from ..model.removal import Removal, parse_removal
from ..root.drafts import Draft
from ..root.removals import (
    damaged_line,
    history_of,
    read_record,
    read_shard,
    shard_of,
    shards,
    successor,
)
from ..root.root import Root
from ..root.validate import Validator
from ..transfer.pipeline import Pipeline
from ..upkeep.copies import Copy
from ..upkeep.draft_copies import require_ended
from ..upkeep.replica import copy_in
from . import remains, traces
from .opening import opened
from .reconcile import adopt
from .rewriting import remove


def pending(root: Root, own: Copy | None, copy: Copy) -> list[Removal]:
    """The removals in `root` that another root's `copy` of the object has not undergone."""
    theirs = copy.inventory
    if own and (own.inventory.data == theirs.data or own.continues(theirs)):
        return []
    record = read_record(root.backend, theirs.id)
    return record.explain(theirs.digest, own.path if own else None, own.inventory if own else None)


def undone_by(root: Root, own: Copy | None, copy: Copy) -> list[Removal]:
    """The removals in `root` that another root's `copy` would undo, however it has grown since."""
    if own and (own.inventory.data == copy.inventory.data or own.continues(copy.inventory)):
        return []
    return read_record(root.backend, copy.inventory.id).covering(*copy)


def in_words(chain: list[Removal]) -> str:
    return ", and ".join(line.in_words() for line in chain)


def apply(
    root: Root, own: Copy | None, target: Root, copy: Copy, chain: list[Removal], pipeline: Pipeline
) -> Iterator[Finding]:
    """Carry out what is `pending`. The findings say what remains."""
    object_id, last = copy.inventory.id, chain[-1]
    record = read_record(root.backend, object_id)
    record.require_sound("and may hide that this removal was undone, so nothing was deleted")
    if heir := successor(root.backend, last):
        _require_successor(root, target, *heir)
    if Draft(*copy).exists:
        _drop_draft(target, object_id, None if last.ends_object else own)
    with opened(target, object_id, False) as (_, inventory, transaction):
        if inventory.data != copy.inventory.data or transaction is None:
            raise ConflictError(f"another writer has changed {object_id!r} in the target")
        # They come first, so that the record has them in their order.
        add_to_record(partial(changing, target.backend), object_id, chain[:-1])
        if own is None or last.ends_object:
            remove(transaction, last)
        else:
            adopt(transaction, own, last, pipeline)
    gone = (
        None
        if last.ends_object
        else inventory.places.keys() - (own.inventory if own else inventory).places.keys()
    )
    yield from remains.in_bucket(target, copy.path, gone)
    if record.takedowns():
        yield from traces.clean(target, object_id)


def _drop_draft(target: Root, object_id: str, own: Copy | None) -> None:
    """It goes with the object. Where that stays, the source must have ended the draft."""
    with begin(target, object_id) as transaction:
        if transaction.draft:
            if own:
                require_ended(transaction.draft, own)
            discard(transaction, is_logged=False)


def _require_successor(root: Root, target: Root, new_id: str, digest: str) -> None:
    """The target's copy under the old identifier may be the only good one."""
    own, theirs = copy_in(root, new_id), copy_in(target, new_id)
    if theirs and digest in history_of(*theirs):
        places = theirs.inventory.places.keys()
        is_current = own is None or theirs.continues(own.inventory)
        if is_current and theirs.backend.sizes(theirs.path, places).keys() == places:
            return
    elif own and theirs and digest in history_of(*own) and pending(root, own, theirs):
        # Two objects have swapped their identifiers, so one of them must make room first.
        validator = Validator(root, fixity=True, strict=False, progress=None, uncached=True)
        found = validator.examine_in_place(own.path, new_id)
        if passes(found.findings) and not (found.unread.errors or found.archived):
            return
    raise ConflictError(
        f"the target has no whole copy of {new_id!r} as yet, so nothing was deleted"
    )


def copy_record(
    source: Root, target: Root, is_held: Callable[[Removal], bool], dry_run: bool
) -> tuple[list[str], list[Finding]]:
    """Give the target the lines that it lacks, but none that `is_held`.

    Returns the files that have changed, and the source's damaged lines.
    """
    changed, findings = [], []
    for shard in shards(source.backend):
        present: Container[str] = set(read_shard(target.backend, shard))
        new = defaultdict(list)
        for number, text in enumerate(read_shard(source.backend, shard), 1):
            if text in present:
                continue
            if (line := parse_removal(text)) is None:
                findings.append(damaged_line(shard, number)._replace(severity="warning"))
            elif not is_held(line):
                new[line.id if shard_of(line.id) == shard else line.new_id or ""].append(line)
        if new and not dry_run:
            lines = [line for each in new.values() for line in each]
            add_to_record(partial(changing, target.backend), next(iter(new)), lines)
        changed += [shard] * bool(new)
    return changed, findings
