"""What a claim's file holds: one line of JSON, and after the commit point the inventory."""

import json
import os
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple

from ...backends.base import Snapshot
from ...model.errors import CorruptObjectError
from ...model.paths import is_safe


class State(StrEnum):
    """What the claim's holder is doing, and so what its heir must do if it dies."""

    WRITING = "writing"
    """It may have uploaded files, which the heir adopts or removes."""
    COMMITTED = "committed"
    """It is past the commit point. Anyone publishes the version for it."""
    DISCARDING = "discarding"
    """It has given up, and is deleting its uploads."""
    PURGING = "purging"
    """It is deleting the object. The heir goes on if the root inventory is gone."""


class Record(NamedTuple):
    path: str
    state: State
    owner: str
    seconds: float
    deleting: bool = False
    """An earlier holder had begun to delete, and may yet go on if it was only paused."""
    has_strays: bool = False
    """The committed version's folder may hold files that its inventory does not list."""
    inventory: bytes = b""

    def encode(self) -> bytes:
        # The nonce gives every write an ETag of its own.
        fields = {**dict(zip(_KEYS, self, strict=False)), "nonce": os.urandom(8).hex()}
        return json.dumps(fields).encode() + b"\n" + self.inventory


_KEYS = ("path", "state", "owner", "seconds", "deleting", "sweep")


def parse_record(snapshot: Snapshot, where: str) -> Record:
    line, _, inventory = snapshot.data.partition(b"\n")
    with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
        path, state, owner, seconds, deleting, has_strays = map(json.loads(line).__getitem__, _KEYS)
        if (not path or is_safe(path)) and seconds > 0:
            return Record(path, State(state), owner, seconds, deleting, has_strays, inventory)
    raise CorruptObjectError(f"{where} is not a claim that this release can read; examine it")
