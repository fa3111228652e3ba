"""The record of what has happened to an object, or to a whole root."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from ..catalogue.answers import LoggedVersion
from ..catalogue.catalogue import Catalogue
from ..catalogue.database import packed
from ..catalogue.history.journal import Journal
from ..catalogue.history.local import existing_state
from ..catalogue.history.reading import lines_of
from ..catalogue.questions import VERSIONS, logged
from ..catalogue.sqlite import database
from ..journal.files import Origin
from ..journal.findings import LOSSES, decoded
from ..journal.lines import Line, LineType, seconds_in
from ..model.digests import digest_of
from ..model.errors import CorruptObjectError, Setbacks, UsageError
from ..model.findings import Finding
from ..model.paths import as_list, check_id, join
from ..model.removal import ACTIONS, Removal
from ..model.versions import Moment, created_at, seconds_at, seconds_since
from ..root import event_log
from ..root.event_log import Event, EventType, placed
from ..root.hold_events import hold_events
from ..root.removals import read_record, whole_record
from ..root.root import Root
from ..root.walk.sighting import Sighting
from ..store.store import Store, context_of
from .local_files import Path

# Events are sorted in a table, because those of an archive need not fit in memory. Each has a tag
# that is unique there, because a rewrite or a repair stands in the object's log and elsewhere too.
_SCHEMA = """CREATE TABLE events (
    second INTEGER, is_deposit INTEGER, time REAL, tag TEXT UNIQUE, event TEXT
)"""
_IN_JOURNAL = (LineType.CHECK, LineType.LOSS, LineType.COPY, LineType.REPAIR, LineType.NIGHT)
TYPES = (*map(str, EventType), *ACTIONS)


class Wanted(NamedTuple):
    id: str | None = None
    start: float = float("-inf")
    end: float = float("inf")
    types: frozenset[str] = frozenset(TYPES)


class Found(NamedTuple):
    event: Event
    time: float | None = None
    """If it is known more exactly than the event says."""
    tag: bytes = b""
    """What tells it from an equal event."""

    @property
    def identity(self) -> str:
        return digest_of("sha256", json.dumps(self.event).encode() + self.tag)[:32]

    def encoded(self) -> str:
        return json.dumps([*self.event, self.event.copy, self.event.release])


def event_in(text: str) -> Event:
    *fields, copy, release = json.loads(text)
    return placed(Event(*fields), copy, release)


def types_named(names: str | Iterable[str] | None) -> frozenset[str]:
    types = frozenset(name.lower() for name in as_list(names or TYPES))
    if unknown := types.difference(TYPES):
        raise UsageError(f"there is no type of event {min(unknown)!r}; use {', '.join(TYPES)}")
    return types


def events(
    store: Store,
    id: str | None = None,
    *,
    since: Moment | None = None,
    until: Moment | None = None,
    type: str | Iterable[str] | None = None,
    state: Path | None = None,
) -> Iterator[Event]:
    """Deposits, checks, losses, copies, repairs and removals, oldest first.

    An event at `since` is given, and one at `until` is not. Damage to the record, to an event's
    file or to the journal is raised after all the events.
    """
    if id is not None:
        check_id(id)
    types = types_named(type)
    start = float("-inf") if since is None else seconds_since(since)
    end = float("inf") if until is None else seconds_at(until)
    return _sorted(context_of(store).root, Wanted(id, start, end, types), existing_state(state))


def _sorted(root: Root, wanted: Wanted, state: str | None) -> Iterator[Event]:
    damage: list[Finding] = []
    with Catalogue(root) as catalogue, Journal(root, state) as journal, database("", _SCHEMA) as db:
        others = chain(
            _logged(catalogue, wanted.id, damage),
            _deposits(catalogue, wanted.id),
            _removals(root, wanted.id, damage),
            _holds(root, wanted.id, damage),
        )
        is_blank = True
        for found in chain(of_journal(journal, wanted), map(Found, others)):
            is_blank, event = False, found.event
            second = int(created_at(event.time) or 0)
            if event.type in wanted.types and wanted.start <= second < wanted.end:
                order = (second, event.type == EventType.DEPOSIT, found.time or second)
                row = (*order, found.identity, found.encoded())
                db.execute("INSERT OR IGNORE INTO events VALUES (?, ?, ?, ?, ?)", row)
        damage += journal.findings()
        if wanted.id is not None and is_blank and not damage and not journal.knows(wanted.id):
            root.read(wanted.id)  # this raises if there is no such object
        # Within one second, an object is deposited before anything else can happen to it.
        for (text,) in db.execute(
            "SELECT event FROM events ORDER BY second, is_deposit DESC, time, rowid"
        ):
            yield event_in(text)
        if damage:
            raise CorruptObjectError("the record is damaged, and may lack events", findings=damage)
        if wanted.id is None:
            catalogue.raise_if_incomplete()


def of_journal(journal: Journal, wanted: Wanted, done: set[str] | None = None) -> Iterator[Found]:
    if wanted.types.isdisjoint(_IN_JOURNAL):
        return
    # Only the lines that have this text are parsed.
    text = LineType.NIGHT if wanted.types == {EventType.NIGHT} else wanted.id
    containing = json.dumps(text).encode() if text else b""
    for _, origin, line in lines_of(journal, wanted.start, containing, done):
        if line.type == LineType.NIGHT and wanted.id is None:
            yield _night_of(origin, line)
        elif line.type in _IN_JOURNAL and wanted.id in (None, line.fields.get("id")):
            # A repair's line has the very words of the event in the object's log.
            # Any other may have been saved or taken over twice, with the same exact time.
            tag = b"" if line.type == LineType.REPAIR else f"{line.time} {origin.root}".encode()
            # A repair's time is cut to the second, and its order puts it after the loss.
            exact = line.order / 1000 if line.type == LineType.REPAIR else line.time
            yield Found(_event_of(origin, line), exact, tag)


def _night_of(origin: Origin, line: Line) -> Found:
    """Each copy has a line about it, with the same beginning."""
    fields = line.fields
    started = str(fields.get("started", fields["time"]))
    outcome = "failure" if fields.get("failed") else "success"
    event = Event(
        None, f"{started[:19]}Z", line.type, outcome, origin.agent, fields.get("detail", "")
    )
    return Found(
        placed(event, fields.get("from"), origin.release), seconds_in(started), started.encode()
    )


def _event_of(origin: Origin, line: Line) -> Event:
    fields = line.fields
    findings = decoded(fields.get("findings", ()))
    is_failure = line.type == LineType.LOSS or fields.get("failed", False)
    detail = fields.get("detail", "")
    if line.type == LineType.CHECK:
        is_failure = bool(findings)
        detail = "archived content was not read" if fields.get("cold") else "all content was read"
        if findings:
            detail = f"found {', '.join(dict.fromkeys(each.code for each in findings))}"
    elif line.type == LineType.LOSS and not detail:
        detail = "; ".join(each.message for each in findings if each.code in LOSSES)
    name, time = fields.get("id") or fields.get("path"), f"{fields['time'][:19]}Z"
    # The histories of 1.0.0 and 1.1.0 do not say who checked, or with which release.
    agent, release = (None, None) if fields.get("taken_over") else (origin.agent, origin.release)
    event = Event(name, time, line.type, "failure" if is_failure else "success", agent, detail)
    return placed(event, origin.root, release)


def _logged(catalogue: Catalogue, object_id: str | None, damage: list[Finding]) -> Iterator[Event]:
    """The events in the objects' logs. Looking for them also brings the catalogue up to date."""
    root, setbacks = catalogue.root, Setbacks()
    if object_id is None:
        sightings = (
            each for each, _ in catalogue.refreshing(root.walk(setbacks, whole=True), setbacks)
        )
    else:
        catalogue.refresh_one(object_id)
        sightings = (Sighting(path) for path in [root.locate(object_id)] if path)
    for sighting in sightings:
        yield from in_logs(root, sighting, damage)
    if object_id is None:
        catalogue.prepare(cached=True)


