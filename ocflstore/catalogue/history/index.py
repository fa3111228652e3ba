"""The SQLite file that has the last line about each subject. It may be deleted at any time."""

import json
import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, TypeVar

from ...journal.chain import Part
from ...journal.files import Head, Origin
from ...journal.lines import Line, LineType, seconds_in
from ...journal.names import parse_name
from ..database import Database, Schema
from ..sqlite import connect

T = TypeVar("T")

_SCHEMA = Schema(
    1,
    """
CREATE TABLE IF NOT EXISTS notes (name TEXT PRIMARY KEY, value TEXT);
CREATE TABLE IF NOT EXISTS files (  -- those whose lines are in `subjects`
    name TEXT PRIMARY KEY, stamp TEXT, size INTEGER, head TEXT,
    is_local INTEGER, is_damaged INTEGER, verified REAL
);
CREATE TABLE IF NOT EXISTS subjects (
    copy TEXT,
    key BLOB,          -- 'i' and an id, 'p' and a path, or 'k' and a line's key
    ord INTEGER,
    line BLOB,         -- the other columns repeat what queries need of it
    is_held INTEGER,   -- whether it is an object that the copy is meant to have
    versions INTEGER,
    checked REAL,
    changed INTEGER,
    is_failing INTEGER,
    digest TEXT, stamp TEXT, is_cold INTEGER, read REAL,
    PRIMARY KEY (key, copy)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS failures ON subjects (copy) WHERE is_failing;
CREATE TABLE IF NOT EXISTS places (  -- where this root's objects lie, and when a scan found them
    key BLOB PRIMARY KEY, path BLOB, seen REAL
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_path ON places (path);
CREATE TABLE IF NOT EXISTS unsaved (  -- lines that no segment has yet
    number INTEGER PRIMARY KEY AUTOINCREMENT, copy TEXT, time REAL, line BLOB
);
CREATE TABLE IF NOT EXISTS record (  -- the lines of the removal record, as last read
    key BLOB PRIMARY KEY, file TEXT
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_file ON record (file);
""",
    busy_seconds=120,
)
_TABLES = ("notes", "files", "subjects", "places", "unsaved", "record")
_APPLY = """
    INSERT INTO subjects VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13)
    ON CONFLICT DO UPDATE SET
        ord = ?3, line = ?4, is_held = ?5, versions = ?6, checked = ?7, changed = ?8,
        is_failing = ?9, digest = ?10, stamp = ?11, is_cold = ?12, read = ?13
    WHERE (ord, line) < (?3, ?4)"""
_BATCH = 20_000
_PAGE = 1000


def _values(copy: str, line: Line) -> tuple[Any, ...]:
    get, kind = line.fields.get, line.fields["type"]
    is_held = line.key[:1] != b"k" and kind != LineType.GONE
    return (
        copy,
        line.key,
        line.order,
        line.text,
        is_held,
        get("versions", 0),
        line.time if kind == LineType.CHECK else seconds_in(get("checked")),
        get("changed", False),
        is_held and bool(get("findings")),
        get("inventory"),
        get("stamp"),
        get("cold", False),
        seconds_in(get("read")),
    )


