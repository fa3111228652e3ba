"""The removal record: how the jobs read it, and the events that it is part of."""

import json
import os
from pathlib import Path

import pytest
from lxml import etree

from ocflstore import (
    CorruptObjectError,
    ObjectNotFoundError,
    Store,
    audit,
    events,
    ingest,
    repair,
    status,
    sync,
)
from support.files import PROJECT, cli, cli_json, contents, corpus, make_folder, read_folder
from support.jobs import everything, fill, run, statuses
from support.places import LocalPlace

REMOVALS = {
    "purge": lambda store: store.purge("a:1"),
    "erasure": lambda store: store.erase("a:1", ["file1"]),
    "rollback": lambda store: store.rollback("a:1", 1),
    "rename": lambda store: store.rename("a:1", "z:9"),
    "several": lambda store: (
        store.erase("a:1", ["file2"]),
        store.put(b"new", "a:1", name="new"),
        store.rollback("a:1", 2),
        store.put(b"newer", "a:1", name="newer"),
    ),
    "purge and put": lambda store: (store.purge("a:1"), store.put(b"new", "a:1", name="new")),
}


@pytest.fixture
def pair(local, tmp_path):
    store, replica = fill(local.create(), ["a:1", "b:2"]), Store.create(tmp_path / "replica")
    assert sync(store, replica).ok and audit(store).ok and audit(replica).ok
    return store, replica


@pytest.fixture
def other(tmp_path):
    return LocalPlace(tmp_path)


def codes(item):
    return [finding.code for finding in item.findings]


def shard(local):
    (name,) = (path for path in local.all_files() if path.startswith("ocflstore-removals-"))
    return name


@pytest.mark.parametrize("name", REMOVALS)
@pytest.mark.slow
def test_the_jobs_tell_a_removal_from_a_loss(local, pair, name):
    store, replica = pair
    kept = everything(replica)["a:1"]
    REMOVALS[name](store)
    after = everything(store)
    assert audit(store, older_than=3600).ok and audit(store).counts == {"valid": len(after)}
    assert repair(store, replica).ok and everything(store) == after
    for options in ({}, {}, {"apply_removals": True, "dry_run": True}):
        item = run(sync, store, replica, **options)["a:1"]
        assert (item.status, codes(item)) == (
            ("removed", []) if options else ("pending", ["removal-pending"])
        )
    assert not sync(store, replica, strict=True).ok and everything(replica)["a:1"] == kept
    assert {event.type for event in events(replica, "a:1")} == {"deposit", "copy", "check"}
    assert run(sync, store, replica, apply_removals=True)["a:1"].status == "removed"
    assert everything(replica) == after and audit(replica).ok
    assert set(statuses(sync, store, replica).values()) == {"unchanged"}
    assert all(result.valid for result in replica.validate())


def test_removals_reach_a_bucket(moto, local):
    store, replica = fill(local.create()), moto.create(layout="0003")
    assert sync(store, replica).ok and audit(replica).ok
    store.erase("a:1", ["file1"])
    store.rename("b:2", "z:9")
    store.purge("c:3")
    assert sync(store, replica).counts == {"pending": 3, "copied": 1}
    assert sync(store, replica, apply_removals=True).ok and audit(replica).ok
    assert everything(replica) == everything(store)
    moto.assert_sound()


def test_only_that_exact_change_is_accepted(local, pair):
    store, replica = pair
    store.put(b"3", "a:1", name="third", merge=True)
    assert sync(store, replica).ok and audit(store).ok
    # It loses its head, and is erased from before anyone notices.
    local.delete(f"{store.path('a:1')}/v3")
    for name in ("inventory.json", "inventory.json.sha512"):
        local.write(
            f"{store.path('a:1')}/{name}", local.all_files()[f"{store.path('a:1')}/v2/{name}"]
        )
    store.erase("a:1", ["file1"])
    # And this one is lost after it was renamed.
    store.rename("b:2", "z:9")
    local.delete("z+")
    assert statuses(audit, store) == {"a:1": "invalid", "b:2": "removed", "z:9": "vanished"}
    before = everything(replica)
    assert len(sync(store, replica, apply_removals=True).failures) == 2
    assert everything(replica) == before


