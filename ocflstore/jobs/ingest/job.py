"""The ingest job."""

import pickle
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from typing import Any

from ...catalogue.database import packed, unpacked
from ...custody.traces import default_cache
from ...deposit.put import fixity_algorithms
from ...model.digests import CONTENT_ALGORITHMS, DEFAULT_ALGORITHM, Unchosen, choose_algorithm
from ...model.errors import RefusedError, UsageError
from ...model.paths import is_within
from ...model.types import (
    ContentAlgorithm,
    FixityAlgorithm,
    IfExists,
    KindChoice,
    Symlinks,
)
from ...model.versions import Metadata
from ...packages.policy import make_policy
from ...packages.registry import AUTO, PLAIN, choose_kind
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
from .entries import SourceEntry, drop_folder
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
    dry_run: bool = False,
    executor: Executor | None = None,
    in_flight: int | None = None,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Put each entry of a drop folder, or each row of a CSV or JSON Lines list.

    The id is the row's, else the package's own, else `id_template` with `{name}` or `{stem}`.
    A source with material that was taken down is held back, unless `restore` is given.
    """
    if (folder is None) == (list_file is None):
        raise UsageError("give either a drop folder or a list")
    check_template(id_template)
    if if_exists not in IF_EXISTS:
        raise UsageError(f"if_exists must be one of {', '.join(IF_EXISTS)}")
    if symlinks not in SYMLINK_POLICIES:
        raise UsageError(f"symlinks must be one of {', '.join(SYMLINK_POLICIES)}")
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
    }
    # Only where set, so that the fingerprints in a cache of the first release still match.
    options |= {"merge": True} if if_exists == "merge" else {}
    options |= {"allow_empty": True} if allow_empty else {}
    options |= {"preserve": True} if preserve else {}
    options |= {"profile": make_policy(profile, False).profile} if profile is not None else {}
    options |= {"allow_remote": True} if allow_remote else {}
    # Settled here, so that versions name who ran the job and not who runs the workers.
    person = Metadata(message, user, address).block("")["user"]
    metadata = {"message": message, "user": person["name"], "address": person["address"]}
    listed: Iterable[SourceEntry | JobItem] = (
        read_list(list_file, encoding, columns or {})
        if list_file
        else drop_folder(folder or "", handle.context.s3, symlinks)
    )
    with ExitStack() as stack:
        memory = None
        if trust_mtime:
            path = outside(root, cache or default_cache())
            memory = stack.enter_context(open_cache(path, root.identity, root.name, cache is None))
        runner = stack.enter_context(Runner(executor, in_flight, handle))
        survey = Survey(handle, options, id_template, seconds_of(min_age), trust_mtime)
        db = stack.enter_context(database("", _SCHEMA))
        for result in runner.map(survey, _deposits(listed, memory, runner, tally)):
            if isinstance(result, JobItem):
                tally.add(result)
            else:
                _enqueue(db, result)
        for item, known in _stored(
            runner, Put(handle, options, metadata, if_exists, restore), db, tally
        ):
            if memory and known and item.source:
                memory.set(item.source, known)
            tally.add(item)
    if not dry_run:
        tidy_up(root)
    return tally.summary()


def _deposits(
    listed: Iterable[SourceEntry | JobItem], memory: Cache | None, runner: Runner, tally: Tally
) -> Iterator[Deposit]:
    for entry in listed:
        if isinstance(entry, JobItem):
            tally.add(entry)
        elif runner.is_elsewhere and any(map(has_password, entry.sources)):
            error = UsageError("a source's URL holds a password, which is never sent to workers")
            tally.add(failure(error, id=entry.id, source=entry.name))
        else:
            yield Deposit(entry, memory.get(entry.sources[0]) if memory else None)


def _enqueue(db: sqlite3.Connection, deposit: Deposit) -> None:
    entry = deposit.entry
    row = (packed(entry.id or None), packed(entry.sources[0]), pickle.dumps(deposit))
    db.execute("INSERT INTO deposits VALUES (?, ?, ?)", row)


def _stored(
    runner: Runner, task: Put, db: sqlite3.Connection, tally: Tally
) -> Iterator[tuple[JobItem, Known | None]]:
    """A renamed object's source has another turn. It is more like each heir, so that ends."""
    done = 0
    while (queued := db.execute("SELECT count(*) FROM deposits").fetchone()[0]) > done:
        renamed = []
        for result in runner.map(task, _ready(db, tally, done)):
            if isinstance(result, Deposit):
                renamed.append(result)
            else:
                yield result
        for deposit in renamed:
            _enqueue(db, deposit)
        done = queued


def _ready(db: sqlite3.Connection, tally: Tally, done: int) -> Iterator[Deposit]:
    """Neither of two sources with one id is stored: each night they would undo each other."""
    for data, rival in db.execute(_IN_ORDER, [done]):
        deposit: Deposit = pickle.loads(data)
        object_id, source = deposit.entry.id, deposit.entry.sources[0]
        if rival is not None:
            message = f"{unpacked(rival)} has the same id, {object_id!r}; neither was stored"
            tally.add(failure(RefusedError(message), id=object_id, source=source))
        elif deposit.is_waiting:
            tally.add(waiting(deposit))
        else:
            yield deposit
