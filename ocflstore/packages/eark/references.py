"""From the references in METS files to the package's files, and to the digests stated for them."""

import re
from typing import NamedTuple
from urllib.parse import unquote

from ...model.digests import is_well_formed
from ...model.paths import parent
from ..layer import Layer, StatedDigest, algorithm_named, resolve_path

XLINK = "http://www.w3.org/1999/xlink "
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:|[/\\]")
_DATE_TIME = re.compile(r"-?\d{4,}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?")


class Codes(NamedTuple):
    """The number of the CSIP rule for each attribute of one sort of reference."""

    loctype: int
    link_type: int
    href: int
    mdtype: int = 0
    mimetype: int = 0
    size: int = 0
    created: int = 0
    checksum: int = 0
    checksum_type: int = 0


DESCRIPTIVE = Codes(*range(22, 31))
PROVENANCE = Codes(*range(36, 45))
RIGHTS = Codes(*range(49, 58))
FILE = Codes(77, 78, 79, 0, 68, 69, 70, 71, 72)
POINTER = Codes(112, 111, 110)


def is_date_time(text: str | None) -> bool:
    return bool(text and _DATE_TIME.fullmatch(text.strip()))


class References:
    def __init__(self, layer: Layer) -> None:
        self._layer = layer
        self.referenced: set[str] = set()
        self.missing: set[str] = set()

    def follow(self, mets: str, link: dict[str, str], codes: Codes) -> str | None:
        """The file that an element's link names, if it is in the package."""
        layer = self._layer
        if link.get("LOCTYPE") != "URL":
            layer.warn(f"CSIP{codes.loctype}", "LOCTYPE is not URL", mets)
        if link.get(XLINK + "type") != "simple":
            layer.warn(f"CSIP{codes.link_type}", "xlink:type is not simple", mets)
        href = link.get(XLINK + "href") or link.get("href")
        if not href:
            layer.error(f"CSIP{codes.href}", "a reference has no xlink:href", mets)
            return None
        path = self._resolve(mets, href, f"CSIP{codes.href}")
        if path is not None:
            self.referenced.add(path)
        return path

    def _resolve(self, mets: str, href: str, code: str) -> str | None:
        layer, folder = self._layer, parent(mets)
        text = re.sub(r"(?i)^file:(//)?", "", href.strip())
        first = resolve_path(folder, unquote(text))
        if first is not None and first in layer.tree.files:
            return first
        texts = [unquote(text), text, href, unquote(text.replace("+", " "))]
        texts.append(texts[0].replace("\\", "/"))
        if first is not None:
            paths = filter(None, (resolve_path(folder, text) for text in texts))
            if found := layer.match(paths, code):
                return found
            paths = filter(None, (resolve_path("", text) for text in texts))
            if folder and (found := layer.match(paths, code)):
                layer.warn(code, "an href starts at the package's top, not at this file", mets)
                return found
        if first is None or _SCHEME.match(text) or resolve_path(folder, texts[-1]) is None:
            layer.error(code, f"the reference {href[:300]!r} leads out of the package", mets)
        elif first not in self.missing:
            self.missing.add(first)
            message = f"{mets} lists this file, but it is missing{layer.near_miss(first)}"
            layer.error(code, message, first)
        return None

    def describe(self, mets: str, path: str | None, stated: dict[str, str], codes: Codes) -> None:
        """Check what a `file` or an `mdRef` says about the file at `path`."""
        layer = self._layer
        for name, code in (
            ("MDTYPE", codes.mdtype),
            ("MIMETYPE", codes.mimetype),
            ("SIZE", codes.size),
            ("CHECKSUM", codes.checksum),
            ("CHECKSUMTYPE", codes.checksum_type),
        ):
            if code and not stated.get(name):
                layer.warn(f"CSIP{code}", f"a reference has no {name}", mets)
        if not is_date_time(stated.get("CREATED")):
            layer.warn(f"CSIP{codes.created}", "a reference has no CREATED date and time", mets)
        if path is None:
            return
        size, actual = stated.get("SIZE", "").strip(), layer.tree.files[path]
        if size and (size.removeprefix("+").lstrip("0") or "0") != str(actual):
            message = f"it has {actual} bytes, but {mets} says {size[:40]}"
            layer.error(f"CSIP{codes.size}", message, path)
        if digest := stated.get("CHECKSUM", "").strip().lower():
            self._note_digest(mets, path, digest, stated.get("CHECKSUMTYPE", ""), codes)

    def _note_digest(self, mets: str, path: str, digest: str, spelling: str, codes: Codes) -> None:
        algorithm = algorithm_named(spelling)
        if algorithm is None:
            message = f"its checksum is unverified: the type {spelling[:40]!r} cannot be computed"
            self._layer.warn(f"CSIP{codes.checksum_type}", message, path)
            return
        digest = digest.zfill(8) if algorithm in ("crc32", "adler32") else digest
        code = f"CSIP{codes.checksum}"
        if is_well_formed(algorithm, digest):
            self._layer.stated_digests.append(StatedDigest(path, algorithm, digest, code, mets))
        else:
            self._layer.error(code, f"its checksum in {mets} is not a {algorithm} value", path)
