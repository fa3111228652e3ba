"""The work files of an object on S3. Each holds a line of JSON, and perhaps an inventory."""

import json
import os
import time
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple

from ...backends.base import ConditionalBackend, Snapshot
from ...model.errors import CorruptObjectError
from ...model.inventory import WORK_FOLDER
from ...model.paths import is_safe
from ...root.work_files import work_key

_YOUNG_SECONDS = 5
_REREAD_PAUSES = (0.02, 0.1, 0.4)


class WorkFileKind(StrEnum):
    """A work file is named `KEY.KIND-OWNER`, so only one writer ever creates it."""

    CLAIM = "claim"
    WITNESS = "witness"
    """Never rewritten. It shows that a claim is the first of its name, and was not revived."""
    PROBE = "probe"
    ABSENT = "absent"
    """`PROBE` and `ABSENT` are the scratch keys on which the server's conditions are tried."""
    NOTE = "stray"
    """From a writer that has lost its claim, and may have left uploads."""


def work_file(path: str, kind: WorkFileKind, owner: str) -> str:
    return f"{WORK_FOLDER}/{work_key(path)}.{kind}-{owner}"


def guard_file(path: str) -> str:
    """The one name that the first release gives every claim. A guard there keeps it out."""
    return f"{WORK_FOLDER}/{work_key(path)}.claim"


class State(StrEnum):
    """What the claim's holder is doing, and so what its heir must do if it dies."""

    WRITING = "writing"
    """It may have uploaded files, which the heir adopts or removes."""
    COMMITTED = "committed"
    """It is past the commit point. Anyone publishes the version for it."""
    DISCARDING = "discarding"
    """It is of the first release, has given up, and is deleting its uploads."""
    PURGING = "purging"
    """It is deleting the object. The heir goes on if the root inventory is gone."""
    MARKER = "marker"
    """The file is no claim. The first release cannot read this state, and so refuses to write."""


class ClaimRecord(NamedTuple):
    path: str
    state: State
    owner: str
    seconds: float
    deleting: bool = False
    """This or an earlier holder had begun to delete, and may yet go on if it was only paused."""
    has_strays: bool = False
    """The committed version's folder may hold files that its inventory does not list."""
    has_ended: bool = False
    """Its holder has given it up or has been fenced off, so nobody need wait for it to expire."""
    has_witness: bool = False
    """If so, the claim is void without it."""
    inventory: bytes = b""

    def has_expired(self, age: float) -> bool:
        return self.has_ended or age > self.seconds + 1  # the server tells time in whole seconds

    def marker(self) -> bytes:
        return ClaimRecord(self.path, State.MARKER, self.owner, self.seconds).encode()

    def encode(self) -> bytes:
        # The nonce gives every write an ETag of its own.
        fields = {**dict(zip(_KEYS, self, strict=False)), "nonce": os.urandom(8).hex()}
        return json.dumps(fields).encode() + b"\n" + self.inventory


# The first release reads the first six, and looks for notes under the name "stray".
_KEYS = ("path", "state", "owner", "seconds", "deleting", "sweep", "ended", "witness")


def read_work_file(backend: ConditionalBackend, file: str) -> tuple[Snapshot, ClaimRecord] | None:
    """A server that writes in place may show half a file, so a young one is read again."""
    pauses = iter(_REREAD_PAUSES)
    while snapshot := backend.snapshot(file):
        if record := _parsed(snapshot):
            return snapshot, record
        if snapshot.age > _YOUNG_SECONDS or (pause := next(pauses, None)) is None:
            raise CorruptObjectError(
                f"{backend.describe(file)} is not a claim that this release can read; examine it"
            )
        time.sleep(pause)
    return None


def _parsed(snapshot: Snapshot) -> ClaimRecord | None:
    line, _, inventory = snapshot.data.partition(b"\n")
    with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError):
        fields = {"ended": False, "witness": False} | json.loads(line)
        path, state, owner, seconds, *flags = map(fields.__getitem__, _KEYS)
        if (not path or is_safe(path)) and seconds > 0:
            return ClaimRecord._make((path, State(state), owner, seconds, *flags, inventory))
    return None
