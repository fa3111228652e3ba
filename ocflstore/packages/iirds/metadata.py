"""An iiRDS package's metadata, as a graph: its identity and its renditions."""

import re
from os.path import splitext
from urllib.parse import unquote

from ..layer import Layer, resolve_path
from ..rdf import Graph, Node, RemoteContextError, iri_of, read_graph, text_of
from .names import EXTENSION, METADATA

_JSON_LD = "META-INF/metadata.jsonld"
_IIRDS = "http://iirds.tekom.de/iirds#"
_PART_OF = _IIRDS + "is-part-of-package"
_BASE = "iirds-relative:/"
_UNITS = ("Package", "Document", "Topic", "Fragment")
_SELECTORS = ("FragmentSelector", "RangeSelector")
_RESTRICTED = {".xhtml", ".pdf", ".png", ".jpg", ".jpeg", ".svg", ".svgz", ".mp4", ".mp3"}


def check_metadata(layer: Layer) -> set[str]:
    """Return the IRIs of the nested packages."""
    if METADATA not in layer.tree.files:
        layer.error("II-2", "the package has no metadata" + layer.near_miss(METADATA), METADATA)
        return set()
    try:
        graph = read_graph(layer.tree, METADATA, ".rdf", _BASE)
    except ValueError as error:
        layer.error("II-2", f"this cannot be read as RDF/XML: {error}", METADATA)
        return set()
    if _JSON_LD in layer.tree.files:
        _check_json_ld(layer, graph)
    return _MetadataRules(layer, graph).check()


def _check_json_ld(layer: Layer, graph: Graph) -> None:
    try:
        if read_graph(layer.tree, _JSON_LD, ".jsonld", _BASE).outline() != graph.outline():
            layer.warn("II-3", f"this does not say the same as {METADATA}", _JSON_LD)
    except RemoteContextError as context:
        message = f"this is unchecked: its context {str(context)[:200]!r} is never fetched"
        layer.note("II-3", message, _JSON_LD)
    except ValueError as error:
        layer.warn("II-3", f"this cannot be read as JSON-LD: {error}", _JSON_LD)


def _name(node: Node) -> str:
    return (iri_of(node) or "a blank node").removeprefix(_BASE)[:300]


