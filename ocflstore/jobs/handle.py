"""A store that can be sent to another process or machine, with no credentials in it."""

import os
import re
import threading
from functools import lru_cache
from typing import Any

from ..backends.options import S3Options, resolved
from ..model.errors import UsageError
from ..root.context import Context
from ..root.record_index import RecordIndex
from ..root.root import Root
from ..store.store import Store, context_of
from ..transfer.pipeline import Pipeline
from ..transfer.worker import check_interrupted


def has_password(location: object) -> bool:
    return isinstance(location, str) and bool(re.match(r"[A-Za-z][\w+.-]*://[^/]*@", location))


@lru_cache(8)
def _reopened(location: str, own: S3Options, others: S3Options, jobs: int | None) -> Context:
    """`own` is for the root, which may be a named one, and `others` for sources on S3."""
    return context_of(Store.open(location, s3=own, jobs=jobs))._replace(s3=others)


@lru_cache(4)
def _index_in_worker(root: Root, run: bytes) -> RecordIndex:
    """Each batch arrives with a handle of its own, so the batches of a run share the index here."""
    return RecordIndex(root.backend)


class Handle:
    """A worker opens the root again, with its own AWS configuration."""

    def __init__(self, store: Store) -> None:
        context = context_of(store)
        backend, s3 = context.root.backend, context.s3 or S3Options()
        # A backend that the caller has made may hold settings that its location does not show.
        is_ours = context.owns_backend or bool(backend.on_disk)
        self.is_portable = backend.can_be_reopened and is_ours and s3.client is None
        own = backend.options or resolved(s3)
        self.is_remote = backend.remote
        self.stop = threading.Event()
        self._context: Context | None = context
        self._address = (backend.location, own, resolved(s3), context.jobs)
        self._run = os.urandom(8)
        self._index: RecordIndex | None = RecordIndex(backend)

    def require_portable(self) -> None:
        if not self.is_portable:
            location, *_ = self._address
            raise UsageError(
                f"other processes cannot open {location}; name the root by a path or a "
                "bucket's URL, with no client of your own, or use threads"
            )

    def __getstate__(self) -> Any:
        self.require_portable()
        return self._address, self._run

    def __setstate__(self, state: Any) -> None:
        self._address, self._run = state
        self._context = self._index = None
        self.stop = threading.Event()
        self.is_portable = True

    @property
    def context(self) -> Context:
        if self._context is None:
            self._context = _reopened(*self._address)
            self._context.root.refresh()
        return self._context

    @property
    def root(self) -> Root:
        return self.context.root

    @property
    def index(self) -> RecordIndex:
        return self._index or _index_in_worker(self.root, self._run)

    def check_stop(self, *_: object) -> None:
        """As a progress callback, this carries Ctrl-C into a thread or a worker."""
        check_interrupted()
        if self.stop.is_set():
            raise KeyboardInterrupt

    def pipeline(self, jobs: int = 1) -> Pipeline:
        return Pipeline(max(jobs, self.root.jobs), self.check_stop)
