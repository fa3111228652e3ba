"""From the references in METS files to the package's files, and to the digests stated for them."""

from collections.abc import Callable
from typing import NamedTuple

from ...model.digests import is_well_formed
from ..hrefs import locate
from ..layer import Layer, StatedDigest, algorithm_named, bare_number
from .demands import date_time
from .document import XLINK
from .vocabularies import CHECKSUM_TYPES, METADATA_TYPES, media_type_fault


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


class References:
    def __init__(self, layer: Layer) -> None:
        self._layer = layer
        self.missing: set[str] = set()
        self.is_lenient = False
        """True in an optional METS file, where only lost or altered bytes are errors."""

    @property
    def complain(self) -> Callable[[str, str, str], None]:
        return self._layer.warn if self.is_lenient else self._layer.error

    def follow(self, mets: str, link: dict[str, str], codes: Codes) -> str | None:
        """The file that an element's link names, if it is in the package."""
        layer, code = self._layer, f"CSIP{codes.href}"
        if link.get("LOCTYPE") != "URL":
            layer.warn(f"CSIP{codes.loctype}", "LOCTYPE is not URL", mets)
        if link.get(XLINK + "type") != "simple":
            layer.warn(f"CSIP{codes.link_type}", "xlink:type is not simple", mets)
        if not (href := link.get(XLINK + "href") or link.get("href")):
            self.complain(code, "a reference has no xlink:href", mets)
            return None
        if XLINK + "href" not in link:
            layer.warn(code, "an href is not in the xlink namespace", mets)
        state, path = locate(layer, mets, href, code)
        if state == "found":
            return path
        if state != "missing":
            report = layer.remote if state == "remote" and not self.is_lenient else self.complain
            report(code, f"the reference {href[:300]!r} leads out of the package", mets)
            return None
        if path not in self.missing:
            self.missing.add(path)
            message = f"{mets} lists this file, but it is missing{layer.near_miss(path)}"
            layer.error(code, message, path)
        return layer.in_other_case(path)  # so that its other faults are listed too

    def describe(self, mets: str, path: str | None, stated: dict[str, str], codes: Codes) -> None:
        """Check what a `file` or an `mdRef` says about the file at `path`."""
        layer = self._layer
        for name, code in (
            ("MDTYPE", codes.mdtype),
            ("MIMETYPE", codes.mimetype),
            ("SIZE", codes.size),
            ("CREATED", codes.created),
            ("CHECKSUM", codes.checksum),
            ("CHECKSUMTYPE", codes.checksum_type),
        ):
            value = stated.get(name, "").strip()
            if code and not value:
                layer.warn(f"CSIP{code}", f"a reference has no {name}", mets)
            elif code and (fault := _fault(name, value, path)):
                layer.warn(f"CSIP{code}", f"the {name} {value[:80]!r} {fault}", mets)
        size = stated.get("SIZE", "").strip()
        if path and size and bare_number(size) != str(actual := layer.tree.files[path]):
            message = f"it has {actual} bytes, but {mets} says {size[:40]}"
            report = layer.error if _is_number(size) else self.complain
            report(f"CSIP{codes.size}", message, path)
        if digest := stated.get("CHECKSUM", "").strip().lower():
            self._note_digest(mets, path, digest, stated.get("CHECKSUMTYPE", ""), codes)

    def _note_digest(
        self, mets: str, path: str | None, digest: str, spelling: str, codes: Codes
    ) -> None:
        algorithm, code = algorithm_named(spelling), f"CSIP{codes.checksum}"
        if algorithm is None:
            message = f"its checksum is unverified: the type {spelling[:40]!r} cannot be computed"
            self._layer.warn(f"CSIP{codes.checksum_type}", message, path or mets)
            return
        digest = digest.zfill(8) if algorithm in ("crc32", "adler32") else digest
        if not is_well_formed(algorithm, digest):
            report = self.complain if path else self._layer.warn
            report(code, f"its checksum in {mets} is not a {algorithm} value", path or mets)
        elif path:
            self._layer.stated_digests.append(StatedDigest(path, algorithm, digest, code, mets))


def _is_number(size: str) -> bool:
    return bare_number(size).isdecimal()


def _fault(name: str, value: str, path: str | None) -> str | None:
    if name == "MIMETYPE":
        return media_type_fault(value, path)
    if name == "CREATED":
        return date_time(value)
    if name == "SIZE" and path is None and not _is_number(value):
        return "is not a number of bytes"
    terms = {"MDTYPE": METADATA_TYPES, "CHECKSUMTYPE": CHECKSUM_TYPES}.get(name)
    return "is not one of METS's terms" if terms and value not in terms else None
