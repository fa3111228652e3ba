"""Making and reading the journal's files.

Each begins with a head: one line, in a gzip member of its own, which can be read and checked
without the rest. Nothing here holds more than one line, or one head, in memory.
"""

import hashlib
import json
import zlib
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from tempfile import SpooledTemporaryFile, gettempdir
from typing import IO, Any, NamedTuple

from .._version import __version__
from ..backends.base import CHUNK
from ..backends.oserrors import storage_error
from ..model import limits
from ..model.errors import CorruptObjectError, RefusedError
from ..model.paths import is_utf8
from .lines import Line, parse_line, time_text
from .names import LABEL, FileKind, FileName, compact_time, digest_in, time_in

FORMAT = 1
_GZIP = 31
_DIGEST_LENGTH = 16
_IN_MEMORY = 8 << 20
_PIECE = 1 << 16
_TYPES = {FileKind.SEGMENT: "segment", FileKind.MERGED: "merged", FileKind.SNAPSHOT: "snapshot"}


class DamagedFileError(CorruptObjectError):
    """A file of the journal is not what its name says, or cannot be understood."""


class Origin(NamedTuple):
    """Who wrote a segment, and about which root."""

    root: str = ""
    agent: str = ""
    release: str = __version__


class Head(NamedTuple):
    holds: dict[str, int]
    """The label and the size of each segment in the file, or of each that a snapshot repeats."""
    after: list[str]
    """The segments outside the file that those in it follow."""
    origin: Origin = Origin()


class Packed(NamedTuple):
    """A whole file whose digest has been checked. Whoever gets it closes `data`."""

    name: FileName
    head: Head
    data: IO[bytes]
    size: int


def chunks_of(file: IO[bytes], start: int = 0, size: int = 2**62) -> Iterator[bytes]:
    while size > 0:
        file.seek(start)
        if not (chunk := file.read(min(size, CHUNK))):
            return
        start, size = start + len(chunk), size - len(chunk)
        yield chunk


def _spooled(chunks: Iterable[bytes]) -> tuple[IO[bytes], int, str]:
    file, digest = SpooledTemporaryFile(_IN_MEMORY), hashlib.sha256()  # noqa: SIM115
    try:
        for chunk in chunks:
            file.write(chunk)
            digest.update(chunk)
        file.flush()
    except BaseException as error:
        with suppress(OSError):
            file.close()
        if isinstance(error, OSError):
            raise storage_error(error, "write", f"a temporary file in {gettempdir()}") from error
        raise
    return file, file.tell(), digest.hexdigest()[:_DIGEST_LENGTH]


# Making.


def _member(lines: Iterable[bytes]) -> Iterator[bytes]:
    packer = zlib.compressobj(wbits=_GZIP)
    for line in lines:
        if data := packer.compress(line + b"\n"):
            yield data
    yield packer.flush()


def _head_member(kind: FileKind, copy: str, **fields: Any) -> Iterator[bytes]:
    head = {"type": _TYPES[kind], "format": FORMAT, "copy": copy, **fields}
    return _member([json.dumps(head, separators=(",", ":")).encode()])


def _packed(kind: FileKind, copy: str, time: str, head: Head, *parts: Iterable[bytes]) -> Packed:
    data, size, digest = _spooled(chunk for part in parts for chunk in part)
    name = FileName(copy, f"{time}-{digest}", kind)
    holds = {name.label: size} if kind is FileKind.SEGMENT else head.holds
    return Packed(name, head._replace(holds=holds), data, size)


def new_segment(
    copy: str, origin: Origin, after: list[str], time: float, lines: Iterable[bytes]
) -> Packed:
    """`time` is not before that of any line, so a reader can skip old files by their names."""
    kind = FileKind.SEGMENT
    head = _head_member(kind, copy, time=time_text(time), **origin._asdict(), after=after)
    return _packed(kind, copy, compact_time(time), Head({}, after, origin), head, _member(lines))


def new_snapshot(
    copy: str, origin: Origin, holds: dict[str, int], lines: Iterable[bytes]
) -> Packed:
    kind = FileKind.SNAPSHOT
    head = _head_member(kind, copy, **origin._asdict(), holds=holds)
    return _packed(kind, copy, time_in(max(holds)), Head(holds, [], origin), head, _member(lines))


def new_merged(files: list[Packed], wanted: set[str]) -> Packed:
    """The segments with the `wanted` labels, each once."""
    found = {each.label: each for file in files for each in _segments_in(file)}
    chosen = [found[label] for label in sorted(wanted)]
    heads = [each.head() for each in chosen]
    holds = {each.label: each.size for each in chosen}
    after = sorted({label for head in heads for label in head.after} - wanted)
    kind, copy, origin = FileKind.MERGED, files[0].name.copy, heads[-1].origin
    first = _head_member(kind, copy, **origin._asdict(), holds=holds, after=after)
    parts = (each.chunks() for each in chosen)
    return _packed(kind, copy, time_in(max(holds)), Head(holds, after, origin), first, *parts)


# Reading.


def matches(label: str, chunks: Iterable[bytes]) -> bool:
    """This needs no temporary file, for which a full disk would have no room."""
    digest = hashlib.sha256()
    for chunk in chunks:
        digest.update(chunk)
    return digest.hexdigest()[:_DIGEST_LENGTH] == digest_in(label)


