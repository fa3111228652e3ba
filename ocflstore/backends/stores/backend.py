"""The backend on top of an `ObjectStore`."""

import hashlib
import io
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from time import time
from typing import BinaryIO, Self

from ...model import limits
from ...model.errors import (
    ArchivedError,
    MissingFileError,
    PreconditionError,
    RefusedError,
    UsageError,
)
from ...storage import ArchiveTier, Item, KeyPage, ObjectStore, Write
from ..base import CHUNK, REMOTE_JOBS, ConditionalBackend, Conditions, Origin, Snapshot
from ..capabilities import ColdStorage, Page, Paging, Versioning
from ..files import Entry, Writer
from ..forks import renewed_after_fork
from ..options import S3Options, for_any_store
from ..ranges import PART, RangeReader
from .archive import StoreColdStorage, StoreVersioning
from .notes import digest_in, mark_in, new_note
from .probe import probe
from .requests import Requests
from .transfers import StoreDownload, StoreWriter, putting


def _entries_of(page: KeyPage, base: str, *, markers: bool = False) -> Iterator[Entry]:
    for item in page.items:
        name = item.key[len(base) :]
        # A key that ends in a slash is some tool's folder marker.
        if not item.key.endswith("/"):
            yield Entry(name, "file", item.size, item.modified, item.stamp)
        elif markers:
            yield Entry(name, "marker", item.size)
    for folder in page.folders:
        if name := folder[len(base) : -1]:
            yield Entry(name, "folder")


def _check_settings(kind: type[ObjectStore], url: str, names: Iterable[str]) -> None:
    for name in names:
        if name not in kind.setting_names:
            known = f"it takes {', '.join(kind.setting_names) or 'none of its own'}"
            raise UsageError(f"{name} is no setting of {url}; {known}")


