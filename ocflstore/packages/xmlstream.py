"""XML from strangers, as a stream of events: any encoding, and no entity that can do harm."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NoReturn
from xml.parsers import expat

from ..model import limits
from ..model.text import evident_encoding, known_encoding
from ..transfer.trees.tree import Tree, take_start

Start = Callable[[str, dict[str, str]], None]
Text = Callable[[str], None]

_LONGEST_ENTITY = 4096
_EXPLODED = expat.errors.codes[expat.errors.XML_ERROR_AMPLIFICATION_LIMIT_BREACH]
_PREDEFINED = dict.fromkeys(("amp", "lt", "gt", "quot", "apos"), 1)


class XmlError(ValueError):
    """The file is not well-formed XML."""


class HostileXmlError(XmlError):
    """The file has an entity that would reach outside it, or explode."""


def _refuse(reason: str) -> NoReturn:
    raise HostileXmlError(f"it {reason}, which is refused")


def _as_text(chunks: Iterable[bytes]) -> Iterator[str]:
    """Expat knows few encodings, so Python decodes."""
    rest = iter(chunks)
    start = take_start(rest, 200)
    encoding = evident_encoding(start)
    if not encoding:
        declared = re.match(rb"""<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)""", start[:200])
        name = declared[1].decode() if declared else "utf-8"
        if not (encoding := known_encoding(name)):
            raise XmlError(f"its encoding {name} is unknown")
        if encoding.startswith(("utf-16", "utf-32")):  # The declaration was readable as ASCII.
            encoding = "utf-8"
    try:
        yield from codecs.iterdecode(chain([start], rest), encoding)
    except UnicodeError as error:
        raise XmlError(f"it is not valid {encoding}: {error}") from None


def parse_xml(
    tree: Tree, path: str, start: Start, end: Text, text: Text, *, namespaces: bool = True
) -> None:
    """With `namespaces`, a name is its namespace, a space, and its local part."""
    limits.METADATA_BYTES.check(tree.files[path] or 0, path)
    parser = expat.ParserCreate("utf-8", " " if namespaces else None)
    parser.buffer_text = True
    room = limits.NESTING.value
    lengths = dict(_PREDEFINED)

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal room
        if (room := room - 1) < 0:
            raise limits.NESTING.exceeded(path)
        start(name, attributes)

    def leave(name: str) -> None:
        nonlocal room
        room += 1
        end(name)

    def declare(name: str, is_parameter: bool, value: str | None, *_: object) -> None:
        if value is None or is_parameter:
            _refuse(f"declares the external or parameter entity {name!r}")
        inner = re.findall(r"&([^#;&]+);", value)
        length = len(value) + sum(lengths.get(other, _LONGEST_ENTITY) for other in inner)
        if length > _LONGEST_ENTITY:
            _refuse(f"declares the entity {name!r}, of over {_LONGEST_ENTITY} characters")
        lengths.setdefault(name, length)

    def doctype(_name: str, system_id: str | None, *_: object) -> None:
        if system_id:
            _refuse("names an external document type")

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.CharacterDataHandler = text
    parser.EntityDeclHandler, parser.StartDoctypeDeclHandler = declare, doctype
    try:
        for piece in _as_text(tree.chunks(path)):
            parser.Parse(piece.encode(errors="surrogatepass"))
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        kind = HostileXmlError if error.code == _EXPLODED else XmlError
        raise kind(f"it is not well-formed XML: {error}") from None


def ignore(_: str) -> None:
    """For the events that a reader has no use for."""


def local_name(name: str) -> str:
    return name.rpartition(" ")[2]
