"""A prefix in an S3 bucket."""

import base64
import hashlib
import io
import os
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import cached_property
from typing import Any, BinaryIO, Self

from ...model import limits
from ...model.errors import AccessDeniedError, ArchivedError, MissingFileError, UsageError
from ...model.paths import is_safe
from ..base import CHUNK, FEW_FILES, ConditionalBackend, Conditions, Origin, Snapshot
from ..capabilities import (
    Coldness,
    ColdStorage,
    Joining,
    Links,
    OldVersion,
    Original,
    Page,
    Paging,
    Retention,
    Uploads,
    Versioning,
)
from ..files import Entry, Writer
from ..forks import renewed_after_fork
from ..options import S3Options, resolved
from ..ranges import PART, Download, RangeReader
from . import cold
from .bucket import Bucket, stamp_of, time_of
from .copying import SourceKey, can_clone, clone_key, copy_key, join_keys
from .deleting import delete_key_if, delete_keys
from .download import S3Download
from .failures import UnsupportedError, UploadGoneError
from .locks import lock_of
from .probe import Probe
from .upload import MARK, MAX_PARTS, KeyWrite, S3Writer

_MAX_KEY_BYTES = 1024
_NEIGHBOURS = 500
# These listings go on from a key and an id. Each has its operation, its items and its id's name.
_UPLOADS = "list_multipart_uploads", "Uploads", "UploadIdMarker"
_VERSIONS = "list_object_versions", "Versions", "VersionIdMarker"


def _entries_of(page: Any, base: str, *, markers: bool = False) -> Iterator[Entry]:
    for item in page.get("Contents", ()):
        name = item["Key"][len(base) :]
        # A key that ends in a slash is some tool's folder marker.
        if not item["Key"].endswith("/"):
            yield Entry(
                name, "file", item["Size"], item["LastModified"].timestamp(), stamp_of(item)
            )
        elif markers:
            yield Entry(name, "marker", item["Size"])
    for item in page.get("CommonPrefixes", ()):
        if name := item["Prefix"][len(base) : -1]:
            yield Entry(name, "folder")


def _is_minio(page: Any) -> bool:
    """MinIO's release of January 2025 leaves keys out after `StartAfter`, and reports no more.

    A proxy may hide the server's name, so its continuation tokens are looked at too.
    """
    with suppress(ValueError):
        if b"minio_cache" in base64.b64decode(page.get("NextContinuationToken", "")):
            return True
    return "minio" in _server_of(page)


def _server_of(reply: Any) -> str:
    return str(reply["ResponseMetadata"]["HTTPHeaders"].get("server", "")).lower()


