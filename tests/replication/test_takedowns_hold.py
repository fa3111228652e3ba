"""No job brings back what was taken down, under any identifier or from any copy."""

import itertools
import os
import shutil
from pathlib import Path

import pytest

from ocflstore import audit, ingest, migrate, repair
from ocflstore.replication import visit
from ocflstore.root.plan import PLAN
from support.copies import ONE, TWO, carried_out, codes, follow_advice, synced
from support.files import cli, make_folder, read_folder
from support.jobs import everything, run, statuses
from support.packages import bag
from support.steps import DIED, run_until

SECRET = b"the private words"


@pytest.mark.parametrize("renamings", [1, 3])
@pytest.mark.parametrize("how", ["erase", "purge"])
def test_a_takedown_covers_the_earlier_names(pair, renamings, how):
    stale, main = pair
    names = ["a:1", *(f"name:{number}" for number in range(renamings))]
    for old, new in itertools.pairwise(names):
        main.store.rename(old, new)
    if how == "erase":
        main.store.erase(names[-1], ["file1"])
    else:
        main.store.purge(names[-1], reason="private")
    item = synced(stale, main)["a:1"]
    assert (item.status, codes(item)) == ("removed", ["taken-down"])
    assert statuses(repair, main.store, stale.store)["a:1"] == "removed" and not main.has(ONE)


def test_a_takedown_covers_a_name_that_only_the_other_copy_knows(copies):
    main, replica, _ = copies
    replica.store.rename("a:1", "theirs")
    main.store.erase("a:1", ["file1"])
    assert codes(synced(replica, main)["theirs"]) == ["taken-down"]
    repair(main.store, replica.store)
    assert not main.has(ONE)
    item = carried_out(main, replica)["theirs"]
    assert item.status == "pending"
    follow_advice(item, "--yes")
    assert not replica.has(ONE)


def test_a_twin_that_a_takedown_has_left_is_named_once_and_stays_replicated(copies):
    main, replica, _ = copies
    for name, data in (("1", ONE), ("2", TWO)):
        main.store.put(data, "twin", name=name, merge=True, created="2020-01-01T00:00Z")
    synced(main, replica)
    main.store.purge("a:1", reason="a duplicate")
    assert codes(carried_out(main, replica)["a:1"]) == ["same-bytes"]
    replica.place.delete("tw")
    assert synced(main, replica)["twin"].status == "copied"
    main.place.delete("tw")
    assert statuses(repair, main.store, replica.store) == {"twin": "repaired"}


def test_mending_an_object_that_a_backup_brought_back_does_not_undo_its_erasure(copies):
    main, replica, backup = copies
    main.store.erase("a:1", ["file1"])
    carried_out(main, replica)
    replica.place.upload(backup.place.location)
    replica.rot("a:1", "v2/content/file2")
    item = run(repair, replica.store, main.store, ["a:1"])["a:1"]
    assert (item.status, codes(item)) == ("repaired", ["removal-pending"])
    assert carried_out(main, replica)["a:1"].status == "removed" and not replica.has(ONE)


def test_naming_an_object_to_repair_brings_no_draft_with_erased_bytes(copies):
    main, replica, _ = copies
    replica.store.put(SECRET, "a:1", name="private", merge=True, draft=True)
    main.store.put(SECRET, "b:2", name="private")
    main.store.erase("b:2", ["private"])
    main.rot("a:1")
    assert repair(main.store, replica.store, ["a:1"]).ok and not main.has(SECRET)


def test_each_root_has_erased_another_file(copies):
    main, replica, _ = copies
    main.store.erase("a:1", ["file1"])
    replica.store.erase("a:1", ["file2"])
    for source, target in ((main, replica), (replica, main)):
        item = carried_out(source, target)["a:1"]
        assert (item.status, item.error) == ("pending", "refused")
        follow_advice(item, "--yes")
    assert all(item.ok for item in carried_out(main, replica).values())
    assert everything(main.store) == everything(replica.store)
    assert not any(each.has(data) for each in (main, replica) for data in (ONE, TWO))


