"""The usual replies, in the shape that boto3 gives them."""

from datetime import datetime
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from ..times import parse_time
from .operations import METADATA, Operation, UnusualError

_CONVERSIONS: dict[str, Any] = {
    "string": str,
    "integer": int,
    "long": int,
    "boolean": "true".__eq__,
    "timestamp": parse_time,
}
_MISREAD = (ElementTree.ParseError, LookupError, TypeError, ValueError, RuntimeError, OverflowError)


def success(
    operation: Operation, status: int, headers: dict[str, str], body: bytes
) -> dict[str, Any]:
    """The `body` of a download is not given, since the caller reads it."""
    reply = _envelope(status, headers)
    try:
        if operation.name == "ListObjectsV2":
            reply |= _listing(body)
        elif body:
            raise UnusualError("an error may come with the status 200")
        for header in headers.keys() & operation.reply_headers.keys():
            name, kind = operation.reply_headers[header]
            reply[name] = _CONVERSIONS[kind](headers[header])
    except _MISREAD as error:
        raise UnusualError("the reply is malformed") from error
    if operation.name in ("GetObject", "HeadObject"):
        reply["Metadata"] = {
            name.removeprefix(METADATA): text
            for name, text in headers.items()
            if name.startswith(METADATA)
        }
    return reply


def refusal(status: int, headers: dict[str, str], body: bytes) -> dict[str, Any]:
    """That a key is absent, or a condition false, is an everyday reply."""
    if not body:
        error_fields = {"Code": str(status), "Message": HTTPStatus(status).phrase}
        return _envelope(status, headers) | {"Error": error_fields}
    try:
        top = ElementTree.fromstring(body)
    except _MISREAD as error:
        raise UnusualError("the reply is malformed") from error
    fields = {name: top.findtext(name) for name in ("Code", "Message")}
    if top.tag != "Error" or fields["Code"] not in ("NoSuchKey", "PreconditionFailed"):
        raise UnusualError("the refusal has another cause")
    return _envelope(status, headers) | {"Error": fields}


def _envelope(status: int, headers: dict[str, str]) -> dict[str, Any]:
    return {"ResponseMetadata": {"HTTPStatusCode": status, "HTTPHeaders": headers}}


def _listing(body: bytes) -> dict[str, Any]:
    """Only the fields that the backend reads."""
    top = ElementTree.fromstring(body)
    space = top.tag.removesuffix("ListBucketResult")
    is_truncated = top.findtext(f"{space}IsTruncated")
    # Keys that were overlooked would count as lost, so nothing here is guessed.
    if is_truncated not in ("true", "false") or not all(e.tag.startswith(space) for e in top):
        raise UnusualError("this is no plain listing")
    is_encoded = top.findtext(f"{space}EncodingType") == "url"

    def name_in(element: ElementTree.Element, tag: str) -> str:
        if not (text := element.findtext(tag)):
            raise UnusualError("an entry has no name")
        return unquote_plus(text) if is_encoded and ("%" in text or "+" in text) else text

    key, size, modified, etag, storage_class, prefix = (
        space + tag for tag in ("Key", "Size", "LastModified", "ETag", "StorageClass", "Prefix")
    )
    contents = []
    item: Any
    for item in top.findall(f"{space}Contents"):
        entry: dict[str, Any] = {
            "Key": name_in(item, key),
            "Size": int(item.findtext(size)),
            "LastModified": datetime.fromisoformat(item.findtext(modified)),
            "ETag": item.findtext(etag),
            "StorageClass": item.findtext(storage_class),
        }
        if entry["ETag"] is None or entry["LastModified"].tzinfo is None:
            raise UnusualError("an entry is incomplete")
        contents.append(entry)
    folders = [{"Prefix": name_in(item, prefix)} for item in top.findall(f"{space}CommonPrefixes")]
    page = {"IsTruncated": is_truncated == "true", "Contents": contents, "CommonPrefixes": folders}
    if (token := top.findtext(f"{space}NextContinuationToken")) is not None:
        page["NextContinuationToken"] = token
    return page
