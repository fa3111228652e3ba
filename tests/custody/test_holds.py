"""A hold keeps an object from every removal, in every copy and under every name."""

import errno
import hashlib
import itertools
import json
import os
import shlex
import shutil
import subprocess
import sys
import threading
import time

import pytest

from ocflstore import (
    CorruptObjectError,
    HeldError,
    NotFoundError,
    ObjectNotFoundError,
    OcflStoreError,
    UsageError,
    audit,
    migrate,
    repair,
    status,
    sync,
)
from ocflstore.custody import rewriting
from ocflstore.replication.carrying_out import CarryingOut
from ocflstore.root.hold_events import hold_events
from ocflstore.store.store import context_of
from ocflstore.upkeep import full_disk
from support.copies import ONE, TWO, Copy, carried_out, codes, in_step, synced
from support.files import PROJECT, cli, cli_json
from support.jobs import everything, fill
from support.places import LocalPlace
from support.steps import DIED, run_until
from support.wire import Dead, Wire

REMOVALS = {
    "purge": lambda store, name, **options: store.purge(name, **options),
    "erase": lambda store, name, **options: store.erase(name, ["file2"], **options),
    "rollback": lambda store, name, **options: store.rollback(name, 1, **options),
}
SHARD = f"ocflstore-removals-holds-{hashlib.sha256(b'a:1').hexdigest()[:2]}.jsonl"


@pytest.fixture
def main(tmp_path):
    copy = Copy(LocalPlace(tmp_path))
    fill(copy.store, ["a:1"])
    return copy


@pytest.fixture
def pair(tmp_path):
    return in_step(LocalPlace(tmp_path), LocalPlace(tmp_path))


def held(store):
    return [hold.id for hold in store.holds()]


def assert_refused(store, name, error=HeldError):
    for remove, dry_run in itertools.product(REMOVALS.values(), (True, False)):
        with pytest.raises(error):
            remove(store, name, dry_run=dry_run)


# In one root.


@pytest.mark.parametrize(
    "place", ["local", "memory", pytest.param("seaweed", marks=pytest.mark.long)], indirect=True
)
def test_no_removal_passes_a_hold_until_it_is_released(store, place):
    fill(store, ["a:1", "b:2"])
    (hold,) = store.hold("a:1", reason="Case 17", user="Ada")
    assert list(store.holds()) == [hold] and (hold.reason, hold.user) == ("Case 17", "Ada")
    before = place.all_files()
    assert_refused(store, "a:1")
    assert place.all_files() == before
    store.purge("b:2")
    assert store.put(b"more", "a:1", name="more", merge=True).version == "v3"
    assert store.release("a:1", reason="Settled")[0].released == (hold,)
    store.purge("a:1")
    assert list(store) == held(store) == []
    assert store.release("a:1", reason="Once more")[0].released == ()


def test_each_hold_ends_on_its_own(main, monkeypatch):
    store = main.store
    (lawsuit,) = store.hold("a:1", reason="lawsuit")
    (retention,) = store.hold("a:1", reason="retention", until="2200-01-01T01:00+01:00")
    assert retention.until == "2200-01-01T00:00:00Z"
    (result,) = store.release("a:1", reason="settled", keys=[lawsuit.key])
    assert (result.released, result.remaining) == ((lawsuit,), (retention,))
    monkeypatch.setattr(time, "time", lambda: 7258118400 - 1)
    assert_refused(store, "a:1")
    monkeypatch.setattr(time, "time", lambda: 7258118400)
    assert held(store) == [] and store.purge("a:1", dry_run=True).versions == 2


def test_a_release_does_not_end_a_later_hold_that_is_just_the_same(pair):
    main, replica = pair
    main.store.hold("a:1", reason="why")
    main.store.release("a:1", reason="why")
    replica.store.hold("a:1", reason="why")
    synced(main, replica)
    assert held(main.store) == held(replica.store) == ["a:1"]


