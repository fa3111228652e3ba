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
    OverloadedError,
    StorageError,
    UnreachableError,
    UsageError,
)
from ...model.log import log
from ..base import Conditions, MissingFileError, PreconditionError
from .client import client_for, server_name
from .options import S3Options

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
_ATTEMPTS = 8
# With the pauses of `_back_off`, these last about five minutes.
_ATTEMPTS_WHEN_THROTTLED = 48


class RangeError(StorageError):
    """The range begins at or after the end of the file."""


class UploadGoneError(StorageError):
    """The multipart upload has been completed or aborted."""


class UploadConflictError(PreconditionError):
    """The multipart upload can no longer be completed, and must be begun again."""


class RestoringError(StorageError):
    """The file is being restored already."""


class UnsupportedError(StorageError):
    """The server does not implement a part of the request."""


class Bucket:
    def __init__(self, name: str, options: S3Options) -> None:
        self.name = name
        self.options = options
        # What the server's replies have shown so far.
        self.conditions: Conditions | None = None
        self.wants_bare_etags = False
        self.checks_crc32: bool | None = None
        self._doubts = threading.local()
        self._payer = {"RequestPayer": "requester"} if options.requester_pays else {}
        attempts = os.environ.get("AWS_MAX_ATTEMPTS", "")
        chosen = max(1, int(attempts)) if attempts.isdecimal() else None
        self._attempts = chosen or _ATTEMPTS
        self._patience = chosen or _ATTEMPTS_WHEN_THROTTLED
        try:
            self._client = client_for(options)
            self._process = os.getpid()
            self.server = server_name(self._client)
        except exceptions.BotoCoreError as error:
            raise self._named(error, f"s3://{name}") from error
        except ValueError as error:
            raise UsageError(f"the AWS configuration is unusable: {error}") from error

    def _leave_parent(self) -> None:
        """After a fork, two processes on one connection would get each other's replies."""
        if self.options.client is None:
            self._client = client_for(self.options)
        else:
            self._client.close()  # it opens new connections as it needs them
        self._process = os.getpid()

    def request(self, operation: str, **arguments: Any) -> Any:
        return self.request_with(lambda reply: reply, operation, **arguments)

    def request_with(self, consume: Callable[[Any], T], operation: str, **arguments: Any) -> T:
        """Make a request and `consume` its reply; a failure in either repeats both."""
        if self._process != os.getpid():
            self._leave_parent()
        attempt = failures = 0
        arguments |= self._payer
        while True:
            attempt += 1
            try:
                if hasattr(body := arguments.get("Body"), "seek"):
                    body.seek(0)  # type: ignore[union-attr]
                return consume(getattr(self._client, operation)(Bucket=self.name, **arguments))
            except (exceptions.BotoCoreError, exceptions.ClientError, *_CUT_OFF) as error:
                failures += not _is_throttling(error)
                # Only the server's own refusal shows that a request is over, and did nothing.
                self._doubts.count = self.doubts() + (
                    not _is_throttling(error) and _may_pass(error, operation)
                )
                is_last = failures >= self._attempts or attempt >= self._patience
                if is_last or not _may_pass(error, operation):
                    key = arguments.get("Key") or arguments.get("Prefix", "")
                    raise self._named(error, f"s3://{self.name}/{key}", operation) from error
                cause = (
                    _code_and_status(error)[0]
                    if isinstance(error, exceptions.ClientError)
                    else None
                )
                log.info("trying %s again, after %s", operation, cause or type(error).__name__)
            _back_off(attempt)

    def doubts(self) -> int:
        """How many of this thread's requests may have arrived, or may yet, although they failed."""
        return int(getattr(self._doubts, "count", 0))

    def head(self, key: str, **arguments: Any) -> dict[str, Any]:
        """Empty if there is no such key. The names in its `Metadata` are in lower case."""
        try:
            reply = self.request("head_object", Key=key, **arguments)
        except MissingFileError:
            return {}
        metadata = {name.lower(): value for name, value in reply.get("Metadata", {}).items()}
        return {**reply, "Metadata": metadata, "ETag": stamp_of(reply)}

    def attempts(self, least: int = 1) -> Iterator[bool]:
        """For retrying more than one request. Waits between turns, and gives True on the last."""
        most = max(least, self._attempts)
        for attempt in range(1, most + 1):
            yield attempt == most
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
            kind = OverloadedError if _may_pass(error, operation) else StorageError
            return kind(f"{operation} failed for {subject}: {error}")
        code, status = _code_and_status(error)
        if code == "NoSuchBucket":
            return BucketNotFoundError(f"the bucket {self.name} does not exist; create it first")
        if code == "NoSuchUpload":
            return UploadGoneError(f"the upload of {subject} was aborted by someone else")
        if code == "NoSuchKey" or (status == 404 and operation == "head_object"):
            return MissingFileError(f"{subject} is not there")
        if code == "InvalidObjectState":
            return ArchivedError(
                f"{subject} is archived; restore it with 'thaw', and try again when it is ready"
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
        if _may_pass(error, operation):
            kind = OverloadedError
        elif status == 400 and "x-amz-checksum" in str(error).lower() and code != "BadDigest":
            kind = UnsupportedError
        elif status == 409 and code == "RestoreAlreadyInProgress":
            kind = RestoringError
        return kind(f"S3 failed for {subject}: {error}")


def stamp_of(reply: Any) -> str:
    """Some servers leave out an ETag's quotes in listings."""
    return '"' + str(reply["ETag"]).strip('"') + '"'


def _code_and_status(error: Any) -> tuple[str, int]:
    status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return error.response.get("Error", {}).get("Code", ""), status


def _back_off(attempt: int) -> None:
    time.sleep(random.uniform(0.5, 1) * min(0.025 * 2**attempt, 10))


def _is_throttling(error: Exception) -> bool:
    return isinstance(error, exceptions.ClientError) and _code_and_status(error)[1] in (429, 503)


def _may_pass(error: Exception, operation: str) -> bool:
    if isinstance(error, exceptions.ClientError):
        code, status = _code_and_status(error)
        if status == 409 and operation in ("complete_multipart_upload", "restore_object"):
            return False
        return code in PASSING_CODES or status in (408, 409, 429, 500, 502, 503, 504)
    return isinstance(error, (exceptions.ConnectionError, *_CUT_OFF))
