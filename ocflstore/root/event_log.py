"""The events that an object keeps in its `logs`: one small file each, which names no file."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple

from ..backends.base import Backend
from ..model import limits
from ..model.display import count
from ..model.errors import LimitError, MissingFileError, UnreadableError
from ..model.paths import join
from ..model.removal import Removal
from ..model.versions import Metadata

FOLDER = "logs/ocflstore-events"


class StoredEvent(NamedTuple):
    """The keys of an event's file. Release 1.1.0 takes a file with any other for a damaged one."""

    id: str | None
    """The object's identifier at that time."""
    time: str
    type: str
    outcome: str
    """`success`, or `failure`."""
    agent: str | None
    detail: str


class Event(StoredEvent):
    """It unpacks into the six fields of a `StoredEvent`, and has two more attributes."""

    _copy: str | None = None
    _release: str | None = None

    @property
    def copy(self) -> str | None:
        """The root in which it happened, if the journal says."""
        return self._copy

    @property
    def release(self) -> str | None:
        """That of the ocflstore which wrote it to the journal."""
        return self._release

    def _asdict(self) -> dict[str, str | None]:
        return super()._asdict() | {"copy": self.copy, "release": self.release}


def placed(event: Event, copy: str | None, release: str | None) -> Event:
    vars(event).update(_copy=copy, _release=release)
    return event


class EventType(StrEnum):
    """The types besides the actions of the removal record, which are types of events too."""

    DEPOSIT = "deposit"
    CHECK = "check"
    HEALING = "healing"
    REPAIR = "repair"
    COMMIT = "commit"
    DISCARD = "discard"
    LOSS = "loss"
    COPY = "copy"
    NIGHT = "night"
    HOLD = "hold"
    RELEASE = "release"
    VIRUS_CHECK = "virus-check"
    SOURCE_CHECK = "source-check"


class Healing(NamedTuple):
    files: int
    by_sync: bool = False


class Repairing(NamedTuple):
    files: int
    versions: int
    source: str


class DraftEnding(NamedTuple):
    type: EventType
    """`COMMIT` or `DISCARD`."""
    version: str
    revision: int
    """The last one that the draft had reached."""


class SourceCheck(NamedTuple):
    """A version's name may be used again, and a draft goes on changing, so each is told apart."""

    program: str
    is_for_viruses: bool
    files: int
    all_files: int
    version: str
    created: str
    revision: str | None


Occurrence = Healing | Repairing | DraftEnding | SourceCheck
"""What a writer logs in an object. `_worded` gives it the type and the detail of an `Event`."""


def _worded(occurrence: Occurrence) -> tuple[EventType, str]:
    match occurrence:
        case Healing(files, by_sync=True):
            detail = f"{count(files, 'file')} of this replica written again by sync"
            return EventType.HEALING, detail
        case Healing(files):
            detail = f"{count(files, 'file')} written again from a deposit's source"
            return EventType.HEALING, detail
        case Repairing(files, versions, source):
            detail = (
                f"restored {count(files, 'file')} and {count(versions, 'version')} from {source}"
            )
            return EventType.REPAIR, detail
        case SourceCheck(program, is_for_viruses, files, all_files, version, created, revision):
            kind = EventType.VIRUS_CHECK if is_for_viruses else EventType.SOURCE_CHECK
            what = f"the draft {version}, at revision {revision}" if revision else version
            share = f"{files:,} of {count(all_files, 'file')}"
            return kind, f"{program} has passed {share} in {what}, dated {created}"
        case DraftEnding(kind, version, revision):
            return kind, f"the draft {version}, at revision {revision}"


def event_now(object_id: str, occurrence: Occurrence, is_success: bool = True) -> Event:
    block, (kind, detail) = Metadata().block(""), _worded(occurrence)
    outcome = "success" if is_success else "failure"
    return Event(object_id, block["created"], kind.value, outcome, block["user"]["name"], detail)


def read_draft_endings(backend: Backend, path: str, names: Iterable[str]) -> Iterator[DraftEnding]:
    """The commits and discards of drafts among the object's files with these names.

    This is the only place that reads an event's words. Release 1.1.0 stored the version and the
    revision nowhere but in `detail`, and takes a file with any further key for a damaged one. New
    events therefore keep that sentence, and it must never be reworded.
    """
    kinds = (EventType.COMMIT, EventType.DISCARD)
    chosen = (name for name in names if any(f"-{kind}-" in name for kind in kinds))
    for event in read_events(backend, path, chosen):
        if isinstance(event, Event) and event.type in kinds:
            match = re.fullmatch(r"the draft (v[0-9]+), at revision ([0-9]{1,18})", event.detail)
            if match:
                yield DraftEnding(EventType(event.type), match[1], int(match[2]))


def event_of(removal: Removal) -> Event:
    before, after = removal.versions_before, removal.versions_after
    facts = [
        f"to {removal.new_id}" if removal.new_id else "",
        f"versions: {before} before, {after} after" if before != after else "",
        f"reason: {removal.reason}" if removal.reason else "",
    ]
    detail = "; ".join(filter(None, facts))
    return Event(removal.id, removal.time, removal.action, "success", removal.user, detail)


def as_file(event: Event, tag: str | None = None) -> tuple[str, bytes]:
    """Its path and its bytes."""
    tag = tag or os.urandom(8).hex()
    name = f"{event.time.replace(':', '').replace('-', '')}-{event.type}-{tag}.json"
    return f"{FOLDER}/{name}", json.dumps(StoredEvent(*event)._asdict(), indent=2).encode() + b"\n"


def read_events(backend: Backend, path: str, names: Iterable[str]) -> Iterator[Event | str]:
    """The events among the object's files with these names. A damaged one is given as its path."""
    for name in (name for name in names if name.startswith(f"{FOLDER}/")):
        with suppress(MissingFileError):
            try:
                event = Event(**json.loads(backend.read(join(path, name), limits.METADATA_BYTES)))
                is_sound = all(isinstance(value, str) for value in event)
            except (ValueError, TypeError, RecursionError, LimitError, UnreadableError):
                is_sound = False
            yield event if is_sound else join(path, name)
