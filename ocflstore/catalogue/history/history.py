"""What the journal knows of one copy's objects, and the new lines that jobs add to that."""

import json
import os
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from ...journal.findings import LOSSES
from ...journal.lines import (
    Fields,
    Line,
    LineType,
    Mark,
    Row,
    fields_of,
    key_of,
    new_line,
    parse_line,
    row_of,
    subject,
)
from ...model.errors import LayoutError
from ...model.removal import short
from ...root.root import Root
from ..sqlite import marks
from .index import Index

SCAN = "scan"
"""The key of the line that an audit writes after it has walked the whole root."""
ACCEPTED = "object "
"""With an id, the key of the line by which a person has accepted that object's loss."""
_ROWS = """SELECT s.key, p.path, s.line FROM subjects s LEFT JOIN places p ON p.key = s.key
    WHERE s.copy = ? AND s.is_held"""
_PLACE = """INSERT INTO places VALUES (?1, ?2, ?3)
    ON CONFLICT DO UPDATE SET path = ?2, seen = iif(?3, ?3, seen) WHERE ?3 OR path != ?2"""
_BATCH = 900


class Happening(NamedTuple):
    """What a line says besides the state of its object."""

    type: LineType
    time: float | None = None
    """None for now."""
    fields: Mapping[str, object] = {}
    is_late: bool = False
    """Such a line is kept, but does not replace a later one."""


_Change = tuple[Row, list[Happening]]


