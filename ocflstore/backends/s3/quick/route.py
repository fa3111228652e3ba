"""How to reach one bucket and sign for it, as learnt from a request that boto3 has made."""

import re
from typing import Any
from urllib.parse import urlsplit

from botocore import UNSIGNED
from botocore.awsrequest import AWSRequest

from .connections import Connections, Reply
from .operations import Request, UnusualError, is_plain_text

_SCOPE = re.compile(r"AWS4-HMAC-SHA256 Credential=.*/\d{8}/([^/]+)/s3/aws4_request,")
# Access points, their aliases and directory buckets have rules of their own.
_NO_PLAIN_BUCKET = re.compile(r":|-s3alias$|--[a-z]+-s3$|\.mrap$")
_OF_THE_SIGNER = {
    "authorization",
    "host",
    "x-amz-content-sha256",
    "x-amz-date",
    "x-amz-security-token",
}
_WITHOUT_MEANING = {"amz-sdk-invocation-id", "amz-sdk-request", "expect", "user-agent"}


class _LightRequest:
    """What the signer reads of an `AWSRequest`, whose headers and body are slow to get at."""

    def __init__(self, method: str, url: str, headers: dict[str, str], body: bytes | None) -> None:
        self.method = method
        self.url = url
        self.headers = headers
        self.body = body
        self.params: dict[str, str] = {}
        self.context: dict[str, Any] = {}


class Route:
    def __init__(self, bucket: str, ours: Request, theirs: Any, signing: Any, pool: Any) -> None:
        """There is a route only if our spelling of a call gives the request that boto3 has sent."""
        if _NO_PLAIN_BUCKET.search(bucket):
            raise UnusualError("this is no plain bucket")
        headers = {name.lower(): _text(value) for name, value in theirs.headers.items()}
        meant = {name: headers[name] for name in headers.keys() - _OF_THE_SIGNER - _WITHOUT_MEANING}
        if meant != {name.lower(): value for name, value in ours.headers.items()}:
            raise UnusualError("boto3 sends other headers")
        url = urlsplit(theirs.url)
        self._origin = f"{url.scheme}://{url.netloc}"
        self._path = _bucket_path(url.path, url.query, ours.target)
        host = url.netloc.lower().removesuffix(":443" if url.scheme == "https" else ":80")
        self._headers = {"host": host, "User-Agent": headers.get("user-agent", "")}
        if "@" in host or not all(map(is_plain_text, (self._path, *self._headers.values()))):
            raise UnusualError("the endpoint is not plain")
        self._signer, version = signing
        self._region = None if version is UNSIGNED else _region(version, headers)
        self._config = theirs.context["client_config"]
        self.connections = Connections(pool)
        if self._region:
            self._check_signing(ours)

    def _check_signing(self, request: Request) -> None:
        """The signer must make the same of our light request as of botocore's own."""
        try:
            usual, light, later = (
                self._sign(kind, request) for kind in (AWSRequest, _LightRequest, AWSRequest)
            )
        except Exception as error:
            raise UnusualError("the signer has failed") from error
        if light not in (usual, later):  # A signature changes with each second.
            raise UnusualError("the signer needs more of a request")

    def url(self, request: Request) -> str:
        return self._origin + self._target(request)

    def _target(self, request: Request) -> str:
        target = self._path + request.target
        return target if target.startswith("/") else "/" + target

    def _sign(self, kind: Any, request: Request) -> dict[str, str]:
        """botocore's signer does this, and renews the credentials if they are about to expire."""
        headers = request.headers | self._headers
        signable = kind(request.method, self.url(request), headers, request.body)
        signable.context["client_config"] = self._config
        signable.context["has_streaming_input"] = request.body is not None
        self._signer.get_auth_instance("s3", self._region, "s3v4").add_auth(signable)
        return dict(signable.headers.items())

    def signed(self, request: Request) -> Request:
        if self._region:
            headers = self._sign(_LightRequest, request)
            if not is_plain_text("".join(headers.values())):
                raise UnusualError("the credentials are not plain text")
        else:
            headers = request.headers | self._headers
        if request.method not in ("GET", "HEAD"):
            headers["Content-Length"] = str(len(request.body or b""))
        return request._replace(headers=headers)

    def send(self, request: Request) -> Reply:
        lines = [f"{request.method} {self._target(request)} HTTP/1.1", "Accept-Encoding: identity"]
        lines += map(": ".join, request.headers.items())
        message = "\r\n".join(lines).encode() + b"\r\n\r\n" + (request.body or b"")
        return Reply(self.connections, request.method, self.url(request), message)


def _text(value: str | bytes) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _bucket_path(path: str, query: str, target: str) -> str:
    """What precedes our target in boto3's path. It is empty if the host names the bucket."""
    our_path, _, our_query = target.partition("?")
    if not path.endswith(our_path) or sorted(query.split("&")) != sorted(our_query.split("&")):
        raise UnusualError("boto3 asks for another URL")
    before = path.removesuffix(our_path)
    return "" if before == "/" and not our_path else before


def _region(signature_version: str, headers: dict[str, str]) -> str:
    scope = _SCOPE.match(headers.get("authorization", ""))
    if signature_version != "s3v4" or not scope:
        raise UnusualError("boto3 signs in another way")
    return scope[1]
