"""Keeping a root's catalogue up to date, and asking it safely."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple, Self, TypeVar

from ..backends.base import Backend
from ..model.digests import digest_of
from ..model.errors import Setbacks, StorageError
from ..model.paths import ancestors
from ..root.root import Root
from ..root.walk.sighting import Sighting
from .database import Database, file_for, packed, unpacked
from .reading import ObjectFacts, ObjectReading, read_object
from .sqlite import marks

T = TypeVar("T")
Rows = Iterator[tuple[Any, ...]]

_BATCH = 900
_MOST_PENDING_ROWS = 50_000
_FACTS = ", ".join(ObjectFacts._fields)
_DETAILS = {"versions": 10, "files": 9, "fixities": 4}
"""The tables that belong to an object, with their numbers of columns."""
_ADD_UP = """INSERT INTO totals SELECT ?, count(id), total(versions), total(files),
    ifnull(sum(bytes), 0), ifnull(sum(stored_bytes), 0), total(is_mutable) FROM objects"""
# Damage to the file can also show as a value of the wrong kind.
_FAULTS = (sqlite3.Error, UnicodeError)


class _Noted(NamedTuple):
    """What the catalogue has on record for an object."""

    number: int
    stamp: str
    facts: ObjectFacts


class Catalogue:
    """Several runs may share one file, in which each row holds its object's latest reading."""

    def __init__(self, root: Root, *, recounts: bool = False, file: str = "") -> None:
        """With `recounts`, every stored file is looked for. A bucket's walk always does so."""
        self.root = root
        self.twin: Backend | None = None
        """Storage that is cheap to read, and probably has the same objects at the same paths."""
        self.recounts = recounts
        self.setbacks = Setbacks()
        """The folders and objects that the storage did not let the last refresh see."""
        self.file = file or file_for(root)
        self._database = Database(self.file)
        self._fill: Callable[[], None] = self.refresh

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._database.connection.close()

    @property
    def file_in_use(self) -> str:
        """Empty if `file` is unusable, in which case nothing is kept after this run."""
        return self._database.path

    # Refreshing.

    def prepare(self, cached: bool) -> None:
        if not (cached and self.totals()):
            self.refresh()

    def refresh(self) -> None:
        """Walk the root. If the file had to be replaced on the way, walk it again."""
        while True:
            connection, self.setbacks = self._database.connection, Setbacks()
            self.root.refresh()
            for _ in self.refreshing(self.root.walk(self.setbacks, whole=True), self.setbacks):
                pass
            if connection is self._database.connection:
                return

    def refresh_one(self, object_id: str) -> None:
        """Read one object again, which is enough for questions about it alone."""
        self._fill = lambda: self._read_again(self.root.locate(object_id), "id", object_id)
        self._fill()

    def refresh_some(self, object_ids: Iterable[str] = (), paths: Iterable[str] = ()) -> None:
        """Read these again, after a walk. The sums follow, and keep that walk's time."""
        for object_id in object_ids:
            self._read_again(self.root.locate(object_id), "id", object_id)
        for path in paths:
            self._read_again(path, "path", path)
        self._fill = self.refresh

        def add_up(db: sqlite3.Connection) -> None:
            with db:
                db.execute("UPDATE totals SET refreshed = refreshed")  # This takes the lock.
                for (refreshed,) in db.execute("SELECT refreshed FROM totals").fetchall():
                    db.execute("DELETE FROM totals")
                    db.execute(_ADD_UP, [refreshed])

        self._retrying(add_up)

    def _read_again(self, path: str | None, column: str, value: str) -> None:
        """What lies at `path` takes the place of the rows that have this value."""
        started = time.time()
        reading = read_object(self.root, Sighting(path)) if path else None
        query = f"SELECT number FROM objects WHERE {column} = ? AND read_at NOT BETWEEN ? AND ?"

        def replace(db: sqlite3.Connection) -> None:
            with db:
                stale = db.execute(query, (packed(value), started, time.time())).fetchall()
                self._forget(db, stale)
                if path and reading:
                    self._store(db, path, "", reading)

        self._retrying(replace)

    def refreshing(
        self, sightings: Iterator[Sighting], unlisted: Setbacks
    ) -> Iterator[tuple[Sighting, ObjectFacts | None]]:
        """Update the catalogue from a `whole` walk, and yield each object with its facts."""
        started = time.time()
        connection = self._database.connection
        layout_file = self.root.layout_file
        layout = digest_of("sha256", repr((layout_file.data, layout_file.config)).encode())[:8]
        seen = bytearray()  # This is indexed by row number, since a set of millions is large.
        while batch := next_batch(sightings):
            noted = self._noted([sighting.path for sighting in batch])
            found: dict[str, ObjectFacts] = {}
            changed = []
            for sighting in batch:
                stamp = "" if layout_file.migrating else sighting.stamp(self.root.backend)
                if stamp:
                    stamp = f"{layout} {stamp}"
                row = noted.get(sighting.path)
                if row and stamp and stamp == row.stamp and self._passes_recount(sighting, row):
                    seen.extend(bytes(max(0, row.number + 1 - len(seen))))
                    seen[row.number] = True
                    found[sighting.path] = row.facts
                else:
                    changed.append((sighting, stamp))
            found |= self._read(changed)
            yield from ((sighting, found.get(sighting.path)) for sighting in batch)
        self.root.refresh()  # This raises if the disk has gone, so its objects are not forgotten.
        self.setbacks.errors |= unlisted.errors
        if connection is self._database.connection:
            try:
                self._conclude(connection, seen, started)
            except _FAULTS as error:
                self._database.replace(error)

    def _passes_recount(self, sighting: Sighting, row: _Noted) -> bool:
        if not (self.recounts and self.root.backend.has_folders):
            return True
        with suppress(StorageError):
            reading = read_object(self.root, sighting)
            return reading is not None and reading.facts == row.facts
        return False

    def _noted(self, paths: list[str]) -> dict[str, _Noted]:
        places = marks(len(paths))
        query = f"SELECT path, number, stamp, {_FACTS} FROM objects WHERE path IN ({places})"
        return self._retrying(
            lambda db: {
                unpacked(row[0]): _Noted(row[1], row[2], ObjectFacts._make(row[3:]))
                for row in db.execute(query, list(map(packed, paths)))
            }
        )

    def _read(self, changed: list[tuple[Sighting, str]]) -> dict[str, ObjectFacts]:
        if not changed:
            return {}
        from ..transfer.concurrency import ordered_map

        def read(sighting: Sighting) -> ObjectReading | None:
            try:
                return read_object(self.root, sighting, self.twin)
            except StorageError as error:
                self.setbacks.add(sighting.path, error)
                return None

        jobs = self.root.jobs if self.root.backend.remote else 1
        readings = ordered_map(read, (sighting for sighting, _ in changed), jobs)
        found = {}
        pending, rows = [], 0
        for (sighting, stamp), reading in zip(changed, readings, strict=True):
            if reading is None:
                continue
            found[sighting.path] = reading.facts
            # Repairs do not show in a stamp, so what is damaged gets none, and is read every time.
            is_sound = reading.facts.id and not reading.facts.lost
            pending.append((sighting.path, stamp if is_sound else "", reading))
            rows += len(reading.files)
            if rows > _MOST_PENDING_ROWS:
                self._save(pending)
                pending, rows = [], 0
        self._save(pending)
        return found

    def _save(self, pending: list[tuple[str, str, ObjectReading]]) -> None:
        def save(db: sqlite3.Connection) -> None:
            with db:
                for path, stamp, reading in pending:
                    self._store(db, path, stamp, reading)

        self._retrying(save)

    def _store(self, db: sqlite3.Connection, path: str, stamp: str, reading: ObjectReading) -> None:
        # A write comes first, so that no other run gets in between the look and the change.
        query = "UPDATE objects SET stamp = stamp WHERE path = ?"
        number = None  # A row keeps its number, by which other runs know that they saw it.
        if db.execute(query, [packed(path)]).rowcount:
            query = "SELECT number, read_at FROM objects WHERE path = ?"
            ((number, read_at),) = db.execute(query, [packed(path)]).fetchall()
            if reading.read_at < read_at <= time.time():
                return
            self._forget(db, [(number,)])
        values = (number, packed(path), stamp, reading.read_at, *reading.facts)
        query = f"INSERT INTO objects VALUES ({marks(len(values))})"
        number = db.execute(query, values).lastrowid
        details = (reading.versions, reading.files, reading.fixities)
        for (table, width), rows in zip(_DETAILS.items(), details, strict=True):
            query = f"INSERT INTO {table} VALUES ({marks(width)})"
            db.executemany(query, ((number, *row) for row in rows))

    def _forget(self, db: sqlite3.Connection, numbers: Sequence[tuple[int]]) -> None:
        db.executemany("DELETE FROM objects WHERE number = ?", numbers)
        for table in _DETAILS:
            db.executemany(f"DELETE FROM {table} WHERE object = ?", numbers)

    def _conclude(self, db: sqlite3.Connection, seen: bytearray, started: float) -> None:
        """Forget the objects that the walk missed, unless some run has read them since it began."""
        unknown = self.setbacks.errors
        with db:
            db.execute("DELETE FROM totals")
            query = "SELECT number, path FROM objects WHERE read_at NOT BETWEEN ? AND ?"
            gone = [
                (number,)
                for number, path in db.execute(query, (started, time.time()))
                if number >= len(seen) or not seen[number]
                if not unknown.keys() & {unpacked(path), *ancestors(unpacked(path))}
            ]
            self._forget(db, gone)
            db.execute(_ADD_UP, [started])

    def compact(self) -> bool:
        """Write the file anew, so that its free pages keep nothing. False if that fails."""
        with suppress(*_FAULTS):
            self._database.connection.execute("VACUUM")
            return self._database.path == self.file or not os.path.exists(self.file)
        return False

    # Asking.

    def _retrying(self, work: Callable[[sqlite3.Connection], T], *, refill: bool = False) -> T:
        """After a fault of the file, `work` is done again on a new one."""
        while True:
            try:
                return work(self._database.connection)
            except _FAULTS as error:
                self._database.replace(error)
            if refill:
                self._fill()

    def ask(self, work: Callable[[sqlite3.Connection], T]) -> T:
        return self._retrying(work, refill=True)

    def rows(
        self,
        query: str,
        values: Iterable[Any] = (),
        set_up: Callable[[sqlite3.Connection], None] = lambda db: None,
    ) -> Rows:
        """The rows go to a temporary table, so a slow reader holds no lock and meets no fault."""
        table = f"temp.answer_{os.urandom(4).hex()}"
        given = list(values)

        def answer(db: sqlite3.Connection) -> Rows:
            set_up(db)
            db.execute(f"CREATE TABLE {table} AS {query}", given)
            return db.execute(f"SELECT * FROM {table} ORDER BY rowid")

        return self.ask(answer)

    def totals(self) -> tuple[Any, ...] | None:
        """The time of the last refresh, and then the sums."""
        rows = self._retrying(lambda db: db.execute("SELECT * FROM totals").fetchall())
        return rows[0] if rows else None

    def unreadable(self) -> list[str]:
        return [unpacked(row[0]) for row in self.rows("SELECT path FROM objects WHERE id IS NULL")]

    def raise_if_incomplete(self) -> None:
        """Call this after giving the answers, so that a few bad objects do not hold them back."""
        self.setbacks.raise_any("; the answer may lack what is there")
        if paths := self.unreadable():
            raise self.root.unreadable(len(paths), paths[0])


def next_batch(sightings: Iterator[Sighting]) -> list[Sighting]:
    """As many as one query can ask about, or fewer if their listings are long."""
    batch, files = [], 0
    for sighting in islice(sightings, _BATCH):
        batch.append(sighting)
        if (files := files + len(sighting.listed or ())) > _MOST_PENDING_ROWS:
            break
    return batch
