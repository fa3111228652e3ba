"""Which objects each night checks, and what the verdict says once nights are missed."""

import shutil
import time
from collections import Counter
from itertools import chain

import pytest

from ocflstore import Store, audit, night, status, sync
from ocflstore.jobs.night import share
from ocflstore.jobs.night.share import needed_tonight
from support import advice
from support.health import DAY, configure
from support.journals import concerns, forget_all

_CONFIG = """
[roots.main]
url = '{folder}/main'
replicas = {replicas}
policy.check_every = "{days}d"
policy.repair = false

[roots.copy]
url = '{folder}/copy'
policy.check_every = "{copy_days}d"
"""


class Archive:
    def __init__(self, folder, monkeypatch, objects, days=90, copy_days=None):
        self.day, self.folder, clock = 0, folder, time.time
        monkeypatch.setattr(time, "time", lambda: clock() + self.day * DAY)
        monkeypatch.setenv("XDG_CONFIG_HOME", str(folder))
        replicas = ["copy"] if copy_days else []
        settings = {"replicas": replicas, "days": days, "copy_days": copy_days or days}
        configure(_CONFIG.format(folder=folder, **settings))
        self.store = Store.create("@main", layout="0002", jobs=1)
        self.ids = [f"o{number}" for number in range(objects)]
        for name in self.ids:
            self.store.put(name.encode(), name, name="a")
        if copy_days:
            self.replica = Store.create("@copy", layout="0002", jobs=1)
            sync(self.store, self.replica)

    def night(self, after=1):
        """The ids that it checks in any copy, once for each check."""
        self.day += after
        items = []
        self.result = night(self.store, on_item=items.append)
        assert all(step.ok for step in self.result.steps), self.result.text
        return [item.id for item in items if item.status in ("valid", "invalid")]

    def nights(self, count, gap=1):
        found = [self.night(gap) for _ in range(count)]
        assert all(len(ids) == len(set(ids)) for ids in found), "checked twice in a night"
        return found

    def checks_in(self, name):
        steps = (x for x in self.result.steps if (x.name, x.place) == ("audit", name))
        return sum(step.counts.get("valid", 0) for step in steps)


@pytest.fixture
def make(tmp_path, monkeypatch):
    """A night takes one object, and not 25, to be no burden, so that a few show the spreading."""
    monkeypatch.setattr(share, "_FEW", 1)
    return lambda *arguments, **options: Archive(tmp_path, monkeypatch, *arguments, **options)


def checked_once(nights):
    return sorted(name for name, number in Counter(chain(*nights)).items() if number == 1)


def test_objects_that_were_never_checked_are_spread_over_the_first_period(make):
    archive = make(12, days=8)
    nights = archive.nights(4)
    assert archive.result.verdict == "due"
    nights += archive.nights(3)
    assert set().union(*nights) == set(archive.ids) and max(map(len, nights)) <= 3
    assert archive.result.verdict == "good"


def test_a_small_archive_is_checked_at_once(tmp_path, monkeypatch):
    archive = Archive(tmp_path, monkeypatch, 3)
    assert sorted(archive.night()) == archive.ids and archive.result.ok


@pytest.mark.parametrize("gap", [1, 7])
def test_checks_of_one_day_are_spread_and_none_grows_too_old(make, gap):
    archive = make(12, days=8 * gap)
    for _ in range(2):  # These show how often the nights run.
        audit(archive.store)
        archive.night(gap)
    audit(archive.store)
    nights = []
    for _ in range(7):
        nights += archive.nights(1, gap)
        assert archive.result.verdict == "good"
    assert set().union(*nights) == set(archive.ids) and max(map(len, nights)) <= 3


