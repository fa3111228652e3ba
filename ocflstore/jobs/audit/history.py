"""What earlier audits have seen, in a SQLite file that may serve several roots and runs."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from ...model.errors import RefusedError
from ...model.findings import Finding
from .findings import decoded, encoded

DAY = 86400
OVER_A_YEAR = "Over a year"
AGES = (
    ("Last 24 hours", 1),
    ("1 to 7 days", 7),
    ("7 to 30 days", 30),
    ("30 to 90 days", 90),
    ("90 days to a year", 365),
    (OVER_A_YEAR, None),
)
FORMAT = 1
SCHEMA = """
CREATE TABLE IF NOT EXISTS roots (number INTEGER PRIMARY KEY, name TEXT UNIQUE);
CREATE TABLE IF NOT EXISTS objects (
    root INTEGER NOT NULL,
    key BLOB NOT NULL,       -- 'i' and the id; or 'p' and the path, if it has none or is astray
    id TEXT,
    path BLOB NOT NULL,
    versions INTEGER NOT NULL DEFAULT 0,  -- the most that were ever seen
    digest TEXT,             -- of the inventory that had them
    inventory_size INTEGER,
    seen REAL NOT NULL,      -- when a scan last found it
    checked REAL,
    bytes INTEGER NOT NULL DEFAULT 0,
    failing_since REAL,
    findings TEXT,
    UNIQUE (root, key)
);
CREATE INDEX IF NOT EXISTS by_path ON objects (root, path);
CREATE INDEX IF NOT EXISTS failures ON objects (root) WHERE findings NOT NULL;
"""
# The first release does not know these columns, and can still use a file that has them.
_ADDED = {
    "stamp": "TEXT",  # of the root inventory, when a scan last found it
    "changed": "INTEGER NOT NULL DEFAULT 0",  # whether that has changed since the last check
    "sizes": "TEXT",  # an inventory's digest, a space, and the size of all content that it lists
    "cold": "INTEGER NOT NULL DEFAULT 0",  # whether the last check met archived files
    "draft": "TEXT",  # how things stood when a check last saw a draft
}
_COLUMNS = (
    "key, id, path, versions, digest, inventory_size, checked, failing_since, findings, stamp, "
    "sizes, cold, 0, draft"
)
_PAGE = 500


class Mark(NamedTuple):
    """The furthest that an object's history is known to have got."""

    versions: int = 0
    digest: str | None = None
    is_reset: bool = False
    """A recorded removal has just taken it back."""


class Row(NamedTuple):
    key: bytes
    id: str | None
    path: str
    mark: Mark = Mark()
    inventory_size: int | None = None
    checked: float | None = None
    failing_since: float | None = None
    findings: tuple[Finding, ...] = ()
    stamp: str | None = None
    sizes: str | None = None
    is_cold: bool = False
    is_changed: bool = False
    """Set by the scan that notices it."""
    draft: str | None = None

    @property
    def is_astray(self) -> bool:
        """Whether it is known only by its path, since it has no readable id or is out of place."""
        return self.key.startswith(b"p")


def key_of(object_id: str | None, path: str = "") -> bytes:
    return b"i" + object_id.encode() if object_id else b"p" + os.fsencode(path)


def row_of(values: tuple) -> Row:  # type: ignore[type-arg]
    key, object_id, path, versions, digest, size, checked, failing, text, *rest = values
    mark, findings = Mark(versions, digest), decoded(text)
    return Row(key, object_id, os.fsdecode(path), mark, size, checked, failing, findings, *rest)