@pytest.mark.parametrize("name", ["purge", "rollback"])
def test_a_named_repair_undoes_a_removal(local, pair, name):
    store, replica = pair
    REMOVALS[name](store)
    item = run(repair, store, replica, ["a:1"])["a:1"]
    assert (item.status, codes(item)) == ("repaired", ["taken-down"])
    assert everything(store) == everything(replica) and audit(store).ok
    local.delete("a+")
    assert statuses(audit, store)["a:1"] == "vanished"
    assert statuses(sync, store, replica, apply_removals=True)["a:1"] == "extra"


@pytest.mark.parametrize("way", ["sync", "put", "rename"])
def test_what_has_come_back_is_missed_again(local, other, way):
    details = {"name": "a", "created": "2020-01-01T00:00Z"}
    store, source = local.create(), other.create()
    source.put(b"1", "a:1", **details)
    store.put(b"1", "a:1", **details)
    store.rename("a:1", "b:2") if way == "rename" else store.purge("a:1")
    {
        "sync": lambda: sync(source, store),
        "put": lambda: store.put(b"1", "a:1", **details),
        "rename": lambda: store.rename("b:2", "a:1"),
    }[way]()
    assert audit(store).ok
    local.delete("a+")
    assert statuses(audit, store) == {"a:1": "vanished"}


def test_restoring_an_erased_object_keeps_the_takedown(local, pair):
    store, replica = pair
    store.erase("a:1", ["file2"])
    assert sync(store, replica, apply_removals=True).ok
    local.delete("a+")
    assert repair(store, replica).ok
    assert "taken-down" in codes(store.put(b"a:1 2", "a:1", name="again", dry_run=True))


def test_a_repair_does_not_bring_back_an_erased_file(local, pair):
    store, replica = pair
    store.erase("a:1", ["file1"])
    local.delete(f"{store.path('a:1')}/v2/content/file2")
    assert statuses(repair, store, replica, ["a:1"]) == {"a:1": "repaired"}
    assert contents(store, "a:1").keys() == {"file2"}
    assert not repair(store, replica, ["a:1"], reconcile=True).failures
    local.delete("a+")
    assert "name its id" in repair(store, replica).failures[0].message and "a:1" not in store


def test_a_takedown_in_the_target_stays_down(pair):
    store, replica = pair
    replica.purge("a:1", reason="Order")
    replica.purge("b:2")
    assert statuses(sync, store, replica) == {"a:1": "removed", "b:2": "copied"}


@pytest.mark.parametrize("how", ["erase", "erase and rename", "purge"])
def test_a_takedown_stays_down(place, tmp_path, how):
    store, name = place.create(), "new" if "rename" in how else "box"
    drop = make_folder(tmp_path / "drop", {"box/private": b"words", "box/open": b"1"})
    assert ingest(store, drop, digest="sha256", trust_mtime=True).ok
    store.purge("box", reason="Order") if how == "purge" else store.erase("box", ["private"])
    if name == "new":
        store.rename("box", name)
        (drop / "box").rename(drop / name)
    (drop / name / "private").rename(drop / name / "under another name")
    before = place.all_files()
    assert statuses(ingest, store, drop, trust_mtime=True) == {name: "removed"}
    assert place.all_files() == before
    other = make_folder(tmp_path / "other", {f"{name}/new": b"2"})
    assert statuses(ingest, store, other) == {name: "stored"}
    assert "taken-down" in codes(store.put(drop / name, name, dry_run=True))
    assert "taken-down" in codes(run(ingest, store, drop, restore=True)[name])
    assert statuses(ingest, store, drop) == {name: "unchanged"}


