"""All events of a root in a temporary table, to which only what is new is added."""

import sqlite3
import threading
from collections.abc import Collection, Iterable, Iterator
from math import inf
from typing import NamedTuple

from ..catalogue.catalogue import Catalogue
from ..catalogue.database import packed, unpacked
from ..catalogue.history.journal import Journal
from ..catalogue.history.local import default_state
from ..catalogue.questions import VERSIONS, logged
from ..catalogue.sqlite import connect, marks
from ..health.remembered import stamp_of
from ..jobs.events import Found, Wanted, deposit_of, event_in, in_logs, of_journal
from ..model.errors import Setbacks
from ..model.findings import Finding
from ..model.versions import created_at
from ..root.event_log import Event, EventType, event_of
from ..root.hold_events import hold_events
from ..root.walk.sighting import Sighting
from .copy import WatchedCopy
from .errands import Errands

_SCHEMA = """
CREATE TABLE events (
    key TEXT PRIMARY KEY,  -- in the order of time
    tag TEXT UNIQUE, second INTEGER, id BLOB, type TEXT, event TEXT,
    source BLOB            -- an object's path; empty for the records, and null for the journal
);
CREATE INDEX by_id ON events (id, key);
CREATE INDEX by_type ON events (type, key);
CREATE INDEX by_source ON events (source) WHERE source NOT NULL;
CREATE TABLE taken (path BLOB PRIMARY KEY, read_at REAL) WITHOUT ROWID;
CREATE TABLE present (path BLOB PRIMARY KEY, read_at REAL) WITHOUT ROWID;
"""
_PATIENCE = 5
_FEW_OBJECTS = 100
_BEFORE_ALL_DATES = 10**11


class Choice(NamedTuple):
    wanted: Wanted
    names: Collection[str] = ()
    """The ids that the wanted object has had."""
    after: str | None = None
    skip: int = 0
    limit: int = 50


class EventPage(NamedTuple):
    events: list[Event]
    total: int
    next: str | None
    damage: list[Finding]
    """Of the journal, the records and the logs, which may therefore lack events."""


def _key_of(found: Found, second: int, position: int) -> str:
    """Within one second, an object is deposited before anything else can happen to it."""
    microseconds = min(max(0, round(((found.time or second) - second) * 1e6)), 10**7 - 1)
    is_later = found.event.type != EventType.DEPOSIT
    order = f"{second + _BEFORE_ALL_DATES:012}{is_later:d}{microseconds:07}{position:07}"
    return order + found.identity[:12]


