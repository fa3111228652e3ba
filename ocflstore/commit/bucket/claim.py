"""A writer's claim on an object: one small file that only conditional writes change.

Its first line is a JSON record. Once the state is `committed`, the inventory follows.
"""

import json
import os
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple

from ...backends.base import ConditionalBackend, PreconditionError, Snapshot, Writer
from ...model.errors import ConflictError, CorruptObjectError, OcflStoreError
from ...model.paths import is_safe
from ...root.inventories import claim_path

WRITING, COMMITTED, DISCARDING, PURGING = "writing", "committed", "discarding", "purging"


class ClaimLostError(ConflictError):
    """The claim expired, and another writer took it over."""


class BusyError(ConflictError):
    """A living writer holds the claim."""


class Record(NamedTuple):
    path: str
    state: str
    owner: str
    seconds: float
    deleting: bool = False
    """An earlier holder had begun to delete, and may yet go on if it was only paused."""
    sweep: bool = False
    """The committed version's folder may hold files that its inventory does not list."""
    inventory: bytes = b""

    def encode(self) -> bytes:
        fields = self._asdict()
        del fields["inventory"]
        # The nonce gives every write an ETag of its own.
        return (
            json.dumps({**fields, "nonce": os.urandom(8).hex()}).encode() + b"\n" + self.inventory
        )


def parse_record(snapshot: Snapshot, where: str) -> Record:
    line, _, inventory = snapshot.data.partition(b"\n")
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        fields = json.loads(line)
        record = Record(*(fields[name] for name in Record._fields[:-1]), inventory)  # type: ignore[call-arg]
        known = record.state in (WRITING, COMMITTED, DISCARDING, PURGING)
        if known and (not record.path or is_safe(record.path)) and record.seconds > 0:
            return record
    raise CorruptObjectError(f"{where} is not a claim that this release can read; examine it")


class Claim:
    def __init__(self, backend: ConditionalBackend, path: str) -> None:
        self._backend = backend
        self._file = claim_path(path)
        self.record = Record(path, WRITING, os.urandom(8).hex(), backend.claim_seconds)
        self.inherited: Record | None = None
        """The dead writer's record, if the claim was taken over."""
        self.lost = False
        self.ended = False
        self._stamp: str | None = None
        self._others_stamp: str | None = None
        self._renewed = 0.0
        self._lock = threading.RLock()
        self._released = threading.Event()

    def acquire(self, finish_commit: Callable[[Record], None], force: bool) -> None:
        """Wait for a short write to end or a dead writer's claim to expire, then hold it."""
        started = time.monotonic()
        first_seen: dict[str, str] = {}
        expected = None
        pause = 0.02
        while not self._try_write(expected):
            while snapshot := self._backend.snapshot(self._file):
                other = parse_record(snapshot, self._backend.describe(self._file))
                if other.state == COMMITTED:
                    self._others_stamp = snapshot.stamp
                    finish_commit(other)
                    self._backend.delete_if(self._file, snapshot.stamp)
                    continue
                # The server tells time in whole seconds.
                if force or snapshot.age > other.seconds + 1:
                    self._inherit(other)
                    break
                renewed = first_seen.setdefault(other.owner, snapshot.stamp) != snapshot.stamp
                if renewed or time.monotonic() - started > 2 * other.seconds + 5:
                    raise BusyError(
                        f"another writer is at work on {self._backend.describe(other.path)}; "
                        "try again when it has finished"
                    )
                time.sleep(pause)
                pause = min(pause * 1.5, 2)
            expected = snapshot.stamp if snapshot else None
            if not snapshot:
                self._inherit(None)
        self._backend.check_conditions(self._file, self._written)
        threading.Thread(target=self._keep_alive, name="ocflstore-claim", daemon=True).start()

    @property
    def taken(self) -> bool:
        """Whether we have ever held the claim."""
        return self._stamp is not None

    def _inherit(self, other: Record | None) -> None:
        self.inherited = other
        self.record = self.record._replace(
            state=PURGING if other and other.state == PURGING else WRITING,
            deleting=other is not None and (other.deleting or other.state != WRITING),
        )

    def _try_write(self, expected: str | None) -> bool:
        sent = time.time()
        self._written = self.record.encode()
        try:
            self._stamp = self._backend.swap(self._file, self._written, expected)
        except PreconditionError:
            return False
        self._renewed = sent
        return True

    def update(self, **changes: Any) -> None:
        """Renew the claim, with `changes` to its record, or raise `ClaimLostError`."""
        with self._lock:
            self.record = self.record._replace(**changes)
            while not self.lost and not self._try_write(self._stamp):
                # A write of ours may have arrived although we saw it fail.
                found = self.look()
                self.lost = found is None or found.state == COMMITTED
            if self.lost:
                raise ClaimLostError(
                    f"this writer stalled, and another took over "
                    f"{self._backend.describe(self.record.path)}; try again"
                )

    def look(self) -> Record | None:
        """The stored record, if it is ours."""
        snapshot = self._backend.snapshot(self._file)
        if snapshot is None or self.record.owner.encode() not in snapshot.data.partition(b"\n")[0]:
            return None
        self._stamp = snapshot.stamp
        return parse_record(snapshot, self._file)

    def still_stands(self, record: Record) -> bool:
        """Whether a committed record, ours or the one being finished, is still stored."""
        stamp = self._stamp if record.owner == self.record.owner else self._others_stamp
        entry = self._backend.stat(self._file)
        return entry is not None and entry.stamp == stamp

    def ensure_held(self) -> None:
        """Make sure of the claim if it has not been renewed in time, as after a suspend."""
        if self.lost or time.time() - self._renewed > self.record.seconds * 2 / 3:
            with self._lock:
                if self.lost or time.time() - self._renewed > self.record.seconds * 2 / 3:
                    self.update()

    def _keep_alive(self) -> None:
        while not self._released.wait(self.record.seconds / 3):
            with self._lock, suppress(OcflStoreError):
                if not self._released.is_set() and self.record.state != COMMITTED:
                    self.update()

    def stop_renewing(self) -> None:
        with self._lock:
            self._released.set()

    def release(self) -> None:
        self.stop_renewing()
        # An unconfirmed takeover is left to expire: it marks files that we have not looked at.
        if not self.lost and (self._stamp or (not self.inherited and self.look())):
            self._backend.delete_if(self._file, self._stamp or "")
        self.ended = True


class ClaimedWriter(Writer):
    """Stops as soon as the claim is lost."""

    def __init__(
        self, writer: Writer, claim: Claim, finishing: AbstractContextManager[None]
    ) -> None:
        self._writer = writer
        self._finishing = finishing
        self._claim = claim

    def write(self, chunk: bytes) -> None:
        self._claim.ensure_held()
        self._writer.write(chunk)

    def finish(self, sha512: str | None = None) -> None:
        self._claim.ensure_held()
        with self._finishing:
            self._writer.finish(sha512)

    def abort(self) -> None:
        self._writer.abort()
