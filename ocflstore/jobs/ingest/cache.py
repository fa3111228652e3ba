"""What each source looked like when it was last stored, and since when others have waited."""

import hashlib
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from ...catalogue.sqlite import database
from ...model.errors import RefusedError

_SCHEMA = """
PRAGMA synchronous = OFF;
CREATE TABLE IF NOT EXISTS sources (
    root TEXT, source BLOB, fingerprint TEXT, id TEXT, inventory TEXT, PRIMARY KEY (root, source)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS waiting (source BLOB PRIMARY KEY, first REAL, last REAL) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_last ON waiting (last);
"""
_WRITTEN_TOGETHER = 500
_FORGOTTEN_AFTER = 8 * 86400
"""A source that not even a weekly run has met again is gone, so its waiting time starts anew."""


class StoredSource(NamedTuple):
    fingerprint: str
    id: str
    inventory: str
    """The digest of the inventory whose head is this source, then a digest of its files' stamps."""


class Cache:
    def __init__(self, connection: sqlite3.Connection, root: str) -> None:
        self._connection = connection
        self._root = root
        self._pending: list[tuple[object, ...]] = []
        self._waiting: dict[bytes, float] = {}
        with suppress(sqlite3.Error):
            query = "SELECT source, first FROM waiting WHERE last > ?"
            self._waiting = dict(connection.execute(query, [time.time() - _FORGOTTEN_AFTER]))

    def _key(self, source: str) -> bytes:
        """A digest, so that the name of a delivery which is later taken down does not stay here."""
        return hashlib.sha256(os.fsencode(f"{self._root}\0{source}")).digest()

    def waiting_since(self, source: str) -> float | None:
        return self._waiting.get(self._key(source))

    def note_waiting(self, source: str) -> None:
        now = time.time()
        row = (self._key(source), self.waiting_since(source) or now, now)
        with suppress(sqlite3.Error), self._connection as db:
            db.execute("DELETE FROM waiting WHERE last <= ?", [now - _FORGOTTEN_AFTER])
            db.execute("REPLACE INTO waiting VALUES (?, ?, ?)", row)

    def end_waiting(self, source: str) -> None:
        if self._waiting and (key := self._key(source)) in self._waiting:
            del self._waiting[key]
            with suppress(sqlite3.Error), self._connection as db:
                db.execute("DELETE FROM waiting WHERE source = ?", [key])

    def get(self, source: str) -> StoredSource | None:
        query = "SELECT fingerprint, id, inventory FROM sources WHERE root = ? AND source = ?"
        with suppress(sqlite3.Error):
            rows = self._connection.execute(query, (self._root, os.fsencode(source))).fetchall()
            return StoredSource(*rows[0]) if rows else None
        return None

    def set(self, source: str, known: StoredSource) -> None:
        self._pending.append((self._root, os.fsencode(source), *known))
        if len(self._pending) >= _WRITTEN_TOGETHER:
            self.save()

    def save(self) -> None:
        pending, self._pending = self._pending, []
        with suppress(sqlite3.Error), self._connection:
            self._connection.executemany("REPLACE INTO sources VALUES (?, ?, ?, ?, ?)", pending)


@contextmanager
def open_cache(path: str, root: str, is_ours: bool) -> Iterator[Cache]:
    """A damaged file is replaced if it `is_ours`; one that the user named may be something else."""
    with ExitStack() as stack:
        try:
            connection = stack.enter_context(database(path, _SCHEMA))
        except RefusedError:
            if is_ours:
                os.unlink(path)
            connection = stack.enter_context(database(path if is_ours else "", _SCHEMA))
        cache = Cache(connection, root)
        stack.callback(cache.save)
        yield cache
