"""BagIt, from 0.93 to 1.0 (RFC 8493)."""

import re
from collections.abc import Collection

from ...transfer.trees.tree import Tree
from ..kind import Kind, Shape
from ..layer import Layer

DECLARATION = "bagit.txt"
PAYLOAD = "data"
MANIFEST_NAME = re.compile(r"(tag)?manifest-([^/]+)\.txt")


class BagIt(Kind):
    name = "bagit"
    markers = (DECLARATION,)

    def find(self, tree: Tree) -> str | None:
        if DECLARATION in tree.files:
            return ""
        # A bag that has lost its declaration must not pass for plain files.
        names = [path for path in tree.files if "manifest-" in path]
        tagged = {bool(match[1]) for match in map(MANIFEST_NAME.fullmatch, names) if match}
        has_tags = True in tagged or "bag-info.txt" in tree.files
        return "" if False in tagged and has_tags and PAYLOAD in tree.folders else None

    def inspect(self, layer: Layer) -> None:
        from .rules import BagRules

        BagRules(layer).apply()

    def shape(self, layer: Layer, default_name: str) -> Shape:
        return Shape(default_name, named_by_user=True)

    def implied_folders(self, paths: Collection[str]) -> list[str]:
        if DECLARATION not in paths or PAYLOAD in paths:
            return []
        return [] if any(path.startswith(PAYLOAD + "/") for path in paths) else [PAYLOAD]
