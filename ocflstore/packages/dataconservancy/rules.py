"""What the Data Conservancy profile asks of a bag's names, tag files and RDF."""

import re
from os.path import splitext
from urllib.parse import quote

from ...model.errors import LimitError
from ...model.findings import Severity
from ..bagit.names import FETCH, INFO, MANIFEST_NAME, is_payload
from ..bagit.tagfiles import Field, TagFiles, values_of
from ..eark.names import without_any_extension
from ..layer import Layer
from ..rdf import SYNTAXES, Graph, RemoteContextError, iri_of, read_graph
from .names import BAG_URI, PROFILE, name_in, path_in

_RESERVED = "META-INF/org.dataconservancy.packaging/"
_ONTOLOGIES = _RESERVED + "ONT/"
_ORE = "http://www.openarchives.org/ore/terms/"
_FORBIDDEN = re.compile(r'[^ -~]|["*:<>?\\|~]')
_DEVICE = re.compile(r"(CON|PRN|AUX|NUL|COM[1-9]|LPT[1-9])(\..*)?", re.IGNORECASE)
_AT_MOST_ONCE = (
    "External-Description",
    "Bagging-Date",
    "Bag-Size",
    "Payload-Oxum",
    "Bag-Group-Identifier",
    "Bag-Count",
    "Internal-Sender-Description",
)


def check_package(layer: Layer, tags: TagFiles) -> None:
    _check_names(layer)
    _check_tag_files(layer, tags)
    if uri := _check_info(layer, tags.info()):
        # A long value is folded, and comes back with a space at each fold.
        is_whole = path_in(layer, name_in(uri), uri) in layer.tree.files
        _Resources(layer, uri if is_whole else uri.replace(" ", "")).check()


def _check_names(layer: Layer) -> None:
    for path in layer.tree.files:
        names = path.split("/")
        if found := _FORBIDDEN.search(path):
            layer.warn("DC-6", f"a path may not have the character {found[0]!r}", path)
        if any(map(_DEVICE.fullmatch, names)):
            layer.warn("DC-7", "Windows reserves this name for a device", path)
        if len(path.encode()) > 1024 or any(len(name.encode()) > 255 for name in names):
            layer.warn("DC-8", "a path may have 1024 bytes, and a name 255", path)


def _check_tag_files(layer: Layer, tags: TagFiles) -> None:
    files = layer.tree.files
    tagged: set[str] = set()
    for match in filter(None, map(MANIFEST_NAME.fullmatch, files)):
        for _, line in tags.lines(match[0]):
            path = line.split(maxsplit=1)[-1].strip().removeprefix("*")
            if not {".", ".."}.isdisjoint(path.split("/")):
                layer.warn("DC-9", "a path has a '.' or '..' segment", match[0])
            if match[1]:
                tagged.add(path.removeprefix("./"))
    for path in files:
        if path.startswith(_RESERVED) and path not in tagged:
            layer.warn("DC-13", "no tag manifest lists this file", path)
    if FETCH in files and any(tags.lines(FETCH)):
        layer.warn("DC-10", "this must be absent or empty", FETCH)
    name = layer.archive_name
    if layer.archive and name and without_any_extension(name) != layer.archive.top_folder:
        layer.warn("DC-11", f"the archive {name!r} is not named after the bag's folder")


def _check_info(layer: Layer, fields: list[Field]) -> str | None:
    """Return the URI of the resource manifest."""

    if values_of(fields, "BagIt-Profile-Identifier") != [PROFILE]:
        layer.warn("DC-2", f"BagIt-Profile-Identifier must be {PROFILE}, once", INFO)
    for label in _AT_MOST_ONCE:
        if len(values_of(fields, label)) > 1:
            layer.warn("DC-4", f"{label} occurs more than once", INFO)
    uris = values_of(fields, "Resource-Manifest")
    if not uris:
        layer.error("DC-3", "there is no Resource-Manifest", INFO)
    elif len(uris) > 1:
        layer.warn("DC-3", "Resource-Manifest occurs more than once", INFO)
    return uris[0] if uris else None


