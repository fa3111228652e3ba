"""How a writer comes to be the only one at an object on S3.

It writes a claim with a name of its own, and then lists the object's claims. Of two writers, at
least one sees the other, and steps back. That needs no conditions. These serve to *fence off* a
writer whose claim has expired: overwriting the claim makes that writer's commit fail.

`tests/commit/test_claims_model.py` checks a model of these steps in every order.
"""

import random
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from ...backends.base import ConditionalBackend, Conditions
from ...model.errors import ConflictError, PreconditionError, StorageError
from ...root.work_files import claims_on, stamps_of_work_files
from .claim import Claim, Tenure
from .record import ClaimRecord, State, WorkFileKind, guard_file, read_work_file, work_file

_MOST_ATTEMPTS = 200
_QUEUE_PATIENCE = 4


class BusyError(ConflictError):
    """A living writer holds the claim."""


class Rival(NamedTuple):
    """Another writer's claim, as it was read."""

    file: str
    stamp: str
    record: ClaimRecord
    has_expired: bool


def read_rival(backend: ConditionalBackend, file: str) -> Rival | None:
    if (found := read_work_file(backend, file)) is None:
        return None
    snapshot, record = found
    return Rival(file, snapshot.stamp, record, record.has_expired(snapshot.age))


def has_living_writer(backend: ConditionalBackend, path: str) -> bool:
    rivals = filter(None, (read_rival(backend, file) for file in claims_on(backend, path)))
    return any(r.record.state is not State.MARKER and not r.has_expired for r in rivals)


def probe_server(backend: ConditionalBackend) -> Conditions:
    """Probe the server because a person asks. A writer does so along with its first claim."""
    claim = Claim(backend, "")
    claim.begin_attempt()
    scratch = claim.file(WorkFileKind.PROBE), claim.file(WorkFileKind.ABSENT)
    try:
        backend.probe(scratch, claim.record.marker, lambda: None, lambda: None)
    finally:
        backend.delete(scratch)
    return backend.conditions


