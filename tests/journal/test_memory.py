"""All that an archive knows lies in its roots, wherever they are moved or copied."""

import os
import shutil
import subprocess

import pytest

from ocflstore import Store, audit, events, repair, status, sync
from ocflstore.backends.local.backend import LocalBackend
from support.files import read_folder
from support.jobs import fill, run
from support.journals import (
    MARKER,
    answers,
    concerns,
    copy_of,
    counted,
    due,
    faults,
    forget_all,
    happened,
    journal_files,
    whole_segments,
)
from support.mishaps import as_user, needs_root, open_to_all
from support.places import LocalPlace

ALL_VALID = {"a:1": "valid", "b:2": "valid", "c:3": "valid"}
GONE = {"b:2": {"object-vanished"}}
with_and_without_index = pytest.mark.parametrize("forget", [lambda: None, forget_all], ids="10")


def audited(place):
    store = fill(place.create(layout="0002"), versions=1)
    assert due(store) == ALL_VALID
    return store


def harmed(place, replica):
    """A root with a loss, damage, a removal and a replica."""
    store, other = audited(place), replica.create()
    assert sync(store, other).ok and audit(other).ok
    store.purge("c:3", reason="asked")
    place.delete("b:2")
    place.write("a:1/v1/content/file1", b"wrong")
    assert faults(store).keys() == {"a:1", "b:2"}
    return store, other


@pytest.mark.parametrize("place", ["local", "seaweed"], indirect=True)
def test_the_answers_need_no_file_outside_the_roots(place, replica, eager):
    store, other = harmed(place, replica)
    for _ in range(2):
        found = faults(store)
    before = answers(store, replicas=[other])
    assert before[0].verdict == "attention" and before[0].checks.vanished == 1
    forget_all()
    assert answers(place.open(), replicas=[other]) == before
    forget_all()
    assert faults(place.open(), older_than=86400) == found


