"""Mappings from OCFL object identifiers to object roots."""

from ._base import Layout, LayoutError, Parameter
from ._pairtree import Pairtree, pairtree_clean, pairtree_unclean
from ._registry import find_layout, installed_layouts

__all__ = [
    "Layout",
    "LayoutError",
    "Pairtree",
    "Parameter",
    "find_layout",
    "installed_layouts",
    "pairtree_clean",
    "pairtree_unclean",
]
