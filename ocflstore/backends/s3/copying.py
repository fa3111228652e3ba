"""Copying a key within a bucket, with all that the server knows about it."""

from contextlib import suppress
from urllib.parse import quote, urlencode

from ...model.errors import AccessDeniedError, MissingFileError, PreconditionError
from .bucket import Bucket
from .cold import ARCHIVE_CLASSES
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
    for is_last in bucket.attempts():
        try:
            return _copy_in_parts(write, origin, size)
        except UploadConflictError:
            if is_last:
                raise


def _copy_in_parts(write: KeyWrite, origin: dict[str, str], size: int) -> None:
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
