"""Plain METS files, read as streams. Their references are followed as they pass."""

from ...model.errors import LimitError
from ..eark.document import XLINK
from ..eark.marks import is_mets
from ..layer import Layer
from ..listing import ListedFiles
from ..xmlstream import XmlError, ignore, local_name, parse_xml


def read_all(layer: Layer, listing: ListedFiles, tops: list[str]) -> list["PlainMetsFile"]:
    documents: list[PlainMetsFile] = []
    pending, seen = set(tops), set[str]()
    while pending := pending - seen:
        seen |= pending
        for path in layer.tree.in_order(pending):
            documents.append(document := PlainMetsFile(layer, listing, path))
            document.read()
            pending |= document.pointed
    return documents


class PlainMetsFile:
    def __init__(self, layer: Layer, listing: ListedFiles, path: str) -> None:
        self._layer = layer
        self._listing = listing
        self._open: list[tuple[str, dict[str, str]]] = []
        self._foreign_depth = 0
        self.path = path
        self.attributes: dict[str, str] = {}
        self.pointed: set[str] = set()
        self.is_read = False

    def read(self) -> None:
        try:
            parse_xml(self._layer.tree, self.path, self._start, self._end, ignore)
            self.is_read = True
        except (XmlError, LimitError) as error:
            message = f"this cannot be read to its end, so files may be unchecked: {error}"
            self._layer.warn("METS-1", message, self.path)

    def _start(self, qualified: str, attributes: dict[str, str]) -> None:
        if self._foreign_depth or (self._open and self._open[-1][0] == "xmlData"):
            self._foreign_depth += 1
            return
        name = local_name(qualified)
        if not self._open:
            self.attributes = attributes
        elif name in ("FLocat", "mdRef", "mptr"):
            self._follow(name, attributes, self._open[-1][1] if name == "FLocat" else attributes)
        self._open.append((name, attributes))

    def _end(self, _: str) -> None:
        if self._foreign_depth:
            self._foreign_depth -= 1
        else:
            self._open.pop()

    def _follow(self, name: str, link: dict[str, str], stated: dict[str, str]) -> None:
        # Old files bind the prefix xlink to other namespaces.
        href = link.get(XLINK + "href") or next(
            (value for key, value in link.items() if local_name(key) == "href"), ""
        )
        if name == "mptr" and link.get("LOCTYPE", "URL") not in ("URL", "OTHER"):
            return  # it names another package
        if not href.strip():
            self._layer.warn("METS-2", f"a {name} has no xlink:href", self.path)
        elif path := self._listing.follow(self.path, href):
            if name == "mptr" and is_mets(self._layer.tree, path):
                self.pointed.add(path)
            if size := stated.get("SIZE", "").strip():
                self._listing.check_size(self.path, path, size)
            if digest := stated.get("CHECKSUM", "").strip():
                self._listing.note_digest(self.path, path, stated.get("CHECKSUMTYPE", ""), digest)
