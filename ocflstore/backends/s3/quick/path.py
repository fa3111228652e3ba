"""Choosing between the quick path and boto3, for each call and again for its reply."""

import threading
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from botocore.awsrequest import AWSResponse
from botocore.exceptions import ClientError, ConnectionClosedError, HTTPClientError

from . import replies
from .connections import Received, Reply
from .operations import OPERATIONS, Operation, Request, UnusualError
from .route import Route

_SUCCESSES = (200, 204, 206)
_EVERYDAY_REFUSALS = (404, 412)
_paths: "WeakKeyDictionary[Any, QuickPath]" = WeakKeyDictionary()


def allow_quick_path(client: Any) -> "QuickPath":
    """Only for a client that we have made. Another may have handlers that want to see each call."""
    _paths[client] = QuickPath(client)
    return _paths[client]


def quick_path_of(client: Any) -> "QuickPath | None":
    with suppress(TypeError):  # A stand-in for a client may be unfit as a key.
        return _paths.get(client)
    return None


class _Call(threading.local):
    """What this thread's call to boto3 is given, and what it has shown."""

    received: Any = None
    """A reply that has arrived already, and that boto3 gets instead of sending the request."""
    request: Any = None
    signing: Any = None
    response: Any = None


class QuickPath:
    def __init__(self, client: Any) -> None:
        self._model = client.meta.service_model
        self._operations: dict[str, Operation] = {}
        self._routes: dict[str, Route] = {}
        self._call = _Call()
        client.meta.events.register("before-sign.s3", self._note_request)
        client.meta.events.register("before-send.s3", self._give_received)
        client.meta.events.register("after-call.s3", self._note_response)

    def forget_routes(self) -> None:
        self._routes = {}

    def call(self, client: Any, method: str, bucket: str, arguments: dict[str, Any]) -> Any:
        """As the client's own `method`, in what it sends, returns and raises."""
        request = None
        try:
            with suppress(UnusualError):
                operation = self._operation(method)
                request = operation.request(arguments)
                if (route := self._routes.get(bucket)) and route.connections.is_understood:
                    return self._quickly(route, bucket, operation, request)
            return self._by_boto3(getattr(client, method), bucket, arguments, request)
        finally:
            vars(self._call).clear()

    def _by_boto3(
        self, method: Any, bucket: str, arguments: dict[str, Any], request: Request | None
    ) -> Any:
        try:
            return method(Bucket=bucket, **arguments)
        except Exception as error:
            # The request has been sent, so this must not pass for a failure to send it.
            if unread := self._call.received:
                unread.raw.close()
                raise ConnectionClosedError(endpoint_url=unread.url) from error
            raise
        finally:
            if request and bucket not in self._routes:
                self._learn(bucket, request)

    def _operation(self, method: str) -> Operation:
        if method not in self._operations:
            if method not in OPERATIONS:
                raise UnusualError(method)
            self._operations[method] = Operation(self._model.operation_model(OPERATIONS[method]))
        return self._operations[method]

    def _quickly(self, route: Route, bucket: str, operation: Operation, request: Request) -> Any:
        try:
            reply = self.send(route, route.signed(request))
            is_download = operation.name == "GetObject" and reply.status in _SUCCESSES
            body = b"" if is_download else reply.read()
        except (HTTPClientError, UnusualError):
            if route.connections.is_understood:
                self._routes.pop(bucket, None)  # The next attempt is then boto3's.
            raise
        status, headers = reply.status, reply.headers
        try:
            if status in _EVERYDAY_REFUSALS:
                raise ClientError(replies.refusal(status, headers, body), operation.name)
            if status not in _SUCCESSES:
                raise UnusualError(status)
            result = replies.success(operation, status, headers, body)
        except UnusualError:
            if 300 <= status <= 400:  # The bucket may be in another region now.
                self._routes.pop(bucket, None)
            # To send a write again could make it fail on its own condition.
            raw = reply if is_download else Received(body)
            self._call.received = AWSResponse(route.url(request), status, headers, raw)
            raise
        if is_download:
            result["Body"] = reply
        return result

    def send(self, route: Route, request: Request) -> Reply:
        """Every request of the quick path passes here, so this is where tests watch them."""
        return route.send(request)

    def _learn(self, bucket: str, request: Request) -> None:
        call = self._call
        status = call.request and call.response and call.response.status_code
        if status in (*_SUCCESSES, *_EVERYDAY_REFUSALS):
            pool = getattr(call.response.raw, "_pool", None)
            with suppress(UnusualError):
                self._routes[bucket] = Route(bucket, request, call.request, call.signing, pool)

    def _note_request(
        self, request: Any, request_signer: Any, signature_version: Any, **_: object
    ) -> None:
        self._call.request, self._call.signing = request, (request_signer, signature_version)
        self._call.response = None

    def _give_received(self, **_: object) -> Any:
        received, self._call.received = self._call.received, None
        return received

    def _note_response(self, http_response: Any, **_: object) -> None:
        self._call.response = http_response
