"""An S3 client whose requests a test can watch, fail, hold or cut off."""

import io
import threading

from botocore.awsrequest import AWSPreparedRequest, AWSResponse, HeadersDict
from botocore.exceptions import ReadTimeoutError
from botocore.httpsession import URLLib3Session

from ocflstore import S3Options
from ocflstore.backends.s3.quick.path import allow_quick_path

from .servers import client_for


class Dead(BaseException):
    """The writer's process has ended: nothing that it does from now on reaches the server."""


class _Body(io.BytesIO):
    def stream(self, *arguments, **keywords):
        yield self.read()


def reply(request, status, code="", body=None, headers=None):
    text = f"<Error><Code>{code}</Code><Message>injected</Message></Error>".encode()
    return AWSResponse(request.url, status, headers or {}, _Body(text if body is None else body))


def send(request):
    return URLLib3Session().send(request)


def deletes_content(operation, request):
    return operation.startswith("Delete") and "/content/" in f"{request.url}{request.body}"


def lose_reply(request):
    if hasattr(request, "lose_reply"):  # It goes to Azure.
        request.lose_reply()
    send(request).content  # noqa: B018 (waits for the whole reply)
    raise ReadTimeoutError(endpoint_url=request.url)


def _as_botocore_s(url, request):
    headers = HeadersDict({name: value.encode() for name, value in request.headers.items()})
    body = None if request.body is None else io.BytesIO(request.body)
    return AWSPreparedRequest(request.method, url, headers, body, request.operation == "GetObject")


def _with_changes(request, seen):
    headers = {name: v.decode() if isinstance(v, bytes) else v for name, v in seen.headers.items()}
    body = seen.body.getvalue() if isinstance(seen.body, io.BytesIO) else seen.body
    return request._replace(headers=headers, body=body)


class _QuickReply:
    """A reply in the server's place, in the form that the quick path takes."""

    def __init__(self, answer):
        self._answer = answer
        self.status = answer.status_code
        self.headers = {name.lower(): value for name, value in answer.headers.items()}
        self.close = answer.raw.close

    def read(self, amount=None):
        return self._answer.content


class Watched:
    """The requests of one writer, in `log`."""

    def count(self, operation, text=""):
        return sum(name == operation and text in url for name, url in self.log)

    def die_before_write(self, step):
        """Dying before a read leaves the same keys as dying before the next write."""

        def die(*_):
            if sum(not name.startswith(("Get", "Head", "List")) for name, _ in self.log) >= step:
                raise Dead

        self.log.clear()
        self.meddle = die


class Wire(Watched):
    """`meddle(number, operation, request)` may return a reply in the server's place.

    The client has the quick path, like the one that users get. `meddle` sees the requests of both
    paths in botocore's form, and `quick` counts those of the quick one.
    """

    def __new__(cls, place, meddle=lambda *_: None, **options):
        return place.wire(meddle, **options) if hasattr(place, "wire") else super().__new__(cls)

    def __init__(self, place, meddle=lambda *_: None, **options):
        self.client = client_for(place.endpoint)
        self.meddle = meddle
        self.log = []
        self.quick = 0
        self.options = S3Options(client=self.client, **options)
        self._lock = threading.Lock()
        self._thread = threading.local()
        self.client.meta.events.register("before-send.s3.*", self._note_operation)
        session = self.client._endpoint.http_session
        self._send_by_boto3, session.send = session.send, self._by_boto3
        allow_quick_path(self.client).send = self._quickly

    def _note_operation(self, event_name, **_):
        self._thread.operation = event_name.rpartition(".")[2]

    def _by_boto3(self, request):
        return self._before(self._thread.operation, request) or self._send_by_boto3(request)

    def _quickly(self, route, request):
        with self._lock:
            self.quick += 1
        seen = _as_botocore_s(route.url(request), request)
        if answer := self._before(request.operation, seen):
            return _QuickReply(answer)
        return route.send(_with_changes(request, seen))

    def _before(self, operation, request):
        with self._lock:
            self.log.append((operation, request.url))
            number = len(self.log)
        return self.meddle(number, operation, request)
