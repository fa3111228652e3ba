"""The repair job: restoring what is damaged from a replica."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from itertools import dropwhile

from ..commit.begin import begin, changing_root, undo
from ..custody import replicas
from ..custody.reconcile import reconcile
from ..model.display import count
from ..model.errors import (
    ConflictError,
    CorruptObjectError,
    DivergedError,
    LayoutError,
    OcflStoreError,
    RefusedError,
    Setbacks,
    StorageError,
    UsageError,
)
from ..model.findings import Finding, passes
from ..model.inventory import INVENTORY
from ..model.paths import is_within, join
from ..model.removal import Author, Removal, disguised
from ..root import event_log, removals
from ..root.inventories import read_id
from ..root.removals import read_record
from ..root.root import Root
from ..root.validate import Validator
from ..root.work_files import has_work_files, is_claimed
from ..store.store import Store, context_of, listed
from ..upkeep import draft_copies, replica, side_files
from ..upkeep.copies import Copy
from ..upkeep.recovery import tidy_up
from ..upkeep.repair import Repairer, is_bad_medium
from ..upkeep.replica_check import files_of
from ..upkeep.side_files import Side
from ..validation.objects import Examination
from . import walk
from .handle import Handle
from .local_files import refuse_overlap
from .report import JobItem, JobSummary, OnItem, Tally, failure
from .runner import Runner, Task
from .walk import Wanted


def repair(
    store: Store,
    replica: Store,
    ids: Iterable[str] | None = None,
    *,
    dry_run: bool = False,
    reconcile: bool = False,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Restore what is damaged or lost, with bytes whose digests match, and validate again.

    Without `ids`, every object that only the replica has counts as lost, unless its removal is
    recorded. With `reconcile`, a named object that has diverged takes the replica's history, and
    its own later versions follow that.
    """
    root, other, names = context_of(store).root, context_of(replica).root, listed(ids)
    if reconcile and not names:
        raise UsageError("name the objects to reconcile")
    refuse_overlap(root, other)
    root.refresh()
    other.refresh()
    if problem := other.contradiction():  # its objects would seem to be absent
        raise LayoutError(f"the replica {other.backend.location} is unusable: {problem}")
    unlisted = Setbacks()
    wanted = _all(root, other, unlisted) if names is None else map(Wanted, dict.fromkeys(names))
    task, tally = (
        _Repair(Handle(store), Handle(replica), dry_run, names is not None, reconcile),
        Tally(on_item),
    )
    with Runner(None, None, task.own, task.other) as runner:
        for item in runner.map(task, wanted):
            if item:
                tally.add(item)
    tally.add_setbacks(unlisted)
    if names is None and (documents := _restore_documents(root, other, dry_run)):
        tally.add(documents)
    if not dry_run:
        tidy_up(root)
    return tally.summary()


def _absent(source: Side, target: Side) -> list[str]:
    """Side files have no digests, so only those that are absent are restored."""
    names = source.files.keys() - target.files.keys()
    return sorted(name for name in names if not side_files.is_kept_copy(name))


def _is_foreign(root: Root, line: Removal) -> bool:
    """Whether a line of the replica's record is no takedown, or has not been carried out here."""
    own = replica.copy_in(root, line.id)
    return not line.is_takedown or (own is not None and line.covers(own.inventory.digest))


def _restore_documents(root: Root, other: Root, dry_run: bool) -> JobItem | None:
    try:
        source, own = (
            Side(each.backend, "", side_files.of_root(each)[0]) for each in (other, root)
        )
        names = _absent(source, own)
        # A root that has lost its record must learn again what is to stay down.
        shards: list[str] = []
        if not removals.shards(root.backend):
            shards, _ = replicas.copy_record(other, root, partial(_is_foreign, root), dry_run)
        if not (names or shards):
            return None
        if names and not dry_run:
            with changing_root(root.backend) as transaction:
                list(side_files.copy(source, transaction, names))
    except OcflStoreError as error:
        return failure(error, path="")
    return JobItem(
        id=None, status="repaired", message=f"restored {', '.join(_few(names + shards))}", path=""
    )


