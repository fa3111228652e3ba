"""E-ARK information packages: AIP 2.2.0 on CSIP 2.2.0, and earlier editions as they occur."""

import re
from collections.abc import Iterable

from ...model.paths import join
from ...transfer.trees.tree import Tree
from ..bagit import BagIt
from ..bagit.names import DECLARATION, PAYLOAD
from ..kind import Kind, Shape
from ..layer import Layer
from .marks import METS, has_marks, root_mets
from .names import name_for

_REPRESENTATION_METS = re.compile(r"representations/[^/]+/METS\.xml", re.IGNORECASE)


def _places(tree: Tree) -> list[str]:
    if DECLARATION not in tree.files:
        return [""]
    steps = (path.split("/", 2) for path in tree.files)
    tops = {join(*step[:2]) for step in steps if step[0] == PAYLOAD and len(step) > 2}
    return [PAYLOAD, *tops] if len(tops) == 1 else [PAYLOAD]


class EArk(Kind):
    name = "eark"
    markers = (METS,)

    def find(self, tree: Tree) -> str | None:
        candidates = [path for path in tree.files if path[-8:].lower() == "mets.xml"]
        if not candidates:
            return None
        for folder in _places(tree):
            if path := root_mets(tree, folder):
                is_exact = path.endswith(METS)
                is_laid_out = is_exact and join(folder, "representations") in tree.folders
                if is_laid_out or has_marks(tree, path):
                    return folder
                if is_exact:
                    return None
            # A package that has lost its root METS must not pass for plain files.
            start = f"{folder}/" if folder else ""
            for path in candidates:
                rest = path.removeprefix(start) if path.startswith(start) else ""
                if _REPRESENTATION_METS.fullmatch(rest) and has_marks(tree, path):
                    return folder
        return None

    def assume(self, tree: Tree) -> str:
        places = _places(tree)
        with_mets = (folder for folder in places if root_mets(tree, folder))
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
            layer.warn("AIPM1", message, root_mets(layer.tree))

    def shape(self, layer: Layer, default_name: str) -> Shape:
        return Shape(name_for(layer.id) if layer.id else default_name)
