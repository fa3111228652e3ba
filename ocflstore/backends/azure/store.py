"""A prefix in a container of Azure Blob Storage."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, BinaryIO, TypeVar
from urllib.parse import urlsplit

import requests
from azure.core.exceptions import AzureError
from azure.storage.blob import BlobBlock, BlobClient, BlobPrefix, ContainerClient, RehydratePriority

from ...storage import (
    AccessDeniedError,
    ArchiveTier,
    CredentialsError,
    Item,
    KeyPage,
    MissingFileError,
    ObjectStore,
    OldVersions,
    OverloadedError,
    Parts,
    StorageError,
    UsageError,
    Write,
)
from . import blobs, names
from .account import find_account
from .failures import RangeError, ThawingError, our_error

T = TypeVar("T")

_CONNECTIONS = 64
# Anything that ocflstore hands over, or asks for, must travel in one request.
_ONE_REQUEST = 4000 << 20


def _session() -> requests.Session:
    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, requests.adapters.HTTPAdapter(pool_maxsize=_CONNECTIONS))
    session.hooks["response"].append(_check_sender)
    return session


def _check_sender(reply: requests.Response, **_: Any) -> None:
    if reply.ok and "x-ms-request-id" not in reply.headers:
        reply.close()
        host = urlsplit(reply.url).hostname
        raise StorageError(f"what answers at {host} is not Azure; check the endpoint and the proxy")


class _Headers:
    """Keeps those of a reply, since the library's results lack some."""

    found: Mapping[str, str]

    def __call__(self, response: Any) -> None:
        self.found = response.http_response.headers