def test_bad_input_changes_nothing(main):
    main.store.hold("a:1", reason="why")
    before = main.place.all_files()
    for error, call, ids, options in [
        (UsageError, "hold", [], {}),
        (UsageError, "hold", ["a:1"], {"reason": " "}),
        (UsageError, "hold", ["a:1"], {"reason": "\udc80"}),
        (UsageError, "hold", ["a:1"], {"until": "2001-01-01"}),
        (UsageError, "hold", ["a:1"], {"until": "7y"}),
        (UsageError, "hold", ["a:1"], {"until": "9999-12-31T23:59-12:00"}),
        (UsageError, "release", ["a:1"], {"reason": None}),
        (ObjectNotFoundError, "hold", ["a:1", "typo"], {}),
        (ObjectNotFoundError, "release", ["a:1", "typo"], {}),
        (NotFoundError, "release", ["a:1"], {"keys": ["typo"]}),
    ]:
        with pytest.raises(error):
            getattr(main.store, call)(ids, **{"reason": "why"} | options)
    assert main.place.all_files() == before


def test_it_follows_renamings_and_leaves_the_old_name_free(main):
    store = main.store
    store.hold("a:1", reason='a "line"\nand ü')
    store.rename("a:1", "b:2")
    store.rename("b:2", "c:3")
    store.put(b"unrelated", "a:1", name="other")
    assert migrate(store, "0004").ok and held(store) == ["c:3"]
    assert store.release("a:1", reason="not that one")[0].released == ()
    store.purge("a:1")
    assert_refused(store, "c:3")
    store.rename("c:3", "a:1")
    assert_refused(store, "a:1")
    store.rename("a:1", "d:4")
    store.release("d:4", reason="done")
    found = list(hold_events(context_of(store).root, "d:4"))
    assert [(event.type, event.id) for event in found] == [("hold", "a:1"), ("release", "d:4")]
    assert found == list(hold_events(context_of(store).root))
    assert found[0].detail.endswith('reason: a "line"\nand ü')
    store.purge("d:4")


def test_a_lost_removal_record_does_not_free_a_renamed_object(main):
    main.store.hold("a:1", reason="why")
    main.store.rename("a:1", "b:2")
    for name in main.shards():
        if "holds" not in name:
            main.place.delete(name)
    assert_refused(main.store, "b:2")


def test_a_wreck_can_be_held_in_a_root_without_a_journal(local):
    store = fill(local.create(journal=False), ["a:1"])
    for name in local.all_files():
        if "inventory.json" in name:
            local.delete(name)
    store.hold("a:1", reason="why")
    with pytest.raises(HeldError):
        store.purge("a:1")
    assert held(store) == ["a:1"]


def test_a_draft_is_not_held_and_the_hold_says_so(main):
    main.store.put(b"drafted", "a:1", name="new", merge=True, draft=True)
    assert codes(main.store.hold("a:1", reason="why")[0]) == ["mutable-head"]
    assert main.store.discard("a:1").discarded and main.has(TWO)


def test_a_full_disk_is_no_way_round(main, monkeypatch):
    main.store.hold("a:1", reason="why")
    with pytest.raises(HeldError):  # as if the hold had come after the purge's first look
        full_disk.set_aside(context_of(main.store).root, "a:1")

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "mkdir", full)
    with pytest.raises(HeldError):
        main.store.purge("a:1")
    assert main.has(ONE)


# Races.


def test_a_hold_waits_for_a_removal_that_has_the_lock(main, monkeypatch):
    outcomes, check = [], rewriting.root_fingerprint

    def hold():
        try:
            outcomes.append(main.place.open().hold("a:1", reason="late"))
        except OcflStoreError as error:
            outcomes.append(type(error))

    def meanwhile(transaction):
        thread.start()
        thread.join(0.2)
        return check(transaction)

    thread = threading.Thread(target=hold)
    monkeypatch.setattr(rewriting, "root_fingerprint", meanwhile)
    main.store.purge("a:1")
    thread.join()
    assert outcomes == [ObjectNotFoundError] and held(main.store) == []


@pytest.mark.parametrize("name", REMOVALS)
def test_a_plan_that_is_written_after_a_hold_has_arrived_is_dropped(pair, monkeypatch, name):
    main, replica = pair
    replica.store.hold("a:1", reason="why")
    before, check = everything(main.store), rewriting.root_fingerprint

    def meanwhile(transaction):
        main.place.write(SHARD, replica.shards()[SHARD])
        return check(transaction)

    monkeypatch.setattr(rewriting, "root_fingerprint", meanwhile)
    with pytest.raises(HeldError):
        REMOVALS[name](main.store, "a:1")
    assert everything(main.store) == before and list(main.shards()) == [SHARD]
    main.place.assert_sound()


