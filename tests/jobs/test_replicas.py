"""sync and repair."""

import itertools

import pytest

from ocflstore import LayoutError, RefusedError, Store, repair, sync
from support.files import MIB, cli, cli_json, corpus, corpus_cases, noise, read_folder
from support.jobs import everything, files_of, fill, run, statuses
from support.places import LocalPlace
from support.steps import DIED, run_until
from support.wire import Dead, Wire

NAMES = ("a:1", "b:2", "c:3")


@pytest.fixture
def other(tmp_path):
    return LocalPlace(tmp_path)


@pytest.mark.slow
def test_sync_copies_what_is_missing_byte_for_byte(place, other):
    source, target = fill(other.create()), place.create(layout="0004")
    source.put(noise(9 * MIB), "a:1", name="large", merge=True)
    other.write(f"{source.path('a:1')}/logs/events", "one\n")
    assert run(sync, source, target, dry_run=True)["a:1"].versions == ("v1", "v2", "v3")
    assert list(target) == []
    assert statuses(sync, source, target) == dict.fromkeys(NAMES, "copied")
    assert statuses(sync, source, target) == dict.fromkeys(NAMES, "unchanged")
    source.put(b"four", "a:1", name="small", merge=True)
    other.write(f"{source.path('a:1')}/logs/events", "one\ntwo\n")
    (item,) = run(sync, source, target, ["a:1"]).values()
    assert (item.versions, item.bytes) == (("v4",), 4)
    assert all(files_of(place, name) == files_of(other, name) for name in NAMES)
    source.purge("b:2")
    fill(target, ["c:3"], versions=3)
    assert statuses(sync, source, target) == {"a:1": "unchanged", "b:2": "pending", "c:3": "ahead"}
    assert "b:2" in target
    place.assert_sound()


@pytest.mark.parametrize(
    "victim", ["v2/content/file2", "v2/inventory.json", "inventory.json", "inventory.json.sha512"]
)
def test_sync_never_spreads_damage(local, other, victim):
    source, target = fill(other.create()), local.create()
    other.write(f"{source.path('b:2')}/{victim}", "b:2 X")
    assert statuses(sync, source, target) == {"a:1": "copied", "b:2": "failed", "c:3": "copied"}
    assert "b:2" not in target or target.object("b:2").head == "v1"
    local.assert_sound()


def test_diverged_histories_are_left_alone(local, other):
    source, target = fill(other.create(), ["a:1"]), local.create()
    target.put(b"a:1 1", "a:1", name="file1", message="The same files, from elsewhere")
    before = local.files()
    assert run(sync, source, target)["a:1"].error == "diverged"
    assert local.files() == before
    with pytest.raises(RefusedError, match="same root"):
        sync(source, other.open())


@pytest.mark.parametrize("case", corpus_cases("ocfl-fixtures/1.1/[gw]*-objects/*"))
def test_other_tools_objects_replicate(local, other, case):
    other.create(layout="0002")
    other.delete("ocfl_layout.json")
    original = read_folder(corpus(case))
    for name, data in original.items():
        other.write(f"object/{name}", data)
    target = local.create(layout="0004")
    (item,) = run(sync, other.open(), target).values()
    assert item.status == "copied", item.message
    copied = files_of(local, item.id)
    # A sidecar is written anew, and OCFL says to ignore other folders in a version.
    kept = [path for path in original if "json.sha" not in path and "extra_dir" not in path]
    assert [copied.get(path) for path in kept] == [original[path] for path in kept]
    assert next(target.validate([item.id])).valid
    assert statuses(sync, other.open(), target) == {item.id: "unchanged"}


@pytest.mark.slow
def test_sync_dies_at_every_step_on_disk(tmp_path, other):
    # A journal would gather the segments of every target, and make each round longer.
    source = fill(other.create(jobs=1, journal=False), ["a:1"])
    for step in itertools.count(1, 3):
        place = LocalPlace(tmp_path)
        target = place.create(layout="0002", jobs=1)
        outcome = run_until(step, lambda target=target: sync(source, target))
        assert sync(source, target).ok
        assert files_of(place, "a:1") == files_of(other, "a:1")
        place.assert_sound()
        if outcome != DIED:
            break
    assert step > 50


@pytest.mark.long
def test_sync_dies_before_every_write_on_s3(seaweed, other, expired, stride):
    source = fill(other.create(jobs=1, journal=False), ["a:1"])
    target, wire = seaweed.create(layout="0002"), Wire(seaweed)
    for step in itertools.count(1, stride):
        wire.meddle = lambda *_: None
        writer = seaweed.open(s3=wire.options, jobs=1)
        wire.die_before_write(step)
        try:
            sync(source, writer)
            break
        except Dead:
            assert sync(source, target).failures == ()
        assert files_of(seaweed, "a:1") == files_of(other, "a:1")
        seaweed.assert_sound()
        target.purge("a:1")
    assert step > 12


