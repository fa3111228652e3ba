"""Swapping an object's history for another, or removing the object, whole or not at all.

The new inventories and content are staged in a folder of the object. **The commit point** is the
write of the plan beside them. Any writer may then carry the plan out, any number of times.
Until the root inventory is replaced, readers see the old object, whole.
"""

from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager
from typing import NamedTuple

from ..backends.base import Backend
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
from ..root.holds import HoldReader
from ..root.inventories import read_or_empty
from ..root.plan import GIVEN_UP, PLAN, Plan, fingerprint, read_plan
from ..root.removals import any_stated_digest, lines_of, shard_of, text_of
from .actions import Action, Deed
from .interfaces import InPlace, Rewriting
from .object_root import ObjectRoot

Opener = Callable[[str], AbstractContextManager[InPlace]]
"""Gives sole access to another folder of the root, or with "" to its top."""
SuccessorCheck = Callable[[str, str | None], bool]
"""Says whether a renaming's new object is at a path, given the digest of its inventory."""

INTERIM = f"{REWRITE_FOLDER}/interim.json"


def staged_inventory(version: str) -> str:
    return f"{REWRITE_FOLDER}/{version}.json"


def root_fingerprint(transaction: InPlace) -> str | None:
    return _fingerprint_at(transaction.backend, transaction.path)


def _fingerprint_at(backend: Backend, path: str) -> str | None:
    return fingerprint(read_or_empty(backend, join(path, INVENTORY)))


class PendingRewrite(NamedTuple):
    """A rewrite's staged files, with its plan if the writer got as far as that."""

    plan: Plan | None
    removal: Removal | None = None
    """The plan's line for the record. None unless the plan is to be carried out."""

    @property
    def is_due(self) -> bool:
        return self.removal is not None

    @property
    def action(self) -> Action:
        if self.removal:
            return Action(Deed.FINISH_REWRITE, self.removal.action)
        return Action(Deed.UNDO_REWRITE)

    def run(self, transaction: Rewriting, opened: Opener) -> Action:
        plan, removal, action = self.plan, self.removal, self.action
        if plan and removal:
            log.info("%s: carrying out the %s", removal.id, removal.action)
            if plan.after is None:
                _remove_object(transaction, plan, removal, opened)
                return action
            if refusal := _try_swap(transaction, plan, removal):
                action = Action(Deed.GIVE_UP_RENAMING, removal.id, refusal)
            else:
                add_to_record(opened, removal.new_id or removal.id, [removal])
        elif plan and plan.before == GIVEN_UP and root_fingerprint(transaction) is None:
            _take_back(transaction, plan)
        transaction.drop_folder(REWRITE_FOLDER, first=PLAN)  # the plan relies on the other files
        return action


def judge_rewrite(
    backend: Backend, path: str, staged: set[str], has_successor: SuccessorCheck
) -> PendingRewrite:
    plan = read_plan(backend, path) if PLAN in staged else None
    removal = parse_removal(plan.line) if plan else None
    if plan and removal and _is_due(backend, plan, removal, staged, has_successor):
        return PendingRewrite(plan, removal)
    return PendingRewrite(plan)


def _is_due(
    backend: Backend, plan: Plan, removal: Removal, staged: set[str], has_successor: SuccessorCheck
) -> bool:
    now = _fingerprint_at(backend, plan.path)
    if now is not None and now in (plan.interim, plan.after):
        return True
    if now != plan.before:  # a stalled writer's plan may arrive after the object has moved on
        return False
    if plan.successor:
        return has_successor(plan.successor, removal.after)
    if removal.is_destructive and _is_stopped_by_hold(backend, plan, removal):
        return False
    sources = {source: size for source, size, _ in plan.incoming.values()}
    has_inventories = staged >= set(map(staged_inventory, plan.versions))
    return has_inventories and backend.sizes("", sources) == sources


def _is_stopped_by_hold(backend: Backend, plan: Plan, removal: Removal) -> bool:
    """A stalled writer's plan may arrive after a hold. It is dropped while the object is whole.

    The root inventory is still the old one, so only a purge can have begun, by recording its line.
    """
    reading = HoldReader(backend).about(removal.id)
    has_begun = plan.after is None and removal in reading.holds.removals
    return not has_begun and bool(reading.on_object_at(backend, plan.path, removal.id))


def is_successor(folder: ObjectRoot, digest: str | None) -> bool:
    """Whether the folder holds an object, of which one version's inventory has this digest."""
    versions = (join(folder.path, name) for name in folder.listing if version_number(name))
    digests = {any_stated_digest(folder.backend, version) for version in versions}
    return INVENTORY in folder.listing and digest in digests


def _remove_object(transaction: Rewriting, plan: Plan, removal: Removal, opened: Opener) -> None:
    add_to_record(opened, removal.id, [removal])
    # A renaming does not copy the markers that hold data, so it must not delete them.
    if not plan.successor:
        transaction.drop_markers(with_data=True)
    transaction.remove_object()


def _staged(transaction: Rewriting, name: str, expected: str | None = None) -> Inventory:
    backend, file = transaction.backend, join(transaction.path, name)
    data = backend.read_if_present(file, limits.INVENTORY_BYTES) or b""
    if not data or (expected and fingerprint(data) != expected):
        transaction.confirm()  # a writer that took over may have finished, and tidied up
        raise CorruptObjectError(f"corrupt object: {backend.describe(file)} is damaged")
    return Inventory.parse(data, backend.describe(file))


def _in_the_way(plan: Plan, has_folders: bool) -> set[str]:
    """A bucket's keys are overwritten instead: a late delete would take the new, and only, copy."""
    doomed, incoming = set(plan.doomed), plan.incoming.keys()
    return doomed | incoming if has_folders else doomed - incoming


def _try_swap(transaction: Rewriting, plan: Plan, removal: Removal) -> StorageError | None:
    """Returns the storage's refusal, if a renaming was given up because of one.

    That is possible until the new object shows, since the old one is untouched.
    """
    try:
        _swap(transaction, plan, removal)
    except PASSING:
        raise
    except StorageError as error:
        if plan.before is not None or root_fingerprint(transaction) is not None:
            raise
        # The plan is marked first, or the next writer might finish a copy that we are deleting.
        transaction.write_file(PLAN, plan._replace(before=GIVEN_UP, after=GIVEN_UP).encode())
        _take_back(transaction, plan)
        return error
    return None


def _take_back(transaction: Rewriting, plan: Plan) -> None:
    """In a bucket only what is there is deleted, as a late delete could hit a rerun's copy."""
    backend, paths = transaction.backend, plan.incoming.keys()
    # On a disk, deleting a path also removes the folders that were made for it.
    transaction.delete(paths if backend.has_folders else backend.sizes(transaction.path, paths))


def _swap(transaction: Rewriting, plan: Plan, removal: Removal) -> None:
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
    """Add lines to the shard of the record that has this identifier."""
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
