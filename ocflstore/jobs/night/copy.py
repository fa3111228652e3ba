"""One copy during a night. It is walked once, and all later steps use what that walk has found."""

import sqlite3
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from ...backends.options import S3Options
from ...catalogue.catalogue import Catalogue
from ...catalogue.database import packed
from ...catalogue.history.journal import Journal
from ...catalogue.history.marks import committed
from ...journal.findings import LOSSES
from ...journal.lines import Row, key_of
from ...model.errors import OcflStoreError, StorageError
from ...model.inventory import LAYOUT_FILE
from ...model.limits import METADATA_BYTES
from ...store.store import Store, context_of
from ..audit.checks import Budget, CheckRun
from ..audit.examine import against_history, verdict
from ..audit.looking import look_at_named, look_at_root, prepare
from ..handle import Handle
from ..journaling import Saver
from ..report import JobItem, OnItem, Tally, failure
from ..runner import Runner
from .policy import CopyPolicy
from .share import Share

_MOST_LOOKED_AT_SINGLY = 2000
_THAWED_FOR_DAYS = 7
_HELD_BY_BOTH = """SELECT count(*) FROM subjects own JOIN subjects other USING (key)
    WHERE key BETWEEN x'69' AND x'6a'
    AND own.copy = ? AND own.is_held AND other.copy = ? AND other.is_held"""


class Workers(NamedTuple):
    executor: Executor | None = None
    in_flight: int | None = None


class Checked(NamedTuple):
    planned: int = 0
    done: int = 0
    bytes: int = 0


