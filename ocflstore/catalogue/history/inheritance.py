"""What a copy knows before it has written anything: its original's lines, and earlier releases'."""

import os
import sqlite3
import time
from itertools import islice

from ...journal import marker
from ...journal.chain import Chain
from ...journal.lines import Line, LineType, new_line, parse_line, subject
from ...model.errors import RefusedError
from ...root.root import Root
from . import takeover
from .history import History
from .index import Index
from .local import LocalShelf

_BATCH = 5000
_OF_A_CHECK = ("checked", "read", "cold", "stamp", "changed")
_OF_AN_EVENT = ("type", "time", "order", "detail", "from", "files", "failed", "taken_over")


def inherit(index: Index, copy: str, former: str | None, chain: Chain, root: Root) -> None:
    """`former` is the copy that the index last knew at this place."""
    if _has_lines(index, copy):
        return
    newest_first = sorted(chain.parts, key=lambda part: part.name.label, reverse=True)
    family = marker.family_of(copy)
    relatives = [p.name.copy for p in newest_first if marker.family_of(p.name.copy) == family]
    # A root that has lost its marker has no relatives, and only its place tells what it was.
    here = [p.name.copy for p in newest_first if p.head.origin.root == root.name]
    candidates = dict.fromkeys((former, *relatives, *here))
    candidates[marker.name_without_marker(root.identity)] = None
    if not (original := next((x for x in candidates if x and _has_lines(index, x)), None)):
        return
    # Without a marker, a root is known by its place, and each check by its object's stamp alone.
    is_same = marker.is_without_marker(original)

    def work(db: sqlite3.Connection) -> None:
        texts = (text for _, text in index.in_order("line", "copy = ?", original))
        lines = filter(None, (_inherited(parse_line(text), is_same) for text in texts))
        while batch := list(islice(lines, _BATCH)):
            index.add(db, copy, batch)

    index.write(work)


def forget_strangers(index: Index, own: set[str]) -> None:
    """Drop the lines of all copies but the `own` ones, since they are of another archive."""

    def work(db: sqlite3.Connection) -> None:
        for table in ("subjects", "unsaved"):
            db.execute(f"DELETE FROM {table} WHERE copy NOT IN ({marks})", sorted(own))

    marks = ",".join("?" * len(own))
    index.write(work)


def _has_lines(index: Index, copy: str) -> bool:
    return bool(index.ask("SELECT 1 FROM subjects WHERE copy = ? LIMIT 1", copy))


def _inherited(line: Line, keeps_checks: bool) -> Line | None:
    """It keeps its order, so whatever the new copy has said by itself goes before it."""
    fields = {name: value for name, value in line.fields.items() if name not in _OF_AN_EVENT}
    if line.type in (LineType.REMOVAL, LineType.ACCEPT):
        return line
    if line.type == LineType.RUN:
        return line if keeps_checks else None
    if "key" in fields or line.type == LineType.GONE:
        return None
    if line.type == LineType.CHECK:
        fields["checked"] = line.fields["time"]
    if not keeps_checks:
        fields = {name: value for name, value in fields.items() if name not in _OF_A_CHECK}
    return new_line(LineType.SEEN, line.time, fields, line.order)


def take_over(index: Index, history: History, copy: str, local: LocalShelf, root: Root) -> None:
    """Take the rows that an earlier release has in the state file, unless the journal has them."""
    try:
        status = os.stat(local.file)
    except OSError:
        return
    stamp = f"{status.st_size} {status.st_mtime_ns}"
    if index.note("state") == stamp:
        return
    with local.reading("objects") as old:
        number = takeover.number_of(old, root) if old else None
        if (
            old
            and number is not None
            and not _is_taken(index, key := takeover.key_for(old, number))
        ):

            def work(db: sqlite3.Connection) -> None:
                lines = takeover.lines_from(old, number, history.usual_path)
                while batch := list(islice(lines, _BATCH)):
                    index.add(db, copy, batch)
                index.add(db, copy, [new_line(LineType.TAKEOVER, time.time(), {"key": key})])

            try:
                index.write(work)
            except (ValueError, TypeError, LookupError) as error:
                message = f"{local.file} is unusable ({error!r}); move it away to start anew"
                raise RefusedError(message) from error
    index.set_note("state", stamp)


def _is_taken(index: Index, key: str) -> bool:
    return bool(index.ask("SELECT 1 FROM subjects WHERE key = ?", subject(key)))
