"""Finding out, on scratch keys, which conditions a server really keeps.

It takes two rounds of requests, and the caller may send its own beside each.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ...model.errors import MissingFileError, PreconditionError, StorageError
from ..base import Conditions
from .bucket import Bucket, stamp_of
from .client import content_md5
from .failures import UnsupportedError
from .upload import KeyWrite

_WRONG = "0" * 32


class Probe:
    def __init__(
        self,
        bucket: Bucket,
        keys: tuple[str, str],
        data: Callable[[], bytes],
        together: Callable[..., list[Any]],
    ) -> None:
        """Both `keys` are absent. `data` gives other bytes at each call."""
        self._bucket = bucket
        self._key, self._absent_key = keys
        self._data = data
        self._together = together
        self._stamp = ""

    def _put(self, key: str, **condition: str) -> str | None:
        """The new stamp, or None if the condition was found false."""
        with suppress(PreconditionError, MissingFileError):
            return stamp_of(
                self._bucket.request("put_object", Key=key, **self._body(), **condition)
            )
        return None

    def _body(self) -> dict[str, Any]:
        data = self._data()
        settings = KeyWrite(self._bucket, "", None, content=False).settings
        return {"Body": data, "ContentMD5": content_md5(data), **settings}

    def _put_wrongly(self, key: str) -> str | None:
        return self._put(key, IfMatch=_WRONG if self._bucket.wants_bare_etags else f'"{_WRONG}"')

    def try_creating(self) -> Conditions:
        """Of two writes that each need the key to be absent, only one may succeed."""
        create = partial(self._put, self._key, IfNoneMatch="*")
        try:
            *stamps, writes_removed = self._together(create, create, self._writes_removed)
            # A second success shows a race, unless another writer's tidying came between.
            if all(stamps) and (create() or all(self._together_anew(create))):
                return Conditions("ignores")
        except UnsupportedError:
            return Conditions("does not implement")
        self._stamp = "" if all(stamps) else stamps[0] or stamps[1] or ""
        return Conditions("", writes_removed_files=writes_removed)

    def _writes_removed(self) -> bool:
        """Whether `If-Match` lets an absent key be written.

        A refusal proves nothing if an earlier attempt of the same request may have made the key.
        """
        before = self._bucket.uncertain_requests()
        is_written = bool(self._put_wrongly(self._absent_key))
        return is_written or self._bucket.uncertain_requests() > before

    def _together_anew(self, create: Callable[[], str | None]) -> list[Any]:
        self._bucket.request("delete_object", Key=self._key)
        return self._together(create, create)

    def try_replacing(self, so_far: Conditions) -> Conditions:
        """A wrong `If-Match` must fail, and a right one succeed."""
        # The first turn may only find out whether the server wants ETags without quotes.
        for _ in self._bucket.attempts(least=2):
            was_bare = self._bucket.wants_bare_etags
            stamp = self._stamp or self._bucket.head(self._key).get("ETag") or self._put(self._key)
            try:
                wrong, right = self._together(
                    partial(self._put_wrongly, self._key), partial(self._put_rightly, str(stamp))
                )
            except UnsupportedError:
                return Conditions("does not implement")
            # If the server writes removed files, another writer's tidying may have let it pass.
            if wrong and (not so_far.writes_removed_files or self._put_wrongly(self._key)):
                return Conditions("ignores")
            if right and was_bare == self._bucket.wants_bare_etags:
                return so_far
            if right:  # the wrong conditions must be tried again, in the server's spelling
                so_far = so_far._replace(
                    writes_removed_files=so_far.writes_removed_files or self._writes_removed()
                )
            self._stamp = "" if wrong else right or ""
        raise StorageError(f"s3://{self._bucket.name}/{self._key} keeps changing; try again")

    def _put_rightly(self, stamp: str) -> str | None:
        write = KeyWrite(self._bucket, self._key, stamp, content=False)
        with suppress(PreconditionError):
            return write.conditionally("put_object", self._body())
        return None