class _Resources:
    """The resource map, and the domain objects that it aggregates."""

    def __init__(self, layer: Layer, uri: str) -> None:
        self._layer = layer
        self._uri = uri
        # The name is taken from the URI, since an object does not keep the bag's folder.
        self._name = name_in(uri)
        self._syntaxes: set[str] = set()

    def check(self) -> None:
        layer = self._layer
        path = path_in(layer, self._name, self._uri)
        if not path or path not in layer.tree.files:
            message = f"Resource-Manifest {self._uri[:300]!r} is not the bag URI of a file here"
            layer.error("DC-25", message, INFO)
            return
        if not layer.stored and layer.tree.name not in ("", self._name):
            message = f"the URIs call the bag {self._name!r}, but its folder is {layer.tree.name!r}"
            layer.warn("DC-29", message, INFO)
        if splitext(path)[0] != _RESERVED + "PKG-INFO/ORE-REM/ORE-REM":
            layer.warn("DC-26", f"this should be {_RESERVED}PKG-INFO/ORE-REM/ORE-REM", path)
        graph = self._read(path, "DC-23")
        objects = layer.tree.in_order(self._aggregated(graph, path) if graph else ())
        used: set[str] = set()
        for name in objects:
            if described := self._read(name, "DC-22"):
                self._check_uris(described, name)
                used |= described.vocabularies()
        ontologies = [name for name in layer.tree.files if name.startswith(_ONTOLOGIES)]
        for name in ontologies:
            try:
                if ontology := self._read(name, "DC-20", "warning"):
                    used -= ontology.defined_vocabularies()
            except LimitError as error:
                layer.warn("DC-20", f"this is unchecked: {error}", name)
        for vocabulary in sorted(used):
            message = f"the vocabulary {vocabulary[:300]} is used, and no ontology here defines it"
            layer.note("DC-27", message, _ONTOLOGIES[:-1])
        if len(self._syntaxes) > 1:
            layer.warn("DC-21", f"the RDF is in several syntaxes: {sorted(self._syntaxes)}")
        layer.details = {
            "bag_name": self._name,
            "resource_manifest": path,
            "domain_objects": sorted(objects),
            "ontologies": sorted(ontologies),
        }

    def _read(self, path: str, code: str, severity: Severity = "error") -> Graph | None:

        stated = splitext(path)[1].lower()
        if stated not in SYNTAXES:
            self._layer.warn("DC-20", f"the extension must be one of {', '.join(SYNTAXES)}", path)
        base = f"bag://{quote(self._name, safe='')}/{quote(path)}"
        faults = []
        for extension in [stated] if stated in SYNTAXES else SYNTAXES:
            try:
                graph = read_graph(self._layer.tree, path, extension, base)
            except RemoteContextError as context:
                message = f"this is unchecked: its context {str(context)[:200]!r} is never fetched"
                self._layer.warn(code, message, path)
                return None
            except ValueError as error:
                faults.append(error)
            else:
                self._syntaxes.add(extension)
                for flaw in graph.flaws:
                    self._layer.warn(code, f"this is not quite RDF: {flaw}", path)
                return graph
        self._layer.report(severity, code, f"this cannot be read as RDF: {faults[0]}", path)
        return None

    def _aggregated(self, graph: Graph, path: str) -> list[str]:

        layer = self._layer
        maps = graph.of_type(_ORE + "ResourceMap")
        described = [aggregation for _, aggregation in graph.pairs(_ORE + "describes")]
        aggregations = list(dict.fromkeys(graph.of_type(_ORE + "Aggregation") + described))
        if not any(graph.triples()):
            layer.error("DC-23", "the resource map is empty", path)
        elif len(maps) != 1 or len(aggregations) != 1:
            counts = f"{len(maps)} and {len(aggregations)}"
            layer.warn("DC-23", f"it needs one ResourceMap and one Aggregation, not {counts}", path)
        if not all(BAG_URI.fullmatch(iri_of(node) or "") for node in maps + aggregations):
            layer.warn("DC-28", "the map and its aggregation must have bag URIs", path)
        self._check_uris(graph, path)
        objects = []
        for _, node in graph.pairs(_ORE + "aggregates"):
            uri = iri_of(node) or ""
            found = path_in(layer, self._name, uri)
            if not BAG_URI.fullmatch(uri):
                layer.warn("DC-24", f"{str(node)[:200]} is aggregated, but is no bag URI", path)
            elif found in layer.tree.files and found is not None:
                objects.append(found)
                if not is_payload(found):
                    layer.warn("DC-24", "this domain object is not in the payload", found)
        return objects

    def _check_uris(self, graph: Graph, path: str) -> None:

        layer, tree = self._layer, self._layer.tree
        nodes = (node for subject, _, value in graph.triples() for node in (subject, value))
        for uri in dict.fromkeys((iri_of(node) or "").partition("#")[0] for node in nodes):
            if uri[:4].lower() != "bag:":
                continue
            found = path_in(layer, self._name, uri)
            if found == "" or found in tree.files:
                continue
            if found and (found in tree.folders or (layer.stored and uri.endswith("/"))):
                if uri.endswith("/"):  # once it is stored, only this slash shows a folder
                    layer.implied_folders.add(found)
            else:
                hint = layer.near_miss(found) if found else ""
                layer.error("DC-30", f"{uri[:300]} names nothing in the bag{hint}", path)
