"""The ingest job."""

import pickle
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from typing import Any, Literal, get_args

from ...backends.s3.options import S3Options
from ...catalogue.database import packed, unpacked
from ...custody.traces import default_cache
from ...deposit.checksums.search import Neighbours
from ...deposit.put import FIND_LISTS, fixity_algorithms
from ...model.digests import CONTENT_ALGORITHMS, DEFAULT_ALGORITHM, Unchosen, choose_algorithm
from ...model.errors import OcflStoreError, RefusedError, UsageError
from ...model.paths import is_within
from ...model.types import (
    ContentAlgorithm,
    FixityAlgorithm,
    IdFrom,
    IfExists,
    KindChoice,
    Symlinks,
)
from ...model.versions import Metadata
from ...packages.policy import make_policy
from ...packages.registry import AUTO, PLAIN, choose_kind
from ...root.root import Root
from ...store.store import Store
from ...transfer.trees.folder import SYMLINK_POLICIES
from ...upkeep.recovery import tidy_up
from ..handle import Handle, has_password
from ..local_files import (
    Duration,
    Path,
    database,
    outside,
    place_identity,
    seconds_of,
)
from ..report import JobItem, JobSummary, OnItem, Tally, failure
from ..runner import Runner
from .cache import Cache, Known, open_cache
from .entries import Listed, Unfinished, drop_folder, ignored
from .intake import Intake
from .listing import read_list
from .tasks import IF_EXISTS, Deposit, Put, Survey, check_template, waiting

# On disk, because a run's entries need not fit in memory.
_SCHEMA = """
CREATE TABLE deposits (id BLOB, source BLOB, deposit BLOB);
CREATE INDEX by_id ON deposits (id, source);
"""
# With another source that has the same id. A row that repeats an earlier one is left out.
_IN_ORDER = """
SELECT deposit, (SELECT min(source) FROM deposits WHERE id = own.id AND source != own.source) rival
FROM deposits own WHERE rowid > ?1 AND (rival IS NOT NULL OR NOT EXISTS (
    SELECT 1 FROM deposits WHERE id = own.id AND source = own.source AND rowid < own.rowid
    AND rowid > ?1
)) ORDER BY source, rowid
"""


