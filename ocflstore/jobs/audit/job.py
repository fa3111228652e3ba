"""The audit job."""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import nullcontext, suppress
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

from ...backends.locate import Place
from ...catalogue.catalogue import Catalogue
from ...catalogue.history.history import SCAN, History
from ...catalogue.history.journal import Journal
from ...catalogue.history.local import default_state
from ...catalogue.history.record_watch import file_in
from ...catalogue.history.succession import note_heir
from ...journal.findings import JOURNAL_DAMAGED, RECORD_LOST, encoded, plain_finding
from ...journal.lines import LineType, Row, key_of
from ...model.errors import (
    CredentialsError,
    ObjectNotFoundError,
    OcflStoreError,
    StorageError,
    UsageError,
)
from ...model.findings import Finding
from ...model.inventory import JOURNAL_MARKER
from ...model.paths import check_id
from ...root.root import Root
from ...root.walk.sighting import Sighting
from ...store.store import Store, listed
from ..handle import Handle
from ..journaling import Saver
from ..local_files import Duration, Path, outside, replace_file, seconds_of
from ..report import JobSummary, OnItem, Tally, failure
from ..runner import Runner
from .examine import Check, place_of, verdict, with_names
from .scan import note_gone, note_objects
from .scan import scan as scan_root

if TYPE_CHECKING:  # Only an audit that writes a report or metrics pays for loading these.
    from ...health.metrics import AuditRun
    from ...health.status import Assessment

_SAVE_SECONDS = 1


