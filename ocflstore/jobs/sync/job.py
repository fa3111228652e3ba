"""The sync job: replication to another root."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ...backends.lone_object import LoneObject
from ...catalogue.catalogue import Catalogue
from ...commit.begin import changing_root
from ...custody import replicas
from ...model.errors import (
    ConflictError,
    LayoutError,
    OcflStoreError,
    RefusedError,
    Setbacks,
)
from ...model.findings import Finding, urgent
from ...model.inventory import INVENTORY, ROOT_DECLARATION
from ...model.paths import join
from ...root.layout_file import settings_of
from ...root.root import Root
from ...store.named_roots import resolve
from ...store.store import Store, context_of, listed
from ...upkeep import side_files
from ...upkeep.recovery import tidy_up
from ...upkeep.side_files import Side
from ...upkeep.upgrade import upgrade_root
from .. import spread
from ..handle import Handle
from ..local_files import database, place_identity, refuse_nesting, refuse_overlap
from ..report import JobItem, JobSummary, OnItem, Tally, failure
from ..runner import Runner
from ..walk import Wanted
from . import survey
from .task import BY_SIZE, PENDING, Sync

# On disk, because an archive's paths need not fit in memory.
_SCHEMA = "CREATE TABLE visited (path BLOB PRIMARY KEY) WITHOUT ROWID;"
_VISIT = "INSERT OR IGNORE INTO visited VALUES (?)"


def target_settings(
    store: Store, location: str, layout: str | None, options: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of `Store.create` for a replica, which by default is like the source."""
    root, target = context_of(store).root, resolve(location, context_of(store).s3)
    refuse_nesting(root, location, place_identity(target.location, target.s3))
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
    task, tally = (
        Sync(Handle(store), Handle(target), dry_run, apply_removals, is_named),
        Tally(on_item),
    )
    unfinished: set[str | None] = set()

    def report(item: JobItem) -> None:
        if (
            not item.ok
            or item.status in (PENDING, "extra", "ahead")
            or (dry_run and item.status == "removed")
        ):
            unfinished.add(item.id)
        is_failure = strict and item.ok and urgent(item.findings)
        tally.add(replace(item, error=RefusedError.code) if is_failure else item)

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
                    report(JobItem(id=same[0], status="unchanged", message=BY_SIZE, path=seen.path))
                else:
                    yield Wanted(None, seen.path)

        for item in runner.map(task, unsurveyed()):
            has_missed |= item is None and layout_file.migrating
            if item:
                _note_visit(db, other, item.id)
                report(item)
        tally.add_setbacks(unlisted)
        if names is None:
            unseen = surveyed.unlisted if surveyed else Setbacks()
            paths = surveyed.paths() if surveyed else paths_in(task.target, unseen)
            for item in _only_in_target(task, db, paths):
                report(item)
            tally.add_setbacks(unseen)
    if surveyed and other.backend.remote and not dry_run and "copied" in tally.summary().counts:
        # The next run then reads no inventory there, and neither does `status`.
        with suppress(OcflStoreError), Catalogue(other) as catalogue:
            catalogue.refresh()
    if names is None and (
        documents := _copy_documents(root, other, is_raised, unfinished, dry_run)
    ):
        report(documents)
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
) -> Iterator[JobItem]:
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
            if removal := task.removal(None, object_id):
                yield removal
                continue
            message = "only the target has it, and no removal is recorded; 'repair' the source"
            findings = (Finding("only-in-target", "warning", message),)
            yield JobItem(id=object_id, status="extra", path=path, findings=findings)
        except OcflStoreError as error:
            if not Wanted(None, path).is_gone(target):
                yield failure(error, id=object_id, path=path)


def _copy_documents(
    source: Root, target: Root, is_raised: bool, unfinished: set[str | None], dry_run: bool
) -> JobItem | None:
    """None if there is nothing to say about the root's own files."""
    names = [ROOT_DECLARATION + source.spec] if is_raised else []
    try:
        files, findings = side_files.of_root(source)
        other = Side(target.backend, "", side_files.of_root(target)[0] if files else {})
    except OcflStoreError as error:
        files, findings = {}, [Finding("not-copied", "warning", str(error))]
    for name, entry in sorted(files.items()):
        own = Side(source.backend, "", {name: entry})
        try:
            if side_files.outdated(own, other, is_suspect=True):
                if not dry_run:
                    with changing_root(target.backend) as transaction:
                        findings += side_files.copy(own, transaction, [name])
                names.append(name)
        except OcflStoreError as error:
            findings.append(Finding("not-copied", "warning", str(error), name))
    try:
        # The target's record must not tell of a removal that has not happened there.
        shards, damage = replicas.copy_record(
            source, target, lambda line: line.id in unfinished, dry_run
        )
        names, findings = names + shards, findings + damage
    except OcflStoreError as error:
        findings.append(Finding("not-copied", "warning", f"the removal record: {error}"))
    if not (names or findings):
        return None
    return JobItem(
        id=None,
        status="copied" if names else "unchanged",
        message=", ".join(names[:10]) + ", and more" * (len(names) > 10),
        path="",
        findings=tuple(findings),
    )
