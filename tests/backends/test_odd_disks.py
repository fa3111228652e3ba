"""Shares and disks that lack locks, links, fine times, lasting inodes, letter case or names."""

import errno
import fcntl
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from ocflstore import (
    ConflictError,
    LayoutError,
    RefusedError,
    S3Options,
    StorageError,
    Store,
    audit,
    ingest,
    sync,
)
from ocflstore.backends.capabilities import Lack
from ocflstore.backends.local.trials import lacks_of_mount
from ocflstore.backends.locate import open_backend
from support.files import ID, cli, contents, make_folder, read_folder
from support.odd_disks import bindfs, imitate
from support.oracle import assert_sound
from support.racing import race_for_one_object
from support.steps import FINISHED, intercept, run_until

pytestmark = pytest.mark.posix
CONSENT = S3Options(single_writer=True)
CODES = {
    "refused locks": {"no-locks"},
    "empty locks": {"no-locks"},
    "as smb": set(),
    "no links": {"no-hard-links"},
    "coarse times": {"coarse-times", "no-change-times", "changing-inodes"},
    "changing inodes": {"changing-inodes"},
    "any case": {"ignores-case"},
    "exfat names": {"ignores-case", "refuses-names"},
}
OLD, NEW = {"a": b"old", "keep": b"kept"}, {"A": b"1", "a": b"new", "keep": b"kept", "b:/c.": b"2"}


@pytest.fixture
def disk(tmp_path, monkeypatch, request):
    (top := tmp_path / "disk").mkdir()
    if request.param == "bindfs":
        (tmp_path / "behind").mkdir()
        with bindfs(tmp_path / "behind", top):
            yield top
    else:
        imitate(request.param, top, monkeypatch.setattr)
        yield top


def on(*disks):
    return pytest.mark.parametrize("disk", disks, indirect=True)


def codes_of(store):
    return {found.code for found in store.info(probe=True).findings}


@pytest.mark.parametrize("lack", CODES)
def test_the_probe_says_what_a_disk_lacks(local, lack, monkeypatch):
    usual, before = codes_of(store := local.create()), local.all_files()
    imitate(lack, local.location, monkeypatch.setattr)
    assert codes_of(store := local.open()) - usual == CODES[lack] - usual
    assert store.info(probe=True).concurrency == ("advisory" if "locks" in lack else "safe")
    assert local.all_files() == before and "extensions" not in local.tops()


def test_a_killed_probe_leaves_only_what_recover_removes(local):
    local.create().info(probe=True)
    for step in itertools.count(1):
        outcome = run_until(step, lambda: local.open().info(probe=True))
        assert not any(result.problems for result in local.open().recover())
        assert "extensions" not in local.tops()
        if outcome == FINISHED:
            break
    assert step > 20


def test_what_the_mount_s_options_show():
    mounts = (
        "/dev/vda / ext4 rw 0 0\nhost:/a /mnt/the\\040share nfs rw,nolock 0 0\n"
        "//host/b /mnt/b cifs rw 0 0\n/dev/vdb /mnt/b/disk xfs rw 0 0\n"
    )
    assert lacks_of_mount(mounts, "/mnt/the share/root") == {Lack.KNOWN_KIND, Lack.SHARED_LOCKS}
    assert lacks_of_mount(mounts, "/mnt/b/root") == {Lack.KNOWN_KIND}
    assert lacks_of_mount(mounts, "/mnt/b/disk/root") == lacks_of_mount(mounts, "/mnt/bb") == set()


@on("refused locks", "empty locks")
def test_without_locks_writing_takes_consent(disk, tmp_path, monkeypatch):
    Store.create(root := disk / "root", s3=CONSENT).put(b"1", ID, name="a")
    monkeypatch.setenv("OCFLSTORE_S3_SINGLE_WRITER", "1")
    store, before = Store.open(root), read_folder(root)
    for act in (lambda: store.put(b"2", ID, name="a"), lambda: store.purge(ID)):
        with pytest.raises(StorageError, match=r"no working locks.*--single-writer"):
            act()
    assert read_folder(root) == before and not (root / "extensions").exists()
    store.get(ID, disk / "out")
    assert read_folder(disk / "out") == {"a": b"1"} and audit(store).ok
    monkeypatch.setenv("OCFLSTORE_SINGLE_WRITER", "1")
    drop = make_folder(disk / "drop", {f"{n}/a": str(n) for n in range(9)})
    assert ingest(Store.open(root), drop, receipts=disk / "receipts").counts == {"stored": 9}
    assert_sound(root)


