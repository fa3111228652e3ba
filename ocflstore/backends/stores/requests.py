"""Requests to one store: repeated after a failure that may pass, and sure of their outcome."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

from ...model.errors import (
    MissingFileError,
    OverloadedError,
    PreconditionError,
    ThrottledError,
    UnreachableError,
)
from ...model.log import log
from ...storage import Item, KeyPage, ObjectStore, Write
from ..oserrors import storage_error
from ..patience import ATTEMPTS, ATTEMPTS_WHEN_THROTTLED, back_off
from .notes import mark_in

T = TypeVar("T")


class Requests:
    def __init__(self, make_store: Callable[[], ObjectStore]) -> None:
        self._make_store = make_store
        self._store = make_store()
        self._process = os.getpid()
        self._uncertain = threading.local()

    @property
    def store(self) -> ObjectStore:
        # After a fork, two processes on one connection would get each other's replies.
        if self._process != os.getpid():
            self._store, self._process = self._make_store(), os.getpid()
        return self._store

    def describe(self, key: str) -> str:
        return f"{self._store.url}/{key}"

    def send(self, request: Callable[[], T]) -> T:
        attempt = failures = 0
        while True:
            attempt += 1
            try:
                return request()
            except (OverloadedError, UnreachableError) as error:
                if not isinstance(error, ThrottledError):
                    failures += 1
                    self._uncertain.count = self.uncertain_requests() + 1
                if failures >= ATTEMPTS or attempt >= ATTEMPTS_WHEN_THROTTLED:
                    raise
                log.info("trying again, after this: %s", error)
            except OSError as error:
                raise storage_error(error, "open", self._store.url) from error
            back_off(attempt)

    def uncertain_requests(self) -> int:
        """How many of this thread's requests may have arrived, or may yet, although they failed."""
        return int(getattr(self._uncertain, "count", 0))

    def pages(self, prefix: str, *, shallow: bool = False) -> Iterator[KeyPage]:
        yield (page := self.page(prefix, shallow, None))
        while page.token:
            yield (page := self.page(prefix, shallow, page.token))

    def page(self, prefix: str, shallow: bool, token: str | None, limit: int = 1000) -> KeyPage:
        return self.send(lambda: self.store.list(prefix, shallow, token, limit))

    def may_exist(self, key: str) -> bool:
        """A server that alters this key would answer for another, unless it has this very one."""
        if not (key and self.store.refusal(key)):
            return bool(key)
        with suppress(UnicodeEncodeError):
            key.encode()
            pages = self.pages(key.removesuffix("/"))
            return any(item.key == key for page in pages for item in page.items)
        return False

    def head(self, key: str) -> Item | None:
        return self.send(lambda: self.store.head(key)) if self.may_exist(key) else None

    def existing(self, key: str) -> Item:
        if item := self.head(key):
            return item
        raise self.missing(key)

    def missing(self, key: str) -> MissingFileError:
        return MissingFileError(f"{self.describe(key)} is not there")

    def delete(self, key: str, expected: str | None = None) -> None:
        with suppress(MissingFileError, PreconditionError):
            if self.may_exist(key):
                self.send(lambda: self.store.delete(key, expected))

    def conclude(self, write: Write, request: Callable[[], str]) -> str:
        """Send the request that brings the key into being, and return its stamp."""
        try:
            return self.send(request)
        except (PreconditionError, MissingFileError) as error:
            # An earlier attempt may have succeeded without our hearing of it.
            if (item := self.head(write.key)) and mark_in(item.note) == mark_in(write.note):
                return item.stamp
            raise PreconditionError(
                f"another writer has changed {self.describe(write.key)}"
            ) from error
