"""A prefix in an S3 bucket."""

import io
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from email.utils import parsedate_to_datetime
from itertools import islice
from typing import Any, BinaryIO

from ...model import limits
from ...model.errors import AccessDeniedError, StorageError, UsageError
from ...model.paths import is_safe
from ..base import (
    ConditionalBackend,
    Entry,
    MissingFileError,
    Origin,
    PreconditionError,
    Snapshot,
    Writer,
)
from .bucket import PASSING_CODES, Bucket, UnsupportedError, UploadConflictError, UploadGoneError
from .download import Download, RangeReader
from .options import S3Options, resolved
from .upload import MARK, KeyWrite, Multipart, Upload, part_size

_MAX_KEY_BYTES = 1024
_MAX_KEYS_PER_DELETE = 1000
_COPY_PART = 256 << 20
_NOT_IN_XML = re.compile("[\x00-\x1f\x85\u2028\ufffe\uffff]")


class S3Backend(ConditionalBackend):
    def __init__(self, url: str, options: S3Options) -> None:
        name, _, prefix = url[len("s3://") :].partition("/")
        prefix = prefix.strip("/")
        if not name or (prefix and not is_safe(prefix)):
            raise UsageError(f"{url!r} is not of the form s3://bucket/prefix")
        self._options = resolved(options)
        self._bucket = Bucket(name, options.client)
        self._prefix = f"{prefix}/" if prefix else ""
        self._conditions_checked = bool(self._options.single_writer)
        self.location = f"s3://{name}/{prefix}".rstrip("/")
        self.max_path_bytes = _MAX_KEY_BYTES - len(self._prefix.encode())
        self.claim_seconds = self._options.claim_seconds or self.claim_seconds

    def _key(self, path: str) -> str:
        return (self._prefix + path) if path else self._prefix.rstrip("/")

    def _folder_key(self, folder: str) -> str:
        return f"{self._prefix}{folder}/" if folder else self._prefix

    def _head(self, path: str) -> Any:
        if self._key(path):
            with suppress(MissingFileError):
                return self._bucket.request("head_object", Key=self._key(path))
        return None

    def stat(self, path: str) -> Entry | None:
        if (head := self._head(path)) is None:
            return None
        modified = head["LastModified"].timestamp()
        return Entry(path, "file", head["ContentLength"], modified, head["ETag"])

    def _listing(self, folder: str, prefix: str, **arguments: Any) -> Iterator[Entry]:
        base = self._folder_key(folder)
        while True:
            page = self._bucket.request("list_objects_v2", Prefix=base + prefix, **arguments)
            for item in page.get("Contents", ()):
                # A key that ends in a slash is some tool's folder marker.
                if not item["Key"].endswith("/"):
                    name, modified = item["Key"][len(base) :], item["LastModified"].timestamp()
                    yield Entry(name, "file", item["Size"], modified, item["ETag"])
            for item in page.get("CommonPrefixes", ()):
                if name := item["Prefix"][len(base) : -1]:
                    yield Entry(name, "folder")
            if not page.get("IsTruncated"):
                return
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    def page(self, after: str, limit: int) -> list[Entry]:
        start = {"StartAfter": self._key(after)} if after else {}
        return list(islice(self._listing("", "", MaxKeys=limit, **start), limit))

    def entries(self, folder: str, prefix: str = "") -> Iterator[Entry]:
        return self._listing(folder, prefix, Delimiter="/")

    def walk(self, folder: str) -> Iterator[Entry]:
        return self._listing(folder, "")

    def open(self, path: str) -> BinaryIO:
        return io.BufferedReader(RangeReader(Download(self._bucket, self._key(path))))

    def chunks(self, path: str) -> Iterator[bytes]:
        return Download(self._bucket, self._key(path)).chunks()

    def snapshot(self, path: str) -> Snapshot | None:
        def consume(reply: Any) -> Snapshot:
            with closing(reply["Body"]) as body:
                limits.INVENTORY_BYTES.check(reply["ContentLength"], self.describe(path))
                data = body.read()
            if len(data) != reply["ContentLength"]:
                raise ConnectionError("the download was cut off")
            date = reply["ResponseMetadata"]["HTTPHeaders"].get("date")
            now = parsedate_to_datetime(date).timestamp() if date else time.time()
            return Snapshot(data, reply["ETag"], now - reply["LastModified"].timestamp())

        with suppress(MissingFileError):
            return self._bucket.request_with(consume, "get_object", Key=self._key(path))
        return None

    def origin(self, path: str) -> Origin | None:
        if (head := self._head(path)) is None:
            return None
        metadata = {name.lower(): value for name, value in head.get("Metadata", {}).items()}
        return Origin(MARK in metadata, metadata.get("sha512"))

    def _write(self, path: str, expected: str | None, *, content: bool) -> KeyWrite:
        return KeyWrite(self._bucket, self._options, self._key(path), expected, content=content)

    def writer(
        self, path: str, size: int | None, replacing: str | None = None, *, content: bool = True
    ) -> Writer:
        return Upload(self._write(path, replacing, content=content), size)

    def swap(self, path: str, data: bytes, expected: str | None) -> str:
        try:
            return self._write(path, expected, content=False).put(data)
        except UnsupportedError as error:
            raise self._no_conditions("does not implement") from error

    def check_conditions(self, path: str, data: bytes) -> None:
        if self._conditions_checked:
            return
        key, wrong = self._key(path), '"' + "0" * 32 + '"'
        put = {"Body": data, **self._write(path, None, content=False).settings}

        def refused(operation: str, arguments: dict[str, Any]) -> bool:
            try:
                self._bucket.request(operation, Key=key, **arguments)
            except (PreconditionError, MissingFileError):
                return True
            except UnsupportedError as error:
                raise self._no_conditions("does not implement") from error
            return False

        create = ("put_object", {**put, "IfNoneMatch": "*"})
        replace = ("put_object", {**put, "IfMatch": wrong})
        for probe in (create, replace, ("delete_object", {"IfMatch": wrong})):
            if not refused(*probe):
                # That is right if another writer has just removed the file. Put it back.
                refused(*create)
                if not refused(*probe):
                    raise self._no_conditions("ignores")
        self._conditions_checked = True

    def _no_conditions(self, verb: str) -> StorageError:
        return UnsupportedError(
            f"the server of {self.location} {verb} conditional writes, so writers could "
            "overwrite each other; if only one ever runs, set OCFLSTORE_S3_SINGLE_WRITER=1"
        )

    def copy(self, source: str, target: str, size: int, *, content: bool) -> None:
        write = self._write(target, None, content=content)
        head = self._head(source) or {}
        write.metadata = {
            name.lower(): value for name, value in head.get("Metadata", {}).items()
        } | write.metadata
        if head.get("StorageClass"):
            write.settings.setdefault("StorageClass", head["StorageClass"])
        origin = {"Bucket": self._bucket.name, "Key": self._key(source)}
        if size <= _COPY_PART:
            write.conclude(
                "copy_object",
                CopySource=origin,
                MetadataDirective="REPLACE",
                Metadata=write.metadata,
                **write.settings,
            )
            return
        for last in self._bucket.attempts():
            with suppress(*(() if last else (UploadConflictError,))):
                self._copy_in_parts(write, origin, size)
                return

    def _copy_in_parts(self, write: KeyWrite, origin: dict[str, str], size: int) -> None:
        multipart = Multipart(write, checksums=False)
        try:
            step = max(_COPY_PART, part_size(1, size))
            for start in range(0, size, step):
                span = f"bytes={start}-{min(start + step, size) - 1}"
                multipart.add("upload_part_copy", CopySource=origin, CopySourceRange=span)
            multipart.complete()
        except BaseException:
            multipart.abort()
            raise

    def delete(self, paths: Iterable[str]) -> None:
        keys = map(self._key, paths)
        while batch := list(islice(keys, _MAX_KEYS_PER_DELETE)):
            objects = []
            for key in batch:
                # XML would mangle such a key, and so delete another.
                if _NOT_IN_XML.search(key) or key != key.strip():
                    self._bucket.request("delete_object", Key=key)
                else:
                    objects.append({"Key": key})
            if objects:
                self._delete_batch(objects)

    def _delete_batch(self, objects: list[dict[str, str]]) -> None:
        for last in self._bucket.attempts():
            reply = self._bucket.request(
                "delete_objects", Delete={"Objects": objects, "Quiet": True}
            )
            failures = [item for item in reply.get("Errors", ()) if item["Code"] != "NoSuchKey"]
            if not failures:
                return
            lasting = [item for item in failures if item["Code"] not in PASSING_CODES]
            if lasting or last:
                first = (lasting or failures)[0]
                kind = AccessDeniedError if first["Code"] == "AccessDenied" else StorageError
                raise kind(
                    f"cannot delete {len(failures)} keys, such as "
                    f"s3://{self._bucket.name}/{first['Key']}: {first['Code']}"
                )
            failed = {item["Key"] for item in failures}
            objects = [item for item in objects if item["Key"] in failed] or objects

    def delete_if(self, path: str, expected: str) -> None:
        with suppress(PreconditionError, MissingFileError):
            if not self._options.single_writer:
                try:
                    self._bucket.request("delete_object", Key=self._key(path), IfMatch=expected)
                except UnsupportedError as error:
                    raise self._no_conditions("does not implement") from error
            elif (entry := self.stat(path)) and entry.stamp == expected:
                self._bucket.request("delete_object", Key=self._key(path))

    def unfinished_uploads(self, folder: str) -> Iterator[tuple[str, str]]:
        markers: dict[str, str] = {}
        while True:
            page = self._bucket.request(
                "list_multipart_uploads", Prefix=self._folder_key(folder), **markers
            )
            for upload in page.get("Uploads", ()):
                yield upload["Key"][len(self._prefix) :], upload["UploadId"]
            if not page.get("IsTruncated"):
                return
            markers = {
                "KeyMarker": page.get("NextKeyMarker", ""),
                "UploadIdMarker": page["NextUploadIdMarker"],
            }

    def abort_upload(self, path: str, upload_id: str) -> None:
        with suppress(UploadGoneError):
            self._bucket.request("abort_multipart_upload", Key=self._key(path), UploadId=upload_id)
