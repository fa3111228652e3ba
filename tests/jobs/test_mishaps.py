"""The jobs, where the storage fails, the damage misleads, or another job is at work."""

import os

import pytest

from ocflstore import RefusedError, StorageError, UsageError, audit, ingest, migrate, repair, sync
from ocflstore.backends.local.backend import LocalBackend
from support.files import cli, corpus, corpus_cases, writable_copy
from support.jobs import Inline, everything, files_of, fill, run, statuses
from support.places import LocalPlace

ONE_BY_ONE = {"executor": Inline(), "in_flight": 1}


@pytest.fixture
def other(tmp_path):
    return LocalPlace(tmp_path)


@pytest.fixture
def pair(local, other):
    """A root in which each object's path is its id, and a replica of it."""
    store, replica = fill(local.create(layout="0002")), other.create(layout="0002")
    sync(store, replica)
    return store, replica


def failing(monkeypatch, method, file):
    """Reads of this file or folder fail, until another takes its place."""
    real, inode = getattr(LocalBackend, method), file.stat().st_ino

    def read(self, path, *rest):
        if self.describe(path) == str(file) and file.stat().st_ino == inode:
            raise StorageError("input/output error")
        return real(self, path, *rest)

    monkeypatch.setattr(LocalBackend, method, read)


@pytest.mark.parametrize("case", corpus_cases("ocfl-fixtures/1.1/bad-objects/*"))
@pytest.mark.slow
def test_no_invalid_object_makes_a_replica_invalid(local, other, case):
    other.create(layout="0002")
    other.delete("ocfl_layout.json")
    writable_copy(corpus(case), other.location / "object")
    target = local.create(layout="0004")
    assert "internal" not in [item.error for item in sync(other.open(), target).failures]
    assert all(result.valid for result in target.validate())


@pytest.mark.parametrize("wrong", ["b:2", "a:9", "\\ud800"])
def test_damage_that_changes_an_id(local, pair, wrong):
    store, replica = pair
    whole = local.files()
    local.write("a:1/inventory.json", whole["a:1/inventory.json"].decode().replace("a:1", wrong))
    assert [item.path for item in sync(store, replica).failures] == ["a:1"]
    assert [item.path for item in audit(store).failures] == ["a:1"]
    assert repair(store, replica).counts == {"repaired": 1, "sound": 2}
    assert local.files() == whole


def test_sync_finishes_a_commit_whose_work_files_are_gone(local, other, pair):
    other.write("a:1/inventory.json.sha512", other.files()["a:1/v1/inventory.json.sha512"])
    assert sync(*pair).ok and other.files() == local.files()


def test_a_folder_that_cannot_be_listed_holds_up_nothing(local, other, monkeypatch):
    store, replica = fill(local.create()), other.create()
    audit(store)
    for method in ("entries", "children"):
        failing(monkeypatch, method, local.location / "a+")
    assert statuses(sync, store, replica) == {"a+": "failed", "b:2": "copied", "c:3": "copied"}
    assert statuses(repair, store, replica) == {"a+": "failed", "b:2": "sound", "c:3": "sound"}
    assert audit(store).counts == {"valid": 3, "unchecked": 1}


def test_sync_beside_a_purge_or_a_migration(local, other):
    store, target = fill(local.create(layout="0002")), other.create()
    summary = sync(
        store, target, on_item=lambda _: "c:3" in store and store.purge("c:3"), **ONE_BY_ONE
    )
    assert summary.counts == {"copied": 3}  # two objects, and the removal record
    summary = sync(store, target, on_item=lambda _: migrate(local.open(), "0004"), **ONE_BY_ONE)
    assert [item.error for item in summary.failures] == ["conflict"]


def test_repair_replaces_a_file_that_the_disk_cannot_read(local, pair, monkeypatch):
    failing(monkeypatch, "chunks", local.location / "a:1/v1/content/file1")
    assert run(repair, *pair)["a:1"].message == "restored v1/content/file1"
    assert audit(pair[0]).counts == {"valid": 3}