@pytest.mark.parametrize("objects", [900, 90_000])
def test_the_pace_settles_at_about_a_ninetieth(objects):
    waiting, paces = Counter({88: objects}), []
    for today in range(270):
        left = [(day - today, number) for day, number in sorted(waiting.items())]
        assert left[0][0] > 0, "a check is late"
        paces.append(pace := needed_tonight(left, 90))
        for day in sorted(waiting):
            waiting[day] -= (taken := min(pace, waiting[day]))
            pace -= taken
        waiting = +waiting + Counter({today + 89: paces[-1]})
    assert objects // 90 <= min(paces) and max(paces) <= objects // 88 + 1


def test_after_a_pause_a_night_reads_four_shares_at_most(make):
    archive = make(12, days=12)
    audit(archive.store)
    archive.nights(3)
    nights = [archive.night(after=100), *archive.nights(2)]
    assert list(map(len, nights)) == [4, 4, 4] and checked_once(nights) == sorted(archive.ids)
    assert archive.result.verdict == "good"


def test_a_replica_keeps_its_own_period(make):
    archive = make(6, days=90, copy_days=4)
    for store in (archive.store, archive.replica):
        audit(store)
    checks = Counter()
    for _ in range(5):
        archive.night()
        checks.update({name: archive.checks_in(name) for name in ("@main", "@copy")})
        assert archive.result.verdict == "good"
    assert checks["@main"] == 0 and checks["@copy"] >= 6


def test_a_second_night_on_one_day_repeats_no_check_and_keeps_the_schedule(make):
    archive = make(12, days=8)
    audit(archive.store)
    archive.night()
    nights = [archive.night(), *(archive.night(after=0) for _ in range(3))]
    assert nights[0] and checked_once(nights) == sorted(chain(*nights))
    archive.day += 2
    assert "night-missed" not in concerns(archive.store)


def test_news_is_checked_at_once_and_only_once(make):
    archive = make(2)
    audit(archive.store)
    archive.night()
    for name in ("o0", "x", "y", "z"):
        archive.store.put(b"news", name, name="a")
    assert sorted(archive.night()) == ["o0", "x", "y", "z"] and archive.result.ok


def test_a_failure_that_is_also_due_is_checked_once(make):
    archive = make(2, days=1)
    audit(archive.store)
    (archive.folder / "main/o0/v1/content/a").write_bytes(b"??")
    assert [sorted(ids) for ids in archive.nights(2)] == [archive.ids] * 2


# Missed nights.


@pytest.fixture
def idle(make):
    """Its last night was two days ago, so that only one has been missed."""
    archive = make(1, copy_days=90)
    archive.night()
    archive.day += 2
    return archive


def test_two_missed_nights_show_on_another_machine_and_in_a_replica_alone(idle):
    assert concerns(idle.store) == set()
    idle.day += 1
    forget_all()
    assert concerns(idle.store) == {"night-missed"} and status(idle.store).verdict == "due"
    forget_all()
    shutil.rmtree(idle.folder / "main")
    assert concerns(Store.open(idle.folder / "copy")) == {"night-missed"}


def test_a_cached_status_notices_missed_nights(idle):
    assert concerns(idle.store, cached=True) == set()
    idle.day += 1
    assert concerns(idle.store, cached=True) == {"night-missed"}


def test_the_advice_clears_missed_nights(idle):
    idle.day += 1
    (concern,) = status(idle.store).concerns
    assert [advice.paste(command).code for command in concern.advice] == [0]
    assert concerns(idle.store) == concerns(idle.replica) == set()


def test_nights_may_be_ended_on_purpose(idle):
    idle.day += 1
    audit(idle.store, accept_gaps=True)
    assert concerns(idle.replica) == {"night-missed"}
    audit(idle.replica, accept_gaps=True)
    idle.day += 30
    assert concerns(idle.store) == concerns(idle.replica) == set()


def test_weekly_nights_are_missed_after_weeks(make):
    archive = make(1)
    archive.nights(3, gap=7)
    archive.day += 14
    assert concerns(archive.store) == set()
    archive.day += 7
    assert concerns(archive.store) == {"night-missed"}