@on(*CODES, "bindfs")
def test_an_object_s_life(disk, folder, tmp_path):
    store = Store.create(root := disk / "root", s3=CONSENT)
    store.put(folder(OLD), ID)
    store.put(folder(NEW), ID, draft=True)
    store.commit(ID)
    store.erase(ID, ["keep"])
    store.rename(ID, "b:1")

    def add(number):
        while True:
            try:
                return store.put(b"%d" % number, "c:1", name=str(number), merge=True).version
            except ConflictError:
                continue

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(add, range(6))) == [f"v{n}" for n in range(1, 7)]
    assert contents(store, "b:1") == {path: data for path, data in NEW.items() if path != "keep"}
    assert sync(store, Store.create(disk / "replica", s3=CONSENT)).ok
    assert audit(store).counts == audit(Store.open(disk / "replica")).counts == {"valid": 2}
    assert_sound(root)


@pytest.mark.slow
@pytest.mark.long
@on(*CODES, "bindfs")
def test_death_at_every_step(disk, folder, stride):
    old, new = folder(OLD), folder(NEW)
    for step in itertools.count(1, stride):
        store = Store.create(root := disk / str(step), s3=CONSENT, layout="0004")
        store.put(old, ID)
        outcome = run_until(step, lambda r=root: Store.open(r, s3=CONSENT, jobs=1).put(new, ID))
        assert contents(store) in (OLD, NEW)
        assert not any(result.problems for result in store.recover())
        assert_sound(root)
        if outcome == FINISHED:
            break
    assert step > 20 and contents(store) == NEW


@pytest.mark.slow
@pytest.mark.long
@on("bindfs")
def test_racing_processes_on_a_real_mount(disk):
    race_for_one_object(disk / "root", Store.create(disk / "root"))
    assert "note: not-local: " in cli("info", "--probe", "-r", disk / "root").stdout.decode()
    assert_sound(disk / "root")


@on("one inode", "changing inodes")
def test_a_lock_that_its_holder_has_removed_counts_for_nothing(disk, monkeypatch):
    backend, flock, rivals = open_backend(disk), fcntl.flock, ExitStack()
    with backend.lock("l", 0):
        pass

    def overtaken(*arguments):
        monkeypatch.setattr(fcntl, "flock", flock)
        os.unlink(disk / "l")
        rivals.enter_context(backend.lock("l", 0))
        flock(*arguments)

    monkeypatch.setattr(fcntl, "flock", overtaken)
    with rivals, pytest.raises(ConflictError), backend.lock("l", 0):
        pass


@on("coarse times")
def test_a_change_within_one_tick_is_seen(disk):
    store, details = Store.create(disk / "root"), {"created": "2020-01-01T00:00Z", "user": "a"}
    for name in "abcd":
        store.put(b"1", ID, name=name, **details)
        assert [found.path for found in store.find("*")] == [name]
        # Another program makes the object anew, and tells no catalogue.
        os.rename(disk / "root" / store.path(ID), disk / name)


@on("exfat names")
def test_names_that_exfat_refuses_or_alters(disk, folder):
    store = Store.create(disk / "root", layout="0002")
    store.put(folder(NEW), "a")
    for object_id, said in (("a.", "cannot hold"), ("b:1", "cannot hold"), ("A", "cannot tell")):
        with pytest.raises((LayoutError, RefusedError), match=f"{said}|holds"):
            store.put(b"1", object_id, name="f")
    with pytest.raises(RefusedError, match="nothing was written; use --safe-names"):
        store.get("a", disk / "out")
    assert os.listdir(disk) == ["root"] and list(store) == ["a"]
    store.get("a", disk / "out", safe_names=True)
    assert sorted(read_folder(disk / "out").values()) == sorted(NEW.values())
    assert_sound(disk / "root")


def test_a_disk_that_refuses_a_name_as_if_its_folder_were_absent(local, monkeypatch):
    """The FUSE driver of exFAT does that."""

    def before(call, path, *_):
        if call in ("mkdir", "open") and b":" in os.fsencode(path):
            raise FileNotFoundError(errno.ENOENT, "No such file or directory")

    store = local.create(layout="0002")
    intercept(before, monkeypatch.setattr)
    with pytest.raises(RefusedError, match="cannot hold that name"):
        store.put(b"1", "b:1", name="f")
    with pytest.raises(RefusedError, match="cannot hold that name"):
        open_backend(local.location).create("extensions/a:b", b"1")
    local.delete("extensions")
    local.assert_sound()
