"""Looking at each object in all copies at once, and putting what is seen into a `Case`."""

import heapq
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from ..catalogue.database import unpacked
from ..catalogue.history.succession import fate_of
from ..journal.findings import DRAFT_LOST, REMOVAL_UNDONE, RESIZED, REWRITTEN, VANISHED, WENT_BACK
from ..model.errors import OcflStoreError
from ..model.findings import Finding
from ..root.removals import read_record
from ..validation.objects import LATER
from ..validation.report import UncheckedFinding
from .comparing import has_files_of_wreck, is_contained, relation_of, resized
from .facts import Case, CopyFacts, Evidence, Harm, Policy, Relation
from .prospects import NO_TANGLE, Forecast
from .standing import (
    CLOCK_SLACK,
    Catalogued,
    CheckCounter,
    Elsewhere,
    Known,
    Standing,
    evidence_of,
)

STRAY_FILES = {"E001", "E015", "E023", "E024", "E067"}
_HARMS = {
    REMOVAL_UNDONE: Harm.REMOVAL_UNDONE,
    LATER: Harm.LATER_OCFL,
    REWRITTEN: Harm.REWRITTEN,
    DRAFT_LOST: Harm.DRAFT_LOST,
}


class _Sight(NamedTuple):
    """One object in one root."""

    standing: Standing
    held: Catalogued | None
    known: Known | None


def harm_in(findings: tuple[Finding, ...]) -> Harm:
    """For an object that is there."""
    codes = {finding.code for finding in findings}
    if harm := next((harm for code, harm in _HARMS.items() if code in codes), None):
        return harm
    if all(isinstance(finding, UncheckedFinding) for finding in findings):
        return Harm.UNREADABLE
    is_only_strays = codes <= STRAY_FILES and not codes & {VANISHED, WENT_BACK, RESIZED}
    return Harm.STRAY_FILES if is_only_strays else Harm.DAMAGED