@pytest.mark.parametrize("revisions", [0, 1])
def test_a_copy_of_a_draft_goes_although_the_erasure_has_rewritten_its_facts(
    copies, folder, revisions
):
    main, replica, _ = copies
    options = {"merge": True, "draft": True, "preserve": True}
    main.store.put(folder({"private": SECRET, "open": b"open"}), "a:1", **options)
    synced(main, replica)
    for _ in range(revisions):
        main.store.put(folder({"later": b"later"}), "a:1", **options)
    main.store.commit("a:1")
    main.store.erase("a:1", ["private"])
    assert carried_out(main, replica)["a:1"].status == "removed" and not replica.has(SECRET)


def test_the_record_is_consulted_when_all_inventories_are_lost(copies):
    main, stale, current = copies
    main.store.erase("a:1", ["file1"])
    carried_out(main, current)
    for path in [path for path in main.place.all_files() if "inventory.json" in path]:
        main.place.delete(path)
    item = run(repair, main.store, stale.store)["a:1"]
    assert not item.ok and "the erasure of 'a:1'" in item.message and not main.has(ONE)
    assert repair(main.store, current.store).ok and not main.has(ONE)
    assert everything(main.store) == everything(current.store)


@pytest.mark.parametrize("harm", ["cut", "flipped"])
def test_a_damaged_line_holds_its_identifiers_back_until_a_replica_mends_it(copies, harm):
    main, stale, current = copies
    main.store.purge("a:1", reason="private")
    carried_out(main, current)
    ((name, line),) = main.shards().items()
    main.place.write(name, line[:-40] if harm == "cut" else line.replace(b"private", b"privata"))
    item = synced(stale, main)["a:1"]
    assert (item.error, codes(item)) == ("corrupt_object", ["record-damaged"]) and not main.has(ONE)
    assert repair(main.store, current.store).ok and main.shards() == {name: line}
    assert synced(stale, main)["a:1"].status == "removed"


def test_a_damaged_line_is_not_mended_from_another_removal(copies):
    main, replica, _ = copies
    main.store.erase("a:1", ["file1"])
    replica.store.erase("a:1", ["file2"])
    ((name, line),), (other,) = main.shards().items(), replica.shards().values()
    # Both were made in one second, as far as the damaged line shows.
    damaged = other[: other.index(b'"before"')] + line[line.index(b'"before"') : -9]
    main.place.write(name, damaged)
    main.place.delete("a+")
    assert not repair(main.store, replica.store).ok and not main.has(ONE)
    assert damaged in main.shards()[name]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_record_that_an_editor_has_saved_still_holds(copies, encoding):
    main, stale, current = copies
    main.store.purge("a:1", reason="privé")
    ((name, line),) = main.shards().items()
    main.place.write(name, line.decode().replace("\n", "\r\n").encode(encoding))
    assert synced(stale, main)["a:1"].status == "removed" and not main.has(ONE)
    assert carried_out(main, current)["a:1"].status == "removed"
    assert carried_out(main, current) == {}


def test_a_lost_file_of_the_record_is_noticed_and_restored(pair, tmp_path):
    main, replica = pair
    main.store.rollback("a:1", 1)
    main.store.erase("a:1", ["file1"])
    carried_out(main, replica)
    main.place.delete(*main.shards())
    assert codes(synced(main, replica)[""]) == ["record-behind"]
    assert repair(main.store, replica.store).ok and "" not in synced(main, replica)
    drop = make_folder(tmp_path / "drop", {"a:1/file1": ONE})
    assert statuses(ingest, main.store, drop) == {"a:1": "removed"}


