"""What a new line of the removal record says about the object as it lies there."""

from contextlib import suppress
from typing import Any

from ..backends.base import Backend
from ..model.digests import digest_of
from ..model.errors import CorruptObjectError, LimitError
from ..model.inventory import DRAFT_FOLDER, Inventory
from ..model.material import BAG_DECLARATION
from ..model.paths import join
from ..model.removal import Author, Removal, disguised, short
from ..model.versions import version_number
from .inventories import read_unverified
from .removals import any_stated_digest, read_record


def describe_old(
    backend: Backend, path: str, object_id: str, inventory: Inventory | None
) -> dict[str, Any]:
    """The fields of a `Removal` by which copies of the old object can be recognised."""
    versions = [entry.path for entry in backend.entries(path) if version_number(entry.path)]
    folders = [path, *(join(path, name) for name in versions)]
    digests = [inventory.digest] if inventory else []
    digests += filter(None, (any_stated_digest(backend, folder) for folder in folders))
    # Naming the restorations shows that the new line is later than they are. It also keeps the
    # line from being equal to one that they have undone.
    heard = [line.check for line in read_record(backend, object_id).own().restorations]
    return {
        "before": next(iter(digests), None),
        "versions_before": len(inventory.versions if inventory else versions),
        "earlier": (*dict.fromkeys(map(short, digests)), *heard),
    }


def _readable(backend: Backend, folder: str) -> Inventory | None:
    with suppress(CorruptObjectError, LimitError):
        return read_unverified(backend, folder)
    return None


def purge_line(backend: Backend, path: str, object_id: str, author: Author) -> Removal:
    """The object may be damaged. Its draft goes with it, and is to stay down too."""
    inventory = _readable(backend, path)
    line = author.line("purge", object_id, **describe_old(backend, path, object_id, inventory))
    if not (inventory and line.is_takedown):
        return line
    drafted = _readable(backend, join(path, DRAFT_FOLDER)) or inventory
    content = inventory.content | drafted.content
    digests = {digest for digest, place in content.items() if not place.endswith(BAG_DECLARATION)}
    digests.discard(digest_of(inventory.algorithm, b""))
    material = tuple(sorted(map(disguised, digests)))
    return line._replace(algorithm=inventory.algorithm, material=material)
