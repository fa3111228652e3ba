"""The one way to open a SQLite file: the catalogue, the audit's history or the ingest cache."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from urllib.parse import quote

from ..model.errors import StorageError, UnusableFileError


def uri_of(path: str, *, read_only: bool = False) -> str:
    """The empty path gives a temporary database, on disk."""
    uri = f"file:{quote(os.fsencode(path and os.path.abspath(path)))}"
    return f"{uri}?mode=ro" if read_only else uri


def marks(count: int) -> str:
    """The placeholders for that many values."""
    return ",".join("?" * count)


def connect(path: str, *, read_only: bool = False, busy_seconds: float = 120) -> sqlite3.Connection:
    """A write takes its lock as it begins, so two writers wait for each other and neither fails."""
    return sqlite3.connect(
        uri_of(path, read_only=read_only),
        timeout=busy_seconds,
        isolation_level="IMMEDIATE",
        check_same_thread=False,
        uri=True,
    )


@contextmanager
def database(path: str, schema: str) -> Iterator[sqlite3.Connection]:
    """With its failures as our own errors."""
    try:
        with closing(connect(path)) as opened:
            opened.executescript(schema)
            yield opened
    except sqlite3.OperationalError as error:
        raise StorageError(f"cannot use {path or 'a temporary database'}: {error}") from error
    except sqlite3.DatabaseError as error:
        raise UnusableFileError.of(path, error) from error
