"""The events that an object keeps in its `logs`: one small file each, which names no file."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from ..backends.base import Backend
from ..backends.files import MissingFileError
from ..model import limits
from ..model.errors import LimitError, UnreadableError
from ..model.paths import join
from ..model.removal import Removal
from ..model.versions import Metadata

FOLDER = "logs/ocflstore-events"


class Event(NamedTuple):
    id: str | None
    """The object's identifier at that time."""
    time: str
    type: str
    outcome: str
    """`success`, or `failure`."""
    agent: str | None
    detail: str


def new_event(object_id: str, kind: str, detail: str, is_success: bool = True) -> tuple[str, bytes]:
    """The path and the bytes of its file."""
    block = Metadata().block("")
    outcome = "success" if is_success else "failure"
    event = Event(object_id, block["created"], kind, outcome, block["user"]["name"], detail)
    return as_file(event, os.urandom(8).hex())


def draft_ended(object_id: str, kind: str, version: str, revision: int) -> tuple[str, bytes]:
    return new_event(object_id, kind, f"the draft {version}, at revision {revision}")


def ended_draft(event: Event) -> tuple[str, int]:
    """The version and the last revision that such an event names."""
    match = re.fullmatch(r"the draft (v[0-9]+), at revision ([0-9]{1,18})", event.detail)
    return (match[1], int(match[2])) if match else ("", 0)


def event_of(removal: Removal) -> Event:
    before, after = removal.versions_before, removal.versions_after
    facts = [
        f"to {removal.new_id}" if removal.new_id else "",
        f"versions: {before} before, {after} after" if before != after else "",
        f"reason: {removal.reason}" if removal.reason else "",
    ]
    detail = "; ".join(filter(None, facts))
    return Event(removal.id, removal.time, removal.action, "success", removal.user, detail)


def as_file(event: Event, tag: str) -> tuple[str, bytes]:
    name = f"{event.time.replace(':', '').replace('-', '')}-{event.type}-{tag}.json"
    return f"{FOLDER}/{name}", json.dumps(event._asdict(), indent=2).encode() + b"\n"


def read_events(backend: Backend, path: str, names: Iterable[str]) -> Iterator[Event | str]:
    """Of the object's files with these names. For a damaged one, its path is given."""
    for name in (name for name in names if name.startswith(f"{FOLDER}/")):
        with suppress(MissingFileError):
            try:
                event = Event(**json.loads(backend.read(join(path, name), limits.METADATA_BYTES)))
                is_sound = all(isinstance(value, str) for value in event)
            except (ValueError, TypeError, RecursionError, LimitError, UnreadableError):
                is_sound = False
            yield event if is_sound else join(path, name)
