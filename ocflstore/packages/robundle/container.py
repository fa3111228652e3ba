"""A bundle's container: the ZIP file, `mimetype` and `META-INF`."""

from ..layer import Layer
from ..ucf import MIMETYPE, check_zip, media_type
from ..xmlstream import HostileXmlError, XmlError, ignore, local_name, parse_xml
from .names import MANIFEST, MEDIA_TYPE

_CONTAINER = "META-INF/container.xml"
_JSON_LD = "application/ld+json"


def check_container(layer: Layer) -> dict[str, str]:
    """Return the media type of each root file."""
    check_zip(layer, "RO-1", "RO-3")
    files, stated = layer.tree.files, media_type(layer.tree)
    if layer.archive and (layer.archive.format != "zip" or layer.archive.top_folder):
        layer.warn("RO-1", "a bundle is a ZIP file with mimetype at its top")
    if MIMETYPE in files and stated != MEDIA_TYPE and not stated.endswith("+zip"):
        layer.warn("RO-2", f"this should be {MEDIA_TYPE}, or another type in +zip", MIMETYPE)
    for name in ("META-INF", ".ro"):
        if name in files:
            layer.warn("RO-5", "this name is reserved for a folder", name)
    if MIMETYPE in layer.tree.folders:
        layer.warn("RO-5", "this name is reserved for a file", MIMETYPE)
    if "META-INF/manifest.xml" in files:
        layer.warn("RO-7", "a bundle should not have ODF's manifest", "META-INF/manifest.xml")
    return _root_files(layer) if _CONTAINER in files else {MANIFEST: _JSON_LD}


def _root_files(layer: Layer) -> dict[str, str]:
    types: dict[str, str] = {}

    def start(name: str, attributes: dict[str, str]) -> None:
        if local_name(name) == "rootfile":
            types[attributes.get("full-path", "")] = attributes.get("media-type", "")

    try:
        parse_xml(layer.tree, _CONTAINER, start, ignore, ignore)
    except XmlError as error:
        report = layer.error if isinstance(error, HostileXmlError) else layer.warn
        report("RO-6", f"this cannot be read: {error}", _CONTAINER)
        return {}
    if types.get(MANIFEST) != _JSON_LD:
        layer.warn("RO-6", f"no rootfile names {MANIFEST} as {_JSON_LD}", _CONTAINER)
    for path in sorted(types.keys() - layer.tree.files.keys() - {MANIFEST}):
        layer.warn("RO-46", f"the rootfile {path!r} is missing", _CONTAINER)
    return types
