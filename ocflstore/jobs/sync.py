"""The sync job: replication to another root."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ..backends.lone_object import LoneObject
from ..catalogue.catalogue import Catalogue
from ..commit.begin import begin, changing_root
from ..custody import replicas
from ..model.digests import FIXITY_ALGORITHMS
from ..model.errors import (
    ConflictError,
    CorruptObjectError,
    LayoutError,
    ObjectNotFoundError,
    OcflStoreError,
    RefusedError,
    Setbacks,
)
from ..model.findings import HEALED, Finding, urgent
from ..model.inventory import INVENTORY, MUTABLE_HEAD, ROOT_DECLARATION
from ..model.paths import is_within, join
from ..model.types import JobStatus
from ..root.layout_file import settings_of
from ..root.root import Root
from ..store.named_roots import resolve
from ..store.store import Store, context_of, listed
from ..upkeep import draft_copies, replica, side_files
from ..upkeep.copies import Copy
from ..upkeep.draft_copies import Followed
from ..upkeep.recovery import tidy_up
from ..upkeep.replica_check import ReplicaCheck, files_of
from ..upkeep.side_files import Side
from ..upkeep.upgrade import upgrade_root
from . import sync_survey
from .handle import Handle
from .local_files import database, place_identity, refuse_nesting, refuse_overlap
from .report import JobItem, JobSummary, OnItem, Tally, failure
from .runner import Runner, Task
from .walk import Wanted

# On disk, because an archive's paths need not fit in memory.
_SCHEMA = "CREATE TABLE visited (path BLOB PRIMARY KEY) WITHOUT ROWID;"
_VISIT = "INSERT OR IGNORE INTO visited VALUES (?)"
_BY_SIZE = "what the target had was compared by size, not read"
_PENDING: JobStatus = "pending"
_AHEAD = "the target has later versions than the source"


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
        _Sync(Handle(store), Handle(target), dry_run, apply_removals, is_named),
        Tally(on_item),
    )
    unfinished: set[str | None] = set()

    def report(item: JobItem) -> None:
        if (
            not item.ok
            or item.status in (_PENDING, "extra", "ahead")
            or (dry_run and item.status == "removed")
        ):
            unfinished.add(item.id)
        is_failure = strict and item.ok and urgent(item.findings)
        tally.add(replace(item, error=RefusedError.code) if is_failure else item)

    with database("", _SCHEMA + sync_survey.SCHEMA) as db:
        is_distant = root.backend.remote or other.backend.remote
        surveyed = sync_survey.Target(other, db) if is_distant and names is None else None

        def unsurveyed() -> Iterator[Wanted]:
            if names is not None:
                yield from map(Wanted, dict.fromkeys(names))
            elif surveyed is None:
                yield from (Wanted(None, path) for path in root.object_paths(unlisted))
            for seen in sync_survey.look(root, unlisted) if surveyed else ():
                if same := surveyed and surveyed.place_if_same(seen):
                    db.execute(_VISIT, [os.fsencode(same[1])])
                    report(
                        JobItem(id=same[0], status="unchanged", message=_BY_SIZE, path=seen.path)
                    )
                else:
                    yield Wanted(None, seen.path)

        with Runner(executor, in_flight, task.source, task.target) as runner:
            for item in runner.map(task, unsurveyed()):
                has_missed |= item is None and layout_file.migrating
                if item:
                    _note_visit(db, other, item.id)
                    report(item)
        tally.add_setbacks(unlisted)
        if names is None:
            unseen = surveyed.unlisted if surveyed else Setbacks()
            paths = surveyed.paths() if surveyed else other.object_paths(unseen)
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
    task: "_Sync", visited: sqlite3.Connection, paths: Iterable[str]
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


@dataclass
class _Sync(Task[Wanted, JobItem | None]):
    source: Handle
    target: Handle
    dry_run: bool
    applies_removals: bool
    is_named: bool

    def failed(self, item: Wanted, error: Exception) -> JobItem:
        return item.failure(self.source.root, error)

    def one(self, item: Wanted) -> JobItem | None:
        self.source.check_stop()
        try:
            return self._copy(self._source(item))
        except (CorruptObjectError, ObjectNotFoundError) as error:
            if item.is_gone(self.source.root):
                return None
            is_absent = item.id and isinstance(error, ObjectNotFoundError)
            if is_absent and (removal := self.removal(None, item.id or "")):
                return removal
            raise

    def removal(
        self, source: Copy | None, object_id: str, target: Copy | None = None
    ) -> JobItem | None:
        """None unless the target's copy has yet to undergo a removal that the source records."""
        root, other = self.source.root, self.target.root
        target = target or self._target(object_id)
        if not (target and (chain := replicas.pending(root, source, target))):
            return None
        words = replicas.in_words(chain)
        if not self.applies_removals:
            message = f"{words} is not carried out in the target; --apply-removals does that"
            findings = (Finding("removal-pending", "warning", message),)
            return JobItem(id=object_id, status=_PENDING, path=target.path, findings=findings)
        remains: list[Finding] = []
        if not self.dry_run:
            pipeline = self.source.pipeline(other.jobs)
            remains += replicas.apply(root, source, other, target, chain, pipeline)
        return JobItem(
            id=object_id, status="removed", message=words, path=target.path, findings=tuple(remains)
        )

    def _held_back(self, source: Copy, target: Copy | None) -> JobItem | None:
        """What was taken down in the target does not come back, unless its id is named."""
        chain = [] if self.is_named else replicas.undone_by(self.target.root, target, source)
        if not any(line.is_takedown for line in chain):
            return None
        message = f"not copied, since that would undo {replicas.in_words(chain)}"
        findings = (Finding("taken-down", "warning", message),)
        return JobItem(
            id=source.inventory.id, status="removed", path=source.path, findings=findings
        )

    def _source(self, item: Wanted) -> Copy:
        root = self.source.root
        object_id = item.identify(root)
        if item.id:
            return Copy(root.backend, *root.read(object_id))
        # A flipped bit can turn the id into that of another object, which is sound.
        source = replica.copy_in(root, object_id)
        if source is None or (source.path != item.path and not root.layout_file.migrating):
            raise item.misplaced(root, object_id)
        return source

    def _copy(self, source: Copy) -> JobItem:
        other, object_id = self.target.root, source.inventory.id
        pipeline = self.source.pipeline(other.jobs)
        target = self._target(object_id)
        # A dead writer may have left the last commit unfinished; beginning one finishes it.
        if target and not self.dry_run and replica.is_unsettled(target):
            with begin(other, object_id):
                pass
            target = self._target(object_id)
        if target and (removal := self.removal(source, object_id, target)):
            if self.dry_run or removal.status == _PENDING:
                return removal
            rest = self._copy(source)  # its logs, or the object that has followed a purged one
            return replace(removal, findings=removal.findings + rest.findings)
        if held := self._held_back(source, target):
            return held
        versions = replica.missing_versions(source, target)
        is_ahead = target and len(target.inventory.versions) > len(source.inventory.versions)
        files, present = files_of(source), files_of(target) if target else {}
        findings: list[Finding] = []
        problems: list[str] = []
        if target:
            check = ReplicaCheck(source, files, target, present)
            findings, problems = check.heal(other, versions, pipeline, dry_run=self.dry_run)
        is_healed = any(item.code == HEALED for item in findings)
        own = Side(source.backend, source.path, side_files.of_object(files))
        theirs = Side(other.backend, target.path if target else "", side_files.of_object(present))
        lacking = side_files.outdated(own, theirs, is_suspect=bool(versions))
        findings += (f for f in side_files.longer_logs(own, theirs) if f.path not in lacking)
        if is_ahead:
            lacking = [name for name in lacking if name not in present]
        written = 0
        if versions and not self.dry_run:
            copied = dict(replica.replicate(source, other, pipeline))
            versions, written = list(copied), sum(copied.values())
        # Before the logs, which tell how the target's draft has ended.
        drafted = self._follow_draft(source, [*files, *present], bool(is_ahead), bool(versions))
        findings, written = [*findings, *drafted.findings], written + drafted.written
        if lacking and not self.dry_run:
            with begin(other, object_id) as transaction, transaction.exclusive():
                findings += side_files.copy(own, transaction, lacking)
        if problems:
            message = (
                f"the target's copy is damaged, and was not healed: {'; '.join(problems[:10])}"
            )
            raise CorruptObjectError(message, findings=findings)
        findings += _warnings(source, files, bool(versions), bool(is_ahead))
        is_copied = versions or lacking or is_healed or drafted.is_changed
        message = _AHEAD if is_ahead else "its draft" if drafted.is_changed else ""
        return JobItem(
            id=object_id,
            status="copied"
            if is_copied
            else "ahead"
            if is_ahead or drafted.findings
            else "unchanged",
            message=message or _BY_SIZE * bool(target),
            path=source.path,
            versions=tuple(versions),
            bytes=written,
            findings=tuple(findings),
        )

    def _follow_draft(
        self, source: Copy, names: Iterable[str], is_ahead: bool, has_news: bool
    ) -> Followed:
        if is_ahead or not any(is_within(name, MUTABLE_HEAD) for name in names):
            return Followed()
        if self.dry_run and has_news:
            return Followed(draft_copies.draft_of(source) is not None)
        target = self._target(source.inventory.id)
        if target is None or target.inventory.data != source.inventory.data:
            raise ConflictError(f"another writer has changed {source.inventory.id!r} in the target")
        pipeline = self.source.pipeline(self.target.root.jobs)
        return draft_copies.follow(source, target, self.target.root, pipeline, self.dry_run)

    def _target(self, object_id: str) -> Copy | None:
        try:
            return replica.copy_in(self.target.root, object_id)
        except CorruptObjectError as error:
            raise CorruptObjectError(f"the target needs 'repair': {error}") from error


def _warnings(
    source: Copy, names: Iterable[str], has_news: bool, is_ahead: bool
) -> Iterator[Finding]:
    if is_ahead:
        message = "unless somebody writes to the target, the source has lost versions; 'repair' it"
        yield Finding("target-ahead", "warning", message)
    if is_ahead and any(is_within(name, MUTABLE_HEAD) for name in names):
        message = "the source's draft does not follow the target's versions, and was not copied"
        yield Finding("mutable-head", "warning", message, MUTABLE_HEAD)
    for name in sorted(source.inventory.fixity.keys() - set(FIXITY_ALGORITHMS)) if has_news else ():
        message = f"the fixity algorithm {name!r} is not OCFL's, and was copied without a check"
        yield Finding("E056", "warning", message, INVENTORY)
