"""Reading a reply of HTTP/1.1, strictly.

`http.client` reads the headers as an e-mail's, which takes a third of a small request's time.
"""

import re
from io import BufferedReader
from typing import NamedTuple

_LONGEST_LINE = 1 << 16
_MOST_HEADERS = 200
_STATUS = re.compile(r"HTTP/1\.([01]) ([1-5][0-9][0-9])( .*)?")
_LENGTH = re.compile("[0-9]{1,15}")
_CHUNK_LENGTH = re.compile("([0-9a-fA-F]{1,12}) *(;.*)?")
_PIECE = 16 << 20


class MalformedError(ConnectionError):
    """The reply is in a form that is not read here."""


class Head(NamedTuple):
    status: int
    headers: dict[str, str]
    """By their names in lower case."""
    length: int | None
    """That of the body, or None if it comes in chunks."""
    stays_open: bool


def read_head(file: BufferedReader, method: str) -> Head:
    while True:
        if not (start := _STATUS.fullmatch(_line(file))):
            raise MalformedError("the reply has no status")
        status, headers = int(start[2]), _headers(file)
        if status >= 200:  # The others only announce that a reply will follow.
            break
    has_body = method != "HEAD" and status not in (204, 304)
    stays_open = start[1] == "1" and "close" not in headers.get("connection", "").lower()
    return Head(status, headers, _length(headers) if has_body else 0, stays_open)


def read_body(file: BufferedReader, head: Head) -> bytes:
    if head.length is not None:
        return _exactly(file, head.length)
    chunks: list[bytes] = []
    while True:
        if not (start := _CHUNK_LENGTH.fullmatch(_line(file))):
            raise MalformedError("a chunk has no length")
        if not (length := int(start[1], 16)):
            _headers(file)
            return b"".join(chunks)
        chunks.append(_exactly(file, length))
        if _line(file):
            raise MalformedError("a chunk is longer than it says")


def _line(file: BufferedReader) -> str:
    line = file.readline(_LONGEST_LINE)
    if line.endswith(b"\r\n"):
        return line[:-2].decode("latin-1")
    if line.endswith(b"\n") or len(line) == _LONGEST_LINE:
        raise MalformedError("a line does not end as it should")
    raise ConnectionError("the reply was cut off")


def _headers(file: BufferedReader) -> dict[str, str]:
    headers: dict[str, str] = {}
    for _ in range(_MOST_HEADERS):
        if not (line := _line(file)):
            return headers
        name, colon, value = line.partition(":")
        if not colon or name != name.strip():
            raise MalformedError("a header has no name")
        name, value = name.lower(), value.strip(" \t")
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    raise MalformedError("there are too many headers")


def _length(headers: dict[str, str]) -> int | None:
    """A body that only ends with its connection could not be told from one that was cut off."""
    length, coding = headers.get("content-length"), headers.get("transfer-encoding")
    if length is None and coding and coding.lower() == "chunked":
        return None
    if coding is None and length and _LENGTH.fullmatch(length):
        return int(length)
    raise MalformedError("the reply does not say where it ends")


def _exactly(file: BufferedReader, length: int) -> bytes:
    """In pieces, so that a false length reserves no memory."""
    pieces = []
    while length:
        if not (piece := file.read(min(length, _PIECE))):
            raise ConnectionError("the reply was cut off")
        pieces.append(piece)
        length -= len(piece)
    return b"".join(pieces)
