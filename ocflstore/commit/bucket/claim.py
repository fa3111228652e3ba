"""A writer's own claim on an object: a small file that it renews, and that expires if it dies.

`turn.py` says when having one makes a writer the only one.
"""

import os
import threading
import time
from contextlib import AbstractContextManager, suppress
from enum import Enum, auto
from typing import Any

from ...backends.base import ConditionalBackend
from ...backends.files import Writer
from ...model.errors import ConflictError, OcflStoreError, PreconditionError, StorageError
from ...root.work_files import claims_on, stamps_of_work_files
from .company import Companion
from .record import ClaimRecord, State, WorkFileKind, guard_file, read_work_file, work_file


class ClaimLostError(ConflictError):
    """The claim expired, and another writer took it over."""


class Tenure(Enum):
    """How this writer stands to its claim."""

    NONE = auto()
    """It has not been written yet, or has been removed or given up."""
    ANNOUNCED = auto()
    """It may be stored, but the writer has not yet made sure that it is alone."""
    HELD = auto()
    LOST = auto()
    """It expired, and another writer took it over or finished our commit."""


def still_stands(
    backend: ConditionalBackend, file: str, stamp: str | None, record: ClaimRecord
) -> bool:
    """Whether a claim is as it was. One that a late request has revived has the same stamp."""
    if record.has_witness:  # One listing shows both files.
        return _is_listed(stamps_of_work_files(backend, record.path), file, stamp, record)
    entry = backend.stat(file)
    return entry is not None and entry.stamp == stamp


def _is_listed(listing: dict[str, str], file: str, stamp: str | None, record: ClaimRecord) -> bool:
    witness = work_file(record.path, WorkFileKind.WITNESS, record.owner)
    is_same = file in listing and listing[file] == stamp
    return is_same and (not record.has_witness or witness in listing)


