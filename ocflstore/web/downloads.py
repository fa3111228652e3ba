"""Sending a stored file, or a version as a ZIP. What is damaged never arrives whole."""

import codecs
import mimetypes
import re
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from queue import Full, Queue

from flask import Request, Response

from ..model.display import attachment
from ..model.errors import ConflictError, OcflStoreError
from ..model.log import log
from ..model.paths import base_name
from ..model.text import decode_legacy, evident_encoding
from ..model.types import Writable
from ..store.descriptions import FileInfo
from ..store.stored import StoredObject
from .guard import FILE_POLICY

_Body = Generator[bytes, None, None]

TEXT_BYTES = 64 << 10
# The server copies each piece into its buffers, so small ones keep many downloads light.
_PIECE = 128 << 10
_IMAGE_BYTES = 32 << 20
_IMAGES = {f"image/{kind}" for kind in ("png", "jpeg", "gif", "webp", "avif", "bmp", "svg+xml")}
_INERT = re.compile(r"(image|audio|video)/.*|application/(pdf|zip|json)|text/(plain|csv)")
_types = mimetypes.MimeTypes()  # without this machine's own table
_types.add_type("image/webp", ".webp")


def media_type(path: str) -> str:
    """Give only types that a browser does not run as a page or script. SVG is sandboxed."""
    found, packing = _types.guess_type("x" + re.sub(r".*(?=\.)", "", base_name(path).lower()))
    return (
        found if found and not packing and _INERT.fullmatch(found) else "application/octet-stream"
    )


def is_image(file: FileInfo) -> bool:
    return media_type(file.path) in _IMAGES and file.size <= _IMAGE_BYTES


def beginning_as_text(stored: StoredObject, file: FileInfo, version: str) -> str | None:
    """None if it is no text. A file that fits is verified."""
    with stored.open(file.path, version) as reader:
        data = reader.read(TEXT_BYTES + 1)[:TEXT_BYTES]
    decoder = codecs.getincrementaldecoder(evident_encoding(data) or "utf-8")()
    try:
        text = decoder.decode(data, final=file.size <= TEXT_BYTES)
    except UnicodeError:
        text = decode_legacy(data)
    return None if re.search("[\0-\b\x0e-\x19]", text) or text.startswith("%PDF") else text


def _attachment(name: str) -> dict[str, str]:
    return {
        "Content-Disposition": attachment(name),
        "Content-Security-Policy": FILE_POLICY,
    }


def _sliced(data: bytes) -> Iterator[bytes]:
    return (data[start : start + _PIECE] for start in range(0, len(data), _PIECE))


def _started(body: _Body) -> Iterator[bytes]:
    """A failure before the first piece gets its error page. A later one cuts the connection."""

    def sent() -> _Body:
        with closing(body):
            first = next(body, b"")
            yield b""
            yield first
            del first
            try:
                yield from body
            except OcflStoreError as error:
                log.error("a download was cut off: %s", error)
                raise

    next(pieces := sent())
    return pieces


def send_file(request: Request, stored: StoredObject, path: str, version: str) -> Response:
    file = stored.stat(path, version)
    response = Response(content_type=media_type(file.path), headers=_attachment(base_name(path)))
    response.set_etag(file.digest)
    response.accept_ranges = "bytes"
    if request.if_match and not request.if_match.contains(file.digest):
        return Response(status=412)
    if request.if_none_match.contains_weak(file.digest):
        response.status_code = 304
        return response
    start, stop, asked = 0, file.size, request.range
    is_same = request.headers.get("If-Range", f'"{file.digest}"') == f'"{file.digest}"'
    if asked and asked.units == "bytes" and len(asked.ranges) == 1 and is_same and file.size:
        first, last = asked.ranges[0]
        start = max(0, first + file.size) if first < 0 else first
        stop = min(last or stop, stop)
        if start >= stop:
            return Response(status=416, headers={"Content-Range": f"bytes */{file.size}"})
        response.status_code = 206
        response.headers["Content-Range"] = f"bytes {start}-{stop - 1}/{file.size}"
    if request.method != "HEAD":
        if stop - start == file.size:
            response.response = _started(_whole(stored, file, version))
        else:
            response.response = _started(_part(stored, file, version, start, stop))
    response.content_length = stop - start
    return response


def _whole(stored: StoredObject, file: FileInfo, version: str) -> _Body:
    """The piece that completes the promised length waits until the digest has matched."""
    left, chunks = file.size, stored.chunks(file.path, version)
    for chunk in chunks:
        left -= len(chunk)
        if left < 0 or (left == 0 and any(chunks)):
            break
        yield from _sliced(chunk)
    else:
        if not left:
            return
    raise ConflictError(f"{file.path!r} changed its size while it was sent; try again")


def _part(stored: StoredObject, file: FileInfo, version: str, start: int, stop: int) -> _Body:
    with stored.open(file.path, version) as reader:
        reader.seek(start)
        while start < stop:
            if not (chunk := reader.read(min(_PIECE, stop - start))):
                raise ConflictError(f"{file.path!r} changed its size while it was sent")
            start += len(chunk)
            yield chunk


class _Pipe:
    """Turns a writer's calls into pieces that a reader asks for. Neither gets far ahead."""

    def __init__(self) -> None:
        self._queue: Queue[bytes | Exception | None] = Queue(1)
        self._pending = bytearray()
        self._is_abandoned = False

    def _put(self, item: bytes | Exception | None) -> None:
        while not self._is_abandoned:
            with suppress(Full):
                return self._queue.put(item, timeout=0.2)
        raise BrokenPipeError

    def write(self, data: bytes) -> None:
        for piece in _sliced(data):
            self._pending += piece
            if len(self._pending) >= _PIECE:
                self._put(bytes(self._pending))
                self._pending.clear()

    def _run(self, fill: Callable[[Writable], object]) -> None:
        with suppress(BrokenPipeError):
            try:
                fill(self)
                self._put(bytes(self._pending))
                self._put(None)
            except Exception as error:
                self._put(error)

    def pieces(self, fill: Callable[[Writable], object]) -> _Body:
        threading.Thread(target=self._run, args=[fill], daemon=True).start()
        try:
            while (item := self._queue.get()) is not None:
                if isinstance(item, Exception):
                    raise item
                yield item
        finally:
            self._is_abandoned = True


def send_zip(request: Request, name: str, fill: Callable[[Writable], object]) -> Response:
    body = iter(()) if request.method == "HEAD" else _started(_Pipe().pieces(fill))
    return Response(body, content_type="application/zip", headers=_attachment(f"{name}.zip"))
