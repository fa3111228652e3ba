"""How a root declares its layout: `ocfl_layout.json`, and the extension's `config.json`."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import parse_qs, quote, urlsplit

import ocflstore_layouts as layouts
from ocflstore_layouts import Layout, Pairtree

from ..backends.base import Backend
from ..model import limits
from ..model.errors import LimitError, OcflStoreError, UnreadableError, UsageError
from ..model.inventory import LAYOUT_FILE
from ..model.jsontext import parse_json
from ..model.paths import is_safe

_PAIRTREE_URL = "https://birkland.github.io/ocfl-rfc-demo/0001-pairtree-layout"
_MIGRATION = "ocflstoreMigration"
_USUAL_ON_S3 = ("0003-hash-and-id-n-tuple-storage-layout", "0004-hashed-n-tuple-storage-layout")
_Read = Callable[[str], bytes | None]
PAIRTREE_TEXT_FILE = f"{Pairtree.name}.txt"
_PAIRTREE_TEXT = rb"""Pairtree layout with an encapsulating folder

To find an object's folder from its identifier:

1. Take the identifier's UTF-8 bytes. Write each byte outside 0x21-0x7e, and each of
   " * + , < = > ? \ ^ |
   as ^ and two lower-case hexadecimal digits. Then turn / into =, : into + and . into ,
   This is the cleaned identifier.
2. Cut it into folder names of two characters. The last may have one.
3. Add one more folder, the object root. Its name depends on the parameter
   "encapsulation" in the query of the url in ocfl_layout.json:
   - absent: obj
   - a number N: the last N characters of the cleaned identifier, or all of them if
     it has from 3 to N, or obj if it has fewer than 3
   - other text: that text, cleaned as in step 1

With encapsulation=4, the object ark:12345/6 is in ar/k+/12/34/5=/6/45=6
"""


class LayoutFile(NamedTuple):
    """What `ocfl_layout.json` says."""

    data: bytes | None
    layout: Layout | None
    problem: str = ""
    """Why there is no usable layout."""
    migrating: bool = False
    previous: Layout | None = None
    """The layout that a migration is leaving."""
    config: bytes | None = None
    """The layout's `config.json`."""


def make_layout(layout: str | Layout, options: Mapping[str, Any] | None, spec: str) -> Layout:
    try:
        if not isinstance(layout, Layout):
            layout = layouts.find_layout(str(layout))(options)
        elif options:
            raise UsageError("layout options go with a layout's name, not with an instance")
    except layouts.LayoutError as error:
        raise UsageError(f"{error}; 'ocflstore layouts' shows the choices") from error
    if not is_safe(layout.name) or "/" in layout.name:
        raise UsageError(f"{layout.name!r} cannot name a layout")
    try:
        layouts.find_layout(layout.name)
    except layouts.LayoutError as error:
        raise UsageError(
            f"{error}, so the root could not be used; register {type(layout).__name__} under "
            "that name in the entry point group 'ocflstore.layouts'"
        ) from error
    if spec < layout.minimum_spec:
        raise UsageError(f"the layout {layout.name} needs OCFL {layout.minimum_spec}")
    return layout


def settings_of(layout: Layout) -> dict[str, Any]:
    return {key: value for key, value in layout.config.items() if value is not None}


def _encoded(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, indent=2).encode() + b"\n"


def side_files(layout: Layout) -> dict[str, bytes]:
    """The files that go with `ocfl_layout.json`."""
    if isinstance(layout, Pairtree):
        return {PAIRTREE_TEXT_FILE: _PAIRTREE_TEXT}
    if not layout.parameters:
        return {}
    config = {"extensionName": layout.name, **settings_of(layout)}
    return {config_file(layout.name): _encoded(config)}


def config_file(name: str) -> str:
    return f"extensions/{name}/config.json"


def contrary_settings(layout_file: LayoutFile) -> str | None:
    """The settings that the file's description names, unless the layout has them.

    `_declaration` stores them there, as a second copy of what `config.json` says.
    """
    layout, data = layout_file.layout, layout_file.data
    if not layout or not data or layout_file.migrating:
        return None
    described = _json_object(data, LAYOUT_FILE).get("description")
    start = f"{layout.description} ("
    if not isinstance(described, str) or not described.startswith(start):
        return None
    return None if described == _declaration(layout)["description"] else described[len(start) : -1]


def _declaration(layout: Layout) -> dict[str, Any]:
    settings = settings_of(layout)
    if isinstance(layout, Pairtree):
        query = "".join(f"?{key}={quote(str(value), safe='')}" for key, value in settings.items())
        url = _PAIRTREE_URL + query
        return {"extension": layout.name, "url": url, "description": layout.description}
    # With the settings in it, this one file shows a running writer any change of layout.
    detail = ", ".join(f"{key}={json.dumps(value)}" for key, value in settings.items())
    return {
        "extension": layout.name,
        "description": layout.description + (f" ({detail})" if detail else ""),
    }


def declaration(layout: Layout) -> bytes:
    return _encoded(_declaration(layout))


