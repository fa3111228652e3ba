"""What the journals say of a period: each copy's checks, its incidents, and the nights."""

import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from statistics import median_low
from typing import Any, NamedTuple

from ...catalogue.database import packed, unpacked
from ...catalogue.history.journal import Journal
from ...catalogue.history.nights import DAY
from ...catalogue.history.reading import lines_of
from ...health.standing import shown_time
from ...journal.findings import LOSSES, decoded
from ...journal.lines import Line, LineType, seconds_in
from ...model.removal import Removal
from ...model.versions import created_at
from .figures import CopyCare, Incident, NightGap

SCHEMA = """
CREATE TABLE lines (copy TEXT, id BLOB, time REAL, type TEXT, ord INTEGER, fault TEXT, is_cold,
    versions INTEGER, inventory TEXT, size INTEGER, UNIQUE (copy, id, time, type));
CREATE TABLE held (id BLOB PRIMARY KEY, since REAL, versions INTEGER, digest TEXT) WITHOUT ROWID;
"""
_OF_CONTENT = "E092"
_OF_OBJECTS = (LineType.CHECK, LineType.LOSS, LineType.COPY, LineType.REPAIR, LineType.GONE)
_OF_TROUBLED = """SELECT copy, id, time, type, fault, is_cold FROM lines
    WHERE (copy, id) IN (SELECT copy, id FROM lines WHERE fault NOT NULL)
    ORDER BY copy, id, ord, type != 'loss'"""
_CHECKS_OF_HELD = """SELECT h.id, h.since, l.time, l.is_cold, ifnull(l.size, 0),
        l.versions >= h.versions AND ifnull(l.inventory = substr(h.digest, 1, 16), 1) FROM held h
    LEFT JOIN lines l ON l.copy = ? AND l.id = h.id AND l.type = 'check' ORDER BY h.id, l.time"""


class Period(NamedTuple):
    start: float
    end: float

    def has(self, time: float) -> bool:
        return self.start <= time < self.end


class _Check(NamedTuple):
    """An object with one of its checks. `time` is None if it has none."""

    id: bytes
    since: float
    time: float | None
    is_cold: bool
    size: int
    is_of_head: bool


def _shown(seconds: float) -> str:
    return shown_time(seconds) or ""


def _fault_in(line: Line) -> str | None:
    findings = decoded(line.fields.get("findings", ()))
    if line.type == LineType.LOSS:
        said = "; ".join(each.message for each in findings if each.code in LOSSES)
        return str(line.fields.get("detail") or said or "it was lost")
    if line.type == LineType.CHECK and findings:
        codes = dict.fromkeys(each.code for each in findings)
        what = "a file was damaged or missing" if _OF_CONTENT in codes else "it failed its check"
        return f"{what} ({', '.join(codes)})"
    return None


