"""The placing and the releasing of holds, as events."""

from collections.abc import Iterator
from contextlib import suppress

from ..model.errors import LayoutError
from ..model.findings import Finding
from ..model.hold import ALIAS, HoldLine
from .event_log import Event
from .holds import HoldReader, history_at, whole_record
from .root import Root


def hold_events(root: Root, object_id: str | None = None) -> Iterator[Event | Finding]:
    """Those of the root, or of one object under all its names. A damaged line is a finding."""
    items = whole_record(root.backend) if object_id is None else _of_object(root, object_id)
    for item in items:
        if isinstance(item, Finding):
            yield item
        elif item.action != ALIAS:
            yield _event_of(item)


def _of_object(root: Root, object_id: str) -> Iterator[HoldLine | Finding]:
    reading = HoldReader(root.backend).about(object_id)
    holds, history = reading.holds, set[str]()
    with suppress(LayoutError):
        if holds.lines and (path := root.locate(object_id)):
            history = history_at(root.backend, path)
    keys = {hold.key for hold in holds.placed if holds.is_about(hold, object_id, history)}
    yield from (line for line in holds.lines if line.key in keys)
    yield from reading.damage


def _event_of(line: HoldLine) -> Event:
    until = f"; until {line.until}" if line.until else ""
    detail = f"hold {line.key}{until}; reason: {line.reason}"
    return Event(line.id, line.time, line.action, "success", line.user, detail)
