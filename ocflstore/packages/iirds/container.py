"""An iiRDS container: the ZIP file, its names, and the packages nested in it."""

import re
from contextlib import closing

from ...model.errors import DamagedArchiveError, UnreadableArchiveError
from ...model.paths import base_name
from ...transfer.trees.recognition import open_archive
from ...transfer.trees.stream import Spool
from ..layer import Layer
from ..ucf import MIMETYPE, check_zip, stated_mimetype
from .metadata import check_metadata
from .names import EXTENSION, MEDIA_TYPE

_FORBIDDEN = re.compile(r'[,”"*:<>\\\x00-\x1f\x7f-\x9f\ue000-\uf8ff\U000f0000-\U0010ffff]')


def check_package(layer: Layer) -> None:
    declared = _check_alone(layer)
    nested = [path for path in layer.tree.files if path.lower().endswith(EXTENSION)]
    found = {_check_nested(layer, path, declared) for path in nested}
    if None not in found:
        for identifier in sorted(declared - found):
            layer.warn("II-29", f"no iiRDS ZIP here is the nested package {identifier}")
    if nested and layer.details.get("format_restriction") == "H":
        layer.warn("II-33", "iiRDS/H allows no nested package", nested[0])


def _check_alone(layer: Layer) -> set[str]:
    """Return the IRIs of the nested packages."""
    check_zip(layer, "II-11", "II-12")
    archive, name, mimetype = layer.archive, layer.archive_name, stated_mimetype(layer.tree)
    if mimetype is not None and mimetype.strip() != MEDIA_TYPE:
        layer.warn("II-11", f"this must hold exactly {MEDIA_TYPE}", MIMETYPE)
    if archive and archive.format != "zip":
        layer.warn("II-9", "a package is delivered as a ZIP file")
    elif archive:
        if archive.top_folder:
            layer.warn("II-1", f"the package is wrapped in the folder {archive.top_folder!r}")
        if name and not name.endswith(EXTENSION):
            layer.warn("II-10", f"the name {name!r} must end in {EXTENSION}")
        if archive.has_encrypted_members:
            layer.error("II-14", "the archive is encrypted")
    for path in layer.tree.files:
        if found := _FORBIDDEN.search(path):
            layer.warn("II-7", f"a name may not have the character {found[0]!r}", path)
        if len(path) > 260 or max(map(len, path.split("/"))) > 255:
            layer.warn("II-8", "a path may have 260 characters, and a name 255", path)
        if path.lower().endswith(EXTENSION) and ("/" not in path or path.startswith("META-INF/")):
            layer.warn("II-5", "a nested package belongs in a folder of content", path)
    return check_metadata(layer)


def _check_nested(layer: Layer, path: str, declared: set[str]) -> str | None:
    """Return its IRI. Packages nested in it are not opened, which stops a ZIP bomb."""
    try:
        with closing(Spool()) as spool:
            spool.add(path, layer.tree.chunks(path))
            archive = open_archive(spool.open(path), base_name(path))
            if archive is None:
                layer.warn("II-29", "this is not a ZIP file", path)
                return None
            inner = Layer(layer.kind, archive, "", archive)
            _check_alone(inner)
    except UnreadableArchiveError as error:
        layer.warn("II-29", str(error), path)
        return None
    except DamagedArchiveError as error:
        layer.error("II-29", str(error), path)
        return None
    for finding in (*archive.findings, *inner.findings):
        place = f" at {finding.path}" if finding.path else ""
        message = f"in this nested package{place}: {finding.message}"
        layer.report(finding.severity, finding.code, message, path)
    if inner.id and inner.id not in declared:
        layer.warn("II-29", f"the metadata has no nested package {inner.id}", path)
    is_restricted = layer.details.get("format_restriction") == "A"
    if is_restricted and inner.details.get("format_restriction") != "A":
        layer.warn("II-32", "iiRDS/A may nest only iiRDS/A", path)
    return inner.id
