"""One root's catalogue, joined with what the audit's history says about its objects."""

import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from ...catalogue.catalogue import Catalogue, Rows
from ...catalogue.database import packed
from ...catalogue.sqlite import connect, uri_of
from ...model.errors import OcflStoreError, RefusedError
from ...root.record_index import RecordIndex
from ..local_files import has_usual_server
from .findings import BEGINS_WITH_VANISHED
from .history import AGES, DAY, Row, key_of, row_of
from .succession import fate_of

_NO_HISTORY = """(SELECT NULL AS key, NULL AS checked, NULL AS failing_since, NULL AS findings,
    NULL AS id, NULL AS path, NULL AS digest, 0 AS changed, 0 AS cold WHERE 0)"""


class Checks(NamedTuple):
    """What the audit's history says about a root's objects. Times are in UTC."""

    never: int
    failing: int
    vanished: int
    changed: int
    """Those that have changed since their last check."""
    cold: int
    oldest: str | None
    newest: str | None
    by_age: dict[str, int]

    def in_words(self) -> str:
        dates = sorted({time[:10] for time in (self.oldest, self.newest) if time})
        if not dates:
            return "never"
        remarks = {
            "never audited": self.never,
            "changed since": self.changed,
            "archived and unread": self.cold,
            "failing": self.failing,
        }
        words = (f"{number:,} {text}" for text, number in remarks.items() if number)
        return "; ".join([" to ".join(dates), *words])


class Totals(NamedTuple):
    refreshed: float | None
    objects: int
    versions: int
    files: int
    bytes: int
    stored_bytes: int
    drafts: int

    @classmethod
    def of(cls, row: Sequence[Any]) -> "Totals":
        refreshed, *sums = row
        return cls(refreshed, *map(int, sums))


class CataloguedCopy(NamedTuple):
    """One object in one root."""

    id: bytes
    digest: str
    versions: int
    algorithm: str
    is_draft: bool
    is_damaged: bool
    stored_bytes: int


def shown_time(seconds: float | None) -> str | None:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}" if seconds else None


