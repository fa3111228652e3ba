"""Requests to one bucket: repeated after a temporary failure, and raising only our own errors."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

from ...model.errors import MissingFileError, OcflStoreError, UsageError
from ...model.log import log
from ..base import Conditions
from ..options import S3Options
from ..patience import ATTEMPTS, ATTEMPTS_WHEN_THROTTLED, back_off
from .client import client_for, prefer_version_4, server_name
from .failures import (
    code_and_status,
    credentials_error,
    is_request_failure,
    is_temporary,
    is_throttling,
    our_error,
)
from .quick.path import QuickPath, quick_path_of

T = TypeVar("T")


class Bucket:
    def __init__(self, name: str, options: S3Options) -> None:
        self.name = name
        self.options = options
        # What the server's replies have shown so far.
        self.conditions: Conditions | None = None
        self.wants_bare_etags = False
        self.checks_crc32: bool | None = None
        self.tells_checksums = True
        self.shows_locks = False
        self._uncertain = threading.local()
        self._payer = {"RequestPayer": "requester"} if options.requester_pays else {}
        attempts = os.environ.get("AWS_MAX_ATTEMPTS", "")
        chosen = max(1, int(attempts)) if attempts.isdecimal() else None
        self._attempts = chosen or ATTEMPTS
        self._attempts_when_throttled = chosen or ATTEMPTS_WHEN_THROTTLED
        try:
            self._client = client_for(options)
            self._quick = self._quick_path()
            self._process = os.getpid()
            self.server = server_name(self._client)
        except Exception as error:
            if is_request_failure(error):
                raise our_error(error, name) from error
            if isinstance(error, ValueError):
                raise UsageError(f"the AWS configuration is unusable: {error}") from error
            raise

    def _quick_path(self) -> QuickPath | None:
        return None if self.options.boto3_only else quick_path_of(self._client)

    def _leave_parent(self) -> None:
        """After a fork, two processes on one connection would get each other's replies."""
        if self.options.client is None:
            self._client = client_for(self.options)
            self._quick = self._quick_path()
        else:
            self._client.close()  # it opens new connections as it needs them
            if self._quick:
                self._quick.forget_routes()
        self._process = os.getpid()

    def _call(self, operation: str, arguments: dict[str, Any]) -> Any:
        if self._quick:
            return self._quick.call(self._client, operation, self.name, arguments)
        return getattr(self._client, operation)(Bucket=self.name, **arguments)

    def request(self, operation: str, **arguments: Any) -> Any:
        return self.request_with(lambda reply: reply, operation, **arguments)

    def request_with(
        self, consume: Callable[[Any], T], operation: str, *, tries: int = 0, **arguments: Any
    ) -> T:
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
                return consume(self._call(operation, arguments))
            except Exception as error:
                if not is_request_failure(error):
                    raise
                may_pass = is_temporary(error, operation)
                # Throttling is the server's own refusal, so that request is over and did nothing.
                if not is_throttling(error):
                    failures += 1
                    if may_pass:
                        self._uncertain.count = self.uncertain_requests() + 1
                has_failed_enough = failures >= (tries or self._attempts)
                if has_failed_enough or attempt >= self._attempts_when_throttled or not may_pass:
                    key = arguments.get("Key") or arguments.get("Prefix", "")
                    raise self._explained(error, key, operation) from error
                cause = code_and_status(error)[0] or type(error).__name__
                log.info("trying %s again, after %s", operation, cause)
            back_off(attempt)

    def _explained(self, error: Exception, key: str, operation: str) -> OcflStoreError:
        """The reply to a HEAD has no body, so only another request can show a cause."""
        if operation == "head_object" and code_and_status(error)[1] in (400, 403):
            try:
                self._client.list_objects_v2(Bucket=self.name, Prefix=key, MaxKeys=1, **self._payer)
            except Exception as second:
                if found := credentials_error(second, f"s3://{self.name}/{key}"):
                    return found
        return our_error(error, self.name, key, operation)

    def presign(self, seconds: int, **arguments: Any) -> str:
        if self.options.client is None:
            prefer_version_4(self._client)
        try:
            given = {"Bucket": self.name, **arguments}
            return str(self._client.generate_presigned_url("get_object", given, seconds))
        except Exception as error:
            if not is_request_failure(error):
                raise
            raise our_error(error, self.name, arguments["Key"]) from error

    def uncertain_requests(self) -> int:
        """How many of this thread's requests may have arrived, or may yet, although they failed."""
        return int(getattr(self._uncertain, "count", 0))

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
            back_off(attempt)


def stamp_of(reply: Any) -> str:
    """Some servers leave out an ETag's quotes in listings."""
    return '"' + str(reply["ETag"]).strip('"') + '"'


def time_of(reply: Any) -> float:
    """When the reply was sent: by the server's clock if it says, and otherwise by ours."""
    date = reply["ResponseMetadata"]["HTTPHeaders"].get("date")
    return parsedate_to_datetime(date).timestamp() if date else time.time()
