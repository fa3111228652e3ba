"""Sending stored files. What is damaged never arrives whole.

The piece that completes a download waits until the digest has matched. A range that ends with the
file completes one too, so the whole file is verified for it.
"""

import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from functools import partial
from queue import Full, Queue

from flask import Response, request

from ..model.digests import digest_of
from ..model.display import attachment
from ..model.errors import ConflictError, DamagedContentError, OcflStoreError
from ..model.log import log
from ..model.paths import base_name
from ..model.types import Writable
from ..watch.soundness import Soundness, StoredFile
from .guard import ASK_AGAIN, FILE_POLICY
from .media import media_type

_Body = Generator[bytes, None, None]
_OnDamage = Callable[[str], None]
"""It is given the digest of a stored file that has turned out to be damaged."""

# The server copies each piece into its buffers, so small ones keep many downloads light.
_PIECE = 128 << 10


def _attachment(name: str) -> dict[str, str]:
    return {"Content-Disposition": attachment(name), "Content-Security-Policy": FILE_POLICY}


def _sliced(data: bytes) -> Iterator[bytes]:
    return (data[start : start + _PIECE] for start in range(0, len(data), _PIECE))


def _started(body: _Body, on_damage: _OnDamage = lambda digest: None) -> Iterator[bytes]:
    """A failure before the first piece gets its error page. A later one cuts the connection."""

    def sent() -> _Body:
        has_begun = False
        try:
            with closing(body):
                first = next(body, b"")
                yield b""
                has_begun = True
                yield first
                del first
                yield from body
        except OcflStoreError as error:
            if isinstance(error, DamagedContentError):
                on_damage(error.digest)
            if has_begun:
                log.error("a download was cut off: %s", error)
            raise

    next(pieces := sent())
    return pieces


def _completed_last(chunks: Iterator[bytes], size: int, name: str) -> _Body:
    """The piece that completes the promised length waits until the `chunks` have ended well."""
    last = b""
    for piece in (piece for chunk in chunks for piece in _sliced(chunk)):
        if (size := size - len(piece)) > 0:
            yield piece
        elif size == 0:
            last = piece
    if size:
        raise ConflictError(f"{name!r} changed its size while it was sent; try again")
    yield last


def _tag_of(file: StoredFile) -> str:
    """A repair keeps the digest, but the beginning that a browser has may be damaged."""
    ending = f"-{digest_of('sha256', file.stamp.encode())[:8]}" if file.was_replaced else ""
    return file.info.digest + ending


def _asked_range(file: StoredFile, is_playback: bool) -> tuple[int, int] | None:
    """None if the whole file is to be sent."""
    asked, size, tag = request.range, file.info.size, _tag_of(file)
    if not (asked and asked.units == "bytes" and len(asked.ranges) == 1 and size):
        return None
    condition = request.headers.get("If-Range")
    if condition not in (None, f'"{tag}"'):
        return None
    first, last = asked.ranges[0]
    is_vouched_for = condition or tag in request.if_match.as_set() or is_playback
    if file.was_replaced and first and not is_vouched_for:
        return None
    return max(0, first + size) if first < 0 else first, min(last or size, size)


def send_file(file: StoredFile, soundness: Soundness) -> Response:
    info, tag = file.info, _tag_of(file)
    # A player needs the end of a film before it can begin, and keeps no file.
    is_playback = request.headers.get("Sec-Fetch-Dest") in ("audio", "video")
    response = Response(
        content_type=media_type(info.path), headers=_attachment(base_name(info.path))
    )
    response.set_etag(tag)
    response.accept_ranges = "bytes"
    if not is_playback:
        response.headers["Cache-Control"] = ASK_AGAIN
    if request.if_match and not request.if_match.contains(tag):
        return Response(status=412)
    if request.if_none_match.contains_weak(tag):
        response.status_code = 304
        return response
    start, stop = (part := _asked_range(file, is_playback)) or (0, info.size)
    if part and start >= stop:
        soundness.verify(file)  # curl takes this answer to mean that its download is complete.
        return Response(status=416, headers={"Content-Range": f"bytes */{info.size}"})
    if part:
        response.status_code = 206
        response.headers["Content-Range"] = f"bytes {start}-{stop - 1}/{info.size}"
    if request.method != "HEAD":
        soundness.note_sending(file)
        if stop - start == info.size:
            chunks = _whole(file, soundness)
        else:
            completes = stop == info.size and not is_playback
            chunks = _part(file, start, stop, soundness if completes else None)
        on_damage = partial(soundness.note_damage, file.content, stamp=file.stamp)
        response.response = _started(_completed_last(chunks, stop - start, info.path), on_damage)
    response.content_length = stop - start
    return response


def _whole(file: StoredFile, soundness: Soundness) -> Iterator[bytes]:
    yield from file.content.verified(file.info.digest, file.info.path)
    soundness.note_sending(file, is_verified=True)


def _part(file: StoredFile, start: int, stop: int, verifier: Soundness | None) -> Iterator[bytes]:
    with file.content.open(file.info.digest, file.info.path) as reader:
        reader.seek(start)
        while start < stop and (chunk := reader.read(min(_PIECE, stop - start))):
            start += len(chunk)
            yield chunk
    if verifier:
        verifier.verify(file)


def send_member(
    name: str, size: int, chunks: Iterator[bytes], close: Callable[[], None]
) -> Response:
    def body() -> _Body:
        try:
            yield from _completed_last(chunks, size, name)
        finally:
            close()

    response = Response(content_type=media_type(name), headers=_attachment(base_name(name)))
    if request.method == "HEAD":
        close()
    else:
        response.response = _started(body())
    response.content_length = size
    return response


def send_picture(jpeg: bytes) -> Response:
    return Response(
        jpeg, content_type="image/jpeg", headers={"Content-Security-Policy": FILE_POLICY}
    )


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


def send_written(
    name: str, content_type: str, fill: Callable[[Writable], object], on_damage: _OnDamage
) -> Response:
    body = iter(()) if request.method == "HEAD" else _started(_Pipe().pieces(fill), on_damage)
    return Response(body, content_type=content_type, headers=_attachment(name))
