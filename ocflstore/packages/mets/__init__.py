"""Plain METS, as repositories export it and digitisation vendors deliver it."""

import re
from itertools import islice

from ...transfer.trees.tree import Tree
from ..eark.marks import has_marks, is_mets
from ..kind import Kind, Shape
from ..layer import Layer
from ..listing import ListedFiles

_NAME = re.compile(r"[^/]*(?:mets[^/]*\.xml|\.mets)", re.IGNORECASE)
_MOST_TRIED = 16


def is_named_mets(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


def _named(tree: Tree) -> list[str]:
    return [path for path in tree.files if "/" not in path and is_named_mets(path)]


class Mets(Kind):
    name = "mets"
    markers = ()
    is_lenient = True

    def find(self, tree: Tree) -> str | None:
        return "" if any(is_mets(tree, p) for p in islice(_named(tree), _MOST_TRIED)) else None

    def inspect(self, layer: Layer) -> None:
        from .reader import read_all

        tree, listing = layer.tree, ListedFiles(layer, "METS")
        tops = [path for path in _named(tree) if is_mets(tree, path)]
        if not tops:
            others = (p for p in tree.files if "/" not in p and p.lower().endswith(".xml"))
            tops = [path for path in others if is_mets(tree, path)]
        if not tops:
            layer.error("METS-1", "there is no METS file at the top")
            return
        documents = read_all(layer, listing, tops)
        layer.is_checked = all(document.is_read for document in documents)
        if layer.is_checked:
            for path in tree.files:
                if path not in listing.listed and path not in tops:
                    layer.warn("METS-6", "no METS file refers to this file", path)
        if len(tops) == 1 and ("representations" in tree.folders or has_marks(tree, tops[0])):
            layer.warn("CSIPSTR4", "in an E-ARK package this must be named METS.xml", tops[0])
        root = documents[0].attributes if len(tops) == 1 else {}
        layer.id = root.get("OBJID", "").strip() or None
        layer.details = {
            "documents": sorted(document.path for document in documents),
            **{name.lower(): root.get(name) for name in ("LABEL", "TYPE", "PROFILE")},
            "files": len(listing.listed),
        }

    def shape(self, layer: Layer, default_name: str) -> Shape:
        return Shape(default_name, named_by_user=True)