class Index:
    """Several runs may share one file. If its disk fills up, this run goes on with a copy."""

    def __init__(self, path: str) -> None:
        self._database = Database(path, _SCHEMA)
        self._db = self._database.connection
        self._is_spare = not self._database.path

    @property
    def file_in_use(self) -> str:
        """Empty if nothing is kept after this run."""
        return "" if self._is_spare else self._database.path

    def close(self) -> None:
        self._db.close()
        self._database.connection.close()

    def discard(self, error: Exception) -> None:
        """Begin again with an empty file."""
        self._db.close()
        self._database.replace(error)
        self._db = self._database.connection

    def ask(self, query: str, *values: object) -> list[Any]:
        return self._db.execute(query, values).fetchall()

    def in_order(self, columns: str, condition: str, *values: object) -> Iterator[Any]:
        """Subjects by their keys, which come first. It reads pages, so that no lock is held."""
        query = f"""SELECT key, {columns} FROM subjects s WHERE key > ? AND {condition}
            ORDER BY key LIMIT {_PAGE}"""
        last = b""
        while page := self.ask(query, last, *values):
            yield from page
            last = page[-1][0]

    def queue(self, query: str, *values: object) -> Iterator[list[bytes]]:
        """The keys that the query chooses now, in pages, so that little is in memory."""
        db, table = self._db, f"temp.queue_{os.urandom(4).hex()}"
        db.execute(f"CREATE TABLE {table} AS {query}", values)
        ((count,),) = db.execute(f"SELECT count(*) FROM {table}")
        for start in range(1, count + 1, _PAGE):
            page = f"SELECT * FROM {table} WHERE rowid BETWEEN ? AND ? ORDER BY rowid"
            yield [key for (key,) in db.execute(page, (start, start + _PAGE - 1))]

    def write(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """One transaction. `work` may be called twice."""
        try:
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")
                return work(self._db)
        except sqlite3.OperationalError:
            if self._is_spare:
                raise
        # The first connection stays open, since queues are still being read from it.
        spare, self._is_spare = connect(""), True
        self._db.backup(spare)
        self._db = spare
        return self.write(work)

    def change(self, query: str, *values: object) -> None:
        self.write(lambda db: db.execute(query, values))

    def clear(self) -> None:
        self.write(lambda db: [db.execute(f"DELETE FROM {table}") for table in _TABLES])

    def note(self, name: str) -> str | None:
        rows = self.ask("SELECT value FROM notes WHERE name = ?", name)
        return rows[0][0] if rows else None

    def set_note(self, name: str, value: str) -> None:
        if self.note(name) != value:
            self.change("INSERT OR REPLACE INTO notes VALUES (?, ?)", name, value)

    # Lines.

    def apply(self, copy: str, lines: Iterable[Line]) -> None:
        """Take lines that a segment has."""
        values = (_values(copy, line) for line in lines if line.key)
        while batch := sorted(islice(values, _BATCH), key=lambda each: each[1]):
            self.write(lambda db: db.executemany(_APPLY, batch))

    def add(self, db: sqlite3.Connection, copy: str, lines: list[Line]) -> None:
        """Take new lines, within `write`. They wait here for a segment, also after a kill."""
        db.executemany(_APPLY, (_values(copy, line) for line in lines))
        query = "INSERT INTO unsaved (copy, time, line) VALUES (?, ?, ?)"
        db.executemany(query, ((copy, line.time, line.text) for line in lines))

    def unsaved_by_copy(self) -> list[tuple[str, int, float]]:
        """Each copy that has such lines, with the number of the last and the time of the latest."""
        return self.ask("SELECT copy, max(number), max(time) FROM unsaved GROUP BY copy")

    def unsaved(self, copy: str, last: int) -> Iterator[bytes]:
        query = f"""SELECT number, line FROM unsaved WHERE number > ? AND number <= ? AND copy = ?
            ORDER BY number LIMIT {_PAGE}"""
        number = 0
        while page := self.ask(query, number, last, copy):
            yield from (text for _, text in page)
            number = page[-1][0]

    # Files.

    def parts(self) -> list[Part]:
        parts = []
        for text, stamp, size, head, *state in self.ask("SELECT * FROM files"):
            with suppress(ValueError, TypeError):  # such a file is simply read again
                holds, after, origin = json.loads(head)
                if name := parse_name(text):
                    parts.append(
                        Part(name, stamp, size, Head(holds, after, Origin(*origin)), *state)
                    )
        return parts

    def keep_part(self, part: Part) -> None:
        state = (part.is_local, part.is_damaged, part.verified)
        values = (str(part.name), part.stamp, part.size, json.dumps(part.head), *state)
        self.change("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?)", *values)

    def drop_parts(self, parts: Iterable[Part]) -> None:
        if names := [(str(part.name),) for part in parts]:
            self.write(lambda db: db.executemany("DELETE FROM files WHERE name = ?", names))
