"""Reading and writing one file of a store, in bounded memory."""

import io
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO, cast

from ...model.errors import (
    ArchivedError,
    OcflStoreError,
    OverloadedError,
    PreconditionError,
    RefusedError,
)
from ...storage import Item, Parts, Write
from ..files import Writer
from ..oserrors import storage_error
from ..parts import PartSender, room_for, size_of_part
from ..ranges import PART, Download
from .notes import with_digest
from .requests import Requests


class StoreDownload(Download):
    item: Item
    """The state that is being read, once something has been fetched."""

    def __init__(self, requests: Requests, key: str, part: int = PART) -> None:
        super().__init__(part)
        self._requests = requests
        self._key = key

    def fetch(self, start: int, length: int) -> bytes:
        requests, key = self._requests, self._key
        if self.size is None and not requests.may_exist(key):
            raise requests.missing(key)
        if self.size is not None and start >= self.size:
            return b""
        try:
            item, data = requests.send(lambda: self._whole_range(start, length))
        except ArchivedError as error:
            raise ArchivedError(
                f"{requests.describe(key)} is archived; restore it with 'thaw', and try again "
                "when it is ready"
            ) from error
        if self.size is not None and item.stamp != self.item.stamp:
            raise PreconditionError(f"{requests.describe(key)} was replaced while it was read")
        self.item, self.size = item, item.size
        return data

    def _whole_range(self, start: int, length: int) -> tuple[Item, bytes]:
        item, data = self._requests.store.get(self._key, start, length)
        if len(data) != max(0, min(length, item.size - start)):
            name = self._requests.describe(self._key)
            raise OverloadedError(f"the download of {name} was cut off")
        return item, data


def from_start(body: BinaryIO) -> BinaryIO:
    body.seek(0)
    return body


class StoreWriter(Writer):
    """Nothing is visible until `finish`, so an aborted upload needs no delete."""

    def __init__(
        self,
        requests: Requests,
        write: Write,
        size: int | None,
        conclude: Callable[[Write, Callable[[], str]], str],
    ) -> None:
        self._requests = requests
        self._write = write
        self._size = size
        self._conclude = conclude
        self._parts = requests.store if isinstance(requests.store, Parts) else None
        self._upload: str | None = None
        self._sender = PartSender[str]()
        self._begin_part()

    def _begin_part(self) -> None:
        self._filled = 0
        if self._parts is None:
            self._room = sys.maxsize
            self._part = cast(BinaryIO, tempfile.SpooledTemporaryFile(PART))  # noqa: SIM115
            return
        if self._sender.count >= self._parts.max_parts:
            raise RefusedError(
                f"{self._requests.describe(self._write.key)} needs more than the server's "
                f"{self._parts.max_parts:,} parts; store it from a file, whose size is known"
            )
        self._room = size_of_part(self._sender.count + 1, self._size, self._parts.max_parts)
        self._part = room_for(self._room)

    def write(self, chunk: bytes) -> None:
        rest = memoryview(chunk)
        try:
            while rest:
                if self._parts and self._filled == self._room:
                    self._send_part(self._parts)
                    self._begin_part()
                amount = min(len(rest), self._room - self._filled)
                self._part.write(rest[:amount])
                self._filled += amount
                rest = rest[amount:]
        except OSError as error:
            raise storage_error(error, "buffer a part of", self._write.key) from error

    def _send_part(self, parts: Parts) -> str:
        send, write, body, size = self._requests.send, self._write, self._part, self._filled
        upload = self._upload = self._upload or send(lambda: parts.begin(write))

        def put_part(number: int) -> str:
            return send(lambda: parts.put_part(write.key, upload, number, from_start(body), size))

        self._sender.add(put_part, body.close)
        return upload

    def finish(self, sha512: str | None = None) -> None:
        write = replace(self._write, note=with_digest(self._write.note, sha512))
        if (parts := self._parts) and (self._upload or self._filled > PART):
            upload = self._send_part(parts)
            receipts = self._sender.results()
            self._conclude(write, lambda: parts.complete(write, upload, receipts))
            return
        with self._part as body:
            store = self._requests.store
            self._conclude(write, lambda: store.put(write, from_start(body), self._filled))

    def abort(self) -> None:
        self._sender.cancel()
        self._part.close()
        if (parts := self._parts) and (upload := self._upload):
            with suppress(OcflStoreError):  # The parts belong to no object.
                self._requests.send(lambda: parts.abort(self._write.key, upload))


def putting(requests: Requests, write: Write, data: bytes) -> Callable[[], str]:
    return lambda: requests.store.put(write, io.BytesIO(data), len(data))
