"""Reading a bag's text files, in whatever encoding and line ending they have."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ...model import limits
from ...model.paths import is_utf8
from ...model.text import decode_legacy, evident_encoding, known_encoding
from ...transfer.trees.stream import ChunkReader
from ..layer import Layer
from .names import DECLARATION, EARLY_INFO, INFO

_LABELS = ("BagIt-Version", "Tag-File-Character-Encoding")
_OLDEST, _LATEST = (0, 93), (1, 0)


class Field(NamedTuple):
    label: str
    value: str


class TagFiles:
    """Making one reads the declaration, which says how to read the rest."""

    def __init__(self, layer: Layer) -> None:
        self._layer = layer
        self.version = (0, 97)
        self.encoding = "utf-8"
        if DECLARATION in layer.tree.files:
            self._read_declaration()
        else:
            message = "the bag's declaration is missing" + layer.near_miss(DECLARATION)
            layer.error("BAG-1", message, DECLARATION)

    @property
    def is_rfc(self) -> bool:
        """Whether the stricter rules of 1.0 apply."""
        return self.version >= (1, 0)

    @property
    def info_file(self) -> str:
        early = self.version < (0, 96) and EARLY_INFO in self._layer.tree.files
        return EARLY_INFO if early else INFO

    def _read_declaration(self) -> None:
        layer = self._layer
        lines = [line.partition(":") for _, line in self.lines(DECLARATION)]
        stated = {label.strip().lower(): value.strip() for label, _, value in lines}
        version = re.fullmatch(r"([0-9]{1,9})\.([0-9]{1,9})", stated.get(_LABELS[0].lower(), ""))
        if not version:
            layer.error("BAG-2", f"there is no line '{_LABELS[0]}: M.N'", DECLARATION)
        else:
            self.version = (int(version[1]), int(version[2]))
            if not _OLDEST <= self.version <= _LATEST:
                layer.warn("BAG-2", f"the version {version[0]} is unknown", DECLARATION)
        name = stated.get(_LABELS[1].lower())
        if not name:
            layer.error("BAG-2", f"there is no line '{_LABELS[1]}: NAME'", DECLARATION)
        elif encoding := known_encoding(name):
            self.encoding = encoding
        else:
            layer.error("BAG-2", f"the encoding {name[:80]!r} is unknown", DECLARATION)
        labels = tuple(label for label, _, _ in lines)
        if any(label != label.strip() for label in labels):
            severity = layer.error if self.is_rfc else layer.warn
            severity("BAG-2", "there is white space around a label", DECLARATION)
        elif version and name and labels != _LABELS:
            layer.warn("BAG-2", f"this must have just {' and then '.join(_LABELS)}", DECLARATION)

    def _encoding_of(self, path: str, start: bytes) -> str:
        evident, declared = evident_encoding(start), self.encoding
        is_wide = declared.startswith(("utf-16", "utf-32"))
        # The first six letters are `utf-16` or `utf-32`, without the byte order.
        is_other = evident[:6] != declared[:6] if evident else is_wide and len(start) > 1
        if evident and path == DECLARATION:
            self._layer.error("BAG-2", "this must be UTF-8 with no byte order mark", path)
        elif evident == "utf-8-sig":
            self._layer.warn("BAG-3", "this file begins with a byte order mark", path)
        elif is_other:
            self._layer.warn("BAG-3", f"this file is not in the declared {declared}", path)
        return evident or ("utf-8" if is_wide else declared)

    def lines(self, path: str) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, with their numbers."""
        tree = self._layer.tree
        limits.METADATA_BYTES.check(tree.files[path] or 0, path)
        raw = io.BufferedReader(ChunkReader(tree.chunks(path)))
        encoding = self._encoding_of(path, raw.peek(4)[:4])
        try:
            for number, line in enumerate(io.TextIOWrapper(raw, encoding, "surrogateescape"), 1):
                if not line.isascii() and not is_utf8(line):
                    self._layer.warn("BAG-3", f"a line is not {encoding}, as declared", path)
                    data = line.encode(encoding.removesuffix("-sig"), "surrogateescape")
                    line = _as_utf8(data) or decode_legacy(data)
                if line.strip():
                    yield number, line.removesuffix("\n")
        except UnicodeError as error:
            self._layer.error("BAG-3", f"this cannot be read as {encoding}: {error}", path)

    def reread(self, text: str) -> str | None:
        """What `text` says if its file is UTF-8 in spite of the declaration."""
        with suppress(UnicodeError):
            return _as_utf8(text.encode(self.encoding))
        return None

    def info(self) -> list[Field]:
        path = self.info_file
        if path not in self._layer.tree.files:
            return []
        fields: list[tuple[str, list[str]]] = []
        for number, line in self.lines(path):
            label, colon, value = line.partition(":")
            if line[0] in " \t" and fields:
                fields[-1][1].append(line.strip())
            elif colon and label.strip():
                if self.is_rfc and (label != label.strip() or value[:1] not in " \t"):
                    self._layer.warn("BAG-12", f"line {number} is not spaced 'Label: value'", path)
                fields.append((label.strip(), [value.strip()]))
            else:
                self._layer.warn("BAG-12", f"line {number} is not 'Label: value'", path)
        return [Field(label, " ".join(pieces).strip()) for label, pieces in fields]


def _as_utf8(data: bytes) -> str | None:
    with suppress(UnicodeError):
        return data.decode()
    return None


def manifest_text(digests: dict[str, str], is_rfc: bool) -> str:
    """Only from 1.0 is a percent sign escaped."""
    escapes = str.maketrans({"\n": "%0A", "\r": "%0D", "%": "%25" if is_rfc else "%"})
    return "".join(f"{digest}  {path.translate(escapes)}\n" for path, digest in digests.items())


def values_of(fields: list[Field], label: str) -> list[str]:
    return [field.value for field in fields if field.label.lower() == label.lower()]
