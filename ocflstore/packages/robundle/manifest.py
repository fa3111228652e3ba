"""A bundle's manifest, read as plain JSON: its context is never fetched."""

import re
from collections.abc import Iterator
from datetime import datetime
from os.path import splitext
from typing import Any
from urllib.parse import unquote

from ...model.jsontext import one_or_many, parse_json
from ...model.paths import is_uri
from ..layer import Layer, read_text, resolve_path
from .names import MANIFEST

_CONTEXT = "https://w3id.org/bundle/context"
_ANNOTATIONS = "/.ro/annotations/"
_MEDIA_TYPES = {
    ".txt": 'text/plain; charset="utf-8"',
    ".ttl": 'text/turtle; charset="utf-8"',
    ".rdf": "application/rdf+xml",
    ".json": "application/json",
    ".jsonld": "application/ld+json",
    ".xml": "application/xml",
}
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:")
_UNESCAPED = re.compile(r'[\x00-\x20\x7f"<>\\^`{|}]|%(?![0-9A-Fa-f]{2})')
_UUID = re.compile(r"urn:uuid:[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_DATE_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?(Z|[+-]\d\d:\d\d)?")

Json = dict[str, Any]


def check_manifest(layer: Layer, root_files: dict[str, str]) -> None:
    if MANIFEST not in layer.tree.files:
        layer.error("RO-5", "the bundle has no manifest" + layer.near_miss(MANIFEST), MANIFEST)
        return
    repeated: list[str] = []
    flaws: list[str] = []
    try:
        text = read_text(layer.tree, MANIFEST, flaws)
        document = parse_json(text.encode(), MANIFEST, repeated)
    except ValueError as error:
        layer.error("RO-10", f"this is not JSON: {error}", MANIFEST)
        return
    if not isinstance(document, dict):
        layer.error("RO-10", "this is not a JSON object", MANIFEST)
        return
    for flaw in (*flaws, *(f"the key {key!r} occurs twice in an object" for key in repeated)):
        layer.warn("RO-10", flaw, MANIFEST)
    _Manifest(layer, root_files).check(document)


def _text(value: Any) -> str | None:
    return value if isinstance(value, str) and value else None


