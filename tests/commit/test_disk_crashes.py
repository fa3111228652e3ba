"""The local commit, stopped or failed at every system call that changes the disk."""

import errno
import itertools
import os
import shutil

import pytest

from ocflstore import RootNotFoundError, Store
from support.files import ID, MIB, contents, empty_folders, noise, read_folder
from support.oracle import assert_sound
from support.steps import FAILED, FINISHED, SURVIVED, intercept, run_until

OLD = {"a": b"old", "keep": b"kept"}
NEW = {"a": b"new", "keep": b"kept", "sub/big": noise(MIB + 1)}
NEIGHBOUR = "ark:12399"


class Scene:
    """One write, with what readers may see before and after it."""

    def __init__(self, name, tmp_path, folder):
        self.template, self.root = tmp_path / "template", tmp_path / "root"
        store = Store.create(self.template, spec="1.0" if name == "upgrade" else "1.1")
        store.put(b"n", NEIGHBOUR, name="n")
        self.before = None if name == "create" else OLD
        if self.before:
            store.put(folder(OLD), ID)
        self.after = {"purge": None, "upgrade": OLD}.get(name, NEW)
        source = folder(NEW)
        self.write = {
            "purge": lambda: self.open().purge(ID),
            "upgrade": lambda: self.open().upgrade([ID]),
        }.get(name, lambda: self.open().put(source, ID))
        self.reset()
        self.write()  # loads the modules once, not in each child

    def open(self):
        return Store.open(self.root, jobs=1)

    def reset(self, template=None):
        shutil.rmtree(self.root, ignore_errors=True)
        shutil.copytree(template or self.template, self.root)

    def seen(self):
        store = self.open()
        assert contents(store, NEIGHBOUR) == {"n": b"n"}
        assert (ID in list(store)) == (ID in store)
        state = contents(store) if ID in store else None
        assert state in (self.before, self.after)
        return state

    def recover(self):
        assert not any(result.problems for result in self.open().recover())
        assert_sound(self.root)
        assert all(result.valid for result in self.open().validate())


@pytest.fixture(params=["create", "update", "purge", "upgrade"])
def scene(request, tmp_path, folder):
    return Scene(request.param, tmp_path, folder)


@pytest.mark.parametrize("mend", ["recover", "write"])
@pytest.mark.slow
def test_death_at_every_step(scene, mend, stride):
    outcomes = []
    for step in itertools.count(1, min(stride, 3) if mend == "write" else 1):
        scene.reset()
        finished = run_until(step, scene.write) == FINISHED
        state = scene.seen()
        if mend == "recover":
            scene.recover()
            assert state != scene.after or scene.seen() == scene.after
        else:
            scene.open().put(b"later", ID, name="later", merge=True)
            files = contents(scene.open())
            assert files.pop("later") == b"later"
            assert (files or None) in (scene.before, scene.after)
            if scene.before == scene.after:  # the root's own upgrade is no object's write
                scene.open().upgrade([ID])
                scene.open().recover()
            assert_sound(scene.root)
        outcomes.append(state)
        if finished:
            break
    assert step > 15 and outcomes[0] == scene.before and outcomes[-1] == scene.after


@pytest.mark.slow
@pytest.mark.long
def test_death_at_every_step_of_recovery(tmp_path, folder):
    scene = Scene("update", tmp_path, folder)
    for step in itertools.count(1):
        scene.reset()
        run_until(step, scene.write)
        if list(scene.root.glob("ar/**/v2")):
            break
    crashed = shutil.copytree(scene.root, tmp_path / "crashed")
    assert scene.seen() == OLD
    for step in itertools.count(1):
        scene.reset(crashed)
        finished = run_until(step, lambda: scene.open().recover()) == FINISHED
        scene.seen()
        scene.recover()
        assert scene.seen() == NEW
        if finished:
            break
    assert step > 15


@pytest.mark.parametrize("fault", [errno.ENOSPC, errno.EIO])
@pytest.mark.slow
def test_an_error_at_every_step(scene, fault, stride):
    failures = 0
    for step in itertools.count(1, stride):
        scene.reset()
        outcome = run_until(step, scene.write, fault)
        state = scene.seen()
        if outcome in (FINISHED, SURVIVED):
            assert state == scene.after
        failures += outcome == FAILED
        scene.recover()
        if outcome == FINISHED:
            break
    assert failures * stride > 24


@pytest.mark.parametrize("name", ["create", "update"])
@pytest.mark.slow
def test_an_interrupt_before_the_clean_up_leaves_nothing(tmp_path, folder, monkeypatch, name):
    scene = Scene(name, tmp_path, folder)
    scene.reset()
    calls = []
    with monkeypatch.context() as patch:
        intercept(lambda name, *arguments: calls.append(name), patch.setattr)
        scene.write()
    last_flush = len(calls) - calls[::-1].index("fsync")
    for step in range(1, last_flush + 1):
        scene.reset()
        assert run_until(step, scene.write, KeyboardInterrupt()) == FAILED
        scene.seen()
        assert_sound(scene.root)


