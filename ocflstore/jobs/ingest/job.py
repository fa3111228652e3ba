"""The ingest job."""

import pickle
import sqlite3
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace

from ...backends.locate import address_of
from ...catalogue.database import packed, unpacked
from ...catalogue.sqlite import database
from ...deposit.checksums.search import Neighbours
from ...model.errors import CorruptObjectError, OcflStoreError, RefusedError, UsageError
from ...model.keywords import takes
from ...model.paths import is_within
from ...root.root import Root
from ...store.store import Store
from ...upkeep.recovery import tidy_up
from ..deliveries.places import check_real_places
from ..handle import Handle, has_password
from ..local_files import outside
from ..report import JobItem, JobSummary, Tally, failure
from ..runner import Runner
from .cache import Cache, open_cache
from .entries import Listed, UnfinishedTransfer, drop_folder, ignored
from .following import FollowUp, Taken
from .intake import Intake
from .listing import read_list
from .options import IngestOptions, IngestRules
from .storing import Outcome, StoreTask
from .survey import Delivery, SurveyTask

# The queue is on disk, because a run's entries may not fit in memory.
_SCHEMA = """
CREATE TABLE deliveries (id BLOB, source BLOB, delivery BLOB);
CREATE INDEX by_id ON deliveries (id, source);
"""
# Each delivery comes with its rival: another source that has the same id, if there is one.
# A row that repeats an earlier one is left out.
_IN_ORDER = """
SELECT delivery,
    (SELECT min(source) FROM deliveries WHERE id = own.id AND source != own.source) rival
FROM deliveries own WHERE rowid > ?1 AND (rival IS NOT NULL OR NOT EXISTS (
    SELECT 1 FROM deliveries WHERE id = own.id AND source = own.source AND rowid < own.rowid
    AND rowid > ?1
)) ORDER BY source, rowid
"""


@takes(IngestOptions)
def ingest(store: Store, options: IngestOptions) -> JobSummary:
    """Put each entry of a drop folder, or each row of a CSV or JSON Lines list.

    The id is the row's, else the package's own, else `id_template` with `{name}` or `{stem}`.
    A source with material that was taken down is held back, unless `restore` is given.
    One that disagrees with its sender's checksums draws a warning, or with `checksums` is refused.
    Each delivery that is stored or refused gets a receipt in the folder `receipts`, and one that
    is refused for a fault of its own is moved to the folder `rejected`.
    """
    return _ingest(store, options, None)


def take_in(
    store: Store, options: IngestOptions, lost: Container[str] = ()
) -> tuple[JobSummary, list[Taken]]:
    """`ingest`, which also returns what `release` needs to know of each stored delivery.

    The deliveries for `lost` objects wait, since each would begin a second history.
    """
    taken: list[Taken] = []
    return _ingest(store, options, taken.append, lost), taken


def _ingest(
    store: Store,
    options: IngestOptions,
    on_taken: Callable[[Taken], None] | None,
    lost: Container[str] = (),
) -> JobSummary:
    handle = Handle(store)
    rules = IngestRules(options, is_for_release=on_taken is not None)
    tally = Tally(options.on_item)
    root, s3 = handle.root, handle.context.s3
    root.refresh()
    if options.folder and is_within(address_of(options.folder, s3), root.identity):
        raise RefusedError(f"the drop folder {options.folder} is the storage root, or inside it")
    check_real_places(root, options.folder, receipts=options.receipts, rejected=options.rejected)
    listed: Iterable[Listed] = (
        read_list(options.list_file, options.encoding, options.columns or {})
        if options.list_file
        else drop_folder(options.folder or "", s3, options.symlinks)
    )
    with ExitStack() as stack:
        intake = Intake(tally, _cache_for(root, options, stack), options.dry_run)
        runner = stack.enter_context(
            Runner(options.executor, options.in_flight, handle, writes=True)
        )
        db = stack.enter_context(database("", _SCHEMA))
        follow_up = FollowUp(intake, rules, root, on_taken)
        follow_up.prepare()
        deliveries = _deliveries(listed, intake, runner, Neighbours(s3), bool(options.checksums))
        for result in runner.map(SurveyTask(handle, rules), map(follow_up.noted, deliveries)):
            if not isinstance(result, Delivery):
                follow_up.conclude(result)
            elif (object_id := result.entry.id) and object_id in lost:
                intake.report(failure(_lost_error(object_id), id=object_id, source=result.source))
            else:
                _enqueue(db, result)
        for outcome in _stored(runner, StoreTask(handle, rules), db, intake):
            follow_up.conclude(outcome)
        follow_up.finish()
    if not options.dry_run:
        tidy_up(root)
    return tally.summary()