def test_a_hold_after_the_decision_stops_a_sync(pair, monkeypatch):
    main, replica = pair
    main.store.rename("a:1", "b:2")
    main.store.purge("b:2")
    purge = CarryingOut.purge

    def late(self, route):
        replica.store.hold("a:1", reason="just in time")
        return purge(self, route)

    monkeypatch.setattr(CarryingOut, "purge", late)
    assert carried_out(main, replica)["a:1"].error == "held" and replica.has(ONE)


# Between copies.


@pytest.mark.parametrize("name", REMOVALS)
def test_a_replica_keeps_what_a_source_that_had_not_heard_has_removed(pair, name):
    main, replica = pair
    replica.store.hold("a:1", reason="Case 17")
    REMOVALS[name](main.store, "a:1")
    foreseen = synced(main, replica, apply_removals=True, dry_run=True)["a:1"]
    assert foreseen.error == "held" and SHARD not in main.shards()
    item = synced(main, replica)["a:1"]
    assert (item.status, item.error) == ("pending", None) and "Case 17" in item.findings[0].message
    assert carried_out(main, replica)["a:1"].error == "held" and replica.has(TWO)
    assert status(main.store, replicas=[replica.store]).copies[-1].pending == 1
    (hold,) = main.store.holds()
    assert hold.present == (name != "purge")
    main.store.release("a:1", reason="Settled")
    assert carried_out(main, replica)["a:1"].status == "removed" and not replica.has(TWO)
    assert held(replica.store) == [] and audit(replica.store).ok


def test_repair_brings_back_what_only_the_replica_had_held(pair):
    main, replica = pair
    replica.store.hold("a:1", reason="why")
    main.store.purge("a:1", reason="by mistake")
    assert repair(main.store, replica.store, ["a:1"]).ok and main.has(ONE)
    assert_refused(main.store, "a:1")
    assert carried_out(main, replica)["a:1"].ok


def test_a_hold_in_the_source_keeps_what_the_replica_still_has(pair):
    main, replica = pair
    main.store.erase("a:1", ["file1"])
    main.store.hold("a:1", reason="why")
    assert carried_out(main, replica)["a:1"].error == "held" and replica.has(ONE)
    assert repair(replica.store, main.store).ok and replica.has(ONE)


def test_a_release_outlives_its_object(pair):
    main, replica = pair
    main.store.hold("a:1", reason="why")
    synced(main, replica)
    main.store.release("a:1", reason="done")
    main.store.purge("a:1")
    assert carried_out(main, replica, "a:1")["a:1"].status == "removed"


@pytest.mark.parametrize("ids", [None, ["a:1"]])
@pytest.mark.parametrize("job", [sync, repair])
def test_lines_pass_both_ways(pair, job, ids):
    main, replica = pair
    main.store.hold("a:1", reason="here")
    replica.store.hold("a:1", reason="there")
    assert job(main.store, replica.store, ids).ok
    for copy in pair:
        assert sorted(hold.reason for hold in copy.store.holds()) == ["here", "there"]


def test_a_named_sync_tells_of_no_other_object(pair):
    main, replica = pair
    neighbours = (f"b:{n}" for n in itertools.count())
    other = next(
        x for x in neighbours if hashlib.sha256(x.encode()).hexdigest()[:2] == SHARD[-8:-6]
    )
    fill(main.store, [other], 1).hold(["a:1", other], reason="why")
    synced(main, replica, "a:1")
    assert held(replica.store) == ["a:1"]


@pytest.mark.parametrize("when", ["before", "after", "in the replica"])
def test_both_names_are_held_until_the_renaming_is_carried_out(pair, when):
    main, replica = pair
    if when != "after":
        (main if when == "before" else replica).store.hold("a:1", reason="why")
    main.store.rename("a:1", "b:2")
    if when == "after":
        main.store.hold("b:2", reason="why")
    synced(main, replica)
    assert held(main.store) == ["b:2"] and held(replica.store) == ["a:1", "b:2"]
    for name in ("a:1", "b:2"):
        with pytest.raises(HeldError):
            replica.store.purge(name)
    assert carried_out(main, replica)["a:1"].status == "removed"
    assert held(replica.store) == ["b:2"]
    synced(main, replica)
    settled = [copy.shards() for copy in pair]
    synced(main, replica)
    assert [copy.shards() for copy in pair] == settled


