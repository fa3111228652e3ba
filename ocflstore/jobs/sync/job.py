"""The sync job: replication to another root."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any

from ...backends.locate import address_of
from ...backends.lone_object import LoneObject
from ...catalogue.catalogue import Catalogue
from ...catalogue.sqlite import database
from ...model.display import few
from ...model.errors import (
    ConflictError,
    LayoutError,
    OcflStoreError,
    Setbacks,
)
from ...model.findings import Finding
from ...model.inventory import INVENTORY, ROOT_DECLARATION
from ...model.paths import join
from ...model.types import JobStatus
from ...replication import describe, documents, records
from ...replication.describe import BY_SIZE
from ...replication.state import Aim
from ...root.layout_file import settings_of
from ...root.root import Root
from ...store.named_roots import resolve
from ...store.store import Store, context_of, listed
from ...upkeep.recovery import tidy_up
from ...upkeep.upgrade import upgrade_root
from .. import spread
from ..handle import Handle
from ..local_files import refuse_nesting, refuse_overlap
from ..report import JobItem, JobSummary, OnItem, Tally, failure
from ..runner import Runner
from ..visits import Unfinished, Visited
from ..walk import Wanted
from . import survey
from .results import Results
from .task import Sync

# On disk, because an archive's paths need not fit in memory.
_SCHEMA = "CREATE TABLE visited (path BLOB PRIMARY KEY) WITHOUT ROWID;"
_VISIT = "INSERT OR IGNORE INTO visited VALUES (?)"


def target_settings(
    store: Store, location: str, layout: str | None, options: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of `Store.create` for a replica, which by default is like the source."""
    root, target = context_of(store).root, resolve(location, context_of(store).s3)
    refuse_nesting(root, location, address_of(target.location, target.s3))
    own = root.layout_file.layout
    if layout is None and own is not None:
        layout, options = own.name, settings_of(own) | options
    return {"layout": layout or "pairtree", "layout_options": options, "spec": root.spec}


def sync(
    store: Store,
    target: Store,
    ids: Iterable[str] | None = None,
    *,
    dry_run: bool = False,
    strict: bool = False,
    apply_removals: bool = False,
    executor: Executor | None = None,
    in_flight: int | None = None,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Give `target` the versions that it lacks, verified.

    Nothing is deleted there, except for the recorded removals, with `apply_removals`.
    With `strict`, an item fails if it draws a warning that data may be lost.
    """
    root, other, names = context_of(store).root, context_of(target).root, listed(ids)
    refuse_overlap(root, other)
    is_named = names is not None
    if names is None and isinstance(root.backend, LoneObject):  # the target's others are no loss
        names = list(root.identifiers())
    root.refresh()
    other.refresh()
    if not dry_run:
        other.require_writable()
    is_raised = names is None and root.spec > other.spec
    if is_raised and not dry_run:
        upgrade_root(other)
    layout_file, unlisted, has_missed = root.layout_file, Setbacks(), False
    aim = Aim(is_named=is_named, applies_removals=apply_removals)
    task, tally = Sync(Handle(store), Handle(target), aim, dry_run), Tally(on_item)
    results = Results(task, tally, strict)
    with (
        database("", _SCHEMA + survey.SCHEMA) as db,
        Runner(executor, in_flight, task.source, task.target) as runner,
    ):
        is_surveyed = (root.backend.remote or other.backend.remote) and names is None
        surveyed = survey.Target(runner, task.target, db) if is_surveyed else None

        def paths_in(handle: Handle, setbacks: Setbacks) -> Iterator[str]:
            return (sighting.path for sighting in spread.walk(runner, handle, setbacks))

        def unsurveyed() -> Iterator[Wanted]:
            if names is not None:
                yield from map(Wanted, dict.fromkeys(names))
            elif surveyed is None:
                yield from (Wanted(None, path) for path in paths_in(task.source, unlisted))
            for seen in survey.look(runner, task.source, unlisted) if surveyed else ():
                if same := surveyed and surveyed.place_if_same(seen):
                    db.execute(_VISIT, [os.fsencode(same[1])])
                    item = JobItem(id=same[0], status="unchanged", message=BY_SIZE, path=seen.path)
                    results.report(item)
                else:
                    yield Wanted(None, seen.path)

        for result in runner.map(task, unsurveyed()):
            has_missed |= result is None and layout_file.migrating
            if result:
                _note_visit(db, other, result.item.id)
                results.add(result)
        tally.add_setbacks(unlisted)
        if names is None:
            unseen = surveyed.unlisted if surveyed else Setbacks()
            paths = surveyed.paths() if surveyed else paths_in(task.target, unseen)
            for result in _only_in_target(task, db, paths):
                results.add(result)
            tally.add_setbacks(unseen)
        results.finish()
    if surveyed and other.backend.remote and not dry_run and "copied" in tally.summary().counts:
        # The next run then reads no inventory there, and neither does `status`.
        with suppress(OcflStoreError), Catalogue(other) as catalogue:
            catalogue.refresh()
    if item := _copy_top(task, names, is_raised, results.unfinished):
        results.report(item)
    root.refresh()
    if names is None and (has_missed or root.layout_file.data != layout_file.data):
        message = "a migration moved objects meanwhile, so some may have been missed; run it again"
        tally.add(failure(ConflictError(message)))
    if not dry_run:
        tidy_up(other)
    return tally.summary()


def _note_visit(visited: sqlite3.Connection, target: Root, object_id: str | None) -> None:
    with suppress(OcflStoreError):
        if object_id and (layout := target.layout_file.layout):
            path = os.fsencode(target.mapped(layout, object_id))
            visited.execute(_VISIT, [path])


def _only_in_target(
    task: Sync, visited: sqlite3.Connection, paths: Iterable[str]
) -> Iterator[Visited]:
    """After a restore from an old backup, these are the only sign of what the source has lost."""
    source, target = task.source.root, task.target.root
    for path in paths:
        if visited.execute("SELECT 1 FROM visited WHERE path = ?", [os.fsencode(path)]).fetchall():
            continue
        object_id = None
        try:
            object_id = Wanted(None, path).identify(target)
            with suppress(LayoutError):
                place = source.locate(object_id)
                if place and source.backend.stat(join(place, INVENTORY)):
                    continue
            if result := task.visit(object_id, None):
                yield result
        except OcflStoreError as error:
            if not Wanted(None, path).is_gone(target):
                yield Visited(failure(error, id=object_id, path=path))


def _copy_top(
    task: Sync, ids: list[str] | None, is_raised: bool, unfinished: Unfinished
) -> JobItem | None:
    """The root's own files, or with `ids` only their lines. None if there is nothing to say."""
    source, target = task.source.root, task.target.root
    names, findings = documents.copy(source, target, task.dry_run) if ids is None else ([], [])
    try:
        done = records.pass_lines(
            source, target, lambda line: not unfinished.has(line), ids, dry_run=task.dry_run
        )
        records.tell_source(source, done, dry_run=task.dry_run)
        unheard = [line for line in records.unheard(target, done) if not unfinished.has(line)]
        findings += describe.of_exchange(done, unheard if ids is None else [])
        names += done.changed if ids is None else []
    except OcflStoreError as error:
        findings.append(Finding("not-copied", "warning", f"the removal record: {error}"))
    if is_raised:
        names.insert(0, ROOT_DECLARATION + source.spec)
    if not (names or findings):
        return None
    status: JobStatus = "copied" if names else "unchanged"
    return JobItem(id=None, status=status, message=few(names), path="", findings=tuple(findings))
