"""Plain METS, as repositories export it and digitisation vendors deliver it."""

import re
from itertools import islice

from ..model.errors import LimitError
from ..transfer.trees.tree import Tree
from .eark.marks import has_marks, is_mets
from .kind import Kind, Shape
from .layer import Layer
from .listing import Listing

_NAME = re.compile(r"[^/]*(?:mets[^/]*\.xml|\.mets)", re.IGNORECASE)
_XLINK = "http://www.w3.org/1999/xlink "
_MOST_TRIED = 16


def is_named_mets(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


def _named(tree: Tree) -> list[str]:
    return [path for path in tree.files if "/" not in path and is_named_mets(path)]


class Mets(Kind):
    name = "mets"
    markers = ()
    is_lenient = True

    def find(self, tree: Tree) -> str | None:
        return "" if any(is_mets(tree, p) for p in islice(_named(tree), _MOST_TRIED)) else None

    def inspect(self, layer: Layer) -> None:
        tree, listing = layer.tree, Listing(layer, "METS")
        tops = [path for path in _named(tree) if is_mets(tree, path)] or [
            path
            for path in tree.files
            if "/" not in path and path.lower().endswith(".xml") and is_mets(tree, path)
        ]
        if not tops:
            layer.error("METS-1", "there is no METS file at the top")
            return
        documents = _read_all(layer, listing, tops)
        layer.is_checked = all(document.is_read for document in documents)
        if layer.is_checked:
            for path in tree.files:
                if path not in listing.listed and path not in tops:
                    layer.warn("METS-6", "no METS file refers to this file", path)
        if len(tops) == 1 and ("representations" in tree.folders or has_marks(tree, tops[0])):
            layer.warn("CSIPSTR4", "in an E-ARK package this must be named METS.xml", tops[0])
        root = documents[0].attributes if len(tops) == 1 else {}
        layer.id = root.get("OBJID", "").strip() or None
        layer.details = {
            "documents": sorted(document.path for document in documents),
            **{name.lower(): root.get(name) for name in ("LABEL", "TYPE", "PROFILE")},
            "files": len(listing.listed),
        }

    def shape(self, layer: Layer, default_name: str) -> Shape:
        return Shape(default_name, named_by_user=True)


def _read_all(layer: Layer, listing: Listing, tops: list[str]) -> list["_Document"]:
    documents: list[_Document] = []
    pending, seen = set(tops), set[str]()
    while pending := pending - seen:
        seen |= pending
        for path in layer.tree.in_order(pending):
            documents.append(document := _Document(layer, listing, path))
            document.read()
            pending |= document.pointed
    return documents


class _Document:
    def __init__(self, layer: Layer, listing: Listing, path: str) -> None:
        self._layer = layer
        self._listing = listing
        self._open: list[tuple[str, dict[str, str]]] = []
        self._foreign_depth = 0
        self.path = path
        self.attributes: dict[str, str] = {}
        self.pointed: set[str] = set()
        self.is_read = False

    def read(self) -> None:
        from .xmlstream import XmlError, ignore, parse_xml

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
        name = qualified.rpartition(" ")[2]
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
        href = link.get(_XLINK + "href") or next(
            (value for key, value in link.items() if key.rpartition(" ")[2] == "href"), ""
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