def test_after_a_plain_purge_a_source_is_stored_again(local, tmp_path):
    store, drop = local.create(), make_folder(tmp_path / "drop", {"box/a": b"1"})
    ingest(store, drop)
    store.purge("box")
    item = run(ingest, store, drop)["box"]
    assert (item.status, codes(item)) == ("stored", ["stored-again"])


def test_a_damaged_line_is_reported_and_deletes_nothing(local, pair):
    store, replica = pair
    store.purge("a:1")
    sound = local.all_files()[shard(local)]
    for damaged in (sound.replace(b'"purge"', b'"rename"'), sound[:-20], sound + b"{cut"):
        local.write(shard(local), damaged)
        assert "record-damaged" in codes(list(store.validate())[-1])
        assert not audit(store).ok
        with pytest.raises(CorruptObjectError, match="record is damaged"):
            list(events(store))
        sync(store, replica, apply_removals=True)
        assert "a:1" in replica
    local.write(shard(local), sound.decode().replace("\n", "\r\n").encode("utf-16"))
    assert sync(store, replica, apply_removals=True).ok and "a:1" not in replica


@pytest.mark.parametrize("fault", ["damaged", "renamed again", "lost", "taken"])
def test_a_renamed_object_goes_only_when_its_successor_has_arrived(local, pair, fault):
    store, replica = pair
    store.rename("a:1", "z:9")
    if fault == "damaged":
        local.write(f"{store.path('z:9')}/v2/content/file2", b"wrong")
    elif fault == "taken":
        replica.put(b"another", "z:9", name="a")
    else:
        store.rename("z:9", "y:8")
    if fault == "lost":
        local.delete("y+")
        assert "which is lost" in repair(store, replica).failures[0].message
    ids = ["a:1"] if fault == "renamed again" else None
    assert not sync(store, replica, ids, apply_removals=True).ok and "a:1" in replica


def test_swapped_identifiers_reach_the_replica(pair):
    store, replica = pair
    for old, new in (("a:1", "t:0"), ("b:2", "a:1"), ("t:0", "b:2")):
        store.rename(old, new)
    for _ in range(2):
        summary = sync(store, replica, apply_removals=True)
    assert summary.ok and everything(replica) == everything(store)
    with pytest.raises(ObjectNotFoundError, match="rename of 't:0' to 'b:2'"):
        store.object("t:0")


@pytest.mark.parametrize("name", ["purge", "rollback", "erasure"])
@pytest.mark.parametrize("then", ["lost", "kept", "removed again"])
def test_what_a_backup_brings_back_is_noticed(local, pair, name, then):
    store, replica = pair

    def restore(files):
        local.delete("a+") if "a:1" in store else None
        for path, data in files.items():
            local.write(path, data) if path.startswith("a+/") else None

    backup = local.all_files()
    REMOVALS[name](store)
    removed = local.all_files()
    restore(backup)
    assert "removal-undone" in codes(run(audit, store)["a:1"])
    if then == "removed again":
        again = {"reason": "Again"}
        store.rollback("a:1", 1, **again) if name == "rollback" else store.purge("a:1", **again)
        assert audit(store).ok
        return
    if then == "kept":
        assert codes(run(repair, store, replica, ["a:1"])["a:1"]) == ["taken-down"]
        assert audit(store).ok
    restore(removed)
    assert not audit(store).ok and not audit(store).ok


def test_a_later_version_does_not_bring_a_takedown_back(pair):
    store, replica = pair
    replica.put(b"later", "a:1", name="later", merge=True)
    store.erase("a:1", ["./file1"])
    (failure,) = repair(store, replica, ["a:1"], reconcile=True).failures
    assert "erase that first" in failure.message
    store.purge("a:1", reason="Order")
    assert not repair(store, replica).ok and "a:1" not in store
    replica.purge("b:2", reason="Order")
    store.put(b"later", "b:2", name="later", merge=True)
    assert codes(run(sync, store, replica)["b:2"]) == ["taken-down"] and "b:2" not in replica


