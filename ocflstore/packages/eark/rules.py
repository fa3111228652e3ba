"""An E-ARK package as a whole: its METS files, its folders, and its container."""

import re
from collections.abc import Collection

from ...model.paths import base_name, join
from ...transfer.trees.tree import Tree
from ..bagit.names import DECLARATION
from ..layer import Layer
from ..xmlstream import XmlError
from .document import Document, Element
from .marks import METS, is_mets, root_mets
from .mets import MetsReader
from .names import TAG_FILES, name_for
from .premis import Premis
from .references import References
from .requirements import apply, rules_for

_REPRESENTATIONS = "representations"
_IN_REPRESENTATION = re.compile(r"representations/([^/]+)/(.+)", re.IGNORECASE | re.DOTALL)


def inspect_package(layer: Layer) -> None:
    if (top := root_mets(layer.tree)) is None:
        if layer.archive and not layer.archive.top_folder:
            layer.error("CSIPSTR1", "the archive does not unpack to one root folder")
        layer.error("CSIPSTR4", "the package has no root METS", METS)
        return
    if top != METS:
        layer.warn("CSIPSTR4", f"this must be named {METS}, in just those letters", top)
        layer.id_is_settled = False
    mets_files = _MetsFiles(layer, top)
    if not (root := mets_files.root):
        return
    layer.id = root.root.get("OBJID") or None
    kind, premis = root.package_type, mets_files.premis
    documents = mets_files.documents.values()
    for path in layer.tree.in_order(path for mets in documents for path in mets.premis_files):
        premis.read(path)
    pointed = {pointer.target for pointer, _ in root.pointers}
    for path in sorted(mets_files.nested - pointed):
        layer.warn("CSIP105", "no div of the root METS points to this file", path)
    if kind == "AIP":
        premis.apply_aip()
        _check_divided(layer, root, mets_files.nested)
        _check_relatives(layer, root, premis)
    _check_unreferenced(layer, mets_files)
    _check_metadata_files(layer, documents)
    names = _check_folders(layer, root)
    _check_container(layer, kind == "AIP")
    layer.details = {
        "package_type": kind,
        **_description_of(root.root),
        "representations": names,
        "events": sorted(premis.events, key=lambda event: event["time"] or ""),
        "parents": [{"id": name} for name in dict.fromkeys(root.parents + premis.parents)],
        "children": [{"id": name} for name in dict.fromkeys(root.children)],
    }


def _description_of(mets: Element) -> dict[str, object]:
    category = mets.get("csip:OTHERTYPE") or mets.get("TYPE")
    agents = [
        {"role": agent.get("OTHERROLE") or agent.get("ROLE"), "name": name.text.strip()}
        for agent in mets.all("metsHdr/agent")
        for name in agent.all("name")
    ]
    return {
        "label": mets.get("LABEL") or None,
        "content_category": category or None,
        "created": next((header.get("CREATEDATE") for header in mets.all("metsHdr")), "") or None,
        "agents": agents,
    }


def listed_files(tree: Tree) -> set[str] | None:
    """All that the root METS leads to. None if a METS file on the way cannot be read."""
    if (top := root_mets(tree)) is None:
        return None
    mets_files = _MetsFiles(Layer("eark", tree, ""), top)
    found: set[str] = set()
    pending = {top}
    while pending:
        if not pending.isdisjoint(mets_files.unreadable):
            return None
        found |= pending
        documents = (mets_files.documents[path] for path in pending & mets_files.documents.keys())
        pending = {path for mets in documents for path in mets.listed} - found
    return found


class _MetsFiles:
    """All of a package's METS files. A representation's counts even if nothing points to it."""

    def __init__(self, layer: Layer, top: str) -> None:
        self._layer = layer
        self.references, self.premis = References(layer), Premis(layer)
        self.documents: dict[str, Document] = {}
        self.unreadable: set[str] = set()
        self.nested: set[str] = set()
        """The representations' METS files."""
        self.root: Document | None = None  # While this is None, `_read` is reading the root.
        self.root = self._read(top, False)
        if self.root:
            self._read_the_rest(self.root)

    def _read_the_rest(self, root: Document) -> None:
        tree = self._layer.tree
        names = {p: m[2] for p in tree.files if (m := _IN_REPRESENTATION.fullmatch(p))}
        certain = {path for path, name in names.items() if name == METS}
        others = root.listed_mets.keys() | {p for p, n in names.items() if n.lower() == "mets.xml"}
        self.nested = certain | {p for p in tree.in_order(others - certain) if is_mets(tree, p)}
        root.listed_mets = {p: ids for p, ids in root.listed_mets.items() if p in self.nested}
        certain.update(pointer.target for pointer, _ in root.pointers if pointer.target)
        pending, seen = certain | self.nested, {root.path}
        while pending := pending - seen:
            seen |= pending
            for path in tree.in_order(pending):
                if mets := self._read(path, path not in certain):
                    targets = {pointer.target for pointer, _ in mets.pointers if pointer.target}
                    pending |= targets
                    if path in certain:
                        certain |= targets
        apply(self._layer, rules_for(root, root), root, root.root)

    def _read(self, path: str, is_lenient: bool) -> Document | None:
        self.references.is_lenient = is_lenient
        try:
            mets = MetsReader(self._layer, path, self.references, self.premis).read()
        except XmlError as error:
            code = "CSIPSTR12" if self.root else "CSIPSTR4"
            self.references.complain(code, f"this METS file cannot be read: {error}", path)
            self.unreadable.add(path)
            return None
        if self.root:
            apply(self._layer, rules_for(mets, self.root), mets, mets.root)
            mets.names.clear()  # It has an ID for each file, which takes much memory.
        self.documents[path] = mets
        return mets


