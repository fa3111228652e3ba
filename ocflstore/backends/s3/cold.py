"""Keys in an archive tier: what is known about them unread, and asking for them back."""

import base64
import re
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any

from ...model.errors import AccessDeniedError, MissingFileError
from ..capabilities import Coldness
from .bucket import Bucket, time_of
from .failures import BadRequestError, RestoringError, UnsupportedError

ARCHIVE_CLASSES = ("GLACIER", "DEEP_ARCHIVE")
MAY_BE_ARCHIVED = (*ARCHIVE_CLASSES, "INTELLIGENT_TIERING")
CHARGING_CLASSES = ("STANDARD_IA", "ONEZONE_IA", "GLACIER_IR")
_CHECKSUMS = ("MD5", "SHA1", "SHA256", "SHA512", "CRC32", "CRC32C", "CRC64NVME")


def _head_with_checksums(bucket: Bucket, key: str) -> dict[str, Any]:
    if not bucket.tells_checksums:
        return bucket.head(key)
    try:
        return bucket.head(key, ChecksumMode="ENABLED")
    except AccessDeniedError:  # with KMS, checksums take the right to decrypt
        return bucket.head(key)
    except (BadRequestError, UnsupportedError):
        head = bucket.head(key)
        bucket.tells_checksums = False
        return head


def coldness_of(bucket: Bucket, key: str) -> Coldness:
    if not (head := _head_with_checksums(bucket, key)):
        raise MissingFileError(f"s3://{bucket.name}/{key} is not there")
    restore = head.get("Restore", "")
    is_cold = head.get("StorageClass") in ARCHIVE_CLASSES or "ArchiveStatus" in head
    return Coldness(
        is_readable=not is_cold or 'ongoing-request="false"' in restore,
        is_thawing='ongoing-request="true"' in restore,
        digests=_digests(head),
        expires=head.get("StorageClass") in ARCHIVE_CLASSES,
        seconds_left=_seconds_left(head),
    )


def _seconds_left(head: dict[str, Any]) -> float | None:
    if match := re.search('expiry-date="([^"]+)"', head.get("Restore", "")):
        with suppress(ValueError):
            return parsedate_to_datetime(match[1]).timestamp() - time_of(head)
    return None


def _digests(head: dict[str, Any]) -> dict[str, str]:
    """The digests of the whole file. One that was made from those of its parts is left out."""
    digests = {"size": str(head["ContentLength"])}
    if "sha512" in head["Metadata"]:
        digests["sha512"] = head["Metadata"]["sha512"].lower()
    is_plain = head.get("ServerSideEncryption") in (None, "AES256")
    if is_plain and re.fullmatch('"[0-9a-f]{32}"', head["ETag"]):
        digests["md5"] = head["ETag"].strip('"')
    # The ETag of a file that came in parts has a dash, and its checksum is then one of checksums.
    usual_type = "COMPOSITE" if "-" in head["ETag"] else "FULL_OBJECT"
    if head.get("ChecksumType", usual_type) != "FULL_OBJECT":
        return digests
    for name in _CHECKSUMS:
        with suppress(KeyError, ValueError):
            digests[name.lower()] = base64.b64decode(head[f"Checksum{name}"], validate=True).hex()
    return digests


def restore(bucket: Bucket, key: str, days: int | None, tier: str) -> None:
    request = {"GlacierJobParameters": {"Tier": tier}, **({"Days": days} if days else {})}
    with suppress(RestoringError):
        bucket.request("restore_object", Key=key, RestoreRequest=request)
