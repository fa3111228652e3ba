"""A tar file's headers, read in bounded memory and time.

tarfile decodes each header block. It is not left to read the extended headers and sparse maps
between them: it holds those whole, in ways that differ from one release of Python to the next.
"""

import re
import tarfile
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO

BLOCK = tarfile.BLOCKSIZE
_MOST_EXTENDED_BYTES = 2**25
"""The limit for one member's extended headers, half of which a Mac's resource fork can fill."""
_NUMBER_BYTES, _RECORD_BYTES = 8, 16
_LONG_NAMES = {tarfile.GNUTYPE_LONGNAME: b"path", tarfile.GNUTYPE_LONGLINK: b"linkpath"}
_EXTENDED = {*_LONG_NAMES, tarfile.XHDTYPE, tarfile.XGLTYPE, tarfile.SOLARIS_XHDTYPE}
_WITHOUT_DATA = {
    *(tarfile.LNKTYPE, tarfile.SYMTYPE, tarfile.DIRTYPE),
    *(tarfile.CHRTYPE, tarfile.BLKTYPE, tarfile.FIFOTYPE),
}
_SPARSE = b"GNU.sparse."
_PLAIN_KEYS = {b"path", b"linkpath", b"size", b"mtime"}
_KEYS = _PLAIN_KEYS | {_SPARSE + key for key in (b"name", b"size", b"realsize", b"major", b"map")}
_RECORD = re.compile(rb"([0-9]{1,20}) ([^=]{1,4096})=")
_LONGEST_NUMBER = 100


@dataclass(slots=True)
class Header:
    info: tarfile.TarInfo
    """This has the name, the link's target and the size that the extended headers give."""
    start: int
    """Where its data begins."""
    end: int
    sparse: "array[int] | None"
    """The offset and the length of each piece that is not a hole, in turn."""
    mtime: str
    """The seconds are kept as text, because a float has no room for nanoseconds."""
    is_garbled: bool


