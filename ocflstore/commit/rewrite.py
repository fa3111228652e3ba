"""Swapping an object's history for another, or removing the object, whole or not at all.

The new inventories and content are staged in a folder of the object. **The commit point** is the
write of the plan beside them. `finish` then carries the plan out, and may be run any number of
times by any writer. Until it replaces the root inventory, readers see the old object, whole.
"""

from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager

from ..model import limits
from ..model.digests import CONTENT_ALGORITHMS
from ..model.errors import PASSING, CorruptObjectError, StorageError
from ..model.inventory import (
    INVENTORY,
    OBJECT_DECLARATION,
    REWRITE_FOLDER,
    SPECS,
    Inventory,
    declaration_text,
)
from ..model.log import log
from ..model.paths import join
from ..model.removal import Removal, parse_removal
from ..model.versions import version_number
from ..root import event_log
from ..root.inventories import read_or_empty
from ..root.plan import DRAFT_PLAN, GIVEN_UP, PLAN, Plan, fingerprint, read_plan
from ..root.removals import any_stated_digest, lines_of, shard_of, text_of
from . import draft
from .transaction import Transaction

Opener = Callable[[str], AbstractContextManager[Transaction]]
"""Gives an exclusive transaction on another folder of the root, or with "" on its top."""

FINISHED = "finished the "
INTERIM = f"{REWRITE_FOLDER}/interim.json"


def staged_inventory(version: str) -> str:
    return f"{REWRITE_FOLDER}/{version}.json"


def root_fingerprint(transaction: Transaction) -> str | None:
    return fingerprint(read_or_empty(transaction.backend, join(transaction.path, INVENTORY)))


def finish(transaction: Transaction, opened: Opener) -> bool:
    """Carry out the object's plan, or drop what was staged for none. False if there is neither."""
    backend, path = transaction.backend, transaction.path
    entries = backend.walk(join(path, REWRITE_FOLDER))
    staged = {f"{REWRITE_FOLDER}/{entry.path}" for entry in entries}
    if not staged and not backend.stat(join(path, REWRITE_FOLDER)):
        return False
    if DRAFT_PLAN in staged and PLAN not in staged:
        draft.finish(transaction)
        return True
    plan = read_plan(backend, path) if PLAN in staged else None
    removal = plan and parse_removal(plan.line)
    if plan and removal and _is_due(transaction, plan, removal, staged, opened):
        log.info("%s: carrying out the %s", removal.id, removal.action)
        if plan.after is None:
            add_to_record(opened, removal.id, [removal])
            if not plan.successor:  # a renaming has not copied those, so they must stay
                transaction.drop_markers(with_data=True)
            transaction.remove_object()
            transaction.actions.append(FINISHED + removal.action)
            return True
        if _try_swap(transaction, plan, removal):
            add_to_record(opened, removal.new_id or removal.id, [removal])
            transaction.actions.append(FINISHED + removal.action)
    else:
        if plan and plan.before == GIVEN_UP and root_fingerprint(transaction) is None:
            transaction.delete(plan.incoming)
        transaction.actions.append("removed the files of an unfinished rewrite")
    transaction.drop_folder(REWRITE_FOLDER, first=PLAN)  # the plan relies on the other files
    return True


def _is_due(
    transaction: Transaction, plan: Plan, removal: Removal, staged: set[str], opened: Opener
) -> bool:
    """A stalled writer's plan may arrive after the object has moved on."""
    backend, now = transaction.backend, root_fingerprint(transaction)
    if now is not None and now in (plan.interim, plan.after):
        return True
    if now != plan.before:
        return False
    if plan.successor:
        with opened(plan.successor) as successor:
            successor.look()
            names = successor.folder.listing
            versions = (join(plan.successor, name) for name in names if version_number(name))
            digests = {any_stated_digest(backend, version) for version in versions}
            return INVENTORY in names and removal.after in digests
    sources = {source: size for source, size, _ in plan.incoming.values()}
    has_inventories = staged >= set(map(staged_inventory, plan.versions))
    return has_inventories and backend.sizes("", sources) == sources