class _Manifest:
    def __init__(self, layer: Layer, root_files: dict[str, str]) -> None:
        self._layer = layer
        self._root_files = root_files
        self._aggregates: dict[str, Json] = {}
        self._own = {"/"}
        """What belongs to the research object: itself, aggregates, proxies and annotations."""

    def _require(self, condition: object, code: str, message: str) -> None:
        if not condition:
            self._layer.warn(code, message, MANIFEST)

    def _absolute(self, identifier: str) -> str:
        """An outside URI, or a path from `/`; unescaped, so that equals compare equal."""
        escaped = not _UNESCAPED.search(identifier)
        self._require(escaped, "RO-40", f"{identifier[:200]!r} needs percent-escapes")
        if _SCHEME.match(identifier):
            return unquote(identifier)
        text = identifier.partition("#")[0]
        if not text.startswith("/"):
            self._require(":" not in text, "RO-40", f"the path {text[:200]!r} has a colon")
        folder = "" if text.startswith("/") else ".ro"
        paths = [resolve_path(folder, item.lstrip("/")) for item in (unquote(text), text)]
        if paths[0] is None:
            self._layer.error("RO-40", f"{text[:200]!r} leads out of the bundle", MANIFEST)
            return text
        path = self._layer.match(filter(None, paths), "RO-40") or paths[0]
        return f"/{path}/" if path and text.endswith("/") else f"/{path}"

    def _exists(self, path: str) -> bool:
        layer, inner = self._layer, path.strip("/")
        if path.endswith("/") and inner and (layer.stored or inner in layer.tree.folders):
            layer.implied_folders.add(inner)
            return True
        return not inner or inner in layer.tree.files or inner in layer.tree.folders

    def check(self, document: Json) -> None:
        require = self._require
        contexts = one_or_many(document.get("@context"))
        is_legal = all(isinstance(context, str | dict | None) for context in contexts)
        require(is_legal, "RO-11", "@context is not a legal context")
        is_usual = isinstance(document.get("@context"), list) and contexts[-1:] == [_CONTEXT]
        require(is_usual, "RO-11", f"@context should be a list that ends in {_CONTEXT}")
        require(document.get("id") == "/", "RO-12", "id should be '/'")
        if identifier := _text(document.get("id")):
            self._own.add(self._absolute(identifier))
        forms = [
            self._absolute(form) for form in one_or_many(document.get("manifest")) if _text(form)
        ]
        require(f"/{MANIFEST}" in forms, "RO-13", "manifest should name manifest.json")
        self._check_provenance(document, "the bundle")
        require("aggregates" in document, "RO-15", "there should be aggregates")
        for entry in self._entries(document, "aggregates", "RO-15"):
            self._take_aggregate(entry)
        annotations = list(self._entries(document, "annotations", "RO-23"))
        names = [self._annotation_name(entry) for entry in annotations]
        described = [self._annotation(*pair) for pair in zip(annotations, names, strict=True)]
        for annotation in described:
            for target in self._aggregates.keys() & annotation["about"]:
                self._aggregates[target]["annotations"].append(annotation["content"])
        self._layer.details = {
            "created": _text(document.get("createdOn")),
            "aggregates": list(self._aggregates.values()),
            "annotations": described,
        }

    def _entries(self, document: Json, key: str, code: str) -> Iterator[Json]:
        self._require(isinstance(document.get(key, []), list), code, f"{key} must be a list")
        for entry in one_or_many(document.get(key)):
            self._require(isinstance(entry, dict), code, f"an item of {key} is not an object")
            if isinstance(entry, dict):
                self._require("@context" not in entry, "RO-45", "there is a nested @context")
                yield entry
            elif key == "aggregates" and _text(entry):
                yield {"uri": entry}

    def _take_aggregate(self, entry: Json) -> None:
        require = self._require
        old = _text(entry.get("file")) or (not entry.get("uri") and _text(entry.get("folder")))
        identifier = _text(entry.get("uri")) or old
        hint = ", but the 2013 key 'file'" if old else ""
        require(_text(entry.get("uri")), "RO-15", f"an aggregate has no uri{hint}")
        if not identifier:
            return
        uri = self._absolute(identifier)
        require(uri not in self._aggregates, "RO-16", f"{uri[:200]!r} is aggregated twice")
        is_bundled = uri.startswith("/")
        if is_bundled:
            require(identifier.startswith("/"), "RO-17", f"{identifier!r} should start with '/'")
            if not self._exists(uri):
                message = "this is aggregated, but missing" + self._layer.near_miss(uri[1:])
                self._layer.warn("RO-17", message, uri[1:])
            is_unmarked = uri[1:] in self._layer.tree.folders
            require(not is_unmarked, "RO-17", f"the folder {identifier!r} should end in '/'")
        else:
            require("bundledAs" in entry, "RO-20", f"{uri[:200]!r} should have bundledAs")
        for standard in one_or_many(entry.get("conformsTo")):
            require(is_uri(_text(standard) or ""), "RO-19", "conformsTo is not an absolute URI")
        self._check_provenance(entry, "an aggregate")
        path = uri[1:] if is_bundled else None
        self._own.add(uri)
        self._aggregates[uri] = {
            "uri": uri if is_bundled else identifier,
            "path": path,
            "media_type": self._media_type(uri, entry),
            "proxy": self._proxy(entry),
            "annotations": [],
        }

    def _media_type(self, uri: str, entry: Json) -> str:
        by_extension = _MEDIA_TYPES.get(splitext(uri)[1].lower())
        found = self._root_files.get(uri[1:]) or _text(entry.get("mediatype")) or by_extension
        is_file = uri.startswith("/") and not uri.endswith("/")
        self._require(found or not is_file, "RO-18", "a file of an unusual type has no mediatype")
        return (found or "application/octet-stream").partition(";")[0].strip()

    def _proxy(self, entry: Json) -> str | None:
        require, proxy = self._require, entry.get("bundledAs")
        name = _text(entry.get("proxy"))
        require(not name, "RO-20", "an aggregate has the 2013 key 'proxy'")
        if proxy is not None:
            proxy = proxy if isinstance(proxy, dict) else {}
            require(_text(proxy.get("uri")), "RO-20", "bundledAs is not an object with a uri")
            name = _text(proxy.get("uri")) or _text(proxy.get("proxy"))
            folder, filename = _text(proxy.get("folder")), _text(proxy.get("filename"))
            require(folder or not filename, "RO-21", "bundledAs has a filename, but no folder")
            if folder:
                is_folder = folder[0] == folder[-1] == "/" and self._exists(self._absolute(folder))
                require(is_folder, "RO-21", f"{folder[:200]!r} is not a folder such as /a/b/")
            require(not re.search(r"[/:\\]", filename or ""), "RO-22", "a filename has / : or \\")
            self._check_provenance(proxy, None)
        if name:
            self._own.add(self._absolute(name))
        return name

    def _annotation_name(self, entry: Json) -> str | None:
        uri = _text(entry.get("uri"))
        hint = ", not the 2013 key 'annotation'" if "annotation" in entry else ""
        is_uuid = _UUID.fullmatch(uri or "")
        self._require(is_uuid, "RO-24", f"an annotation should have a urn:uuid as its uri{hint}")
        if name := uri or _text(entry.get("annotation")):
            absolute = self._absolute(name)
            self._require(absolute not in self._aggregates, "RO-29", f"{name!r} is aggregated")
            self._own.add(absolute)
        return name

    def _annotation(self, entry: Json, name: str | None) -> Json:
        require = self._require
        about = [self._absolute(item) for item in one_or_many(entry.get("about")) if _text(item)]
        bodies = [self._absolute(item) for item in one_or_many(entry.get("content")) if _text(item)]
        require(about, "RO-23", "an annotation has no about")
        require(bodies, "RO-24", "an annotation has no content")
        require("@graph" not in entry, "RO-45", "an annotation has a @graph")
        self._check_provenance(entry, None)
        for target in about:
            is_outside = not target.startswith(("/", "urn:uuid:"))
            is_known = target in self._own or is_outside or target.startswith(_ANNOTATIONS)
            require(is_known, "RO-25", f"the manifest does not declare {target[:200]!r}")
        for body in bodies:
            if body.startswith("/") and not self._exists(body):
                message = "this annotation body is missing" + self._layer.near_miss(body[1:])
                self._layer.error("RO-27", message, body[1:])
            elif body.startswith("/"):
                is_placed = body.startswith(_ANNOTATIONS) or body in self._own
                require(is_placed, "RO-26", f"the body {body[:200]!r} is not aggregated")
            elif about and body not in self._own:
                is_ours = any(item in self._own or item.startswith("/") for item in about)
                require(is_ours, "RO-28", "neither end of an annotation belongs to the bundle")
        return {"uri": name, "about": about, "content": bodies[0] if bodies else None}

    def _check_provenance(self, entry: Json, expected_of: str | None) -> None:
        require = self._require
        if expected_of:
            is_there = entry.get("createdOn") and entry.get("createdBy")
            require(is_there, "RO-30", f"{expected_of} should have createdOn and createdBy")
        for key in entry.keys() & {"createdOn", "authoredOn", "retrievedOn"}:
            moment = _DATE_TIME.fullmatch(_text(entry[key]) or "")
            require(moment and _is_real(moment[0]), "RO-31", f"{key} is not an xsd:dateTime")
            require(not moment or moment[1], "RO-31", f"{key} should have a time zone")
        for key in ("createdBy", "authoredBy", "retrievedBy"):
            for agent in one_or_many(entry.get(key)):
                if isinstance(agent, dict):
                    require(_text(agent.get("name")), "RO-32", "an agent has no name")
                    orcid = _text(agent.get("orcid")) or ""
                    require("orcid" not in agent or is_uri(orcid), "RO-32", "an orcid is no URI")
                else:
                    require(is_uri(_text(agent) or ""), "RO-32", "an agent is not an object")
        if entry.keys() & {"retrievedOn", "retrievedBy", "retrievedFrom"}:
            origin = _text(entry.get("retrievedFrom")) or ""
            require(is_uri(origin), "RO-33", "a retrieval needs a URI as retrievedFrom")


def _is_real(moment: str) -> bool:
    try:
        datetime.fromisoformat(moment.replace("T24:00:00", "T00:00:00"))
    except ValueError:
        return False
    return True
