"""Object Lock: reading a key's retention and holds, which no copy inherits by itself."""

from contextlib import suppress
from typing import Any

from ...model.errors import AccessDeniedError, OverloadedError
from .bucket import Bucket, time_of
from .failures import BadRequestError, NoLockError, UnsupportedError

_EVENT_HOLD = (
    "ObjectLockEventHold",
    "ObjectLockEventHoldDurationDays",
    "ObjectLockEventHoldDurationYears",
)


def lock_of(bucket: Bucket, key: str, head: dict[str, Any]) -> dict[str, Any]:
    """The settings that lock a new key as this one is locked."""
    if "VersionId" in head and not bucket.shows_locks:  # only a versioned bucket has any
        _check_visible(bucket, key)
    lock: dict[str, Any] = {}
    if head.get("ObjectLockLegalHoldStatus") == "ON":
        lock["ObjectLockLegalHoldStatus"] = "ON"
    mode, until = head.get("ObjectLockMode"), head.get("ObjectLockRetainUntilDate")
    # A date that has passed when the request arrives is refused.
    if mode and until and until.timestamp() > time_of(head) + 60:
        lock |= {"ObjectLockMode": mode, "ObjectLockRetainUntilDate": until}
    if mode and head.get("ObjectLockEventHold") == "ON":
        lock |= {"ObjectLockMode": mode} | {n: head[n] for n in _EVENT_HOLD if n in head}
    return lock


def _check_visible(bucket: Bucket, key: str) -> None:
    """A HEAD silently leaves out what its sender may not see."""
    try:
        for operation in ("get_object_retention", "get_object_legal_hold"):
            # Some servers that lack the call send the file itself, which reads as their error.
            with suppress(NoLockError, BadRequestError, UnsupportedError, OverloadedError):
                bucket.request(operation, tries=3, Key=key)
    except AccessDeniedError as error:
        raise AccessDeniedError(
            f"cannot see whether s3://{bucket.name}/{key} is under Object Lock, which its copy "
            "would lose; in a versioned bucket, allow s3:GetObjectRetention and "
            "s3:GetObjectLegalHold"
        ) from error
    bucket.shows_locks = True
