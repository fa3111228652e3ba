"""Ridding the files outside the root of what they noted about a removed object or file."""

import json
import math
import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from functools import partial

from ..backends.locate import user_file
from ..catalogue.catalogue import Catalogue
from ..catalogue.database import file_for, packed
from ..catalogue.formats.opinions import clean_caches, opinions_file
from ..catalogue.history.local import default_state
from ..catalogue.sqlite import connect
from ..model.errors import OcflStoreError
from ..model.findings import Finding
from ..model.removal import Removal
from ..model.results import Recovery
from ..model.versions import created_at
from ..root.removals import read_record, whole_record
from ..root.root import Root

Path = str | os.PathLike[str]
_BUSY_SECONDS = 30


def default_cache() -> str:
    return user_file("cache", "ingest.db")


def clean(
    root: Root, object_id: str, state: Path | None = None, cache: Path | None = None
) -> Iterator[Finding]:
    """The audit's history and the ingest cache, and any catalogue, under all of its ids."""
    names = [record.id for record in read_record(root.backend, object_id).relatives()]
    return _clean(root, dict.fromkeys(names, math.inf), state, cache)


def clean_after_deaths(root: Root, object_ids: list[str] | None) -> Iterator[Recovery]:
    """Nothing in the root shows that a takedown died before it had cleaned these files."""
    if not any(map(os.path.isfile, (default_state(), default_cache(), file_for(root)))):
        return
    if object_ids is None:
        lines = [line for line in whole_record(root.backend) if isinstance(line, Removal)]
    else:
        lines = [x for name in object_ids for x in read_record(root.backend, name).lineage().lines]
    # A line's time is cut to the second.
    times = sorted(((created_at(x.time) or 0) + 1, x.id) for x in lines if x.is_takedown)
    until = {object_id: time for time, object_id in times}
    for line in reversed(lines):
        if line.new_id in until:
            until.setdefault(line.id, until[line.new_id or ""])
    for finding in _clean(root, until, None, None) if until else ():
        yield Recovery(id=None, path="", problems=(finding.message,))


def _clean(
    root: Root, until: Mapping[str, float], state: Path | None, cache: Path | None
) -> Iterator[Finding]:
    """`until` has a time for each id, after which no check can have seen what was removed."""
    for file, work in ((state or default_state(), _history), (cache or default_cache(), _cache)):
        if os.path.isfile(file):
            yield from _cleaned(os.fspath(file), partial(work, until=until))
    if left := [file for file in (file_for(root), opinions_file(root)) if os.path.exists(file)]:
        with suppress(OcflStoreError), Catalogue(root) as catalogue:
            listed = catalogue.ask(partial(_listed, names=until))
            for name in listed:
                catalogue.refresh_one(name)
            left = clean_caches(catalogue)
        for file in left:
            yield Finding("not-cleaned", "warning", f"delete {file}, which could not be cleaned")


def _listed(db: sqlite3.Connection, names: Iterable[str]) -> list[str]:
    query = "SELECT 1 FROM objects WHERE id = ?"
    return [name for name in names if db.execute(query, [packed(name)]).fetchall()]


def _cleaned(file: str, work: Callable[[sqlite3.Connection], None]) -> Iterator[Finding]:
    try:
        with closing(connect(file, busy_seconds=_BUSY_SECONDS)) as db:
            with db:
                work(db)
            db.execute("VACUUM")  # free pages keep what was deleted, also long ago
    except (sqlite3.Error, ValueError) as error:
        yield Finding("not-cleaned", "warning", f"{file} could not be cleaned: {error}")


def _history(db: sqlite3.Connection, until: Mapping[str, float]) -> None:
    """In the rows of 1.0.0 and 1.1.0, a failure's findings name files and digests.

    It stays a failure until the next check.
    """
    if not db.execute("PRAGMA table_info(objects)").fetchall():
        return
    query = "SELECT rowid, findings, id, checked FROM objects WHERE findings NOT NULL"
    for number, text, object_id, checked in db.execute(query).fetchall():
        if (checked or 0) > until.get(object_id, -1):
            continue
        codes = sorted({finding[0] for finding in json.loads(text)})
        bare = [(code, "error", "the details were erased", ".") for code in codes]
        db.execute("UPDATE objects SET findings = ? WHERE rowid = ?", (json.dumps(bare), number))


def _cache(db: sqlite3.Connection, until: Mapping[str, float]) -> None:
    db.create_function("is_removed", 1, until.__contains__)
    db.execute("DELETE FROM sources WHERE is_removed(id)")
