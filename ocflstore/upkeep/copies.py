"""An object in some root, and passing its files on with every digest verified."""

from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

from ..backends.base import Backend
from ..commit.stage import Stage
from ..model.digests import FIXITY_ALGORITHMS, has_digests
from ..model.errors import CorruptObjectError, MissingFileError, RefusedError, UnreadableError
from ..model.inventory import INVENTORY, Inventory
from ..model.paths import join
from ..root.inventories import read_sound_copy
from ..transfer.pipeline import Pipeline, is_small, whole

_StatedDigests = Collection[tuple[str, str]]
"""Algorithms, each with a digest that a file must have."""


class Copy(NamedTuple):
    """An object in some root, with its verified root inventory."""

    backend: Backend
    path: str
    inventory: Inventory

    def damaged(self, name: str, fault: str) -> CorruptObjectError:
        place = self.backend.describe(join(self.path, name))
        return CorruptObjectError(f"corrupt object: {place} {fault}, so it was not copied")

    def stored_inventory(self, version: str) -> Inventory | None:
        """The version's own inventory; None if it has none."""
        folder = join(self.path, version)
        found = read_sound_copy(self.backend, folder, self.inventory)
        if found is None and self.backend.stat(join(folder, INVENTORY)) is None:
            return None
        is_earlier = found is not None and (
            found is self.inventory or self.inventory.continues(found)
        )
        if found is None or found.head != version or not is_earlier:
            raise self.damaged(join(version, INVENTORY), "is damaged")
        if version == self.inventory.head and found.text != self.inventory.text:
            raise self.damaged(join(version, INVENTORY), "differs from the root inventory")
        return found

    def inventory_at(self, version: str) -> Inventory:
        stored = self.stored_inventory(version)
        is_head = version == self.inventory.head
        return stored or (self.inventory if is_head else self.inventory.as_of(version))

    def continues(self, earlier: Inventory) -> bool:
        """Whether `earlier` is this very history, not just one with the same files."""
        if not self.inventory.continues(earlier):
            return False
        if earlier.text == self.inventory.text:
            return True
        with suppress(CorruptObjectError):  # then the root inventory must tell
            if stored := self.stored_inventory(earlier.head):
                return stored.text == earlier.text
        return self.inventory.info(earlier.head) == earlier.info(earlier.head) and all(
            self.inventory.manifest.get(d) == p for d, p in earlier.manifest.items()
        )

    def pass_on(
        self,
        name: str,
        digest: str,
        pipeline: Pipeline,
        write: Callable[[bytes], object] | None,
        others: _StatedDigests = (),
    ) -> None:
        """Raises after the last `write` unless the bytes had these digests."""
        stated = {(self.inventory.algorithm, digest), *others}
        try:
            chunks = self.backend.chunks(join(self.path, name))
            found = pipeline.digest(chunks, list(dict(stated)), write)
        except MissingFileError:
            raise self.damaged(name, "is missing") from None
        except UnreadableError as error:
            raise self.damaged(name, f"is unreadable ({error})") from error
        if any(found[algorithm] != value for algorithm, value in stated):
            raise self.damaged(name, "does not match its digest")

    def small_file(
        self, name: str, digest: str, size: int, stated: _StatedDigests, pipeline: Pipeline
    ) -> bytes:
        """Its bytes, if they have all the digests."""
        stated = {(self.inventory.algorithm, digest), *stated}
        with suppress(MissingFileError, UnreadableError):  # `pass_on` words what is wrong.
            data = self.backend.read_as_listed(join(self.path, name), size)
            if data is not None and has_digests(data, stated):
                pipeline.count(size)
                return data
        pieces: list[bytes] = []
        self.pass_on(name, digest, pipeline, pieces.append, stated)
        return whole(pieces)


def check_locks_visible(backend: Backend, path: str) -> None:
    """Before an object is moved, and in a dry run: raise if its copy could lose a lock unseen."""
    if backend.retention:
        backend.retention.check_locks_visible(join(path, INVENTORY))


def _stated_digests(
    names: Collection[str], *inventories: Inventory
) -> dict[str, set[tuple[str, str]]]:
    stated: dict[str, set[tuple[str, str]]] = defaultdict(set)
    for inventory in inventories:
        blocks = [(inventory.algorithm, inventory.manifest), *inventory.fixity.items()]
        for algorithm, block in blocks:
            for digest, paths in block.items() if algorithm in FIXITY_ALGORITHMS else ():
                for path in filter(names.__contains__, paths):
                    stated[path].add((algorithm, digest.lower()))
    return stated


def _require_fit(names: Collection[str], target: Stage) -> None:
    if unfit := target.backend.unfit_paths(names):
        raise RefusedError(
            f"{target.backend.location} cannot hold the content path {min(unfit)!r}, which the "
            "object was stored with; keep its replica on another kind of storage"
        )


def read_content(
    source: Copy,
    sizes: dict[str, int],
    inventories: Collection[Inventory],
    target: Stage,
    pipeline: Pipeline,
) -> dict[str, bytes]:
    """As `stage_content`, for a caller that stages a few small files itself."""
    _require_fit(sizes, target)
    stated, digests = _stated_digests(sizes, *inventories), source.inventory.places
    return {
        name: source.small_file(name, digests[name], size, stated[name], pipeline)
        for name, size in sizes.items()
    }


def stage_content(
    source: Copy,
    digests: dict[str, str],
    sizes: dict[str, int],
    inventories: Collection[Inventory],
    target: Stage,
    pipeline: Pipeline,
) -> None:
    _require_fit(digests, target)
    stated = _stated_digests(digests, *inventories)
    is_sha512 = source.inventory.algorithm == "sha512"

    def work(name: str) -> None:
        sha512 = digests[name] if is_sha512 else None
        if is_small(sizes[name]):
            data = source.small_file(name, digests[name], sizes[name], stated[name], pipeline)
            target.create(name, data, sha512)
            return
        with target.writer(name, sizes[name]).finishing(sha512) as writer:
            source.pass_on(name, digests[name], pipeline, writer.write, stated[name])

    remote = source.backend.remote or target.backend.remote
    pipeline.run({name: sizes[name] for name in digests}, work, remote=remote)
