"""The audit's history as releases 1.0.0 and 1.1.0 kept it, turned into lines of the journal.

Its rows stay where they are, so that those releases can go on using the file.
"""

import json
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from ...backends.base import Backend
from ...backends.files import Entry
from ...backends.locate import address_of
from ...journal.findings import LOSSES, typed
from ...journal.lines import Line, LineType, Mark, Row, fields_of, new_line
from ...model.digests import digest_of
from ...model.errors import OcflStoreError
from ...model.findings import Finding
from ...root.root import Root
from ...root.walk.sighting import Sighting
from .history import SCAN

_SIZE_ONLY = "size "


def number_of(db: sqlite3.Connection, root: Root) -> int | None:
    """The first release knew a bucket by a URL that does not name its server."""
    query = "SELECT name, number FROM roots WHERE number IN (SELECT root FROM objects)"
    numbers: dict[str, int] = dict(db.execute(query))
    if root.identity in numbers or root.name not in numbers:
        return numbers.get(root.identity)
    with suppress(OcflStoreError):
        if address_of(root.backend.location) == root.identity:
            return numbers[root.name]
    query = "SELECT path FROM objects WHERE root = ? LIMIT 20"
    paths = [os.fsdecode(path) for (path,) in db.execute(query, [numbers[root.name]])]
    return numbers[root.name] if any(any(root.backend.entries(path)) for path in paths) else None


def key_for(db: sqlite3.Connection, number: int) -> str:
    """It changes whenever an earlier release has audited the root again."""
    query = "SELECT count(*), max(seen), max(checked), total(versions) FROM objects WHERE root = ?"
    sums = db.execute(query, [number]).fetchone()
    return f"history {digest_of('sha256', ascii(sums).encode())[:16]}"


def lines_from(
    db: sqlite3.Connection, number: int, usual_path: Callable[[str | None], str | None]
) -> Iterator[Line]:
    now, scanned = time.time(), 0.0
    cursor = db.execute("SELECT * FROM objects WHERE root = ?", [number])
    columns = [column[0] for column in cursor.description]
    for values in cursor:
        old = dict(zip(columns, values, strict=True))
        row = _row(old)
        fields = fields_of(row, usual_path(row.id)) | {"taken_over": True}
        last = min(now, max(old["seen"], row.checked or 0, row.failing_since or 0))
        scanned = max(scanned, old["seen"] if old["seen"] <= now else 0)
        if any(finding.code in LOSSES for finding in row.findings):
            yield new_line(LineType.LOSS, row.failing_since or last, fields, int(last * 1000) - 1)
        if fields.pop("checked", None):
            yield new_line(LineType.CHECK, row.checked or 0, fields, int(last * 1000))
        else:
            yield new_line(LineType.SEEN, last, fields)
    yield new_line(LineType.RUN, scanned, {"key": SCAN, "action": "audit"})


def _row(old: dict[str, Any]) -> Row:
    digest, _, size = (old.get("sizes") or "").partition(" ")
    stamp = old.get("stamp")
    return Row(
        key=old["key"],
        id=old["id"],
        path=os.fsdecode(old["path"]),
        mark=Mark(old["versions"], old["digest"]),
        stamp=f"{_SIZE_ONLY}{old['inventory_size']}" if stamp is None else stamp,
        is_changed=bool(old.get("changed")),
        checked=old["checked"],
        failing_since=old["failing_since"],
        findings=tuple(typed(Finding(*each)) for each in json.loads(old["findings"] or "[]")),
        size=int(size) if size and (old["digest"] or "").startswith(digest) else None,
        is_cold=bool(old.get("cold")),
        draft=old.get("draft"),
    )


def is_old_stamp(stamp: str | None) -> bool:
    return " " in (stamp or "")


def fits_old_stamp(row: Row, backend: Backend, sighting: Sighting, inventory: Entry) -> bool:
    """Whether the object is unchanged, by the rule of the release that made the row."""
    if (row.stamp or "").startswith(_SIZE_ONLY):
        is_older = inventory.modified < (row.checked or 0)
        return is_older and row.stamp == f"{_SIZE_ONLY}{inventory.size}"
    modified = int(inventory.modified) if inventory.stamp else inventory.modified
    stamp, drafted = f"{inventory.size} {modified} {inventory.stamp}", sighting.draft_stamp(backend)
    return row.stamp == (f"{stamp} {drafted}" if drafted else stamp)