def audit(
    store: Store,
    ids: Iterable[str] | None = None,
    *,
    fixity: bool = True,
    older_than: Duration | None = None,
    max_time: Duration | None = None,
    max_bytes: int | None = None,
    state: Path | None = None,
    report: Path | None = None,
    metrics: Path | None = None,
    scan: bool = True,
    forget: Iterable[str] = (),
    accept_gaps: bool = False,
    replicas: Iterable[Store | Place] | None = None,
    executor: Executor | None = None,
    in_flight: int | None = None,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Validate the objects that have changed or were checked longest ago, within the budget.

    Every failure is reported on every run, until it is repaired or its id is given to `forget`.
    With `accept_gaps`, what is lost of the journal or the removal record stops being a failure.
    The `report` and the `metrics` also show how `replicas` stand; by default, a named root's own.
    """
    started = time.time()
    age = seconds_of(older_than) or 0
    budget = _Budget(started, seconds_of(max_time), max_bytes)
    if max_bytes is not None and max_bytes < 0:
        raise UsageError("a number of bytes cannot be negative")
    handle, tally = Handle(store), Tally(on_item)
    root = handle.root
    file, page, numbers = _own_files(root, state or default_state(), report, metrics)
    with (
        Journal(root, file) as journal,
        Runner(executor, in_flight, handle) as runner,
        Catalogue(root) if page or numbers else nullcontext() as catalogue,
    ):
        if state:  # Other commands take a file that is not there for a mistyped one.
            with suppress(StorageError):
                journal.local.make()
        history, names = journal.history, listed(ids)
        with Saver(journal) as saver:
            _prepare(handle, history, listed(forget) or [])
            run = _Run(handle, runner, saver, tally, fixity)
            is_scan = names is None and (scan or not history.line(SCAN))
            faults = scan_root(runner, handle, history, catalogue, tally) if is_scan else ()
            if names is not None:
                run.only = _note_named(runner, handle, history, names, tally)
            if is_scan or accept_gaps:
                faults += _check_journal(journal, started - age, accept_gaps)
            if is_scan:
                fields = {"findings": encoded(faults)} if faults else {}
                history.write(LineType.RUN, SCAN, action="audit", **fields)
            run.check_due(started - age, budget)
            run.report_earlier_failures()
            if faults:
                tally.add(verdict(Row(b"", None, ""), faults))
        if catalogue:
            from ...health.facts import MOST_IDS
            from ...health.metrics import AuditRun
            from ...health.status import Question, assess

            # A run that spares itself the walk of the root spares itself those of the replicas.
            catalogue.prepare(cached=is_scan or not scan)
            question = Question(
                replicas=replicas,
                state=file if state else None,
                cached=not scan,
                details=MOST_IDS if page else 0,
            )
            done = AuditRun(started, time.time(), run.checked, tally.summary().bytes)
            _write_pages(assess(handle.context, catalogue, question, journal), done, page, numbers)
    return tally.summary()


def _write_pages(
    found: "Assessment", run: "AuditRun", page: str | None, numbers: str | None
) -> None:
    if page:
        from ...health.report import render

        replace_file(page, render(found, run))
    if numbers:
        from ...health.metrics import metrics_of

        replace_file(numbers, metrics_of(found, run))


def _check_journal(journal: Journal, checked_before: float, accepts: bool) -> tuple[Finding, ...]:
    journal.verify(checked_before)
    if accepts:
        journal.accept_gaps()
    names = sorted(map(str, journal.gaps().values()))
    if journal.has_lost_marker:
        names.append(JOURNAL_MARKER)
    files = sorted({file_in(line) for line in journal.record.lost()})
    return (
        *(plain_finding(JOURNAL_DAMAGED, name) for name in names),
        *(plain_finding(RECORD_LOST, file) for file in files),
    )


def _own_files(
    root: Root, state: Path, report: Path | None, metrics: Path | None
) -> tuple[str, str | None, str | None]:
    """Their real paths, which must differ, and lie outside the root."""
    history = outside(root, state, is_needed=False)
    page, numbers = (outside(root, path) if path else None for path in (report, metrics))
    if history in (page, numbers) or (page and page == numbers):
        raise UsageError("the state, the report and the metrics each need a file of their own")
    return history, page, numbers


def _prepare(handle: Handle, history: History, forget: list[str]) -> None:
    """Forget the objects that were named for it, and follow renamed failures."""
    root = handle.root
    for object_id in forget:
        check_id(object_id)
        if not history.accept_loss(object_id):
            raise ObjectNotFoundError(f"the journal has no object {object_id!r}")
    root.refresh()
    for row in history.failing():
        if row.id and handle.index.mentions(row.id):
            note_heir(root, history, row, 0)


def _note_named(
    runner: Runner, handle: Handle, history: History, names: list[str], tally: Tally
) -> set[bytes]:
    """A scan of only these objects. Returns their keys."""
    root = handle.root
    now = time.time()
    keys = set()
    for object_id in dict.fromkeys(names):
        try:
            check_id(object_id)
            key = key_of(object_id)
            known, path = history.get(key), root.locate(object_id)
            if path and place_of(root, Row(key, object_id, path)):
                # It is noted under its id even if damage hides that, so the check reports it so.
                history.note_seen([(known or Row(key, object_id, path))._replace(path=path)], now)
                note_objects(runner, handle, history, iter([Sighting(path)]), now)
            elif known:
                note_gone(root, history, known, now)
            else:
                raise root.not_found(object_id)
            keys.add(key)
        except OcflStoreError as error:
            tally.add(failure(error, id=object_id))
    return keys


class _Budget(NamedTuple):
    started: float
    seconds: float | None
    bytes: float | None

    @property
    def deadline(self) -> float | None:
        return None if self.seconds is None else self.started + self.seconds

    def half(self) -> "_Budget":
        halves = (None if limit is None else limit / 2 for limit in (self.seconds, self.bytes))
        return _Budget(self.started, *halves)


class _Run:
    """The checks of one audit, whose results go to the journal and to the tally."""

    def __init__(
        self, handle: Handle, runner: Runner, saver: Saver, tally: Tally, fixity: bool
    ) -> None:
        self._fixity = fixity
        self._handle = handle
        self._runner = runner
        self._saver = saver
        self._history = saver.journal.history
        self._tally = tally
        self._planned_bytes = 0
        self._has_successors = False
        self._reported: set[bytes] = set()
        """The objects whose failure this run has reported."""
        self.only: set[bytes] | None = None
        """The keys of the objects that were named, if any were."""
        self.checked = 0

    def check_due(self, checked_before: float, budget: _Budget) -> None:
        """Known failures come first, and leave half of the budget to the rest."""
        self._check(self._history.failing(budget.started), budget.half())
        self._check(self._history.due(checked_before), budget)
        if self._has_successors:  # the checks have met renamings, which made new rows
            self._check(self._history.due(0), budget)

    def report_earlier_failures(self) -> None:
        for row in self._chosen(self._history.failing()):
            if row.key not in self._reported:
                findings = with_names(self._handle.root, row).findings
                self._tally.add(verdict(row, findings, message="as found by an earlier check"))

    def _chosen(self, rows: Iterator[Row]) -> Iterator[Row]:
        return (row for row in rows if self.only is None or row.key in self.only)

    def _check(self, rows: Iterator[Row], budget: _Budget) -> None:
        """The first object is checked even if it exceeds the budget, or it never would be."""
        rows, deadline = self._chosen(rows), budget.deadline
        if (first := next(rows, None)) is None:
            return
        task = Check(self._handle, deadline, self._fixity, first.key)
        chosen = self._within(chain([first], rows), budget.bytes)
        outcomes = self._runner.map(task, chosen, lambda: not deadline or time.time() < deadline)
        unsaved: list[Row] = []
        saved = time.monotonic()
        try:
            for row, item, end in outcomes:
                if item is None:
                    continue
                if item.error == CredentialsError.code:  # this says nothing about the object
                    raise CredentialsError(item.message)
                if end:
                    self._accept_removal(row)
                elif item.status != "busy":
                    unsaved.append(row)
                if not item.ok:
                    self._reported.add(row.key)
                if self._fixity and item.status in ("valid", "cold", "invalid"):
                    self.checked += 1
                self._tally.add(item)
                if time.monotonic() - saved > _SAVE_SECONDS:
                    self._history.note_checked(unsaved)
                    self._saver.save_if_due()
                    unsaved, saved = [], time.monotonic()
        finally:
            self._history.note_checked(unsaved)

    def _accept_removal(self, row: Row) -> None:
        self._has_successors |= note_heir(self._handle.root, self._history, row, time.time())
        self._history.forget(row)

    def _within(self, rows: Iterable[Row], most: float | None) -> Iterator[Row]:
        for index, row in enumerate(rows):
            if most is not None and self._fixity:
                size = _size_of(self._handle.root, row)
                if index and self._planned_bytes + size > most:
                    return
                self._planned_bytes += size
            yield row


def _size_of(root: Root, row: Row) -> int:
    """The size of the content, which lies at least two folders down."""
    try:
        return sum(entry.size for entry in root.backend.walk(row.path) if entry.path.count("/") > 1)
    except StorageError:
        return 0
