"""Keeping other writers away from an object on S3, with a small file that expires."""

import os
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from enum import Enum, auto
from typing import Any

from ...backends.base import ConditionalBackend, PreconditionError, Writer
from ...model.errors import ConflictError, OcflStoreError
from ...root.work_files import claim_path
from .record import Record, State, parse_record


class ClaimLostError(ConflictError):
    """The claim expired, and another writer took it over."""


class BusyError(ConflictError):
    """A living writer holds the claim."""


class Tenure(Enum):
    """How this writer stands to the claim."""

    WANTED = auto()
    HELD = auto()
    LOST = auto()
    """It expired, and another writer took it over or finished our commit."""
    ENDED = auto()


class Claim:
    def __init__(self, backend: ConditionalBackend, path: str) -> None:
        self._backend = backend
        self._file = claim_path(path)
        self.record = Record(path, State.WRITING, os.urandom(8).hex(), backend.claim_seconds)
        self.inherited: Record | None = None
        """The dead writer's record, if the claim was taken over."""
        self.tenure = Tenure.WANTED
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
                if other.state == State.COMMITTED:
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
        self.tenure = Tenure.HELD
        self._backend.check_conditions(self._file, self._written)
        threading.Thread(target=self._keep_alive, name="ocflstore-claim", daemon=True).start()

    @property
    def taken(self) -> bool:
        """Whether we have ever held the claim."""
        return self._stamp is not None

    def _inherit(self, other: Record | None) -> None:
        self.inherited = other
        self.record = self.record._replace(
            state=State.PURGING if other and other.state == State.PURGING else State.WRITING,
            deleting=other is not None and (other.deleting or other.state != State.WRITING),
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
            while self.tenure is not Tenure.LOST and not self._try_write(self._stamp):
                # A write of ours may have arrived although we saw it fail.
                found = self.look()
                if found is None or found.state == State.COMMITTED:
                    self.tenure = Tenure.LOST
            if self.tenure is Tenure.LOST:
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
        if self.tenure is Tenure.LOST or time.time() - self._renewed > self.record.seconds * 2 / 3:
            with self._lock:
                if (
                    self.tenure is Tenure.LOST
                    or time.time() - self._renewed > self.record.seconds * 2 / 3
                ):
                    self.update()

    def _keep_alive(self) -> None:
        while not self._released.wait(self.record.seconds / 3):
            with self._lock, suppress(OcflStoreError):
                if not self._released.is_set() and self.record.state != State.COMMITTED:
                    self.update()

    def stop_renewing(self) -> None:
        with self._lock:
            self._released.set()

    def release(self) -> None:
        self.stop_renewing()
        # An unconfirmed takeover is left to expire: it marks files that we have not looked at.
        if self.tenure is not Tenure.LOST and (self._stamp or (not self.inherited and self.look())):
            self._backend.delete_if(self._file, self._stamp or "")
        if self.tenure is not Tenure.LOST:
            self.tenure = Tenure.ENDED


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
