"""Asking the jobs' own decision what they would do, where removals or drafts stand between copies.

Advice is given only if the job that it names would act.
"""

from contextlib import suppress
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

from ..model.errors import OcflStoreError
from ..replication.observe import IndexedRoot
from ..replication.pending import Prospect, Prospects, prospects
from ..replication.steps import Reason
from .facts import Job, Move, Obstacle, Relation
from .standing import Catalogued, Standing

_OBSTACLES = {
    Reason.DRAFT_AHEAD: Obstacle.DRAFT,
    Reason.DRAFT_DIVERGED: Obstacle.DRAFT,
    Reason.DRAFT_DAMAGED: Obstacle.DRAFT,
    Reason.HELD: Obstacle.HOLD,
    Reason.HOLDS_DAMAGED: Obstacle.RECORD,
    Reason.SOURCE_RECORD_DAMAGED: Obstacle.RECORD,
    Reason.TARGET_RECORD_DAMAGED: Obstacle.RECORD,
}


class Tangle(NamedTuple):
    awaits: dict[int, int]
    """For a copy that has yet to undergo a removal, a copy that has recorded it."""
    stuck: frozenset[tuple[Move, Obstacle]]


NO_TANGLE = Tangle({}, frozenset())


class Forecast:
    def __init__(self, standings: list[Standing]) -> None:
        self._standings = standings
        self._roots = [IndexedRoot(each.root, each.record) for each in standings]

    @cached_property
    def _takedowns(self) -> list[set[bytes]]:
        records = (each.journal.record.own() for each in self._standings)
        return [{line.key for line in own if line.fields.get("takedown")} for own in records]

    def is_tangled(
        self, name: str, held: list[Catalogued | None], relations: list[Relation | None]
    ) -> bool:
        """False where the catalogues tell enough, since a forecast reads the objects themselves."""
        own, *replicas = held
        different = [
            (number, theirs)
            for number, theirs in enumerate(replicas, 1)
            if (own and own.digest) != (theirs and theirs.digest)
        ]
        if not different:
            return False
        if any(each.may_have_removed(name) for each in self._standings):
            return True
        return any(
            self._may_stick(number, own, theirs, relations[number]) for number, theirs in different
        )

    def _may_stick(
        self, number: int, own: Catalogued | None, theirs: Catalogued | None, how: Relation | None
    ) -> bool:
        """A takedown of another object can hold this one up, if its giver has not heard of it."""
        if how is Relation.DIVERGED or (theirs and theirs.is_draft):
            return True
        if own and own.is_draft and theirs and theirs.committed > own.committed:
            return True
        giver = 0 if how in (Relation.MISSING, Relation.BEHIND) else number
        return not all(each <= self._takedowns[giver] for each in self._takedowns)

    def tangle_of(self, name: str, held: list[Catalogued | None]) -> Tangle:
        awaits: dict[int, int] = {}
        stuck: dict[Move, Obstacle] = {}
        for source, target in permutations(range(len(held)), 2):
            one, two = held[source], held[target]
            if (one and one.digest) == (two and two.digest):
                continue
            if name in self._standings[target].lost_removals:  # A job might undo that removal.
                stuck |= {Move(job, source, target): Obstacle.RECORD for job in Job}
                continue
            with suppress(OcflStoreError):  # Its damage is counted elsewhere.
                found = prospects(self._roots[source], self._roots[target], name)
                stuck |= _stuck(found, source, target)
                if self._awaits_damaged_successor(source, found):
                    stuck[Move(Job.SYNC, source, target)] = Obstacle.SUCCESSOR
                # Only a takedown or a renaming in a replica holds for the other copies too.
                is_due = any(source == 0 or line.is_shared for line in found.awaited)
                if is_due and (
                    target not in awaits or Move(Job.SYNC, awaits[target], target) in stuck
                ):
                    awaits[target] = source
        return Tangle(awaits, frozenset(stuck.items()))

    def _awaits_damaged_successor(self, source: int, found: Prospects) -> bool:
        wait = found.of_sync.wait
        if wait and wait.reason is Reason.NO_SUCCESSOR:
            return self._standings[source].is_failing(wait.names[0])
        return False


def _stuck(found: Prospects, source: int, target: int) -> dict[Move, Obstacle]:
    jobs = {
        Job.SYNC: found.of_sync,
        Job.REPAIR: found.of_repair,
        Job.RECONCILE: found.of_reconciling,
    }
    idle = (job for job, prospect in jobs.items() if not prospect.acts)
    return {Move(job, source, target): _obstacle(jobs[job], found) for job in idle}


def _obstacle(prospect: Prospect, found: Prospects) -> Obstacle:
    if prospect.wait:
        return _OBSTACLES.get(prospect.wait.reason, Obstacle.REMOVAL)
    return Obstacle.REMOVAL if found.awaited else Obstacle.NONE
