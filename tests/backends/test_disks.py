"""Disks that are full, shared with colleagues, or on a network."""

import errno
import fcntl
import itertools
import os
import shutil
import stat
from contextlib import suppress

import pytest

from ocflstore import (
    AccessDeniedError,
    ObjectNotFoundError,
    StorageError,
    Store,
    events,
    ingest,
    sync,
)
from support.files import ID, contents, make_folder
from support.jobs import fill
from support.mishaps import as_user, needs_root, open_to_all
from support.oracle import assert_sound
from support.steps import FINISHED, intercept, run_until

ANN, BOB, STAFF = 60001, 60002, 60100


def full_disk(patch):
    """Nothing can be made until a file has been deleted."""
    is_full = [True]

    def before(name, *_):
        if name == "unlink":
            is_full.clear()
        elif name in ("mkdir", "open", "write") and is_full:
            raise OSError(errno.ENOSPC, "No space left on device")

    intercept(before, patch)


def test_a_purge_on_a_full_disk(local, monkeypatch):
    store = fill(local.create())
    full_disk(monkeypatch.setattr)
    with pytest.raises(StorageError, match="No space"):
        store.put(b"1", ID, name="a")
    store.purge("a:1")
    assert list(store) == ["b:2", "c:3"]
    local.assert_sound()


@pytest.mark.slow
def test_a_purge_that_died_on_a_full_disk_is_recorded_by_the_next(tmp_path):
    fill(Store.create(tmp_path / "template"), ["a:1"], 1)
    for step in itertools.count(1):
        store = Store.open(shutil.copytree(tmp_path / "template", tmp_path / str(step)))
        outcome = run_until(step, lambda s=store: (full_disk(setattr), s.purge("a:1", reason="no")))
        with suppress(ObjectNotFoundError):
            store.purge("a:1", reason="no")
        assert [(event.type, event.detail[-10:]) for event in events(store)] == [
            ("purge", "reason: no")
        ]
        if outcome == FINISHED:
            break
    assert step > 10


def test_an_erasure_on_nfs_while_a_reader_has_the_file_open(local, monkeypatch):
    """NFS renames such a file in its folder, and keeps it until the reader has closed it."""
    store, unlink = fill(local.create(), ["a:1"]), os.unlink
    inode = (local.location / store.path("a:1") / "v1/content/file1").stat().st_ino

    def nfs(path, *, dir_fd=None):
        if os.stat(path, dir_fd=dir_fd, follow_symlinks=False).st_ino != inode:
            return unlink(path, dir_fd=dir_fd)
        folder, name = os.path.split(os.fsdecode(path))
        if name.startswith(".nfs"):
            raise OSError(errno.EBUSY, "Device or resource busy")
        return os.rename(path, os.path.join(folder, ".nfs01"), src_dir_fd=dir_fd, dst_dir_fd=dir_fd)

    monkeypatch.setattr(os, "unlink", nfs)
    result = store.erase("a:1", ["file1"])
    assert any(path.endswith(".nfs01") for path in local.all_files())
    assert "remains-unknown" in [finding.code for finding in result.findings]
    assert all(verdict.valid for verdict in store.validate(["a:1"]))
    monkeypatch.undo()
    store.recover()
    assert b"a:1 1" not in local.all_files().values()
    local.assert_sound()


@pytest.mark.slow
def test_death_at_every_step_of_a_purge_on_a_full_disk(tmp_path):
    fill(Store.create(tmp_path / "template"), ["a:1", "b:2"], 1)
    for step in itertools.count(1):
        store = Store.open(root := shutil.copytree(tmp_path / "template", tmp_path / str(step)))
        outcome = run_until(step, lambda s=store: (full_disk(setattr), s.purge("a:1")))
        assert list(store) in (["b:2"], ["a:1", "b:2"])
        assert not any(result.problems for result in store.recover())
        assert_sound(root)
        assert ("a:1" in store) == bool(list(root.rglob("a+"))) and not list(root.glob(".*"))
        if outcome == FINISHED:
            break
    assert step > 15


@pytest.fixture
def shared(tmp_path):
    """A setgid root that the group may write to."""
    (root := open_to_all(tmp_path) / "root").mkdir()
    os.chown(root, ANN, STAFF)
    root.chmod(0o2770)
    as_user(lambda: Store.create(root), ANN, [STAFF], 0o077)
    return root


