"""Reading a range of a key."""

from contextlib import closing
from typing import Any

from ...model.errors import PreconditionError, StorageError
from ..ranges import Download
from .bucket import Bucket
from .failures import RangeError


class S3Download(Download):
    def __init__(self, bucket: Bucket, key: str, part: int) -> None:
        super().__init__(part)
        self._bucket = bucket
        self._key = key
        self._condition: dict[str, Any] = {}

    def fetch(self, start: int, length: int) -> bytes:
        if self.size is not None and start >= self.size:
            return b""

        def consume(reply: Any) -> bytes:
            with closing(reply["Body"]) as body:
                content_range = reply.get("ContentRange")
                if not content_range and (start or reply["ContentLength"] > length):
                    raise StorageError(f"the S3 server ignored a range of {self._key}")
                data: bytes = body.read()
            if len(data) != reply.get("ContentLength", len(data)):
                raise ConnectionError("the download was cut off")
            self.size = int(content_range.rpartition("/")[2]) if content_range else len(data)
            self._condition = {"IfMatch": reply["ETag"]}
            return data

        try:
            return self._bucket.request_with(
                consume,
                "get_object",
                Key=self._key,
                Range=f"bytes={start}-{start + length - 1}",
                **self._condition,
            )
        except RangeError:
            if not start:
                self.size = 0
            return b""
        except PreconditionError:
            raise PreconditionError(f"{self._key} was replaced while it was read") from None
