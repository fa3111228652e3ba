"""An example of a backend: `sqlite:///path/archive.db/prefix` keeps keys in a SQLite file.

It is for learning from. Do not keep an archive in it: SQLite takes no file of over 1 GB.
"""

import os
import shutil
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import BinaryIO

from ocflstore.storage import (
    Item,
    KeyPage,
    MissingFileError,
    ObjectStore,
    PreconditionError,
    StorageError,
    UsageError,
    Write,
)

_TABLE = "CREATE TABLE IF NOT EXISTS files (key TEXT UNIQUE, size, stamp, modified, note, data)"
_FIELDS = "size, stamp, modified, note"


class SqliteStore(ObjectStore):
    def __init__(self, url: str, settings: Mapping[str, str]) -> None:
        super().__init__(url, settings)
        name, ending, prefix = f"{url.partition('://')[2]}/".partition(".db/")
        if not (ending and os.path.isabs(name)):
            raise UsageError(f"{url!r} is not of the form sqlite:///path/archive.db/prefix")
        self._file, self._prefix = f"{name}.db", prefix

    @contextmanager
    def _transaction(self, kind: str = "DEFERRED") -> Iterator[sqlite3.Connection]:
        """Each call has its own connection, since threads share the store."""
        try:
            with closing(sqlite3.connect(self._file, 60, isolation_level=None)) as database:
                database.execute(_TABLE)
                database.execute(f"BEGIN {kind}")
                yield database
                database.execute("COMMIT")
        except sqlite3.Error as error:
            raise StorageError(f"cannot use {self._file}: {error}") from error

    def _find(self, database: sqlite3.Connection, key: str) -> tuple[int, Item | None]:
        query = f"SELECT rowid, {_FIELDS} FROM files WHERE key = ?"
        row = database.execute(query, [self._prefix + key]).fetchone()
        return (row[0], Item(key, *row[1:])) if row else (0, None)

    def head(self, key: str) -> Item | None:
        with self._transaction() as database:
            return self._find(database, key)[1]

    def get(self, key: str, start: int, length: int) -> tuple[Item, bytes]:
        with self._transaction() as database:
            row, item = self._find(database, key)
            if item is None:
                raise MissingFileError(f"{self.url}/{key} is not there")
            with database.blobopen("files", "data", row, readonly=True) as blob:
                blob.seek(min(start, item.size))
                return item, blob.read(length)

    def list(self, prefix: str, shallow: bool, token: str | None, limit: int) -> KeyPage:
        start = self._prefix + prefix
        query = f"SELECT key, {_FIELDS} FROM files WHERE key >= ? AND key < ? ORDER BY key LIMIT ?"
        with self._transaction() as database:
            rows = database.execute(query, (token or start, start + "\U0010ffff", limit)).fetchall()
        items, folders, following = [], {}, None
        for whole, *fields in rows:
            key = whole.removeprefix(self._prefix)
            name, slash, _ = key.removeprefix(prefix).partition("/")
            if shallow and slash:
                folders[f"{prefix}{name}/"] = True
                following = f"{start}{name}0"  # This sorts after all the keys in that folder.
            else:
                items.append(Item(key, *fields))
                following = f"{whole}\x01"
        return KeyPage(items, [*folders], following if len(rows) == limit else None)

    def put(self, write: Write, body: BinaryIO, size: int) -> str:
        stamp = os.urandom(8).hex()
        with self._transaction("IMMEDIATE") as database:
            _, item = self._find(database, write.key)
            if (item.stamp if item else None) != write.expected:
                raise PreconditionError(f"another writer has changed {self.url}/{write.key}")
            row = self._prefix + write.key, size, stamp, time.time(), write.note, size
            added = database.execute("REPLACE INTO files VALUES (?, ?, ?, ?, ?, zeroblob(?))", row)
            with database.blobopen("files", "data", added.lastrowid or 0) as blob:
                shutil.copyfileobj(body, blob)
        return stamp

    def delete(self, key: str, expected: str | None) -> None:
        query = "DELETE FROM files WHERE key = ? AND stamp = coalesce(?, stamp)"
        with self._transaction("IMMEDIATE") as database:
            database.execute(query, (self._prefix + key, expected))
