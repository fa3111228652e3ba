"""A store's archive tier and old versions, in the form that the rest of the package asks for."""

from collections.abc import Iterator

from ...model.errors import StorageError
from ...storage import ArchiveTier, OldVersions
from ..capabilities import Coldness, ColdStorage, OldVersion, Versioning
from .notes import digest_in
from .requests import Requests

_UNREADABLE = ("archived", "thawing")


class StoreColdStorage(ColdStorage):
    def __init__(self, requests: Requests, storage_class: str | None) -> None:
        self._requests = requests
        self._storage_class = storage_class

    @property
    def _tier(self) -> ArchiveTier:
        store = self._requests.store
        assert isinstance(store, ArchiveTier)
        return store

    def may_be_archived(self, folder: str) -> Iterator[str]:
        base = f"{folder}/" if folder else ""
        for page in self._requests.pages(base):
            yield from (item.key[len(base) :] for item in page.items if item.tier in _UNREADABLE)

    @property
    def charges_for_reading(self) -> bool:
        return bool(self._storage_class and self._tier.is_costly(self._storage_class))

    def coldness(self, path: str) -> Coldness:
        item = self._requests.existing(path)
        digests = {"size": str(item.size), "sha512": digest_in(item.note), "md5": item.md5}
        return Coldness(
            is_readable=item.tier not in _UNREADABLE,
            is_thawing=item.tier == "thawing",
            digests={name: value for name, value in digests.items() if value},
            expires=False,
        )

    def thaw(self, path: str, days: int | None, tier: str) -> None:
        self._requests.send(lambda: self._tier.thaw(path, tier == "Expedited"))


class StoreVersioning(Versioning):
    def __init__(self, requests: Requests) -> None:
        self._requests = requests

    def old_versions(self, prefix: str) -> Iterator[OldVersion]:
        if not isinstance(store := self._requests.store, OldVersions):
            raise StorageError(f"the backend of {store.url} cannot list them")
        for key, size in self._requests.send(lambda: list(store.old_versions(prefix))):
            yield OldVersion(key, size, is_deleted=True)