def verified(name: FileName, chunks: Iterable[bytes]) -> Packed:
    data, size, digest = _spooled(chunks)
    try:
        if digest != digest_in(name.label):
            raise DamagedFileError(f"{name} does not match the digest in its name")
        file = Packed(name, read_head(name, size, chunks_of(data)), data, size)
        # Segments are deleted on the word of a merged file, so it must have their very bytes.
        inner = _segments_in(file) if name.kind is FileKind.MERGED else ()
        if not all(matches(each.label, each.chunks()) for each in inner):
            raise DamagedFileError(f"{name} does not hold the segments that it names")
        return file
    except BaseException:
        data.close()
        raise


def read_head(name: FileName, size: int, chunks: Iterable[bytes]) -> Head:
    """Only as many `chunks` are taken as the head needs."""
    text = bytearray()
    for piece in _inflated(name, chunks, is_head=True):
        text += piece
        if len(text) > limits.JOURNAL_HEAD_BYTES.value:
            raise _beyond(limits.JOURNAL_HEAD_BYTES, name)
    try:
        fields = json.loads(text)
        if fields["format"] > FORMAT:
            raise RefusedError(f"{name} was written by a later release of ocflstore")
        holds = {name.label: size} if name.kind is FileKind.SEGMENT else fields["holds"]
        head = Head(holds, fields.get("after", []), Origin(*map(fields.get, Origin._fields)))
        is_sound = (
            (fields["type"], fields["copy"]) == (_TYPES[name.kind], name.copy)
            and bool(holds)
            and isinstance(head.after, list)
            and all(map(LABEL.fullmatch, (*holds, *head.after)))
            and all(type(each) is int and 0 < each < 2**62 for each in holds.values())
            and all(isinstance(text, str) for text in head.origin)
            and is_utf8(head.origin.root)
        )
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        is_sound = False
    if not is_sound or (name.kind is FileKind.MERGED and sum(head.holds.values()) >= size):
        raise DamagedFileError(f"{name} does not begin as a file of the journal does")
    return head


def _beyond(limit: limits.Limit, name: FileName) -> DamagedFileError:
    return DamagedFileError(str(limit.exceeded(f"the text in {name}")))


def _inflated(name: FileName, chunks: Iterable[bytes], *, is_head: bool) -> Iterator[bytes]:
    """The first gzip member if `is_head`, and otherwise all the others."""
    unpacker, number, is_between = zlib.decompressobj(_GZIP), 0, False
    try:
        for chunk in chunks:
            data = chunk
            while data:
                piece = unpacker.decompress(data, _PIECE)
                if is_head or number:
                    yield piece
                data, is_between = unpacker.unconsumed_tail, unpacker.eof
                if is_between and is_head:
                    return
                if is_between:
                    data, number = unpacker.unused_data, number + 1
                    unpacker = zlib.decompressobj(_GZIP)
    except zlib.error as error:
        raise DamagedFileError(f"{name} cannot be unpacked: {error}") from error
    if not is_between:
        raise DamagedFileError(f"{name} is cut short")


class _Segment(NamedTuple):
    """A stretch of a file."""

    file: Packed
    label: str
    start: int
    size: int

    def chunks(self) -> Iterator[bytes]:
        return chunks_of(self.file.data, self.start, self.size)

    def head(self) -> Head:
        name = self.file.name
        if name.kind is not FileKind.MERGED:
            return self.file.head
        return read_head(
            FileName(name.copy, self.label, FileKind.SEGMENT), self.size, self.chunks()
        )

    def texts(self) -> Iterator[bytes]:
        longest, rest = limits.JOURNAL_LINE_BYTES.value, b""
        room = max(self.size * limits.JOURNAL_EXPANSION.value, longest)
        for piece in _inflated(self.file.name, self.chunks(), is_head=False):
            *whole, rest = (rest + piece).split(b"\n")
            if max(len(rest), len(whole[0]) if whole else 0) > longest:
                raise _beyond(limits.JOURNAL_LINE_BYTES, self.file.name)
            if (room := room - len(piece)) < 0:
                raise _beyond(limits.JOURNAL_EXPANSION, self.file.name)
            yield from whole
        if rest:
            raise DamagedFileError(f"{self.file.name} ends in the middle of a line")


def _segments_in(file: Packed) -> Iterator[_Segment]:
    if file.name.kind is not FileKind.MERGED:
        yield _Segment(file, file.name.label, 0, file.size)
        return
    start = file.size - sum(file.head.holds.values())
    for label, size in file.head.holds.items():
        yield _Segment(file, label, start, size)
        start += size


def read_lines(
    file: Packed, skipped: Container[str] = (), containing: bytes = b""
) -> Iterator[tuple[Origin, Line]]:
    """The lines that have the text `containing`, of all segments but the `skipped` ones."""
    for segment in [each for each in _segments_in(file) if each.label not in skipped]:
        origin = segment.head().origin
        try:
            yield from ((origin, parse_line(x)) for x in segment.texts() if containing in x)
        except ValueError as error:
            raise DamagedFileError(f"{file.name} cannot be understood: {error}") from error
