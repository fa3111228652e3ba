"""The repair job: restoring what is damaged from a replica."""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass

from ..catalogue.history.local import existing_state
from ..catalogue.history.passing import lacking
from ..health.needs import needing_repair
from ..model.display import few
from ..model.errors import (
    CorruptObjectError,
    LayoutError,
    OcflStoreError,
    RefusedError,
    Setbacks,
    StorageError,
    UsageError,
)
from ..model.removal import RESTORATION, Removal
from ..model.types import JobStatus
from ..replication import describe, documents, records
from ..replication.holding import copy_in
from ..replication.state import Aim
from ..root.inventories import read_id
from ..root.overlap import refuse_overlap
from ..root.record_index import RecordIndex
from ..root.removals import read_record
from ..root.root import Naming, Root
from ..store.store import Store, context_of, listed
from ..upkeep.recovery import tidy_up
from . import spread
from .handle import Handle
from .journaling import Journals, journals_of
from .local_files import Path
from .report import JobItem, JobSummary, OnItem, Tally, failure
from .runner import Runner, Task
from .visits import Unfinished, Visited, Wanted, lost_line_error, visited, visitor_for


def repair(
    store: Store,
    replica: Store,
    ids: Iterable[str] | None = None,
    *,
    dry_run: bool = False,
    reconcile: bool = False,
    damaged: bool = False,
    state: Path | None = None,
    executor: Executor | None = None,
    in_flight: int | None = None,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Restore what is damaged or lost, with bytes whose digests match, and validate again.

    Without `ids`, every object that only the replica has counts as lost, unless its removal is
    recorded. With `reconcile`, a named object that has diverged takes the replica's history, and
    its own later versions follow that. With `damaged`, only the objects that are known to need it
    are visited, and no removal is undone.
    """
    root, other = context_of(store).root, context_of(replica).root
    names = listed(ids)
    if damaged and names is not None:
        raise UsageError("a repair of the damaged objects takes no ids")
    if reconcile and not (names or damaged):
        raise UsageError("name the objects to reconcile")
    refuse_overlap(root, other)
    root.refresh()
    other.refresh()
    if problem := other.contradiction():  # its objects would seem to be absent
        raise LayoutError(f"the replica {other.backend.location} is unusable: {problem}")
    aim = Aim(is_repair=True, is_named=names is not None, reconciles=reconcile)
    own, theirs = Handle(store), Handle(replica)
    tally, unlisted, unfinished = Tally(on_item), Setbacks(), Unfinished()
    with (
        journals_of(other, root, existing_state(state), writes=not dry_run) as journals,
        Runner(executor, in_flight, own, theirs) as runner,
    ):
        mended = journals.mend_record(names)
        known = None if names is None else _lines_of(root, names)
        task = _Repair(
            own, theirs, aim, dry_run, known, journals.barred() if names is None else frozenset()
        )
        chosen: Iterable[str] | None = names and dict.fromkeys(names)
        if damaged:
            chosen = needing_repair(journals.target, journals.source, reconciles=reconcile)
        wanted = _all(runner, task, unlisted) if chosen is None else map(Wanted, chosen)
        for result in filter(None, runner.map(task, wanted)):
            unfinished.note(result)
            journals.note_repair(result)
            tally.add(result.item)
        tally.add_setbacks(unlisted)
        # Only a visit to every object shows which of the replica's removals are finished here.
        if item := _restore_top(task, names, mended, None if damaged else unfinished, journals):
            tally.add(item)
    if not dry_run:
        tidy_up(root)
    return tally.summary()


def _lines_of(root: Root, ids: list[str]) -> frozenset[Removal]:
    mentioned = filter(RecordIndex(root.backend).mentions, ids)
    return frozenset(line for name in mentioned for line in read_record(root.backend, name).lines)


def _restore_top(
    task: "_Repair",
    ids: list[str] | None,
    mended: list[str],
    unfinished: Unfinished | None,
    journals: Journals,
) -> JobItem | None:
    """The root's own files, or with `ids` only their lines. None if there is nothing to say."""
    root, other = task.own.root, task.other.root
    dry_run = task.dry_run

    def is_due(line: Removal) -> bool:
        is_finished = unfinished is not None and not unfinished.has(line)
        return line.action == RESTORATION or (line.is_shared and is_finished)

    try:
        names = documents.restore(other, root, dry_run) if ids is None else []
        shards = records.pass_lines(other, root, is_due, ids, dry_run=dry_run).changed
        if ids is None and _can_mend_journal(journals):
            names.append("the journal")
    except OcflStoreError as error:
        return failure(error, path="")
    finally:
        findings = tuple(journals.save(exchanges=ids is None))
    names += dict.fromkeys(mended + shards if ids is None else mended)
    if not (names or findings):
        return None
    message = f"restored {few(names)}" if names else ""
    status: JobStatus = "repaired" if names else "sound"
    return JobItem(id=None, status=status, message=message, path="", findings=findings)


def _can_mend_journal(journals: Journals) -> bool:
    """All of the root's journal is read for that."""
    journal = journals.target
    journal.verify(time.time())
    gaps = journal.gaps().keys() | journal.chain.missing
    return journal.has_marker and bool(gaps & lacking(journals.source, journal))


def _all(runner: Runner, task: "_Repair", unlisted: Setbacks) -> Iterator[Wanted]:
    """The objects of both roots, each once."""
    nameless = set()
    for object_id, path in spread.objects(runner, task.own, unlisted, Naming.RIGHTFUL):
        if object_id is None:
            nameless.add(path)
        elif not _holds(task.other.root, object_id):
            yield Wanted(object_id)
    nameless_in_replica = set()
    for object_id, path in spread.objects(runner, task.other, unlisted, Naming.RIGHTFUL):
        if object_id is None:
            nameless_in_replica.add(path)
            continue
        if nameless:  # only the replica can tell whose they are
            with suppress(LayoutError):
                nameless -= {task.own.root.locate(object_id)}
        yield Wanted(object_id)
    yield from (Wanted(None, path) for path in sorted(nameless))
    for path in _unaccounted(task.own.root, task.other.root, nameless_in_replica):
        message = (
            f"the identifier of the replica's object {task.other.root.backend.describe(path)} "
            "cannot be read, and the root may have lost that object; 'validate' the replica"
        )
        unlisted.add(path, CorruptObjectError(message))


def _unaccounted(root: Root, replica: Root, paths: set[str]) -> list[str]:
    """Those of the replica's nameless objects that are no copy of one that the root has."""
    unread = {path for path in paths if not _has_readable_id(replica, path)}
    if unread:
        for object_id, _ in root.objects(Setbacks()):
            with suppress(LayoutError, StorageError):
                if object_id and (path := replica.locate(object_id)):
                    unread.discard(path)
    return sorted(unread)


def _has_readable_id(root: Root, path: str) -> bool:
    with suppress(StorageError, RefusedError):
        return read_id(root.backend, path) is not None
    return False


def _holds(root: Root, object_id: str) -> bool:
    with suppress(LayoutError, StorageError):
        path = root.locate(object_id)
        return path is not None and read_id(root.backend, path) == object_id
    return False


@dataclass
class _Repair(Task[Wanted, Visited | None]):
    label = "Repairing"

    own: Handle
    other: Handle
    aim: Aim
    dry_run: bool
    known: frozenset[Removal] | None
    barred: frozenset[str]
    """The objects about which the root's record has lost a line."""

    def failed(self, item: Wanted, error: Exception) -> Visited:
        return Visited(item.failure(self.own.root, error))

    def one(self, item: Wanted) -> Visited | None:
        root = self.own.root
        if item.is_gone(root):
            return None
        object_id = item.identify(root)
        if item.path and root.locate(object_id) != item.path:
            raise item.misplaced(root, object_id)
        if object_id in self.barred:
            raise lost_line_error(root, object_id)
        source, unusable = None, ""
        try:
            source = copy_in(self.other.root, object_id)
        except (CorruptObjectError, LayoutError) as error:
            unusable = f"the replica is unusable: {error}"
        visitor = visitor_for(self.other, self.own, self.aim, self.dry_run)
        visitor = visitor._replace(known=self.known)
        visit = visitor.repair(object_id, source, self.own.check_stop)
        assert visit.condition
        if not (source or visit.condition.found):
            raise CorruptObjectError(unusable) if unusable else root.not_found(object_id)
        return visited(visit, describe.of_repair(visit, visitor, unusable), visit.condition.path)