class History:
    def __init__(self, index: Index, copy: str, root: Root) -> None:
        self._index = index
        self._copy = copy
        self._root = root
        self.excused: set[bytes] = set()
        """The keys that a person has had forgotten in this run, whatever the record says."""

    def usual_path(self, object_id: str | None) -> str | None:
        with suppress(LayoutError):
            if object_id and (layout := self._root.layout_file.layout):
                return self._root.mapped(layout, object_id)
        return None

    def _is_usual(self, row: Row) -> bool:
        """Quicker than `usual_path`, since the row's path is known to be a safe place."""
        with suppress(Exception):  # A layout may be anybody's code.
            layout = self._root.layout_file.layout
            return bool(row.id and layout and layout.path(row.id) == row.path)
        return False

    # Reading.

    def _row(self, key: bytes, path: bytes | None, text: bytes) -> Row:
        fields = json.loads(text)
        place = os.fsdecode(path) if path else fields.get("path")
        # An object that the layout cannot place gets a path at which nothing can be found.
        return row_of(key, place or self.usual_path(fields["id"]) or "extensions/none", fields)

    def _select(self, condition: str, *values: object) -> list[Row]:
        found = self._index.ask(f"{_ROWS} AND {condition}", self._copy, *values)
        return [self._row(*each) for each in found]

    def get(self, key: bytes) -> Row | None:
        return next(iter(self._select("s.key = ?", key)), None)

    def is_empty(self) -> bool:
        query = "SELECT 1 FROM subjects WHERE copy = ? AND is_held LIMIT 1"
        return not self._index.ask(query, self._copy)

    def unknown(self, rows: list[Row]) -> Iterator[Row]:
        """Those of the rows whose objects this copy is not known to hold."""
        for batch in filter(None, _batches(rows)):
            held = {key for key, (_, line) in self._stored(list(batch)).items() if line}
            yield from (row for key, row in batch.items() if key not in held)

    def at(self, path: str) -> Row | None:
        return self.at_each([path])[0]

    def at_each(self, paths: list[str]) -> list[Row | None]:
        """This needs `find_places` first. Of several at one path, the first key counts."""
        query = f"""SELECT s.key, p.path, s.line FROM places p CROSS JOIN subjects s
            WHERE p.path IN ({marks(len(paths))}) AND s.copy = ? AND s.key = p.key AND s.is_held"""
        places = list(map(os.fsencode, paths))
        found = sorted(self._index.ask(query, *places, self._copy), reverse=True)
        rows = {path: self._row(key, path, text) for key, path, text in found}
        return list(map(rows.get, places))

    def note_unchanged(self, stamps: dict[str, str], when: float) -> set[str]:
        """`note_found` for the paths whose objects have these stamps, which it returns.

        Nearly all of a scan's objects go this way, so their lines are not even read.
        """
        query = f"""SELECT p.path, p.key, s.stamp FROM places p CROSS JOIN subjects s
            WHERE p.path IN ({marks(len(stamps))}) AND s.copy = ? AND s.key = p.key AND s.is_held"""
        found = self._index.ask(query, *map(os.fsencode, stamps), self._copy)
        claims = Counter(place for place, _, _ in found)
        same = {
            path: key
            for place, key, stamp in found
            if claims[place] == 1 and stamp and stamps[path := os.fsdecode(place)] == stamp
            if key != key_of(None, path)
        }
        if same:
            update = "UPDATE places SET seen = ? WHERE key = ?"
            self._index.write(lambda db: db.executemany(update, ((when, x) for x in same.values())))
        return set(same)

    def find_places(self) -> None:
        """Work out the paths that lines have left out."""
        for keys in self._keys("p.key IS NULL", "s.key"):
            self.note_found(self._page(keys, "1"), 0)

    def _keys(self, condition: str, order: str, *values: object) -> Iterator[list[bytes]]:
        query = _ROWS.replace("s.key, p.path, s.line", "s.key")
        return self._index.queue(f"{query} AND {condition} ORDER BY {order}", self._copy, *values)

    def _page(self, keys: list[bytes], condition: str, *values: object) -> list[Row]:
        found = self._select(f"{condition} AND s.key IN ({marks(len(keys))})", *values, *keys)
        rows = {row.key: row for row in found}
        return [rows[key] for key in keys if key in rows]

    def rows_where(self, condition: str, order: str, *values: object) -> Iterator[Row]:
        """They are chosen at once. One that another run has dealt with since is left out.

        The SQL may name the columns of `subjects`, as `s`.
        """
        for keys in self._keys(condition, order, *values):
            yield from self._page(keys, condition, *values)

    def counts_by(self, group: str, condition: str) -> list[tuple[int, int]]:
        query = f"""SELECT {group}, count(*) FROM subjects s
            WHERE s.copy = ? AND s.is_held AND {condition} GROUP BY 1 ORDER BY 1"""
        return self._index.ask(query, self._copy)

    def count(self, condition: str) -> int:
        return sum(number for _, number in self.counts_by("NULL", condition))

    def count_among_first(self, counted: str, condition: str, order: str, first: int) -> int:
        query = f"""SELECT count(*) FROM (SELECT {counted} AS is_counted FROM subjects s
            WHERE s.copy = ? AND s.is_held AND {condition} ORDER BY {order} LIMIT ?)
            WHERE is_counted"""
        return int(self._index.ask(query, self._copy, first)[0][0])

    def unseen(self, since: float) -> Iterator[Row]:
        return self.rows_where("ifnull(p.seen, 0) NOT BETWEEN ? AND ?", "s.key", since, time.time())

    def failing(self, checked_before: float = float("inf")) -> Iterator[Row]:
        now = time.time()
        condition = "s.is_failing AND (ifnull(s.checked, 0) < ? OR s.checked > ?)"
        return self.rows_where(condition, "s.checked, s.key", checked_before, now)

    def due(self, checked_before: float) -> Iterator[Row]:
        """A run under a wrong clock must not excuse an object from the checks of years."""
        is_unchecked = f"s.checked IS NULL OR s.changed OR s.checked > {time.time()}"
        condition = f"NOT s.is_failing AND ({is_unchecked} OR s.checked < ?)"
        return self.rows_where(
            condition, f"iif({is_unchecked}, NULL, s.checked), s.key", checked_before
        )

    def line(self, name: str) -> Line | None:
        """The last one with this key."""
        query = "SELECT line FROM subjects WHERE copy = ? AND key = ?"
        found = self._index.ask(query, self._copy, subject(name))
        return parse_line(found[0][0]) if found else None

    # Writing.

    def note_found(self, rows: Iterable[Row], when: float) -> None:
        """For objects that are as the journal knows them. That needs no line."""
        if listed := list(rows):
            self._index.write(lambda db: _place(db, listed, when))

    def note_seen(self, rows: Iterable[Row], when: float) -> None:
        self._update(rows, _seen, when)

    def note_checked(self, rows: Iterable[Row]) -> None:
        """A row that has findings is failing."""
        self._update(rows, _checked, 0)

    def note(self, changes: Iterable[_Change]) -> None:
        """For objects that a job has written to, which are therefore due."""
        listed = list(changes)
        happenings = {id(row): each for row, each in listed}

        def merge(known: Row | None, row: Row) -> _Change:
            state = _advanced(known or Row(row.key, row.id, row.path), row.mark)
            return state._replace(is_changed=True), happenings[id(row)]

        self._update((row for row, _ in listed), merge, 0)

    def _update(
        self, rows: Iterable[Row], merge: Callable[[Row | None, Row], _Change | None], when: float
    ) -> None:
        def work(db: sqlite3.Connection) -> None:
            for batch in _batches(listed):
                stored, lines, now = self._stored(list(batch)), [], time.time()
                for key, row in batch.items():
                    order, text = stored.get(key, (0, None))
                    known = row_of(key, row.path, json.loads(text)) if text else None
                    if (change := merge(known, row)) is not None:
                        lines += self._lines(known, *change, order, now)
                self._index.add(db, self._copy, lines)
            _place(db, listed, when)

        if listed := list(rows):
            self._index.write(work)

    def _stored(self, keys: list[bytes]) -> dict[bytes, tuple[int, bytes | None]]:
        """The order of each one's last line, and that line if it is of an object that is held."""
        query = f"""SELECT key, ord, iif(is_held, line, NULL) FROM subjects
            WHERE copy = ? AND key IN ({marks(len(keys))})"""
        found = self._index.ask(query, self._copy, *keys)
        return {key: (order, text) for key, order, text in found}

    def _lines(
        self, known: Row | None, row: Row, happenings: list[Happening], order: int, now: float
    ) -> list[Line]:
        usual = row.path if self._is_usual(row) else None
        state = fields_of(row, usual)
        if not happenings and not (known and fields_of(known, usual) == state):
            happenings = [Happening(LineType.SEEN)]
        lines = []
        for kind, when, more, is_late in happenings:
            fields = {**state, **more}
            if kind is LineType.CHECK:  # The line's own time is that of the check.
                del fields["checked"]
            # A line follows the one that it was made from, whatever the clocks have said.
            moment = now if when is None else when
            order = (
                min(order - 1, int(moment * 1000))
                if is_late
                else max(order + 1, int(moment * 1000))
            )
            lines.append(new_line(kind, moment, fields, order))
        return lines

    def forget(self, row: Row) -> None:
        fields = fields_of(Row(row.key, row.id, row.path), row.path)
        self._add(row.key, LineType.GONE, fields)

    def accept_loss(self, object_id: str) -> bool:
        """Forget the object here, and excuse what any copy has known of it. False if none has."""
        key = key_of(object_id)
        query = "SELECT 1 FROM subjects WHERE key = ? AND is_held"
        is_known = bool(self._index.ask(query, key))
        if row := self.get(key):
            self.forget(row)
        if is_known:
            self.write(LineType.ACCEPT, f"{ACCEPTED}{object_id}", id=object_id)
            self.excused.add(key)
        return is_known

    def write(self, kind: LineType, name: str, **fields: object) -> None:
        """A line that is about no object."""
        self._add(subject(name), kind, {"key": name, **fields})

    def _add(self, key: bytes, kind: LineType, fields: Fields) -> None:
        def work(db: sqlite3.Connection) -> None:
            now = time.time()
            last, _ = self._stored([key]).get(key, (0, None))
            order = max(last + 1, int(now * 1000))
            self._index.add(db, self._copy, [new_line(kind, now, fields, order)])

        self._index.write(work)


