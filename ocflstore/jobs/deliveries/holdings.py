"""What an object holds of a delivery."""

import hashlib
from collections.abc import Collection
from typing import NamedTuple

from ...model.errors import ObjectNotFoundError
from ...model.file_facts import FACTS_FILE
from ...model.inventory import Inventory
from ...root.root import Root
from ...root.version_tree import Content


class Holding(NamedTuple):
    version_digest: str
    """After a rollback or a purge, another version may have the same name, but not this."""
    algorithm: str
    digests: dict[str, str]
    bytes: int


def _version_digest(inventory: Inventory, version: str) -> str:
    hasher = hashlib.sha256(ascii(inventory.info(version).created).encode())
    for pair in sorted(inventory.state(version).items()):
        hasher.update(ascii(pair).encode())
    return hasher.hexdigest()


def holding_of(root: Root, object_id: str, version: str, paths: Collection[str] | None) -> Holding:
    """It lists only `paths`, unless that is None."""
    folder, inventory = root.read(object_id)
    state = inventory.state(inventory.resolve(version))
    listed = (path for path in sorted(state) if paths is None or path in paths)
    digests = {path: state[path] for path in listed if path != FACTS_FILE}
    content = Content(root, folder, inventory)
    sizes = content.sizes(set(digests.values())) if digests else {}
    for path, digest in digests.items():
        if digest not in sizes:
            raise content.damaged(digest, path, "is missing")
    size = sum(sizes[digest] for digest in digests.values())
    return Holding(_version_digest(inventory, version), inventory.algorithm, digests, size)


def still_has(root: Root, object_id: str, version: str, version_digest: str) -> bool:
    try:
        _, inventory = root.read(object_id)
    except ObjectNotFoundError:
        return False
    return version in inventory.versions and _version_digest(inventory, version) == version_digest
