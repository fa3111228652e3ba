"""Removing keys, in whichever way the server allows."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from ...model.errors import AccessDeniedError, MissingFileError, PreconditionError, StorageError
from .bucket import Bucket
from .failures import TEMPORARY_CODES, UnsupportedError

_MAX_KEYS_PER_DELETE = 1000
_NOT_IN_XML = re.compile("[\x00-\x1f\x85\u2028\ufffe\uffff]")


def delete_keys(bucket: Bucket, keys: Iterator[str]) -> None:
    while batch := list(islice(keys, _MAX_KEYS_PER_DELETE)):
        # XML would mangle some keys, and so delete others.
        plain = [key for key in batch if key == key.strip() and not _NOT_IN_XML.search(key)]
        if len(plain) > 1:
            with suppress(UnsupportedError):
                _delete_batch(bucket, plain)
                batch = sorted(set(batch).difference(plain))
        for key in batch:
            with suppress(MissingFileError):
                bucket.request("delete_object", Key=key)


def _delete_batch(bucket: Bucket, keys: list[str]) -> None:
    for last in bucket.attempts():
        objects = [{"Key": key} for key in keys]
        reply = bucket.request("delete_objects", Delete={"Objects": objects, "Quiet": True})
        failures = [item for item in reply.get("Errors", ()) if item["Code"] != "NoSuchKey"]
        if not failures:
            return
        lasting = [item for item in failures if item["Code"] not in TEMPORARY_CODES]
        if lasting or last:
            first = (lasting or failures)[0]
            kind = AccessDeniedError if first["Code"] == "AccessDenied" else StorageError
            raise kind(
                f"cannot delete {len(failures)} keys, such as "
                f"s3://{bucket.name}/{first['Key']}: {first['Code']}"
            )
        failed = {item["Key"] for item in failures}
        keys = [key for key in keys if key in failed] or keys


def delete_key_if(bucket: Bucket, key: str, expected: str) -> None:
    """Many servers ignore the condition. Where they reject it, a look takes its place."""
    try:
        bucket.request("delete_object", Key=key, IfMatch=expected)
    except MissingFileError:
        pass
    except (PreconditionError, UnsupportedError):
        if bucket.head(key).get("ETag") == expected:
            delete_keys(bucket, iter([key]))