@pytest.mark.parametrize("revisions", [0, 2])
@pytest.mark.parametrize("how", ["erase", "rollback", "rename and erase"])
def test_a_replica_s_copy_of_a_draft_goes_with_what_the_draft_became(pair, how, revisions):
    main, replica = pair
    main.store.put(SECRET, "a:1", name="private", merge=True, draft=True)
    synced(main, replica)
    for number in range(revisions):
        main.store.put(b"%d" % number, "a:1", name="later", merge=True, draft=True)
    main.store.commit("a:1")
    name = main.store.rename("a:1", "new").id if "rename" in how else "a:1"
    main.store.rollback(name, 2) if how == "rollback" else main.store.erase(name, ["private"])
    assert synced(main, replica)["a:1"].status == "pending" and replica.has(SECRET)
    assert repair(main.store, replica.store).ok and not main.has(SECRET)
    assert carried_out(main, replica)["a:1"].status == "removed" and not replica.has(SECRET)
    assert everything(replica.store) == everything(main.store)
    replica.place.assert_sound()


def test_a_named_run_brings_the_renamings_of_its_lineage_once_they_are_due(copies):
    main, stale, other = copies
    main.store.rename("a:1", "new")
    main.store.erase("new", ["file1"])
    assert synced(main, stale, "new")["new"].status == "copied" and stale.shards() == {}
    other.place.delete("a+")
    synced(main, other, "new")
    assert synced(stale, other)["a:1"].status == "removed" and not other.has(ONE)


def test_a_removal_reaches_a_copy_by_way_of_another(copies):
    main, replica, third = copies
    main.store.rename("a:1", "new")
    main.store.erase("new", ["file2"])
    carried_out(main, replica)
    assert carried_out(replica, third)["a:1"].status == "removed" and not third.has(TWO)
    assert everything(third.store) == everything(main.store) and audit(third.store).ok


@pytest.mark.parametrize("ids", [None, ["a:1"]])
@pytest.mark.parametrize("harm", ["file", "version"])
def test_a_repair_that_races_a_renaming_does_not_bring_the_old_name_back(
    copies, monkeypatch, ids, harm
):
    main, replica, _ = copies
    main.rot("a:1") if harm == "file" else main.lose_head("a:1", 1)
    original, renamings = visit.decide, iter([("a:1", "new")])

    def decide_and_rename(*arguments):
        for names in renamings:
            main.place.open().rename(*names)
        return original(*arguments)

    monkeypatch.setattr(visit, "decide", decide_and_rename)
    assert statuses(repair, main.store, replica.store, ids)["a:1"] in ("removed", "failed")
    assert list(main.store) == ["new"]
    assert not any(path.startswith("a+") for path in main.place.all_files())


# Deliveries.

LICENCE = b"Anybody may do anything."


def delivered(main, tmp_path, files, **options):
    drop = tmp_path / "drop"
    shutil.rmtree(drop, ignore_errors=True)
    return run(ingest, main.store, make_folder(drop, files), **options)


def test_a_purge_takes_its_draft_down_too(pair, tmp_path):
    _, main = pair
    main.store.put(SECRET, "a:1", name="private", merge=True, draft=True)
    main.store.purge("a:1", reason="private")
    assert delivered(main, tmp_path, {"a:1/private": SECRET})["a:1"].status == "removed"
    assert not main.has(SECRET)


def test_an_erased_file_is_held_back_in_any_delivery(pair, tmp_path):
    _, main = pair
    main.store.erase("a:1", ["file1"])
    files = {"other/renamed": ONE, "other/more": b"more", "other/most": b"most"}
    item = delivered(main, tmp_path, files)["other"]
    assert (item.status, codes(item)) == ("removed", ["taken-down"]) and not main.has(ONE)
    assert delivered(main, tmp_path, files, restore=True)["other"].status == "stored"


def test_a_purged_object_holds_back_its_likes_and_not_its_licence(copies, tmp_path):
    main, *_ = copies
    main.store.put(LICENCE, "a:1", name="LICENSE.txt", merge=True)
    main.store.purge("a:1", reason="private")
    files = {"like/1": ONE, "like/2": TWO, "like/3": b"new", "unlike/x": b"x"}
    items = delivered(main, tmp_path, files | {"unlike/LICENSE.txt": LICENCE})
    assert {name: item.status for name, item in items.items()} == {
        "like": "removed",
        "unlike": "stored",
    }


