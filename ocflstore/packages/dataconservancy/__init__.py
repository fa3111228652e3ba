"""Data Conservancy packages 1.0: a bag, with RDF that describes its payload."""

from ...model.paths import is_safe
from ...transfer.trees.tree import Tree
from ..bagit import BagIt
from ..bagit.names import DECLARATION, INFO
from ..bagit.tagfiles import TagFiles, values_of
from ..kind import Kind, Shape
from ..layer import Layer
from .names import PROFILE, path_in


class DataConservancy(Kind):
    name = "dataconservancy"
    markers = (DECLARATION,)

    def find(self, tree: Tree) -> str | None:
        if DECLARATION not in tree.files or INFO not in tree.files:
            return None
        profiles = values_of(_tag_files(tree).info(), "BagIt-Profile-Identifier")
        return "" if PROFILE in profiles else None

    def carrier(self, tree: Tree) -> Kind:
        return BagIt()

    def inspect(self, layer: Layer) -> None:
        from .rules import check_package

        check_package(layer, _tag_files(layer.tree))

    def shape(self, layer: Layer, default_name: str) -> Shape:
        name = layer.details.get("bag_name", "")
        return Shape(name if is_safe(name) and "/" not in name else default_name)

    def resolve(self, layer: Layer, uri: str) -> str | None:
        return path_in(layer, layer.details.get("bag_name", ""), uri)


def _tag_files(tree: Tree) -> TagFiles:
    """They get a layer that is thrown away, since the bag's own layer reports their faults."""
    return TagFiles(Layer(BagIt.name, tree, ""))
