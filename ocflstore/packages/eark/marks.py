"""Telling METS files by their first bytes, so that one which is cut off or hostile counts too."""

import re
from contextlib import closing

from ...model.paths import join
from ...transfer.trees.tree import Tree, take_start

METS = "METS.xml"
_MARKS = re.compile(
    rb"""dilcis\.eu/XML/METS|OAISPACKAGETYPE|\sPROFILE\s*=\s*["'][^"']*(?:e-?ark|www\.ra\.ee)"""
    rb"""|<(?:\w+:)?mets\s[^>]{0,4000}?(?<=\s)TYPE\s*=\s*["'][ASD]IP["':]""",
    re.IGNORECASE,
)
_FIRST_TAG = re.compile(rb"<!--.*?(?:-->|\Z)|<(?:[\w.-]+:)?([\w.-]+)", re.DOTALL)
_HEAD_BYTES = 1 << 16


def _head(tree: Tree, path: str) -> bytes:
    """Zero bytes are dropped, so that ASCII patterns also match UTF-16 and UTF-32."""
    with closing(chunk for chunk in tree.chunks(path)) as chunks:
        return take_start(chunks, _HEAD_BYTES)[:_HEAD_BYTES].replace(b"\0", b"")


def has_marks(tree: Tree, path: str) -> bool:
    """Whether it says that it is E-ARK's."""
    return bool(_MARKS.search(_head(tree, path)))


def is_mets(tree: Tree, path: str) -> bool:
    tags = (match[1] for match in _FIRST_TAG.finditer(_head(tree, path)))
    return next(filter(None, tags), None) == b"mets"


def root_mets(tree: Tree, folder: str = "") -> str | None:
    """The folder's METS.xml, in whatever letter case it has."""
    path = join(folder, METS)
    if path in tree.files:
        return path
    start, size = path[: -len(METS)], len(path)
    alike = (other for other in tree.files if len(other) == size and other.startswith(start))
    return min((other for other in alike if other[-8:].lower() == "mets.xml"), default=None)