class NightCopy:
    def __init__(self, policy: CopyPolicy, store: Store, workers: Workers) -> None:
        self.policy = policy
        self.name = policy.name
        self.store = store
        self.root = context_of(store).root
        self._workers = workers
        self._stack = ExitStack()
        self.frugal = self._frugal_store()
        """The same root, for the reads that can do without what is costly."""
        self.catalogue = self._stack.enter_context(Catalogue(self.root))
        self.journal = self._stack.enter_context(Journal(self.root))
        self._touched: set[str] = set()
        self._wanted: set[str] = set()
        self._reported: set[tuple[str | None, str | None]] = set()
        """The id and the path of each failure that a check has told of tonight."""

    def _frugal_store(self) -> Store:
        context, cold = context_of(self.store), self.root.backend.cold_storage
        reads = self.policy.read_cold
        if not cold or reads or (reads is None and not cold.charges_for_reading):
            return self.store
        options = (context.s3 or S3Options())._replace(spare_cold=True)
        place = context.name or self.root.backend.location
        return self._stack.enter_context(Store.open(place, s3=options, jobs=context.jobs))

    def close(self) -> None:
        self._stack.close()

    def probe(self) -> None:
        backend = self.root.backend
        backend.uncached().read_if_present(LAYOUT_FILE, METADATA_BYTES)
        any(backend.entries("", "0="))

    @contextmanager
    def _auditing(self) -> Iterator[tuple[Handle, Runner]]:
        handle = Handle(self.frugal)
        self.root.refresh()
        try:
            self.journal.look_again()
            with Runner(*self._workers, handle) as runner:
                yield handle, runner
        except sqlite3.Error as error:  # A damaged index would otherwise fail every night.
            self.journal.index.discard(error)
            raise StorageError(f"the journal's index has failed ({error}); try again") from error

    # Looking. Its lines wait in the index until the checks are saved.

    def scan(self, on_item: OnItem) -> int:
        """Returns the number of objects."""
        tally, due = Tally(on_item), time.time() - self.policy.check_every
        self.catalogue.setbacks.errors.clear()
        with self._auditing() as (handle, runner):
            prepare(handle, self.journal.history, [])
            faults = look_at_root(runner, handle, self.journal, self.catalogue, tally, due)
        self.catalogue.prepare(cached=True)
        self._touched.clear()
        if faults:
            tally.add(verdict(Row(b"", None, ""), faults))
        return int(self.sums()[0])

    def sums(self) -> tuple[float, ...]:
        """Of the objects, and then of their versions, files and bytes."""
        return (self.catalogue.totals() or (None, 0))[1:]

    def has_failures(self) -> bool:
        return any(self.journal.history.failing())

    def once_held_at(self, place: str) -> int:
        """How many of this copy's objects its journal knows a copy at that place to have had."""
        journal = self.journal
        there = (x for x in journal.chain.copies if journal.place_of(x) == place)
        counts = (journal.index.ask(_HELD_BY_BOTH, journal.copy, x)[0][0] for x in there)
        return max(counts, default=0)

    def head_as_seen(self, object_id: str) -> str | None:
        rows = self.catalogue.rows("SELECT head FROM objects WHERE id = ?", [packed(object_id)])
        return next((head for (head,) in list(rows)), None)

    def lost_ids(self) -> set[str]:
        """The objects that the journal knows to have vanished, or to have lost versions."""
        failing = self.journal.history.failing()
        return {x.id for x in failing if x.id and any(each.code in LOSSES for each in x.findings)}

    def still_lost_ids(self) -> set[str]:
        """Those of them whose history no repair has brought back, which only a look can tell."""
        backend, history = self.root.backend, self.journal.history

        def is_back(object_id: str) -> bool:
            row = history.get(key_of(object_id))
            found = committed(backend, row.path) if row else None
            return bool(row and found and not against_history(backend, row.path, found, row)[1])

        return {object_id for object_id in self.lost_ids() if not is_back(object_id)}

    def touch(self, object_id: str) -> None:
        """A step has changed it, so it must be looked at again, and checked tonight."""
        self._touched.add(object_id)
        self._wanted.add(object_id)

    def want(self, object_id: str) -> None:
        """Its check cannot wait for its turn, if it lacks one."""
        self._wanted.add(object_id)

    def look_again(self) -> None:
        """At what the steps have changed since the walk."""
        if len(self._touched) > _MOST_LOOKED_AT_SINGLY:
            self.scan(lambda item: None)
        elif names := sorted(self._touched):
            self._touched.clear()
            with self._auditing() as (handle, runner):
                # One that a step has removed, and that the journal never knew, is no failure.
                look_at_named(runner, handle, self.journal.history, names, Tally(None))
            self.catalogue.refresh_some(names)

    # Checking.

    def share(self, since: float | None = None) -> Share:
        policy = self.policy
        return Share(
            self.journal.history, since or time.time(), policy.check_every, bool(policy.read_cold)
        )

    def check(self, on_item: OnItem, seconds: float | None, *, with_share: bool) -> Checked:
        """Known failures come first, then what was touched, and then the night's share."""
        self.look_again()
        history, budget = self.journal.history, Budget(time.time(), seconds, None)
        cold: list[str] = []

        def watch(item: JobItem) -> None:
            if item.status == "cold" and item.id and self.policy.read_cold:
                cold.append(item.id)
            if item.ok or (item.id, item.path) not in self._reported:
                on_item(item)
            if not item.ok:
                self._reported.add((item.id, item.path))

        tally, planned, late = Tally(watch), 0, 0
        with self._auditing() as (handle, runner), Saver(self.journal) as saver:
            run = CheckRun(handle, runner, saver, tally, fixity=True)
            run.check(history.failing(budget.started), budget.half())
            run.check(self._wanted_rows(), budget)
            if with_share:
                share, before = self.share(budget.started), sum(tally.summary().counts.values())
                run.check(share.rows(), budget)
                planned = share.size
                late = planned - (sum(tally.summary().counts.values()) - before)
            run.report_earlier_failures()
        self._thaw(cold, on_item)
        is_cut_short = late > 0 and time.time() >= (budget.deadline or float("inf"))
        return Checked(
            run.checked + (late if is_cut_short else 0), run.checked, tally.summary().bytes
        )

    def _wanted_rows(self) -> Iterator[Row]:
        wanted, self._wanted = sorted(self._wanted), set()
        stale = time.time() - self.policy.check_every
        for row in filter(None, map(self.journal.history.get, map(key_of, wanted))):
            if not row.findings and (row.is_changed or (row.checked or 0) < stale):
                yield row

    def _thaw(self, ids: list[str], on_item: OnItem) -> None:
        """They stay the most urgent, so the first night after their thawing reads them."""
        for object_id in ids:
            try:
                self.store.thaw(object_id, days=_THAWED_FOR_DAYS, tier="Bulk")
            except OcflStoreError as error:
                on_item(failure(error, id=object_id))