def in_logs(root: Root, sighting: Sighting, damage: list[Finding]) -> Iterator[Event]:
    path, listed = sighting.path, sighting.listed
    if listed is None:
        entries = root.backend.entries(join(path, event_log.FOLDER))
        listed = {f"{event_log.FOLDER}/{entry.path}": entry for entry in entries}
    for event in event_log.read_events(root.backend, path, listed):
        if isinstance(event, str):
            damage.append(Finding("event-damaged", "error", "this is no event", event))
        else:
            yield event


def _deposits(catalogue: Catalogue, object_id: str | None) -> Iterator[Event]:
    """The query waits until it is asked for, since `_logged` must refresh the catalogue first."""
    query = f"{VERSIONS} WHERE o.id = ifnull(?, o.id) ORDER BY o.id, v.number"
    yield from map(deposit_of, map(logged, catalogue.rows(query, [packed(object_id)])))


def deposit_of(entry: LoggedVersion) -> Event:
    detail = ": ".join(filter(None, (entry.version, entry.message)))
    return Event(entry.id, entry.created, EventType.DEPOSIT, "success", entry.user, detail)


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


def _holds(root: Root, object_id: str | None, damage: list[Finding]) -> Iterator[Event]:
    for item in hold_events(root, object_id):
        if isinstance(item, Finding):
            damage.append(item)
        else:
            yield item
