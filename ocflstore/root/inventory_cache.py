"""Parsed inventories, kept in memory for as long as the storage shows them unchanged."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from ..backends.base import Backend
from ..backends.forks import renewed_after_fork
from ..model import limits
from ..model.inventory import (
    DRAFT_FOLDER,
    DRAFT_INVENTORY,
    INVENTORY,
    MUTABLE_HEAD,
    Inventory,
    State,
)
from .drafts import has_draft_files
from .inventories import read_or_empty

_GATES = 16


class Current:
    """An object's latest inventory, with what readers have worked out from it. Never change it."""

    def __init__(self, path: str, committed: Inventory, drafted: Inventory | None = None) -> None:
        self.path = path
        self.inventory = drafted or committed
        self.is_draft = drafted is not None
        self._committed = Current(path, committed) if drafted else None
        self._states: dict[str, State] = {}
        self._paths: dict[str, list[str]] = {}

    @property
    def without_draft(self) -> "Current":
        return self._committed or self

    def state(self, version: str) -> State:
        if (state := self._states.get(version)) is None:
            state = self._states[version] = self.inventory.state(version)
        return state

    def paths(self, version: str) -> list[str]:
        """Sorted."""
        if (paths := self._paths.get(version)) is None:
            paths = self._paths[version] = sorted(self.state(version))
        return paths

    @property
    def weight(self) -> int:
        """An upper bound of the memory that it takes, once every version has been asked for."""
        return 4096 + 5 * len(self.inventory.text) * (2 if self.is_draft else 1)


class Stamp(NamedTuple):
    """Differs once any writer has changed what `Current` would be."""

    marks: tuple[object, ...]
    may_have_draft: bool


def _draft_mark(backend: Backend, path: str, *, is_likely: bool) -> object:
    """None if a bucket has no file of a draft. A draft without an inventory equals no other."""
    if not (is_likely or has_draft_files(backend, path)):
        return None
    if inventory := backend.stat(f"{path}/{DRAFT_INVENTORY}"):
        return inventory.stamp
    return object() if not is_likely or has_draft_files(backend, path) else None


def take_stamp(backend: Backend, path: str, sidecar: str, had_draft: bool = False) -> Stamp:
    """The draft comes first, since its commit changes the root before it removes the draft."""
    if backend.conditional:
        draft = _draft_mark(backend, path, is_likely=had_draft)
        root = backend.stat(f"{path}/{INVENTORY}")
        return Stamp((draft, root and root.stamp), draft is not None)

    def marks_of(folder: str) -> tuple[object, ...]:
        # Two writes can fall into one tick of a disk's clock, but the sidecar tells them apart.
        return backend.stamp(f"{folder}/{INVENTORY}"), read_or_empty(backend, f"{folder}/{sidecar}")

    if backend.has_folders and backend.stat(f"{path}/{MUTABLE_HEAD}") is None:
        return Stamp(marks_of(path), False)
    return Stamp((*marks_of(f"{path}/{DRAFT_FOLDER}"), *marks_of(path)), True)


def _first_look(
    backend: Backend, path: str, sidecar: str, expects_draft: bool
) -> tuple[Stamp, bytes | None]:
    """On S3 the root inventory's bytes come with its stamp, which saves a request."""
    if (bucket := backend.conditional) is None:
        return take_stamp(backend, path, sidecar), None
    draft = _draft_mark(backend, path, is_likely=expects_draft)
    root = bucket.snapshot(f"{path}/{INVENTORY}")
    stamp = Stamp((draft, root and root.stamp), draft is not None)
    return stamp, root.data if root else None


class _Cached(NamedTuple):
    stamp: Stamp
    current: Current


class InventoryCache:
    """The least recently used go first. Threads may share it."""

    def __init__(self) -> None:
        self.renew()
        renewed_after_fork.add(self)

    def renew(self) -> None:
        self._lock = threading.Lock()
        self._gates = [threading.Lock() for _ in range(_GATES)]
        self._kept: OrderedDict[str, _Cached] = OrderedDict()
        self._weight = 0
        self._outsize: dict[str, _Cached] = {}
        """The latest one that is too large for the default room. Parsing it takes seconds."""

    def _find(self, path: str) -> _Cached | None:
        with self._lock:
            if path in self._kept:
                self._kept.move_to_end(path)
            return self._kept.get(path) or self._outsize.get(path)

    def _keep(self, path: str, found: _Cached | None) -> None:
        room = limits.CACHE_BYTES.value
        with self._lock:
            if outdated := self._kept.pop(path, None):
                self._weight -= outdated.current.weight
            self._outsize.pop(path, None)
            if found and found.current.weight <= room:
                self._kept[path] = found
                self._weight += found.current.weight
            elif found and room >= limits.CACHE_BYTES.default:
                self._outsize = {path: found}
            while self._weight > room:
                _, oldest = self._kept.popitem(last=False)
                self._weight -= oldest.current.weight

    def get(
        self,
        backend: Backend,
        path: str,
        read: Callable[[bool, bytes | None], Current | None],
        expects_draft: bool = False,
    ) -> Current | None:
        """`read` is told whether there may be a draft, and perhaps the root inventory's bytes."""

        def is_fresh(stamp: Stamp, current: Current) -> bool:
            sidecar = current.inventory.sidecar_name
            return stamp == take_stamp(backend, path, sidecar, stamp.may_have_draft)

        if (known := self._find(path)) and is_fresh(*known):
            return known.current
        # Threads that want one large inventory wait for the first, instead of parsing it too.
        with self._gates[hash(path) % _GATES]:
            if (newer := self._find(path)) and newer is not known and is_fresh(*newer):
                return newer.current
            # If this is the wrong sidecar, the next look is at the right one.
            sidecar = known.current.inventory.sidecar_name if known else f"{INVENTORY}.sha512"
            expects_draft |= bool(known and known.current.is_draft)
            del known, newer
            self._keep(path, None)
            stamp, data = _first_look(backend, path, sidecar, expects_draft)
            current = read(stamp.may_have_draft, data)
            self._keep(path, _Cached(stamp, current) if current else None)
            return current