class Turn:
    def __init__(
        self,
        backend: ConditionalBackend,
        claim: Claim,
        finish_commit: Callable[[Rival], None],
        force: bool,
    ) -> None:
        """With `force`, every other writer is taken for dead."""
        self._backend = backend
        self._claim = claim
        self._path = claim.record.path
        self._finish_commit = finish_commit
        self._force = force
        self._started = time.monotonic()
        self._has_probed = False
        self._first_seen: dict[str, str] = {}
        self._listing: dict[str, str] = {}
        """The stamps of the object's work files."""
        self.inherited: list[Rival] = []
        """The claims of dead writers, whose uploads are now ours to look after."""

    def take(self) -> None:
        """Wait for a short write to end or a dead writer's claim to expire, then hold the claim."""
        claim = self._claim
        for attempt in range(_MOST_ATTEMPTS):
            claim.begin_attempt()
            # Announce, then list. A backend's first writer probes the server alongside.
            self._has_probed = self._backend.probe(
                self._scratch(), claim.record.marker, claim.announce, self._list
            )
            self._refuse_without_consent()
            if self._clear_the_way():
                claim.hold()
                self._inherit()
                return
            self.step_back()
            self._wait(attempt)
        raise self._busy()

    def watch(self) -> list[Rival]:
        """For a dry run: wait as `take` does, and return the claims that it would then act on."""
        if self._is_anyone_at_work():
            self._wait(0)
        self._list_work_files()
        files = [file for file in self._listing if file == guard_file(self._path)]
        rivals = self._read([*self._files(WorkFileKind.CLAIM), *files])
        return [r for r in rivals if r.record.state is not State.MARKER and not self._is_void(r)]

    def _scratch(self) -> tuple[str, str]:
        return self._claim.file(WorkFileKind.PROBE), self._claim.file(WorkFileKind.ABSENT)

    def step_back(self) -> None:
        self._claim.companion.leave()
        self._claim.withdraw(*self._scratch())

    def _refuse_without_consent(self) -> None:
        backend = self._backend
        if not (backend.conditions.hold or backend.accepts_advisory):
            raise StorageError(
                f"the server of {backend.location} {backend.conditions.fault} conditional writes, "
                "so a writer that stalls could damage an object; to accept that risk, give "
                "--single-writer or set OCFLSTORE_SINGLE_WRITER=1"
            )

    def _list(self) -> None:
        backend, claim = self._backend, self._claim
        self._refuse_without_consent()
        if backend.conditions.writes_removed_files:
            claim.add_witness()
        backend.together(self._list_work_files, lambda: claim.try_guarding(None))

    def _list_work_files(self) -> None:
        shared = self._claim.companion.work_files(self._path)
        self._listing = shared or stamps_of_work_files(self._backend, self._path)

    def _files(self, kind: WorkFileKind) -> list[str]:
        start = work_file(self._path, kind, "")
        return [file for file in self._listing if file.startswith(start)]

    def _clear_the_way(self) -> bool:
        """Finish the commits of the others, and fence off the dead. False if one is alive."""
        claim, guard = self._claim, guard_file(self._path)
        if claim.stamp is None or self._listing.get(claim.file()) != claim.stamp:
            return False  # a request is in doubt, or we have been fenced off already
        files = [file for file in self._files(WorkFileKind.CLAIM) if file != claim.file()]
        if claim.guard_stamp is None:
            files.append(guard)
        if files:
            claim.companion.leave()
        rivals = self._read(files)
        if any(map(self._is_at_work, rivals)):
            return False
        self.inherited = []
        for rival in rivals:
            if self._is_void(rival):
                self._remove(rival)
            elif rival.record.state is State.COMMITTED:
                self._finish_commit(rival)
                self._remove(rival)
            elif rival.record.state is not State.MARKER and not self._fence_off(rival):
                return False
        return True if claim.guard_stamp else self._take_guard()

    def _read(self, files: list[str]) -> list[Rival]:
        return list(filter(None, (read_rival(self._backend, file) for file in files)))

    def _is_at_work(self, rival: Rival) -> bool:
        state = rival.record.state
        can_be_helped = state is State.COMMITTED and self._backend.conditions.hold
        if state is State.MARKER or can_be_helped or rival.has_expired or self._force:
            return False
        is_renewed = self._first_seen.setdefault(rival.record.owner, rival.stamp) != rival.stamp
        waited, patience = time.monotonic() - self._started, 2 * rival.record.seconds + 5
        is_overdue = waited > patience
        if not self._path:  # every removal needs the top for a moment, so writers queue there
            is_renewed, is_overdue = False, waited > _QUEUE_PATIENCE * patience
        if (is_renewed and state is not State.COMMITTED) or is_overdue:
            raise self._busy()
        return True

    def _busy(self) -> BusyError:
        return BusyError(
            f"another writer is at work on {self._backend.describe(self._path)}; "
            "try again when it has finished"
        )

    def _witness_of(self, rival: Rival) -> str:
        return work_file(self._path, WorkFileKind.WITNESS, rival.record.owner)

    def _is_void(self, rival: Rival) -> bool:
        return rival.record.has_witness and not self._backend.stat(self._witness_of(rival))

    def _fence_off(self, rival: Rival) -> bool:
        """The claim stays, so that what it says is not lost if we die now."""
        with suppress(PreconditionError):
            record = rival.record._replace(has_ended=True)
            if not rival.record.has_ended:
                stamp = self._backend.swap(rival.file, record.encode(), rival.stamp)
                rival = rival._replace(stamp=stamp)
            self.inherited.append(rival)
            return True
        return False

    def _remove(self, rival: Rival) -> None:
        if rival.file == guard_file(self._path):
            self._backend.delete_if(rival.file, rival.stamp)
            return
        if self._backend.conditions.writes_removed_files or rival.record.has_witness:
            # The witness goes first, so that a claim which a late write brings back is void.
            self._backend.delete([self._witness_of(rival)])
        self._backend.delete([rival.file])

    def _take_guard(self) -> bool:
        """Replace an earlier holder's guard, or a claim of the first release, with our guard."""
        claim = self._claim
        found = read_rival(self._backend, guard_file(self._path))
        if found and found.record.state is not State.MARKER:
            if found.stamp not in (rival.stamp for rival in self.inherited):
                return False
            self._take_on_state()
        if not claim.try_guarding(found.stamp if found else None):
            return False
        claim.tenure = Tenure.HELD  # from here on, only our claim tells of the dead one's uploads
        # This fails if we have stalled. The guard then protects another holder, and must stay.
        claim.update()
        return True

    def _take_on_state(self) -> None:
        """Copy what the dead writers were doing into our claim, before theirs are removed."""
        records = [rival.record for rival in self.inherited]
        is_purging = any(record.state is State.PURGING for record in records)
        deleting = any(record.deleting or record.state is not State.WRITING for record in records)
        state = State.PURGING if is_purging else State.WRITING
        if (state, deleting) != (self._claim.record.state, self._claim.record.deleting):
            self._claim.update(state=state, deleting=deleting)

    def _inherit(self) -> None:
        self._take_on_state()
        for rival in self.inherited:
            if rival.file != guard_file(self._path):
                self._remove(rival)

    def _wait(self, attempt: int) -> None:
        """Our own claim is withdrawn by now, so that waiting writers do not keep each other out."""
        pause = min(0.02 * 1.5**attempt, 1)
        while True:
            time.sleep(random.uniform(0.2, 1.8) * pause)
            if not self._is_anyone_at_work():
                return
            pause = min(pause * 1.5, 1)

    def _is_anyone_at_work(self) -> bool:
        return any(map(self._is_at_work, self._read(claims_on(self._backend, self._path))))

    # What else the listing has shown.

    def notes(self) -> list[str]:
        return self._files(WorkFileKind.NOTE)

    def remove_scraps(self) -> None:
        """Our own probe's keys, and what dead writers have left besides claims and notes."""
        own = self._claim.file(WorkFileKind.WITNESS)
        kinds = (WorkFileKind.PROBE, WorkFileKind.ABSENT, WorkFileKind.WITNESS)
        scraps = {file for kind in kinds for file in self._files(kind) if file != own}
        if self._has_probed:  # it may have written them after the listing
            probed, absent = self._scratch()
            scraps.add(probed)
            if self._backend.conditions.writes_removed_files:
                scraps.add(absent)
        self._backend.delete(sorted(scraps))