@pytest.mark.slow
def test_death_at_every_step_of_init(tmp_path):
    for step in itertools.count(1):
        root = tmp_path / str(step)
        finished = run_until(step, lambda root=root: Store.create(root, layout="0004")) == FINISHED
        try:
            Store.open(root).recover()
        except RootNotFoundError:
            Store.create(root, layout="0004")
        assert Store.open(root).info().layout.startswith("0004")
        assert_sound(root)
        if finished:
            break


@pytest.mark.slow
def test_death_at_every_step_of_get(local, folder, tmp_path):
    store = local.create(jobs=1)
    store.put(folder(NEW), ID)
    for step in itertools.count(1):
        dest = tmp_path / f"out-{step}"
        finished = run_until(step, lambda dest=dest: store.get(ID, dest)) == FINISHED
        named = {k: v for k, v in read_folder(dest).items() if not k.startswith(".ocflstore")}
        assert named.items() <= NEW.items()
        store.get(ID, dest, overwrite=bool(named))
        assert read_folder(dest) == NEW and not empty_folders(dest)
        if finished:
            break


@pytest.mark.parametrize("files", [3, 150])
@pytest.mark.parametrize("update", [False, True])
def test_nothing_is_published_before_it_is_durable(local, folder, monkeypatch, update, files):
    """Models the page cache: a path is dirty from a change until its flush."""
    store = local.create(jobs=1)
    if update:
        store.put(b"1", ID, name="a")
    source = folder({f"sub/{number}": b"file %d" % number for number in range(files)})
    dirty, published = set(), []
    root = str(local.location)

    def is_public(path):
        return not path.startswith(root + "/extensions")

    def before(name, target, *rest):
        path = (
            os.readlink(f"/proc/self/fd/{target}")
            if isinstance(target, int)
            else os.fsdecode(target)
        )
        if name == "syncfs":
            dirty.clear()
        elif name == "fsync":
            dirty.discard(path)
        elif name == "rename":
            destination = os.fsdecode(rest[0])
            assert not [p for p in dirty if (p + "/").startswith(path + "/")]
            # Each step is durable before the next, which announces it.
            assert not [p for p in dirty if is_public(p) and p != root]
            published.append(os.path.basename(destination))
            dirty.add(os.path.dirname(destination))
        elif name in ("open", "mkdir", "write"):
            assert not is_public(path), "written in place"
            dirty.update([path] if name == "write" else [path, os.path.dirname(path)])
            if path == root + "/extensions":
                dirty.discard(root)

    intercept(before, monkeypatch.setattr)
    store.put(source, ID)
    assert not [path for path in dirty if is_public(path)]
    assert published == (["v2", "inventory.json", "inventory.json.sha512"] if update else ["ar"])


@pytest.mark.slow
def test_a_work_folder_outside_the_root(tmp_path, folder, monkeypatch):
    work = tmp_path / "work"
    work.mkdir()
    monkeypatch.setenv("OCFLSTORE_WORK_DIR", str(work))
    scene = Scene("update", tmp_path, folder)
    staged_outside = False
    for step in range(1, 200, 4):
        scene.reset()
        finished = run_until(step, scene.write) == FINISHED
        staged_outside |= bool(list(work.rglob("big")))
        assert not list((scene.root / "extensions").rglob("big"))
        scene.seen()
        scene.recover()
        assert os.listdir(work) == []
        if finished:
            break
    assert staged_outside


@pytest.mark.parametrize("inventory", [b"", None])
def test_recover_does_not_hide_a_lost_last_version(local, inventory):
    store = local.create()
    for data in (b"1", b"2"):
        store.put(data, ID, name="a")
    path = store.path(ID)
    local.delete(f"{path}/v2")
    local.delete(f"{path}/inventory.json")
    if inventory is not None:
        local.write(f"{path}/inventory.json", inventory)
    before = local.files()
    (result,) = store.recover()
    assert result.problems and local.files() == before


def test_an_interrupt_after_the_rename_still_flushes_the_new_object(local, monkeypatch):
    store = local.create(jobs=1)
    since_rename = []

    def before(name, target, *rest):
        if name == "rename" or since_rename:
            since_rename.append(name == "fsync" and os.fstat(target).st_ino)
            if len(since_rename) == 2:
                raise KeyboardInterrupt

    intercept(before, monkeypatch.setattr)
    with pytest.raises(KeyboardInterrupt):
        store.put(b"1", ID, name="a")
    assert ID in store and local.location.stat().st_ino in since_rename[2:]
