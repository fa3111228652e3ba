"""iiRDS packages, up to 1.3."""

from ...transfer.trees.tree import Tree
from ..kind import Kind, Shape
from ..layer import Layer
from ..ucf import media_type
from .names import EXTENSION, MEDIA_TYPE, METADATA


class IiRds(Kind):
    name = "iirds"
    markers = (METADATA, "mimetype")
    default_format = "zip"

    def find(self, tree: Tree) -> str | None:
        return "" if METADATA in tree.files or media_type(tree) == MEDIA_TYPE else None

    def inspect(self, layer: Layer) -> None:
        from .container import check_package

        check_package(layer)

    def shape(self, layer: Layer, default_name: str) -> Shape:
        return Shape(default_name, False, mimetype=MEDIA_TYPE.encode(), zip_extension=EXTENSION)
