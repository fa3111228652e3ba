"""Giving every object its turn in a sync: first the source's, then those only in the target."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress

from ...catalogue.sqlite import database
from ...model.errors import LayoutError, OcflStoreError, Setbacks
from ...model.inventory import INVENTORY
from ...model.paths import join
from ...replication.describe import BY_SIZE
from ...root.walk.folders import top_folders
from .. import spread
from ..handle import Handle
from ..report import JobItem, Tally, failure
from ..runner import Runner
from ..visits import Visited, Wanted
from . import survey
from .results import Results
from .task import Sync

# These paths in the target are kept on disk, because they need not fit in memory.
_SCHEMA = "CREATE TABLE visited (path BLOB PRIMARY KEY) WITHOUT ROWID;"


def sync_whole_root(runner: Runner, task: Sync, results: Results, tally: Tally) -> bool:
    """Returns whether any object had left its place in the source before its turn came."""
    unlisted, unlisted_in_target = Setbacks(), Setbacks()
    were_some_gone = False
    is_first = not task.target.is_remote and _has_no_objects(task.target)
    with database("", _SCHEMA + survey.SCHEMA) as db:
        if task.source.is_remote or task.target.is_remote:
            target = survey.Target(db, runner, task.target, unlisted_in_target)
            wanted = _differing(survey.look(runner, task.source, unlisted), target, db, results)
            paths_in_target = target.paths()
        else:
            wanted = (Wanted(None, path) for path in _paths_in(runner, task.source, unlisted))
            paths_in_target = _paths_in(runner, task.target, unlisted_in_target)
        for result in runner.map(task, wanted):
            if result is None:
                were_some_gone = True
                continue
            with suppress(OcflStoreError):
                other = task.target.root
                if result.item.id and not is_first and (layout := other.layout_file.layout):
                    _note_visit(db, other.mapped(layout, result.item.id))
            results.add(result)
        tally.add_setbacks(unlisted)
        # After a first sync, all that a walk of the target could find is what was just copied.
        for result in _only_in_target(task, db, () if is_first else paths_in_target):
            results.add(result)
        tally.add_setbacks(unlisted_in_target)
    return were_some_gone


def _has_no_objects(handle: Handle) -> bool:
    with suppress(OcflStoreError):  # The walk meets the error again, and reports it.
        return not top_folders(handle.root.backend)
    return False


def _paths_in(runner: Runner, handle: Handle, unlisted: Setbacks) -> Iterator[str]:
    """The walk begins only when the first path is asked for."""
    for sighting in spread.walk(runner, handle, unlisted):
        yield sighting.path


def _differing(
    in_source: Iterable[survey.Seen],
    target: survey.Target,
    db: sqlite3.Connection,
    results: Results,
) -> Iterator[Wanted]:
    """The objects that need a visit. The others are reported as unchanged."""
    for seen in in_source:
        if same := target.place_if_same(seen):
            object_id, path_in_target = same
            _note_visit(db, path_in_target)
            item = JobItem(id=object_id, status="unchanged", message=BY_SIZE, path=seen.path)
            results.report(item)
        else:
            yield Wanted(None, seen.path, target.lacks(seen))


def _note_visit(db: sqlite3.Connection, path_in_target: str) -> None:
    db.execute("INSERT OR IGNORE INTO visited VALUES (?)", [os.fsencode(path_in_target)])


def _only_in_target(task: Sync, db: sqlite3.Connection, paths: Iterable[str]) -> Iterator[Visited]:
    """After a restore from an old backup, these are the only sign of what the source has lost."""
    source, target = task.source.root, task.target.root
    for path in paths:
        if db.execute("SELECT 1 FROM visited WHERE path = ?", [os.fsencode(path)]).fetchall():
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