class AzureStore(ObjectStore, Parts, ArchiveTier, OldVersions):
    setting_names = ("account", "endpoint", "credentials_from")
    max_parts = 50_000

    def __init__(self, url: str, settings: Mapping[str, str]) -> None:
        container, self._prefix = names.parse_url(url)
        super().__init__(f"az://{container}/{self._prefix}".rstrip("/"), settings)
        self.max_key_bytes = names.MOST_NAME_BYTES - len(self._prefix.encode())
        self._endpoint, credential = find_account(settings)
        self._session = _session()
        self._container = ContainerClient(
            self._endpoint,
            container,
            credential,
            session=self._session,
            session_owner=False,
            retry_total=0,
            read_timeout=60,
            max_single_put_size=_ONE_REQUEST,
            max_single_get_size=_ONE_REQUEST,
        )
        self._is_account_checked = False

    def address(self) -> str:
        return f"az://{self._endpoint.partition('://')[2].lower()}#{self.url.removeprefix('az://')}"

    def close(self) -> None:
        self._session.close()

    def refusal(self, key: str) -> str | None:
        return names.refusal(self._prefix + key)

    def _send(self, key: str, request: Callable[[], T]) -> T:
        if not self._is_account_checked:
            self._check_account()
        return self._with_our_errors(key, request)

    def _with_our_errors(self, key: str, request: Callable[[], T]) -> T:
        try:
            return request()
        except AzureError as error:
            failure = our_error(error, f"{self.url}/{key}")
        # Raised out here, it carries no cause that could hold a SAS token.
        raise failure

    def _check_account(self) -> None:
        # Not every role may ask. The reply about any blob then shows it.
        with suppress(AccessDeniedError, CredentialsError):
            if self._with_our_errors("", self._container.get_account_information).get(
                "is_hns_enabled"
            ):
                raise self._hierarchy_error()
        self._is_account_checked = True

    def _hierarchy_error(self) -> UsageError:
        return UsageError(
            f"the account of {self.url} has a hierarchical namespace (Data Lake Storage), "
            "which ocflstore does not support; use an account without one"
        )

    def _blob(self, key: str) -> BlobClient:
        return self._container.get_blob_client(self._prefix + key)

    # Reading.

    def head(self, key: str) -> Item | None:
        blob, headers = self._blob(key), _Headers()
        try:
            found = self._send(key, lambda: blob.get_blob_properties(raw_response_hook=headers))
        except MissingFileError:
            return None
        self._check_flat(headers.found)
        return None if blobs.is_folder(found) else blobs.examined_item(key, found, headers.found)

    def _check_flat(self, headers: Mapping[str, str]) -> None:
        if "x-ms-resource-type" in headers:
            raise self._hierarchy_error()

    def get(self, key: str, start: int, length: int) -> tuple[Item, bytes]:
        blob, headers = self._blob(key), _Headers()

        def download() -> bytes:
            stream = blob.download_blob(start, length, decompress=False, raw_response_hook=headers)
            return stream.readall()

        with suppress(RangeError):
            data = self._send(key, download)
            self._check_flat(headers.found)
            return blobs.read_item(key, headers.found), data
        if (item := self.head(key)) is None:
            raise MissingFileError(f"{self.url}/{key} is not there")
        if item.size > start:
            raise OverloadedError(f"{self.url}/{key} grew while it was read")
        return item, b""

    def list(self, prefix: str, shallow: bool, token: str | None, limit: int) -> KeyPage:
        lister: Any = self._container.walk_blobs if shallow else self._container.list_blobs
        listing = lister(
            self._prefix + prefix or None, include=["metadata"], results_per_page=limit
        )
        pages = listing.by_page(token)
        items, folders = [], []
        for found in self._send(prefix, lambda: [*next(pages)]):
            key = found.name[len(self._prefix) :]
            if isinstance(found, BlobPrefix):
                folders.append(key)
            else:
                items.append(blobs.listed_item(key, found))
        return KeyPage(items, folders, pages.continuation_token)

    def old_versions(self, prefix: str) -> Iterator[tuple[str, int]]:
        """Blocks that were never committed count too, since they still could be for a week."""
        kinds = ["deleted", "versions", "snapshots", "uncommittedblobs"]
        listing = iter(self._container.list_blobs(self._prefix + prefix or None, include=kinds))
        while found := self._send(prefix, lambda: next(listing, None)):
            is_earlier = found.version_id and not found.is_current_version
            if found.deleted or found.snapshot or is_earlier or not found.etag:
                yield found.name[len(self._prefix) :], found.size

    # Writing.

    def put(self, write: Write, body: BinaryIO, size: int) -> str:
        blob, arguments = self._blob(write.key), blobs.arguments_for(write)
        data = body.read(size)
        reply = self._send(write.key, lambda: blob.upload_blob(data, overwrite=True, **arguments))
        return blobs.stamp_of(reply["etag"])

    def delete(self, key: str, expected: str | None) -> None:
        condition = blobs.if_match(expected) if expected else {}
        if key.endswith("/") and (etag := self._etag_of_folder(key[:-1])):
            key, condition = key[:-1], blobs.if_match(etag)
        self._send(key, lambda: self._blob(key).delete_blob(**condition))

    def _etag_of_folder(self, key: str) -> str | None:
        with suppress(MissingFileError):
            found = self._send(key, self._blob(key).get_blob_properties)
            return found.etag if blobs.is_folder(found) else None
        return None

    def begin(self, write: Write) -> str:
        blobs.arguments_for(write)  # A wrong storage class should show before the upload.
        return os.urandom(12).hex()

    def put_part(self, key: str, upload: str, number: int, body: BinaryIO, size: int) -> str:
        # All blocks of a blob must have names of one length.
        name, blob = f"{upload}{number:06}", self._blob(key)
        checksum = {"Content-MD5": blobs.md5_of(body)}
        self._send(key, lambda: blob.stage_block(name, body, size, headers=checksum))
        return name

    def complete(self, write: Write, upload: str, parts: Sequence[str]) -> str:
        blob, blocks = self._blob(write.key), [*map(BlobBlock, parts)]
        arguments = blobs.arguments_for(write)
        reply = self._send(write.key, lambda: blob.commit_block_list(blocks, **arguments))
        return blobs.stamp_of(str(reply["etag"]))

    def abort(self, key: str, upload: str) -> None:
        """Azure drops the blocks after a week. A delete could strike another writer's blob."""

    # The archive tier.

    def thaw(self, key: str, is_urgent: bool) -> None:
        priority = RehydratePriority.HIGH if is_urgent else RehydratePriority.STANDARD
        blob = self._blob(key)
        with suppress(ThawingError):
            self._send(key, lambda: blob.set_standard_blob_tier("Hot", rehydrate_priority=priority))

    def is_costly(self, storage_class: str) -> bool:
        return storage_class.capitalize() in blobs.COSTLY_TIERS
