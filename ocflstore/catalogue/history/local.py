"""The state file. It keeps the journal's files for roots that cannot, and may serve several."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager

from ...backends.files import Entry
from ...backends.locate import user_file
from ...backends.oserrors import storage_error
from ...journal.files import Packed, chunks_of
from ...journal.names import FileName, parse_name
from ...journal.shelf import Shelf
from ...model.errors import MissingFileError, RefusedError, UnusableFileError, UsageError
from ..sqlite import connect, database

_FORMAT = 1
"""Releases 1.0.0 and 1.1.0 keep their own tables in the same file, and ignore this one."""
_SCHEMA = """
CREATE TABLE IF NOT EXISTS journal (
    root TEXT, name TEXT, piece INTEGER, data BLOB, PRIMARY KEY (root, name, piece)
);
"""


def default_state() -> str:
    return user_file("state", "audit.db")


def existing_state(state: str | os.PathLike[str] | None) -> str | None:
    """A mistyped file would look like an archive that was never audited."""
    if state and not os.path.isfile(state):
        raise UsageError(f"there is no audit history {state}")
    return os.path.realpath(state) if state else None


class LocalShelf(Shelf):
    def __init__(self, file: str, root: str) -> None:
        self.file = file
        self._root = root

    @contextmanager
    def reading(self, table: str) -> Iterator[sqlite3.Connection | None]:
        """None if there is no such file or table."""
        if not os.path.exists(self.file):
            yield None
            return
        try:
            with closing(self._opened()) as db:
                if db.execute("PRAGMA user_version").fetchone()[0] > _FORMAT:
                    raise RefusedError(f"{self.file} was written by a later release")
                yield db if db.execute(f"PRAGMA table_info({table})").fetchall() else None
        except sqlite3.Error as error:
            raise UnusableFileError.of(self.file, error) from error

    def _opened(self) -> sqlite3.Connection:
        # Only a connection that may write can undo what a killed writer has left.
        return connect(self.file, read_only=not os.access(self.file, os.W_OK))

    def look(self) -> dict[FileName, Entry]:
        query = "SELECT name, sum(length(data)) FROM journal WHERE root = ? GROUP BY name"
        with self.reading("journal") as db:
            rows = db.execute(query, [self._root]).fetchall() if db else []
        return {name: Entry(x, "file", size) for x, size in rows if (name := parse_name(x))}

    def chunks(self, name: FileName) -> Iterator[bytes]:
        query = "SELECT data FROM journal WHERE root = ? AND name = ? ORDER BY piece"
        is_there = False
        with self.reading("journal") as db:
            for (data,) in db.execute(query, (self._root, str(name))) if db else ():
                is_there = True
                yield data
        if not is_there:
            raise MissingFileError(f"{self.file} does not have {name}")

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        try:
            os.makedirs(os.path.dirname(self.file), exist_ok=True)
        except OSError as error:
            raise storage_error(error, "make the folder for", self.file) from error
        with database(self.file, _SCHEMA) as db, db:
            yield db

    def make(self) -> None:
        with self._writing():
            pass

    def put(self, file: Packed) -> None:
        key = (self._root, str(file.name))
        pieces = ((*key, number, chunk) for number, chunk in enumerate(chunks_of(file.data)))
        with self._writing() as db:
            db.execute("DELETE FROM journal WHERE root = ? AND name = ?", key)
            db.executemany("INSERT INTO journal VALUES (?, ?, ?, ?)", pieces)

    def delete(self, names: Iterable[FileName]) -> None:
        keys = [(self._root, str(name)) for name in names]
        with self._writing() as db:
            db.executemany("DELETE FROM journal WHERE root = ? AND name = ?", keys)
