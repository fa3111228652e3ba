"""The audit job."""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial
from itertools import chain

from ...catalogue.catalogue import Catalogue
from ...catalogue.sqlite import database
from ...custody.traces import default_state
from ...model.errors import (
    CredentialsError,
    ObjectNotFoundError,
    OcflStoreError,
    StorageError,
    UsageError,
)
from ...model.findings import Finding
from ...model.paths import check_id
from ...root.root import Root
from ...root.walk.sighting import Sighting
from ...store.store import Store, listed
from ..handle import Handle
from ..local_files import Duration, Path, has_usual_server, outside, replace_file, seconds_of
from ..report import JobSummary, OnItem, Tally, failure
from ..runner import Runner
from .examine import Check, place_of, verdict
from .history import SCHEMA, History, Row, key_of
from .overview import overview_of
from .scan import note_gone, note_objects
from .scan import scan as scan_root
from .standing import Standing
from .status import Replicas, status_of
from .succession import note_heir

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
    replicas: Replicas = None,
    executor: Executor | None = None,
    in_flight: int | None = None,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Validate the objects that have changed or were checked longest ago, within the budget.

    Every failure is reported on every run, until it is repaired or its id is given to `forget`.
    The `report` and the `metrics` also show how `replicas` stand; by default, a named root's own.
    """
    started = time.time()
    age, seconds = seconds_of(older_than) or 0, seconds_of(max_time)
    if max_bytes is not None and max_bytes < 0:
        raise UsageError("a number of bytes cannot be negative")
    handle, tally = Handle(store), Tally(on_item)
    root = handle.root
    state = outside(root, state or default_state())
    page, numbers = (outside(root, path) if path else None for path in (report, metrics))
    if state in (page, numbers) or (page and page == numbers):
        raise UsageError("the state, the report and the metrics each need a file of their own")
    with (
        database(state, SCHEMA) as connection,
        Runner(executor, in_flight, handle) as runner,
        ExitStack() as stack,
    ):
        catalogue = stack.enter_context(Catalogue(root)) if page or numbers else None
        history = History(connection, root.identity)
        history.adopt(root.name, partial(_was_audited_before, root))
        for object_id in listed(forget) or ():
            check_id(object_id)
            if not history.forget(key_of(object_id)):
                raise ObjectNotFoundError(f"the audit's history has no object {object_id!r}")
            history.excused.add(key_of(object_id))
        root.refresh()
        for row in history.failing():
            if row.id and handle.index.mentions(row.id):
                note_heir(root, history, row, 0)
        faults: tuple[Finding, ...] = ()
        keys = None
        if (names := listed(ids)) is not None:
            keys = _note_named(runner, handle, history, names, tally)
        elif scan or not history.count():
            faults = scan_root(runner, handle, history, catalogue, tally)

        def chosen(rows: Iterator[Row]) -> Iterator[Row]:
            return (row for row in rows if keys is None or row.key in keys)

        run = _Run(handle, runner, history, tally, fixity)
        # Known failures come first, and leave half of the budget to the rest.
        for rows, share in ((history.failing(started), 0.5), (history.due(started - age), 1)):
            deadline = None if seconds is None else started + share * seconds
            run.check(chosen(rows), deadline, None if max_bytes is None else share * max_bytes)
        if run.has_successors:
            run.check(chosen(history.due(0)), deadline, max_bytes)
        history.compact()
        for row in chosen(history.failing()):
            if row.key not in run.reported:
                tally.add(verdict(row, row.findings, message="as found by an earlier check"))
        if faults:
            tally.add(verdict(Row(b"", None, ""), faults))
        if catalogue:
            catalogue.prepare(cached=True)
            # A run that spares itself the walk of the root spares itself those of the replicas.
            is_brief = names is not None or not scan
            held = status_of(
                handle.context, Standing(catalogue, state, None), replicas, 1, is_brief
            )
            overview = overview_of(
                root.name, history, run.checked, tally.summary().bytes, faults, started, held
            )
        if page:
            from .page import render

            replace_file(page, render(overview, history.failing(), handle.context.name))
        if numbers:
            replace_file(numbers, overview.as_metrics())
    return tally.summary()


def _was_audited_before(root: Root, paths: list[str]) -> bool:
    return has_usual_server(root) or any(any(root.backend.entries(path)) for path in paths)


def _note_named(
    runner: Runner, handle: Handle, history: History, names: list[str], tally: Tally
) -> set[bytes]:
    """A scan of only these objects. Returns their keys."""
    root, now, keys = handle.root, time.time(), set()
    for object_id in dict.fromkeys(names):
        try:
            check_id(object_id)
            known, path = history.get(key := key_of(object_id)), root.locate(object_id)
            if path and place_of(root, Row(key, object_id, path)):
                # By its id even if damage hides that, so that the check reports under it.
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


class _Run:
    def __init__(
        self, handle: Handle, runner: Runner, history: History, tally: Tally, fixity: bool
    ) -> None:
        self._fixity = fixity
        self._handle = handle
        self._runner = runner
        self._history = history
        self._tally = tally
        self._planned_bytes = 0
        self.checked = 0
        self.has_successors = False
        self.reported: set[bytes] = set()
        """The objects whose failure this run has reported."""

    def check(self, rows: Iterator[Row], deadline: float | None, most: float | None) -> None:
        """The first object is checked even if it exceeds the budget, or it never would be."""
        if (first := next(rows, None)) is None:
            return
        task = Check(self._handle, deadline, self._fixity, first.key)
        chosen = self._within(chain([first], rows), most)
        outcomes = self._runner.map(task, chosen, lambda: not deadline or time.time() < deadline)
        unsaved: list[tuple[Row, int]] = []
        saved = time.monotonic()
        try:
            for row, item, end in outcomes:
                if item is None:
                    continue
                if item.error == CredentialsError.code:  # this says nothing about the object
                    raise CredentialsError(item.message)
                if end:
                    self._accept(row)
                elif item.status != "busy":
                    unsaved.append((row, item.bytes))
                if not item.ok:
                    self.reported.add(row.key)
                self.checked += self._fixity and item.status in ("valid", "cold", "invalid")
                self._tally.add(item)
                if time.monotonic() - saved > _SAVE_SECONDS:
                    self._history.note_checked(unsaved)
                    unsaved, saved = [], time.monotonic()
        finally:
            self._history.note_checked(unsaved)

    def _accept(self, row: Row) -> None:
        self.has_successors |= note_heir(self._handle.root, self._history, row, time.time())
        self._history.forget(row.key, wholly=True)

    def _within(self, rows: Iterable[Row], most: float | None) -> Iterator[Row]:
        for index, row in enumerate(rows):
            if most is not None and self._fixity:
                size = _size_of(self._handle.root, row)
                if index and self._planned_bytes + size > most:
                    return
                self._planned_bytes += size
            yield row


def _size_of(root: Root, row: Row) -> int:
    """Of the content, which lies at least two folders down."""
    try:
        return sum(entry.size for entry in root.backend.walk(row.path) if entry.path.count("/") > 1)
    except StorageError:
        return 0
