"""Years of nightly audits, in minutes.

The journal's own code notes, saves, passes on and compacts. Only the walks and the reading of
content are left out, and the clock is moved on.
"""

import os
import random
import time
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from ocflstore import Store
from ocflstore.catalogue.history.history import SCAN
from ocflstore.catalogue.history.journal import Journal
from ocflstore.jobs.journaling import Saver, journals_of
from ocflstore.journal.files import Packed
from ocflstore.journal.lines import LineType, Row
from ocflstore.journal.shelf import RootShelf
from ocflstore.root.root import Root
from ocflstore.store.store import context_of

DAY = 86400
NIGHTS_A_YEAR = 365
CHECKS_A_YEAR = 4


class Aged(NamedTuple):
    checks: int
    most_files: int
    """At the top of the first root, counted after every file that is written."""


class _Clock:
    def __init__(self) -> None:
        self._start = self.now = time.time()
        self._chance = random.Random(1)

    def begin_night(self, number: int) -> None:
        self.now = self._start + (number + 1) * DAY

    def after_a_check(self) -> float:
        """Uneven steps, since even ones would compress better than real times do."""
        self.now += self._chance.uniform(0, 0.25)
        return self.now


def journal_files(root: Path) -> list[str]:
    return [name for name in os.listdir(root) if name.startswith("ocflstore-journal")]


def age(places: list[Path], years: int) -> Aged:
    """Each root has been audited once. The first is synced to the others every night."""
    roots = [context_of(Store.open(place)).root for place in places]
    rows = list(map(_rows_of, roots))
    turns, a_year = list(map(cycle, rows)), CHECKS_A_YEAR * len(rows[0])
    clock, put = _Clock(), RootShelf.put
    checks = most_files = 0

    def counting_put(shelf: RootShelf, file: Packed) -> None:
        nonlocal most_files
        put(shelf, file)
        most_files = max(most_files, len(journal_files(places[0])))

    with patch("time.time", lambda: clock.now), patch.object(RootShelf, "put", counting_put):
        for night in range(years * NIGHTS_A_YEAR):
            clock.begin_night(night)
            count = (night + 1) * a_year // NIGHTS_A_YEAR - night * a_year // NIGHTS_A_YEAR
            for root, turn in zip(roots, turns, strict=True):
                _audit(root, islice(turn, count), clock)
                checks += count
            for replica in roots[1:]:
                with journals_of(roots[0], replica, None, writes=True) as journals:
                    journals.save(exchanges=True)
    return Aged(checks, most_files)


def _rows_of(root: Root) -> list[Row]:
    with Journal(root) as journal:
        return list(journal.history.due(float("inf")))


def _audit(root: Root, rows: Iterator[Row], clock: _Clock) -> None:
    with Journal(root) as journal, Saver(journal):
        journal.history.write(LineType.RUN, SCAN, action="audit")
        journal.history.note_checked(row._replace(checked=clock.after_a_check()) for row in rows)
