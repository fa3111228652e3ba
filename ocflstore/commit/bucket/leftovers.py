"""Telling what dead writers have uploaded from files that we must not touch."""

from collections.abc import Iterator
from itertools import chain

from ...backends.base import ConditionalBackend, Origin
from ...backends.files import Entry
from ...model.errors import CorruptObjectError
from ...model.inventory import DRAFT_FOLDER, MUTABLE_HEAD, OBJECT_DECLARATION, Inventory
from ...model.paths import ancestors, base_name, join
from ...root.drafts import is_draft_content, is_remnant
from ...root.inventories import read_sound_copy
from ...root.work_files import is_claimed
from ...transfer.concurrency import ordered_map
from ..object_root import ObjectRoot
from .stage import Leftovers


def _with_origins(
    backend: ConditionalBackend, path: str, entries: list[Entry]
) -> Iterator[tuple[Entry, Origin]]:
    origins = ordered_map(lambda entry: backend.origin(join(path, entry.path)), entries, 16)
    return ((entry, origin) for entry, origin in zip(entries, origins, strict=True) if origin)


def _below(backend: ConditionalBackend, path: str, folder: str) -> list[Entry]:
    """The files in a folder of the object, by their paths in the object."""
    listed = backend.walk(join(path, folder))
    return [entry._replace(path=join(folder, entry.path)) for entry in listed]


def find_leftovers(
    backend: ConditionalBackend, folder: ObjectRoot, version: str, follows_a_death: bool
) -> Leftovers:
    """The files of a version that has no inventory. Raises unless all are our uploads."""

    def is_upload(path: str, origin: Origin) -> bool:
        # A version gets its inventory only after its commit, so only content can be there.
        if not origin.ours or path.count("/") < 2:
            return False
        if folder.holds_object():
            return True
        # Where identifiers nest, another object of ours may lie below a folder named `v1`.
        if base_name(path).startswith(OBJECT_DECLARATION) and not origin.sha512:
            return False
        # A replica's content folder can have any name.
        return path.startswith("v1/content/") or not any(
            is_claimed(backend, join(folder.path, above)) for above in ancestors(path)
        )

    found = _with_origins(backend, folder.path, _below(backend, folder.path, version))
    leftovers = {entry.path: (entry, origin) for entry, origin in found}
    if not all(is_upload(path, origin) for path, (_, origin) in leftovers.items()):
        raise folder.foreign(version)
    if leftovers and not (folder.holds_object() or follows_a_death):
        # Every write of ours begins with a claim. This may be all that is left of an object.
        raise CorruptObjectError(
            f"corrupt object: {backend.describe(folder.path)} has content but no inventory, "
            "and no write was interrupted there; use 'repair', or move those files away"
        )
    return leftovers


def find_strays(
    backend: ConditionalBackend, path: str, inventory: Inventory, folder: str
) -> list[str]:
    """Our uploads in committed versions that `inventory` does not list, below `folder`."""
    listed = set(chain.from_iterable(inventory.manifest.values()))
    places = tuple(f"{name}/{inventory.content_directory}/" for name in inventory.versions)
    entries = _below(backend, path, folder)
    unlisted = [e for e in entries if e.path not in listed and e.path.startswith(places)]
    return [entry.path for entry, origin in _with_origins(backend, path, unlisted) if origin.ours]


def find_draft_strays(backend: ConditionalBackend, folder: ObjectRoot) -> list[str]:
    """Our writes in the draft's folder that are part of no draft."""
    if "extensions" not in folder.listing:
        return []
    entries = _below(backend, folder.path, MUTABLE_HEAD)
    names = [entry.path for entry in entries]
    if not (is_remnant(names) or folder.occupants() == {"extensions"}):
        inventory = read_sound_copy(backend, join(folder.path, DRAFT_FOLDER))
        listed = inventory.places if inventory else set(names)
        entries = [e for e in entries if is_draft_content(e.path) and e.path not in listed]
    return [e.path for e, origin in _with_origins(backend, folder.path, entries) if origin.ours]
