"""What a failed request means: whether it is worth repeating, and which of our errors it is."""

import traceback
from typing import Any

import urllib3.exceptions
from botocore import exceptions

from ...model.errors import (
    AccessDeniedError,
    ArchivedError,
    BucketNotFoundError,
    CredentialsError,
    MissingFileError,
    OcflStoreError,
    OverloadedError,
    PreconditionError,
    StorageError,
    UnreachableError,
    UsageError,
)

TEMPORARY_CODES = {
    "BadDigest",
    "ConditionalRequestConflict",
    "IncompleteBody",
    "InternalError",
    "OperationAborted",
    "RequestTimeout",
    "ServiceUnavailable",
    "SlowDown",
    "XAmzContentSHA256Mismatch",
}
_EXPIRED = "they have expired, so renew them and try again"
_CREDENTIAL_FAULTS = {
    "ExpiredToken": _EXPIRED,
    "TokenRefreshRequired": _EXPIRED,
    "InvalidAccessKeyId": "the access key is unknown there, or has expired",
    "InvalidToken": "the session token is invalid",
    "InvalidTokenId": "the session token is invalid",
    "SignatureDoesNotMatch": "the secret key does not belong to the access key",
    "RequestTimeTooSkewed": "this machine's clock is too far from the server's, so set it right",
}
_NO_EXPEDITED = "GlacierExpeditedRetrievalNotAvailable"
_CUT_OFF = (
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    exceptions.FlexibleChecksumError,
    urllib3.exceptions.HTTPError,
    ConnectionError,
)
_NO_CREDENTIALS = (
    exceptions.NoCredentialsError,
    exceptions.PartialCredentialsError,
    exceptions.ProfileNotFound,
)
_NOT_RENEWED = (
    exceptions.CredentialRetrievalError,
    exceptions.LoginError,
    exceptions.SSOError,
    exceptions.TokenRetrievalError,
)


class RangeError(StorageError):
    """The range begins at or after the end of the file."""


class UploadGoneError(StorageError):
    """The multipart upload has been completed or aborted."""


class UploadConflictError(PreconditionError):
    """The multipart upload can no longer be completed, and must be begun again."""


class RestoringError(StorageError):
    """The file is being restored already."""


class NoLockError(StorageError):
    """The key has no retention, or no legal hold."""


class UnsupportedError(StorageError):
    """The server does not implement a part of the request."""


class BadRequestError(StorageError):
    """The server objects to something in the request. Each words that in its own way."""


_BY_STATUS = {400: BadRequestError, 416: RangeError, 501: UnsupportedError}


def code_and_status(error: Any) -> tuple[str, int]:
    """Empty and 0 if the server did not answer."""
    if not isinstance(error, exceptions.ClientError):
        return "", 0
    status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return error.response.get("Error", {}).get("Code", ""), status


def _is_from_provider(error: Exception) -> bool:
    """A source of credentials may raise anything, even another service's refusal."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return isinstance(error, _NOT_RENEWED) or any(
        frame.f_globals.get("__name__") == "botocore.credentials" for frame in frames
    )


def is_request_failure(error: Exception) -> bool:
    """Whether the request has failed, as opposed to the code that made it."""
    known = (exceptions.BotoCoreError, exceptions.ClientError, *_CUT_OFF)
    return isinstance(error, known) or _is_from_provider(error)


def is_throttling(error: Exception) -> bool:
    return code_and_status(error)[1] in (429, 503)


def is_temporary(error: Exception, operation: str) -> bool:
    code, status = code_and_status(error)
    if not status:
        return isinstance(error, (exceptions.ConnectionError, *_CUT_OFF))
    if code == _NO_EXPEDITED:
        return False
    if status == 409 and operation in ("complete_multipart_upload", "restore_object"):
        return False
    return code in TEMPORARY_CODES or status in (408, 409, 429, 500, 502, 503, 504)


def credentials_error(error: Exception, subject: str) -> CredentialsError | None:
    if isinstance(error, _NO_CREDENTIALS):
        return CredentialsError(
            f"no AWS credentials for {subject} ({error}); "
            "set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    if _is_from_provider(error):
        return CredentialsError(
            f"the AWS credentials for {subject} could not be obtained or renewed ({error}); "
            "sign in again, and repeat the command"
        )
    code = code_and_status(error)[0]
    if cause := _CREDENTIAL_FAULTS.get(code):
        return CredentialsError(f"S3 rejected the credentials for {subject} ({code}); {cause}")
    return None


def our_error(error: Exception, bucket: str, key: str = "", operation: str = "") -> OcflStoreError:
    subject = f"s3://{bucket}/{key}"
    if found := credentials_error(error, subject):
        return found
    if isinstance(error, exceptions.ConnectionError):
        return UnreachableError(
            f"cannot reach the S3 endpoint for {subject} ({error}); "
            "check the network and AWS_ENDPOINT_URL"
        )
    if isinstance(error, exceptions.ParamValidationError):
        return UsageError(f"cannot use {subject}: {' '.join(str(error).split())}")
    if not isinstance(error, exceptions.ClientError):
        kind = OverloadedError if is_temporary(error, operation) else StorageError
        return kind(f"{operation} failed for {subject}: {error}")
    if code_and_status(error)[0] == "NoSuchBucket":
        return BucketNotFoundError(f"the bucket {bucket} does not exist; create it first")
    return _of_reply(error, subject, operation)


def _of_reply(error: Exception, subject: str, operation: str) -> OcflStoreError:
    code, status = code_and_status(error)
    if code == "NoSuchUpload":
        return UploadGoneError(f"the upload of {subject} was aborted by someone else")
    if code == "NoSuchKey" or (status == 404 and operation == "head_object"):
        return MissingFileError(f"{subject} is not there")
    if status == 404 and operation in ("get_object_retention", "get_object_legal_hold"):
        return NoLockError(f"{subject} is not locked")
    if code == "InvalidObjectState":
        return ArchivedError(
            f"{subject} is archived; restore it with 'thaw', and try again when it is ready"
        )
    if code == _NO_EXPEDITED:
        return StorageError(
            f"S3 has no capacity now for an Expedited restore of {subject}; "
            "try again later, or use the tier Standard"
        )
    if status in (401, 403):
        return AccessDeniedError(
            f"access denied to {subject} for {operation}; check the IAM and bucket policies"
        )
    return _of_status(error, subject, operation)


def _of_status(error: Exception, subject: str, operation: str) -> OcflStoreError:
    code, status = code_and_status(error)
    if status == 409 and operation == "complete_multipart_upload":
        return UploadConflictError(f"another request disturbed the upload of {subject}; try again")
    if status == 412:
        return PreconditionError(f"another writer has changed {subject}")
    kind = _BY_STATUS.get(status, StorageError)
    if is_temporary(error, operation):
        kind = OverloadedError
    elif status == 409 and code == "RestoreAlreadyInProgress":
        kind = RestoringError
    return kind(f"S3 failed for {subject}: {error}")
