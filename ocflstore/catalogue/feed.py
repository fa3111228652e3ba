"""What has changed in a root since a cursor, by the catalogue and the removal record.

The feed is a few tables in the catalogue's file. Triggers note each identifier whose row comes or
goes, whoever refreshes the catalogue, so that only those need comparing.
"""

import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from ..model.errors import CorruptObjectError, RefusedError, StorageError, UsageError
from ..model.findings import Finding
from ..model.removal import Removal
from ..root import removals
from ..root.root import Root
from .answers import ChangePage, ObjectChange
from .catalogue import Catalogue
from .database import packed, unpacked

_TABLES = """
CREATE TABLE IF NOT EXISTS feed_start (epoch TEXT);
CREATE TABLE IF NOT EXISTS feed_touched (id BLOB PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS feed_shards (name TEXT PRIMARY KEY, stamp TEXT);
CREATE TABLE IF NOT EXISTS feed (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id BLOB,
    line TEXT,       -- the check of a line of the record, or empty for the object's latest state
    digest TEXT,     -- null if the object is gone
    head TEXT, is_mutable INTEGER, new_id BLOB,
    born INTEGER,    -- the number under which the object came, if that was not this one
    UNIQUE (id, line)
);
CREATE TRIGGER IF NOT EXISTS feed_on_insert AFTER INSERT ON objects WHEN new.id NOT NULL
    BEGIN INSERT OR IGNORE INTO feed_touched VALUES (new.id); END;
CREATE TRIGGER IF NOT EXISTS feed_on_delete AFTER DELETE ON objects WHEN old.id NOT NULL
    BEGIN INSERT OR IGNORE INTO feed_touched VALUES (old.id); END;
INSERT OR IGNORE INTO feed_touched SELECT id FROM objects WHERE id NOT NULL;
INSERT INTO feed_start SELECT '{epoch}' WHERE NOT EXISTS (SELECT 1 FROM feed_start);
"""
_ABSENT = """SELECT t.id FROM feed_touched t CROSS JOIN feed f ON f.id = t.id AND f.line = ''
    WHERE f.digest NOT NULL AND NOT EXISTS (SELECT 1 FROM objects o WHERE o.id = t.id)"""
_NOTE_PRESENT = """
    REPLACE INTO feed (id, line, digest, head, is_mutable, born)
    SELECT o.id, '', o.digest, o.head, o.is_mutable,
        CASE WHEN f.digest NOT NULL THEN ifnull(f.born, f.number) END
    FROM feed_touched t CROSS JOIN objects o ON o.id = t.id
    LEFT JOIN feed f ON f.id = t.id AND f.line = '' WHERE f.digest IS NOT o.digest"""
_NOTE_GONE = """REPLACE INTO feed (id, line) SELECT id, '' FROM feed
    WHERE id = ?1 AND line = '' AND digest NOT NULL
    AND NOT EXISTS (SELECT 1 FROM objects WHERE id = ?1)"""
_PAGE = """SELECT number, id, digest, head, is_mutable, new_id, born FROM feed
    WHERE number > ? ORDER BY number LIMIT ?"""


class _Cursor(NamedTuple):
    epoch: str
    """Another for each feed, so that a cursor is never taken for one of a later catalogue."""
    number: int

    def __str__(self) -> str:
        return f"{self.epoch}.{self.number}"


class _News(NamedTuple):
    """What the files of the removal record that have changed say."""

    stamps: dict[str, str]
    lines: list[Removal]
    damage: list[Finding]


def changes(root: Root, after: str | None, limit: int, cached: bool) -> ChangePage:
    if isinstance(limit, bool) or not isinstance(limit, int) or limit < 1:
        raise UsageError(f"limit must be a whole number from 1, not {limit!r}")
    cursor = _parsed(after) if after else None
    with Catalogue(root) as catalogue:
        read = partial(_page, cursor=cursor, limit=min(limit, 2**62))
        _require_file(catalogue)
        page = catalogue.ask(read)
        # While a full page waits, a walk could only add to the pages after it.
        if len(page.changes) < limit:
            findings = _bring_up_to_date(catalogue, cached)
            page = catalogue.ask(partial(read, findings=findings))
        _require_file(catalogue)
        return page


def _parsed(text: str) -> _Cursor:
    if not (match := re.fullmatch(r"([0-9a-f]{12})\.([0-9]{1,18})", text.strip())):
        raise UsageError(f"after must be the cursor of an earlier page, not {text[:80]!r}")
    return _Cursor(match[1], int(match[2]))


def _require_file(catalogue: Catalogue) -> None:
    """With a temporary catalogue, every call would start again."""
    if not catalogue.file:
        raise UsageError(
            "changes needs a lasting catalogue; name the root by a path or a bucket's URL, and "
            "keep the cache folder outside it"
        )
    if not catalogue.file_in_use:
        raise StorageError(f"{catalogue.file} is busy or cannot be written; try again")


