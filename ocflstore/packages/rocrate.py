"""RO-Crates, 1.0 to 1.2, also as lab notebooks export them in `.eln` files."""

import re
from typing import Any
from urllib.parse import unquote

from ..model.errors import LimitError
from ..model.jsontext import one_or_many, parse_json
from ..model.paths import is_uri, join
from ..transfer.trees.tree import Tree
from .bagit import BagIt
from .bagit.names import DECLARATION, PAYLOAD
from .kind import Kind, Shape
from .layer import Layer, read_text, resolve_path
from .listing import ListedFiles

_METADATA = ("ro-crate-metadata.json", "ro-crate-metadata.jsonld")
_DIGESTS = ("md5", "sha1", "sha256", "sha512")
_BYTES = re.compile(r"\s*([0-9]+)\s*(?:B|bytes?)?\s*", re.IGNORECASE)

_Entity = dict[str, Any]


def _texts(entity: _Entity, key: str) -> list[str]:
    """A property's values and references."""
    values = (
        each.get("@value", each.get("@id")) if isinstance(each, dict) else each
        for each in one_or_many(entity.get(key))
    )
    return [str(value) for value in values if type(value) in (str, int)]


class RoCrate(Kind):
    name = "rocrate"
    markers = _METADATA
    is_lenient = True

    def find(self, tree: Tree) -> str | None:
        folder = self.assume(tree)
        if not any(join(folder, name) in tree.files for name in _METADATA):
            return None
        return folder if folder or BagIt().find(tree) is None else None

    def assume(self, tree: Tree) -> str:
        return PAYLOAD if DECLARATION in tree.files else ""

    def carrier(self, tree: Tree) -> Kind | None:
        return BagIt() if DECLARATION in tree.files else None

    def inspect(self, layer: Layer) -> None:
        source = next((name for name in _METADATA if name in layer.tree.files), None)
        if source is None:
            layer.error("CRATE-1", "the crate's metadata is missing", _METADATA[0])
        elif (entities := _read(layer, source)) is not None:
            listing = ListedFiles(layer, "CRATE")
            for entity in entities:
                _check_entity(layer, listing, source, entity)
            _describe(layer, source, entities, len(listing.listed))

    def shape(self, layer: Layer, default_name: str) -> Shape:
        return Shape(default_name, named_by_user=True)


def _read(layer: Layer, source: str) -> list[_Entity] | None:
    """Read it as plain JSON, as the specification allows, so its context is never fetched."""
    flaws: list[str] = []
    try:
        document = parse_json(read_text(layer.tree, source, flaws).encode(), source, [])
        if not isinstance(document, dict) or not isinstance(document.get("@graph"), list):
            raise ValueError("it has no @graph")
    except (ValueError, LimitError) as error:
        layer.warn("CRATE-1", f"this cannot be read, so no file was checked: {error}", source)
        layer.is_checked = False
        return None
    for flaw in flaws:
        layer.warn("CRATE-1", flaw, source)
    graph = document["@graph"]
    entities = [e for e in graph if isinstance(e, dict) and isinstance(e.get("@id"), str)]
    if len(entities) < len(graph):
        layer.warn("CRATE-1", "an entity has no @id", source)
    return entities


def _check_entity(layer: Layer, listing: ListedFiles, source: str, entity: _Entity) -> None:
    name, types = entity["@id"], _texts(entity, "@type")
    if name.startswith(("#", "_:")) or _is_fragment(layer, name):
        return
    if "File" in types or "MediaObject" in types:
        if path := listing.follow(source, name):
            _check_file(listing, source, path, entity)
    elif "Dataset" in types and name.endswith("/") and ":" not in name:
        folder = resolve_path("", unquote(name))
        if folder and layer.could_be_folder(folder):  # ZIP files often leave out an empty one
            layer.implied_folders.add(folder)


def _is_fragment(layer: Layer, name: str) -> bool:
    """Whether it names a part of a file, which has a size and a digest of its own."""
    whole, files = name.partition("#")[0], layer.tree.files
    is_in_file = whole != name and resolve_path("", unquote(whole)) in files
    return is_in_file and resolve_path("", name) not in files


def _check_file(listing: ListedFiles, source: str, path: str, entity: _Entity) -> None:
    for size in filter(None, map(_BYTES.fullmatch, _texts(entity, "contentSize"))):
        listing.check_size(source, path, size[1])
    for algorithm in _DIGESTS:
        for digest in _texts(entity, algorithm):
            listing.note_digest(source, path, algorithm, digest)


def _describe(layer: Layer, source: str, entities: list[_Entity], files: int) -> None:
    by_id = {entity["@id"]: entity for entity in entities}
    descriptor = by_id.get(source) or by_id.get(f"./{source}") or {}
    root = next((by_id[name] for name in _texts(descriptor, "about") if name in by_id), None)
    if root is None:
        layer.warn("CRATE-1", "no entity describes this file and names the crate's root", source)
        root = by_id.get("./", {})
    editions = (text.partition("/ro/crate/")[2] for text in _texts(descriptor, "conformsTo"))
    layer.id = next(filter(is_uri, _texts(root, "identifier") + _texts(root, "@id")), None)
    layer.details = {
        "version": next(filter(None, editions), None),
        "name": next(iter(_texts(root, "name")), None),
        "files": files,
    }