def _all(root: Root, other: Root, unlisted: Setbacks) -> Iterator[Wanted]:
    nameless = set()
    for object_id, path in walk.objects(root, unlisted):
        if object_id is None:
            nameless.add(path)
        elif not _holds(other, object_id):
            yield Wanted(object_id)
    # Only the replica can tell whose the nameless ones are.
    for object_id, _ in walk.objects(other, unlisted):
        if object_id is not None:
            with suppress(LayoutError):
                nameless -= {root.locate(object_id)} if nameless else set()
            yield Wanted(object_id)
    yield from (Wanted(None, path) for path in sorted(nameless))


def _holds(root: Root, object_id: str) -> bool:
    with suppress(LayoutError, StorageError):
        path = root.locate(object_id)
        return path is not None and read_id(root.backend, path) == object_id
    return False


@dataclass
class _Repair(Task[Wanted, JobItem | None]):
    label = "Repairing"

    own: Handle
    other: Handle
    dry_run: bool
    is_named: bool
    reconciles: bool

    def failed(self, item: Wanted, error: Exception) -> JobItem:
        return item.failure(self.own.root, error)

    def _examine(self, path: str, object_id: str) -> Examination:
        backend = self.own.root.backend
        validator = Validator(
            self.own.root, fixity=True, strict=False, progress=self.own.check_stop, uncached=True
        )
        found = validator.examine_in_place(path, object_id)
        unread = found.unread.errors
        if passes(found.findings) and not any(
            isinstance(error, StorageError) and is_bad_medium(backend, error)
            for error in unread.values()
        ):
            found.unread.raise_any()
        faults = (Finding(error.code, "error", str(error), name) for name, error in unread.items())
        return found._replace(findings=(*found.findings, *faults))

    def _look(self, object_id: str) -> tuple[str, Examination | None]:
        """The object's place, and its condition unless nothing is left of it."""
        root = self.own.root
        while True:
            path = root.place_for(object_id)
            found = self._examine(path, object_id) if self._has_files(path) else None
            if found and passes(found.findings):
                return path, found
            root.refresh()  # a migration may have moved it
            if root.place_for(object_id) == path:
                return path, found

    def one(self, item: Wanted) -> JobItem | None:
        root = self.own.root
        if item.is_gone(root):
            return None
        object_id = item.identify(root)
        if item.path and root.locate(object_id) != item.path:
            raise item.misplaced(root, object_id)
        problems, restored, source = [], [], None
        try:
            source = replica.copy_in(self.other.root, object_id)
        except (CorruptObjectError, LayoutError) as error:
            problems.append(f"the replica is unusable: {error}")
        path, found = self._look(object_id)
        if found and not self.dry_run and _needs_repair(found):
            restored += _finish_interrupted_write(root, object_id, path)
            path, found = self._look(object_id) if restored else (path, found)
        elif found and not self.dry_run and is_claimed(root.backend, path):
            with suppress(ConflictError):  # a run that died after its last write leaves a claim
                _finish_interrupted_write(root, object_id, path)
        if found is None and source is None:
            raise CorruptObjectError(problems[0]) if problems else root.not_found(object_id)
        if found is None:
            root.check_new(object_id)
        # Unless it is named, what was removed on purpose stays removed.
        if source and found is None and not self.is_named:
            record = read_record(root.backend, object_id)
            if record.covering(*source):
                return self._removed(source, path)
            record.require_sound("and may hide that it was removed; name its id to restore it")
        was_damaged = bool(found and _needs_repair(found))
        if found and was_damaged:
            repairer = self._repair(path, object_id, source, found)
            restored, problems = restored + repairer.restored, problems + repairer.problems
        notes: list[Finding] = []
        restored += self._accept_return(object_id, notes) if found and self.is_named else []
        try:
            versions = self._restore_versions(source, found is None, notes) if source else {}
        except DivergedError as error:
            if not (self.reconciles and source):
                start = f"restored {', '.join(_few(restored))}; " * bool(restored)
                raise DivergedError(start + str(error)) from None
            return self._reconcile(source)
        restored += self._restore_draft(source, found is None) if source and not problems else []
        restored += (
            self._restore_side_files(source, found is None) if source and not problems else []
        )
        if (restored or versions) and not self.dry_run:
            self._log(object_id, len(restored), len(versions), not problems)
        # Also if nothing was restored: another run or a commit may have ended meanwhile.
        if (was_damaged or restored or versions) and not self.dry_run:
            path, found = self._look(object_id)
            if found is None:
                raise root.no_object(object_id)
        is_valid = found is None or passes(found.findings)
        is_valid = is_valid or (self.dry_run and bool(restored) and not problems)
        done = (
            [f"restored {', '.join(_few([*restored, *versions]))}"] if restored or versions else []
        )
        cold = ["its archived content was not read"] * bool(found and found.archived)
        return JobItem(
            id=object_id,
            status="failed" if not is_valid else "repaired" if done else "sound",
            error=None if is_valid else CorruptObjectError.code,
            message="; ".join(
                [*done, *cold, *problems[:1] * (source is None)]
                if is_valid
                else [*done, *_few(problems), "it is still invalid"]
            ),
            path=path,
            versions=tuple(versions),
            bytes=sum(versions.values()),
            findings=(*notes, *(() if is_valid or not found else found.findings)),
        )

    def _removed(self, source: Copy, path: str) -> JobItem:
        chain = replicas.pending(self.own.root, None, source)
        if not chain:
            raise CorruptObjectError(
                "the object is gone, and the replica's copy has what a recorded removal took away; "
                "name its id to restore it with all that was removed"
            )
        heir = removals.successor(self.own.root.backend, chain[-1])
        if heir and not (self.own.root.has(heir[0]) or self.other.root.has(heir[0])):
            raise CorruptObjectError(
                f"it was renamed to {heir[0]!r}, which is lost; name the old id to restore it"
            )
        words = replicas.in_words(chain)
        return JobItem(id=source.inventory.id, status="removed", path=path, message=words)

    def _accept_return(self, object_id: str, notes: list[Finding]) -> list[str]:
        """What has come back from a backup must be missed again if it is lost."""
        root = self.own.root
        record = read_record(root.backend, object_id)
        with suppress(CorruptObjectError):
            own = replica.copy_in(root, object_id) if record.lines else None
            if own and not replica.is_unsettled(own) and (lines := record.covering(*own)):
                undo(record, () if self.dry_run else lines)
                message = f"this undoes {replicas.in_words(lines)}"
                notes.append(Finding("taken-down", "warning", message))
                return ["its standing in the removal record"]
        return []

    def _reconcile(self, source: Copy) -> JobItem:
        root, object_id = self.own.root, source.inventory.id
        own = Copy(root.backend, *root.read(object_id))
        for one, other in ((own, source), (source, own)):
            record = read_record(one.backend, object_id)
            record.require_sound("and may hide a takedown that reconciling would undo")
            new = set(map(disguised, other.inventory.content.keys() - one.inventory.content.keys()))
            if any(line.is_takedown for line in record.covering(*other)) or any(
                new.intersection(line.material) for line in record.takedowns()
            ):
                raise RefusedError(
                    "one copy still has what was taken down in the other; erase that first"
                )
        pipeline = self.own.pipeline(self.other.root.jobs)
        names = reconcile(root, source, Author(), self.dry_run, pipeline)
        path, found = self._look(object_id)
        if found is None or not passes(found.findings):
            raise CorruptObjectError(
                "it is still invalid", findings=found.findings if found else ()
            )
        moves = _few([f"{old} is now {new}" for old, new in names.items()])
        message = "; ".join([f"took the replica's history up to {source.inventory.head}", *moves])
        return JobItem(
            id=object_id,
            status="reconciled",
            message=message,
            path=path,
            versions=tuple(names.values()),
        )

    def _log(self, object_id: str, files: int, versions: int, is_success: bool) -> None:
        detail = f"restored {count(files, 'file')} and {count(versions, 'version')}"
        with begin(self.own.root, object_id, settle=False) as transaction, transaction.exclusive():
            transaction.log_event("repair", detail, is_success)

    def _has_files(self, path: str) -> bool:
        return any(entry.kind != "folder" for entry in self.own.root.backend.walk(path))

    def _repair(
        self, path: str, object_id: str, source: Copy | None, found: Examination
    ) -> Repairer:
        root = self.own.root
        with ExitStack() as stack:
            transaction = None
            if not self.dry_run:
                transaction = stack.enter_context(begin(root, object_id, create=True, settle=False))
                stack.enter_context(transaction.exclusive())
                path = transaction.path
            repairer = Repairer(
                root.backend.uncached(), path, object_id, source, transaction, self.own.pipeline()
            )
            repairer.repair_metadata()
            repairer.repair_draft()
            # With a damaged inventory, the first look could not tell which content is wrong.
            suspects = [item.path or "" for item in found.findings]
            repairer.repair_content(None if repairer.restored else suspects)
        return repairer

    def _restore_versions(
        self, source: Copy, is_lost: bool, notes: list[Finding]
    ) -> dict[str, int]:
        """Those that only the replica has, if it has the same history."""
        root, object_id = self.own.root, source.inventory.id
        missing, chain = source.inventory.versions, []
        if is_lost:
            record = read_record(root.backend, object_id)
            covering = record.covering(*source)
            chain = list(dropwhile(lambda line: line not in covering, record.own()))
        else:
            missing = []
            with suppress(CorruptObjectError):
                own = replica.copy_in(root, object_id)
                chain = replicas.undone_by(root, own, source)
                is_pending = chain and replicas.pending(root, own, source)
                is_longer = own is not None and source.continues(own.inventory)
                if not (self.is_named and is_longer) and (is_pending or (chain and is_longer)):
                    message = f"{replicas.in_words(chain)} is not carried out in the replica"
                    notes.append(Finding("removal-pending", "warning", message))
                    return {}
                missing = replica.missing_versions(source, own)
        if chain and missing:
            notes.append(
                Finding("taken-down", "warning", f"this undoes {replicas.in_words(chain)}")
            )
        if self.dry_run or not missing:
            return dict.fromkeys(missing, 0)
        if is_lost:
            replica.clear_empty_folders(root, root.place_for(object_id))
        return dict(replica.replicate(source, root, self.own.pipeline(self.other.root.jobs)))

    def _restore_draft(self, source: Copy, is_lost: bool) -> list[str]:
        """One that only the replica has, or has later revisions of, unless it was discarded."""
        root = self.own.root
        with suppress(DivergedError):  # this root's own draft is sound, and stays
            try:
                if (theirs := draft_copies.draft_of(source)) is None:
                    return []
                own = replica.copy_in(root, source.inventory.id)
                if own is None or own.inventory.data != source.inventory.data:
                    return ["its draft"] * (self.dry_run and is_lost)
                draft_copies.draft_of(own)
            except CorruptObjectError:  # the replica's damage is not this root's
                if is_lost:
                    raise
                return []
            if not draft_copies.was_discarded(theirs, own):
                pipeline = self.own.pipeline(self.other.root.jobs)
                followed = draft_copies.follow(
                    source, own, root, pipeline, self.dry_run, is_sync=False
                )
                return ["its draft"] * followed.is_changed
        return []

    def _restore_side_files(self, source: Copy, is_lost: bool) -> list[str]:
        root = self.own.root
        theirs = Side(source.backend, source.path, side_files.of_object(files_of(source)))
        with suppress(CorruptObjectError):
            own = replica.copy_in(root, source.inventory.id) if theirs.files else None
            if own and own.continues(source.inventory):
                names = _absent(theirs, Side(own.backend, own.path, files_of(own)))
                # The replica has events of its own, and lacking those is no damage.
                names = [name for name in names if is_lost or not is_within(name, event_log.FOLDER)]
                if names and not self.dry_run:
                    with begin(root, own.inventory.id) as transaction, transaction.exclusive():
                        list(side_files.copy(theirs, transaction, names))
                return names
        return []


def _finish_interrupted_write(root: Root, object_id: str, path: str) -> list[str]:
    # On S3, content that has lost all its inventories would be removed as an unfinished upload.
    backend = root.backend
    if not (backend.stat(join(path, INVENTORY)) or has_work_files(backend, path)):
        return []
    with suppress(CorruptObjectError, RefusedError):
        with begin(root, object_id, create=True) as transaction:
            pass
        return ["an interrupted write"] if transaction.actions else []
    return []


def _needs_repair(found: Examination) -> bool:
    """A version's lost inventory and a draft's lost marker draw only warnings, and count too."""
    codes = {item.code for item in found.findings}
    return not (passes(found.findings) and codes.isdisjoint(("W010", "mutable-head-revisions")))


def _few(texts: list[str]) -> list[str]:
    return texts if len(texts) <= 10 else [*texts[:10], f"and {len(texts) - 10:,} more"]
