"""An S3 client whose requests a test can watch, fail, hold or cut off."""

import io
import threading

from botocore.awsrequest import AWSResponse
from botocore.exceptions import ReadTimeoutError
from botocore.httpsession import URLLib3Session

from ocflstore import S3Options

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
    send(request).content  # noqa: B018 (waits for the whole reply)
    raise ReadTimeoutError(endpoint_url=request.url)


class Wire:
    """`meddle(number, operation, request)` may return a reply in the server's place."""

    def __init__(self, place, meddle=lambda *_: None, **options):
        self.client = client_for(place.endpoint)
        self.meddle = meddle
        self.log = []
        self.options = S3Options(client=self.client, **options)
        self._lock = threading.Lock()
        self.client.meta.events.register("before-send.s3.*", self._before)

    def _before(self, request, event_name, **_):
        operation = event_name.rpartition(".")[2]
        with self._lock:
            self.log.append((operation, request.url))
            number = len(self.log)
        return self.meddle(number, operation, request)

    def count(self, operation, text=""):
        return sum(name == operation and text in url for name, url in self.log)

    def die_before_write(self, step):
        """Dying before a read leaves the same keys as dying before the next write."""

        def die(*_):
            if sum(not name.startswith(("Get", "Head", "List")) for name, _ in self.log) >= step:
                raise Dead

        self.log.clear()
        self.meddle = die