@pytest.mark.parametrize("holder", [0, 1])
def test_a_copy_under_the_new_name_is_held_although_it_broke_off(pair, holder):
    main, replica = pair
    pair[holder].store.hold("a:1", reason="why")
    main.store.rename("a:1", "b:2")
    main.rot("b:2", "v2/content/file2")
    assert not synced(main, replica)["b:2"].ok and len(replica.store.object("b:2").log()) == 1
    with pytest.raises(HeldError):
        replica.store.purge("b:2")


def test_an_erasure_does_not_slip_through_behind_a_renaming(pair):
    main, replica = pair
    replica.store.hold("a:1", reason="why")
    main.store.erase("a:1", ["file1"])
    main.store.rename("a:1", "b:2")
    assert carried_out(main, replica)["a:1"].error == "held" and replica.has(ONE)
    assert_refused(main.store, "b:2")


def test_a_draft_is_not_dropped_for_a_removal(pair):
    main, replica = pair
    main.store.put(b"drafted", "a:1", name="new", merge=True, draft=True)
    synced(main, replica)
    main.store.commit("a:1")
    main.store.rollback("a:1", 2)
    replica.store.hold("a:1", reason="why")
    assert carried_out(main, replica)["a:1"].error == "held" and replica.has(b"drafted")
    main.store.rename("a:1", "b:2")
    assert carried_out(main, replica)["a:1"].error == "held" and replica.has(b"drafted")


def test_diverged_copies_can_be_reconciled_and_stay_held(pair):
    main, replica = pair
    main.store.put(b"ours", "a:1", name="ours", merge=True)
    replica.store.put(b"theirs", "a:1", name="theirs", merge=True)
    main.store.hold("a:1", reason="why")
    assert repair(main.store, replica.store, ["a:1"], reconcile=True).ok
    assert sync(main.store, replica.store).ok
    for copy in pair:
        assert copy.has(b"ours") and copy.has(b"theirs")
        assert_refused(copy.store, "a:1")


def test_a_source_that_cannot_be_told_is_named(pair):
    main, replica = pair
    replica.store.hold("a:1", reason="why")
    main.place.write("extensions/ocflstore-work", b"no folder can be made here")
    assert "record-behind" in codes(synced(main, replica)[""])


# Damage.

HARMS = {
    "cut off": lambda data: data[:-60],
    "in the check": lambda data: data[:14] + b"x" + data[15:],
    "in the id": lambda data: data.replace(b"a:1", b"a:2"),
    "between lines": lambda data: data.replace(b"\n", b"\0", 1),
}


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_line_fails_safe_and_is_mended_from_a_replica(pair, harm):
    main, replica = pair
    main.store.hold("a:1", reason="first")
    main.store.release("a:1", reason="over")
    main.store.hold("a:1", reason="second")
    synced(main, replica)
    sound = main.shards()[SHARD]
    main.place.write(SHARD, HARMS[harm](sound))
    assert_refused(main.store, "a:1", (HeldError, CorruptObjectError))
    with pytest.raises(CorruptObjectError):
        held(main.store)
    assert "record-damaged" in codes(list(main.store.validate())[-1])
    assert not audit(main.store).ok
    assert repair(main.store, replica.store).ok and audit(main.store).ok
    assert sorted(main.shards()[SHARD].splitlines()) == sorted(sound.splitlines())


def test_a_line_that_no_replica_has_stays_and_stops_a_sync(pair):
    main, replica = pair
    replica.store.hold("a:1", reason="why")
    replica.place.write(SHARD, damaged := replica.shards()[SHARD][:-60])
    main.store.purge("a:1")
    items = carried_out(main, replica)
    assert items["a:1"].error == "corrupt_object" and codes(items[""]) == ["record-damaged"]
    assert replica.has(ONE) and replica.shards() == {SHARD: damaged}
    replica.place.delete(SHARD)
    assert carried_out(main, replica)["a:1"].status == "removed"


# Deaths.

ACTS = {
    "hold": lambda store: store.hold("a:1", reason="why"),
    "release": lambda store: store.release("a:1", reason="why"),
}


