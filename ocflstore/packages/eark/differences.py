"""Removal by a differential container: a file goes when the package's METS stops listing it."""

from collections.abc import Collection

from ...model.errors import RefusedError
from ...transfer.trees.tree import Tree
from .mets import read_objid
from .rules import listed_files


def let_go(before: Tree, after: Tree, carried: Collection[str]) -> set[str]:
    """`after` is `before` with the files that the differential has `carried`."""
    was, now = listed_files(before), listed_files(after)
    if was is None or now is None:
        raise RefusedError(
            "what a differential container removes shows only in an E-ARK package's METS files, "
            "and here they are missing or cannot be read"
        )
    if (old := read_objid(before)) != (new := read_objid(after)):
        raise RefusedError(f"the package's OBJID is {old!r}, but the differential's is {new!r}")
    return (was - now).difference(carried)