class ObjectSurvey:
    def __init__(self, standings: list[Standing], policies: list[Policy]) -> None:
        """The root comes first."""
        self._standings = standings
        self._policies = policies
        self._now = time.time()
        self._forecast = Forecast(standings)
        self.counters = [CheckCounter(self._now) for _ in standings]
        self.nameless = [set(each.unreadable) for each in standings]
        """The paths of the unreadable objects that no identifier has led to."""

    def cases(self) -> Iterator[tuple[str, Case]]:
        standings, size = self._standings, len(self._standings)
        seen = [each.journal.copy for each in standings]
        streams: list[Iterable[Any]] = [each.catalogued() for each in standings]
        streams += [self._known(number) for number in range(size)]
        streams += [each.elsewhere(seen) for each in standings]
        merged = heapq.merge(*(_tagged(n, stream) for n, stream in enumerate(streams)), key=_ID)
        for raw, group in groupby(merged, _ID):
            slots: list[Any] = [None] * (2 * size)
            elsewhere = []
            for _, number, item in group:
                if number < 2 * size:
                    slots[number] = item
                else:
                    elsewhere.append((standings[number - 2 * size], item))
            name, case = unpacked(raw), None if elsewhere else self._plain_case(slots)
            if case is None:
                case = self._case(
                    name, list(map(_Sight, standings, slots, slots[size:])), elsewhere
                )
            if case:
                yield name, case

    def _plain_case(self, slots: list[Any]) -> Case | None:
        """What `_case` gives for an object that is alike and whole everywhere, as most are."""
        size, first = len(self._standings), slots[0]
        if not all(slots) or first.is_draft:
            return None
        pairs = list(zip(slots, slots[size:], strict=False))
        for held, known in pairs:
            is_alike = held.digest == first.digest and held.stored_bytes == first.stored_bytes
            if not is_alike or held.lost or known.failure or known.versions != held.versions:
                return None
        evidence = []
        for counter, policy, (held, known) in zip(
            self.counters, self._policies, pairs, strict=True
        ):
            counter.add(held, known)
            evidence.append(evidence_of(held, known, self._now, policy))
        return _case_in_step(*evidence)

    def _known(self, number: int) -> Iterator[Known]:
        """A clone of a whole disk has its original's checks, which say nothing about it."""
        standing = self._standings[number]
        if any(each.journal.copy == standing.journal.copy for each in self._standings[:number]):
            return (known._replace(checked=None) for known in standing.known())
        return standing.known()

    def _case(
        self, name: str, sights: list[_Sight], elsewhere: list[tuple[Standing, Elsewhere]]
    ) -> Case | None:
        own = sights[0]
        relations = [None, *(relation_of(*own[:2], *other[:2]) for other in sights[1:])]
        all_held, tangle = [sight.held for sight in sights], NO_TANGLE
        if self._forecast.is_tangled(name, all_held, relations):
            tangle = self._forecast.tangle_of(name, all_held)
        waits = list(map(tangle.awaits.get, range(len(sights))))
        harms = [self._harm(number, name, sight) for number, sight in enumerate(sights)]
        if own.held and own.standing.catalogue.recounts:
            _add_resized(own.held, sights, relations, harms)
        is_apart = [
            w is not None or r is Relation.DIVERGED for w, r in zip(waits, relations, strict=True)
        ]
        lengths = (
            self._length(name, x) for x, apart in zip(sights, is_apart, strict=True) if not apart
        )
        most, known_in = max(lengths, default=0), None
        for standing, (_, theirs, copy) in elsewhere:
            if theirs.versions > most and self._is_owed(name, own, theirs):
                most, known_in = theirs.versions, standing.journal.place_of(copy)
        if not (known_in or any(harms) or any(all_held)):
            return None
        copies = []
        for number, (_, held, known) in enumerate(sights):
            facts = CopyFacts(False, relations[number], most, harm=harms[number])
            if held:
                self.counters[number].add(held, known)
                facts = CopyFacts(
                    True,
                    relations[number],
                    max(0, most - held.committed),
                    held.is_draft,
                    bool(own.held and held.versions > own.held.versions),
                    harms[number],
                    evidence_of(held, known, self._now, self._policies[number]),
                    waits[number],
                )
            elif facts.harm is Harm.GONE:
                self.counters[number].add_vanished()
            if facts.harm is Harm.DAMAGED:
                facts = facts._replace(contained_in=_containers(name, sights[number], sights))
            copies.append(facts)
        return Case(tuple(copies), known_in, tangle.stuck)

    def _harm(self, number: int, name: str, sight: _Sight) -> Harm | None:
        standing, held, known = sight
        if held:
            if known and known.failure:
                has_gone_back = {each.code for each in known.findings} == {WENT_BACK}
                if number and has_gone_back and self._is_covered(name, standing, known):
                    return Harm.UNTOLD
                return harm_in(known.findings)
            has_gone_back = bool(known and known.versions > held.committed)
            is_damaged = held.lost or (
                known and has_gone_back and self._had_more(name, sight, known)
            )
            return Harm.DAMAGED if is_damaged else None
        if standing.unreadable and (path := _place(standing, name)) in standing.unreadable:
            self.nameless[number].discard(path)
            harm = harm_in(known.findings) if known and known.failure else None
            return harm if harm in (Harm.LATER_OCFL, Harm.UNREADABLE) else Harm.DAMAGED
        if not known or self._has_ended(name, standing, known):
            return None
        if known.failure:
            is_unread = harm_in(known.findings) is Harm.UNREADABLE
            if is_unread or not self._is_walked_since(standing, known):
                is_gone = any(finding.code == VANISHED for finding in known.findings)
                return Harm.GONE if is_gone else harm_in(known.findings)
        return Harm.GONE if self._is_walked_since(standing, known) else None

    def _length(self, name: str, sight: _Sight) -> int:
        """The most versions that this copy has or has had."""
        standing, held, known = sight
        has = held.committed if held else 0
        if known and known.versions > has and not self._is_covered(name, standing, known):
            return (
                known.versions if known.failure or self._is_walked_since(standing, known) else has
            )
        return has

    def _had_more(self, name: str, sight: _Sight, known: Known) -> bool:
        is_walked = self._is_walked_since(sight.standing, known)
        return is_walked and not self._is_covered(name, sight.standing, known)

    def _is_owed(self, name: str, own: _Sight, known: Known) -> bool:
        """Whether the root should have what another copy had."""
        if not self._is_walked_since(own.standing, known):
            return False
        if own.held:
            return not self._is_covered(name, own.standing, known)
        return not self._has_ended(name, own.standing, known)

    def _is_walked_since(self, standing: Standing, known: Known) -> bool:
        """Only a whole walk that began after a line was written can contradict that line."""
        if standing.catalogue.setbacks.errors or standing.root.layout_file.migrating:
            return False
        written, walked = known.order / 1000, standing.totals.refreshed or self._now
        return written <= walked + 0.001 or written > time.time() + CLOCK_SLACK

    def _witnesses(self, name: str, standing: Standing) -> Iterator[tuple[Standing, bool]]:
        """The roots whose records speak of it, and whether all their lines hold in `standing`."""
        for each in self._standings:
            if each.record.mentions(name):
                yield each, each in (standing, self._standings[0])

    def _has_ended(self, name: str, standing: Standing, known: Known) -> bool:
        if standing.lost_removals.get(name):  # The concern is then about the record.
            return True
        for each, holds in self._witnesses(name, standing):
            with suppress(OcflStoreError):
                fate = fate_of(each.root, known.as_row())
                if fate and (holds or fate.last_of(name).is_shared):
                    return True
        return False

    def _is_covered(self, name: str, standing: Standing, known: Known) -> bool:
        """Whether a removal has taken away the inventory that the journal knows."""
        for each, holds in self._witnesses(name, standing):
            with suppress(OcflStoreError):
                lines = (
                    read_record(each.root.backend, name).own().covering(name, [known.digest or ""])
                )
                if any(holds or line.is_shared for line in lines):
                    return True
        return False