def migration_declaration(previous: Layout | None, target: Layout) -> bytes:
    """One file that holds both layouts whole, so that a single write switches to them."""

    def whole(layout: Layout | None) -> dict[str, Any] | None:
        return {"extension": layout.name, "config": settings_of(layout)} if layout else None

    both = {"from": whole(previous), "to": whole(target)}
    return _encoded({**_declaration(target), _MIGRATION: both})


def completed_declaration(layout_file: LayoutFile) -> bytes | None:
    """For a pairtree root that has only `url`, the file with the keys that OCFL requires."""
    if layout_file.data is None or not isinstance(layout_file.layout, Pairtree):
        return None
    document = parse_json(layout_file.data, LAYOUT_FILE)
    completed = {**_declaration(layout_file.layout), **document}
    return None if completed == document else _encoded(completed)


def open_layout_file(backend: Backend) -> LayoutFile:
    """Where each request takes its time, the usual layouts' settings are asked for at once."""
    fetched: dict[str, bytes | None] = {}

    def fetch(path: str) -> None:
        with suppress(OcflStoreError):  # if it matters, it is tried again
            fetched[path] = _read(backend, path)

    def read(path: str) -> bytes | None:
        return fetched[path] if path in fetched else _read(backend, path)

    if backend.calls_in_parallel:
        configs = [partial(fetch, config_file(name)) for name in _USUAL_ON_S3]
        backend.together(lambda: fetched.update({LAYOUT_FILE: read(LAYOUT_FILE)}), *configs)
        # A migration writes the settings first, so they may have been read too early.
        if fetched[LAYOUT_FILE] and not contrary_settings(found := _parsed(backend, None, read)):
            return found
    return read_layout_file(backend)


def _read(backend: Backend, path: str) -> bytes | None:
    return backend.read_if_present(path, limits.METADATA_BYTES)


def read_layout_file(backend: Backend, known: LayoutFile | None = None) -> LayoutFile:
    """`known` itself, if nothing has changed."""
    return _parsed(backend, known, partial(_read, backend))


def _parsed(backend: Backend, known: LayoutFile | None, read: _Read) -> LayoutFile:
    data = b""
    try:
        found = read(LAYOUT_FILE)
        if known and known.data == found and _has_same_config(backend, known):
            return known
        if found is None:
            return LayoutFile(None, None, f"the root has no {LAYOUT_FILE}")
        document = _json_object(data := found, LAYOUT_FILE)
        if _MIGRATION in document:
            both = document[_MIGRATION]
            previous = _from_whole(both["from"]) if both["from"] else None
            return LayoutFile(data, _from_whole(both["to"]), "", True, previous)
        layout, config = _declared_layout(read, document)
        return LayoutFile(data, layout, config=config)
    except (ValueError, KeyError, TypeError, AttributeError, LimitError, UnreadableError) as error:
        unusable = LayoutFile(data, None, f"the root's layout is unusable: {error}")
        return known if known and known == unusable else unusable


def _has_same_config(backend: Backend, known: LayoutFile) -> bool:
    """On S3 that is taken for granted, since no other disk can be mounted in a root's place."""
    layout = known.layout
    if backend.remote or known.migrating or known.data is None or isinstance(layout, Pairtree):
        return True
    return layout is not None and known.config == _read_config(
        partial(_read, backend), type(layout)
    )


def _read_config(read: _Read, kind: type[Layout]) -> bytes | None:
    return read(config_file(kind.name)) if kind.parameters else None


def _from_whole(whole: dict[str, Any]) -> Layout:
    return layouts.find_layout(whole["extension"]).from_stored(whole["config"])


def _declared_layout(read: _Read, document: dict[str, Any]) -> tuple[Layout, bytes | None]:
    name, url = document.get("extension"), document.get("url")
    is_pairtree_url = isinstance(url, str) and url.partition("?")[0] == _PAIRTREE_URL
    if name == Pairtree.name or (name is None and is_pairtree_url):
        if not is_pairtree_url:
            raise ValueError(f"{LAYOUT_FILE} lacks the url that holds the pairtree's setting")
        # In a URL's query, as opposed to a form's, a plus is a plus.
        query = parse_qs(urlsplit(str(url)).query.replace("+", "%2B"), errors="strict")
        if "pairtree_prefix" in query:
            raise ValueError("a pairtree_prefix is forbidden")
        return Pairtree.from_stored({key: values[0] for key, values in query.items()}), None
    if not isinstance(name, str):
        raise ValueError(f"{LAYOUT_FILE} names no extension")
    kind = layouts.find_layout(name)
    if kind.name != name:
        raise ValueError(f"no layout called {name!r} is installed")
    data = _read_config(read, kind)
    return kind.from_stored({} if data is None else _json_object(data, config_file(name))), data


def _json_object(data: bytes, path: str) -> dict[str, Any]:
    try:
        # People edit these files by hand, and Notepad may save them as UTF-16.
        document = parse_json(data.decode(json.detect_encoding(data)).encode(), path)
    except ValueError as error:
        raise ValueError(f"{path} is not JSON ({error})") from None
    if not isinstance(document, dict):
        raise ValueError(f"{path} is not a JSON object")
    return document