class StoreBackend(ConditionalBackend, Paging):
    has_lasting_address = can_be_reopened = True
    options: S3Options

    def __init__(self, kind: type[ObjectStore], url: str, options: S3Options) -> None:
        self.options = for_any_store(options)
        settings = dict(self.options.settings or ())
        self._requests = Requests(partial(kind, url.rstrip("/"), settings))
        self.location = self._requests.store.url
        _check_settings(kind, self.location, settings)
        self.max_path_bytes = self._requests.store.max_key_bytes
        self.claim_seconds = self.options.claim_seconds or self.claim_seconds
        self.accepts_advisory = bool(self.options.single_writer)
        self._conditions: Conditions | None = None
        self._part = PART
        self.renew()
        renewed_after_fork.add(self)

    def renew(self) -> None:
        self._probing = threading.Lock()

    def close(self) -> None:
        self._requests.store.close()

    def address(self) -> str:
        return self._requests.store.address()

    def refusal(self, path: str) -> str | None:
        return self._requests.store.refusal(path)

    @property
    def paging(self) -> Self:
        return self

    @property
    def cold_storage(self) -> ColdStorage | None:
        if isinstance(self._requests.store, ArchiveTier):
            return StoreColdStorage(self._requests, self.options.storage_class)
        return None

    @property
    def versioning(self) -> Versioning:
        return StoreVersioning(self._requests)

    # Looking.

    def stat(self, path: str) -> Entry | None:
        item = self._requests.head(path)
        return Entry(path, "file", item.size, item.modified, item.stamp) if item else None

    def origin(self, path: str) -> Origin | None:
        item = self._requests.head(path)
        return Origin(bool(mark_in(item.note)), digest_in(item.note)) if item else None

    def _listing(
        self, folder: str, prefix: str = "", *, shallow: bool = False, markers: bool = False
    ) -> Iterator[Entry]:
        base = f"{folder}/" if folder else ""
        for page in self._requests.pages(base + prefix, shallow=shallow):
            yield from _entries_of(page, base, markers=markers)

    def entries(self, folder: str, prefix: str = "") -> Iterator[Entry]:
        return self._listing(folder, prefix, shallow=True)

    def walk(self, folder: str) -> Iterator[Entry]:
        return self._listing(folder)

    def walk_with_markers(self, folder: str) -> Iterator[Entry]:
        return self._listing(folder, markers=True)

    def page(self, after: str, limit: int = 1000, *, token: str | None = None) -> Page:
        """A store cannot begin in the middle, so the pages up to `after` are passed over."""
        while True:
            page = self._requests.page("", False, token, max(limit, 1000 if after else 0))
            entries = [entry for entry in _entries_of(page, "") if entry.path > after]
            if entries or not (token := page.token):
                return Page(entries, page.token, allows_jumps=False)

    # Reading.

    def spare_memory(self) -> None:
        self._part = CHUNK

    def _download(self, path: str) -> StoreDownload:
        item = self._requests.head(path) if self.options.spare_cold else None
        if item and item.tier == "costly":
            raise ArchivedError(f"{self.describe(path)} was not read, since that is charged")
        return StoreDownload(self._requests, path, self._part)

    def open(self, path: str) -> BinaryIO:
        return io.BufferedReader(RangeReader(self._download(path)))

    def chunks(self, path: str) -> Iterator[bytes]:
        return self._download(path).chunks()

    def snapshot(self, path: str) -> Snapshot | None:
        while True:
            download, whole = StoreDownload(self._requests, path), io.BytesIO()
            try:
                for chunk in download.chunks():
                    limits.INVENTORY_BYTES.check(download.item.size, self.describe(path))
                    whole.write(chunk)
            except MissingFileError:
                return None
            except PreconditionError:  # It was replaced between two ranges.
                continue
            item = download.item
            return Snapshot(whole.getvalue(), item.stamp, (item.now or time()) - item.modified)

    # Writing.

    def _write(self, path: str, expected: str | None, content: bool, like: Item | None) -> Write:
        if fault := self.refusal(path):
            raise RefusedError(f"{self.location} cannot hold {path!r}: {fault}")
        storage_class = self.options.storage_class if content else None
        return Write(path, expected, new_note(), storage_class, like)

    def _conclude(self, write: Write, request: Callable[[], str]) -> str:
        if not self.conditions.hold:
            item = self._requests.head(write.key)
            if (item and item.stamp) != write.expected:
                raise PreconditionError(f"another writer has changed {self.describe(write.key)}")
        return self._requests.conclude(write, request)

    def writer(
        self,
        path: str,
        size: int | None,
        replacing: str | None = None,
        *,
        content: bool = True,
        locked_like: str | None = None,
    ) -> Writer:
        like = self._requests.head(locked_like) if locked_like else None
        write = self._write(path, replacing, content, like)
        return StoreWriter(self._requests, write, size, self._conclude)

    def swap(self, path: str, data: bytes, expected: str | None) -> str:
        write = self._write(path, expected, False, None)
        return self._conclude(write, putting(self._requests, write, data))

    def create_once(self, path: str, data: bytes) -> str | None:
        before = self._requests.uncertain_requests()
        stamp = self.swap(path, data, None)
        return stamp if self._requests.uncertain_requests() == before else None

    def copy(
        self,
        source: str,
        target: str,
        size: int,
        replacing: str | None = None,
        *,
        content: bool,
        keeps_lock: bool = True,
    ) -> None:
        """The bytes pass through here. The copy states the digest of those that did."""
        item, digest = self._requests.existing(source), hashlib.sha512()
        write = self._write(target, replacing, content, item if keeps_lock else None)
        writer = StoreWriter(self._requests, write, item.size, self._conclude)
        try:
            for chunk in StoreDownload(self._requests, source).chunks():
                digest.update(chunk)
                writer.write(chunk)
            writer.finish(digest.hexdigest() if content or digest_in(item.note) else None)
        except BaseException:
            writer.abort()
            raise

    def is_faithful_copy(self, source: str, target: str) -> bool:
        """A file whose note has no digest, or the wrong one, is read."""
        first, second = map(self._requests.existing, (source, target))
        copied = digest_in(second.note) or self._digest_of(target)
        return first.size == second.size and (
            copied == digest_in(first.note) or copied == self._digest_of(source)
        )

    def _digest_of(self, path: str) -> str:
        digest = hashlib.sha512()
        for chunk in StoreDownload(self._requests, path).chunks():
            digest.update(chunk)
        return digest.hexdigest()

    def delete(self, paths: Iterable[str]) -> None:
        remaining = iter(paths)
        while batch := list(islice(remaining, 1000)):
            if len(batch) == 1 or not self.calls_in_parallel:
                for path in batch:
                    self._requests.delete(path)
                continue
            pool = ThreadPoolExecutor(REMOTE_JOBS)
            try:
                list(pool.map(self._requests.delete, batch))
            finally:
                pool.shutdown(cancel_futures=True)

    def delete_if(self, path: str, expected: str, *, look_first: bool = True) -> None:
        if not look_first or ((item := self._requests.head(path)) and item.stamp == expected):
            self._requests.delete(path, expected)

    # The conditions.

    @property
    def conditions(self) -> Conditions:
        return self._conditions or Conditions("")

    def probe(
        self,
        scratch: tuple[str, str],
        data: Callable[[], bytes],
        first: Callable[[], object],
        second: Callable[[], object],
    ) -> bool:
        with self._probing:
            if is_due := self._conditions is None:
                self._conditions = self.together(
                    partial(probe, self._requests, scratch, data), first
                )[0]
        if not is_due:
            first()
        second()
        return is_due
