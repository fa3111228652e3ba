"""The audit job."""

import time
from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import nullcontext, suppress

from ...backends.locate import Place
from ...catalogue.catalogue import Catalogue
from ...catalogue.history.history import SCAN
from ...catalogue.history.journal import Journal
from ...catalogue.history.local import default_state
from ...catalogue.history.nights import accept_end
from ...journal.lines import Row
from ...model.errors import (
    StorageError,
    UsageError,
)
from ...model.findings import Finding
from ...root.root import Root
from ...store.store import Store, listed
from ..handle import Handle
from ..journaling import Saver
from ..local_files import Duration, Path, outside, seconds_of
from ..report import JobSummary, OnItem, Tally
from ..runner import Runner
from .checks import Budget, CheckRun
from .examine import verdict
from .looking import look_at_named, look_at_root, prepare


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
    With `accept_gaps`, what is lost of the journal or the removal record stops being a failure,
    and so does the end of the nights.
    The `report` and the `metrics` also show how `replicas` stand; by default, a named root's own.
    """
    started = time.time()
    age = seconds_of(older_than) or 0
    budget = Budget(started, seconds_of(max_time), max_bytes)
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
            prepare(handle, history, listed(forget) or [])
            if accept_gaps:
                journal.verify(started)
                journal.accept_gaps()
                accept_end(history)
            run = CheckRun(handle, runner, saver, tally, fixity)
            faults: tuple[Finding, ...] = ()
            if is_scan := names is None and (scan or not history.line(SCAN)):
                faults = look_at_root(runner, handle, journal, catalogue, tally, started - age)
            elif names is not None:
                run.only = look_at_named(runner, handle, history, names, tally)
            run.check_due(started - age, budget)
            run.report_earlier_failures()
            if faults:
                tally.add(verdict(Row(b"", None, ""), faults))
        if catalogue:  # Only an audit that writes a report or metrics pays for loading these.
            from ...health.facts import MOST_IDS
            from ...health.metrics import AuditRun
            from ...health.status import Question, assess
            from ..pages import write_pages

            # A run that spares itself the walk of the root spares itself those of the replicas.
            catalogue.prepare(cached=is_scan or not scan)
            question = Question(
                replicas=replicas,
                state=file if state else None,
                cached=not scan,
                details=MOST_IDS if page else 0,
            )
            done = AuditRun(started, time.time(), run.checked, tally.summary().bytes)
            write_pages(assess(handle.context, catalogue, question, journal), done, page, numbers)
    return tally.summary()


def _own_files(
    root: Root, state: Path, report: Path | None, metrics: Path | None
) -> tuple[str, str | None, str | None]:
    """Their real paths, which must differ, and lie outside the root."""
    history = outside(root, state, is_needed=False)
    page, numbers = (outside(root, path) if path else None for path in (report, metrics))
    if history in (page, numbers) or (page and page == numbers):
        raise UsageError("the state, the report and the metrics each need a file of their own")
    return history, page, numbers
