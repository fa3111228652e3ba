"""The migrate job: changing a root's layout in place."""

import re
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ocflstore_layouts import Layout

from ..catalogue.sqlite import database
from ..model.display import count
from ..model.errors import (
    ArchivedError,
    ConflictError,
    CorruptObjectError,
    CredentialsError,
    LaterOcflError,
    LayoutError,
    ObjectNotFoundError,
    Setbacks,
)
from ..model.findings import Finding
from ..model.inventory import INVENTORY
from ..model.paths import ancestors
from ..model.portable import folded
from ..model.types import Json
from ..root.inventories import read_id
from ..root.later import refuse_later_object
from ..root.layout_file import make_layout
from ..root.root import Root
from ..root.work_files import is_claimed
from ..store.store import Store
from ..upkeep import migration
from ..upkeep.copies import check_locks_visible
from ..upkeep.recovery import tidy_up
from ..validation.report import Report
from . import spread
from .handle import Handle
from .report import JobItem, JobSummary, OnItem, Tally, failure
from .runner import Runner, Task

# The plan is kept on disk, because an archive's paths need not fit in memory.
_SCHEMA = """
CREATE TABLE moves (id TEXT, old TEXT, new TEXT);
CREATE INDEX by_old ON moves (old);
CREATE INDEX by_new ON moves (new);
CREATE TABLE spellings (folded TEXT PRIMARY KEY, folder TEXT);
"""
_OTHER_AT = "SELECT id FROM moves WHERE (old = :at OR new = :at) AND id != :id LIMIT 1"
_ANY_AT = "SELECT id FROM moves WHERE old = :at OR new = :at LIMIT 1"
_ANY_BELOW = "SELECT id FROM moves WHERE old > :at || '/' AND old < :at || '0' LIMIT 1"
_IN_VERSION = re.compile(r"(.+?)/v[0-9]+/(inventory\.json|content/.+)", re.DOTALL)


class _Move(NamedTuple):
    id: str
    old: str
    new: str

    def report(self, archived: int) -> JobItem:
        message = (
            f"it has {count(archived, 'archived file')}, whose copies are archived again at once; "
            "those are compared by the server's sizes and checksums, and are not read back"
        )
        return JobItem(
            id=self.id,
            status="moved",
            path=self.new,
            message=f"from {self.old}",
            findings=(Finding("archived", "warning", message),) if archived else (),
        )

    def collision(self, other: str) -> LayoutError:
        return LayoutError(
            f"its new place, {self.new}, collides with {other}; choose another layout"
        )

    def archived(self, root: Root) -> int:
        """The number of its archived files. Raises unless all of them can be copied."""
        archived, frozen = migration.archived_files(root, self.old)
        if frozen:
            raise ArchivedError(
                f"it has {count(frozen, 'archived file')} that cannot be copied; "
                "restore them with 'thaw', for as many days as the migration will take"
            )
        return archived


