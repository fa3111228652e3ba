"""An audit goes on where it cannot write."""

import errno
import os
import sqlite3
import tempfile

import pytest

from ocflstore import StorageError, audit, status, sync
from ocflstore.journal import files
from support.jobs import fill
from support.journals import (
    concerns,
    counted,
    due,
    faults,
    forget_all,
    happened,
    journal_files,
)
from support.steps import intercept

pytestmark = pytest.mark.posix


def refuse_writes(patch, place, code=errno.ENOSPC):
    def before(name, path, *_):
        if not isinstance(path, int) and os.fsdecode(path).startswith(str(place.location)):
            raise OSError(code, os.strerror(code))

    intercept(before, patch.setattr)


def fill_up(patch, *names):
    """SQLite's files with these names cannot grow, and it says so as on a full disk."""
    real = sqlite3.connect

    def connect(address, **options):
        db = real(address, **options)
        if any(name in address for name in names):
            db.execute("PRAGMA max_page_count = 1")
        return db

    patch.setattr(sqlite3, "connect", connect)


NAMES = [f"{number}:{'x' * 200}" for number in range(12)]


@pytest.mark.parametrize("full", ["root", "cache", "state", "root cache", "root cache state"])
def test_a_full_disk_does_not_stop_an_audit(local, monkeypatch, full):
    store = fill(local.create(layout="0002"), ["a:1", "b:2"], 1)
    assert audit(store).ok
    fill(store, NAMES, 1)
    local.delete("b:2")
    items = []
    with monkeypatch.context() as patch:
        fill_up(patch, *["catalogues"] * ("cache" in full), *["audit.db"] * ("state" in full))
        if "root" in full:
            refuse_writes(patch, local)
        if full == "root cache state":
            with pytest.raises(StorageError, match="checks were made, but could not be recorded"):
                audit(store, on_item=items.append)
        else:
            audit(store, on_item=items.append)
    expected = dict.fromkeys(["a:1", *NAMES], "valid") | {"b:2": "vanished"}
    assert {item.id: item.status for item in items} == expected
    again = due(store)
    assert again == {"b:2": "vanished"} or (full == "root cache state" and NAMES[-1] in again)
    forget_all()
    assert {name for _, name in counted(local, "check")} >= {"a:1", *NAMES}
    assert concerns(store) == {"lost"}


def test_a_full_folder_for_temporary_files_does_not_stop_the_checks(local, monkeypatch):
    store = fill(local.create(), versions=1)
    assert audit(store).ok and audit(store).ok and status(store).verdict == "good"

    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    items = []
    with monkeypatch.context() as patch, pytest.raises(StorageError, match="temporary file"):
        patch.setattr(files, "_IN_MEMORY", 1)
        patch.setattr(tempfile, "TemporaryFile", full)
        audit(store, on_item=items.append)
    assert [item.status for item in items] == ["valid"] * 3
    assert due(store) == {} and set(counted(local, "check").values()) == {3}


def test_a_read_only_root_keeps_its_lines_in_the_state_file_until_it_takes_them(
    local, replica, monkeypatch, eager
):
    store, other = fill(local.create(), ["a:1"], 1), replica.create()
    assert audit(store).ok
    before = local.all_files()
    with monkeypatch.context() as patch:
        refuse_writes(patch, local, errno.EROFS)
        for _ in range(8):
            assert faults(store) == {}
        found = status(store)
        assert found.verdict == "good" and sync(store, other).ok
    db = sqlite3.connect(found.local_journal)
    assert db.execute("SELECT count(DISTINCT name) FROM journal").fetchone()[0] <= 4
    assert local.all_files() == before and sum(counted(replica, "check").values()) == 9
    assert audit(store).ok and status(store).local_journal is None
    assert db.execute("SELECT * FROM journal").fetchall() == []
    db.close()
    forget_all()
    assert sum(happened(store, "check").values()) == 10 and concerns(store) == set()


def test_lines_that_wait_for_one_root_never_go_to_another(local, replica, tmp_path, monkeypatch):
    store = fill(local.create(), ["a:1"], 1)
    with monkeypatch.context() as patch:
        refuse_writes(patch, local, errno.EROFS)
        assert audit(store).ok
    assert audit(fill(replica.create(), ["x:1"], 1)).ok
    away = local.location.rename(tmp_path / "away")
    replica.location.rename(local.location)
    assert audit(local.open()).ok and concerns(local.open()) == set()
    assert {name for _, name in counted(local, "check")} == {"x:1"}
    local.location.rename(replica.location)
    away.rename(local.location)
    assert due(local.open()) == {} and len(journal_files(local)) == 2
    assert concerns(local.open()) == set()