def ingest(
    store: Store,
    folder: Path | None = None,
    *,
    list_file: Path | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str] | None = None,
    if_exists: IfExists = "replace",
    id_template: str = "{name}",
    min_age: Duration | None = None,
    trust_mtime: bool = False,
    cache: Path | None = None,
    message: str | None = None,
    user: str | None = None,
    address: str | None = None,
    fixity: Iterable[FixityAlgorithm] | FixityAlgorithm = (),
    digest: ContentAlgorithm = DEFAULT_ALGORITHM,
    exclude: Iterable[str] = (),
    symlinks: Symlinks = "refuse",
    unpack: bool = False,
    kind: KindChoice = "auto",
    strict: bool = False,
    allow_invalid: bool = False,
    allow_empty: bool = False,
    verify: bool | None = None,
    restore: bool = False,
    preserve: bool = False,
    profile: Path | None = None,
    allow_remote: bool = False,
    checksums: Literal["auto"] | None = None,
    id_from: IdFrom = "package",
    dry_run: bool = False,
    executor: Executor | None = None,
    in_flight: int | None = None,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Put each entry of a drop folder, or each row of a CSV or JSON Lines list.

    The id is the row's, else the package's own, else `id_template` with `{name}` or `{stem}`.
    A source with material that was taken down is held back, unless `restore` is given.
    One that disagrees with its sender's checksums draws a warning, or with `checksums` is refused.
    """
    if (folder is None) == (list_file is None):
        raise UsageError("give either a drop folder or a list")
    check_template(id_template)
    if if_exists not in IF_EXISTS:
        raise UsageError(f"if_exists must be one of {', '.join(IF_EXISTS)}")
    if symlinks not in SYMLINK_POLICIES:
        raise UsageError(f"symlinks must be one of {', '.join(SYMLINK_POLICIES)}")
    if checksums not in (None, FIND_LISTS):
        raise UsageError(f"checksums must be {FIND_LISTS!r}, since each source has its own")
    if id_from not in get_args(IdFrom):
        raise UsageError(f"id_from must be one of {', '.join(get_args(IdFrom))}")
    if columns and list_file is None:
        raise UsageError("columns can be named only for a list")
    handle, tally = Handle(store), Tally(on_item)
    root = handle.root
    root.refresh()
    if folder and is_within(place_identity(folder, handle.context.s3), root.identity):
        raise RefusedError(f"the drop folder {folder} is the storage root, or inside it")
    options: dict[str, Any] = {
        "fixity": fixity_algorithms(fixity),
        "digest": digest
        if isinstance(digest, Unchosen)
        else choose_algorithm(digest, CONTENT_ALGORITHMS),
        "exclude": [exclude] if isinstance(exclude, str) else list(exclude),
        "symlinks": symlinks,
        "unpack": unpack,
        "kind": choose_kind(kind, AUTO, PLAIN),
        "strict": strict,
        "allow_invalid": allow_invalid,
        "dry_run": dry_run,
        "verify": verify,
        "merge": if_exists == "merge",
        "allow_empty": allow_empty,
        "preserve": preserve,
        "profile": None if profile is None else make_policy(profile, False).profile,
        "allow_remote": allow_remote,
        "checksums": checksums,
    }
    # Settled here, so that versions name who ran the job and not who runs the workers.
    person = Metadata(message, user, address).block("")["user"]
    metadata = {"message": message, "user": person["name"], "address": person["address"]}
    listed: Iterable[Listed] = (
        read_list(list_file, encoding, columns or {})
        if list_file
        else drop_folder(folder or "", handle.context.s3, symlinks)
    )
    with ExitStack() as stack:
        memory = _memory(root, cache, trust_mtime, bool(min_age), stack)
        runner = stack.enter_context(Runner(executor, in_flight, handle))
        intake = Intake(tally, memory, dry_run)
        survey = Survey(handle, options, id_template, seconds_of(min_age), trust_mtime, id_from)
        db = stack.enter_context(database("", _SCHEMA))
        deposits = _deposits(listed, intake, runner, options, handle.context.s3)
        for result in runner.map(survey, deposits):
            if isinstance(result, JobItem):
                tally.add(result)
            else:
                _enqueue(db, result)
        task = Put(handle, options, metadata, if_exists, restore)
        for item, known in _stored(runner, task, db, intake):
            intake.ended(item, known)
    if not dry_run:
        tidy_up(root)
    return tally.summary()


def _memory(
    root: Root, cache: Path | None, trust_mtime: bool, has_min_age: bool, stack: ExitStack
) -> Cache | None:
    if not (trust_mtime or has_min_age):
        return None
    try:
        path = outside(root, cache or default_cache())
        return stack.enter_context(open_cache(path, root.identity, root.name, cache is None))
    except OcflStoreError:
        if trust_mtime:
            raise
        return None  # A job that has no home folder must still store its deliveries.


def _deposits(
    listed: Iterable[Listed],
    intake: Intake,
    runner: Runner,
    options: Mapping[str, Any],
    s3: S3Options | None,
) -> Iterator[Deposit]:
    neighbours = Neighbours(s3)
    for entry in listed:
        if isinstance(entry, JobItem):
            intake.ended(entry)
        elif isinstance(entry, Unfinished):
            intake.waits(ignored(entry.source), entry.modified)
        elif runner.is_elsewhere and any(map(has_password, entry.sources)):
            error = UsageError("a source's URL holds a password, which is never sent to workers")
            intake.ended(failure(error, id=entry.id, source=entry.name))
        elif options["checksums"] and not entry.id and neighbours.is_list(entry.sources[0]):
            message = "it has the checksums of a source beside it"
            intake.ended(
                JobItem(id=None, status="ignored", source=entry.sources[0], message=message)
            )
        else:
            lists = tuple(neighbours.lists_beside(entry.source))
            yield Deposit(entry, intake.known(entry.sources[0]), lists)


def _enqueue(db: sqlite3.Connection, deposit: Deposit) -> None:
    entry = deposit.entry
    row = (packed(entry.id or None), packed(entry.sources[0]), pickle.dumps(deposit))
    db.execute("INSERT INTO deposits VALUES (?, ?, ?)", row)


def _stored(
    runner: Runner, task: Put, db: sqlite3.Connection, intake: Intake
) -> Iterator[tuple[JobItem, Known | None]]:
    """A renamed object's source has another turn. It is more like each heir, so that ends."""
    done = 0
    while (queued := db.execute("SELECT count(*) FROM deposits").fetchone()[0]) > done:
        renamed = []
        for result in runner.map(task, _ready(db, intake, done)):
            if isinstance(result, Deposit):
                renamed.append(result)
            else:
                yield result
        for deposit in renamed:
            _enqueue(db, deposit)
        done = queued


def _ready(db: sqlite3.Connection, intake: Intake, done: int) -> Iterator[Deposit]:
    """Neither of two sources with one id is stored: each night they would undo each other."""
    for data, rival in db.execute(_IN_ORDER, [done]):
        deposit: Deposit = pickle.loads(data)
        object_id, source = deposit.entry.id, deposit.entry.sources[0]
        if rival is not None:
            message = f"{unpacked(rival)} has the same id, {object_id!r}; neither was stored"
            intake.ended(failure(RefusedError(message), id=object_id, source=source))
        elif deposit.is_waiting:
            intake.waits(waiting(deposit), deposit.last_change or 0)
        else:
            yield deposit