def test_a_takedown_holds_under_a_former_identifier(local, tmp_path):
    store = local.create()
    drop = make_folder(tmp_path / "drop", {"box/private": b"words", "box/open": b"1"})
    ingest(store, drop)
    local.write(f"{store.path('box')}/v1/content/private~", b"words")
    assert not audit(store).ok
    store.rename("box", "new")
    result = store.erase("new", ["private"], reason="PRIVATE must go")
    assert ("remains-unknown", "v1/content/private~") in [(f.code, f.path) for f in result.findings]
    kept = read_folder(Path(os.environ["XDG_CACHE_HOME"]))
    assert kept and not any(b"private" in data for data in kept.values())
    assert not any("PRIVATE" in event.detail for event in events(store))
    assert statuses(ingest, store, drop) == {"box": "removed"}


def test_a_damaged_line_lets_no_takedown_return(local, pair, tmp_path):
    store, replica = pair
    store.purge("a:1", reason="Order")
    local.write(shard(local), local.all_files()[shard(local)].replace(b"a:1", b"a:7"))
    drop = make_folder(tmp_path / "drop", {"a:1/file1": b"a:1 1"})
    assert not repair(store, replica).ok and not ingest(store, drop).ok and "a:1" not in store


def test_a_copy_that_has_lost_its_files_does_not_count(pair, tmp_path):
    store, replica = pair
    assert status(store, replicas=[replica], min_copies=2).below == 0
    (tmp_path / "replica" / replica.path("a:1") / "v1/content/file1").unlink()
    assert status(store, replicas=[replica], min_copies=2).below == 1


def test_the_record_keeps_its_format(local):
    stored = json.loads((PROJECT / "tests/releases/2-removals.json").read_text())
    for path, text in stored["root"].items():
        local.write(path, text.encode())
    store = local.open()
    store.recover()
    assert [[e.id, e.type] for e in events(store) if e.type != "deposit"] == stored["events"]
    assert "taken-down" in codes(store.put(b"private", "a:1", name="again"))


def test_events(place, tmp_path):
    store, replica = place.create(), Store.create(tmp_path / "replica")
    store.put(b"1", "a:1", name="a", created="2020-01-01T00:00Z", user="Ada", message="First")
    assert sync(store, replica).ok
    for mend in (lambda: store.put(b"1", "a:1", name="a"), lambda: repair(store, replica)):
        place.delete(f"{store.path('a:1')}/v1/content/a")
        mend()
    store.rename("a:1", "b:2", reason="Mistyped", user="Bob")
    assert audit(store).ok
    first, *rest = found = list(events(store, "b:2"))
    assert first == ("b:2", "2020-01-01T00:00:00Z", "deposit", "success", "Ada", "v1: First")
    assert sorted(event.type for event in rest) == ["check", "healing", "rename", "repair"]
    (copy,) = set(events(store)) - set(found)
    assert copy[::2][:2] == ("a:1", "copy") and set(events(store, since="2021")) == {*rest, copy}
    renamings = events(store, "a:1", type="rename")
    assert [event[4:] for event in renamings] == [("Bob", "to b:2; reason: Mistyped")]


@pytest.mark.slow
def test_premis_is_valid(local):
    schema = etree.XMLSchema(etree.parse(corpus("schemas", "premis-v3-0.xsd")))
    store, root = local.create(), ("-r", local.location)
    schema.assertValid(etree.fromstring(cli(*root, "events", "--format", "premis").stdout))
    store.put(b"1", "a<&\x01:1", name="a", message="]]>\x0b\uffff", user="<b>")
    fill(store).erase("a:1", ["file1"])
    store.purge("b:2", reason="<!-- why")
    audit(store)
    document = etree.fromstring(cli(*root, "events", "--format", "PREMIS").stdout)
    schema.assertValid(document)
    types = [each.text for each in document.iterfind("{*}event/{*}eventType")]
    assert len(types) == len(cli_json(*root, "events"))
    assert set(types) == {"ingestion", "deletion", "fixity check"}
    cli(*root, "events", "nothing", expect=3)