def _lost_error(object_id: str) -> CorruptObjectError:
    return CorruptObjectError(
        f"the root has lost {object_id!r} or a part of its history, so this delivery waits until "
        "that is repaired, or the loss is accepted"
    )


def _cache_for(root: Root, options: IngestOptions, stack: ExitStack) -> Cache | None:
    if not (options.trust_mtime or options.min_age):
        return None
    from ...custody.traces import default_cache

    try:
        path = outside(root, options.cache or default_cache())
        return stack.enter_context(open_cache(path, root.identity, options.cache is None))
    except OcflStoreError:
        if options.trust_mtime:
            raise
        return None  # A job that has no home folder must still store its deliveries.


def _deliveries(
    listed: Iterable[Listed],
    intake: Intake,
    runner: Runner,
    neighbours: Neighbours,
    ignores_lists: bool,
) -> Iterator[Delivery]:
    for entry in listed:
        if isinstance(entry, JobItem):
            intake.report(entry)
        elif isinstance(entry, UnfinishedTransfer):
            intake.report_waiting(ignored(entry.source), entry.modified)
        elif runner.is_elsewhere and any(map(has_password, entry.sources)):
            error = UsageError("a source's URL holds a password, which is never sent to workers")
            intake.report(failure(error, id=entry.id, source=entry.name))
        elif ignores_lists and not entry.id and neighbours.is_list(entry.sources[0]):
            intake.report(ignored(entry.sources[0], "it has the checksums of a source beside it"))
        else:
            lists = tuple(neighbours.lists_beside(entry.source))
            yield Delivery(entry, intake.known(entry.sources[0]), lists)


def _enqueue(db: sqlite3.Connection, delivery: Delivery) -> None:
    row = (packed(delivery.entry.id or None), packed(delivery.source), pickle.dumps(delivery))
    db.execute("INSERT INTO deliveries VALUES (?, ?, ?)", row)


def _stored(
    runner: Runner, task: StoreTask, db: sqlite3.Connection, intake: Intake
) -> Iterator[Outcome]:
    """The source of a renamed object is queued again, under the new id.

    That cannot go on for ever, since it moves only to an object that it resembles more.
    """
    done = 0
    while (queued := db.execute("SELECT count(*) FROM deliveries").fetchone()[0]) > done:
        renamed = []
        for result in runner.map(replace(task, queued=queued - done), _ready(db, intake, done)):
            if isinstance(result, Delivery):
                renamed.append(result)
            else:
                yield result
        for delivery in renamed:
            _enqueue(db, delivery)
        done = queued


def _ready(db: sqlite3.Connection, intake: Intake, done: int) -> Iterator[Delivery]:
    """Neither of two sources with one id is stored: each night they would undo each other."""
    for data, rival in db.execute(_IN_ORDER, [done]):
        delivery: Delivery = pickle.loads(data)
        object_id = delivery.entry.id
        if rival is not None:
            message = f"{unpacked(rival)} has the same id, {object_id!r}; neither was stored"
            intake.report(failure(RefusedError(message), id=object_id, source=delivery.source))
        elif delivery.is_waiting:
            intake.report_waiting(delivery.waiting(), delivery.last_change or 0)
        else:
            yield delivery
