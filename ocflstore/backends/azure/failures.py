"""Which of our errors a failed request is. The codes are those of "Blob Storage error codes"."""

from azure.core.exceptions import ClientAuthenticationError, ServiceRequestError

from ...storage import (
    AccessDeniedError,
    ArchivedError,
    BucketNotFoundError,
    CredentialsError,
    MissingFileError,
    OverloadedError,
    PreconditionError,
    StorageError,
    ThrottledError,
    UnreachableError,
)
from .account import without_secrets


class RangeError(StorageError):
    """The range begins at or after the end of the blob."""


class ThawingError(ArchivedError):
    """The blob is being rehydrated already."""


_REJECTED = (
    CredentialsError,
    "Azure rejected the credentials for {}; check the key, the SAS token's dates and this clock",
)
_CHANGED = PreconditionError, "another writer has changed {}"
_LEASED = AccessDeniedError, "another program has a lease on {}"
_BY_CODE: dict[str, tuple[type[Exception], str]] = {
    "BlobNotFound": (MissingFileError, "{} is not there"),
    "ContainerNotFound": (BucketNotFoundError, "there is no container for {}; create it first"),
    "ConditionNotMet": _CHANGED,
    "BlobAlreadyExists": _CHANGED,
    # Another write to the blob discards the blocks that were waiting for theirs.
    "InvalidBlockList": _CHANGED,
    "InvalidRange": (RangeError, "{} is shorter than was expected"),
    "BlobArchived": (ArchivedError, "{} is archived; restore it with 'thaw'"),
    "BlobBeingRehydrated": (ThawingError, "{} is archived; try again when it has been thawed"),
    "BlobImmutableDueToPolicy": (AccessDeniedError, "an immutability policy protects {}"),
    "BlobImmutableDueToLegalHold": (AccessDeniedError, "a legal hold protects {}"),
    "SnapshotsPresent": (AccessDeniedError, "{} has snapshots; delete those in Azure first"),
    "LeaseIdMissing": _LEASED,
    "AuthenticationFailed": _REJECTED,
    "InvalidAuthenticationInfo": _REJECTED,
    "NoAuthenticationInformation": _REJECTED,
    "KeyBasedAuthenticationNotPermitted": (
        CredentialsError,
        "the account of {} takes no keys; name it in AZURE_STORAGE_ACCOUNT, and sign in",
    ),
    "ServerBusy": (ThrottledError, "Azure is too busy for {}"),
    "Md5Mismatch": (OverloadedError, "the bytes for {} were damaged on their way"),
}
_BY_STATUS: dict[int, tuple[type[Exception], str]] = {
    401: _REJECTED,
    403: (
        AccessDeniedError,
        "access denied to {}; check the key, the role or the SAS token, and the account's firewall",
    ),
    412: _CHANGED,
    416: _BY_CODE["InvalidRange"],
    429: _BY_CODE["ServerBusy"],
    **dict.fromkeys((408, 500, 502, 503, 504), (OverloadedError, "Azure failed for {}")),
}


def our_error(error: Exception, subject: str) -> Exception:
    """Azure's own words are left out, since they may repeat a signature."""
    response = getattr(error, "response", None)
    if isinstance(error, ClientAuthenticationError) and not _is_from_storage(response):
        return CredentialsError(
            f"no usable Azure credentials for {subject}; sign in with 'az login', or set "
            "AZURE_STORAGE_CONNECTION_STRING, AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN"
        )
    if response is None or response.status_code < 300:
        cause = without_secrets(str(error).partition("\n")[0])
        if isinstance(error, ServiceRequestError):
            return UnreachableError(f"cannot reach Azure for {subject} ({cause})")
        return OverloadedError(f"a request for {subject} was cut off ({cause})")
    code, status = response.headers.get("x-ms-error-code", ""), response.status_code
    kind, text = _BY_CODE.get(code) or _BY_STATUS.get(status, (StorageError, "Azure refused {}"))
    return kind(f"{text.format(subject)} ({code or status})")


def _is_from_storage(response: object) -> bool:
    return "x-ms-error-code" in getattr(response, "headers", ())
