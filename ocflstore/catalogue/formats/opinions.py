"""The cache of opinions. It is a file of its own, since the catalogue is far cheaper to remake."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from typing import Self

from ...root.root import Root
from ..catalogue import Catalogue
from ..database import Database, Schema, file_for
from .siegfried import Opinion

# Siegfried also looks at the extension, so the same bytes may get several opinions.
_TABLES = """CREATE TABLE IF NOT EXISTS opinions (
    digest BLOB, extension TEXT, signatures TEXT, puid, name, version, mime, is_misnamed, note,
    PRIMARY KEY (digest, extension)
) WITHOUT ROWID;"""
_SCHEMA = Schema(1, _TABLES, busy_seconds=30)
_LONGEST_EXTENSION = 40


def extension_of(name: str) -> str:
    """With its dot. What follows the dot in `Dr. Smith` is none. `name` is in lower case."""
    stem, _, ending = name.rpartition(".")
    if not (stem and ending):
        return ""
    is_plain = ending.isascii() and (ending.isalnum() or not any(x in ending for x in '<>:"\\|?* '))
    is_fit = is_plain and ending.isprintable() and len(ending) <= _LONGEST_EXTENSION
    return f".{ending}" if is_fit else ""


def opinions_file(root: Root) -> str:
    return file_for(root, "-formats")


class Opinions:
    def __init__(self, root: Root, signatures: str | None) -> None:
        """With `signatures`, the opinions of any others do not count."""
        self._database = Database(opinions_file(root), _SCHEMA)
        self.signatures = signatures

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._database.connection.close()

    def formats(self) -> list[tuple[str, str, str | None]]:
        """The PUID, name and version of each format that has been met, by name."""
        query = (
            "SELECT DISTINCT puid, name, version FROM opinions WHERE puid NOT NULL ORDER BY 2, 3"
        )
        return self._database.retrying(lambda db: db.execute(query).fetchall())

    def contents_of(self, puid: str | None) -> Iterator[tuple[bytes, str]]:
        """The digest and extension of each content of this format, or of none that is known."""
        query = """SELECT digest, extension FROM opinions
            WHERE puid IS ? AND signatures = ifnull(?, signatures)"""
        return self._database.retrying(lambda db: db.execute(query, (puid, self.signatures)))

    def get(self, digest: bytes, extension: str) -> Opinion | None:
        query = "SELECT * FROM opinions WHERE digest = ? AND extension = ?"
        rows = self._database.retrying(lambda db: db.execute(query, (digest, extension)).fetchall())
        return Opinion(*rows[0][3:]) if rows and self.signatures in (None, rows[0][2]) else None

    def save(self, found: Iterable[tuple[bytes, str, Opinion]]) -> None:
        rows = [(digest, ending, self.signatures, *opinion) for digest, ending, opinion in found]

        def save(db: sqlite3.Connection) -> None:
            with db:
                db.executemany("INSERT OR REPLACE INTO opinions VALUES (?,?,?,?,?,?,?,?,?)", rows)

        self._database.retrying(save)

    def forget_all_but(self, catalogue: Catalogue) -> bool:
        """Keep only what is about the catalogue's files. False if the file could not be cleaned."""

        def is_held(digest: bytes, extension: str) -> bool:
            query = "SELECT name FROM files WHERE short = ? AND digest = ?"
            key = int.from_bytes(digest[:4]), digest
            names = catalogue.ask(lambda db: db.execute(query, key).fetchall())
            return any(extension_of(name) == extension for (name,) in names)

        def forget(db: sqlite3.Connection) -> None:
            gone = [
                x for x in db.execute("SELECT digest, extension FROM opinions") if not is_held(*x)
            ]
            with db:
                db.executemany("DELETE FROM opinions WHERE digest = ? AND extension = ?", gone)
            if gone:
                db.execute("VACUUM")

        self._database.retrying(forget)
        return bool(self._database.path) or not os.path.exists(opinions_file(catalogue.root))


def clean_caches(catalogue: Catalogue) -> list[str]:
    """After a takedown, rid the caches of what has gone. Returns the files that kept it."""
    left = [] if catalogue.compact() else [catalogue.file]
    if os.path.exists(file := opinions_file(catalogue.root)):
        with Opinions(catalogue.root, None) as opinions:
            left += [] if opinions.forget_all_but(catalogue) else [file]
    return left
