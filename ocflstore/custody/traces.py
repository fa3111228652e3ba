"""Ridding the files outside the root of what they noted about a removed object or file."""

import json
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial

from ..backends.locate import user_file
from ..catalogue.catalogue import Catalogue
from ..catalogue.database import file_for
from ..model.errors import OcflStoreError
from ..model.findings import Finding
from ..root.removals import read_record
from ..root.root import Root

Path = str | os.PathLike[str]
_BUSY_SECONDS = 30


def default_state() -> str:
    return user_file("state", "audit.db")


def default_cache() -> str:
    return user_file("cache", "ingest.db")


def clean(
    root: Root, object_id: str, state: Path | None = None, cache: Path | None = None
) -> Iterator[Finding]:
    """The audit's history and the ingest cache, and any catalogue, under all of its ids."""
    names = [record.id for record in read_record(root.backend, object_id).relatives()]
    for file, work in ((state or default_state(), _history), (cache or default_cache(), _cache)):
        if os.path.isfile(file):
            yield from _cleaned(os.fspath(file), partial(work, ids=names))
    if os.path.exists(file := file_for(root)):
        with suppress(OcflStoreError), Catalogue(root) as catalogue:
            for name in names:
                catalogue.refresh_one(name)
            if catalogue.compact():
                return
        yield Finding("not-cleaned", "warning", f"delete {file}, which could not be cleaned")


def _cleaned(file: str, work: Callable[[sqlite3.Connection], None]) -> Iterator[Finding]:
    try:
        with closing(sqlite3.connect(file, _BUSY_SECONDS)) as db:
            with db:
                work(db)
            db.execute("VACUUM")  # free pages keep what was deleted, also long ago
    except (sqlite3.Error, ValueError) as error:
        yield Finding("not-cleaned", "warning", f"{file} could not be cleaned: {error}")


def _history(db: sqlite3.Connection, ids: list[str]) -> None:
    """A failure's findings name files and digests. It stays a failure until the next check."""
    query = "SELECT rowid, findings FROM objects WHERE id = ? AND findings NOT NULL"
    for number, text in [row for name in ids for row in db.execute(query, [name])]:
        codes = sorted({finding[0] for finding in json.loads(text)})
        bare = [(code, "error", "the details were erased", ".") for code in codes]
        db.execute("UPDATE objects SET findings = ? WHERE rowid = ?", (json.dumps(bare), number))


def _cache(db: sqlite3.Connection, ids: list[str]) -> None:
    db.executemany("DELETE FROM sources WHERE id = ?", zip(ids))
