"""The boto3 client for a set of options, and the name of the server that it talks to."""

import base64
import hashlib
import os
import threading
from functools import lru_cache
from typing import Any
from urllib.parse import urlsplit

from ..options import S3Options
from .quick.path import allow_quick_path
from .times import parse_time

_locks: dict[int, threading.Lock] = {}
"""There is one for each process, since a fork can copy a lock that is held."""


def client_for(options: S3Options) -> Any:
    client: Any = options.client
    if client is None:
        # Making a client takes a tenth of a second, and a job opens many locations.
        variables = frozenset(item for item in os.environ.items() if item[0].startswith("AWS_"))
        server = options.endpoint, options.profile, options.region, bool(options.anonymous)
        with _locks.setdefault(os.getpid(), threading.Lock()):
            client = _configured(*server, (os.getpid(), variables))
    client.meta.events.register("before-sign.s3.DeleteObjects", _use_md5, unique_id=__name__)
    return client


@lru_cache(8)
def _configured(
    endpoint: str | None, profile: str | None, region: str | None, anonymous: bool, process: object
) -> Any:
    # This is the client that boto3 makes, without the helpers that take it 0.08 s to import.
    import botocore.config
    from botocore.session import Session

    from .loading import use_quicker_loader

    config = botocore.config.Config(
        max_pool_connections=64,
        connect_timeout=10,
        retries={"total_max_attempts": 1},  # `Bucket.request` retries
        request_checksum_calculation="when_required",  # we send one that the server takes
        response_checksum_validation="when_required",  # we check digests
        **({"signature_version": botocore.UNSIGNED} if anonymous else {}),
    )
    session = Session(profile=profile)
    use_quicker_loader(session)
    session.get_component("response_parser_factory").set_parser_defaults(
        timestamp_parser=parse_time
    )
    client = session.create_client("s3", region_name=region, endpoint_url=endpoint, config=config)
    allow_quick_path(client)
    return client


def prefer_version_4(client: Any) -> None:
    """botocore would sign a link with version 2, which newer buckets and KMS refuse."""

    def choose(signature_version: object, **_: object) -> str | None:
        return "s3v4-query" if signature_version in ("s3-query", "s3v4-query", "v4-query") else None

    client.meta.events.register("choose-signer.s3.GetObject", choose, unique_id=f"{__name__} links")


def content_md5(data: bytes) -> str:
    return base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()


def _use_md5(request: Any, **_: object) -> None:
    """Every server takes an MD5 checksum on a batch delete, and some take no other."""
    for name in ("Content-MD5", "x-amz-checksum-crc32", "x-amz-sdk-checksum-algorithm"):
        del request.headers[name]
    request.headers["Content-MD5"] = content_md5(request.body)


def server_name(client: Any) -> str:
    """The same for every spelling of an endpoint, and for all regions of AWS."""
    url = urlsplit(str(client.meta.endpoint_url))
    host = {"localhost": "127.0.0.1"}.get(url.hostname or "", url.hostname or "")
    if ".amazonaws.com" in host:
        return host[host.index("amazonaws.com") :]
    port = f":{url.port}" if url.port not in (None, 80, 443) else ""
    return host + port + url.path.rstrip("/")
