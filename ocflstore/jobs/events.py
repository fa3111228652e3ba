"""The record of what has happened to an object, or to a whole root."""

import json
from collections.abc import Iterator
from itertools import chain

from ..catalogue.catalogue import Catalogue
from ..catalogue.database import packed, unpacked
from ..catalogue.questions import VERSIONS, logged
from ..catalogue.sqlite import database
from ..custody.traces import default_state
from ..model.errors import CorruptObjectError, Setbacks
from ..model.findings import Finding
from ..model.paths import check_id, join
from ..model.removal import Removal
from ..model.versions import Moment, created_at, seconds_at
from ..root import event_log
from ..root.event_log import Event, EventType
from ..root.removals import read_record, whole_record
from ..root.root import Root
from ..root.walk.sighting import Sighting
from ..store.store import Store, context_of
from .audit.standing import Standing, shown_time
from .local_files import Path, existing_state

# Events are sorted in a table, because those of an archive need not fit in memory. They are unique
# there, because a rewrite is found both in the object's log and in the removal record.
_SCHEMA = "CREATE TABLE events (time REAL, is_deposit INTEGER, event TEXT UNIQUE)"


def events(
    store: Store, id: str | None = None, *, since: Moment | None = None, state: Path | None = None
) -> Iterator[Event]:
    """Deposits, last checks, repairs, healings and removals, oldest first.

    If a line of the record or an event's file is damaged, that is raised after all the others.
    """
    if id is not None:
        check_id(id)
    start = None if since is None else seconds_at(since)
    return _sorted(context_of(store).root, id, start, existing_state(state) or default_state())


def _sorted(root: Root, object_id: str | None, start: float | None, state: str) -> Iterator[Event]:
    damage: list[Finding] = []
    with Catalogue(root) as catalogue, database("", _SCHEMA) as db:
        standing = Standing(catalogue, state, object_id)
        found = chain(
            _logged(standing, damage), _of_catalogue(standing), _removals(root, object_id, damage)
        )
        rows = (
            (created_at(event.time) or 0, event.type == EventType.DEPOSIT, json.dumps(event))
            for event in found
        )
        db.executemany("INSERT OR IGNORE INTO events VALUES (?, ?, ?)", rows)
        is_blank = not damage and not db.execute("SELECT 1 FROM events").fetchone()
        if object_id is not None and is_blank:
            root.read(object_id)  # this raises if there is no such object
        # Within one second, an object is deposited before anything else can happen to it.
        query = """SELECT event FROM events WHERE time >= ifnull(?, time)
            ORDER BY time, is_deposit DESC, rowid"""
        yield from (Event(*json.loads(text)) for (text,) in db.execute(query, [start]))
        if damage:
            raise CorruptObjectError("the record is damaged, and may lack events", findings=damage)
        if object_id is None:
            catalogue.raise_if_incomplete()


def _logged(standing: Standing, damage: list[Finding]) -> Iterator[Event]:
    """The events in the objects' logs. Looking for them also brings the catalogue up to date."""
    catalogue, root, setbacks = standing.catalogue, standing.catalogue.root, Setbacks()
    if standing.id is None:
        sightings = (
            each for each, _ in catalogue.refreshing(root.walk(setbacks, whole=True), setbacks)
        )
    else:
        standing.prepare(cached=False)
        sightings = (Sighting(path) for path in [root.locate(standing.id)] if path)
    for path, _, listed in sightings:
        if listed is None:
            entries = root.backend.entries(join(path, event_log.FOLDER))
            listed = {f"{event_log.FOLDER}/{entry.path}": entry for entry in entries}
        for event in event_log.read_events(root.backend, path, listed):
            if isinstance(event, str):
                damage.append(Finding("event-damaged", "error", "this is no event", event))
            else:
                yield event
    if standing.id is None:
        catalogue.prepare(cached=True)


def _of_catalogue(standing: Standing) -> Iterator[Event]:
    query = f"{VERSIONS} WHERE o.id = ifnull(?, o.id) ORDER BY o.id, v.number"
    for entry in map(logged, standing.catalogue.rows(query, [packed(standing.id)])):
        detail = ": ".join(filter(None, (entry.version, entry.message)))
        yield Event(entry.id, entry.created, EventType.DEPOSIT, "success", entry.user, detail)
    for object_id, checked, is_failing, is_cold in standing.last_checks():
        detail = "the last audit; archived content was not read" if is_cold else "the last audit"
        outcome = "failure" if is_failing else "success"
        yield Event(
            unpacked(object_id), shown_time(checked) or "", EventType.CHECK, outcome, None, detail
        )


def _removals(root: Root, object_id: str | None, damage: list[Finding]) -> Iterator[Event]:
    items: Iterator[Removal | Finding]
    if object_id is None:
        items = whole_record(root.backend)
    else:
        record = read_record(root.backend, object_id)
        items = chain(record.lines, record.damage())
    for item in items:
        if isinstance(item, Finding):
            damage.append(item)
        else:
            yield event_log.event_of(item)


def recorded_events(root: Root, object_id: str, path: str, most: int) -> list[Event]:
    """One object's latest repairs and removals, newest first. No inventory is read for them."""
    folder = join(path, event_log.FOLDER)
    names = sorted(f"{event_log.FOLDER}/{entry.path}" for entry in root.backend.entries(folder))
    found = set(_removals(root, object_id, []))
    logged_events = event_log.read_events(root.backend, path, names[-most:])
    found.update(event for event in logged_events if isinstance(event, Event))
    return sorted(found, key=lambda event: (event.time, event.type), reverse=True)[:most]
