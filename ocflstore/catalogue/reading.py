"""Reading one object into the catalogue's rows."""

import hashlib
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from unicodedata import normalize

from ..backends.base import Backend
from ..backends.listed import listed
from ..model.digests import lowered
from ..model.errors import CorruptObjectError, ObjectNotFoundError, OcflStoreError, RefusedError
from ..model.inventory import INVENTORY, MUTABLE_HEAD, Inventory, State
from ..model.paths import base_name, is_within, join
from ..model.versions import created_at
from ..root.drafts import read_draft
from ..root.inventories import read_committed, read_or_empty
from ..root.root import Root
from ..root.walk.sighting import Sighting
from .database import packed

Values = tuple[Any, ...]

_ACCENTS = re.compile("[\u0300-\u036f\u05b0-\u05bd\u064b-\u0652]")
# Unicode does not take these apart.
_BARE_LETTERS = str.maketrans({**dict(zip("øłđħı", "oldhi", strict=True)), "æ": "ae", "œ": "oe"})


class ObjectFacts(NamedTuple):
    """The columns of `objects` that say what an object is."""

    id: bytes | None = None
    digest: str | None = None
    algorithm: str | None = None
    head: str | None = None
    versions: int = 0
    modified: bytes | None = None
    files: int = 0
    bytes: int = 0
    stored_bytes: int = 0
    lost: int = 0
    is_mutable: bool = False
    seal: str | None = None


class ObjectReading(NamedTuple):
    read_at: float
    facts: ObjectFacts
    versions: list[Values]
    files: list[Values]
    fixities: list[Values]


def folded(text: str) -> str:
    """A spelling that ignores letter case and Unicode form, and that SQLite takes as text."""
    if not text.isascii():
        text = normalize("NFC", normalize("NFD", text).casefold()).encode(errors="replace").decode()
    return text.lower().replace("\0", "?")


def bare(text: str) -> str:
    """A spelling that also ignores accents."""
    text = folded(text)
    if text.isascii():
        return text
    return normalize("NFC", _ACCENTS.sub("", normalize("NFD", text))).translate(_BARE_LETTERS)


def short_of(digest: str) -> int:
    """The index holds only a digest's first four bytes, which keeps it small."""
    return int(digest[:8], 16)


def short_digest(inventory: Inventory) -> str:
    return inventory.digest[:32]


def read_object(
    root: Root, sighting: Sighting, twin: Backend | None = None
) -> ObjectReading | None:
    """None if it has gone since it was seen, or is a migration's spare copy."""
    started, path = time.time(), sighting.path
    with suppress(CorruptObjectError, ObjectNotFoundError, RefusedError, ValueError):
        if (inventory := _inventory_of(root.backend, sighting, twin)) is None:
            return None
        if root.is_spare_copy(inventory.id, path):
            return None
        if not root.layout_file.layout or root.locate(inventory.id) == path:
            mutable = None
            if _may_be_mutable(sighting):
                inventory, mutable = read_draft(root.backend, path, inventory)
            if mutable:
                inventory = mutable.inventory
            reading = _rows(started, inventory, _sizes(root, sighting, inventory), bool(mutable))
            return reading._replace(facts=reading.facts._replace(seal=sighting.seal(root.backend)))
    return ObjectReading(started, ObjectFacts(), [], [], [])


def _inventory_of(backend: Backend, sighting: Sighting, twin: Backend | None) -> Inventory | None:
    """The listing may vouch for the sidecar, and for a `twin`'s inventory at the same path."""
    path, data = sighting.path, None
    if sighting.listed is None:
        return read_committed(backend, path)
    seen, file = listed(backend, path, sighting.listed.values()), join(path, INVENTORY)
    if twin:
        with suppress(OcflStoreError):
            theirs = read_or_empty(twin, file)
            data = theirs if theirs and seen.is_known_to_hold(file, theirs) else None
    try:
        return read_committed(seen, path, data)
    except CorruptObjectError:  # It may have changed since the walk.
        return read_committed(backend, path)


def _may_be_mutable(sighting: Sighting) -> bool:
    if sighting.listed is None:
        return sighting.may_have_extensions
    return any(is_within(name, MUTABLE_HEAD) for name in sighting.listed)


def _sizes(root: Root, sighting: Sighting, inventory: Inventory) -> dict[str, int]:
    """Sizes by content path. What is newer than the walk's listing is looked up."""
    files = sighting.listed or {}
    places = {place for places in inventory.manifest.values() for place in places}
    sizes = {place: files[place].size for place in places & files.keys()}
    return sizes | root.backend.sizes(sighting.path, places - sizes.keys())


def _rows(
    started: float, inventory: Inventory, sizes: Mapping[str, int], is_mutable: bool
) -> ObjectReading:
    size_of = {digest: sizes.get(place) for digest, place in inventory.content.items()}
    versions: list[Values] = []
    files: list[Values] = []
    since: dict[tuple[str, str], int] = {}
    history, outline = hashlib.sha256(), hashlib.sha256()
    state: State = {}

    def end(runs: list[tuple[str, str]], last: int) -> None:
        """A row covers the whole run of versions in which a path has the same bytes."""
        for path, digest in runs:
            names = packed(path), folded(base_name(path))
            content = bytes.fromhex(digest), short_of(digest), size_of[digest]
            first = since.pop((path, digest))
            files.append((*names, *content, first, last, None if path.isascii() else bare(path)))

    for number, name in enumerate(inventory.versions, 1):
        state, info = inventory.state(name), inventory.info(name)
        gone, new = sorted(since.keys() - state.items()), sorted(state.items() - since.keys())
        end(gone, number - 1)
        since |= dict.fromkeys(new, number)
        history.update(ascii((*info, gone, new)).encode())
        outline.update(ascii((*info, [p for p, _ in gone], [p for p, _ in new])).encode())
        hashes = history.digest()[:16], outline.digest()[:16]
        versions.append((number, name, created_at(info.created), *map(packed, info[1:]), *hashes))
    end(list(since), len(versions))
    facts = ObjectFacts(
        id=packed(inventory.id),
        digest=short_digest(inventory),
        algorithm=inventory.algorithm,
        head=inventory.head,
        versions=len(versions),
        modified=packed(inventory.info(inventory.head).created),
        files=len(state),
        bytes=sum(size_of[digest] or 0 for digest in state.values()),
        stored_bytes=sum(sizes.values()),
        lost=sum(map(len, inventory.manifest.values())) - len(sizes),
        is_mutable=is_mutable,
    )
    return ObjectReading(started, facts, versions, files, list(_fixities(inventory)))


def _fixities(inventory: Inventory) -> Iterator[Values]:
    manifest = inventory.manifest if inventory.fixity else {}
    digests = {place: lowered(digest) for digest, places in manifest.items() for place in places}
    for algorithm, block in inventory.fixity.items():
        if algorithm == "size":
            continue
        for value, places in block.items():
            for digest in {digests[place] for place in places if place in digests}:
                yield folded(value), bytes.fromhex(digest), short_of(digest)
