"""Segments travel between copies that compact by themselves, and none is lost or multiplied."""

import os
from random import Random

import pytest

from ocflstore import audit, repair, sync
from ocflstore.journal import chain
from support.jobs import fill
from support.journals import (
    MARKER,
    MERGED,
    concerns,
    copy_of,
    counted,
    ending_of,
    forget_all,
    happened,
    journal_files,
    segments_in,
    whole_segments,
)
from support.places import LocalPlace
from support.steps import FINISHED, run_until

_MORE_SEEDS = [pytest.param(seed, marks=pytest.mark.thorough) for seed in range(1, 8)]


def three_copies(tmp_path):
    places = [LocalPlace(tmp_path) for _ in range(3)]
    main = fill(places[0].create(), ["a:1"], 1)
    assert all(sync(main, place.create()).ok for place in places[1:])
    return places


def times_stored(place):
    return sum(len(segments_in(*file)) for file in journal_files(place).items())


@pytest.mark.parametrize("place", ["local", "seaweed"], indirect=True)
def test_a_sync_passes_segments_both_ways(place, replica):
    store, other = fill(place.create(), ["a:1"], 1), replica.create()
    assert sync(store, other).ok and audit(store).ok and audit(other).ok and sync(store, other).ok
    assert whole_segments(place) == whole_segments(replica)
    assert counted(place, "check").keys() == {(str(x.location), "a:1") for x in (place, replica)}
    before = journal_files(place), journal_files(replica)
    assert sync(store, other).ok
    assert (journal_files(place), journal_files(replica)) == before


@pytest.mark.posix
@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *_MORE_SEEDS])
def test_no_sequence_of_jobs_and_kills_loses_a_line(tmp_path, eager, seed):
    places, random = three_copies(tmp_path), Random(seed)
    kept = [{} for _ in places]
    finished = dict.fromkeys((str(place.location) for place in places), 0)
    for _ in range(60):
        one, other = random.sample(places, 2)
        job = random.choice([audit, audit, audit, sync, sync, repair])
        stores = [one.open()] if job is audit else [one.open(), other.open()]
        if random.randrange(3):
            assert job(*stores).ok
            finished[str(one.location)] += job is audit
        else:
            run_until(random.randint(1, 25), lambda job=job, stores=stores: job(*stores))
        if not random.randrange(6):
            forget_all()
        for number, place in enumerate(places):
            now = whole_segments(place)
            assert kept[number].items() <= now.items()
            kept[number] = now
    for place in [*places[1:], *places[1:]]:
        assert sync(places[0].open(), place.open()).ok
    forget_all()
    everything = whole_segments(places[0])
    for place in places:
        assert whole_segments(place) == everything
        assert times_stored(place) == len(everything) and len(journal_files(place)) <= 12
        checks = happened(place.open(), "check")
        assert checks == counted(place, "check")
        assert all(checks[name, "a:1"] >= count for name, count in finished.items())
        assert concerns(place.open()) == set()


@pytest.mark.posix
@pytest.mark.slow
def test_a_killed_first_sync_leaves_no_gap_however_the_source_was_merged(
    local, tmp_path, monkeypatch
):
    def every_other(self, copies):
        """As happens when large and small segments take turns."""
        if len(loose := [part for part in self.history if len(part.head.holds) == 1]) < 5:
            return []
        in_order = [next(part for part in loose if not part.head.after)]
        for _ in range(2):
            in_order += [part for part in loose if part.head.after == [in_order[-1].name.label]]
        return in_order[::2]

    store = local.create()
    with monkeypatch.context() as patch:
        patch.setattr(chain.Chain, "to_merge", every_other)
        for _ in range(5):
            assert audit(store).ok
    assert MERGED in map(ending_of, journal_files(local))
    for step in range(1, 100, 2):
        replica = LocalPlace(tmp_path)
        other = replica.create()
        outcome = run_until(step, lambda other=other: sync(store, other))
        if whole_segments(replica) and outcome == FINISHED:
            break
    assert whole_segments(replica) == whole_segments(local)


@pytest.mark.long
@pytest.mark.slow
def test_the_files_stay_few_with_three_copies_and_some_dead_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(chain, "_SMALLEST_FOR_SNAPSHOT", 1000)
    places = three_copies(tmp_path)
    main, *others = (place.open() for place in places)
    for night in range(42):
        if night >= 20 and night % 3 == 0:  # The disk was replaced by a plain copy.
            os.utime(places[night % 2 + 1].location / MARKER)
        assert audit(main).ok
        assert all(audit(other).ok and sync(main, other).ok for other in others)
        assert all(len(journal_files(place)) <= 60 for place in places)
    assert len(set(map(copy_of, journal_files(places[0])))) == 10
    assert sum(counted(places[2], "check").values()) == 3 * 42
    assert times_stored(places[0]) == len(whole_segments(places[0]))