class HeaderReader:
    """`count_listing` is told of all bytes that the listing costs, and raises at the limit."""

    def __init__(self, stream: IO[bytes], count_listing: Callable[[int], None]) -> None:
        self._stream = stream
        self._count_listing = count_listing
        self._next = 0
        self._for_all: dict[bytes, bytes] = {}
        self._pieces = array("q")
        self._is_garbled = False
        self.lacks_end = False

    def next(self) -> Header | None:
        """None at the end. The caller may read a member's data between two calls."""
        if self._stream.tell() != self._next:
            self._stream.seek(self._next - 1)
            self._take(1)  # a seek beyond the end would pass unnoticed
        block = self._stream.read(BLOCK)
        if not block.strip(b"\0"):
            self.lacks_end = len(block) < BLOCK
            return None
        self._pieces, self._is_garbled = array("q"), False
        fields: dict[bytes, bytes] = {}
        extended = 0
        while (info := _decoded(block)).type in _EXTENDED:
            extended += BLOCK + info.size
            if info.size < 0 or extended > _MOST_EXTENDED_BYTES:
                raise tarfile.ReadError(f"a header claims to have {extended - BLOCK} bytes")
            fields = self._extension(info) | fields
            block = self._take(BLOCK)
        header = self._member(info, block, self._for_all | fields)
        self._next = header.end
        return header

    def _take(self, size: int) -> bytes:
        if len(data := self._stream.read(size)) < size:
            raise tarfile.ReadError("unexpected end of data")
        return data

    def _extension(self, info: tarfile.TarInfo) -> dict[bytes, bytes]:
        self._count_listing(_RECORD_BYTES)
        data = self._take(_padded(info.size))
        if info.type in _LONG_NAMES:
            return {_LONG_NAMES[info.type]: data.partition(b"\0")[0]}
        fields = {}
        for key, value in self._records(data):
            if key in _KEYS:
                fields[key] = value
            elif key in (_SPARSE + b"offset", _SPARSE + b"numbytes"):
                self._add_pieces([_whole(value)])
        if info.type != tarfile.XGLTYPE:
            return fields
        self._for_all |= {key: value for key, value in fields.items() if key in _PLAIN_KEYS}
        return {}

    def _records(self, data: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Each is `LENGTH KEY=VALUE` and a line feed, and the length counts all of that."""
        at = 0
        while data[at : at + 1].strip(b"\0"):
            self._count_listing(_RECORD_BYTES)
            match = _RECORD.match(data, at)
            if not match or (at := at + int(match[1])) <= match.end():
                self._is_garbled = True
                return
            self._is_garbled |= data[at - 1 : at] != b"\n"
            yield match[2], data[match.end() : at - 1]

    def _member(self, info: tarfile.TarInfo, block: bytes, fields: dict[bytes, bytes]) -> Header:
        _rename(info, block, fields)
        stored = _whole(fields[b"size"]) if fields.get(b"size") else info.size
        if stored < 0:
            raise tarfile.ReadError(f"{info.name[:200]} has a negative size")
        if info.type == tarfile.GNUTYPE_SPARSE:
            self._add_pieces(self._map_in_headers(block))
        end = self._stream.tell() + (0 if info.type in _WITHOUT_DATA else _padded(stored))
        size = self._sparse_size(info, block, fields)
        info.size = stored if size is None else size
        if info.size < 0 or self._stream.tell() > end:
            raise tarfile.ReadError(f"the sparse map of {info.name[:200]} is broken")
        mtime = fields.get(b"mtime", b"")[:_LONGEST_NUMBER].decode("latin-1") or str(info.mtime)
        sparse = None if size is None else self._pieces
        return Header(info, self._stream.tell(), end, sparse, mtime, self._is_garbled)

    def _sparse_size(
        self, info: tarfile.TarInfo, block: bytes, fields: dict[bytes, bytes]
    ) -> int | None:
        """None unless it is sparse, in one of GNU's four formats. This completes its map."""
        if info.type == tarfile.GNUTYPE_SPARSE:
            return _octal(block[483:495])
        size = fields.get(_SPARSE + b"realsize") or fields.get(_SPARSE + b"size")
        if size is None:
            return None
        if listed := fields.get(_SPARSE + b"map"):
            self._add_pieces(_whole(match[0]) for match in re.finditer(b"[^,]+", listed))
        elif fields.get(_SPARSE + b"major") == b"1":
            numbers = self._map_in_data()
            self._add_pieces(islice(numbers, 2 * next(numbers)))
        return _whole(size)

    def _add_pieces(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self._count_listing(_NUMBER_BYTES)
            self._pieces.append(number)

    def _map_in_headers(self, block: bytes) -> Iterator[int]:
        numbers, has_more = block[386:482], block[482]
        while True:
            yield from (_octal(numbers[at : at + 12]) for at in range(0, len(numbers), 12))
            if not has_more:
                return
            block = self._take(BLOCK)
            numbers, has_more = block[:504], block[504]

    def _map_in_data(self) -> Iterator[int]:
        rest = b""
        while len(rest) <= _LONGEST_NUMBER:
            *lines, rest = (rest + self._take(BLOCK)).split(b"\n")
            yield from map(_whole, lines)
        raise tarfile.ReadError("a sparse map is broken")


def is_header(block: bytes) -> bool:
    try:
        _decoded(block)
    except tarfile.ReadError:
        return False
    return True


def _decoded(block: bytes) -> tarfile.TarInfo:
    try:
        return tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
    except (tarfile.TarError, ValueError):
        raise tarfile.ReadError("a header is broken") from None


def _rename(info: tarfile.TarInfo, block: bytes, fields: dict[bytes, bytes]) -> None:
    if name := fields.get(_SPARSE + b"name") or fields.get(b"path"):
        info.name = name.decode(errors="surrogateescape").rstrip("/")
        # In the oldest format a final slash marks a folder, and the block's name is cut short.
        if block[156:157] == tarfile.AREGTYPE:
            info.type = tarfile.DIRTYPE if name.endswith(b"/") else tarfile.AREGTYPE
    if target := fields.get(b"linkpath"):
        info.linkname = target.decode(errors="surrogateescape")


def _padded(size: int) -> int:
    return size + -size % BLOCK


def _whole(text: bytes) -> int:
    if len(text) > _LONGEST_NUMBER or not text.strip().isdigit():
        raise tarfile.ReadError("a number in a header is broken")
    return int(text)


def _octal(field: bytes) -> int:
    """A number field is octal, or binary if its first bit is set."""
    if field[0] == 0x80:
        return int.from_bytes(field[1:])
    return int(field.partition(b"\0")[0].strip() or b"0", 8)
