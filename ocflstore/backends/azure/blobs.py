"""What Azure's replies say of a blob, and what a write must tell it."""

import base64
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import Any, BinaryIO, Literal

from azure.core import MatchConditions
from azure.storage.blob import BlobProperties, StandardBlobTier

from ...storage import AccessDeniedError, Item, UsageError, Write

COSTLY_TIERS = ("Cool", "Cold")
_READABLE_TIERS = ("Hot", *COSTLY_TIERS)
_NOTE = "ocflstore"


@dataclass(frozen=True)
class Blob(Item):
    chosen_tier: str | None = None
    is_immutable: bool = False


def stamp_of(etag: str) -> str:
    """A listing leaves out the quotes."""
    return '"' + etag.strip('"') + '"'


def is_folder(found: BlobProperties) -> bool:
    """Tools that mount a container make an empty blob for each folder. It is a marker to us."""
    metadata = {name.lower(): value for name, value in (found.metadata or {}).items()}
    return not found.size and str(metadata.get("hdi_isfolder")).lower() == "true"


def _tier_of(found: BlobProperties) -> Literal["ready", "costly", "archived", "thawing"]:
    if found.archive_status:
        return "thawing"
    if found.blob_tier == "Archive":
        return "archived"
    # Inventories have the account's default tier, and must be read whatever that is.
    return "costly" if _chosen_tier(found) in COSTLY_TIERS else "ready"


def _chosen_tier(found: BlobProperties) -> str | None:
    return None if found.blob_tier_inferred else found.blob_tier


def listed_item(key: str, found: BlobProperties) -> Item:
    key, modified = f"{key}/" if is_folder(found) else key, found.last_modified.timestamp()
    return Item(key, found.size, stamp_of(found.etag), modified, tier=_tier_of(found))


def read_item(key: str, headers: Mapping[str, str]) -> Item:
    size = int(headers["Content-Range"].rpartition("/")[2])
    modified = parsedate_to_datetime(headers["Last-Modified"]).timestamp()
    return Item(key, size, stamp_of(headers["ETag"]), modified, now=_time_of(headers))


def examined_item(key: str, found: BlobProperties, headers: Mapping[str, str]) -> Blob:
    now, md5 = _time_of(headers), found.content_settings.content_md5
    until = found.immutability_policy.expiry_time
    return Blob(
        key,
        found.size,
        stamp_of(found.etag),
        found.last_modified.timestamp(),
        headers.get(f"x-ms-meta-{_NOTE}", ""),
        now,
        _tier_of(found),
        md5.hex() if md5 else None,
        _chosen_tier(found),
        bool(found.has_legal_hold or (until and until.timestamp() > now)),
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
    like = write.like if isinstance(write.like, Blob) else None
    if like and like.is_immutable:
        raise AccessDeniedError(
            f"{like.key} has an immutability policy or a legal hold in Azure, so it cannot be moved"
        )
    if write.storage_class:
        arguments["standard_blob_tier"] = _tier_named(write.storage_class)
    elif like and like.chosen_tier in _READABLE_TIERS:
        arguments["standard_blob_tier"] = StandardBlobTier(like.chosen_tier)
    return arguments


def _tier_named(name: str) -> StandardBlobTier:
    if name.capitalize() not in (tiers := (*_READABLE_TIERS, "Archive")):
        raise UsageError(
            f"the storage class on Azure must be one of {', '.join(tiers)}, not {name!r}"
        )
    return StandardBlobTier(name.capitalize())
