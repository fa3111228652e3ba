"""Nights that are killed at each step, and whose ground shifts while they run."""

import itertools
import os
import shutil
import threading
import time
from pathlib import Path

import pytest

from ocflstore import status
from ocflstore.jobs.night import drops, watchdog
from support.files import contents, read_folder
from support.night_site import Site, codes, failed, step
from support.oracle import assert_sound
from support.steps import DIED, FINISHED, run_until


def eventful(folder, monkeypatch):
    """A night here has a delivery, damage, a takedown and a renaming to deal with."""
    folder.mkdir()
    for name in ("XDG_STATE_HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(folder / "home"))
    site = Site(folder, "abc", apply_removals=True, notify=None)
    site.rot("main", "a")
    site.main.purge("b", reason="asked")
    site.main.rename("c", "d")
    site.deliver("letters")
    return site


@pytest.mark.posix
@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "gap"),
    [
        pytest.param(7, 41, marks=pytest.mark.thorough),
        *(pytest.param(first, 12, marks=pytest.mark.thorough) for first in range(1, 13)),
    ],
)
def test_a_night_that_is_killed_at_any_step_is_simply_run_again(tmp_path, monkeypatch, first, gap):
    for number in itertools.count(first, gap):
        site = eventful(tmp_path / str(number), monkeypatch)
        outcome = run_until(number, site.good_night)
        assert outcome in (DIED, FINISHED)
        result = site.night()
        assert result.ok, f"step {number}: {result.text}"
        assert read_folder(site.done) == {"letters/letter.txt": b"Dear Ada"}, number
        assert read_folder(site.drop).keys() <= {".ocflstore-lock"}, number
        assert "@second" in (site.receipts / "letters.txt").read_text(), number
        for name, store in site.stores.items():
            assert sorted(store) == ["a", "d", "letters"], number
            assert contents(store, "a") == {"file": b"a"}, number
            assert len(store.object("letters").log()) == 1, number
            assert_sound(site.folder / name)
        shutil.rmtree(site.folder)
        if outcome == FINISHED:
            break
    assert number > 50


@pytest.mark.parametrize("left", ["extensions", "extensions/ocflstore-work"])
def test_the_empty_folders_of_a_killed_writer_are_no_fault(tmp_path, left):
    site = Site(tmp_path)
    for root in site.roots:
        (tmp_path / root / left).mkdir(parents=True, exist_ok=True)
    assert not site.good_night().needs_telling


def when_storing_begins(action):
    """The second copy's walk has then ended, and no delivery has been read."""
    real = drops.take_in
    return drops, "take_in", lambda *arguments: (action(), real(*arguments))[1]


def test_a_version_stored_since_the_walk_is_not_released_on_older_checks(tmp_path, monkeypatch):
    """Another run stores the delivery, so this one finds it unchanged."""
    site = Site(tmp_path, ["letters"], check_every="90d")
    site.good_night()
    site.deliver("letters")
    # On disks, a small archive's sync visits every object, which would hide a stale walk.
    monkeypatch.setattr("ocflstore.jobs.night.mending._VISITED_WHOLE", 0)
    store = when_storing_begins(lambda: site.main.put(site.drop / "letters", "letters"))
    monkeypatch.setattr(*store)
    result = site.good_night()
    assert step(result, "ingest").counts == {"unchanged": 1}
    assert os.listdir(site.done) == ["letters"]
    assert contents(site.second, "letters") == {"letter.txt": b"Dear Ada"}


@pytest.mark.long
def test_a_replica_that_goes_away_meanwhile_is_not_made_again(tmp_path, monkeypatch):
    site = Site(tmp_path, "a")
    site.deliver("letters")
    monkeypatch.setattr(*when_storing_begins(lambda: site.unmount("second")))
    result = site.night()
    assert not result.ok and result.verdict == "attention", result.text
    assert step(result, "audit", "@main").counts == {"valid": 2}
    assert not any(place == "@main" for _, place in failed(result)), result.text
    assert not (tmp_path / "second").exists() and os.listdir(site.drop) == ["letters"]


@pytest.mark.posix
@pytest.mark.slow
@pytest.mark.long
def test_a_drop_folder_that_hangs_stops_no_other(tmp_path, monkeypatch):
    site = Site(tmp_path, "a")
    dead, is_over = tmp_path / "dead", threading.Event()
    dead.mkdir()
    site.drops.insert(0, {"folder": dead})
    site.set()
    site.deliver("letters")

    def hanging(call):
        def wrapper(path, *arguments, **keywords):
            if str(dead) in str(path):
                is_over.wait()
            return call(path, *arguments, **keywords)

        return wrapper

    for name in ("stat", "lstat", "scandir"):
        monkeypatch.setattr(os, name, hanging(getattr(os, name)))
    monkeypatch.setattr(watchdog, "_MOST_PATIENCE", 1)
    monkeypatch.setattr(watchdog, "_TICK_SECONDS", 0.02)
    try:
        result = site.night()
    finally:
        is_over.set()
        while watchdog.has_left_threads():
            time.sleep(0.01)
    assert failed(result) == [("ingest", str(dead))] and result.verdict == "good", result.text
    assert os.listdir(site.done) == ["letters"]
    assert f"{dead} did not answer" in site.notices()[0]["text"]


@pytest.mark.parametrize("root", ["main", "second"])
@pytest.mark.long
def test_a_renaming_reaches_every_copy_with_its_hold(tmp_path, root):
    site = Site(tmp_path, "ab", others={"third": {"url": tmp_path / "third"}})
    site.main.hold(["a"], reason="lawsuit")
    site.good_night()
    site.stores[root].rename("a", "z")
    assert "removal-waits" in codes(site.night())
    site.set(apply_removals=True)
    site.good_night()
    for store in site.stores.values():
        assert sorted(store) == ["b", "z"] and [hold.id for hold in store.holds()] == ["z"]


@pytest.mark.long
def test_a_takedown_does_not_destroy_a_draft_that_only_a_replica_has(tmp_path):
    site = Site(tmp_path, "ab", apply_removals=True)
    site.second.put(b"work", "a", name="file", draft=True)
    site.main.purge("a", reason="asked")
    result = site.night()
    assert not result.ok and "removal-undecided" in codes(result), result.text
    assert contents(site.second, "a") == {"file": b"work"} and list(site.main) == ["b"]


@pytest.mark.long
def test_damaged_caches_do_not_fail_every_night(tmp_path):
    site = Site(tmp_path, "ab")
    site.good_night()
    home = Path(os.environ["XDG_CACHE_HOME"])
    databases = [x for x in home.rglob("*") if x.is_file() and x.read_bytes()[:6] == b"SQLite"]
    assert databases
    for file in databases:  # The first page stays, so that the damage shows only in use.
        data = file.read_bytes()
        file.write_bytes(data[:4096] + b"?" * len(data[4096:]))
    site.night()
    site.good_night()
    assert status(site.main).verdict == "good"
