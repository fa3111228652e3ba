"""The catalogue's SQLite files. Whatever is wrong with one, an empty one takes its place."""

import os
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeVar

from ..backends.local.system import system
from ..backends.locate import user_file
from ..model.digests import digest_of
from ..model.errors import StorageError
from ..model.paths import is_within
from ..root.root import Root
from .sqlite import connect

T = TypeVar("T")

_BUSY_SECONDS = 3


class Schema(NamedTuple):
    format: int
    tables: str
    busy_seconds: float | None = None
    """After this, a file that another run keeps locked is done without. By default it is short."""


# Users' text is kept as bytes, because an inventory can hold text that is not Unicode.
_TABLES = """
CREATE TABLE IF NOT EXISTS totals (  -- one row, once a walk of the root has ended
    refreshed REAL, objects, versions, files, bytes, stored_bytes, drafts
);
CREATE TABLE IF NOT EXISTS objects (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    path BLOB UNIQUE,
    stamp TEXT,      -- empty if it is to be read every time
    read_at REAL,
    id BLOB,         -- null if it cannot be read, or is out of place
    digest TEXT,     -- the beginning of its inventory's
    algorithm TEXT, head TEXT, versions INTEGER, modified BLOB,
    files INTEGER, bytes INTEGER, stored_bytes INTEGER,
    lost INTEGER,    -- content files that were not there
    is_mutable INTEGER,
    seal TEXT        -- what a check is tied to
);
CREATE INDEX IF NOT EXISTS objects_by_id ON objects (id);
CREATE TABLE IF NOT EXISTS versions (
    object INTEGER, number INTEGER, name TEXT, time REAL,
    created BLOB, message BLOB, user BLOB, address BLOB,
    history BLOB,    -- a hash of this version and all before it
    outline BLOB,    -- the same without the files' digests, which an upgrade changes
    PRIMARY KEY (object, number)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS files (  -- a row for each run of versions in which a file is the same
    object INTEGER, path BLOB, name TEXT, digest BLOB, short INTEGER, size INTEGER,
    first INTEGER, last INTEGER,
    bare TEXT        -- the path without case or accents; null if it is ASCII
);
CREATE INDEX IF NOT EXISTS files_by_object ON files (object);
CREATE INDEX IF NOT EXISTS files_by_name ON files (name);
CREATE INDEX IF NOT EXISTS files_by_digest ON files (short);
CREATE TABLE IF NOT EXISTS fixities (object INTEGER, value TEXT, digest BLOB, short INTEGER);
CREATE INDEX IF NOT EXISTS fixities_by_object ON fixities (object);
CREATE INDEX IF NOT EXISTS fixities_by_value ON fixities (value);
"""
INVENTORIES = Schema(4, _TABLES)


def packed(text: str | None) -> bytes | None:
    return None if text is None else str(text).encode(errors="surrogatepass")


def unpacked(data: bytes) -> str:
    return data.decode(errors="surrogatepass")


def file_for(root: Root, ending: str = "") -> str:
    """Empty for a root that another run could not recognise, or that would hold the file."""
    key = digest_of("sha256", root.identity.encode(errors="backslashreplace"))[:32]
    path = os.path.realpath(user_file("cache", f"catalogues/{key}{ending}.db"))
    is_known = root.backend.has_lasting_address
    return path if is_known and not is_within(system.real(path), root.name) else ""


class Database:
    def __init__(self, path: str, schema: Schema = INVENTORIES) -> None:
        """The empty path gives a temporary one."""
        self.path = path
        self._schema = schema
        self._is_renewed = False
        self.connection = self._open()

    def _open(self) -> sqlite3.Connection:
        while True:
            connection = None
            try:
                if self.path:  # the names of an archive's files are nobody else's business
                    os.makedirs(os.path.dirname(self.path), 0o700, exist_ok=True)
                patience = self._schema.busy_seconds or _BUSY_SECONDS
                connection = connect(self.path, busy_seconds=patience)
                connection.executescript("PRAGMA secure_delete = ON; PRAGMA cache_size = -32000")
                found = connection.execute("PRAGMA user_version").fetchone()[0]
                if found not in (0, self._schema.format):
                    raise sqlite3.DatabaseError("it is of another release")
                if not found:
                    version = f"PRAGMA user_version = {self._schema.format};"
                    connection.executescript(
                        f"BEGIN IMMEDIATE; {self._schema.tables} {version} COMMIT;"
                    )
                return connection
            except (OSError, sqlite3.Error) as error:
                if connection:
                    connection.close()
                self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        """A damaged file is made anew, once. One that is locked or read-only is left alone."""
        if not self.path:
            raise StorageError(f"cannot use a temporary catalogue: {error}") from error
        name = getattr(error, "sqlite_errorname", "")
        is_unfit = isinstance(error, OSError) or name.startswith(
            ("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_FULL")
        )
        if is_unfit or self._is_renewed:
            self.path = ""
            return
        self._is_renewed = True
        for file in (self.path, f"{self.path}-journal"):
            with suppress(OSError):
                os.unlink(file)

    def replace(self, error: Exception) -> None:
        self.connection.close()
        self._give_up(error)
        self.connection = self._open()

    def retrying(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """After a fault of the file, `work` is done again on a new one."""
        while True:
            try:
                return work(self.connection)
            except (sqlite3.Error, UnicodeError) as error:
                self.replace(error)
