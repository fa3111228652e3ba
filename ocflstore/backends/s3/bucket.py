"""Requests to one bucket: retried while the failure may pass, then named for what it is."""

import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import urllib3.exceptions
from botocore import exceptions

from ...model.errors import (
    AccessDeniedError,
    ArchivedError,
    BucketNotFoundError,
    CredentialsError,
    OcflStoreError,
    StorageError,
    UnreachableError,
    UsageError,
)
from ..base import MissingFileError, PreconditionError

T = TypeVar("T")

PASSING_CODES = {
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
_CREDENTIAL_CODES = {"ExpiredToken", "InvalidAccessKeyId", "InvalidToken", "SignatureDoesNotMatch"}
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
    exceptions.CredentialRetrievalError,
    exceptions.ProfileNotFound,
    exceptions.SSOError,
    exceptions.TokenRetrievalError,
)
_clients: dict[object, Any] = {}
_clients_lock = threading.Lock()


class RangeError(StorageError):
    """The range begins at or after the end of the file."""


class UploadGoneError(StorageError):
    """The multipart upload has been completed or aborted."""


class UploadConflictError(PreconditionError):
    """The multipart upload can no longer be completed, and must be begun again."""


class UnsupportedError(StorageError):
    """The server does not implement a part of the request."""


def _configured_client() -> Any:
    # This is the client that boto3 makes, without the helpers that take it 0.08 s to import.
    import botocore.config
    from botocore.session import Session

    # Making a client takes a tenth of a second, and a job opens many locations.
    settings = frozenset(item for item in os.environ.items() if item[0].startswith("AWS_"))
    key = (os.getpid(), settings)
    with _clients_lock:
        if key not in _clients:
            config = botocore.config.Config(
                max_pool_connections=64,
                connect_timeout=10,
                retries={"total_max_attempts": 1},  # `Bucket.request` retries
                response_checksum_validation="when_required",  # we check digests
            )
            client = Session().create_client("s3", config=config)
            _clients.clear()
            _clients[key] = client
        return _clients[key]


class Bucket:
    def __init__(self, name: str, client: Any = None) -> None:
        self.name = name
        attempts = os.environ.get("AWS_MAX_ATTEMPTS", "")
        self._attempts = max(1, int(attempts)) if attempts.isdecimal() else 8
        try:
            self._client = client or _configured_client()
        except exceptions.BotoCoreError as error:
            raise self._named(error, f"s3://{name}") from error
        except ValueError as error:
            raise UsageError(f"the AWS configuration is unusable: {error}") from error

    def request(self, operation: str, **arguments: Any) -> Any:
        return self.request_with(lambda reply: reply, operation, **arguments)

    def request_with(self, consume: Callable[[Any], T], operation: str, **arguments: Any) -> T:
        """Make a request and `consume` its reply; a failure in either repeats both."""
        attempt = 0
        while True:
            attempt += 1
            try:
                if hasattr(body := arguments.get("Body"), "seek"):
                    body.seek(0)  # type: ignore[union-attr]
                return consume(getattr(self._client, operation)(Bucket=self.name, **arguments))
            except (exceptions.BotoCoreError, exceptions.ClientError, *_CUT_OFF) as error:
                if attempt >= self._attempts or not _may_pass(error, operation):
                    key = arguments.get("Key") or arguments.get("Prefix", "")
                    raise self._named(error, f"s3://{self.name}/{key}", operation) from error
            _back_off(attempt)

    def attempts(self) -> Iterator[bool]:
        """For retrying more than one request. Waits between turns, and gives True on the last."""
        for attempt in range(1, self._attempts + 1):
            yield attempt == self._attempts
            _back_off(attempt)

    def _named(self, error: Exception, subject: str, operation: str = "") -> OcflStoreError:
        if isinstance(error, _NO_CREDENTIALS):
            return CredentialsError(
                f"no AWS credentials for {subject} ({error}); "
                "set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            )
        if isinstance(error, exceptions.ConnectionError):
            return UnreachableError(
                f"cannot reach the S3 endpoint for {subject} ({error}); "
                "check the network and AWS_ENDPOINT_URL"
            )
        if isinstance(error, exceptions.ParamValidationError):
            return UsageError(f"cannot use {subject}: {' '.join(str(error).split())}")
        if not isinstance(error, exceptions.ClientError):
            return StorageError(f"{operation} failed for {subject}: {error}")
        code, status = _code_and_status(error)
        if code == "NoSuchBucket":
            return BucketNotFoundError(f"the bucket {self.name} does not exist; create it first")
        if code == "NoSuchUpload":
            return UploadGoneError(f"the upload of {subject} was aborted by someone else")
        if code == "NoSuchKey" or (status == 404 and operation == "head_object"):
            return MissingFileError(f"{subject} is not there")
        if code == "InvalidObjectState":
            return ArchivedError(
                f"{subject} is archived (Glacier); restore it with "
                "'aws s3api restore-object' and try again when that has finished"
            )
        if code in _CREDENTIAL_CODES:
            return CredentialsError(f"S3 rejected the credentials for {subject} ({code})")
        if status in (401, 403) and code != "RequestTimeTooSkewed":
            return AccessDeniedError(
                f"access denied to {subject} for {operation}; check the IAM and bucket policies"
            )
        if status == 409 and operation == "complete_multipart_upload":
            return UploadConflictError(
                f"another request disturbed the upload of {subject}; try again"
            )
        if status == 412:
            return PreconditionError(f"another writer has changed {subject}")
        kind = {416: RangeError, 501: UnsupportedError}.get(status, StorageError)
        return kind(f"S3 failed for {subject}: {error}")


def _code_and_status(error: Any) -> tuple[str, int]:
    status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return error.response.get("Error", {}).get("Code", ""), status


def _back_off(attempt: int) -> None:
    time.sleep(random.uniform(0.5, 1) * min(0.025 * 2**attempt, 20))


def _may_pass(error: Exception, operation: str) -> bool:
    if isinstance(error, exceptions.ClientError):
        code, status = _code_and_status(error)
        if status == 409 and operation == "complete_multipart_upload":
            return False
        return code in PASSING_CODES or status in (408, 409, 429, 500, 502, 503, 504)
    return isinstance(error, (exceptions.ConnectionError, *_CUT_OFF))
