"""BagIt, from 0.93 to 1.0 (RFC 8493)."""

from collections.abc import Collection

from ...transfer.trees.tree import Tree
from ..kind import Kind, Shape
from ..layer import Layer
from .names import DECLARATION, INFO, MANIFEST_NAME, PAYLOAD, is_payload


class BagIt(Kind):
    name = "bagit"
    markers = (DECLARATION,)

    def find(self, tree: Tree) -> str | None:
        if DECLARATION in tree.files:
            return ""
        # A bag that has lost its declaration must not pass for plain files.
        names = [path for path in tree.files if "manifest-" in path]
        manifests = list(filter(None, map(MANIFEST_NAME.fullmatch, names)))
        has_manifest = any(not match[1] for match in manifests)
        has_tags = any(match[1] for match in manifests) or INFO in tree.files
        return "" if has_manifest and has_tags and PAYLOAD in tree.folders else None

    def inspect(self, layer: Layer) -> None:
        from .rules import BagRules

        BagRules(layer).apply()

    def shape(self, layer: Layer, default_name: str) -> Shape:
        return Shape(default_name, named_by_user=True)

    def implied_folders(self, paths: Collection[str]) -> list[str]:
        if DECLARATION not in paths or PAYLOAD in paths:
            return []
        return [] if any(map(is_payload, paths)) else [PAYLOAD]