def _staged(transaction: Transaction, name: str, expected: str | None = None) -> Inventory:
    backend, file = transaction.backend, join(transaction.path, name)
    data = backend.read_if_present(file, limits.INVENTORY_BYTES) or b""
    if not data or (expected and fingerprint(data) != expected):
        transaction.confirm()  # a writer that took over may have finished, and tidied up
        raise CorruptObjectError(f"corrupt object: {backend.describe(file)} is damaged")
    return Inventory.parse(data, backend.describe(file))


def _in_the_way(plan: Plan, is_disk: bool) -> set[str]:
    """A bucket's keys are overwritten instead: a late delete would take the new, and only, copy."""
    doomed, incoming = set(plan.doomed), plan.incoming.keys()
    return doomed | incoming if is_disk else doomed - incoming


def _try_swap(transaction: Transaction, plan: Plan, removal: Removal) -> bool:
    """A renaming can be given up until the new object shows, since the old one is untouched."""
    try:
        _swap(transaction, plan, removal)
    except PASSING:
        raise
    except StorageError as error:
        if plan.before is not None or root_fingerprint(transaction) is not None:
            raise
        # This comes first, so that no heir finishes a copy that our deletes could still strike.
        transaction.write_file(PLAN, plan._replace(before=GIVEN_UP).encode())
        transaction.delete(plan.incoming)
        transaction.obstacle = error
        transaction.actions.append(f"gave up the renaming of {removal.id!r}: {error}")
        return False
    return True


def _swap(transaction: Transaction, plan: Plan, removal: Removal) -> None:
    def write(name: str, data: bytes) -> None:
        transaction.write_in_place_of(plan.former(name), name, data)

    head = _staged(transaction, staged_inventory(plan.versions[-1]), plan.after)
    if plan.incoming and root_fingerprint(transaction) != plan.after:
        if plan.interim:  # readers leave the old content before it makes room for the new
            transaction.write_file(INVENTORY, _staged(transaction, INTERIM, plan.interim).data)
        transaction.delete(_in_the_way(plan, transaction.backend.has_folders))
        transaction.duplicate(plan.incoming)
    write(INVENTORY, head.data)
    write(head.sidecar_name, head.sidecar)
    write(head.declaration, declaration_text(head.declaration))
    others = {
        *(f"{INVENTORY}.{algorithm}" for algorithm in CONTENT_ALGORITHMS),
        *(OBJECT_DECLARATION + spec for spec in SPECS),
    } - {head.sidecar_name, head.declaration}
    doomed = [] if plan.incoming else plan.doomed
    transaction.delete([*doomed, *others & transaction.folder.listing.keys()])
    for version in plan.versions:
        inventory = _staged(transaction, staged_inventory(version))
        write(f"{version}/{INVENTORY}", inventory.data)
        write(f"{version}/{inventory.sidecar_name}", inventory.sidecar)
    if plan.doomed:
        transaction.drop_markers()
    transaction.write_file(*event_log.as_file(event_log.event_of(removal), removal.check))


def add_to_record(opened: Opener, object_id: str, removals: Iterable[Removal]) -> None:
    """To the shard of that identifier."""
    change_shard(opened, shard_of(object_id), [line.encode().decode() for line in removals])


def change_shard(
    opened: Opener, shard: str, new: Iterable[str], damaged: Collection[str] = ()
) -> None:
    """A line that is there already is not added again. The `damaged` ones are taken out."""
    with opened("") as top:
        data = top.backend.read_if_present(shard, limits.METADATA_BYTES) or b""
        present = lines_of(text_of(data))
        lines = [line for line in dict.fromkeys((*present, *new)) if line not in damaged]
        if lines != present:
            top.write_file(shard, "".join(f"{line}\n" for line in lines).encode())
