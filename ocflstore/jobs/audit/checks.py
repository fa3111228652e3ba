"""Checking the objects that are due, within a budget."""

import time
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from ...catalogue.history.succession import note_heir
from ...journal.lines import Row
from ...model.errors import (
    CredentialsError,
    StorageError,
)
from ...root.root import Root
from ..handle import Handle
from ..journaling import Saver
from ..report import Tally
from ..runner import Runner
from .examine import Check, verdict, with_names

_SAVE_SECONDS = 1


class Budget(NamedTuple):
    started: float
    seconds: float | None
    bytes: float | None

    @property
    def deadline(self) -> float | None:
        return None if self.seconds is None else self.started + self.seconds

    def half(self) -> "Budget":
        halves = (None if limit is None else limit / 2 for limit in (self.seconds, self.bytes))
        return Budget(self.started, *halves)


class CheckRun:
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

    def check_due(self, checked_before: float, budget: Budget) -> None:
        """Known failures come first, and leave half of the budget to the rest."""
        self.check(self._history.failing(budget.started), budget.half())
        self.check(self._history.due(checked_before), budget)
        if self._has_successors:  # the checks have met renamings, which made new rows
            self.check(self._history.due(0), budget)

    def report_earlier_failures(self) -> None:
        for row in self._chosen(self._history.failing()):
            if row.key not in self._reported:
                findings = with_names(self._handle.root, row).findings
                self._tally.add(verdict(row, findings, message="as found by an earlier check"))

    def _chosen(self, rows: Iterator[Row]) -> Iterator[Row]:
        return (row for row in rows if self.only is None or row.key in self.only)

    def check(self, rows: Iterator[Row], budget: Budget) -> None:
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