class CareRecord:
    """The lines wait in a table, since those of years do not fit in memory."""

    def __init__(self, db: sqlite3.Connection, period: Period) -> None:
        self._db = db
        self._period = period
        self._places: dict[str, tuple[float, str]] = {}
        """For each of the journal's copies, where it lay when it was last heard of."""
        self._names: dict[str, str] = {}
        """What the commands call the places that were looked at."""
        self.nights: dict[float, bool] = {}
        """Whether each has failed, by its beginning."""
        self.first_line: float | None = None

    def read(self, name: str, journal: Journal) -> None:
        self._names[journal.root.name] = name
        self._places[journal.copy] = float("inf"), journal.root.name
        query = "INSERT OR IGNORE INTO lines VALUES (?,?,?,?,?,?,?,?,?,?)"
        self._db.executemany(query, self._rows(journal))

    def _rows(self, journal: Journal) -> Iterator[tuple[Any, ...]]:
        for copy, origin, line in lines_of(journal, 0, b""):
            fields = line.fields
            self.first_line = min(self.first_line or line.time, line.time)
            self._places[copy] = max(self._places.get(copy, (0, "")), (line.time, origin.root))
            if line.type == LineType.NIGHT:
                self.nights[seconds_in(fields.get("started")) or line.time] = bool(
                    fields.get("failed")
                )
            name = fields.get("id") or fields.get("path")
            if line.type in _OF_OBJECTS and name and line.time < self._period.end:
                if line.type == LineType.REPAIR and fields.get("failed"):
                    continue
                facts = line.order, packed(_fault_in(line)), bool(fields.get("cold"))
                state = map(fields.get, ("versions", "inventory", "size"))
                yield copy, packed(name), line.time, line.type, *facts, *state

    def settle(self, held: Iterable[tuple[Any, ...]], renames: Iterable[Removal]) -> None:
        """Give each line the name that its copy and its object have today."""
        db = self._db
        db.executemany("INSERT OR IGNORE INTO held VALUES (?, ?, ?, ?)", held)
        for copy, (_, place) in self._places.items():
            name = packed(self._names.get(place, place))
            db.execute("UPDATE OR IGNORE lines SET copy = ? WHERE copy = ?", (name, copy))
        copies = [copy for (copy,) in db.execute("SELECT DISTINCT copy FROM lines")]
        # The journal repeats a failing check under the new name, and the original takes its place.
        query = """UPDATE OR REPLACE lines SET id = ? WHERE copy = ? AND id = ? AND time < ?
            AND type != 'gone'"""
        for line in sorted(renames, key=lambda line: line.time):
            old, new, time = packed(line.id), packed(line.new_id), (created_at(line.time) or 0) + 1
            db.executemany(query, [(new, copy, old, time) for copy in copies])

    def copies(self) -> Iterator[CopyCare]:
        """Those that were looked at, and any other of which the period has a check."""
        query = "SELECT copy, count(*) FROM lines WHERE type = 'check' AND time >= ? GROUP BY copy"
        rows = self._db.execute(query, [self._period.start])
        checks = {unpacked(copy): number for copy, number in rows if isinstance(copy, bytes)}
        for name in dict.fromkeys([*self._names.values(), *sorted(checks)]):
            yield self._care_of(name, checks.get(name, 0))

    def _care_of(self, name: str, checks: int) -> CopyCare:
        objects = checked = unread = size = 0
        longest = None
        rows = map(_Check._make, self._db.execute(_CHECKS_OF_HELD, [packed(name)]))
        for _, group in groupby(rows, lambda row: row.id):
            all_checks = list(group)
            own = [x for x in all_checks if x.time is not None and self._period.has(x.time)]
            whole = [x for x in own if x.is_of_head and not x.is_cold]
            objects += 1
            checked += bool(whole)
            size += whole[-1].size if whole else 0
            unread += not whole and any(x.is_cold for x in own)
            if (gap := self._longest_gap(all_checks)) is not None:
                longest = max(longest or 0, round(gap))
        return CopyCare(
            root=name,
            checks=checks,
            objects=objects,
            checked=checked,
            bytes_checked=size,
            unread=unread,
            longest_gap=longest,
        )

    def _longest_gap(self, checks: list[_Check]) -> float | None:
        """Of one object. Nothing is known of the time before the journal."""
        start, end = self._period
        if self.first_line is None or self.first_line >= end:
            return None
        begin = max(checks[0].since, self.first_line)
        reads = (x.time for x in checks if x.time is not None and x.time > begin and not x.is_cold)
        return max(b - a for a, b in pairwise([begin, *reads, end]) if b >= start)

    def incidents(self) -> Iterator[Incident]:
        """Those that were open at some time in the period."""
        start = _shown(max(1, self._period.start))
        rows = (row for row in self._db.execute(_OF_TROUBLED) if isinstance(row[0], bytes))
        for (copy, name), lines in groupby(rows, lambda row: row[:2]):
            for incident in _incidents_of(unpacked(copy), unpacked(name), lines):
                if (incident.confirmed or incident.ended or start) >= start:
                    yield incident


def _incidents_of(root: str, name: str, lines: Iterable[tuple[Any, ...]]) -> Iterator[Incident]:
    incident, is_loss = None, False
    for *_, time, kind, fault, is_cold in lines:
        is_loss = kind == LineType.LOSS or (is_loss and incident is not None)
        if fault and incident and incident.repaired and kind == LineType.LOSS:
            yield incident
            incident = None
        if fault and incident:
            incident = replace(incident, repaired=None, repaired_by=None)
        elif fault:
            incident = Incident(id=name, root=root, found=_shown(time), detail=unpacked(fault))
        elif incident and kind == LineType.REPAIR:
            incident = replace(incident, repaired=_shown(time), repaired_by="repair")
        elif incident and kind == LineType.COPY:
            # A further version mends no damage in the earlier ones.
            if is_loss and not incident.repaired:
                incident = replace(incident, repaired=_shown(time), repaired_by="sync")
        elif incident and not (kind == LineType.CHECK and is_cold):
            is_gone, when = kind == LineType.GONE, _shown(time)
            yield replace(incident, ended=when) if is_gone else replace(incident, confirmed=when)
            incident = None
    if incident:
        yield incident


def night_gaps(nights: Iterable[float], period: Period, now: float) -> Iterator[NightGap]:
    """Nights are expected from the first one on, at the interval that is usual between them."""
    times = sorted(time for time in nights if time < now)
    gaps = [later - time for time, later in pairwise(times) if later - time > DAY / 2]
    usual = max(DAY, median_low(gaps)) if len(gaps) > 2 else DAY
    for time, later in pairwise([*times, now]):
        expected = (time + number * usual for number in range(1, round((later - time) / usual)))
        if missed := sum(map(period.has, expected)):
            yield NightGap(after=_shown(time), before=_shown(later), missed=missed)
