"""Copies by the server: of a key with all that is known about it, or of bytes alone."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode

from ...model.errors import (
    PASSING,
    AccessDeniedError,
    MissingFileError,
    PreconditionError,
    RefusedError,
    StorageError,
)
from ...model.log import log
from ..files import Entry
from .bucket import Bucket
from .cold import ARCHIVE_CLASSES, coldness_of
from .failures import UnsupportedError, UploadConflictError
from .locks import lock_of
from .upload import MARK, KeyWrite, Multipart, part_size

_COPY_PART = 256 << 20
_HEADERS = ("StorageClass", "ContentType", "ContentEncoding", "ContentDisposition", "CacheControl")
_ENCRYPTION = ("ServerSideEncryption", "SSEKMSKeyId", "BucketKeyEnabled")


def copy_key(write: KeyWrite, source: str, size: int, *, keeps_lock: bool) -> None:
    """A class or an encryption that the options name takes the place of the source's."""
    bucket = write.bucket
    if not (head := bucket.head(source)):
        raise MissingFileError(f"s3://{bucket.name}/{source} is not there")
    if not write.is_content and head.get("StorageClass") in ARCHIVE_CLASSES:
        del head["StorageClass"]  # an inventory must stay readable
    kept = {name: head[name] for name in _HEADERS if head.get(name)}
    if bucket.options.encryption in (None, head.get("ServerSideEncryption")):
        kept |= {name: head[name] for name in _ENCRYPTION if head.get(name)}
    lock = lock_of(bucket, source, head) if keeps_lock else {}
    write.settings = kept | write.settings | lock
    write.metadata = head["Metadata"] | write.metadata
    try:
        _copy(write, {"Bucket": bucket.name, "Key": source}, size)
    except AccessDeniedError as error:
        needs = "s3:GetObjectTagging and s3:PutObjectTagging"
        if lock:
            needs += ", and for its Object Lock s3:PutObjectRetention and s3:PutObjectLegalHold"
        raise AccessDeniedError(f"{error}; a copy also needs {needs}") from error


def can_clone(bucket: Bucket, source: str) -> bool:
    """A clone has the source's mark, but the bucket's encryption. Under KMS its ETag is another."""
    head = bucket.head(source)
    encryptions = {head.get("ServerSideEncryption"), bucket.options.encryption}
    return MARK in head.get("Metadata", ()) and encryptions <= {None, "AES256"}


def clone_key(bucket: Bucket, source: str, target: str, size: int, stamp: str) -> bool:
    """False if the file had to be copied in the usual way, which takes a look at it first."""
    found = None
    if size <= _COPY_PART and "-" not in stamp:  # A file that came in parts gets another ETag.
        write = KeyWrite(bucket, target, None, content=True)
        origin = {"Bucket": bucket.name, "Key": source}
        try:
            found = write.conclude("copy_object", CopySource=origin, **write.settings)
        except (PreconditionError, AccessDeniedError):
            # Only the reply may have been lost. If not, the usual way says what is wrong.
            found = stamp if bucket.head(target).get("ETag") == stamp else None
    if found != stamp:
        copy_key(KeyWrite(bucket, target, found, content=True), source, size, keeps_lock=False)
    return found == stamp


def _copy(write: KeyWrite, origin: dict[str, str], size: int) -> None:
    bucket = write.bucket
    if size <= _COPY_PART:  # this copies the tags too
        write.conclude(
            "copy_object",
            CopySource=origin,
            MetadataDirective="REPLACE",
            Metadata=write.metadata,
            **write.settings,
        )
        return
    with suppress(UnsupportedError):
        if tags := bucket.request("get_object_tagging", Key=origin["Key"])["TagSet"]:
            pairs = [(tag["Key"], tag["Value"]) for tag in tags]
            write.settings["Tagging"] = urlencode(pairs, quote_via=quote)
    _copy_in_parts(write, _ranges({"CopySource": origin}, size))


def _ranges(source: dict[str, Any], size: int) -> list[dict[str, Any]]:
    step = max(_COPY_PART, part_size(1, size))
    return [
        source | {"CopySourceRange": f"bytes={start}-{min(start + step, size) - 1}"}
        for start in range(0, size, step)
    ]


def _copy_in_parts(write: KeyWrite, parts: list[dict[str, Any]]) -> None:
    for is_last in write.bucket.attempts():
        multipart = Multipart(write, checksums=False)
        try:
            for part in parts:
                multipart.add("upload_part_copy", **part)
            return multipart.complete()
        except BaseException as error:
            multipart.abort()
            if is_last or not isinstance(error, UploadConflictError):
                raise


class SourceKey(NamedTuple):
    bucket: Bucket
    entry: Entry
    """Its path is the whole key."""

    def as_arguments(self) -> dict[str, Any]:
        origin = {"Bucket": self.bucket.name, "Key": self.entry.path}
        stamp = self.entry.stamp.strip('"') if self.bucket.wants_bare_etags else self.entry.stamp
        return {"CopySource": origin, "CopySourceIfMatch": stamp}


def join_keys(write: KeyWrite, sources: Sequence[SourceKey]) -> bool:
    """The new key has none of the sources' metadata, tags or locks. False if that is refused."""
    first, stamp = sources[0], None
    try:
        if len(sources) > 1:
            _copy_in_parts(write, [source.as_arguments() for source in sources])
            return True
        if first.entry.size > _COPY_PART:
            _copy_in_parts(write, _ranges(first.as_arguments(), first.entry.size))
        else:
            fresh = {"MetadataDirective": "REPLACE", "TaggingDirective": "REPLACE"}
            arguments = first.as_arguments() | fresh | write.settings
            stamp = write.conclude("copy_object", Metadata=write.metadata, **arguments)
    except PASSING:
        raise
    except (StorageError, MissingFileError, PreconditionError) as error:
        log.info("the server has made no copy, so the bytes are sent: %s", error)
        return False
    _check_copy(write, first, stamp)
    return True


def _check_copy(write: KeyWrite, source: SourceKey, stamp: str | None) -> None:
    """Some servers ignore the condition on the source, whose digest was computed earlier."""
    bucket, listed = source
    head = bucket.head(listed.path)
    now = head and (head["ETag"], int(head["LastModified"].timestamp()))
    if now != (listed.stamp, int(listed.modified)):
        raise RefusedError(
            f"s3://{bucket.name}/{listed.path} changed while it was copied; "
            "try again when it is at rest"
        )
    if stamp != listed.stamp:
        old = coldness_of(bucket, listed.path).digests
        new = coldness_of(write.bucket, write.key).digests
        # The sha512 beside a key is only its writer's word.
        if any(old[name] != new[name] for name in (old.keys() & new.keys()) - {"sha512"}):
            raise StorageError(f"the copy s3://{write.bucket.name}/{write.key} is wrong")