def test_the_erasure_says_that_it_cannot_keep_an_empty_file_out(copies):
    main, *_ = copies
    main.store.put(b"", "a:1", name="empty", merge=True, allow_empty=True)
    assert "not-held-back" in codes(main.store.erase("a:1", ["empty"]))


def test_a_delivery_follows_its_object_s_renaming(pair, tmp_path):
    _, main = pair
    main.store.rename("a:1", "new")
    files = {"a:1/file1": ONE, "a:1/file2": TWO}
    assert delivered(main, tmp_path, files)["new"].status == "unchanged"
    assert list(main.store) == ["new"]
    assert delivered(main, tmp_path, {"a:1/other": b"unrelated"})["a:1"].status == "stored"


def test_a_purge_names_the_objects_that_have_the_same_bytes(copies):
    main, *_ = copies
    main.store.put(ONE, "twin", name="copy")
    assert "same-bytes" in codes(main.store.purge("a:1", reason="private"))


def test_a_merge_that_breaks_a_stored_bag_is_not_silent(copies, tmp_path):
    main, *_ = copies
    main.store.put(make_folder(tmp_path / "bag", bag({"a": "1"})), "bag")
    drop = make_folder(tmp_path / "drop", {"bag/data/b": b"2"})
    done = cli("-r", main.place.location, "-q", "ingest", drop, "--if-exists", "merge")
    assert "warning" in done.text + done.errors


# What a takedown leaves behind.


@pytest.mark.posix
@pytest.mark.slow
def test_what_a_dead_put_has_staged_goes_or_is_named(copies, tmp_path):
    main, *_ = copies
    source = make_folder(tmp_path / "source", {"copy": ONE})

    def is_staged():
        files = main.place.all_files().items()
        return any(data == ONE and "ocflstore-work" in path for path, data in files)

    for step in itertools.count(1):
        assert run_until(step, lambda: main.place.open(jobs=1).put(source, "b:2")) == DIED
        if is_staged():
            break
    findings = main.store.erase("a:1", ["file1"]).findings
    assert not is_staged() or any("unfinished" in finding.message for finding in findings)


@pytest.mark.posix
@pytest.mark.slow
def test_recovering_an_erasure_cleans_the_catalogue(copies):
    main, *_ = copies
    main.store.put(SECRET, "a:1", name="telling-name", merge=True, message="more")
    assert len(list(main.store.find("telling-name"))) == 1
    for step in itertools.count(1):
        assert run_until(step, lambda: main.place.open().erase("a:1", ["telling-name"])) == DIED
        if any(path.endswith(PLAN) for path in main.place.all_files()):
            break
    assert not any(result.problems for result in main.store.recover()) and not main.has(SECRET)
    outside = read_folder(Path(os.environ["XDG_CACHE_HOME"]))
    assert outside and [name for name, data in outside.items() if b"telling-name" in data] == []


@pytest.mark.parametrize("past", ["rename", "draft", "migration"])
def test_every_place_in_a_versioned_bucket_is_named(moto, past):
    moto.client.put_bucket_versioning(
        Bucket=moto.bucket, VersioningConfiguration={"Status": "Enabled"}
    )
    store, name = moto.create(), "a:1"
    store.put(b"open", name, name="open")
    store.put(SECRET, name, name="private", merge=True, draft=past == "draft")
    places = {store.path(name)}
    if past == "rename":
        name = store.rename(name, "new").id
    else:
        store.commit(name) if past == "draft" else migrate(store, "0004")
    places.add(store.path(name))
    (finding,) = (f for f in store.erase(name, ["private"]).findings if f.code == "versions-remain")
    kept = moto.client.list_object_versions(Bucket=moto.bucket)["Versions"]
    number = sum(version["Key"].endswith("/private") for version in kept)
    assert number > 1 and f"keeps {number} old versions" in finding.message
    assert all(f"{moto.location}/{place}/" in finding.message for place in places)
