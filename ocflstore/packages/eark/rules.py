"""An E-ARK package as a whole: its METS files, its folders, and its container."""

import re

from ...model.paths import base_name, join
from ..bagit import DECLARATION
from ..layer import Layer
from ..xmlstream import XmlError
from . import METS
from .mets import MetsReader
from .names import TAG_FILES, name_for
from .premis import Premis
from .profile import ProfileRules, package_type
from .references import References

_REPRESENTATIONS = "representations"
_IN_REPRESENTATION = re.compile(r"representations/([^/]+)/(.+)", re.IGNORECASE | re.DOTALL)


def inspect_package(layer: Layer) -> None:
    files = layer.tree.files
    if METS not in files:
        if layer.archive and not layer.archive.top_folder:
            layer.error("CSIPSTR1", "the archive does not unpack to one root folder")
        layer.error("CSIPSTR4", "the package has no root METS" + layer.near_miss(METS), METS)
        return
    references, premis = References(layer), Premis(layer)
    if not (root := _read(layer, METS, references, premis)):
        return
    layer.id = root.root.get("OBJID") or None
    kind = package_type(root.root)
    nested = [p for p in files if (m := _IN_REPRESENTATION.fullmatch(p)) and m[2] == METS]
    documents = _read_the_rest(layer, root, nested, references, premis)
    for path in layer.tree.in_order(path for mets in documents for path in mets.premis_files):
        premis.read(path)
    pointed = {pointer.target for pointer, _ in root.pointers}
    for path in sorted(set(nested) - pointed):
        layer.warn("CSIP105", "no div of the root METS points to this file", path)
    if kind == "AIP":
        premis.apply_aip()
        ProfileRules(layer, root).apply_aip(nested)
        _check_relatives(layer, root, premis)
    _check_unreferenced(layer, references)
    names = _check_folders(layer, root)
    _check_container(layer, kind == "AIP")
    layer.details = {
        "package_type": kind,
        "representations": names,
        "events": sorted(premis.events, key=lambda event: event["time"] or ""),
        "parents": [{"id": name} for name in dict.fromkeys(root.parents + premis.parents)],
        "children": [{"id": name} for name in dict.fromkeys(root.children)],
    }


def _read(layer: Layer, path: str, references: References, premis: Premis) -> MetsReader | None:
    reader = MetsReader(layer, path, references, premis)
    try:
        reader.read()
    except XmlError as error:
        code = "CSIPSTR4" if path == METS else "CSIPSTR12"
        layer.error(code, f"this METS file cannot be read: {error}", path)
        return None
    ProfileRules(layer, reader).apply_csip()
    return reader


def _read_the_rest(
    layer: Layer, root: MetsReader, nested: list[str], references: References, premis: Premis
) -> list[MetsReader]:
    """A representation's METS holds stated digests even if nothing points to it."""
    documents, seen = [root], {METS}
    pending = {*nested, *(pointer.target for pointer, _ in root.pointers if pointer.target)}
    while pending := pending - seen:
        seen |= pending
        for path in layer.tree.in_order(pending):
            if reader := _read(layer, path, references, premis):
                documents.append(reader)
                pending.update(pointer.target for pointer, _ in reader.pointers if pointer.target)
    return documents


def _check_relatives(layer: Layer, root: MetsReader, premis: Premis) -> None:
    if root.children and not premis.related:
        layer.warn("AIP12", "no PREMIS relationship records the AIP's children", METS)
    # The list runs from the parent upwards, or the other way: one match is enough.
    named = {name.removeprefix("urn:uuid:") for name in premis.related}
    if root.parents and named.isdisjoint(name.removeprefix("urn:uuid:") for name in root.parents):
        layer.warn("AIP13", "no PREMIS relationship names the AIP that this one is part of", METS)


def _check_unreferenced(layer: Layer, references: References) -> None:
    lost = {m[2]: m[1] for m in map(_IN_REPRESENTATION.fullmatch, references.missing) if m}
    for path in layer.tree.files:
        if path != METS and path not in references.referenced:
            match = _IN_REPRESENTATION.fullmatch(path)
            if match and match[2] in lost:
                message = f"METS has this file in the representation {lost[match[2]]!r}"
                layer.error("AIP1", message + "; all parts must use one name for it", path)
            elif not _is_tag_file(layer, path):
                layer.warn("CSIP58", "no METS file refers to this file", path)


def _is_tag_file(layer: Layer, path: str) -> bool:
    """We put these here ourselves, so METS cannot know of them."""
    steps = path.split("/", 2)
    return steps[0] == TAG_FILES and join(*steps[:2], DECLARATION) in layer.tree.files


def _check_folders(layer: Layer, root: MetsReader) -> list[str]:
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
        ("CSIPSTR6", "metadata/preservation/", root.root.all("amdSec", "digiprovMD", "mdRef")),
        ("CSIPSTR7", "metadata/descriptive/", root.root.all("dmdSec", "mdRef")),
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
        for code in ("CSIPSTR1", "AIP27") if is_aip else ("CSIPSTR1",):
            layer.warn(code, "the archive does not unpack to one root folder")
    if archive and is_aip:
        if archive.compressed:
            layer.warn("AIP28", "the tar file should not be compressed")
        if name and layer.id and not _is_named_after(name, layer.id):
            layer.warn("AIP20", f"the name {name!r} does not begin with OBJID")
        if name and not re.fullmatch(r"""[^\x00-\x20"*:<>?\\|\x7f-\U0010ffff]+""", name):
            layer.warn("AIP21", f"the name {name!r} has characters that are not portable")
