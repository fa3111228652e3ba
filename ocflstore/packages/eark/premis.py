"""PREMIS 2 and 3, read as a stream: events, agents, relationships, and the AIP's rules for them."""

import re
from collections import Counter
from functools import partial
from typing import Any

from ...model.findings import Severity
from ..layer import Layer
from ..xmlstream import HostileXmlError, XmlError, parse_xml

_NAMESPACES = ("http://www.loc.gov/premis/v3", "info:lc/xmlns/premis-v2")
_LONGEST_VALUE = 4096

_Record = dict[str, list[str]]


def _first(record: _Record, *names: str) -> str | None:
    return next((value for name in names for value in record.get(name, ()) if value), None)


class Premis:
    """What all of a package's PREMIS says. Agents are often in other files than their events."""

    def __init__(self, layer: Layer) -> None:
        self._layer = layer
        self._path = self._text = ""
        self._open: list[_Record] = []
        self._agents: set[str] = set()
        self._named_agents: dict[str, str] = {}
        self._faults: Counter[tuple[Severity, str, str, str]] = Counter()
        self._takers = {
            "event": self._take_event,
            "agent": self._take_agent,
            "relationship": self._take_relationship,
            "format": self._take_format,
        }
        self.events: list[dict[str, Any]] = []
        self.parents: list[str] = []
        self.related: set[str] = set()

    def read(self, path: str) -> None:
        self._open = []
        try:
            parse_xml(self._layer.tree, path, partial(self.start, path), self.end, self.text)
        except XmlError as error:
            report = self._layer.error if isinstance(error, HostileXmlError) else self._layer.warn
            report("CSIP32", f"this PREMIS file cannot be read: {error}", path)

    def start(self, path: str, name: str, _attributes: dict[str, str]) -> None:
        namespace, _, name = name.rpartition(" ")
        self._path, self._text = path, ""
        if namespace in _NAMESPACES and name in self._takers:
            self._open.append({})

    def text(self, text: str) -> None:
        if self._open and len(self._text) < _LONGEST_VALUE:
            self._text += text

    def end(self, name: str) -> None:
        namespace, _, name = name.rpartition(" ")
        if namespace not in _NAMESPACES or not self._open:
            return
        if name in self._takers:
            self._takers[name](self._open.pop())
        else:
            self._open[-1].setdefault(name, []).append(self._text.strip())
        self._text = ""

    def _warn(self, code: str, message: str, severity: Severity = "warning") -> None:
        """Keep a fault for `apply_aip`, since the package's type may not be known yet."""
        self._faults[severity, code, message, self._path] += 1

    def _take_event(self, record: _Record) -> None:
        agents = list(filter(None, record.get("linkingAgentIdentifierValue", ())))
        self.events.append(
            {
                "time": _first(record, "eventDateTime"),
                "type": _first(record, "eventType"),
                "outcome": _first(record, "eventOutcome"),
                "id": _first(record, "eventIdentifierValue"),
                "agents": agents,
            }
        )
        if not self.events[-1]["id"]:
            self._warn("AIP15", "an event has no eventIdentifier")
        if not agents:
            self._warn("AIP16", "an event has no linkingAgentIdentifier")
        for agent in agents:
            self._named_agents.setdefault(agent, self._path)

    def _take_agent(self, record: _Record) -> None:
        self._agents.update(record.get("agentIdentifierValue", ()))

    def _take_relationship(self, record: _Record) -> None:
        others = list(filter(None, record.get("relatedObjectIdentifierValue", ())))
        subtype = (_first(record, "relationshipSubType") or "").lower()
        self.related.update(others)
        if subtype == "is included in":
            if not others:
                self._warn("AIP13", "an 'is included in' relationship names no other package")
            # In a representation, it is the files that are included in something.
            if not self._path.startswith("representations/"):
                self.parents += others
        is_derivation = (_first(record, "relationshipType") or "").lower() == "derivation"
        if is_derivation and not _first(record, "relatedEventIdentifierValue"):
            self._warn("AIP17", "a derivation does not name the event that made it")

    def _take_format(self, record: _Record) -> None:
        key = _first(record, "formatRegistryKey")
        is_pronom = "pronom" in (_first(record, "formatRegistryName") or "").lower()
        if not key and not _first(record, "formatName"):
            self._warn("AIP7", "a format has no registry entry and no name", "note")
        elif key and is_pronom and not re.fullmatch(r"(x-)?fmt/\d+", key):
            self._warn("AIP8", "a PRONOM key is not a PUID", "note")

    def apply_aip(self) -> None:
        for fault in self._faults.elements():
            self._layer.report(*fault)
        for agent, path in self._named_agents.items():
            if agent not in self._agents:
                self._layer.warn("AIP18", f"no agent element describes {agent!r}", path)
