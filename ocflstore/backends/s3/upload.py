"""Writing a key: under a condition, with a checksum, and in parts if it is large."""

import base64
import hashlib
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ...model.errors import MissingFileError, OcflStoreError, PreconditionError, RefusedError
from ..files import Writer
from ..oserrors import storage_error
from ..parts import PartSender, room_for, size_of_part
from ..pieces import Pieces
from ..ranges import PART
from .bucket import Bucket, stamp_of
from .client import content_md5
from .failures import BadRequestError, UnsupportedError, UploadGoneError

MARK = "ocflstore-write"
"""Metadata with a value unique to each write, by which we know our own."""
MAX_PARTS = 10_000
MAX_PART_BYTES = 5 << 30
_NEEDS_EQUAL_PARTS = ".r2.cloudflarestorage.com"
"""This server refuses parts that grow, but only once the last has been sent."""
_EQUAL_PART = 64 << 20


def part_size(number: int, total: int | None) -> int:
    return size_of_part(number, total, MAX_PARTS)


def _checksum(crc: int) -> dict[str, Any]:
    """Object Lock takes a checksum only if its algorithm is named too."""
    value = base64.b64encode(crc.to_bytes(4, "big")).decode()
    return {"ChecksumCRC32": value, "ChecksumAlgorithm": "CRC32"}


class KeyWrite:
    """One write of one key, which must be absent or have the ETag `expected`."""

    def __init__(self, bucket: Bucket, key: str, expected: str | None, *, content: bool) -> None:
        self.bucket = bucket
        self.key = key
        self.metadata = {MARK: os.urandom(12).hex()}
        settings = {
            "StorageClass": bucket.options.storage_class if content else None,
            "ServerSideEncryption": bucket.options.encryption,
            "SSEKMSKeyId": bucket.options.kms_key,
        }
        self.settings: dict[str, Any] = {name: value for name, value in settings.items() if value}
        self._expected = expected
        self.is_content = content

    def put(self, data: bytes) -> str:
        """CRC32 is the cheaper checksum, but some servers refuse it, and some ignore it.

        A claim is the first write of a commit, and shows which kind this server is.
        """
        arguments = {"Body": data, "Metadata": self.metadata, **self.settings}
        checks_crc32 = self.bucket.checks_crc32
        tries_crc32 = not self.is_content if checks_crc32 is None else checks_crc32
        if tries_crc32:
            with suppress(UnsupportedError, BadRequestError):
                return self.conclude("put_object", **_checksum(zlib.crc32(data)), **arguments)
        stamp = self.conclude("put_object", ContentMD5=content_md5(data), **arguments)
        if tries_crc32:
            self.bucket.checks_crc32 = False
        return stamp

    def conclude(self, operation: str, **arguments: Any) -> str:
        """Make the request that brings the key into being, and return its ETag."""
        known = self.bucket.conditions
        if known is None or known.hold:
            try:
                return self.conditionally(operation, arguments)
            except UnsupportedError:
                # Only a commit's own writes rest on their conditions, and those are plain puts.
                if known and operation == "put_object":
                    raise
        if self.bucket.head(self.key).get("ETag") != self._expected:
            raise PreconditionError(f"another writer has changed {self.key}")
        return self._send(operation, arguments)

    def conditionally(self, operation: str, arguments: dict[str, Any]) -> str:
        expected = self._expected
        bucket = self.bucket
        if expected is None:
            return self._send(operation, {**arguments, "IfNoneMatch": "*"})
        # Older versions of Ceph compare an ETag with its quotes, and so never find it equal.
        for is_bare in (bucket.wants_bare_etags, not bucket.wants_bare_etags):
            with suppress(_WronglyRefusedError):
                condition = expected.strip('"') if is_bare else expected
                stamp = self._send(operation, {**arguments, "IfMatch": condition})
                bucket.wants_bare_etags = is_bare
                return stamp
        raise UnsupportedError(f"the server refuses a correct condition on {self.key}")

    def _send(self, operation: str, arguments: dict[str, Any]) -> str:
        try:
            reply = self.bucket.request(operation, Key=self.key, **arguments)
        except (PreconditionError, MissingFileError, UploadGoneError) as error:
            # An earlier attempt may have succeeded without our hearing of it.
            reply = self.bucket.head(self.key)
            if reply and reply["Metadata"].get(MARK) == self.metadata[MARK]:
                return stamp_of(reply)
            if isinstance(error, MissingFileError):
                raise PreconditionError(f"another writer has removed {self.key}") from None
            is_refusal = type(error) is PreconditionError and "IfMatch" in arguments
            if is_refusal and reply.get("ETag") == self._expected:
                raise _WronglyRefusedError from error
            raise
        if "ChecksumCRC32" in arguments:  # a server that has checked it repeats it
            self.bucket.checks_crc32 = reply.get("ChecksumCRC32") == arguments["ChecksumCRC32"]
        return stamp_of(reply.get("CopyObjectResult", reply))