def _place(db: sqlite3.Connection, rows: list[Row], when: float) -> None:
    """With 0 for `when`, the time at which a scan found them stays as it is."""
    db.executemany(_PLACE, ((row.key, os.fsencode(row.path), when) for row in rows))


def _batches(rows: list[Row]) -> Iterator[dict[bytes, Row]]:
    """A key that comes again begins a new batch, since its line builds on the one before."""
    batch: dict[bytes, Row] = {}
    for row in rows:
        if row.key in batch or len(batch) == _BATCH:
            yield batch
            batch = {}
        batch[row.key] = row
    yield batch


def _advanced(known: Row, mark: Mark) -> Row:
    """A mark only ever moves on, unless a removal has taken it back.

    The findings go with that, since they may be about what has been erased.
    """
    if mark.is_reset:
        known = known._replace(mark=Mark(), size=None, draft=None, findings=(), failing_since=None)
    if mark.versions > known.mark.versions:
        return known._replace(
            mark=Mark(mark.versions, mark.digest and short(mark.digest)), size=None
        )
    return known


def _seen(known: Row | None, row: Row) -> _Change:
    state = _advanced(known or Row(row.key, row.id, row.path), row.mark)
    return state._replace(
        id=row.id, stamp=row.stamp, is_changed=state.is_changed or row.is_changed
    ), []


def _checked(known: Row | None, row: Row) -> _Change | None:
    if known is None:  # Another run has had it forgotten meanwhile.
        return None
    if _is_overtaken(row, known):
        if not row.findings:
            late = Happening(LineType.CHECK, row.checked, is_late=True)
            return (row, [late]) if row.checked else None
        row = row._replace(checked=known.checked)
    state = _advanced(known, row.mark)
    is_check = row.checked not in (None, known.checked)
    is_marked = short(row.mark.digest or "") == state.mark.digest
    had_lost = {finding.code for finding in state.findings}
    state = state._replace(
        is_changed=state.is_changed and not (is_check and state.stamp == row.stamp),
        checked=row.checked,
        findings=row.findings,
        failing_since=min(filter(None, (state.failing_since, row.failing_since)), default=None),
        size=row.size if is_marked and row.size is not None else state.size,
        is_cold=row.is_cold,
        read=row.read,
        draft=row.draft,
    )
    has_lost = any(each.code in LOSSES and each.code not in had_lost for each in row.findings)
    happenings = [Happening(LineType.LOSS)] if has_lost else []
    return state, [*happenings, *([Happening(LineType.CHECK, row.checked)] if is_check else [])]


def _is_overtaken(row: Row, known: Row) -> bool:
    """Whether another run has checked the object since."""
    return (row.checked or 0) < (known.checked or 0) <= time.time()
