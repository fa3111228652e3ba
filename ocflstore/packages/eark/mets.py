"""One METS file, read as a stream. Its references are followed as they pass."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

from ...transfer.trees.tree import Tree
from ..layer import Layer
from ..xmlstream import XmlError, ignore, local_name, parse_xml
from . import METS
from .premis import Premis
from .references import (
    DESCRIPTIVE,
    FILE,
    POINTER,
    PROVENANCE,
    RIGHTS,
    XLINK,
    References,
    is_date_time,
)

NAMESPACE = "http://www.loc.gov/METS/"
CSIP = "https://DILCIS.eu/XML/METS/CSIPExtensionMETS "
_SECTIONS = {"dmdSec": DESCRIPTIVE, "rightsMD": RIGHTS}
_ID_RULES = {
    "dmdSec": "CSIP18",
    "digiprovMD": "CSIP33",
    "rightsMD": "CSIP46",
    "fileSec": "CSIP59",
    "fileGrp": "CSIP65",
    "file": "CSIP67",
}
_XML_ID = re.compile(r"[^\W\d][\w.-]*")


@dataclass(slots=True)
class Element:
    name: str
    attributes: dict[str, str]
    children: list["Element"] = field(default_factory=list)
    """Only those that the rules look at, so that a long list of files takes no room."""
    text: str = ""
    count: int = 0
    """Of the files below a `fileGrp`, and of the locations of a `file`."""
    target: str | None = None
    """The file that an `mptr` or an `mdRef` names."""

    def get(self, name: str) -> str:
        return self.attributes.get(name, "").strip()

    def csip(self, name: str) -> str:
        return self.get(CSIP + name) or self.get(CSIP.replace("DILCIS", "dilcis") + name)

    def all(self, *names: str) -> list["Element"]:
        """The descendants along this line of names."""
        found = [self]
        for name in names:
            found = [child for item in found for child in item.children if child.name == name]
        return found


class MetsReader:
    def __init__(self, layer: Layer, path: str, references: References, premis: Premis) -> None:
        self._layer = layer
        self._references = references
        self._premis = premis
        self._open: list[Element] = []
        self._foreign_depth = 0
        self._ids: set[str] = set()
        self.path = path
        self.root = Element("", {})
        self.groups: list[Element] = []
        self.pointers: list[tuple[Element, Element]] = []
        """Each `mptr` to a file, with its `div`."""
        self.ids_of_mets: dict[str, set[str]] = {}
        """The IDs by which an `fptr` can mean a METS file."""
        self.premis_files: list[str] = []
        self.parents: list[str] = []
        self.children: list[str] = []

    def read(self) -> None:
        parse_xml(self._layer.tree, self.path, self._start, self._end, self._text)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if self._foreign_depth or (self._open and self._open[-1].name == "xmlData"):
            self._foreign_depth += 1
            self._premis.start(self.path, name, attributes)
            return
        element = Element(local_name(name), attributes)
        if not self._open:
            if element.name != "mets":
                raise XmlError(f"its top element is {element.name}, not mets")
            if name != f"{NAMESPACE} mets":
                self._layer.warn("CSIPSTR4", f"its namespace is not {NAMESPACE}", self.path)
            self.root = element
        else:
            self._take(element, self._open[-1])
        self._open.append(element)

    def _take(self, element: Element, parent: Element) -> None:
        name, references = element.name, self._references
        self._check_id(element)
        if name == "file":
            for group in self._open:
                group.count += group.name == "fileGrp"
            return
        if name == "FLocat":
            parent.count += 1
            path = references.follow(self.path, element.attributes, FILE)
            references.describe(self.path, path, parent.attributes, FILE)
            if path and path.endswith(METS):
                holders = (item.get("ID") for item in self._open if item.name.startswith("file"))
                self.ids_of_mets.setdefault(path, set()).update(holders)
            return
        if name == "mdRef":
            codes = _SECTIONS.get(parent.name, PROVENANCE)
            element.target = references.follow(self.path, element.attributes, codes)
            references.describe(self.path, element.target, element.attributes, codes)
            if element.target and element.get("MDTYPE").upper().startswith("PREMIS"):
                self.premis_files.append(element.target)
        elif name == "mptr":
            self._take_pointer(element, parent)
        elif name == "fileGrp":
            self.groups.append(element)
        elif name == "dmdSec" and not is_date_time(element.get("CREATED")):
            self._layer.warn("CSIP19", "a dmdSec has no CREATED date and time", self.path)
        if name != "fptr" or any(child.name == "mptr" for child in parent.children[:1]):
            parent.children.append(element)

    def _take_pointer(self, pointer: Element, division: Element) -> None:
        href = pointer.get(XLINK + "href")
        labels = " ".join(item.get("LABEL") for item in self._open[1:]).lower()
        relatives = (
            self.parents
            if "parent" in labels or "ancestor" in labels
            else self.children
            if "child" in labels
            else None
        )
        is_url = pointer.get("LOCTYPE") in ("URL", "")
        is_representation = division.get("LABEL").lower().startswith("representations")
        names_no_file = not is_representation and (not href or href.lower().startswith("urn:"))
        if is_url and not names_no_file and (relatives is None or href.lower().endswith(".xml")):
            pointer.target = self._references.follow(self.path, pointer.attributes, POINTER)
            self.pointers.append((pointer, division))
        elif relatives is not None:
            relatives += [href] if href else []
        elif is_url:
            self._layer.warn("CSIP110", "an mptr does not name a file", self.path)
        elif is_representation:
            self._layer.warn("CSIP112", "LOCTYPE is not URL, so it was not followed", self.path)

    def _check_id(self, element: Element) -> None:
        identifier, code = element.get("ID"), _ID_RULES.get(element.name)
        if element.name in ("structMap", "div") and identifier:
            code = "CSIP83" if element.name == "structMap" else "CSIP85"
        if code and not _XML_ID.fullmatch(identifier):
            self._layer.warn(code, f"a {element.name} has no usable ID", self.path)
        elif code and identifier in self._ids:
            self._layer.warn(code, f"the ID of a {element.name} is not unique", self.path)
        self._ids.add(identifier)

    def _end(self, name: str) -> None:
        if self._foreign_depth:
            self._foreign_depth -= 1
            self._premis.end(name)
            return
        element = self._open.pop()
        if element.name == "file" and element.count != 1:
            self._layer.warn("CSIP76", "a file does not have exactly one FLocat", self.path)
        # Deep divisions that point to no METS file are of no further use.
        if element.name == "div" and len(self._open) > 3 and not element.children:
            self._open[-1].children.pop()

    def _text(self, text: str) -> None:
        if self._foreign_depth:
            self._premis.text(text)
        elif self._open and self._open[-1].name in ("name", "note"):
            self._open[-1].text = (self._open[-1].text + text)[:1000]


class _FoundError(Exception):
    """Ends the parsing."""


def read_objid(tree: Tree) -> str | None:
    def stop(_: str, attributes: dict[str, str]) -> None:
        raise _FoundError(attributes.get("OBJID", "").strip())

    try:
        with suppress(XmlError):
            if METS in tree.files:
                parse_xml(tree, METS, stop, ignore, ignore)
    except _FoundError as found:
        return str(found) or None
    return None
