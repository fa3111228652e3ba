"""The scan that begins an audit: which objects there are, without reading their content."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from ...catalogue.catalogue import Catalogue, next_batch
from ...catalogue.history.history import History
from ...catalogue.history.marks import committed
from ...catalogue.history.succession import lineage_of, note_heir, recorded_end, recorded_mark
from ...catalogue.history.takeover import fits_old_stamp, is_old_stamp
from ...journal.lines import Row, key_of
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
from .examine import against_history, busy, is_being_written, place_of, vanished

_CHUNK = 2000


def scan(
    runner: Runner, handle: Handle, history: History, catalogue: Catalogue | None, tally: Tally
) -> tuple[Finding, ...]:
    """Bring the journal and `catalogue` up to date, and return the faults of the root itself."""
    root = handle.root
    history.find_places()
    started = time.time()
    report = Report(root.spec)
    check_top(root, root.backend.uncached(), report)
    unlisted = Setbacks()
    sightings = spread.walk(runner, handle, unlisted, report, whole=catalogue is not None)
    if catalogue:
        sightings = (
            Sighting(*sighting[:3], facts.seal if facts else None)
            for sighting, facts in catalogue.refreshing(sightings, unlisted)
        )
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


def note_gone(root: Root, history: History, row: Row, when: float) -> None:
    if recorded_end(root, row):  # it is due, and its check reports the removal
        history.note_seen([row._replace(is_changed=True)], when)
    else:
        history.note_checked([vanished(row).row._replace(checked=row.checked)])


def note_objects(
    runner: Runner,
    handle: Handle,
    history: History,
    sightings: Iterator[Sighting],
    when: float,
) -> None:
    # On a cluster, the workers look at the stamps. In a bucket, the listing has them already.
    if not (runner.is_elsewhere or handle.root.backend.remote):
        sightings = _changed(handle.root, history, sightings, when)
    pairs = _with_rows(history, sightings)
    if runner.is_elsewhere:
        observed = runner.map(_Observe(handle), pairs)
    else:
        observed = ordered_map(_Observe(handle).one, pairs, handle.root.reading_threads)
    found = filter(None, observed)
    for first in found:
        unchanged: list[Row] = []
        news: list[Row] = []
        for row, inventory, is_news in chain([first], islice(found, _CHUNK)):
            if is_news:
                news.append(_compared(handle, history, row, inventory))
            else:
                unchanged.append(row)
        history.note_found(unchanged, when)
        history.note_seen(news, when)
        history.note_checked(row for row in news if row.findings)


def _changed(
    root: Root, history: History, sightings: Iterator[Sighting], when: float
) -> Iterator[Sighting]:
    def seal_of(sighting: Sighting) -> str:
        with suppress(StorageError):  # It is met again, and reported then.
            return sighting.seal(root.backend)
        return ""

    while batch := next_batch(sightings):
        same = history.note_unchanged({each.path: seal_of(each) for each in batch}, when)
        yield from (each for each in batch if each.path not in same)


def _with_rows(
    history: History, sightings: Iterator[Sighting]
) -> Iterator[tuple[Sighting, Row | None]]:
    while batch := next_batch(sightings):
        yield from zip(batch, history.at_each([each.path for each in batch]), strict=True)


def _is_explained(finding: Finding, folders: set[str], history: History) -> bool:
    """A lost or wrecked object leaves a fault in the hierarchy, which is no second loss."""
    path = finding.path or ""
    return path in folders or any(map(history.at, (path, *ancestors(path))))


class _Observed(NamedTuple):
    row: Row
    inventory: Inventory | None = None
    is_news: bool = True


@dataclass
class _Observe(Task[tuple[Sighting, Row | None], _Observed | None]):
    handle: Handle

    def one(self, item: tuple[Sighting, Row | None]) -> _Observed | None:
        try:
            return _observe(self.handle.root, *item)
        except StorageError as error:
            return self.failed(item, error)

    def failed(self, item: tuple[Sighting, Row | None], error: Exception) -> _Observed:
        """The check will meet it again, and report it."""
        sighting, known = item
        row = known or Row(key_of(None, sighting.path), None, sighting.path)
        return _Observed(row._replace(is_changed=True))


def _observe(root: Root, sighting: Sighting, known: Row | None) -> _Observed | None:
    """The inventory is read only if the object is new, or its stamp has changed."""
    backend, path = root.backend, sighting.path
    stamp = sighting.seal(backend) or None
    if known and not known.is_astray and stamp:
        if stamp == known.stamp:
            return _Observed(known, is_news=False)
        entry = sighting.inventory(backend) if is_old_stamp(known.stamp) else None
        if entry and fits_old_stamp(known, backend, sighting, entry):
            return _Observed(known._replace(stamp=stamp))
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
        return _Observed(known._replace(is_changed=True))
    key = key_of(object_id if place == path else None, path)
    return _Observed(Row(key, object_id, path, stamp=stamp, is_changed=True), inventory)


def _compared(handle: Handle, history: History, row: Row, inventory: Inventory | None) -> Row:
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
        is_changed=row.is_astray or earlier is row or row.stamp != earlier.stamp,
        is_cold=earlier.is_cold,
        read=earlier.read,
        checked=earlier.checked,
        failing_since=time.time(),
        findings=findings,
        draft=None if mark.is_reset else earlier.draft,
    )


def _missed(root: Root, history: History, started: float) -> Iterator[Row]:
    """A scan can miss an object that is being moved, so each is looked for by its id."""
    for row in history.unseen(started):
        try:
            path = None if row.is_astray else place_of(root, row)
        except StorageError:  # the check will meet it again, and report it
            continue
        if row.is_astray:
            history.forget(row)
        elif path:
            history.note_found([row._replace(path=path)], started)
        else:
            yield row