DAMAGE = {
    "flipped": {"v1/content/file1": b"b:2 X"},
    "missing": {"v2/content/file2": None},
    "a version": {"v1": None},
    "the last version": {"v2": None},
    "root inventory": {"inventory.json": b"{"},
    "root sidecar": {"inventory.json.sha512": b""},
    "old inventory": {"v1/inventory.json": b"{}"},
    "old sidecar": {"v1/inventory.json.sha512": b"0" * 128 + b"  inventory.json\n"},
    "lost old inventory": {"v1/inventory.json": None, "v1/inventory.json.sha512": None},
    "declaration": {"0=ocfl_object_1.1": None},
    "every inventory": dict.fromkeys(
        ("inventory.json", "v1/inventory.json", "v2/inventory.json"), b""
    ),
    "inventory and version": {"inventory.json": None, "v2": None, "v1/content/file1": b""},
    "all but v1": dict.fromkeys(
        ("inventory.json", "inventory.json.sha512", "v2", "0=ocfl_object_1.1")
    ),
    "the object": {"": None},
}


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.parametrize("where", ["local", "moto"])
@pytest.mark.slow
def test_repair_restores_every_byte(request, where, other, kind):
    place = request.getfixturevalue(where)
    replica, store = fill(other.create(), NAMES[:2]), place.create(layout="0002")
    sync(replica, store)
    whole = place.files()
    for name, data in DAMAGE[kind].items():
        path = f"b:2/{name}".rstrip("/")
        place.delete(path) if data is None else place.write(path, data)
    damaged = place.files()
    expected = {"a:1": "sound", "b:2": "repaired"}
    assert statuses(repair, store, replica, dry_run=True) == expected
    assert place.files() == damaged
    assert statuses(repair, store, replica) == expected
    assert place.files() == whole
    place.assert_sound()


HARM = {"inventory.json": b"{", "v1/content/file1": b"wrong", "v2": None}


def _harm(place):
    for name, data in HARM.items():
        place.delete(f"a:1/{name}") if data is None else place.write(f"a:1/{name}", data)


@pytest.mark.slow
def test_repair_dies_at_every_step_on_disk(local, other):
    store, replica = fill(local.create(layout="0002", jobs=1), ["a:1"]), other.create(jobs=1)
    sync(store, replica)
    whole = local.files()
    for step in itertools.count(1, 3):
        _harm(local)
        outcome = run_until(step, lambda: repair(store, replica))
        assert repair(store, replica).ok and local.files() == whole
        if outcome != DIED:
            break
    local.assert_sound()
    assert step > 30


def test_repair_dies_before_every_write_on_s3(seaweed, other, expired, stride):
    store, replica = fill(seaweed.create(layout="0002"), ["a:1"]), other.create()
    sync(store, replica)
    whole, wire = seaweed.files(), Wire(seaweed)
    writer = seaweed.open(s3=wire.options, jobs=1)
    for step in itertools.count(1, stride):
        _harm(seaweed)
        wire.die_before_write(step)
        try:
            assert repair(writer, replica).ok
            break
        except Dead:
            assert repair(store, replica).ok and seaweed.files() == whole
    assert step > 5


def test_repair_takes_only_bytes_that_match(local, other):
    replica, store = fill(other.create(layout="0002")), local.create(layout="0002")
    sync(replica, store)
    local.write("a:1/v1/content/file1", "ours")
    local.write("a:1/v2/content/file2", "ours")
    other.write("a:1/v1/content/file1", "theirs")
    # The replica is a version behind, and must not take this object back to it.
    fill(store, ["b:2"], versions=3)
    local.delete("b:2/v3")
    local.write("b:2/inventory.json", "")
    local.write("c:3/v1/content/stray", "kept")
    before = local.files()
    assert statuses(repair, store, replica) == dict.fromkeys(NAMES, "failed")
    assert local.files() == before | {"a:1/v2/content/file2": b"a:1 2"}
    assert run(repair, store, replica, ["absent"])["absent"].error == "object_not_found"


def test_repair_brings_back_a_version_that_was_rolled_back(local, other):
    replica, store = fill(other.create(), ["a:1"], 1), local.create()
    sync(replica, store)
    fill(replica, ["a:1"])
    assert run(repair, store, replica)["a:1"].versions == ("v2",)
    assert everything(store) == everything(replica)


@pytest.mark.slow
def test_the_command_line(local, tmp_path):
    store = fill(local.create(layout="0003", layout_options={"tupleSize": 2}))
    env, target = {"OCFLSTORE_ROOT": str(local.location)}, tmp_path / "replica"
    cli("sync", target, env=env, expect=3)
    cli("sync", local.location / "inside", "--init", env=env, expect=1)
    assert "would be copied" in cli("sync", target, "--init", "--dry-run", env=env).text
    assert not target.exists()
    assert sorted(line["id"] for line in cli_json("sync", target, "--init", env=env)) == list(NAMES)
    assert Store.open(target).path("a:1") == store.path("a:1")
    local.delete(store.path("a:1"))
    assert "a:1: repaired" in cli("repair", "a:1", "--from", target, env=env).text
    local.assert_sound()


def test_repair_refuses_a_replica_whose_objects_cannot_be_found(local, tmp_path):
    store = local.create()
    replica = Store.create(tmp_path / "replica", layout="0004", layout_options={"tupleSize": 2})
    store.put(b"1", "a:1", name="a")
    assert sync(store, replica).ok
    next((tmp_path / "replica").rglob("config.json")).unlink()
    with pytest.raises(LayoutError, match=r"config\.json is lost"):
        repair(store, replica)