def _check_divided(layer: Layer, root: Document, nested: set[str]) -> None:
    divisions = {pointer.target: division for pointer, division in root.pointers}
    for path in sorted(nested):
        pointers = divisions[path].all("fptr") if path in divisions else []
        if root.listed_mets.get(path, set()).isdisjoint(item.get("FILEID") for item in pointers):
            layer.warn("AIP3", f"no div has both an mptr and an fptr for {path}", root.path)


def _check_metadata_files(layer: Layer, documents: Collection[Document]) -> None:
    """Metadata that a package holds must have its section."""
    for codes, folder, section in (
        ("CSIP17", "descriptive", "dmdSec"),
        ("CSIP31 CSIP32", "preservation", "amdSec/*"),
    ):
        described = {i.target for mets in documents for i in mets.root.all(f"{section}/mdRef")}
        place = re.compile(f"(?:representations/[^/]+/)?metadata/{folder}/(?!\\.)")
        for path in layer.tree.files:
            if place.match(path) and path not in described:
                for code in codes.split():
                    layer.warn(code, f"no {section.partition('/')[0]} refers to this file", path)


def _check_relatives(layer: Layer, root: Document, premis: Premis) -> None:
    if root.children and not premis.related:
        layer.warn("AIP12", "no PREMIS relationship records the AIP's children", root.path)
    # The list runs from the parent upwards, or the other way: one match is enough.
    named = {name.removeprefix("urn:uuid:") for name in premis.related}
    if root.parents and named.isdisjoint(name.removeprefix("urn:uuid:") for name in root.parents):
        message = "no PREMIS relationship names the AIP that this one is part of"
        layer.warn("AIP13", message, root.path)


def _check_unreferenced(layer: Layer, mets_files: _MetsFiles) -> None:
    missing, documents = mets_files.references.missing, mets_files.documents.values()
    lost = {m[2]: m[1] for m in map(_IN_REPRESENTATION.fullmatch, missing) if m}
    listed = {root_mets(layer.tree)}.union(*(mets.listed for mets in documents))
    for path in layer.tree.files:
        if path not in listed:
            match = _IN_REPRESENTATION.fullmatch(path)
            if match and match[2] in lost:
                message = f"METS has this file in the representation {lost[match[2]]!r}"
                layer.error("AIP1", message + "; all parts must use one name for it", path)
            elif not _is_tag_file(layer, path):
                layer.warn("CSIP58", "no METS file refers to this file", path)


def _is_tag_file(layer: Layer, path: str) -> bool:
    """Joining bagged parts puts their tag files here, so METS cannot know of them."""
    steps = path.split("/", 2)
    return steps[0] == TAG_FILES and join(*steps[:2], DECLARATION) in layer.tree.files


def _check_folders(layer: Layer, root: Document) -> list[str]:
    """Return the names of the representations."""
    tree = layer.tree

    def expect(path: str, code: str) -> None:
        if path not in tree.folders and path not in tree.files:
            # It may have been an empty folder, which an object cannot hold.
            doubtful = layer.stored and not path.endswith(METS)
            layer.report("note" if doubtful else "warning", code, "this should exist", path)

    expect("metadata", "CSIPSTR5")
    expect(_REPRESENTATIONS, "CSIPSTR9")
    start = _REPRESENTATIONS + "/"
    folders = sorted(f for f in tree.folders if f.startswith(start) and f.count("/") == 1)
    for folder in folders:
        for name, code in (("data", "CSIPSTR11"), (METS, "CSIPSTR12"), ("metadata", "CSIPSTR13")):
            expect(f"{folder}/{name}", code)
    for code, folder, references in (
        ("CSIPSTR6", "metadata/preservation/", root.root.all("amdSec/digiprovMD/mdRef")),
        ("CSIPSTR7", "metadata/descriptive/", root.root.all("dmdSec/mdRef")),
    ):
        for path in filter(None, (reference.target for reference in references)):
            if folder not in path:
                layer.warn(code, f"this should be in {folder}", path)
    for path in tree.files:
        if path.startswith(start) and path.count("/") == 1:
            layer.warn("CSIPSTR10", "this should be in a representation's folder", path)
        elif path.endswith(".xsd") and not re.search("(^|/)(schemas|data|documentation)/", path):
            layer.warn("CSIPSTR15", "this should be in schemas/", path)
    return [base_name(folder) for folder in folders]


def _is_named_after(name: str, identifier: str) -> bool:
    """Any mapping of awkward characters is allowed, so only letters and digits count."""

    def bare(text: str) -> str:
        return "".join(filter(str.isalnum, text.lower()))

    return bare(name).startswith((bare(identifier), bare(name_for(identifier))))


def _check_container(layer: Layer, is_aip: bool) -> None:
    folder, archive, name = layer.tree.name, layer.archive, layer.archive_name
    is_own_folder = folder and layer.folder != "data" and (layer.folder or not layer.stored)
    if layer.id and is_own_folder and not _is_named_after(folder, layer.id):
        layer.warn("CSIPSTR2", f"the folder {folder!r} is not named after OBJID")
    if archive and not archive.top_folder:
        message = "the archive does not unpack to one root folder"
        layer.warn("CSIPSTR1", message)
        if is_aip:
            layer.warn("AIP27", message)
    if archive and is_aip:
        if archive.compression:
            layer.warn("AIP28", "the tar file should not be compressed")
        if name and layer.id and not _is_named_after(name, layer.id):
            layer.warn("AIP20", f"the name {name!r} does not begin with OBJID")
        if name and not re.fullmatch(r"""[^\x00-\x20"*:<>?\\|\x7f-\U0010ffff]+""", name):
            layer.warn("AIP21", f"the name {name!r} has characters that are not portable")
