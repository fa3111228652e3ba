"""Keeping a root's catalogue up to date, and asking it safely."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, Self, TypeVar

from ..model.digests import digest_of
from ..model.errors import Setbacks, StorageError
from ..model.paths import ancestors
from ..root.root import Root
from ..root.walk.sighting import Sighting
from .database import Database, file_for, packed, unpacked
from .reading import ObjectFacts, ObjectReading, read_object

T = TypeVar("T")
Rows = Iterator[tuple[Any, ...]]

_BATCH = 900
_MOST_PENDING_ROWS = 50_000
_FACTS = ", ".join(ObjectFacts._fields)
_DETAILS = {"versions": 10, "files": 8, "fixities": 4}
"""The tables that belong to an object, with their numbers of columns."""
# Damage to the file can also show as a value of the wrong kind.
_FAULTS = (sqlite3.Error, UnicodeError)


class Catalogue:
    """Several may have one file open. Each row then holds the latest reading of its object."""

    def __init__(self, root: Root, *, recounts: bool = False, file: str = "") -> None:
        """With `recounts`, every stored file is looked for. A bucket's walk always does so."""
        self.root = root
        self.recounts = recounts
        self.setbacks = Setbacks()
        """The folders and objects that the storage did not let the last refresh see."""
        self.file = file or file_for(root)
        self._database = Database(self.file)
        self._fill: Callable[[], None] = self.refresh
        self._pending: list[tuple[str, str, ObjectReading]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._database.connection.close()

    @property
    def file_in_use(self) -> str:
        """Empty if `file` is unusable, so that all is lost with this object."""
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
        """For questions about this object alone."""

        def fill() -> None:
            started, path = time.time(), self.root.locate(object_id)
            reading = read_object(self.root, Sighting(path)) if path else None
            with self._database.connection as db:
                query = "SELECT number FROM objects WHERE id = ? AND read_at NOT BETWEEN ? AND ?"
                stale = db.execute(query, (packed(object_id), started, time.time())).fetchall()
                self._forget(db, stale)
                if path and reading:
                    self._store(db, path, "", reading)

        self._fill = lambda: self._trying(lambda _: fill(), refill=False)
        self._fill()

    def refreshing(
        self, sightings: Iterator[Sighting], unlisted: Setbacks
    ) -> Iterator[tuple[Sighting, ObjectFacts | None]]:
        """Pass on a `whole` walk, with what is known of each object, and note it on the way."""
        started, connection = time.time(), self._database.connection
        layout_file, backend = self.root.layout_file, self.root.backend
        layout = digest_of("sha256", repr((layout_file.data, layout_file.config)).encode())[:8]
        seen = bytearray()
        while batch := _next_batch(sightings):
            known = self._known([sighting.path for sighting in batch])
            found: dict[str, ObjectFacts | None] = {}
            changed = []
            for sighting in batch:
                stamp = "" if layout_file.migrating else sighting.stamp(backend)
                stamp = stamp and f"{layout} {stamp}"
                if (
                    (row := known.get(sighting.path))
                    and stamp
                    and self._stands(sighting, stamp, row)
                ):
                    seen.extend(bytes(max(0, row[1] + 1 - len(seen))))
                    seen[row[1]], found[sighting.path] = 1, ObjectFacts._make(row[3:])
                else:
                    changed.append((sighting, stamp))
            found |= self._read(changed)
            yield from ((sighting, found.get(sighting.path)) for sighting in batch)
        self.root.refresh()  # if its disk has gone meanwhile, its objects have not
        self.setbacks.errors |= unlisted.errors
        if connection is self._database.connection:
            self._trying(lambda db: self._conclude(db, seen, started), refill=False, again=False)

    def _stands(self, sighting: Sighting, stamp: str, row: tuple[Any, ...]) -> bool:
        if stamp != row[2] or not (self.recounts and self.root.backend.has_folders):
            return bool(stamp == row[2])
        with suppress(StorageError):
            reading = read_object(self.root, sighting)
            return reading is not None and reading.facts == row[3:]
        return False

    def _known(self, paths: list[str]) -> dict[str, tuple[Any, ...]]:
        def select(db: sqlite3.Connection) -> dict[str, tuple[Any, ...]]:
            marks = ",".join("?" * len(paths))
            query = f"SELECT path, number, stamp, {_FACTS} FROM objects WHERE path IN ({marks})"
            return {unpacked(row[0]): row for row in db.execute(query, list(map(packed, paths)))}

        return self._trying(select, refill=False)

    def _read(self, changed: list[tuple[Sighting, str]]) -> dict[str, ObjectFacts]:
        if not changed:
            return {}
        from ..transfer.concurrency import ordered_map

        def read(item: tuple[Sighting, str]) -> ObjectReading | None:
            try:
                return read_object(self.root, item[0])
            except StorageError as error:
                self.setbacks.add(item[0].path, error)
                return None

        jobs = self.root.jobs if self.root.backend.remote else 1
        found, rows = {}, 0
        for (sighting, stamp), reading in zip(
            changed, ordered_map(read, changed, jobs), strict=True
        ):
            if reading:
                found[sighting.path] = facts = reading.facts
                # Repairs do not show in a stamp, so what is damaged is read every time.
                self._pending.append(
                    (sighting.path, stamp * bool(facts.id and not facts.lost), reading)
                )
                if (rows := rows + len(reading.files)) > _MOST_PENDING_ROWS:
                    rows = self._save()
        self._save()
        return found

    def _save(self) -> int:
        def save(db: sqlite3.Connection) -> None:
            with db:
                for item in self._pending:
                    self._store(db, *item)

        self._trying(save, refill=False)
        self._pending = []
        return 0

    def _store(self, db: sqlite3.Connection, path: str, stamp: str, reading: Reading) -> None:
        # A write comes first, so that no other run gets in between the look and the change.
        query = "UPDATE objects SET stamp = stamp WHERE path = ?"
        number = None  # a row keeps its own, by which other runs know that they have seen it
        if db.execute(query, [packed(path)]).rowcount:
            query = "SELECT number, read_at FROM objects WHERE path = ?"
            ((number, read_at),) = db.execute(query, [packed(path)]).fetchall()
            if reading.read_at < read_at <= time.time():
                return
            self._forget(db, [(number,)])
        values = (number, packed(path), stamp, reading.read_at, *reading.facts)
        query = f"INSERT INTO objects VALUES ({_marks(len(values))})"
        number = db.execute(query, values).lastrowid
        for (table, width), rows in zip(_DETAILS.items(), reading[2:], strict=True):
            query = f"INSERT INTO {table} VALUES ({_marks(width)})"
            db.executemany(query, ((number, *row) for row in rows))

    def _forget(self, db: sqlite3.Connection, numbers: Sequence[tuple[int]]) -> None:
        db.executemany("DELETE FROM objects WHERE number = ?", numbers)
        for table in _DETAILS:
            db.executemany(f"DELETE FROM {table} WHERE object = ?", numbers)

    def _conclude(self, db: sqlite3.Connection, seen: bytearray, started: float) -> None:
        """Forget what is gone. What any run has read since this one began is not."""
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
            db.execute(
                "INSERT INTO totals SELECT ?, count(id), total(versions), total(files), "
                "ifnull(sum(bytes), 0), ifnull(sum(stored_bytes), 0), total(is_mutable) "
                "FROM objects",
                [started],
            )

    def compact(self) -> bool:
        """Write the file anew, so that its free pages keep nothing. False if that fails."""
        with suppress(*_FAULTS):
            self._database.connection.execute("VACUUM")
            return self._database.path == self.file or not os.path.exists(self.file)
        return False

    # Asking.

    def _trying(
        self, work: Callable[[sqlite3.Connection], T], *, refill: bool = True, again: bool = True
    ) -> T:
        """After a fault of the file, `work` is done again on another."""
        while True:
            try:
                return work(self._database.connection)
            except _FAULTS as error:
                self._database.replace(error)
            if not again:
                return None  # type: ignore[return-value]
            if refill:
                self._fill()

    def ask(self, work: Callable[[sqlite3.Connection], T]) -> T:
        return self._trying(work)

    def rows(
        self,
        query: str,
        values: Iterable[Any] = (),
        set_up: Callable[[sqlite3.Connection], None] = lambda db: None,
    ) -> Rows:
        """They are worked out whole first, so a slow reader holds no lock and meets no fault."""
        table, given = f"temp.answer_{os.urandom(4).hex()}", list(values)

        def answer(db: sqlite3.Connection) -> Rows:
            set_up(db)
            db.execute(f"CREATE TABLE {table} AS {query}", given)
            return db.execute(f"SELECT * FROM {table} ORDER BY rowid")

        return self.ask(answer)

    def totals(self) -> tuple[Any, ...] | None:
        """The time of the last refresh, and then the sums."""
        return self._trying(
            lambda db: next(iter(db.execute("SELECT * FROM totals").fetchall()), None), refill=False
        )

    def unreadable(self) -> list[str]:
        return [unpacked(row[0]) for row in self.rows("SELECT path FROM objects WHERE id IS NULL")]

    def raise_if_incomplete(self) -> None:
        """Call it after the answers, which a few bad objects must not hold back."""
        self.setbacks.raise_any("; the answer may lack what is there")
        if paths := self.unreadable():
            raise self.root.unreadable(len(paths), paths[0])


def _marks(count: int) -> str:
    return ",".join("?" * count)


def _next_batch(sightings: Iterator[Sighting]) -> list[Sighting]:
    batch, files = [], 0
    for sighting in islice(sightings, _BATCH):
        batch.append(sighting)
        if (files := files + len(sighting.listed or ())) > _MOST_PENDING_ROWS:
            break
    return batch