class _MetadataRules:
    def __init__(self, layer: Layer, graph: Graph) -> None:
        self._layer = layer
        self._graph = graph
        self._packages = self._typed("Package")
        self._nested = [node for node in self._packages if graph.values(node, _PART_OF)]
        self._files: dict[Node, str] = {}
        """The file of each rendition."""

    def _typed(self, *names: str) -> list[Node]:
        return [node for name in names for node in self._graph.of_type(_IIRDS + name)]

    def _values(self, node: Node, name: str) -> list[Node]:
        return self._graph.values(node, _IIRDS + name)

    def _error(self, code: str, message: str) -> None:
        self._layer.error(code, message, METADATA)

    def _warn(self, code: str, message: str) -> None:
        self._layer.warn(code, message, METADATA)

    def check(self) -> set[str]:
        layer = self._layer
        self._check_units()
        tops = [node for node in self._packages if node not in self._nested]
        if len(tops) != 1:
            self._error("II-20", f"one Package must be part of no other, but {len(tops)} are")
        version, restriction = self._check_package(tops[0]) if tops else (None, None)
        self._check_nested(version)
        self._check_renditions(version)
        if restriction == "A":
            for path in self._files.values():
                if splitext(path)[1].lower() not in (*_RESTRICTED, EXTENSION):
                    layer.warn("II-32", "iiRDS/A does not allow this format", path)
        elif restriction == "H":
            self._check_handover()
        layer.details = {
            "version": version,
            "format_restriction": restriction,
            **{f"{name.lower()}s": len(self._typed(name)) for name in _UNITS[1:]},
            "renditions": sorted(set(self._files.values())),
            "nested_packages": sorted(map(_name, self._nested)),
        }
        return set(filter(None, map(iri_of, self._nested)))

    def _check_units(self) -> None:
        units = set(self._typed(*_UNITS))
        for name in _UNITS:
            for node in self._typed(name):
                if (iri := iri_of(node)) is None:
                    self._error("II-21", f"a {name} is a blank node, and needs an IRI")
                elif iri.startswith(_BASE):
                    self._warn("II-22", f"the IRI {_name(node)!r} should be absolute")
        for node in self._typed("InformationUnit"):
            if node not in units:
                self._error("II-21", f"{_name(node)} is typed InformationUnit directly")

    def _check_package(self, package: Node) -> tuple[str | None, str | None]:
        iri = iri_of(package)
        self._layer.id = iri if iri and not iri.startswith(_BASE) else None
        versions = [(text_of(n) or "").strip() for n in self._values(package, "iiRDSVersion")]
        if len(versions) != 1 or not versions[0]:
            self._error("II-23", "the package must have exactly one iiRDSVersion")
        stated = map(text_of, self._values(package, "formatRestriction"))
        limits = ["?" if text is None else text.strip() for text in stated]
        if limits == [""]:
            self._warn("II-23", "an empty formatRestriction should be left out")
            limits = []
        elif limits not in ([], ["A"], ["H"]):
            self._error("II-23", "the package may have one formatRestriction, A or H")
        if self._values(package, "has-rendition"):
            self._warn("II-27", "the package's own node has a rendition")
        return next(iter(versions), None), next(iter(limits), None)

    def _check_nested(self, version: str | None) -> None:
        for node in self._nested:
            parents = self._graph.values(node, _PART_OF)
            if len(parents) != 1 or parents[0] == node or parents[0] not in self._packages:
                self._warn("II-29", f"{_name(node)} must be part of exactly one other package")
            if _ignores_nested_renditions(version) and self._values(node, "has-rendition"):
                self._warn("II-31", f"the nested {_name(node)} should have no rendition")
        for node, package in self._graph.pairs(_PART_OF):
            if package in self._nested and node not in self._packages:
                self._warn("II-30", f"{_name(node)} is content of a nested package")

    def _check_renditions(self, version: str | None) -> None:
        owners = {node: owner for owner, node in self._graph.pairs(_IIRDS + "has-rendition")}
        selectors = set(self._typed(*_SELECTORS))
        for node in dict.fromkeys([*self._typed("Rendition"), *owners]):
            if owners.get(node) in self._nested and _ignores_nested_renditions(version):
                continue
            owner = _name(owners.get(node, node))
            stated = {}
            for name in ("source", "format"):
                values = [text_of(value) for value in self._values(node, name)]
                if len(values) == 1 and values[0] and values[0].strip():
                    stated[name] = values[0]
                else:
                    self._error("II-25", f"a rendition of {owner} needs one {name}, as a literal")
            if not selectors.issuperset(self._values(node, "has-selector")):
                self._warn("II-28", f"a selector of {owner} is not a {' or '.join(_SELECTORS)}")
            if "source" in stated and (path := self._locate(stated["source"])):
                self._files[node] = path
                if "/" not in path or path.startswith("META-INF/"):
                    self._layer.warn("II-5", "content belongs in a folder of its own", path)

    def _locate(self, source: str) -> str | None:
        layer, text = self._layer, source.strip()
        paths = [resolve_path("", item) for item in (source, text, unquote(text))]
        if None not in paths and (found := layer.match(filter(None, paths), "II-26")):
            return found
        if None in paths or re.match(r"[A-Za-z][A-Za-z0-9+.-]*:", text):
            self._error("II-26", f"the source {text[:300]!r} is not a path from the package's top")
            return None
        if (whole := resolve_path("", unquote(text.partition("#")[0]))) in layer.tree.files:
            self._warn("II-28", f"{text[:300]!r} names a part of a file without a selector")
            return whole
        path = paths[1] or "."
        layer.error("II-26", "this rendition's file is missing" + layer.near_miss(path), path)
        return None

    def _check_handover(self) -> None:
        layer, described = self._layer, set(self._files.values())
        if _JSON_LD not in layer.tree.files:
            layer.warn("II-3", "iiRDS/H needs its metadata as JSON-LD too", _JSON_LD)
        if "index.html" not in layer.tree.files or "index.html" in described:
            layer.warn("II-33", "iiRDS/H needs this file, outside the metadata", "index.html")
        if self._typed("Topic", "Fragment", "DirectoryNode", *_SELECTORS):
            self._warn("II-33", "iiRDS/H allows no topic, fragment, directory node or selector")
        for node in self._typed("Document"):
            files = [self._files.get(item, "") for item in self._values(node, "has-rendition")]
            if not any(path.lower().endswith(".pdf") for path in files):
                self._warn("II-33", f"the document {_name(node)} has no PDF file")
        for path in layer.tree.files:
            if "/" in path and not path.startswith("META-INF/") and path not in described:
                layer.warn("II-33", "iiRDS/H needs a rendition for this file", path)


def _ignores_nested_renditions(version: str | None) -> bool:
    """From 1.3, a nested package's rendition is ignored."""
    numbers = re.findall(r"[0-9]{1,6}", version or "")
    return tuple(map(int, numbers[:2])) >= (1, 3)