def migrate(
    store: Store,
    layout: str | Layout,
    layout_options: Mapping[str, Json] | None = None,
    *,
    dry_run: bool = False,
    executor: Executor | None = None,
    in_flight: int | None = None,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Move every object to where `layout` puts it. If any cannot go there, none is moved."""
    handle, tally = Handle(store), Tally(on_item)
    root = handle.root
    chosen = make_layout(layout, layout_options, root.spec)
    root.refresh()
    migration.refuse_other_migration(root, chosen)
    if not root.layout_file.migrating and migration.is_settled_in(root, chosen):
        if not dry_run:
            tidy_up(root)
        return tally.summary()
    with database("", _SCHEMA) as plan, Runner(executor, in_flight, handle) as runner:
        planned = partial(_planned, runner, handle, chosen, plan, tally)
        if dry_run or not root.layout_file.migrating:
            _refuse_wrecks(runner, handle, tally)
            trial, moves = _Trial(handle), planned()
            is_spread = runner.is_elsewhere or handle.is_remote
            for item in runner.map(trial, moves) if is_spread else map(trial.attempt, moves):
                if dry_run or not item.ok:
                    _add(tally, item)
            if dry_run or tally.failed:
                return tally.summary()
            migration.mark(root, chosen)
        _move_all(runner, handle, planned, tally)
    if not tally.failed:
        migration.unmark(root, chosen)
    return tally.summary()


def _add(tally: Tally, item: JobItem) -> None:
    if item.error == CredentialsError.code:  # every other object would fail in the same way
        raise CredentialsError(item.message)
    tally.add(item)


def _refuse_wrecks(runner: Runner, handle: Handle, tally: Tally) -> None:
    """What has lost the files of its object root is not listed, and would be left behind."""
    root = handle.root
    if root.layout_file.migrating:
        return
    report, unlisted = Report(), Setbacks()
    for _ in spread.walk(runner, handle, unlisted, report):
        pass  # only the report is wanted
    # The next walk may reach a lost worker's folders, but it does not look for wrecks.
    if runner.is_elsewhere:
        tally.add_setbacks(unlisted)
    found = (_IN_VERSION.fullmatch(finding.path or "") for finding in report.findings)
    for path in sorted({match[1] for match in found if match}):
        if _is_still_wreck(root, path):
            message = "corrupt object: only its version folders are left; 'repair' it first"
            tally.add(failure(CorruptObjectError(message), path=path))


def _is_still_wreck(root: Root, path: str) -> bool:
    """The listing may have met an object that a writer was making, or another run moving."""
    if is_claimed(root.backend, path) or root.backend.stat(f"{path}/{INVENTORY}"):
        return False
    return any(root.backend.walk(path))


def _move_all(
    runner: Runner, handle: Handle, planned: Callable[[], Iterator[_Move]], tally: Tally
) -> None:
    """Plan and move until nothing is left, because a look at a changing root can miss objects.

    A writer may have finished by the end of a pass, so it is a failure only if it outlasts two.
    """
    awaited: set[str] | None = None
    while not tally.failed:
        busy = set(migration.wait_for_writers(handle.root))
        moves = 0
        for item in runner.map(_Mover(handle), planned()):
            moves += 1
            if item:
                _add(tally, item)
        if moves:
            awaited = None
        elif awaited is None and busy:
            awaited = busy
        else:
            for path in sorted(busy & (awaited or set())):
                error = ConflictError("a writer is at work here; run the migration again")
                tally.add(failure(error, path=path))
            return


def _planned(
    runner: Runner, handle: Handle, layout: Layout, plan: sqlite3.Connection, tally: Tally
) -> Iterator[_Move]:
    """The objects that can move. Those that cannot go to `tally`."""
    plan.execute("DELETE FROM moves")
    root, setbacks = handle.root, Setbacks()
    is_trusted = not root.contradiction()
    for object_id, path in spread.objects(runner, handle, setbacks, copies=True):
        try:
            if object_id is None:
                refuse_later_object(root.backend, path)
                raise CorruptObjectError("corrupt object: its id cannot be read; 'repair' it first")
            move = _Move(object_id, path, root.mapped(layout, object_id))
            if (
                move.old != move.new
                and is_trusted
                and root.locate(object_id) not in (move.old, move.new)
            ):
                raise LayoutError("the root's layout does not put this object here; move it first")
            _check_spelling(root, plan, move)
            plan.execute("INSERT INTO moves VALUES (?, ?, ?)", move)
        except (CorruptObjectError, LaterOcflError, LayoutError) as error:
            tally.add(failure(error, id=object_id, path=path))
    tally.add_setbacks(setbacks)
    for move in map(_Move._make, plan.execute("SELECT * FROM moves WHERE old != new")):
        if (other := _obstacle(root, plan, move)) is None:
            yield move
        else:
            tally.add(failure(move.collision(other), id=move.id, path=move.old))


def _check_spelling(root: Root, plan: sqlite3.Connection, move: _Move) -> None:
    root.check_fit(move.id, move.new)
    if root.backend.renaming and root.backend.renaming.is_caseless:
        query = "INSERT INTO spellings VALUES (?, ?) ON CONFLICT DO UPDATE SET folder = folder"
        for folder in (move.new, *ancestors(move.new)):
            ((other,),) = plan.execute(f"{query} RETURNING folder", (folded(folder), folder))
            if other != folder:
                raise LayoutError(f"this disk cannot tell its new {folder!r} from {other!r}")


def _obstacle(root: Root, plan: sqlite3.Connection, move: _Move) -> str | None:
    questions = [(_OTHER_AT, move.new), (_ANY_BELOW, move.new)]
    questions += [(_ANY_AT, folder) for folder in ancestors(move.new)]
    for query, place in questions:
        if rows := plan.execute(query, {"at": place, "id": move.id}).fetchall():
            return f"the old or new place of {rows[0][0]!r}"
    twins = "SELECT count(*) FROM moves WHERE new = ?"
    if not root.layout_file.migrating and plan.execute(twins, [move.new]).fetchone()[0] > 1:
        return "another object with the same id"
    return None


@dataclass
class _Trial(Task[_Move, JobItem]):
    """What only the storage can tell about a move, before anything is written."""

    label = "Planning"

    handle: Handle

    def failed(self, item: _Move, error: Exception) -> JobItem:
        return failure(error, id=item.id, path=item.old)

    def one(self, item: _Move) -> JobItem:
        root = self.handle.root
        if not root.layout_file.migrating:
            entry = root.backend.stat(item.new.partition("/")[0])
            if (entry and entry.kind != "folder") or any(root.backend.entries(item.new)):
                root.refresh()  # another run may have begun, and moved the object there
                if root.locate(item.id) == item.old and not root.layout_file.migrating:
                    raise item.collision("other files")
        refuse_later_object(root.backend, item.old)
        check_locks_visible(root.backend, item.old)
        return item.report(item.archived(root))


@dataclass
class _Mover(Task[_Move, JobItem | None]):
    label = "Moving"

    handle: Handle

    def failed(self, item: _Move, error: Exception) -> JobItem:
        return failure(error, id=item.id, path=item.old)

    def one(self, item: _Move) -> JobItem | None:
        self.handle.check_stop()
        root = self.handle.root
        with suppress(ObjectNotFoundError):  # purged meanwhile
            archived = item.archived(root)
            if migration.move(root, item.id, item.new, self.handle.pipeline()):
                return item.report(archived)
        if read_id(root.backend, item.old) == item.id and not is_claimed(root.backend, item.old):
            raise LayoutError(f"{item.old} holds a second object with this id; examine both")
        return None
