"""What a bucket with versions, locks or soft delete keeps of removed files."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from ..backends.capabilities import Versioning
from ..backends.files import Entry
from ..model.display import count, few, size
from ..model.errors import LayoutError, StorageError
from ..model.findings import Finding
from ..model.inventory import DRAFT_FOLDER, INVENTORY, REWRITE_FOLDER, WORK_FOLDER
from ..model.paths import base_name, join
from ..model.removal import Removal
from ..root.removals import read_record, whole_record
from ..root.root import Root
from ..root.work_files import work_key

_VERSION = re.compile(r"/(?=v[0-9]+/[^/]+/)")


class Kept(NamedTuple):
    number: int | None = 0
    """None if that is unknown."""
    findings: tuple[Finding, ...] = ()


def of_object(root: Root, object_id: str, path: str, sizes: Mapping[str, int]) -> Kept:
    """What is kept of a purged object. `sizes` are those of the files that it had."""
    return _kept(root, object_id, path, sizes, lambda entry: True)


def of_files(root: Root, object_id: str, path: str, sizes: Mapping[str, int]) -> Kept:
    """What is kept after a rewrite. `sizes` are those of the content that went."""
    names, lengths = set(map(base_name, sizes)), set(sizes.values())

    def is_removed(entry: Entry) -> bool:
        is_drafted = entry.path.startswith(f"{DRAFT_FOLDER}/") and base_name(entry.path) in names
        is_staged = entry.path.startswith(f"{REWRITE_FOLDER}/content/") and entry.size in lengths
        is_moved = base_name(entry.path) in names and entry.size in lengths
        return entry.path in sizes or is_drafted or is_staged or is_moved

    return _kept(root, object_id, path, sizes, is_removed)


def _kept(
    root: Root,
    object_id: str,
    path: str,
    sizes: Mapping[str, int],
    is_removed: Callable[[Entry], bool],
) -> Kept:
    backend = root.backend
    if (versioning := backend.versioning) is None:
        return Kept()
    numbers, total = Counter[str](), 0
    try:
        for place in _places(root, versioning, object_id, path, sizes):
            for entry in _below(versioning, place):
                if is_removed(entry):
                    numbers[place] += 1
                    total += entry.size
    except StorageError as error:
        message = f"if the bucket keeps old versions, the files remain; that is unknown: {error}"
        return Kept(None, (Finding("remains-unknown", "warning", message),))
    if not numbers:
        return Kept()
    places = ", ".join(f"{backend.describe(place)}/" for place in numbers)
    claims = few([backend.describe(f"{WORK_FOLDER}/{work_key(place)}.*") for place in numbers])
    message = (
        f"the storage still keeps {count(numbers.total(), 'old version')} of the "
        f"files ({size(total)}) below {places}, and old inventories there and in old versions of "
        f"{claims}; they remain until they are deleted there or a lifecycle rule expires them, "
        "which a retention or a legal hold may put off"
    )
    return Kept(numbers.total(), (Finding("versions-remain", "warning", message),))


def _below(versioning: Versioning, place: str) -> Iterator[Entry]:
    for old in versioning.old_versions(f"{place}/"):
        if old.is_deleted:
            yield Entry(old.path[len(place) + 1 :], "file", old.size)


def _places(
    root: Root, versioning: Versioning, object_id: str, path: str, sizes: Mapping[str, int]
) -> list[str]:
    """The paths that the object has had, under all its identifiers and layouts.

    Nothing records an earlier layout, so such a place is known by the content kept there.
    """
    backend, places = root.backend, dict.fromkeys([path])
    for record in read_record(backend, object_id).relatives():
        with suppress(LayoutError):
            places.setdefault(root.locate(record.id) or path)
    if not any(_below(versioning, path)):  # then it keeps none, and need not be listed whole
        return list(places)
    alike = {
        old.path[: match.start()]
        for old in versioning.old_versions("")
        for match in _VERSION.finditer(old.path)
        if old.is_deleted and sizes.get(old.path[match.end() :]) == old.size
    }
    vacant = {at for at in alike - places.keys() if not backend.stat(join(at, INVENTORY))}
    for line in whole_record(backend) if vacant else ():  # these were other objects' places
        with suppress(LayoutError):
            vacant -= {root.locate(line.id)} if isinstance(line, Removal) else set()
    return [*places, *sorted(vacant)]