@needs_root
def test_another_user_gets_the_same_answers_without_write_access(
    local, replica, tmp_path, monkeypatch
):
    store, other = harmed(local, replica)
    before, files = answers(store, replicas=[other]), local.all_files()
    open_to_all(tmp_path)
    for name in ("XDG_CACHE_HOME", "XDG_STATE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    (tmp_path / "home").chmod(0o777)

    def ask():
        assert answers(local.open(), replicas=[replica.open()]) == before
        assert faults(local.open()) == {"a:1": {"E092"}, **GONE}
        assert status(local.open()).local_journal

    as_user(ask)
    assert local.all_files() == files


@with_and_without_index
def test_a_moved_root_keeps_its_checks_and_its_holdings(local, tmp_path, forget):
    audited(local)
    local.location = local.location.rename(tmp_path / "moved")
    forget()
    assert status(local.open()).verdict == "good" and due(local.open()) == {}
    local.delete("b:2")
    assert faults(local.open(), older_than=86400) == GONE
    assert len({copy_of(name) for name in journal_files(local)}) == 1


def copied(place, tmp_path, flag="-a"):
    copy = LocalPlace(tmp_path)
    copy.location.parent.mkdir()
    subprocess.run(["cp", flag, place.location, copy.location], check=True)
    return copy


@pytest.mark.posix
@pytest.mark.parametrize("flag", ["-r", "-a"])
def test_a_plain_copy_keeps_the_history_and_is_not_its_original(local, tmp_path, flag):
    store = audited(local)
    copy = copied(local, tmp_path, flag)
    other = copy.open()
    assert happened(other, "check") == happened(store, "check")
    assert status(other).verdict == "due" and status(other).checks.never == 3
    copy.delete("b:2")
    assert due(other) == ALL_VALID | {"b:2": "vanished"}
    assert sync(store, other, ["a:1"]).ok and sync(other, store).ok
    assert counted(local, "loss") == {(str(copy.location), "b:2"): 1}
    forget_all()
    assert status(store).verdict == "good" and due(store) == {}
    assert status(other).checks.vanished == 1


def test_a_copy_in_a_bucket_is_not_its_original(seaweed):
    audited(seaweed)
    copy = seaweed.elsewhere()
    copy.upload(seaweed.on_disk())
    copy.delete("b:2")
    assert due(copy.open()) == ALL_VALID | {"b:2": "vanished"}


@pytest.mark.posix
@with_and_without_index
def test_a_restored_root_is_due_and_learns_what_it_lacks(local, replica, tmp_path, forget):
    store = audited(local)
    backup = copied(local, tmp_path)
    fill(store, ["d:4"])
    assert audit(store).ok and sync(store, replica.create()).ok
    shutil.rmtree(local.location)
    backup.location.rename(local.location)
    forget()
    store, other = local.open(), replica.open()
    found = status(store, replicas=[other])
    assert found.checks.never >= 3
    assert [each.ids for each in found.concerns if each.code == "vanished"] == [("d:4",)]
    assert repair(store, other).ok and audit(store).ok and audit(other).ok
    assert concerns(store, replicas=[other]) == set()
    assert happened(store, "check")[str(local.location), "d:4"] == 2


@pytest.mark.posix
def test_a_clone_of_the_disk_is_set_apart_by_its_first_sync(local, tmp_path, monkeypatch):
    def without_time_of_change(self, path):
        entry = self.stat(path)
        return entry.lasting_stamp if entry else ""

    monkeypatch.setattr(LocalBackend, "lasting_stamp", without_time_of_change)
    store = audited(local)
    fresh, used = copied(local, tmp_path), copied(local, tmp_path)
    assert sync(store, fresh.open()).ok
    assert due(store) == {} and due(fresh.open()) == ALL_VALID
    used.write("b:2/v1/content/file1", b"wrong")
    assert faults(used.open()).keys() == {"b:2"}
    sync(store, used.open())
    forget_all()
    assert status(store).checks.failing == 0 and status(used.open()).checks.failing == 1


def test_another_root_in_the_same_place_has_lost_nothing(local, replica, tmp_path):
    audited(local)
    assert audit(fill(replica.create(), ["x:1"])).ok
    local.location.rename(tmp_path / "away")
    replica.location.rename(local.location)
    before = answers(local.open())
    assert before[0].verdict == "good"
    forget_all()
    assert answers(local.open()) == before


@pytest.mark.posix
def test_plain_copies_may_take_turns_at_one_mount_point(local, tmp_path):
    store = audited(local)
    copy = copied(local, tmp_path)
    assert audit(copy.open()).ok and audit(store).ok
    local.location.rename(tmp_path / "away")
    copy.location.rename(local.location)
    assert concerns(local.open()) == set()


def test_a_replica_alone_says_what_the_archive_held(place, tmp_path):
    main = LocalPlace(tmp_path)
    store, other = audited(main), place.create()
    assert sync(store, other).ok
    fill(store, ["d:4"])
    assert audit(store).ok
    main.delete("d:4")  # The sync cannot copy it, and brings the journal all the same.
    sync(store, other)
    shutil.rmtree(main.location)
    forget_all()
    assert [each.ids for each in status(other).concerns if each.code == "lost"] == [("d:4",)]
    assert {name for _, name in happened(other, "check")} == {*ALL_VALID, "d:4"}


def test_a_root_that_we_did_not_make_is_not_written_to_until_its_owner_asks(place, replica):
    store = fill(place.create(layout="0002", journal=False), versions=1)
    before, other = place.all_files(), replica.create()
    assert due(store) == ALL_VALID and due(store) == {}
    assert audit(other).ok and sync(store, other).ok and audit(store, accept_gaps=True).ok
    store.upgrade(journal=True, dry_run=True)
    assert status(store).local_journal == os.path.realpath(
        os.path.join(os.environ["XDG_STATE_HOME"], "ocflstore", "audit.db")
    )
    assert place.all_files() == before
    assert sum(counted(replica, "check").values()) == 3
    checks = happened(store, "check")
    store.upgrade(journal=True)
    assert place.all_files().keys() - before.keys() == {MARKER, *journal_files(place)}
    forget_all()
    assert counted(place, "check") == checks == happened(store, "check")
    assert status(store).local_journal is None and due(store) == {}
    place.delete("b:2")
    assert faults(store) == GONE


def test_a_state_file_serves_a_root_without_a_journal(local, tmp_path, eager):
    store, state = fill(local.create(layout="0002", journal=False)), tmp_path / "state.db"
    for _ in range(6):
        assert audit(store, state=state).ok
    local.delete("b:2")
    forget_all()
    assert faults(store, state=state, older_than=86400) == GONE
    assert set(happened(store, "check", state=state).values()) >= {6}
    assert list(events(store, type="check")) == []


def test_reading_and_depositing_leave_the_journal_alone(local, replica):
    store, other = audited(local), replica.create()
    before, theirs = journal_files(local), read_folder(replica.location)
    fill(store, ["d:4"])
    answers(store, replicas=[other])
    run(sync, store, other, dry_run=True)
    run(repair, store, other, dry_run=True)
    assert (journal_files(local), read_folder(replica.location)) == (before, theirs)


def test_ocfl_py_accepts_a_root_with_a_journal(local, eager):
    ocfl = pytest.importorskip("ocfl")
    store = fill(local.create(layout="0002"), ["a", "b"])
    for _ in range(5):
        assert audit(store).ok
    assert len(whole_segments(local)) == 5 > len(journal_files(local)) - 1
    root = ocfl.StorageRoot(root=str(local.location))
    assert root.validate(validate_objects=True, check_digests=True)
    assert (root.good_objects, root.num_objects) == (2, 2)
    assert all(verdict.valid for verdict in Store.open(local.location).validate())
