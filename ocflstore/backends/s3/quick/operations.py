"""Spelling a call as boto3 would, by the names in boto3's own description of S3."""

from typing import Any, NamedTuple
from urllib.parse import quote

OPERATIONS = {
    "get_object": "GetObject",
    "head_object": "HeadObject",
    "put_object": "PutObject",
    "delete_object": "DeleteObject",
    "list_objects_v2": "ListObjectsV2",
}
METADATA = "x-amz-meta-"
# boto3 asks the server before it sends a body. For a larger one, that is worth the wait.
_LARGEST_BODY = 1 << 20
# boto3 does nothing with these but spell them. It may do more with any other.
_PLAIN_ARGUMENTS = {
    "GetObject": "IfMatch Range",
    "HeadObject": "ChecksumMode",
    "PutObject": "ChecksumAlgorithm ChecksumCRC32 ContentMD5 IfMatch IfNoneMatch SSEKMSKeyId "
    "ServerSideEncryption StorageClass",
    "DeleteObject": "IfMatch",
    "ListObjectsV2": "ContinuationToken Delimiter MaxKeys Prefix StartAfter",
}


class UnusualError(Exception):
    """This is left to boto3."""


class Request(NamedTuple):
    operation: str
    method: str
    target: str
    """The path and the query, after the bucket's own address."""
    headers: dict[str, str]
    body: bytes | None


class Operation:
    def __init__(self, model: Any) -> None:
        self.name: str = model.name
        self._method: str = model.http["method"]
        plain = ["RequestPayer", *_PLAIN_ARGUMENTS[self.name].split()]
        self._places = {
            name: (shape.serialization["location"], shape.serialization["name"])
            for name, shape in model.input_shape.members.items()
            if name in plain
        }
        self.reply_headers: dict[str, tuple[str, str]] = {
            shape.serialization["name"].lower(): (name, shape.type_name)
            for name, shape in model.output_shape.members.items()
            if shape.serialization.get("location") == "header"
        }
        """For each header, its field in a reply, and that field's type."""

    def request(self, arguments: dict[str, Any]) -> Request:
        """The `arguments` are without the bucket."""
        rest = dict(arguments)
        headers: dict[str, str] = {}
        body = None
        if self.name == "ListObjectsV2":
            path, query = "", ["list-type=2", "encoding-type=url"]
        else:
            path, query = _path(rest.pop("Key", "")), []
        if self.name == "PutObject":
            body = _body(rest.pop("Body", None))
            headers = {METADATA + name: text for name, text in rest.pop("Metadata", {}).items()}
            if "ChecksumAlgorithm" in rest and "ChecksumCRC32" not in rest:
                raise UnusualError("boto3 would compute the checksum")
        for name, value in rest.items():
            if name not in self._places or type(value) not in (str, int):
                raise UnusualError(name)
            place, spelling = self._places[name]
            if place == "header":
                headers[spelling] = str(value)
            else:
                query.append(f"{spelling}={_quoted(str(value), '')}")
        for name, text in headers.items():
            if not (is_plain_text(text) and name.isascii() and name.replace("-", "").isalnum()):
                raise UnusualError(name)
        target = f"{path}?{'&'.join(query)}" if query else path
        return Request(self.name, self._method, target, headers, body)


def is_plain_text(text: object) -> bool:
    """Whether it can stand in a header as it is."""
    return isinstance(text, str) and text.isascii() and text.isprintable()


def _path(key: object) -> str:
    if not (key and isinstance(key, str)):
        raise UnusualError("Key")
    return "/" + _quoted(key, "/")


def _quoted(text: str, safe: str) -> str:
    try:
        return quote(text, safe)
    except UnicodeError as error:
        raise UnusualError(text) from error


def _body(body: object) -> bytes:
    if not isinstance(body, bytes) or len(body) > _LARGEST_BODY:
        raise UnusualError("Body")
    return body