def _epoch(db: sqlite3.Connection) -> str:
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'feed_start'").fetchall():
        db.executescript(f"BEGIN IMMEDIATE; {_TABLES.format(epoch=os.urandom(6).hex())} COMMIT;")
    return str(db.execute("SELECT epoch FROM feed_start").fetchall()[0][0])


def _page(
    db: sqlite3.Connection, cursor: _Cursor | None, limit: int, findings: tuple[Finding, ...] = ()
) -> ChangePage:
    epoch, ((last,),) = _epoch(db), db.execute("SELECT ifnull(max(number), 0) FROM feed").fetchall()
    is_known = cursor is not None and cursor.epoch == epoch and cursor.number <= last
    start = cursor.number if cursor and is_known else 0
    rows = db.execute(_PAGE, (start, limit)).fetchall()
    return ChangePage(
        changes=tuple(_change_of(row, start) for row in rows),
        cursor=str(_Cursor(epoch, rows[-1][0] if rows else start)),
        restarted=cursor is not None and not is_known,
        findings=findings,
    )


def _change_of(row: tuple[Any, ...], start: int) -> ObjectChange:
    _, object_id, digest, head, is_mutable, new_id, born = row
    name = unpacked(object_id)
    if new_id:
        return ObjectChange(id=name, head=None, kind="renamed", new_id=unpacked(new_id))
    if digest is None:
        return ObjectChange(id=name, head=None, kind="removed")
    return ObjectChange(
        id=name,
        head=head,
        kind="created" if born is None or born > start else "updated",
        mutable_head=bool(is_mutable),
    )


def _bring_up_to_date(catalogue: Catalogue, cached: bool) -> tuple[Finding, ...]:
    """The record is read before the walk, so that no removed object is given as present again."""
    known = catalogue.ask(_shard_stamps)
    is_enough = cached and known is not None and catalogue.totals()
    news = _News({}, [], []) if is_enough else _news_of_record(catalogue.root, known or {})
    if not is_enough:
        catalogue.refresh()
    gone = [name for name in catalogue.ask(_absent) if _is_gone(catalogue.root, name)]
    catalogue.ask(partial(_note, news=news, gone=gone))
    return (*news.damage, *_gaps(catalogue))


def _shard_stamps(db: sqlite3.Connection) -> dict[str, str] | None:
    """None if the record has never been read."""
    _epoch(db)
    return dict(db.execute("SELECT name, stamp FROM feed_shards")) or None


def _absent(db: sqlite3.Connection) -> list[str]:
    _epoch(db)
    return [unpacked(row[0]) for row in db.execute(_ABSENT)]


def _news_of_record(root: Root, known: dict[str, str]) -> _News:
    news = _News({"": "read"}, [], [])
    for entry in root.backend.entries("", removals.PREFIX):
        if known.get(entry.path) == entry.lasting_stamp or not removals.is_shard(entry.path):
            continue
        found = list(removals.whole_record(root.backend, [entry.path]))
        news.lines.extend(line for line in found if isinstance(line, Removal) and line.ends_object)
        damage = [line for line in found if isinstance(line, Finding)]
        news.damage.extend(damage)
        news.stamps[entry.path] = "" if damage else entry.lasting_stamp
    news.lines.sort(key=lambda line: line.time)
    return news


def _is_gone(root: Root, object_id: str) -> bool:
    """A walk also misses an object that is damaged, or that a migration is just moving."""
    with suppress(CorruptObjectError, RefusedError):
        return not root.has(object_id)
    return False


def _note(db: sqlite3.Connection, news: _News, gone: list[str]) -> None:
    _epoch(db)
    with db:
        db.executemany("REPLACE INTO feed_shards VALUES (?, ?)", news.stamps.items())
        for line in news.lines:
            _note_line(db, line)
        db.executemany(_NOTE_GONE, ([packed(name)] for name in gone))
        db.execute(_NOTE_PRESENT)
        # One that another run has missed meanwhile is still to be looked for.
        db.execute(f"DELETE FROM feed_touched WHERE id NOT IN ({_ABSENT})")


def _note_line(db: sqlite3.Connection, line: Removal) -> None:
    """If the object is there all the same, it has been made anew, and is given after the line."""
    values = packed(line.id), line.check, packed(line.new_id)
    if db.execute("SELECT 1 FROM feed WHERE id = ? AND line = ?", values[:2]).fetchall():
        return
    db.execute("INSERT INTO feed (id, line, new_id) VALUES (?, ?, ?)", values)
    db.execute("DELETE FROM feed WHERE id = ? AND line = ''", values[:1])
    db.execute("INSERT OR IGNORE INTO feed_touched VALUES (?)", values[:1])


def _gaps(catalogue: Catalogue) -> Iterator[Finding]:
    for path, error in catalogue.setbacks.errors.items():
        yield Finding("not-seen", "warning", f"changes there may be lacking: {error}", path)
    for path in catalogue.unreadable():
        message = "this object is damaged or out of place, so its changes are lacking"
        yield Finding("not-seen", "warning", message, path)
