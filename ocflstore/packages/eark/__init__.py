"""E-ARK information packages: AIP 2.2.0 on CSIP 2.2.0, and earlier editions as they occur."""

import re
from collections.abc import Iterable
from contextlib import closing

from ...model.paths import join
from ...transfer.trees.tree import Tree
from ..bagit import DECLARATION, PAYLOAD, BagIt
from ..kind import Kind, Shape
from ..layer import Layer
from .names import name_for

METS = "METS.xml"
_REPRESENTATION_METS = re.compile(r"representations/[^/]+/METS\.xml", re.IGNORECASE)
_MARKS = re.compile(
    rb"""dilcis\.eu/XML/METS|OAISPACKAGETYPE|\sPROFILE\s*=\s*["'][^"']*(?:e-?ark|www\.ra\.ee)"""
    rb"""|<(?:\w+:)?mets\s[^>]{0,4000}?(?<=\s)TYPE\s*=\s*["'][ASD]IP["':]""",
    re.IGNORECASE,
)
_HEAD_BYTES = 1 << 16


def _has_marks(tree: Tree, path: str) -> bool:
    """By the bytes, so that a METS file that is cut off or hostile is recognised too."""
    head = b""
    with closing(chunk for chunk in tree.chunks(path)) as chunks:
        while len(head) < _HEAD_BYTES and (chunk := next(chunks, None)) is not None:
            head += chunk
    return bool(_MARKS.search(head[:_HEAD_BYTES].replace(b"\0", b"")))


def _places(tree: Tree) -> list[str]:
    if DECLARATION not in tree.files:
        return [""]
    steps = (path.split("/", 2) for path in tree.files)
    tops = {join(*step[:2]) for step in steps if step[0] == PAYLOAD and len(step) > 2}
    return [PAYLOAD, *(tops if len(tops) == 1 else ())]


class EArk(Kind):
    name = "eark"
    markers = (METS,)

    def find(self, tree: Tree) -> str | None:
        candidates = [path for path in tree.files if path[-8:].lower() == "mets.xml"]
        for folder in _places(tree) if candidates else ():
            if join(folder, METS) in tree.files:
                if join(folder, "representations") in tree.folders:
                    return folder
                return folder if _has_marks(tree, join(folder, METS)) else None
            # A package that has lost its root METS must not pass for plain files.
            start = join(folder, "-")[:-1]
            for path in candidates:
                rest = path.removeprefix(start) if path.startswith(start) else ""
                in_place = rest.lower() == "mets.xml" or _REPRESENTATION_METS.fullmatch(rest)
                if in_place and _has_marks(tree, path):
                    return folder
        return None

    def assume(self, tree: Tree) -> str:
        places = _places(tree)
        with_mets = (folder for folder in places if join(folder, METS) in tree.files)
        return next(with_mets, self.find(tree) or places[0])

    def carrier(self, tree: Tree) -> Kind | None:
        return BagIt() if DECLARATION in tree.files else None

    def inspect(self, layer: Layer) -> None:
        from .rules import inspect_package

        inspect_package(layer)

    def compare(self, layer: Layer, earlier: Iterable[Layer]) -> None:
        from .mets import read_objid

        known = list(filter(None, (read_objid(other.tree) for other in earlier)))
        if layer.id and known and layer.id not in known:
            message = f"OBJID is {layer.id!r}, but was {known[0]!r} in the version before"
            layer.warn("AIPM1", message, METS)

    def shape(self, layer: Layer, default_name: str) -> Shape:
        return Shape(name_for(layer.id) if layer.id else default_name)
