"""From a reference in a package's metadata to the file that it means. Nothing is fetched."""

import re
from typing import Literal, NamedTuple
from urllib.parse import unquote

from ..model.paths import parent
from .layer import Layer, resolve_path

_ABSOLUTE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:|[/\\]")


class HrefTarget(NamedTuple):
    state: Literal["found", "missing", "remote", "outside"]
    path: str = ""
    """Where it is, or would be."""


def locate(layer: Layer, source: str, href: str, code: str) -> HrefTarget:
    """`source` is the file that has the reference. An odd spelling is a warning under `code`."""
    folder = parent(source)
    text = re.sub(r"(?i)^file:(//)?", "", href.strip())
    first = resolve_path(folder, unquote(text))
    if first is not None and first in layer.tree.files:
        return HrefTarget("found", first)
    texts = [unquote(text), text, href, unquote(text.replace("+", " "))]
    texts.append(texts[0].replace("\\", "/"))

    def match(start: str, spellings: list[str]) -> str | None:
        return layer.match(filter(None, (resolve_path(start, each) for each in spellings)), code)

    if first is not None:
        if found := match(folder, texts):
            return HrefTarget("found", found)
        if folder and (found := match("", texts)):
            layer.warn(code, "an href starts at the package's top, not at this file", source)
            return HrefTarget("found", found)
    if href.strip().lower().startswith("file:///"):
        bare = [each.removeprefix("/") for each in texts]
        if found := match(folder, bare) or match("", bare):
            layer.warn(code, "an href is absolute, and was looked for in the package", source)
            return HrefTarget("found", found)
    if _ABSOLUTE.match(text):
        return HrefTarget("remote")
    if first is None or resolve_path(folder, texts[-1]) is None:
        return HrefTarget("outside")
    return HrefTarget("missing", first)