@pytest.fixture(params=ACTS)
def trial(request, main):
    if request.param == "release":
        ACTS["hold"](main.store)
    return request.param, main.place.location


def check_after_death(name, place):
    store = place.open()
    if held(store):  # This raises if a line is damaged.
        with pytest.raises(HeldError):
            store.purge("a:1")
    ACTS[name](store)
    assert bool(held(store)) == (name == "hold")
    assert not any(result.problems for result in store.recover())
    assert all(result.valid for result in store.validate())


@pytest.mark.slow
@pytest.mark.posix
def test_death_at_every_step_on_a_disk(trial, tmp_path):
    name, template = trial
    for step in itertools.count(1):
        place = LocalPlace(tmp_path)
        shutil.copytree(template, place.location)
        outcome = run_until(step, lambda place=place: ACTS[name](place.open(jobs=1)))
        check_after_death(name, place)
        if outcome != DIED:
            break
    assert step > 5


@pytest.mark.long
def test_death_before_every_write_in_a_bucket(trial, seaweed, expired, stride):
    name, template = trial
    for step in itertools.count(1, min(stride, 3)):
        place = seaweed.elsewhere()
        place.upload(template)
        wire = Wire(place)
        writer = place.open(s3=wire.options, jobs=1)
        wire.die_before_write(step)
        try:
            ACTS[name](writer)
            break
        except Dead:
            check_after_death(name, place)
    assert step > 2


@pytest.mark.parametrize(
    "name", ["purge", "rollback", pytest.param("erase", marks=pytest.mark.thorough)]
)
@pytest.mark.long
def test_a_hold_after_a_killed_removal_keeps_what_it_found(main, tmp_path, stride, name):
    outcomes = set()
    for step in itertools.count(1, stride):
        place = LocalPlace(tmp_path)
        shutil.copytree(main.place.location, place.location)
        outcome = run_until(step, lambda place=place: REMOVALS[name](place.open(jobs=1), "a:1"))
        store = place.open()
        try:
            store.hold("a:1", reason="why")
        except ObjectNotFoundError:
            assert name == "purge"
        found = everything(store)
        store.recover()
        assert everything(store) == found and held(store) == list(store)
        assert all(result.valid for result in store.validate())
        outcomes.add(TWO in place.all_files().values())
        if outcome != DIED:
            break
    assert outcomes == {True, False}


# The command, and releases.


@pytest.mark.slow
def test_the_command(main):
    root = ("--root", main.place.location)
    cli("hold", "a:1", *root, expect=2)
    (placed,) = cli_json("hold", "a:1", "--reason", "Case\x1b 17", "--until", "2200", *root)
    assert placed.keys() >= {"id", "key", "reason", "until", "time", "user", "address", "present"}
    listing = cli("hold", *root).text
    assert placed["key"] in listing and "\x1b" not in listing
    (failure,) = cli_json("purge", "a:1", "--yes", *root, expect=1)
    assert failure["error"] == "held"
    _, *advice = shlex.split(failure["message"].partition("may go: ")[2])
    assert cli_json(*advice)[0]["released"] == [placed]


@pytest.mark.slow
def test_release_1_1_0_leaves_holds_alone_and_its_renaming_is_followed(second_release, pair):
    main, replica = pair
    main.store.hold("a:1", reason="here")
    replica.store.hold("a:1", reason="there")
    code = """import sys; from ocflstore import Store, sync
main, replica = map(Store.open, sys.argv[1:]); main.rename('a:1', 'b:2')
assert sync(main, replica, apply_removals=True).ok and all(x.valid for x in main.validate())"""
    command = [sys.executable, "-P", "-c", code, *(copy.place.location for copy in pair)]
    subprocess.run(command, env=os.environ | second_release, check=True)
    assert [(x.id, x.reason) for x in replica.store.holds()] == [("b:2", "there")]
    assert_refused(main.store, "b:2")


def test_stored_holds_stay_in_force(local):
    stored = json.loads((PROJECT / "tests/releases/6-holds.json").read_text())
    for path, text in stored["root"].items():
        local.write(path, text.encode())
    found = [(hold.id, hold.reason, hold.until) for hold in local.open().holds()]
    assert found == [("held", "Retention", "2200-01-01T00:00:00Z"), ("renamed", "Case 17", None)]
