"""Jobs that are killed, meet errors or overlap never damage the journal."""

import errno
import itertools
import os
import shutil
import time
import traceback
from contextlib import suppress

import pytest

from ocflstore import RootNotFoundError, audit, repair, status, sync
from ocflstore.jobs import journaling
from ocflstore.jobs.audit import checks
from support.jobs import fill
from support.journals import (
    MARKER,
    PREFIX,
    concerns,
    counted,
    faults,
    forget_all,
    happened,
    journal_files,
    whole_segments,
)
from support.places import LocalPlace
from support.steps import DIED, FINISHED, run_until

pytestmark = [pytest.mark.posix, pytest.mark.slow]


def _audited(place, times=1, **options):
    store = fill(place.create(layout="0002", **options), ["a:1"], 1)
    assert all(audit(store).ok for _ in range(times))
    return store


def auditing(main, other):
    store = _audited(main)
    return lambda: audit(store)


def compacting(main, other):
    store = _audited(main, 3)
    return lambda: audit(store)


def syncing(main, other):
    store, target = _audited(main, 3), other.create()
    assert sync(store, target).ok and audit(target).ok and audit(store).ok
    return lambda: sync(store, target)


def repairing(main, other):
    store, source = _audited(main), other.create()
    assert sync(store, source).ok and audit(source).ok
    main.write("a:1/v1/content/file1", b"wrong")
    assert not audit(store).ok
    return lambda: repair(store, source)


def upgrading(main, other):
    store = _audited(main, 2, journal=False)
    return lambda: store.upgrade(journal=True)


def _segments(places):
    return [whole_segments(place) for place in places]


def _trial(tmp_path, prepare, fault, steps):
    """The index survives every other interruption."""
    for turn, step in enumerate(steps):
        places = main, _ = LocalPlace(tmp_path), LocalPlace(tmp_path)
        action = prepare(*places)
        before, checks = _segments(places), happened(main.open(), "check")
        outcome = run_until(step, action, fault)
        for old, new in zip(before, _segments(places), strict=True):
            assert old.items() <= new.items(), step
        if turn % 2:
            _forget_the_index()
        assert not any(code.startswith("journal") for code in concerns(main.open())), step
        action()
        assert audit(main.open()).ok, step
        forget_all()
        assert status(main.open()).verdict == "good", step
        assert checks < counted(main, "check") == happened(main.open(), "check"), step
        if outcome == FINISHED:
            return turn
    raise AssertionError("the job never finished")


def _forget_the_index():
    shutil.rmtree(os.path.join(os.environ["XDG_CACHE_HOME"], "ocflstore", "catalogues"))


JOBS = [auditing, compacting, syncing, repairing, upgrading]


@pytest.mark.parametrize("prepare", [compacting, syncing])
def test_a_job_is_killed_at_some_steps(tmp_path, eager, prepare):
    assert _trial(tmp_path, prepare, None, itertools.count(3, 7)) > 1


@pytest.mark.long
@pytest.mark.parametrize("fault", [None, errno.ENOSPC], ids=["killed", "full"])
@pytest.mark.parametrize("prepare", JOBS)
def test_a_job_is_stopped_at_every_step(tmp_path, eager, prepare, fault, stride):
    few_steps = {auditing: 1, compacting: 1 if fault is None else stride}
    every = few_steps.get(prepare, 3 * stride - 2 if prepare is repairing else stride)
    assert _trial(tmp_path, prepare, fault, itertools.count(1, every)) > 1


@pytest.mark.thorough
@pytest.mark.parametrize("prepare", JOBS)
def test_a_job_is_killed_at_every_step_with_the_other_fate_of_the_index(tmp_path, eager, prepare):
    assert _trial(tmp_path, prepare, None, itertools.count(2)) > 1


def test_a_root_whose_making_was_killed_has_a_journal_once_it_is_a_root(tmp_path):
    for step in itertools.count(1):
        place = LocalPlace(tmp_path)
        outcome = run_until(step, place.create)
        with suppress(RootNotFoundError):
            place.open()
            assert (place.location / MARKER).exists()
        if step % 4 == 0 or outcome == FINISHED:
            assert audit(place.create(exist_ok=True)).ok and whole_segments(place)
        if outcome == FINISHED:
            break


@pytest.mark.parametrize("has_index", [True, False])
def test_a_long_audit_that_is_killed_keeps_its_earlier_checks(local, monkeypatch, has_index):
    store, seen = fill(local.create(), versions=1), itertools.count(1)
    monkeypatch.setattr(checks, "_SAVE_SECONDS", -1)
    monkeypatch.setattr(journaling, "SEGMENT_SECONDS", 1e9 if has_index else -1)

    def action():
        audit(store, on_item=lambda item: next(seen) == 3 and os._exit(DIED))

    assert run_until(0, action) == DIED
    if not has_index:
        forget_all()
    assert audit(store, older_than=86400).counts == {"valid": 1}
    assert list(counted(local, "check").values()) == [1, 1, 1]


def test_what_a_killed_writer_left_is_swept_away(local):
    store = _audited(local)
    old, new = (local.location / f"{PREFIX}{name}.unfinished" for name in ("0" * 16, "1" * 16))
    for file in (old, new):
        file.write_bytes(b"half")
    os.utime(old, (0, 0))
    assert audit(store).ok and new.exists() and not old.exists()


def _in_processes(actions):
    def start(action):
        if pid := os.fork():
            return pid
        outcome = 1
        try:
            action()
            outcome = 0
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(outcome)

    codes = [os.waitpid(pid, 0)[1] for pid in [start(action) for action in actions]]
    assert codes == [0] * len(actions), "see the output"


@pytest.mark.parametrize("shares_index", [True, False])
@pytest.mark.parametrize("rounds", [6, pytest.param(25, marks=pytest.mark.thorough)])
def test_audits_overlap_while_they_compact(local, tmp_path, eager, shares_index, rounds):
    _audited(local)

    def worker(number):
        def work():
            if not shares_index:
                os.environ["XDG_CACHE_HOME"] = str(tmp_path / f"cache-{number}")
            # Two checks in one millisecond would give the same line, and count as one.
            time.time = lambda real=time.time: (real() * 1000 // 3 * 3 + number) / 1000
            done = 0
            for _ in range(rounds):
                summary = audit(local.open())
                assert summary.ok, summary.failures
                done += summary.counts.get("valid", 0)
            (tmp_path / f"done-{number}").write_text(str(done))

        return work

    _in_processes([worker(number) for number in range(3)])
    forget_all()
    assert faults(local.open()) == {} and len(journal_files(local)) <= 4
    done = sum(int(file.read_text()) for file in tmp_path.glob("done-*"))
    assert sum(counted(local, "check").values()) == done + 2
