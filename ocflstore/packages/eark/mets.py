"""One METS file, read as a stream. Its references are followed as they pass."""

import re
from contextlib import suppress

from ...model.paths import is_within
from ...transfer.trees.tree import Tree
from ..layer import Layer
from ..xmlstream import XmlError, ignore, local_name, parse_xml
from .demands import has_id
from .document import Document, Element
from .marks import root_mets
from .premis import Premis
from .references import DESCRIPTIVE, FILE, POINTER, PROVENANCE, RIGHTS, Codes, References
from .requirements import EVERY_FILE, IF_IDENTIFIED, apply

NAMESPACE = "http://www.loc.gov/METS/"
_SECTIONS = {"dmdSec": DESCRIPTIVE, "rightsMD": RIGHTS}
_MAYBE_METS = re.compile(r"representations/[^/]+/[^/]+\.xml", re.IGNORECASE)
_MAIN_DIVISION = 3
"""A main division's depth: it lies below `mets`, `structMap` and the top `div`."""


class MetsReader:
    def __init__(self, layer: Layer, path: str, references: References, premis: Premis) -> None:
        self._layer = layer
        self._references = references
        self._premis = premis
        self._open: list[Element] = []
        self._foreign_depth = 0
        self._path = path
        self._mets = Document(layer.tree, path)

    def read(self) -> Document:
        parse_xml(self._layer.tree, self._path, self._start, self._end, self._text)
        return self._mets

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if self._foreign_depth or (self._open and self._open[-1].name == "xmlData"):
            self._foreign_depth += 1
            self._premis.start(self._path, name, attributes)
            return
        element = Element(local_name(name), attributes)
        if identifier := element.get("ID"):
            element.is_repeated = identifier in self._mets.names
            self._mets.names.setdefault(identifier, element.name)
            if element.name in IF_IDENTIFIED and (fault := has_id(element, self._mets)):
                self._layer.warn(
                    IF_IDENTIFIED[element.name], f"<{element.name}> {fault}", self._path
                )
        if not self._open:
            if element.name != "mets":
                raise XmlError(f"its top element is {element.name}, not mets")
            if name != f"{NAMESPACE} mets":
                self._layer.warn("CSIPSTR4", f"its namespace is not {NAMESPACE}", self._path)
            self._mets.root = element
        elif self._take(element, self._open[-1]):
            self._open[-1].children.append(element)
        self._open.append(element)

    def _take(self, element: Element, parent: Element) -> bool:
        """Note an element, and return whether the rules need it to be kept."""
        if element.name == "file":
            for group in self._open:
                if group.name == "fileGrp":
                    group.count += 1
            return False
        if element.name == "FLocat":
            self._take_location(element, parent)
            return False
        if element.name == "fptr":
            return self._take_file_pointer(element, parent)
        if element.name == "mdRef":
            codes = _SECTIONS.get(parent.name, PROVENANCE)
            element.target = self._follow(element, codes)
            self._references.describe(self._path, element.target, element.attributes, codes)
            if element.target and element.get("MDTYPE").upper().startswith("PREMIS"):
                self._mets.premis_files.append(element.target)
        elif element.name == "mptr":
            self._take_pointer(element, parent)
        return True

    def _follow(self, link: Element, codes: Codes) -> str | None:
        if path := self._references.follow(self._path, link.attributes, codes):
            self._mets.listed.add(path)
        return path

    def _take_location(self, location: Element, file: Element) -> None:
        file.count += 1
        path = self._follow(location, FILE)
        self._references.describe(self._path, path, file.attributes, FILE)
        group = self._open[min(2, len(self._open) - 1)]
        use = group.get("USE").lower().rstrip("/") if group.name == "fileGrp" else ""
        if path and use.startswith("representations/") and not is_within(path.lower(), use):
            group.target = path
        if path and _MAYBE_METS.fullmatch(path):
            holders = (item.get("ID") for item in self._open if item.name.startswith("file"))
            self._mets.listed_mets.setdefault(path, set()).update(holders)

    def _take_file_pointer(self, pointer: Element, division: Element) -> bool:
        if len(self._open) > _MAIN_DIVISION and self._open[1].get("LABEL").startswith("CSIP"):
            if self._mets.names.get(target := pointer.get("FILEID")) == "fileGrp":
                self._mets.pointed_groups.add((self._open[_MAIN_DIVISION].get("LABEL"), target))
            if len(self._open) == _MAIN_DIVISION + 1:
                return True
        return any(child.name == "mptr" for child in division.children[:1])

    def _take_pointer(self, pointer: Element, division: Element) -> None:
        href = pointer.get("xlink:href")
        labels = " ".join(item.get("LABEL") for item in self._open[1:]).lower()
        relatives = None
        if "parent" in labels or "ancestor" in labels:
            relatives = self._mets.parents
        elif "child" in labels:
            relatives = self._mets.children
        is_url = pointer.get("LOCTYPE") in ("URL", "")
        is_representation = division.get("LABEL").lower().startswith("representations")
        names_no_file = not is_representation and (not href or href.lower().startswith("urn:"))
        if is_url and not names_no_file and (relatives is None or href.lower().endswith(".xml")):
            pointer.target = self._follow(pointer, POINTER)
            self._mets.pointers.append((pointer, division))
        elif relatives is not None:
            if href:
                relatives.append(href)
        elif is_url:
            self._layer.warn("CSIP110", "an mptr does not name a file", self._path)
        elif is_representation:
            self._layer.warn("CSIP112", "LOCTYPE is not URL, so it was not followed", self._path)
            if pointer.get("xlink:type") != "simple":
                self._layer.warn("CSIP111", "xlink:type is not simple", self._path)

    def _end(self, name: str) -> None:
        if self._foreign_depth:
            self._foreign_depth -= 1
            self._premis.end(name)
            return
        element = self._open.pop()
        if element.name == "file":
            apply(self._layer, EVERY_FILE, self._mets, element)
        # Deep divisions that point to no METS file are of no further use.
        if element.name == "div" and len(self._open) > _MAIN_DIVISION and not element.children:
            self._open[-1].children.pop()

    def _text(self, text: str) -> None:
        if self._foreign_depth:
            self._premis.text(text)
        elif self._open and self._open[-1].name in ("name", "note", "altRecordID"):
            self._open[-1].text = (self._open[-1].text + text)[:1000]


class _FoundError(Exception):
    """Ends the parsing."""


def read_objid(tree: Tree) -> str | None:
    def stop(_: str, attributes: dict[str, str]) -> None:
        raise _FoundError(attributes.get("OBJID", "").strip())

    try:
        with suppress(XmlError):
            if path := root_mets(tree):
                parse_xml(tree, path, stop, ignore, ignore)
    except _FoundError as found:
        return str(found) or None
    return None