class S3Backend(
    ConditionalBackend, Paging, ColdStorage, Versioning, Retention, Uploads, Links, Joining
):
    has_lasting_address = True
    least_piece = 5 << 20
    options: S3Options

    def __init__(self, url: str, options: S3Options) -> None:
        name, _, prefix = url[len("s3://") :].partition("/")
        prefix = prefix.strip("/")
        if not name or (prefix and not is_safe(prefix)):
            raise UsageError(f"{url!r} is not of the form s3://bucket/prefix")
        self.options = resolved(options)
        self._bucket = Bucket(name, self.options)
        self._prefix = f"{prefix}/" if prefix else ""
        self.renew()
        renewed_after_fork.add(self)
        self._is_probed = False
        self._part = PART
        self.location = f"s3://{name}/{prefix}".rstrip("/")
        self.max_path_bytes = _MAX_KEY_BYTES - len(self._prefix.encode())
        self.claim_seconds = self.options.claim_seconds or self.claim_seconds
        self.accepts_advisory = bool(self.options.single_writer)
        self.can_be_reopened = self.options.client is None

    @property
    def paging(self) -> Self:
        return self

    @property
    def cold_storage(self) -> Self:
        return self

    @property
    def versioning(self) -> Self:
        return self

    @property
    def retention(self) -> Self:
        return self

    @property
    def uploads(self) -> Self:
        return self

    @property
    def links(self) -> Self:
        return self

    @property
    def joining(self) -> Self:
        return self

    def renew(self) -> None:
        self._probing = threading.Lock()

    def spare_memory(self) -> None:
        self._part = CHUNK

    def address(self) -> str:
        return f"s3://{self._bucket.server}#{self.location.removeprefix('s3://')}"

    def refusal(self, path: str) -> str | None:
        if "\\" in path and self._alters_backslashes:
            return "the server would make a slash of the backslash"
        return None

    @cached_property
    def _alters_backslashes(self) -> bool:
        return "seaweedfs" in _server_of(next(self._pages(self._prefix, MaxKeys=1)))

    def _key(self, path: str) -> str:
        return (self._prefix + path) if path else self._prefix.rstrip("/")

    def _folder_key(self, folder: str) -> str:
        return f"{self._prefix}{folder}/" if folder else self._prefix

    def _head(self, path: str) -> Any:
        """Empty if there is no such file. The top of a bucket has no key to ask about."""
        key = self._key(path)
        return self._bucket.head(key) if key else {}

    def stat(self, path: str) -> Entry | None:
        if not (head := self._head(path)):
            return None
        modified = head["LastModified"].timestamp()
        return Entry(path, "file", head["ContentLength"], modified, head["ETag"])

    def _pages(self, prefix: str, **arguments: Any) -> Iterator[Any]:
        while True:
            yield (page := self._bucket.request("list_objects_v2", Prefix=prefix, **arguments))
            if not page.get("IsTruncated"):
                return
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    def _listing(
        self, folder: str, prefix: str = "", *, markers: bool = False, **arguments: Any
    ) -> Iterator[Entry]:
        base = self._folder_key(folder)
        for page in self._pages(base + prefix, **arguments):
            yield from _entries_of(page, base, markers=markers)

    def page(self, after: str, limit: int = 1000, *, token: str | None = None) -> Page:
        start = {"StartAfter": self._key(after)} if after else {}
        if token:
            start["ContinuationToken"] = token
        reply = next(self._pages(self._prefix, MaxKeys=limit, **start))
        token = reply["NextContinuationToken"] if reply.get("IsTruncated") else None
        return Page(list(_entries_of(reply, self._prefix)), token, not _is_minio(reply))

    def entries(self, folder: str, prefix: str = "") -> Iterator[Entry]:
        return self._listing(folder, prefix, Delimiter="/")

    def walk(self, folder: str) -> Iterator[Entry]:
        return self._listing(folder)

    def walk_with_markers(self, folder: str) -> Iterator[Entry]:
        return self._listing(folder, markers=True)

    def sizes(self, folder: str, paths: Collection[str]) -> dict[str, int]:
        """One page that begins at the first path often has them all, so that is tried first."""
        found: dict[str, int] = {}
        if FEW_FILES < len(paths) <= _NEIGHBOURS:
            base = self._folder_key(folder)
            shared = os.path.commonprefix(list(paths))  # noqa: RUF071 (a key's prefix is no path)
            prefix, after = base + shared, base + min(paths)[:-1]
            listed = _entries_of(next(self._pages(prefix, StartAfter=after)), base)
            wanted = set(paths)
            found = {entry.path: entry.size for entry in listed if entry.path in wanted}
        return found | super().sizes(folder, [path for path in paths if path not in found])

    def open(self, path: str) -> BinaryIO:
        return io.BufferedReader(RangeReader(self._download(path)))

    def chunks(self, path: str) -> Iterator[bytes]:
        return self._download(path).chunks()

    def _download(self, path: str) -> Download:
        # The reply to a read would name the class too, but would be charged already.
        name = self._head(path).get("StorageClass") if self._bucket.options.spare_cold else None
        if name in cold.CHARGING_CLASSES:
            raise ArchivedError(
                f"{self.describe(path)} was not read, since {name} charges for that"
            )
        return S3Download(self._bucket, self._key(path), self._part)

    def link_to(self, path: str, seconds: int, disposition: str) -> str | None:
        """S3 lets only a signed request choose its reply's headers, and no browser can pay."""
        if self.options.anonymous or self.options.requester_pays:
            return None
        return self._bucket.presign(
            seconds,
            Key=self._key(path),
            ResponseContentDisposition=disposition,
            ResponseContentType="application/octet-stream",
        )

    def snapshot(self, path: str) -> Snapshot | None:
        def consume(reply: Any) -> Snapshot:
            with closing(reply["Body"]) as body:
                limits.INVENTORY_BYTES.check(reply["ContentLength"], self.describe(path))
                data = body.read()
            if len(data) != reply["ContentLength"]:
                raise ConnectionError("the download was cut off")
            age = time_of(reply) - reply["LastModified"].timestamp()
            return Snapshot(data, stamp_of(reply), age)

        with suppress(MissingFileError):
            return self._bucket.request_with(consume, "get_object", Key=self._key(path))
        return None

    def origin(self, path: str) -> Origin | None:
        if not (head := self._head(path)):
            return None
        return Origin(MARK in head["Metadata"], head["Metadata"].get("sha512"))

    def writer(
        self,
        path: str,
        size: int | None,
        replacing: str | None = None,
        *,
        content: bool = True,
        locked_like: str | None = None,
    ) -> Writer:
        write = KeyWrite(self._bucket, self._key(path), replacing, content=content)
        if locked_like:
            write.settings |= self._lock_of(locked_like)
        return S3Writer(write, size)

    def swap(self, path: str, data: bytes, expected: str | None) -> str:
        return KeyWrite(self._bucket, self._key(path), expected, content=False).put(data)

    def create_once(self, path: str, data: bytes) -> str | None:
        before = self._bucket.uncertain_requests()
        stamp = self.swap(path, data, None)
        return stamp if self._bucket.uncertain_requests() == before else None

    @property
    def conditions(self) -> Conditions:
        return self._bucket.conditions or Conditions("")

    def probe(
        self,
        scratch: tuple[str, str],
        data: Callable[[], bytes],
        first: Callable[[], object],
        second: Callable[[], object],
    ) -> bool:
        bucket = self._bucket
        with self._probing:
            if not self._is_probed:
                keys = self._key(scratch[0]), self._key(scratch[1])
                probe = Probe(bucket, keys, data, self.together)
                found = bucket.conditions = self.together(probe.try_creating, first)[0]
                if found.hold:
                    bucket.conditions = self.together(lambda: probe.try_replacing(found), second)[0]
                else:
                    second()
                self._is_probed = True
                return True
        first()
        second()
        return False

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
        write = KeyWrite(self._bucket, self._key(target), replacing, content=content)
        copy_key(write, self._key(source), size, keeps_lock=keeps_lock)

    @property
    def account(self) -> object:
        """Under other credentials, a bucket's name may mean another bucket."""
        options = self.options
        return self._bucket.server, options.client, options.profile, options.anonymous

    def source_key(self, entry: Entry) -> SourceKey:
        return SourceKey(self._bucket, entry._replace(path=self._key(entry.path)))

    def _sources(self, originals: Sequence[Original]) -> list[SourceKey]:
        return [
            home.source_key(entry)
            for home, entry in originals
            if isinstance(home, S3Backend) and home.account == self.account
        ]

    def can_join(self, originals: Sequence[Original]) -> bool:
        return 0 < len(self._sources(originals)) == len(originals) <= MAX_PARTS and all(
            original.entry.size >= self.least_piece for original in originals[:-1]
        )

    def join(
        self, originals: Sequence[Original], target: str, sha512: str | None, *, content: bool
    ) -> bool:
        write = KeyWrite(self._bucket, self._key(target), None, content=content)
        write.metadata |= {"sha512": sha512} if sha512 else {}
        return join_keys(write, self._sources(originals))

    def stamp_for(self, data: bytes) -> str:
        return f'"{hashlib.md5(data, usedforsecurity=False).hexdigest()}"'

    def can_clone(self, source: str) -> bool:
        return can_clone(self._bucket, self._key(source))

    def clone(self, source: str, target: str, size: int, stamp: str) -> bool:
        return clone_key(self._bucket, self._key(source), self._key(target), size, stamp)

    def is_faithful_copy(self, source: str, target: str) -> bool:
        first, second = (self.coldness(path).digests for path in (source, target))
        return all(first[name] == second[name] for name in first.keys() & second.keys())

    def check_locks_visible(self, path: str) -> None:
        self._lock_of(path)

    def _lock_of(self, path: str) -> dict[str, Any]:
        head = self._head(path)
        return lock_of(self._bucket, self._key(path), head) if head else {}

    def delete(self, paths: Iterable[str]) -> None:
        delete_keys(self._bucket, map(self._key, paths))

    def delete_if(self, path: str, expected: str, *, look_first: bool = True) -> None:
        if not look_first or self._head(path).get("ETag") == expected:
            delete_key_if(self._bucket, self._key(path), expected)

    def may_be_archived(self, folder: str) -> Iterator[str]:
        base = self._folder_key(folder)
        for page in self._pages(base):
            for item in page.get("Contents", ()):
                if item.get("StorageClass") in cold.MAY_BE_ARCHIVED and item["Key"][-1] != "/":
                    yield item["Key"][len(base) :]

    @property
    def charges_for_reading(self) -> bool:
        return self._bucket.options.storage_class in cold.CHARGING_CLASSES

    def coldness(self, path: str) -> Coldness:
        return cold.coldness_of(self._bucket, self._key(path))

    def thaw(self, path: str, days: int | None, tier: str) -> None:
        cold.restore(self._bucket, self._key(path), days, tier)

    def old_versions(self, prefix: str) -> Iterator[OldVersion]:
        with suppress(UnsupportedError):  # such a server keeps none
            for item in self._items(_VERSIONS, self._prefix + prefix):
                path = item["Key"][len(self._prefix) :]
                if item["Size"] or not path.endswith("/"):
                    yield OldVersion(path, item["Size"], not item.get("IsLatest", True))

    def unfinished_uploads(self, folder: str) -> Iterator[tuple[str, str]]:
        prefix = self._folder_key(folder)
        uploads = list(self._items(_UPLOADS, prefix))
        if prefix and not uploads:  # MinIO matches no prefix, but lists all if given none
            with suppress(AccessDeniedError):
                everything = self._items(_UPLOADS, "")
                uploads = [upload for upload in everything if upload["Key"].startswith(prefix)]
        return ((upload["Key"][len(self._prefix) :], upload["UploadId"]) for upload in uploads)

    def _items(self, listing: tuple[str, str, str], prefix: str) -> Iterator[Any]:
        operation, items, marker = listing
        markers: dict[str, str] = {}
        while True:
            try:
                page = self._bucket.request(operation, Prefix=prefix, **markers)
            except UploadGoneError:  # rclone's way of saying that there are none
                return
            yield from page.get(items, ())
            following = {name: page.get(f"Next{name}", "") for name in ("KeyMarker", marker)}
            if not page.get("IsTruncated") or following == markers:
                return
            markers = following

    def abort_upload(self, path: str, upload_id: str) -> None:
        with suppress(UploadGoneError):
            self._bucket.request("abort_multipart_upload", Key=self._key(path), UploadId=upload_id)
