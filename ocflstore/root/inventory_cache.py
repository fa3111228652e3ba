"""Parsed inventories, kept in memory for as long as the storage shows them unchanged."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from ..backends.base import Backend, ConditionalBackend
from ..backends.forks import renew_after_fork
from ..model import limits
from ..model.inventory import DRAFT_FOLDER, INVENTORY, MUTABLE_HEAD, Inventory, State
from .inventories import read_or_empty

_GATES = 16


class Current:
    """An object's latest inventory, with what readers have worked out from it. Never change it."""

    def __init__(self, path: str, inventory: Inventory, is_draft: bool) -> None:
        self.path = path
        self.inventory = inventory
        self.is_draft = is_draft
        self._states: dict[str, State] = {}
        self._paths: dict[str, list[str]] = {}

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
        """Above what it takes in memory once every version has been asked for."""
        return 4096 + 5 * len(self.inventory.data)


class Stamp(NamedTuple):
    """Differs once any writer has changed what `Current` would be."""

    marks: tuple[object, ...]
    may_have_draft: bool


def take_stamp(backend: Backend, path: str, sidecar: str) -> Stamp:
    """On S3, one listing shows both the inventory's ETag and whether there can be a draft."""
    if isinstance(backend, ConditionalBackend):
        listed = {entry.path: entry.stamp for entry in backend.entries(path)}
        marks: tuple[object, ...] = listed.get(INVENTORY), listed.get(sidecar)
        if "extensions" not in listed:
            return Stamp(marks, False)
        return Stamp((*marks, backend.stamp(f"{path}/{DRAFT_FOLDER}/{INVENTORY}")), True)

    def marks_of(folder: str) -> tuple[object, ...]:
        # Two writes can fall into one tick of a disk's clock, but the sidecar tells them apart.
        return backend.stamp(f"{folder}/{INVENTORY}"), read_or_empty(backend, f"{folder}/{sidecar}")

    # The draft is looked for first, since its commit changes the root before it removes the draft.
    if backend.has_folders and backend.stat(f"{path}/{MUTABLE_HEAD}") is None:
        return Stamp(marks_of(path), False)
    return Stamp((*marks_of(f"{path}/{DRAFT_FOLDER}"), *marks_of(path)), True)


class InventoryCache:
    """The least recently used go first. Threads may share it."""

    def __init__(self) -> None:
        self._renew()
        renew_after_fork(self._renew)

    def _renew(self) -> None:
        self._lock = threading.Lock()
        self._gates = [threading.Lock() for _ in range(_GATES)]
        self._kept: OrderedDict[str, tuple[Stamp, Current]] = OrderedDict()
        self._weight = 0

    def _find(self, path: str) -> tuple[Stamp, Current] | None:
        with self._lock:
            if path in self._kept:
                self._kept.move_to_end(path)
            return self._kept.get(path)

    def _keep(self, path: str, found: tuple[Stamp, Current] | None) -> None:
        room = limits.CACHE_BYTES.value
        with self._lock:
            if outdated := self._kept.pop(path, None):
                self._weight -= outdated[1].weight
            if found and found[1].weight <= room:
                self._kept[path] = found
                self._weight += found[1].weight
            while self._weight > room:
                self._weight -= self._kept.popitem(last=False)[1][1].weight

    def get(
        self, backend: Backend, path: str, read: Callable[[bool], Current | None]
    ) -> Current | None:
        """`read` is told whether there may be a draft. It runs after the stamp was taken."""
        known = self._find(path)
        sidecar = known[1].inventory.sidecar_name if known else f"{INVENTORY}.sha512"
        stamp = take_stamp(backend, path, sidecar)
        if known and known[0] == stamp:
            return known[1]
        # Threads that want one large inventory wait for the first, instead of parsing it too.
        with self._gates[hash(path) % _GATES]:
            if (known := self._find(path)) and known[0] == stamp:
                return known[1]
            self._keep(path, known := None)
            if (current := read(stamp.may_have_draft)) is None:
                return None
            if current.inventory.sidecar_name == sidecar:
                self._keep(path, (stamp, current))
            else:  # the next look is at the right sidecar
                self._keep(path, (Stamp((), True), current))
            return current
