"""The journal has a line for each line about a removal or a hold, so that the loss of one shows."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from time import time

from ...backends.base import Backend
from ...backends.files import Entry
from ...journal.lines import Line, LineType, new_line, parse_line, subject
from ...journal.shelf import is_of_record
from ...model.hold import HoldLine, parse_hold
from ...model.removal import Removal, parse_removal
from ...root.removals import is_shard, lines_of, read_shard
from ...transfer.concurrency import ordered_map
from .history import History
from .index import Index

_START = "removal "
_RANGE = (subject(_START), subject(f"{_START}~"))


def _name(file: str, line: Removal | HoldLine) -> str:
    return f"{_START}{file} {line.check}"


def file_in(line: Line) -> str:
    return str(line.fields["key"].removeprefix(_START).partition(" ")[0])


def check_in(line: Line) -> str:
    return str(line.fields["key"].rpartition(" ")[2])


class RecordWatch:
    def __init__(self, index: Index, history: History, copy: str, backend: Backend) -> None:
        self._index = index
        self._history = history
        self._copy = copy
        self._backend = backend

    def _read(self, file: str) -> dict[str, Removal | HoldLine]:
        texts = lines_of(read_shard(self._backend, file))
        lines = filter(None, (parse_removal(x) if is_shard(file) else parse_hold(x) for x in texts))
        return {_name(file, line): line for line in lines}

    def look(self, listed: Mapping[str, Entry]) -> None:
        """Read the record's files that have changed, and note their new lines."""
        stamps = {file: f"{self._copy} {entry.lasting_stamp}" for file, entry in listed.items()}
        known = json.loads(self._index.note("record") or "{}")
        changed = sorted(x for x in stamps.keys() | known.keys() if stamps.get(x) != known.get(x))
        jobs = self._backend.default_jobs() if self._backend.remote else 1
        for file, lines in zip(changed, ordered_map(self._read, changed, jobs), strict=True):
            self._keep(file, lines)
        self._index.set_note("record", json.dumps(stamps))

    def _keep(self, file: str, lines: Mapping[str, Removal | HoldLine]) -> None:
        def work(db: sqlite3.Connection) -> None:
            db.execute("DELETE FROM record WHERE file = ?", [file])
            query = "INSERT OR IGNORE INTO record VALUES (?, ?)"
            db.executemany(query, ((subject(name), file) for name in lines))
            unknown = (name for name in lines if not self._history.line(name))
            self._index.add(db, self._copy, [_line_about(name, lines[name]) for name in unknown])

        self._index.write(work)

    def _absent(self, condition: str) -> Iterator[tuple[str, Line]]:
        query = f"""SELECT copy, line FROM subjects s WHERE {condition} AND key BETWEEN ? AND ?
            AND NOT EXISTS (SELECT 1 FROM record r WHERE r.key = s.key)"""
        for copy, text in self._index.ask(query, self._copy, *_RANGE):
            if (line := parse_line(text)).type == LineType.REMOVAL and is_of_record(file_in(line)):
                yield copy, line

    def lost(self) -> list[Line]:
        """The lines that this root's record has had, and lacks now."""
        for file in {file_in(line) for _, line in self._absent("copy = ?")}:
            self._keep(file, self._read(file))  # The journal may be newer than our look.
        return [line for _, line in self._absent("copy = ?")]

    def accept_losses(self) -> None:
        for line in self.lost():
            self._history.write(LineType.ACCEPT, line.fields["key"], detail=file_in(line))

    def own(self) -> list[Line]:
        query = "SELECT line FROM subjects WHERE copy = ? AND key BETWEEN ? AND ?"
        return [parse_line(text) for (text,) in self._index.ask(query, self._copy, *_RANGE)]

    def unheard_takedowns(self) -> list[tuple[str, Line]]:
        """Those in other copies' records that this root's lacks, each with that copy."""
        return [each for each in self._absent("copy != ?") if each[1].fields.get("takedown")]


def _line_about(name: str, removal: Removal | HoldLine) -> Line:
    fields: dict[str, object] = {"key": name, "id": removal.id, "action": removal.action}
    if isinstance(removal, Removal) and removal.is_takedown:
        fields["takedown"] = True
    return new_line(LineType.REMOVAL, time(), fields)