_ID = itemgetter(0)


@cache
def _case_in_step(*evidence: Evidence) -> Case:
    copies = (
        CopyFacts(True, Relation.CURRENT if number else None, 0, False, False, None, each, None)
        for number, each in enumerate(evidence)
    )
    return Case(tuple(copies), None, NO_TANGLE.stuck)


def _tagged(number: int, stream: Iterable[Any]) -> Iterator[tuple[bytes, int, Any]]:
    return ((item.id, number, item) for item in stream)


def _containers(name: str, own: _Sight, sights: list[_Sight]) -> tuple[int, ...]:
    def contains(other: Standing, theirs: Catalogued) -> bool:
        if own.held:
            return is_contained(own.standing, own.held, other, theirs)
        return has_files_of_wreck(own.standing, other, name)

    return tuple(n for n, (other, held, _) in enumerate(sights) if held and contains(other, held))


def _place(standing: Standing, name: str) -> str:
    with suppress(OcflStoreError):
        return standing.journal.history.usual_path(name) or standing.root.locate(name) or ""
    return ""


def _add_resized(
    ours: Catalogued,
    sights: list[_Sight],
    relations: list[Relation | None],
    harms: list[Harm | None],
) -> None:
    good = {
        sight.standing: sight.held
        for sight, relation, harm in zip(sights, relations, harms, strict=True)
        if sight.held and not harm and relation in (None, Relation.CURRENT)
    }
    wrong = resized(good, ours)
    harms[:] = [
        Harm.DAMAGED if x.standing in wrong else harm for x, harm in zip(sights, harms, strict=True)
    ]
