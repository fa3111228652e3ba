"""Writing a key: under a condition, with a checksum, and in parts if it is large."""

import base64
import os
import tempfile
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from ...model.errors import OcflStoreError, RefusedError
from ..base import MissingFileError, PreconditionError, Writer
from ..oserrors import storage_error
from .bucket import Bucket, UploadGoneError
from .download import PART, PARTS_IN_FLIGHT
from .options import S3Options
from .pieces import Pieces

MARK = "ocflstore-write"
"""Metadata with a value unique to each write, by which we know our own."""
MAX_PARTS = 10_000
MAX_PART_BYTES = 5 << 30
_parts_in_flight = threading.Semaphore(PARTS_IN_FLIGHT)


def part_size(number: int, total: int | None) -> int:
    """The size of part `number`, counted from 1, such that the file fits S3's limits."""
    if total is None:  # doubling every thousand parts reaches 7.8 TiB
        return PART << ((number - 1) // 1000)
    return max(PART, -(-total // MAX_PARTS))


def _checksum(crc: int) -> str:
    return base64.b64encode(crc.to_bytes(4, "big")).decode()


class KeyWrite:
    """One write of one key, which must be absent or have the ETag `expected`."""

    def __init__(
        self, bucket: Bucket, options: S3Options, key: str, expected: str | None, *, content: bool
    ) -> None:
        self.bucket = bucket
        self.key = key
        self.metadata = {MARK: os.urandom(12).hex()}
        settings = {
            "StorageClass": options.storage_class if content else None,
            "ServerSideEncryption": options.encryption,
            "SSEKMSKeyId": options.kms_key,
        }
        self.settings = {name: value for name, value in settings.items() if value}
        self._expected = expected
        self._conditional = not options.single_writer

    def put(self, data: bytes) -> str:
        return self.conclude(
            "put_object",
            Body=data,
            ChecksumCRC32=_checksum(zlib.crc32(data)),
            Metadata=self.metadata,
            **self.settings,
        )

    def conclude(self, operation: str, **arguments: Any) -> str:
        """Make the request that brings the key into being, and return its ETag."""
        if self._conditional:
            arguments |= {"IfMatch": self._expected} if self._expected else {"IfNoneMatch": "*"}
        elif self._head().get("ETag") != self._expected:
            raise PreconditionError(f"another writer has changed {self.key}")
        try:
            reply = self.bucket.request(operation, Key=self.key, **arguments)
        except (PreconditionError, MissingFileError, UploadGoneError) as error:
            # An earlier attempt may have succeeded without our hearing of it.
            reply = self._head()
            found = {name.lower(): value for name, value in reply.get("Metadata", {}).items()}
            if found.get(MARK) != self.metadata[MARK]:
                if isinstance(error, MissingFileError):
                    raise PreconditionError(f"another writer has removed {self.key}") from None
                raise
        return str(reply.get("CopyObjectResult", reply)["ETag"])

    def _head(self) -> dict[str, Any]:
        with suppress(MissingFileError):
            return dict(self.bucket.request("head_object", Key=self.key))
        return {}


class Multipart:
    """An upload whose parts are sent in parallel."""

    def __init__(self, write: KeyWrite, *, checksums: bool) -> None:
        self._write = write
        self._id = write.bucket.request(
            "create_multipart_upload",
            Key=write.key,
            Metadata=write.metadata,
            **({"ChecksumAlgorithm": "CRC32"} if checksums else {}),
            **write.settings,
        )["UploadId"]
        self._pool = ThreadPoolExecutor(PARTS_IN_FLIGHT)
        self._failure: BaseException | None = None
        self.parts: list[Future[dict[str, Any]]] = []

    def add(self, operation: str, done: Callable[[], None] = lambda: None, **fields: Any) -> None:
        if self._failure:
            raise self._failure
        number = len(self.parts) + 1

        def send() -> dict[str, Any]:
            reply = self._write.bucket.request(
                operation, Key=self._write.key, UploadId=self._id, PartNumber=number, **fields
            )
            checksum = {name: fields[name] for name in fields if name.startswith("Checksum")}
            etag = reply.get("CopyPartResult", reply)["ETag"]
            return {"PartNumber": number, "ETag": etag, **checksum}

        def release(part: Future[dict[str, Any]]) -> None:
            _parts_in_flight.release()
            done()
            if not part.cancelled() and part.exception():
                self._failure = part.exception()

        _parts_in_flight.acquire()
        self.parts.append(self._pool.submit(send))
        self.parts[-1].add_done_callback(release)

    def complete(self) -> None:
        parts = [part.result() for part in self.parts]
        self._pool.shutdown()
        self._write.conclude(
            "complete_multipart_upload", UploadId=self._id, MultipartUpload={"Parts": parts}
        )

    def abort(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        with suppress(OcflStoreError):  # `recover` finds what stays
            self._write.bucket.request(
                "abort_multipart_upload", Key=self._write.key, UploadId=self._id
            )


class Upload(Writer):
    """Nothing is visible until `finish`, so an aborted upload needs no delete."""

    def __init__(self, write: KeyWrite, size: int | None) -> None:
        if part_size(1, size) > MAX_PART_BYTES:
            raise RefusedError(f"{write.key} is too large for S3's {MAX_PARTS:,} parts of 5 GiB")
        self._write = write
        self._size = size
        self._multipart: Multipart | None = None
        self._begin_part(1)

    def _begin_part(self, number: int) -> None:
        self._room = part_size(number, self._size)
        self._crc = 0
        # The parts of a huge file wait on disk, so that memory stays bounded.
        self._part = Pieces() if self._room <= 2 * PART else tempfile.TemporaryFile()  # noqa: SIM115

    def write(self, chunk: bytes) -> None:
        rest = memoryview(chunk)
        try:
            while rest:
                if not self._room:
                    self._begin_part(len(self._send_part().parts) + 1)
                piece, rest = rest[: self._room], rest[self._room :]
                self._part.write(piece)
                self._crc = zlib.crc32(piece, self._crc)
                self._room -= len(piece)
        except OSError as error:
            raise storage_error(error, "buffer a part of", self._write.key) from error

    def _send_part(self) -> Multipart:
        self._multipart = self._multipart or Multipart(self._write, checksums=True)
        self._multipart.add(
            "upload_part", self._part.close, Body=self._part, ChecksumCRC32=_checksum(self._crc)
        )
        return self._multipart

    def finish(self, sha512: str | None = None) -> None:
        if self._multipart or not isinstance(self._part, Pieces):
            self._send_part().complete()
            return
        # Metadata is fixed when an upload begins, so only a single part can state its digest.
        if sha512:
            self._write.metadata["sha512"] = sha512
        self._write.put(self._part.read())

    def abort(self) -> None:
        if self._multipart:
            self._multipart.abort()
        self._part.close()
