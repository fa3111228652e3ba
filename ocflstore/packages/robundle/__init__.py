"""Research Object Bundles 1.0, and those with the keys of the 2013 draft."""

from ...transfer.trees.tree import Tree
from ..kind import Kind, Shape
from ..layer import Layer
from ..ucf import media_type, stated_mimetype
from .names import MANIFEST, MEDIA_TYPE


class RoBundle(Kind):
    name = "robundle"
    markers = (MANIFEST, "mimetype")
    default_format = "zip"

    def find(self, tree: Tree) -> str | None:
        return "" if MANIFEST in tree.files or media_type(tree) == MEDIA_TYPE else None

    def inspect(self, layer: Layer) -> None:
        from .container import check_container
        from .manifest import check_manifest

        check_manifest(layer, check_container(layer))

    def shape(self, layer: Layer, default_name: str) -> Shape:
        stated = (stated_mimetype(layer.tree) or "").strip()
        if not (stated.isascii() and stated.isprintable()):
            stated = media_type(layer.tree)
        mimetype = stated if stated.isascii() and "/" in stated else MEDIA_TYPE
        return Shape(default_name, False, mimetype=mimetype.encode(), zip_extension=".robundle")