class Chronicle:
    def __init__(self, copy: WatchedCopy, state: str | None) -> None:
        self._copy, self._state = copy, state
        self._lock = threading.Lock()
        self._readings = Errands[None]()
        self._db: sqlite3.Connection | None = None
        self._journal_of = ""
        self._segments: set[str] = set()
        self._edition: object = None
        self._damage: dict[bytes | None, list[Finding]] = {}

    def page(self, choice: Choice, *, to_the_end: bool = False) -> EventPage | None:
        """After the copy has caught up. None while the events are still being read."""
        copy, patience = self._copy, inf if to_the_end else _PATIENCE

        def answer() -> EventPage | None:
            grounds = copy.news, copy.edition, stamp_of(self._state or default_state())
            reading = self._readings.awaited(
                self._read,
                None if copy.is_small else grounds,
                patience=patience,
                meanwhile=copy.require_answer,
            )
            if not (reading and reading.result() is None):
                return None
            if not self._lock.acquire(timeout=-1 if to_the_end else patience):
                return None
            try:
                return self._page(choice)
            finally:
                self._lock.release()

        def deposited(page: EventPage | None) -> Iterator[str]:
            events = page.events if page else ()
            return (x.id for x in events if x.id and x.type == EventType.DEPOSIT)

        return copy.without_removed(answer, deposited)

    def _page(self, choice: Choice) -> EventPage:
        assert self._db
        wanted, conditions, values = choice.wanted, ["1"], list[object]()
        for condition, given, applies in (
            (f"id IN ({marks(len(choice.names))})", map(packed, choice.names), choice.names),
            (f"type IN ({marks(len(wanted.types))})", wanted.types, wanted.types != Wanted().types),
            ("second >= ?", [wanted.start], wanted.start > -inf),
            ("second < ?", [wanted.end], wanted.end < inf),
        ):
            if applies:
                conditions.append(condition)
                values += given
        source = f"FROM events WHERE {' AND '.join(conditions)}"
        ((total,),) = self._db.execute(f"SELECT count(*) {source}", values)
        query = f"SELECT key, event {source} AND key < ? ORDER BY key DESC LIMIT ? OFFSET ?"
        paging = (choice.after or "~", choice.limit + 1, choice.skip)
        rows = self._db.execute(query, (*values, *paging)).fetchall()
        following = rows[choice.limit - 1][0] if len(rows) > choice.limit else None
        damage = [finding for findings in self._damage.values() for finding in findings]
        return EventPage([event_in(x) for _, x in rows[: choice.limit]], total, following, damage)

    # Reading.

    def _read(self) -> None:
        copy, edition = self._copy, self._copy.edition
        with self._lock, Journal(copy.root, self._state) as journal:
            is_same = journal.copy == self._journal_of and self._segments <= journal.chain.held
            db = self._db if self._db and is_same else self._begin_anew(journal)
            segments = set(self._segments)
            with db:
                self._add(db, None, of_journal(journal, Wanted(), segments))
                self._damage[None] = journal.findings()
                if edition != self._edition or copy.is_small:
                    copy.ask(lambda catalogue: self._read_objects(db, catalogue))
                self._read_records(db)
            self._segments, self._edition = segments, edition

    def _begin_anew(self, journal: Journal) -> sqlite3.Connection:
        if self._db:
            self._db.close()
        self._db = db = connect("")
        db.executescript(_SCHEMA)
        self._journal_of, self._segments, self._edition, self._damage = (
            journal.copy,
            set(),
            None,
            {},
        )
        return db

    def _add(self, db: sqlite3.Connection, source: bytes | None, events: Iterable[Found]) -> None:
        """A logged event may also stand in the journal or the record, which outlast its object."""

        def row_of(position: int, found: Found) -> tuple[object, ...]:
            event, second = found.event, int(created_at(found.event.time) or 0)
            key = _key_of(found, second, 0 if source is None else position)
            return (
                key,
                found.identity,
                second,
                packed(event.id),
                event.type,
                found.encoded(),
                source,
            )

        db.execute("DELETE FROM events WHERE source = ?", [source])
        query = f"INSERT OR {'IGNORE' if source else 'REPLACE'} INTO events VALUES ({marks(7)})"
        db.executemany(query, (row_of(*each) for each in enumerate(events)))

    def _read_records(self, db: sqlite3.Connection) -> None:
        record, holds = self._copy.record, list(hold_events(self._copy.root))
        events = [*map(event_of, record.lines), *(x for x in holds if isinstance(x, Event))]
        self._add(db, b"", map(Found, events))
        self._damage[b""] = [*record.damage, *(x for x in holds if isinstance(x, Finding))]

    def _read_objects(self, db: sqlite3.Connection, catalogue: Catalogue) -> None:
        """Only those that the catalogue has read since, unless the root is small."""
        root = self._copy.root
        db.execute("DELETE FROM present")
        rows = catalogue.rows("SELECT path, read_at FROM objects")
        db.executemany("INSERT INTO present VALUES (?, ?)", rows)
        query = "SELECT path FROM taken WHERE ? OR (path, read_at) NOT IN (SELECT * FROM present)"
        for (path,) in db.execute(query, [self._copy.is_small]).fetchall():
            db.execute("DELETE FROM events WHERE source = ?", [path])
            db.execute("DELETE FROM taken WHERE path = ?", [path])
            self._damage.pop(path, None)
        query = "SELECT path FROM present WHERE path NOT IN (SELECT path FROM taken)"
        paths = {unpacked(path) for (path,) in db.execute(query)}
        sightings: Iterable[Sighting] = map(Sighting, paths)
        if root.backend.paging and len(paths) > _FEW_OBJECTS:
            sightings = (x for x in root.walk(Setbacks(), whole=True) if x.path in paths)
        for sighting in sightings:
            self._read_object(db, catalogue, sighting)

    def _read_object(
        self, db: sqlite3.Connection, catalogue: Catalogue, sighting: Sighting
    ) -> None:
        path, damage = packed(sighting.path), list[Finding]()
        query = f"{VERSIONS} WHERE o.path = ? ORDER BY v.number"
        versions = catalogue.ask(lambda other: other.execute(query, [path]).fetchall())
        events = [
            *map(deposit_of, map(logged, versions)),
            *in_logs(catalogue.root, sighting, damage),
        ]
        self._add(db, path, map(Found, events))
        db.execute("INSERT INTO taken SELECT * FROM present WHERE path = ?", [path])
        if damage:
            self._damage[path] = damage