class Standing:
    def __init__(self, catalogue: Catalogue, state: str, object_id: str | None) -> None:
        """With `object_id`, everything is about that object alone."""
        self.catalogue = catalogue
        self.state = state
        self.id = object_id
        self._uri = uri_of(state, read_only=True)
        self._attached: sqlite3.Connection | None = None
        self._history = self._history_rows() if os.path.exists(state) else _NO_HISTORY
        self._follow_renamings()
        self._only = "o.id = ?" if object_id else "1"
        self._values = [packed(object_id)] if object_id else []
        # The history's key of an object is the letter i (x'69') followed by its id.
        self._joined = f"""objects o LEFT JOIN {self._history} h
            ON h.key = CAST(x'69' || o.id AS BLOB) WHERE o.id NOT NULL"""

    def _history_rows(self) -> str:
        root = self.catalogue.root
        try:
            with closing(connect(self.state, read_only=True)) as db:
                if not (present := {row[1] for row in db.execute("PRAGMA table_info(objects)")}):
                    return _NO_HISTORY
                numbers = dict(db.execute("SELECT name, number FROM roots"))
        except sqlite3.Error as error:
            raise RefusedError(f"cannot read the audit's history {self.state}: {error}") from error
        number = numbers.get(root.identity)
        if number is None and root.name in numbers and has_usual_server(root):
            number = numbers[root.name]  # as the first release knew it
        added = ", ".join(
            name if name in present else f"0 AS {name}" for name in ("changed", "cold")
        )
        columns = f"key, checked, failing_since, findings, id, path, digest, {added}"
        query = f"(SELECT {columns} FROM audit.objects WHERE root = {int(number or 0)})"
        return query if number else _NO_HISTORY

    def _follow_renamings(self) -> None:
        """Until the next audit, a renamed object's failure stands under its old identifier."""
        if self._history == _NO_HISTORY:
            return
        moves: dict[bytes, bytes] = {}
        root, index = self.catalogue.root, RecordIndex(self.catalogue.root.backend)
        for row in self._history_where("findings NOT NULL"):
            with suppress(OcflStoreError):
                if row.id and index.mentions(row.id) and (fate := fate_of(root, row)) and fate.id:
                    key = key_of(fate.id)
                    if not self._history_where("key = ? AND checked >= ?", key, row.checked or 0):
                        moves[key] = row.key
        if moves:
            pairs = ", ".join(f"(x'{new.hex()}', x'{old.hex()}')" for new, old in moves.items())
            keys = ", ".join(f"x'{key.hex()}'" for key in (*moves, *moves.values()))
            self._history = f"""(SELECT * FROM {self._history} WHERE key NOT IN ({keys}) UNION ALL
                SELECT m.column1, checked, failing_since, findings,
                    CAST(substr(m.column1, 2) AS TEXT), path, NULL, changed, cold
                FROM (VALUES {pairs}) m JOIN {self._history} ON key = m.column2)"""

    def _attach(self, db: sqlite3.Connection) -> None:
        if db is not self._attached and self._history != _NO_HISTORY:
            db.execute("ATTACH ? AS audit", [self._uri])
            self._attached = db

    def _one(self, query: str, *values: Any) -> Any:
        def ask(db: sqlite3.Connection) -> Any:
            self._attach(db)
            return next(iter(db.execute(query, values).fetchall()), None)

        return self.catalogue.ask(ask)

    def prepare(self, cached: bool) -> None:
        if self.id and not (cached and self.catalogue.totals()):
            self.catalogue.refresh_one(self.id)
        elif not self.id:
            self.catalogue.prepare(cached)
        self.catalogue.setbacks.raise_any("; the status would be incomplete")

    def totals(self) -> Totals:
        if not self.id and (totals := self.catalogue.totals()):
            return Totals.of(totals)
        sums = "total(versions), total(files), total(bytes), total(stored_bytes), total(is_mutable)"
        query = f"SELECT max(read_at), count(id), {sums} FROM objects o WHERE {self._only}"
        return Totals.of(self._one(query, *self._values))

    def checks(self) -> Checks:
        now = time.time()
        if self._history == _NO_HISTORY:
            by_age = dict.fromkeys(dict(AGES), 0)
            return Checks(self.totals().objects, 0, 0, 0, 0, None, None, by_age)
        # A check in the future counts as none, as it does for the audit.
        starts = (now - days * DAY if days else 0 for _, days in AGES)
        ages = (f"total(h.checked BETWEEN {start} AND {now})" for start in starts)
        is_other = "substr(h.digest, 1, 32) != o.digest AND NOT o.is_mutable"
        oldest, newest, objects, failing, changed, cold, *within = self._one(
            f"""SELECT min(h.checked), max(h.checked), count(*), count(h.failing_since),
                total(h.checked AND (h.changed OR {is_other})), total(h.cold), {", ".join(ages)}
            FROM {self._joined} AND {self._only}""",
            *self._values,
        )
        (vanished,) = self._one(
            f"""SELECT count(*) FROM {self._history} h WHERE findings NOT NULL AND findings LIKE ?
            AND NOT EXISTS (SELECT 1 FROM objects o WHERE o.id = substr(h.key, 2)) AND ?""",
            BEGINS_WITH_VANISHED,
            not self.id,
        )
        counts = [int(upto - newer) for newer, upto in zip([0, *within], within, strict=False)]
        return Checks(
            objects - sum(counts),
            failing,
            vanished,
            int(changed),
            int(cold),
            shown_time(oldest),
            shown_time(newest),
            dict(zip(dict(AGES), counts, strict=True)),
        )

    def _copies_where(self, condition: str) -> str:
        return f"""SELECT o.id, o.digest, o.versions, o.algorithm, o.is_mutable,
            o.lost OR h.failing_since NOT NULL AS is_damaged, o.stored_bytes
            FROM {self._joined} AND {condition}"""

    def copies(self) -> Iterator[CataloguedCopy]:
        rows = self.catalogue.rows(self._copies_where(self._only), self._values, self._attach)
        return map(CataloguedCopy._make, rows)

    def last_checks(self) -> Rows:
        """Each checked object's id, the time, and whether it is failing and cold."""
        query = f"""SELECT o.id, h.checked, h.failing_since NOT NULL AS is_failing, h.cold
            FROM {self._joined} AND {self._only} AND h.checked"""
        return self.catalogue.rows(query, self._values, self._attach)

    def _history_where(self, condition: str, *values: Any) -> list[Row]:
        query = f"""SELECT key, id, path, 0, digest, NULL, checked, failing_since, findings,
            NULL, NULL, cold, changed FROM {self._history} WHERE {condition}"""

        def ask(db: sqlite3.Connection) -> list[Row]:
            self._attach(db)
            return list(map(row_of, db.execute(query, values).fetchall()))

        return self.catalogue.ask(ask)

    def failures(self, limit: int) -> list[Row]:
        return self._history_where("findings NOT NULL ORDER BY failing_since, key LIMIT ?", limit)

    def last_check(self) -> Row | None:
        return next(iter(self._history_where("key = ?", key_of(self.id))), None)

    def copy_of(self, object_id: bytes) -> CataloguedCopy | None:
        row = self._one(self._copies_where("o.id = ?"), object_id)
        return CataloguedCopy._make(row) if row else None

    def count_lacking_files(self) -> int:
        """The number of objects that lack files, but do not fail their audit."""
        query = f"""SELECT count(*) FROM {self._joined} AND {self._only}
            AND o.lost AND h.failing_since IS NULL"""
        return int(self._one(query, *self._values)[0])

    def sizes_up_to(self, object_id: bytes, version: int) -> dict[tuple[bytes, int], int]:
        """Each file's size, by its path and the first version that has those bytes there."""
        query = """SELECT f.path, f.first, ifnull(f.size, 0) FROM files f
            JOIN objects o ON o.number = f.object WHERE o.id = ? AND f.first <= ?"""
        rows = self.catalogue.ask(lambda db: db.execute(query, (object_id, version)).fetchall())
        return {(path, first): size for path, first, size in rows}

    def history_up_to(self, object_id: bytes, version: int, *, with_digests: bool) -> Any:
        return self._one(
            f"""SELECT v.{"history" if with_digests else "outline"} FROM versions v
            JOIN objects o ON o.number = v.object WHERE o.id = ? AND v.number = ?""",
            object_id,
            version,
        )