@needs_root
def test_a_purge_of_what_is_write_protected(shared):
    as_user(lambda: fill(Store.open(shared)), ANN, [STAFF])
    for path in (shared / "a+/1/obj", *(shared / "a+/1/obj").rglob("*"), shared / "b+/2/obj/v1"):
        path.chmod(path.stat().st_mode & ~0o222)

    def denied():
        with pytest.raises(AccessDeniedError, match="b\\+/2/obj/v1"):
            Store.open(shared).purge("b:2")

    as_user(denied, BOB, [STAFF])
    as_user(lambda: Store.open(shared).purge("a:1"), ANN)
    assert list(Store.open(shared)) == ["b:2", "c:3"]
    assert_sound(shared)


def test_a_purge_that_leaves_files_says_where(local, monkeypatch):
    store, unlink = fill(local.create()), os.unlink

    def refuse(path):
        if path.endswith(b"content/file1"):
            raise PermissionError(errno.EPERM, "Operation not permitted")
        unlink(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "unlink", refuse)
        for _ in range(2):
            with pytest.raises(AccessDeniedError, match=r"content/file1.*remain"):
                store.purge("a:1")
        assert ingest(store, make_folder(local.location.with_name("drop"), {"o/a": "1"})).ok
        assert "content/file1" in store.recover()[-1].problems[0]
    store.purge("a:1")
    local.assert_sound()


@needs_root
@pytest.mark.parametrize("has_work_folder", [False, True])
@pytest.mark.slow
def test_modes_and_group_follow_a_setgid_root(shared, tmp_path, monkeypatch, has_work_folder):
    drop = make_folder(tmp_path / "drop", {f"o{n}/sub/a": str(n) for n in range(9)})
    many = make_folder(tmp_path / "many", {f"d{n % 3}/{n}": str(n) for n in range(2100)})
    other = fill(Store.create(tmp_path / "other"), ["z:9"])
    if has_work_folder:
        (tmp_path / "work").mkdir()
        (tmp_path / "work").chmod(0o777)
        monkeypatch.setenv("OCFLSTORE_WORK_DIR", str(tmp_path / "work"))
    umask = os.umask(0o077)
    try:
        store = fill(Store.open(shared, jobs=2))
        store.put(many, ID)
        assert ingest(store, drop).ok and sync(other, store).ok
    finally:
        os.umask(umask)
    found = {(stat.S_IMODE(p.stat().st_mode), p.stat().st_gid) for p in shared.rglob("*")}
    assert found == {(0o2770, STAFF), (0o660, STAFF)}
    as_user(lambda: fill(Store.open(shared), versions=3), BOB, [STAFF])


@needs_root
@pytest.mark.slow
def test_a_colleague_goes_on_after_a_death_at_every_step(shared):
    def put(data):
        return lambda: Store.open(shared, jobs=1).put(data, ID, name="sub/a")

    def dies_at(step):
        if run_until(step, put(b"%d" % step)) == FINISHED:
            (shared / "finished").touch()

    for step in itertools.count(1, 2):
        as_user(lambda step=step: dies_at(step), ANN, [STAFF])
        as_user(put(b"later"), BOB, [STAFF])
        assert_sound(shared)
        if (shared / "finished").exists():
            break
    assert step > 20


def test_a_share_that_denies_a_rename_onto_a_folder(local, monkeypatch):
    store, rename = local.create(), os.rename

    def smb(source, target):
        if os.path.isdir(target):
            raise PermissionError(errno.EACCES, "Permission denied")
        rename(source, target)

    monkeypatch.setattr(os, "rename", smb)
    (local.location / "ar/k+/3/obj").mkdir(parents=True)
    assert sorted(fill(store, ["ark:1", "ark:2", "ark:3"])) == ["ark:1", "ark:2", "ark:3"]
    local.assert_sound()


@pytest.mark.parametrize(("module", "name"), [(fcntl, "flock"), (os, "fstat")])
def test_a_lock_that_goes_stale(local, monkeypatch, module, name):
    store, real, calls = local.create(), getattr(module, name), itertools.count()

    def nfs(*arguments):
        if next(calls) % 3 < 2:
            raise OSError(errno.ESTALE, "Stale file handle")
        return real(*arguments)

    monkeypatch.setattr(module, name, nfs)
    store.put(b"1", ID, name="a")
    monkeypatch.undo()
    assert contents(store) == {"a": b"1"} and next(calls) > 5
    local.assert_sound()


def test_files_are_flushed_through_a_descriptor_that_can_write(local, tmp_path, monkeypatch):
    modes = []

    def before(name, target, *_):
        if name == "fsync" and stat.S_ISREG(os.fstat(target).st_mode):
            modes.append(fcntl.fcntl(target, fcntl.F_GETFL) & os.O_ACCMODE)

    intercept(before, monkeypatch.setattr)
    fill(local.create(), ["a:1"]).get("a:1", tmp_path / "out")
    assert len(modes) > 10 and os.O_RDONLY not in modes