class Claim:
    def __init__(
        self, backend: ConditionalBackend, path: str, companion: Companion | None = None
    ) -> None:
        self._backend = backend
        self.companion = companion or Companion()
        self.record = ClaimRecord(path, State.WRITING, "", backend.claim_seconds)
        self.tenure = Tenure.NONE
        self.stamp: str | None = None
        self.guard_stamp: str | None = None
        self._renewed = 0.0
        self._written: ClaimRecord | None = None
        """The record that `stamp` belongs to, if that is known."""
        self._lock = threading.RLock()
        self._released = threading.Event()

    def file(self, kind: WorkFileKind = WorkFileKind.CLAIM) -> str:
        return work_file(self.record.path, kind, self.record.owner)

    # Making it.

    def begin_attempt(self) -> None:
        """Take a new name, so that late requests of an earlier attempt cannot touch this claim."""
        self.record = ClaimRecord(
            self.record.path, State.WRITING, os.urandom(8).hex(), self.record.seconds
        )
        self.stamp = self.guard_stamp = self._written = None

    def announce(self) -> None:
        """Write the claim.

        If a copy of the request may still be on its way, `stamp` stays None and the attempt is
        given up, because that copy could later undo a takeover.
        """
        self.tenure, self._renewed = Tenure.ANNOUNCED, time.time()
        self.companion.join()
        self.stamp = self._backend.create_once(self.file(), self.record.encode())
        self.companion.note_write(time.time() - self._renewed)

    def add_witness(self) -> None:
        self.record = self.record._replace(has_witness=True)
        if not self._backend.create_once(self.file(WorkFileKind.WITNESS), self.record.marker()):
            self.stamp = None

    def try_guarding(self, expected: str | None) -> bool:
        guard = guard_file(self.record.path)
        with suppress(PreconditionError):
            self.guard_stamp = self._backend.swap(guard, self.record.marker(), expected)
        return self.guard_stamp is not None

    def hold(self) -> None:
        self.tenure = Tenure.HELD
        threading.Thread(target=self._keep_alive, name="ocflstore-claim", daemon=True).start()

    # Keeping it.

    def _try_write(self) -> bool:
        sent, self._written = time.time(), None
        try:
            self.stamp = self._backend.swap(self.file(), self.record.encode(), self.stamp)
        except PreconditionError:
            return False
        self._renewed, self._written = sent, self.record
        return True

    def _remove_if_void(self) -> bool:
        """Whether a write of ours has brought back a claim that another writer had removed."""
        if not self.record.has_witness or self._stands_in_shared_listing():
            return False
        if self._backend.stat(self.file(WorkFileKind.WITNESS)):
            return False
        self._backend.delete([self.file()])
        return True

    def _stands_in_shared_listing(self) -> bool:
        is_shared = self.record.state is State.COMMITTED
        listing = self.companion.work_files(self.record.path) if is_shared else None
        return listing is not None and _is_listed(listing, self.file(), self.stamp, self.record)

    def confirm(self) -> None:
        """Raise `ClaimLostError` if another writer has held the object since we took it."""
        with self._lock:
            if self._is_in_doubt() or not self.still_stands():
                self.update()

    def confirm_deleting(self) -> None:
        """As `confirm`. From now on, an heir knows that a delete of ours may be on its way."""
        with self._lock:
            if self._written == self.record and self.record.deleting:
                self.confirm()
            else:
                self.update(deleting=True)

    def update(self, **changes: Any) -> None:
        """Renew the claim, with `changes` to its record, or raise `ClaimLostError`."""
        with self._lock:
            self.record = self.record._replace(**changes)
            if self.tenure is Tenure.LOST or not self._write_anew():
                self.tenure = Tenure.LOST
                raise ClaimLostError(
                    f"this writer stalled, and another took over "
                    f"{self._backend.describe(self.record.path)}; try again"
                )

    def _write_anew(self) -> bool:
        for _ in range(3):
            if self._try_write():
                return not self._remove_if_void()
            # An earlier write of ours may have arrived although we saw it fail.
            found = self.look()
            if found is None or found.state is State.COMMITTED:
                return False
        raise StorageError(f"the server refuses to renew {self._backend.describe(self.file())}")

    def look(self) -> ClaimRecord | None:
        """The stored record, if it is still ours."""
        snapshot, found = read_work_file(self._backend, self.file()) or (None, None)
        if not (snapshot and found) or found.has_ended or self._remove_if_void():
            return None
        self.stamp = snapshot.stamp
        return found

    def still_stands(self) -> bool:
        """Whether nobody has finished our commit for us."""
        with self._lock:
            if self._stands_in_shared_listing():
                return True
            return still_stands(self._backend, self.file(), self.stamp, self.record)

    def ensure_held(self) -> None:
        """Make sure of the claim if it has not been renewed in time, as after a suspend."""
        if self._is_in_doubt():
            with self._lock:
                if self._is_in_doubt():
                    self.update()

    def _is_in_doubt(self) -> bool:
        is_overdue = time.time() - self._renewed > self.record.seconds * 2 / 3
        return is_overdue or self.tenure is Tenure.LOST

    def _keep_alive(self) -> None:
        while not self._released.wait(self.record.seconds / 3):
            with self._lock, suppress(OcflStoreError):
                # With conditions, anyone may finish a commit at once. Without, they must wait.
                is_open = self.record.state is State.COMMITTED and self._backend.conditions.hold
                if not (self._released.is_set() or is_open):
                    self.update()

    # Ending it.

    def stop_renewing(self) -> None:
        with self._lock:
            self._released.set()

    def withdraw(self, *others: str) -> None:
        """Remove the claim, its guard and `others`. The names are ours, so that is always safe."""
        witness = [self.file(WorkFileKind.WITNESS)] if self.record.has_witness else []
        files = [*others, *witness, self.file()]
        self._backend.together(self.drop_guard, lambda: self._remove(files))
        if self.tenure is not Tenure.LOST:
            self.tenure = Tenure.NONE

    def _remove(self, files: list[str]) -> None:
        if not self.companion.has_removed(files):
            self._backend.delete(files)

    def drop_guard(self) -> None:
        # Where the server ignores this condition, the first release does not write at all.
        if stamp := self.guard_stamp:
            self._backend.delete_if(guard_file(self.record.path), stamp, look_first=False)
            self.guard_stamp = None

    def drop_lone_guard(self) -> None:
        """For a lost claim. Beside another claim, our guard may be the one that protects it."""
        guard = guard_file(self.record.path)
        if self.guard_stamp and claims_on(self._backend, self.record.path) == [guard]:
            self.drop_guard()

    def release(self, *others: str) -> None:
        self.stop_renewing()
        self.withdraw(*others)

    def hand_on(self) -> None:
        """Leave the claim for the next writer, who then looks after our uploads without waiting."""
        self.stop_renewing()
        self.update(has_ended=True)
        self.tenure = Tenure.NONE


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