def test_a_repair_that_another_has_overtaken(local, pair, monkeypatch):
    local.write("a:1/v1/content/file1", "wrong")
    rivals = [lambda: repair(local.open(), pair[1], ["a:1"])]

    def lock(self, *arguments, real=LocalBackend.lock, **keywords):
        assert not rivals or rivals.pop()().counts == {"repaired": 1}
        return real(self, *arguments, **keywords)

    monkeypatch.setattr(LocalBackend, "lock", lock)
    assert statuses(repair, *pair, ["a:1"]) == {"a:1": "sound"} and not rivals


@pytest.mark.parametrize("is_cut_short", [False, True])
def test_repair_keeps_the_last_trace_of_a_lost_version(local, pair, is_cut_short):
    pair[0].put(b"3", "a:1", name="third")
    data = local.files()["a:1/inventory.json"]
    local.write("a:1/inventory.json", data[:-20] if is_cut_short else data)
    local.delete("a:1/v3")
    local.delete("a:1/inventory.json.sha512")
    before = local.files()
    assert not repair(*pair, ["a:1"]).ok and local.files() == before


def test_repair_overwrites_no_version_of_another_history(local, other, pair):
    for store, data in zip(pair, (b"ours", b"theirs"), strict=True):
        store.put(data, "a:1", name="new")
    for name in ("a:1/inventory.json", "a:1/inventory.json.sha512"):
        local.write(name, other.files()[name])
    before = local.files()
    assert run(repair, *pair)["a:1"].error == "diverged" and local.files() == before


def test_repair_deletes_no_content_that_has_lost_its_inventories(moto, other):
    store = fill(moto.create(layout="0002"), ["a:1"], versions=1)
    replica, whole = other.create(layout="0002"), moto.files()
    sync(store, replica)
    other.write("a:1/v1/content/file1", "wrong")
    for name in files_of(moto, "a:1").keys() - {"v1/content/file1"}:
        moto.delete(f"a:1/{name}")
    assert statuses(repair, store, replica) == {"a:1": "repaired"} and moto.files() == whole


def test_a_second_repair_brings_the_logs_that_a_killed_one_did_not(local, other, pair):
    other.write("a:1/logs/events", "one\n")
    assert run(repair, *pair)["a:1"].message == "restored logs/events"
    assert local.files() == other.files()


def test_migrate_leaves_no_wreck_behind(local, pair):
    expected = everything(pair[0])
    for name in ("inventory.json", "inventory.json.sha512", "0=ocfl_object_1.1"):
        local.delete(f"a:1/{name}")
    before = local.files()
    done = cli("migrate", "-r", local.location, "--layout", "0004", expect=1)
    assert "a:1: FAILED" in done.text and "nothing was moved" in done.errors
    assert local.files() == before
    assert repair(*pair).ok and migrate(pair[0], "0004").ok and everything(pair[0]) == expected


def test_what_could_not_be_read_is_never_called_invalid(local, pair, monkeypatch):
    for name in ("a:1", "b:2"):
        failing(monkeypatch, "chunks", local.location / name / "v1/content/file1")
    for budget in (None, 0):
        assert audit(pair[0], max_bytes=budget).counts == {"unchecked": 2, "valid": 1}


def test_the_report_replaces_neither_the_history_nor_a_pipe(local, tmp_path):
    store = local.create()
    os.mkfifo(tmp_path / "pipe")
    for name in ("state", "pipe"):
        with pytest.raises(UsageError, match="file"):
            audit(store, state=tmp_path / "state", report=tmp_path / name)


def test_a_root_is_not_ingested_into_itself(local, pair):
    before = local.files()
    for folder in (local.location, local.location / "a:1"):
        with pytest.raises(RefusedError, match="storage root"):
            ingest(pair[0], folder)
    assert local.files() == before


def test_arguments_that_name_nothing(local, pair):
    assert "empty" in sync(*pair, [""]).failures[0].message
    done = cli("audit", "-r", local.location, "--scheduler", "no address", expect=2)
    assert len(done.errors.splitlines()) == 1