class AuditHistory:
    def __init__(self, connection: sqlite3.Connection, root: str) -> None:
        self._db = connection
        self._needs_compacting = False
        self.excused: set[bytes] = set()
        """The keys that a person has had forgotten in this run, whatever the record says."""
        connection.execute("PRAGMA secure_delete = ON")
        if connection.execute("PRAGMA user_version").fetchone()[0] > FORMAT:
            raise RefusedError("the audit's history was written by a later release")
        with connection:
            connection.execute("INSERT OR IGNORE INTO roots (name) VALUES (?)", [root])
            connection.execute(f"PRAGMA user_version = {FORMAT}")
            present = {column[1] for column in connection.execute("PRAGMA table_info(objects)")}
            for name in sorted(_ADDED.keys() - present):
                connection.execute(f"ALTER TABLE objects ADD COLUMN {name} {_ADDED[name]}")
            ((self._root,),) = connection.execute("SELECT number FROM roots WHERE name = ?", [root])
            self._forget_the_future()

    def adopt(self, former: str, is_same_root: Callable[[list[str]], bool]) -> None:
        """Take over what the first release recorded under a URL that does not name its server.

        `is_same_root` is given the paths of some of those objects.
        """
        old = "(SELECT number FROM roots WHERE name = ?1 AND number != ?2)"
        query = f"SELECT path FROM objects WHERE root = {old} LIMIT 20"
        paths = [os.fsdecode(path) for (path,) in self._db.execute(query, (former, self._root))]
        if paths and not self.count() and is_same_root(paths):
            with self._db:
                query = f"UPDATE OR IGNORE objects SET root = ?2 WHERE root = {old}"
                self._db.execute(query, (former, self._root))
                self._forget_the_future()

    def _forget_the_future(self) -> None:
        """A run under a wrong clock must not excuse an object from the checks of years."""
        query = """
            UPDATE objects SET
                checked = iif(checked > ?2, NULL, checked), seen = iif(seen > ?2, 0, seen),
                failing_since = min(failing_since, ?2)
            WHERE root = ?1 AND (checked > ?2 OR seen > ?2 OR failing_since > ?2)"""
        self._db.execute(query, (self._root, time.time()))

    def _select(self, condition: str, *values: object) -> list[Row]:
        query = f"SELECT {_COLUMNS} FROM objects WHERE root = ? AND {condition}"
        return list(map(row_of, self._db.execute(query, (self._root, *values)).fetchall()))

    def at(self, path: str) -> Row | None:
        # With ORDER BY, SQLite prefers the index of keys, and so reads every row.
        rows = self._select("path = ?", os.fsencode(path))
        return min(rows, key=lambda row: row.key, default=None)

    def get(self, key: bytes) -> Row | None:
        return next(iter(self._select("key = ?", key)), None)

    def _rows(self, condition: str, order: str, *values: object) -> Iterator[Row]:
        """Chosen at once and read in pages, so that no lock is held and little is in memory."""
        queue = f"temp.queue_{os.urandom(4).hex()}"
        self._db.execute(
            f"CREATE TABLE {queue} AS SELECT rowid AS number FROM objects "
            f"WHERE root = ? AND {condition} ORDER BY {order}",
            (self._root, *values),
        )
        page = (
            f"SELECT {_COLUMNS} FROM {queue} AS queue CROSS JOIN objects ON objects.rowid = number "
            f"WHERE queue.rowid BETWEEN ? AND ? AND root = ? AND {condition} ORDER BY queue.rowid"
        )
        ((count,),) = self._db.execute(f"SELECT count(*) FROM {queue}")
        for start in range(1, count + 1, _PAGE):
            rows = self._db.execute(page, (start, start + _PAGE - 1, self._root, *values))
            yield from map(row_of, rows.fetchall())

    def unseen(self, since: float) -> Iterator[Row]:
        return self._rows("seen < ?", "key", since)

    def failing(self, checked_before: float = float("inf")) -> Iterator[Row]:
        condition = "failing_since IS NOT NULL AND ifnull(checked, 0) < ?"
        return self._rows(condition, "checked, key", checked_before)

    def due(self, checked_before: float) -> Iterator[Row]:
        condition = "failing_since IS NULL AND (checked IS NULL OR changed OR checked < ?)"
        return self._rows(condition, "iif(changed, NULL, checked), key", checked_before)

    def _clear_reset(self, rows: Iterable[Row]) -> list[Row]:
        """Clear the rows that a removal has taken back, and return all the rows.

        The other queries only ever move a mark on. The findings go too, since they may name what
        has been erased.
        """
        query = """UPDATE objects SET versions = 0, digest = NULL, sizes = NULL, draft = NULL,
            findings = NULL, failing_since = NULL WHERE root = ? AND key = ?"""
        listed = list(rows)
        if keys := [(self._root, row.key) for row in listed if row.mark.is_reset]:
            self._db.executemany(query, keys)
            self._needs_compacting = True
        return listed

    def compact(self) -> None:
        """After a removal, so that the file's free pages keep nothing of it."""
        if self._needs_compacting:
            with suppress(sqlite3.OperationalError):  # another run has the file open
                self._db.execute("VACUUM")

    def note_seen(self, rows: Iterable[Row], when: float) -> None:
        query = """
            INSERT INTO objects (root, key, id, path, versions, digest, inventory_size, seen, stamp)
            VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9) ON CONFLICT (root, key) DO UPDATE SET
                path = ?4, digest = iif(versions < ?5, ?6, digest), versions = max(versions, ?5),
                inventory_size = ?7, seen = max(seen, ?8), stamp = ?9, changed = changed OR ?10"""
        rows = self._clear_reset(rows)
        values = [
            (
                self._root,
                r.key,
                r.id,
                os.fsencode(r.path),
                r.mark.versions,
                r.mark.digest,
                r.inventory_size,
                when,
                r.stamp,
                r.is_changed,
            )
            for r in rows
        ]
        with self._db:
            self._db.executemany(query, values)

    def note_checked(self, results: Iterable[tuple[Row, int]]) -> None:
        """Each row comes with the bytes that were read. A row that has findings is failing."""
        query = """
            UPDATE objects SET
                digest = iif(versions < ?3, ?4, digest), versions = max(versions, ?3),
                changed = changed AND (checked IS ?5 OR stamp IS NOT ?9),
                sizes = ifnull(?10, sizes), cold = ?11, draft = ?12,
                checked = ?5, bytes = iif(?6, ?6, bytes), findings = ?7,
                failing_since = iif(?7 IS NULL, NULL, ifnull(failing_since, ?8))
            WHERE root = ?1 AND key = ?2"""
        results = list(results)
        self._clear_reset(row for row, _ in results)
        values = [
            (
                self._root,
                r.key,
                r.mark.versions,
                r.mark.digest,
                r.checked,
                size,
                encoded(r.findings),
                r.failing_since,
                r.stamp,
                r.sizes,
                r.is_cold,
                r.draft,
            )
            for r, size in results
        ]
        with self._db:
            self._db.executemany(query, values)

    def forget(self, key: bytes, *, wholly: bool = False) -> bool:
        self._needs_compacting |= wholly
        with self._db:
            query = "DELETE FROM objects WHERE root = ? AND key = ?"
            return bool(self._db.execute(query, (self._root, key)).rowcount)

    def count(self, condition: str = "1", *values: object) -> int:
        query = f"SELECT count(*) FROM objects WHERE root = ? AND {condition}"
        return int(self._db.execute(query, (self._root, *values)).fetchone()[0])

    def oldest_check(self) -> float | None:
        query = "SELECT min(checked) FROM objects WHERE root = ?"
        oldest: float | None = self._db.execute(query, [self._root]).fetchone()[0]
        return oldest
