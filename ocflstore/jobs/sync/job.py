"""The sync job: replication to another root."""

from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import nullcontext, suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...backends.locate import address_of
from ...backends.lone_object import LoneObject
from ...catalogue.catalogue import Catalogue
from ...catalogue.history.local import existing_state
from ...model.display import few
from ...model.errors import (
    ConflictError,
    OcflStoreError,
    UsageError,
)
from ...model.findings import Finding
from ...model.inventory import ROOT_DECLARATION
from ...model.keywords import takes
from ...model.removal import RESTORATION, Removal
from ...model.types import JobStatus
from ...replication import describe, documents, records
from ...replication.observe import IndexedRoot
from ...replication.pending import with_shared_removals
from ...replication.state import Aim
from ...root.layout_file import settings_of
from ...root.overlap import refuse_nesting, refuse_overlap
from ...root.root import Root
from ...store.named_roots import resolve
from ...store.store import Store, context_of, listed
from ...upkeep.recovery import tidy_up
from ...upkeep.upgrade import upgrade_root
from ..handle import Handle
from ..journaling import Journals, journals_of
from ..local_files import Path
from ..report import JobItem, JobSummary, OnItem, Tally, failure
from ..runner import Runner
from ..visits import Unfinished, Wanted
from .results import Results
from .task import Sync
from .whole_root import sync_whole_root


def target_settings(
    store: Store, location: str, layout: str | None, options: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of `Store.create` for a replica, which by default is like the source."""
    root = context_of(store).root
    target = resolve(location, context_of(store).s3)
    refuse_nesting(root, location, address_of(target.location, target.s3))
    own = root.layout_file.layout
    if layout is None and own is not None:
        layout, options = own.name, settings_of(own) | options
    return {"layout": layout or "pairtree", "layout_options": options, "spec": root.spec}


@dataclass(eq=False, repr=False)
class SyncOptions:
    """The arguments of `sync`, after its store."""

    target: Store
    ids: Iterable[str] | None = None
    _: KW_ONLY
    dry_run: bool = False
    strict: bool = False
    apply_removals: bool = False
    takedowns: bool = False
    state: Path | None = None
    executor: Executor | None = None
    in_flight: int | None = None
    on_item: OnItem | None = None


@takes(SyncOptions)
def sync(store: Store, options: SyncOptions) -> JobSummary:
    """Give `target` the versions that it lacks, verified.

    Nothing is deleted there, except for the recorded removals, with `apply_removals`.
    With `takedowns`, it carries out the takedowns and renamings, and visits no other object.
    With `strict`, an item fails if it draws a warning that data may be lost.
    """
    return run_sync(store, options, None)


def run_sync(store: Store, options: SyncOptions, chosen: Iterable[str] | None) -> JobSummary:
    """`chosen` are all the objects that differ, if that is known already. It spares both walks."""
    target, dry_run, takedowns = options.target, options.dry_run, options.takedowns
    root, other = context_of(store).root, context_of(target).root
    names = listed(options.ids)
    refuse_overlap(root, other)
    if takedowns and names is not None:
        raise UsageError("carrying out the takedowns takes no ids")
    aim = Aim(is_named=names is not None, applies_removals=options.apply_removals or takedowns)
    # If the source is a single object, the target's other objects are no sign of a loss.
    if names is None and isinstance(root.backend, LoneObject):
        names = list(root.identifiers())
    root.refresh()
    other.refresh()
    if not dry_run:
        other.require_writable()
    task = Sync(Handle(store), Handle(target), aim, dry_run)
    if takedowns:
        pair = (IndexedRoot(each.root, each.index) for each in (task.source, task.target))
        names = list(with_shared_removals(*pair))
    is_upgraded = names is None and root.spec > other.spec
    if is_upgraded and not dry_run:
        upgrade_root(other)
    layout_before, tally = root.layout_file, Tally(options.on_item)
    state = existing_state(options.state)
    with nullcontext() if dry_run else journals_of(root, other, state) as journals:
        if journals and not aim.is_named and journals.barred():
            journals.mend_record(None)
            task.barred = journals.barred()
        results = Results(task, tally, options.strict, journals)
        handles = task.source, task.target
        with Runner(options.executor, options.in_flight, *handles, writes=True) as runner:
            were_some_gone = _visit(runner, task, names, chosen, results, tally)
        if names is None and chosen is None and other.backend.remote and not dry_run:
            _refresh_catalogue(root, other, tally)
        if item := _copy_top(task, names, is_upgraded, results.unfinished, journals, takedowns):
            results.report(item)
    root.refresh()
    if names is None and (
        (were_some_gone and layout_before.migrating) or root.layout_file.data != layout_before.data
    ):
        message = "a migration moved objects meanwhile, so some may have been missed; run it again"
        tally.add(failure(ConflictError(message)))
    if not dry_run:
        tidy_up(other)
    return tally.summary()


def _visit(
    runner: Runner,
    task: Sync,
    ids: list[str] | None,
    chosen: Iterable[str] | None,
    results: Results,
    tally: Tally,
) -> bool:
    """Returns whether any object had left its place in the source before its turn came."""
    were_some_gone = False
    if ids is None and chosen is None:
        were_some_gone = sync_whole_root(runner, task, results, tally)
    else:
        wanted = map(Wanted, dict.fromkeys(ids or ()) if chosen is None else chosen)
        for result in filter(None, runner.map(task, wanted)):
            results.add(result)
    results.finish()
    return were_some_gone


def _refresh_catalogue(source: Root, target: Root, tally: Tally) -> None:
    """The next run then reads no inventory in the target, and neither does `status`."""
    if "copied" in tally.summary().counts:
        with suppress(OcflStoreError), Catalogue(target) as catalogue:
            catalogue.twin = None if source.backend.remote else source.backend
            catalogue.refresh()


def _copy_top(
    task: Sync,
    ids: list[str] | None,
    is_upgraded: bool,
    unfinished: Unfinished,
    journals: Journals | None,
    takedowns: bool,
) -> JobItem | None:
    """The root's own files, or with `ids` only their lines. None if there is nothing to say."""
    source, target = task.source.root, task.target.root

    def is_due(line: Removal) -> bool:
        is_wanted = not takedowns or line.is_shared or line.action == RESTORATION
        return is_wanted and not unfinished.has(line)

    names, findings = documents.copy(source, target, task.dry_run) if ids is None else ([], [])
    try:
        # For `takedowns`, all the target's objects were looked at, so it may hear of them all.
        scope = None if takedowns else ids
        done = records.pass_lines(source, target, is_due, scope, dry_run=task.dry_run)
        records.tell_source(source, done, dry_run=task.dry_run)
        unheard = [line for line in records.unheard(target, done) if not unfinished.has(line)]
        findings += describe.of_exchange(done, unheard if ids is None else [])
        if ids is None:
            names += done.changed
    except OcflStoreError as error:
        findings.append(Finding("not-copied", "warning", f"the removal record: {error}"))
    if journals:
        findings += journals.save(exchanges=ids is None)
    if is_upgraded:
        names.insert(0, ROOT_DECLARATION + source.spec)
    if not (names or findings):
        return None
    status: JobStatus = "copied" if names else "unchanged"
    return JobItem(id=None, status=status, message=few(names), path="", findings=tuple(findings))
