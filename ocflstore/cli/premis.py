"""Events as a PREMIS 3 document, with the Library of Congress's event types."""

import re
import shutil
import tempfile
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import IO, BinaryIO
from xml.sax.saxutils import escape

from .._version import __version__
from ..model.display import escaped
from ..root.event_log import Event, EventType

_VOCABULARY = "http://id.loc.gov/vocabulary/preservation/eventType"
_TYPES: dict[str, tuple[str, str]] = {
    EventType.DEPOSIT: ("ingestion", "ing"),
    EventType.CHECK: ("fixity check", "fix"),
    EventType.REPAIR: ("recovery", "rec"),
    EventType.HEALING: ("recovery", "rec"),
    EventType.COPY: ("replication", "rep"),
    EventType.LOSS: ("validation", "val"),
    EventType.HOLD: ("policy assignment", "poa"),
    EventType.RELEASE: ("policy assignment", "poa"),
    EventType.NIGHT: ("validation", "val"),
    EventType.VIRUS_CHECK: ("virus check", "vir"),
    EventType.SOURCE_CHECK: ("validation", "val"),
    "restoration": ("recovery", "rec"),
    "purge": ("deletion", "del"),
    "erasure": ("deletion", "del"),
    "rollback": ("deletion", "del"),
    EventType.DISCARD: ("deletion", "del"),
    "rename": ("metadata modification", "mem"),
}
_OTHER = ("modification", "mod")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_START = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<premis xmlns="http://www.loc.gov/premis/v3" '
    'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" version="3.0">\n'
)


def _text(value: str) -> str:
    return escape(
        _NOT_IN_XML.sub(
            lambda match: escaped(match[0]).encode("ascii", "backslashreplace").decode(), value
        )
    )


def _identifier(element: str, kind: str, value: str) -> str:
    inner = f"<{element}Type>{kind}</{element}Type><{element}Value>{_text(value)}</{element}Value>"
    return f"<{element}>{inner}</{element}>"


def _software(event: Event) -> str:
    return f"ocflstore {event.release or __version__}"


def _agents(event: Event) -> list[str]:
    software = [_software(event)] if event.release or not event.agent else []
    return [*filter(None, [event.agent]), *software]


def _event(event: Event, repeats: int, root: str) -> Iterator[str]:
    label, code = _TYPES.get(event.type, _OTHER)
    # The same event has the same identifier in every export.
    name = str(
        uuid.uuid5(uuid.NAMESPACE_URL, ascii((*event, *filter(None, (event.copy, repeats)))))
    )
    yield _identifier("eventIdentifier", "UUID", name)
    yield (
        f'<eventType authority="eventType" authorityURI="{_VOCABULARY}" '
        f'valueURI="{_VOCABULARY}/{code}">{label}</eventType>'
    )
    yield f"<eventDateTime>{_text(event.time)}</eventDateTime>"
    kind = f"{event.type} in {event.copy}" if event.copy else event.type
    detail = _text(": ".join(filter(None, (kind, event.detail))))
    yield f"<eventDetailInformation><eventDetail>{detail}</eventDetail></eventDetailInformation>"
    outcome = f"<eventOutcome>{'success' if event.outcome == 'success' else 'fail'}</eventOutcome>"
    yield f"<eventOutcomeInformation>{outcome}</eventOutcomeInformation>"
    yield from (_identifier("linkingAgentIdentifier", "local", name) for name in _agents(event))
    yield _identifier("linkingObjectIdentifier", "local", event.id or root)


def _with_repeats(events: Iterable[Event]) -> Iterator[tuple[Event, int]]:
    """An object may be checked twice in one second."""
    for _, together in groupby(events, lambda event: event.time):
        counts: Counter[tuple[Event, str | None]] = Counter()
        for event in together:
            yield event, counts[event, event.copy]
            counts[event, event.copy] += 1


def write_premis(events: Iterable[Event], root: str, out: BinaryIO) -> None:
    """The objects come first, so the events wait in a file. An error is raised after the end."""
    objects: dict[str, None] = {}
    agents: dict[str, None] = {}
    with tempfile.TemporaryFile() as waiting:
        has_failed = True
        try:
            for event, repeats in _with_repeats(events):
                objects[event.id or root] = None
                agents |= dict.fromkeys(_agents(event))
                lines = "".join(f"    {line}\n" for line in _event(event, repeats, root))
                waiting.write(f"  <event>\n{lines}  </event>\n".encode())
            has_failed = False
        finally:
            if objects or not has_failed:
                _write_document(objects or [root], waiting, agents, out)


def _write_document(
    objects: Iterable[str], events: IO[bytes], agents: Iterable[str], out: BinaryIO
) -> None:
    """The schema asks for at least one object."""
    out.write(_START.encode())
    for name in objects:
        identifier = _identifier("objectIdentifier", "local", name)
        out.write(f'  <object xsi:type="intellectualEntity">{identifier}</object>\n'.encode())
    events.seek(0)
    shutil.copyfileobj(events, out)
    for name in agents:
        identifier = _identifier("agentIdentifier", "local", name)
        out.write(f"  <agent>{identifier}<agentName>{_text(name)}</agentName></agent>\n".encode())
    out.write(b"</premis>\n")
