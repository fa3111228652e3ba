"""The scan that begins an audit: which objects there are, without reading their content."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from ...backends.base import Backend
from ...backends.files import Entry
from ...catalogue.catalogue import Catalogue
from ...model.errors import RefusedError, Setbacks, StorageError
from ...model.findings import Finding
from ...model.inventory import Inventory
from ...model.paths import ancestors, is_utf8
from ...root.inventories import read_id
from ...root.root import Root
from ...root.validate import check_top
from ...root.walk.sighting import Sighting
from ...root.walk.uncommitted import BUSY
from ...transfer.concurrency import ordered_map
from ...validation.report import Report, unchecked
from .. import spread
from ..handle import Handle
from ..report import Tally
from ..runner import Runner, Task
from .examine import against_history, busy, committed, is_being_written, place_of, vanished
from .history import AuditHistory, Row, key_of
from .succession import lineage_of, note_heir, recorded_end, recorded_mark

_CHUNK = 2000


def scan(
    runner: Runner, handle: Handle, history: AuditHistory, catalogue: Catalogue | None, tally: Tally
) -> tuple[Finding, ...]:
    """Bring the history and `catalogue` up to date, and return the faults of the root itself."""
    root = handle.root
    started = time.time()
    report = Report(root.spec)
    check_top(root, root.backend.uncached(), report)
    unlisted = Setbacks()
    sightings = spread.walk(runner, handle, unlisted, report, whole=catalogue is not None)
    if catalogue:
        sightings = (sighting for sighting, _ in catalogue.refreshing(sightings, unlisted))
    note_objects(runner, handle, history, sightings, started)
    root.refresh()  # if its disk has gone meanwhile, its objects have not vanished
    for path in (finding.path or "" for finding in report.findings if finding.code == BUSY):
        if not history.at(path) and is_being_written(root.backend, path):
            tally.add(busy(None, path))
    unreadable = unlisted.errors
    explained = set(unreadable)
    for row in _missed(root, history, started):
        note_gone(root, history, row, started)
        explained.update((row.path, *ancestors(row.path)))
    errors = (finding for finding in report.findings if finding.severity == "error")
    faults = [finding for finding in errors if not _is_explained(finding, explained, history)]
    faults += [
        unchecked(error.code, error, path)
        for path, error in sorted(unreadable.items())
        if not history.at(path)  # an object's own check reports it
    ]
    return tuple(faults)


def note_gone(root: Root, history: AuditHistory, row: Row, when: float) -> None:
    if recorded_end(root, row):  # it is due, and its check reports the removal
        history.note_seen([row._replace(is_changed=True)], when)
    else:
        history.note_checked([(vanished(row).row._replace(checked=row.checked), 0)])


def note_objects(
    runner: Runner,
    handle: Handle,
    history: AuditHistory,
    sightings: Iterator[Sighting],
    when: float,
) -> None:
    pairs = ((each, history.at(each.path)) for each in sightings)
    if runner.is_elsewhere:
        observed = runner.map(_Observe(handle), pairs)
    else:
        observed = ordered_map(_Observe(handle).one, pairs, handle.root.reading_threads)
    rows = (_compared(handle, history, *pair) for pair in observed if pair)
    while seen := list(islice(rows, _CHUNK)):
        history.note_seen(seen, when)
        history.note_checked((row, 0) for row in seen if row.findings)


def _is_explained(finding: Finding, folders: set[str], history: AuditHistory) -> bool:
    """A lost or wrecked object leaves a fault in the hierarchy, which is no second loss."""
    path = finding.path or ""
    return path in folders or any(map(history.at, (path, *ancestors(path))))


@dataclass
class _Observe(Task[tuple[Sighting, Row | None], tuple[Row, Inventory | None] | None]):
    handle: Handle

    def one(self, item: tuple[Sighting, Row | None]) -> tuple[Row, Inventory | None] | None:
        try:
            return _observe(self.handle.root, *item)
        except StorageError as error:
            return self.failed(item, error)

    def failed(self, item: tuple[Sighting, Row | None], error: Exception) -> tuple[Row, None]:
        """The check will meet it again, and report it."""
        sighting, known = item
        row = known or Row(key_of(None, sighting.path), None, sighting.path)
        return row._replace(is_changed=True), None


def _observe(
    root: Root, sighting: Sighting, known: Row | None
) -> tuple[Row, Inventory | None] | None:
    """The inventory is read only if the object is new, or its stamp has changed."""
    backend, path = root.backend, sighting.path
    entry = sighting.inventory(backend)
    size = entry.size if entry else None
    stamp = _stamp_of(backend, sighting, entry) if entry else ""
    if known and known.stamp is None and entry and size == known.inventory_size:
        # The first release kept no stamp, so the inventory's own time must tell.
        known = known._replace(stamp=stamp if entry.modified < (known.checked or 0) else "")
    if known and not known.is_astray and stamp == known.stamp:
        return known, None
    inventory = committed(backend, path)
    object_id = inventory.id if inventory else read_id(backend, path)
    if object_id and not is_utf8(object_id):
        object_id = None
    place = None
    with suppress(RefusedError):
        place = root.locate(object_id) if object_id and root.layout_file.layout else path
    if place != path and root.layout_file.migrating:
        return None
    if known and not known.is_astray and (inventory is None or place != path):
        return known._replace(is_changed=True), None
    key = key_of(object_id if place == path else None, path)
    return Row(key, object_id, path, inventory_size=size, stamp=stamp, is_changed=True), inventory


def _stamp_of(backend: Backend, sighting: Sighting, inventory: Entry) -> str:
    """A text that changes with the root inventory and with the draft."""
    # A listing may tell the time more exactly than a look at one key does.
    modified = int(inventory.modified) if inventory.stamp else inventory.modified
    stamp = f"{inventory.size} {modified} {inventory.stamp}"
    drafted = sighting.draft_stamp(backend)
    return f"{stamp} {drafted}" if drafted else stamp


def _compared(handle: Handle, history: AuditHistory, row: Row, inventory: Inventory | None) -> Row:
    """The row to store. It has findings only if the object's history is newly found broken."""
    if inventory is None:
        return row._replace(findings=())
    root, earlier = handle.root, history.get(row.key) or row
    is_unknown = not (earlier.mark.digest or row.is_astray or row.key in history.excused)
    if is_unknown and handle.index.mentions(inventory.id):
        lineage = lineage_of(root.backend, inventory.id, earlier)
        earlier = earlier._replace(mark=recorded_mark(lineage, inventory.id))
    mark, findings = against_history(root.backend, row.path, inventory, earlier)
    if mark.is_reset:  # its identifier may have been used again after a renaming
        note_heir(root, history, earlier, 0)
    return row._replace(
        mark=mark,
        checked=earlier.checked,
        failing_since=time.time(),
        findings=findings,
        draft=None if mark.is_reset else earlier.draft,
    )


def _missed(root: Root, history: AuditHistory, started: float) -> Iterator[Row]:
    """A scan can miss an object that is being moved, so each is looked for by its id."""
    for row in history.unseen(started):
        try:
            path = None if row.is_astray else place_of(root, row)
        except StorageError:  # the check will meet it again, and report it
            continue
        if row.is_astray:
            history.forget(row.key)
        elif path:
            history.note_seen([row._replace(path=path)], started)
        else:
            yield row
