"""What Azure's replies say of a blob, and what a write must tell it."""

import base64
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import Any, BinaryIO, Literal

from azure.core import MatchConditions
from azure.storage.blob import BlobProperties, ImmutabilityPolicy, StandardBlobTier

from ...storage import Item, UsageError, Write

COSTLY_TIERS = ("Cool", "Cold")
_TIERS = ("Hot", *COSTLY_TIERS, "Archive")
_NOTE = "ocflstore"


@dataclass(frozen=True)
class Blob(Item):
    retention: ImmutabilityPolicy | None = None
    has_legal_hold: bool = False


def stamp_of(etag: str) -> str:
    """A listing leaves out the quotes."""
    return '"' + etag.strip('"') + '"'


def is_folder(found: BlobProperties) -> bool:
    """Tools that mount a container make an empty blob for each folder."""
    metadata = {name.lower(): value for name, value in (found.metadata or {}).items()}
    return not found.size and str(metadata.get("hdi_isfolder")).lower() == "true"


def _tier_of(found: BlobProperties) -> Literal["ready", "costly", "archived", "thawing"]:
    if found.archive_status:
        return "thawing"
    if found.blob_tier == "Archive":
        return "archived"
    return "costly" if found.blob_tier in COSTLY_TIERS else "ready"


def listed_item(key: str, found: BlobProperties) -> Item:
    modified = found.last_modified.timestamp()
    return Item(key, found.size, stamp_of(found.etag), modified, tier=_tier_of(found))


def read_item(key: str, headers: Mapping[str, str]) -> Item:
    size = int(headers["Content-Range"].rpartition("/")[2])
    modified = parsedate_to_datetime(headers["Last-Modified"]).timestamp()
    return Item(key, size, stamp_of(headers["ETag"]), modified, now=_time_of(headers))


def examined_item(key: str, found: BlobProperties, headers: Mapping[str, str]) -> Blob:
    now, policy, md5 = (
        _time_of(headers),
        found.immutability_policy,
        found.content_settings.content_md5,
    )
    # A date that has passed when the request arrives is refused.
    is_retained = policy.expiry_time and policy.expiry_time.timestamp() > now + 60
    return Blob(
        key,
        found.size,
        stamp_of(found.etag),
        found.last_modified.timestamp(),
        headers.get(f"x-ms-meta-{_NOTE}", ""),
        now,
        _tier_of(found),
        md5.hex() if md5 else None,
        policy if is_retained else None,
        bool(found.has_legal_hold),
    )


def _time_of(headers: Mapping[str, str]) -> float:
    return parsedate_to_datetime(headers["Date"]).timestamp()


def md5_of(body: BinaryIO) -> str:
    """The library would read a stream's for itself, but in very small pieces."""
    digest = hashlib.md5(usedforsecurity=False)
    while chunk := body.read(1 << 20):
        digest.update(chunk)
    body.seek(0)
    return base64.b64encode(digest.digest()).decode()


def if_match(expected: str) -> dict[str, Any]:
    return {"etag": expected, "match_condition": MatchConditions.IfNotModified}


def arguments_for(write: Write) -> dict[str, Any]:
    """They are the same for Put Blob and for Put Block List."""
    arguments: dict[str, Any] = {"metadata": {_NOTE: write.note}, "validate_content": True}
    if write.expected is None:
        arguments["match_condition"] = MatchConditions.IfMissing
    else:
        arguments |= if_match(write.expected)
    if write.storage_class:
        if (tier := write.storage_class.capitalize()) not in _TIERS:
            raise UsageError(
                f"the storage class on Azure must be one of {', '.join(_TIERS)}, "
                f"not {write.storage_class!r}"
            )
        arguments["standard_blob_tier"] = StandardBlobTier(tier)
    if isinstance(write.like, Blob) and write.like.retention:
        arguments["immutability_policy"] = write.like.retention
    if isinstance(write.like, Blob) and write.like.has_legal_hold:
        arguments["legal_hold"] = True
    return arguments