class _WronglyRefusedError(Exception):
    """The server refused a condition, although the key has the very ETag that it named."""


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
        self.parts = PartSender[dict[str, Any]]()

    def add(self, operation: str, done: Callable[[], None] = lambda: None, **fields: Any) -> None:
        def send(number: int) -> dict[str, Any]:
            reply = self._write.bucket.request(
                operation, Key=self._write.key, UploadId=self._id, PartNumber=number, **fields
            )
            checksum = {name: fields[name] for name in fields if name == "ChecksumCRC32"}
            # Some servers take a request for a copy as one for an empty part.
            result = reply.get("CopyPartResult", {}) if "CopySource" in fields else reply
            if not (etag := result.get("ETag")):
                raise UnsupportedError(f"the server has not done {operation} for {self._write.key}")
            return {"PartNumber": number, "ETag": etag, **checksum}

        self.parts.add(send, done)

    def complete(self) -> None:
        parts = self.parts.results()
        self._write.conclude(
            "complete_multipart_upload", UploadId=self._id, MultipartUpload={"Parts": parts}
        )

    def abort(self) -> None:
        self.parts.cancel()
        with suppress(OcflStoreError):  # `recover` finds an upload that is left.
            self._write.bucket.request(
                "abort_multipart_upload", Key=self._write.key, UploadId=self._id
            )


class S3Writer(Writer):
    """Nothing is visible until `finish`, so an aborted upload needs no delete."""

    def __init__(self, write: KeyWrite, size: int | None) -> None:
        if part_size(1, size) > MAX_PART_BYTES:
            raise RefusedError(f"{write.key} is too large for S3's {MAX_PARTS:,} parts of 5 GiB")
        self._write = write
        self._size = size
        self._multipart: Multipart | None = None
        self._uses_md5 = not write.bucket.checks_crc32
        self._begin_part(1)

    def _begin_part(self, number: int) -> None:
        if number > MAX_PARTS:
            raise RefusedError(
                f"{self._write.key} needs more than the server's {MAX_PARTS:,} parts; "
                "store it from a file, whose size is known beforehand"
            )
        self._room = part_size(number, self._size)
        if self._size is None and _NEEDS_EQUAL_PARTS in self._write.bucket.server:
            self._room = _EQUAL_PART
        self._filled = 0
        self._crc = 0
        self._md5 = hashlib.md5(usedforsecurity=False)
        self._part = room_for(self._room)

    def write(self, chunk: bytes) -> None:
        rest = memoryview(chunk)
        try:
            while rest:
                if not self._room:
                    self._begin_part(self._send_part().parts.count + 1)
                piece, rest = rest[: self._room], rest[self._room :]
                self._part.write(piece)
                if self._uses_md5:
                    self._md5.update(piece)
                else:
                    self._crc = zlib.crc32(piece, self._crc)
                self._room -= len(piece)
                self._filled += len(piece)
        except OSError as error:
            raise storage_error(error, "buffer a part of", self._write.key) from error

    def _send_part(self) -> Multipart:
        self._multipart = self._multipart or Multipart(self._write, checksums=not self._uses_md5)
        if self._uses_md5:
            checksum: dict[str, Any] = {"ContentMD5": base64.b64encode(self._md5.digest()).decode()}
        else:
            checksum = _checksum(self._crc)
        self._multipart.add("upload_part", self._part.close, Body=self._part, **checksum)
        return self._multipart

    def finish(self, sha512: str | None = None) -> None:
        is_short_stream = self._size is None and self._filled <= 2 * PART
        if self._multipart or not (isinstance(self._part, Pieces) or is_short_stream):
            self._send_part().complete()
            return
        # Metadata is fixed when an upload begins, so only a single part can state its digest.
        if sha512:
            self._write.metadata["sha512"] = sha512
        try:
            with self._part as part:
                part.seek(0)
                data = part.read()
        except OSError as error:
            raise storage_error(error, "buffer a part of", self._write.key) from error
        self._write.put(data)

    def abort(self) -> None:
        if self._multipart:
            self._multipart.abort()
        self._part.close()
