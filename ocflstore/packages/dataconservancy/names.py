"""The profile's identifier, and the bag URIs by which its RDF names the bag's files."""

import re
from urllib.parse import unquote

from ..layer import Layer, resolve_path

PROFILE = "http://dataconservancy.org/formats/data-conservancy-pkg-1.0"
BAG_URI = re.compile(r"bag://([^/#]+)(?:/([^#]*))?(?:#.*)?", re.IGNORECASE | re.DOTALL)


def name_in(uri: str) -> str:
    match = BAG_URI.fullmatch(uri)
    return unquote(match[1]) if match else ""


def path_in(layer: Layer, name: str, uri: str) -> str | None:
    """The file or folder that a bag URI names; the path that it would have if there is none."""
    match = BAG_URI.fullmatch(uri)
    if not match or unquote(match[1]) != name:
        return None
    spellings = [resolve_path("", text) for text in (unquote(match[2] or ""), match[2] or "")]
    known = (p for p in spellings if p and (p in layer.tree.files or p in layer.tree.folders))
    return next(known, spellings[0])
