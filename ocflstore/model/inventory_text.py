"""The exact bytes of an inventory file. Those of a large one are not kept, but written anew."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from .blocks import Block, PackedBlock
from .digests import HASHERS, digest_of
from .errors import LimitError
from .jsontext import dump_json, parse_json

_DIGESTS_IN_CHUNK = 2000
_START = re.compile(rb'\{\n  "\w+": ')
_ESCAPED_LETTER = re.compile(rb"\\u(?<!\\\\u)(?!00[01])")
"""We write only control characters by their numbers."""
_BLOCK_START = re.compile(rb'\{\n  ( +)(?="[0-9a-fA-F]{1,128}": \[\n)')
_LONGEST_BLOCK_START = 200
_MOST_UNREAD = 16 << 20


class Fingerprint(NamedTuple):
    size: int
    digest: str


class LargeText:
    """It stands for what `dump_json` makes of the document, and equals those bytes."""

    def __init__(self, document: dict[str, Any], ending: bytes = b"\n") -> None:
        """`ending` is the white space that follows the JSON."""
        self.document = document
        self.ending = ending

    def chunks(self) -> Iterator[bytes]:
        """After the last, it raises if a mistake of ours has made them other than they were."""
        hasher = HASHERS["sha512"]()
        for chunk in self._written():
            hasher.update(chunk)
            yield chunk
        if hasher.hexdigest() != self.fingerprint.digest:
            raise RuntimeError("an inventory has been changed in memory")

    def _written(self) -> Iterator[bytes]:
        blocks: list[PackedBlock] = []
        mark = os.urandom(16).hex()

        def set_aside(value: object) -> str:
            if not isinstance(value, PackedBlock):
                raise TypeError(f"{type(value).__name__} is not JSON")
            blocks.append(value)
            return mark

        *starts, end = dump_json(self.document, set_aside).split(f'"{mark}"'.encode())
        for start, block in zip(starts, blocks, strict=True):
            yield start
            line = start.rpartition(b"\n")[2]
            yield from _block_in_chunks(block, len(line) - len(line.lstrip()))
        yield end.removesuffix(b"\n") + self.ending

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint_of(self._written())

    def __len__(self) -> int:
        return self.fingerprint.size

    def __bytes__(self) -> bytes:
        return b"".join(self.chunks())

    def __eq__(self, other: object) -> bool:
        if isinstance(other, bytes):
            return len(other) == len(self) and fingerprint_of([other]) == self.fingerprint
        return isinstance(other, LargeText) and other.fingerprint == self.fingerprint


Text = bytes | LargeText


def fingerprint_of(chunks: Iterable[bytes], algorithm: str = "sha512") -> Fingerprint:
    size, hasher = 0, HASHERS[algorithm]()
    for chunk in chunks:
        size += len(chunk)
        hasher.update(chunk)
    return Fingerprint(size, hasher.hexdigest())


def digest_of_text(algorithm: str, text: Text) -> str:
    if isinstance(text, bytes):
        return digest_of(algorithm, text)
    if algorithm == "sha512":
        return text.fingerprint.digest
    return fingerprint_of(text.chunks(), algorithm).digest


def text_of(document: dict[str, Any]) -> Text:
    """Raises `TypeError` if it cannot be written."""
    if not any(isinstance(holder[key], PackedBlock) for holder, key in _block_places(document)):
        return dump_json(document)
    text = LargeText(document)
    len(text)  # Writing it once shows now whether that is possible.
    return text


def _block_places(document: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    yield document, "manifest"
    for version in document["versions"].values():
        yield version, "state"
    for algorithm in document.get("fixity") or ():
        yield document["fixity"], algorithm


def _block_in_chunks(block: Block, indent: int) -> Iterator[bytes]:
    new_line, opening = b"\n" + b" " * indent, b"{"
    rest = iter(block.items())
    while part := dict(islice(rest, _DIGESTS_IN_CHUNK)):
        yield opening + dump_json(part)[1 : -len(b"\n}\n")].replace(b"\n", new_line)
        opening = b","
    yield new_line + b"}" if block else b"{}"


def read_large(chunks: Iterable[bytes]) -> LargeText | None:
    """None unless the file is laid out as we write it. Such a file must be read whole.

    The reading itself checks little. It counts only if writing the result gives the same bytes,
    which shows that they are sound JSON, with no repeated key, and with just this meaning.
    """
    reader = _Reader()
    with suppress(ValueError, LookupError, TypeError, AttributeError, LimitError):
        found = fingerprint_of(map(reader.take, chunks))
        if (text := reader.finish()).fingerprint == found:
            return text
    return None


class _Reader:
    """It parses the blocks in pieces, and keeps the rest, with a number in each block's place."""

    def __init__(self) -> None:
        self._outline = bytearray()
        self._unread = b""
        self._blocks: list[PackedBlock] = []
        self._indent: bytes | None = None
        """That of the line which will close the block that is being read."""
        self._digests: dict[str, str] = {}

    def take(self, chunk: bytes) -> bytes:
        data, at = self._unread + chunk, 0
        is_foreign = (
            not self._outline and len(data) > _LONGEST_BLOCK_START and not _START.match(data)
        )
        if is_foreign or _ESCAPED_LETTER.search(chunk) or len(self._unread) > _MOST_UNREAD:
            raise ValueError("it is laid out in another way")
        while (end := self._read_on(data, at)) > at:
            at = end
        self._unread = data[at:]
        return chunk

    def _read_on(self, data: bytes, at: int) -> int:
        """Returns how far it has got."""
        if self._indent is not None:
            return self._read_in_block(data, at, b"\n" + self._indent)
        start = _BLOCK_START.search(data, at)
        end = start.start() if start else max(at, len(data) - _LONGEST_BLOCK_START)
        self._outline += data[at:end]
        if not start:
            return end
        self._outline += b"%d" % len(self._blocks)
        self._blocks.append(PackedBlock())
        self._indent = start[1]
        return start.end()

    def _read_in_block(self, data: bytes, at: int, new_line: bytes) -> int:
        closing, after_list = new_line + b"}", new_line + b"  ]"
        if (end := data.find(closing, at)) >= 0:
            self._add(data[at:end])
            self._indent = None
            return end + len(closing)
        if (last := data.rfind(after_list + b",", at)) < 0:
            return at
        comma = last + len(after_list)
        self._add(data[at:comma])
        return comma + 1

    def _add(self, members: bytes) -> None:
        import orjson

        part = orjson.loads(b"{%b}" % members)
        # The manifest and all the states share one string for each digest.
        self._blocks[-1].extend(map(self._digests.setdefault, part, part), part.values())

    def finish(self) -> LargeText:
        outline = bytes(self._outline + self._unread)
        document = parse_json(outline, "")
        for holder, key in _block_places(document):
            if isinstance(holder[key], int):
                holder[key] = self._blocks[holder[key]]
        self._digests.clear()
        return LargeText(document, outline[len(outline.rstrip()) :])
