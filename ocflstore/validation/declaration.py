"""The NAMASTE file that declares an object or a storage root."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from ..backends.base import Backend
from ..backends.files import Entry
from ..model import limits
from ..model.errors import MissingFileError, UnreadableError
from ..model.inventory import OBJECT_DECLARATION, ROOT_DECLARATION, SPECS, declaration_text
from ..model.paths import join
from .report import UNREADABLE, Report


class Rules(NamedTuple):
    start: str
    absent: str
    several: str
    wrong_tag: str
    wrong_value: str
    wrong_text: str
    tolerant: bool = False
    """Whether files that are not meant as an OCFL declaration must be ignored."""


OBJECT_RULES = Rules(OBJECT_DECLARATION, "E003", "E003", "E002 E004 E005", "E004 E006", "E007")
ROOT_RULES = Rules(
    ROOT_DECLARATION, "E069 E076", "E076", "E075 E077 E078", "E077 E079", "E080", True
)


def check_declaration(
    backend: Backend, folder: str, files: Iterable[Entry], rules: Rules, report: Report
) -> str | None:
    """Return the declared version of OCFL, and make `report` use its codes."""
    specs = []
    misnamed = []
    for entry in files:
        name = entry.path
        if name.startswith(rules.start) and name.removeprefix(rules.start) in SPECS:
            specs.append(name.removeprefix(rules.start))
            text = declaration_text(name)
            try:
                if entry.size != len(text) or _read(backend, join(folder, name), len(text)) != text:
                    report.add(rules.wrong_text, f"this must hold exactly {text.decode()!r}", name)
            except UnreadableError as error:
                report.add(rules.wrong_text, f"{UNREADABLE}: {error}", name)
        elif "=" in name and re.match(r"0=|[^=/]*=ocfl_", name):
            misnamed.append(name)
    if specs and rules.tolerant:
        misnamed = [name for name in misnamed if name.startswith(rules.start)]
    for name in misnamed:
        if name.startswith("0="):
            report.add(rules.wrong_value, f"this must be named {rules.start}1.0 or 1.1", name)
        else:
            report.add(rules.wrong_tag, "a declaration's name must begin with 0=", name)
    if not specs:
        report.add(rules.absent, "there is no OCFL version declaration", rules.start + report.spec)
        return None
    if len(specs) > 1 or any(name.startswith(rules.start) for name in misnamed):
        report.add(
            rules.several, "there are several version declarations", rules.start + min(specs)
        )
    report.spec = max(specs)
    return report.spec


def _read(backend: Backend, path: str, size: int) -> bytes | None:
    try:
        return backend.read_as_listed(path, size) or backend.read(path, limits.METADATA_BYTES)
    except MissingFileError:
        return None
