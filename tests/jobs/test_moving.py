"""Deliveries leave the drop folder whole, or not at all."""

import errno
import hashlib
import itertools
import json
import os
import shutil
import stat
import tempfile
from functools import partial
from pathlib import Path

import pytest

from ocflstore import ingest
from ocflstore.backends.local import linux
from ocflstore.backends.local.system import system
from ocflstore.jobs.deliveries import moving
from ocflstore.jobs.ingest.job import take_in
from ocflstore.jobs.ingest.options import IngestOptions
from ocflstore.jobs.ingest.releasing import release
from support.files import make_folder
from support.jobs import run
from support.packages import AIP_NAME, aip, bag, tar_of, without
from support.steps import FINISHED, intercept, run_until

pytestmark = pytest.mark.posix


@pytest.fixture
def store(local):
    return local.create()


@pytest.fixture
def drop(tmp_path):
    return tmp_path / "drop"


@pytest.fixture
def near(tmp_path):
    return tmp_path / "done"


@pytest.fixture
def far(tmp_path):
    """A folder on another file system."""
    for top in filter(os.path.isdir, ("/dev/shm", "/tmp", "/var/tmp")):
        if os.stat(top).st_dev != tmp_path.stat().st_dev:
            with tempfile.TemporaryDirectory(dir=top) as folder:
                yield Path(folder).resolve() / "done"
            return
    pytest.skip("there is only one file system")


@pytest.fixture(params=["near", "far"])
def done(request):
    return request.getfixturevalue(request.param)


def names(folder):
    return sorted(os.listdir(folder)) if folder.exists() else []


def picture(top):
    """Everything below a folder, with its bytes or target, its mode and its date."""
    found = {}
    for folder, folders, files in os.walk(top):
        for path in (Path(folder, name) for name in folders + files):
            status = path.lstat()
            data = path.read_bytes() if stat.S_ISREG(status.st_mode) else None
            link = os.readlink(path) if path.is_symlink() else None
            found[path.relative_to(top).as_posix()] = data, link, status.st_mode, status.st_mtime_ns
    return found


def md5(data):
    return hashlib.md5(data.encode()).hexdigest()


def taken_from(store, drop, **options):
    summary, taken = take_in(store, IngestOptions(drop, **options))
    assert summary.ok, summary.failures
    return taken


def released(store, taken, done, ids=None):
    copies = {each.id: ["main"] for each in taken if ids is None or each.id in ids}
    return run(release, store, taken, copies, min_copies=1, done=done)


def night(store, drop, done, ids=None, **options):
    items = released(store, taken_from(store, drop, **options), done, ids)
    return {name: item.status for name, item in items.items()}


def divided(folder):
    """The two containers of one package."""
    late = {path: data for path, data in aip().items() if "representations/" in path}
    parts = enumerate((without(aip(), *late), late), 1)
    paths = [tar_of(folder / f"{AIP_NAME}_b{number}.tar", part, AIP_NAME) for number, part in parts]
    return {path.name: path.read_bytes() for path in paths}


def test_links_odd_names_and_dates_survive(store, drop, done):
    odd = os.fsdecode(b"caf\xe9 \n")
    make_folder(drop, {"a/sub/f": "1", f"a/{odd}": "2", "a/private": "3", "file": "4", "b/f": "5"})
    (drop / "a/empty").mkdir()
    (drop / "a/nowhere").symlink_to("../../gone")
    (drop / "a/outside").symlink_to(drop / "b")
    os.link(drop / "a/sub/f", drop / "a/twin")
    os.mkfifo(drop / "a/pipe")
    for number, path in enumerate(drop.rglob("*")):
        os.utime(path, ns=(0, 10**18 + number), follow_symlinks=False)
    for path in ("a/sub", "a"):
        (drop / path).chmod(0o555)
    before = picture(drop)
    found = night(store, drop, done, ["a", "file"], preserve=True, exclude=["private", "pipe"])
    assert found == {"a": "released", "file": "released", "b": "waiting"}
    assert picture(done) | picture(drop) == before and names(drop) == ["b"]


def test_a_name_that_comes_again_replaces_nothing(store, drop, done):
    for number in "123":
        make_folder(drop, {"a/f": number, "b": number, "b.md5": md5(number)})
        assert set(night(store, drop, done, checksums="auto").values()) == {"released"}
    found = {path: data.decode() for path, (data, *_) in picture(done).items() if data}
    wanted = {"a/f": "1", "a~2/a/f": "2", "a~3/a/f": "3", "b": "1", "b~2/b": "2", "b~3/b": "3"}
    wanted |= {"b.md5": md5("1"), "b~2/b.md5": md5("2"), "b~3/b.md5": md5("3")}
    assert found == wanted and not names(drop)


@pytest.mark.parametrize("is_atomic", [True, False])
def test_a_rename_that_never_replaces(tmp_path, monkeypatch, is_atomic):
    if not is_atomic:
        monkeypatch.setattr(linux, "rename_new", lambda *paths: False)
    make_folder(tmp_path, {"file": "1", "other": "2", "folder/f": "3"})
    (tmp_path / "empty").mkdir()
    (tmp_path / "link").symlink_to("nowhere")
    before = picture(tmp_path)
    for pair in itertools.permutations(tmp_path.iterdir(), 2):
        with pytest.raises(FileExistsError):
            system.rename_new(*map(bytes, pair))
    assert picture(tmp_path) == before
    for path in list(tmp_path.iterdir()):
        system.rename_new(bytes(path), bytes(path.with_name(f"new-{path.name}")))
    assert picture(tmp_path) == {f"new-{path}": facts for path, facts in before.items()}


def _edit_in_secret(path):
    status = path.stat()
    while path.stat().st_ctime_ns == status.st_ctime_ns:
        path.write_text("2")
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize(
    "change",
    [
        lambda store, drop: (drop / "a/new").touch(),
        lambda store, drop: (drop / "a/folder").mkdir(),
        lambda store, drop: (drop / "a/private").write_text("more"),
        lambda store, drop: (drop / "a/f").unlink(),
        lambda store, drop: _edit_in_secret(drop / "a/f"),
        lambda store, drop: store.purge("a"),
        lambda store, drop: (store.purge("a"), store.put(b"other", "a", name="f")),
    ],
)
def test_a_change_since_the_reading_keeps_a_delivery(store, drop, near, change):
    make_folder(drop, {"a/f": "1", "a/private": "2"})
    taken = taken_from(store, drop, exclude=["private"])
    change(store, drop)
    before = picture(drop)
    assert released(store, taken, near)["a"].status == "waiting"
    assert picture(drop) == before and not names(near)


def test_an_urgent_warning_keeps_a_delivery_and_its_sidecar(store, drop, near):
    make_folder(drop, {"a.pdf": "1", "a.pdf.md5": md5("2"), "b/film.filepart": "3"})
    found = night(store, drop, near)
    assert found == {"a.pdf": "waiting", "a.pdf.md5": "waiting", "b": "waiting"}
    make_folder(drop, {"a.pdf": "2"})
    found = night(store, drop, near)
    assert found == {"a.pdf": "released", "a.pdf.md5": "released", "b": "waiting"}
    assert names(near) == ["a.pdf", "a.pdf.md5"]


@pytest.mark.parametrize("checksums", [None, "auto"])
def test_a_shared_list_leaves_with_the_last_of_its_deliveries(store, drop, near, checksums):
    make_folder(drop, {"a": "1", "b": "2", "MD5SUMS": f"{md5('1')}  a\n{md5('2')}  b\n"})
    night(store, drop, near, ["a", "MD5SUMS"], checksums=checksums)
    assert names(drop) == ["MD5SUMS", "b"]
    night(store, drop, near, checksums=checksums)
    assert names(near) == ["MD5SUMS", "a", "b"] and not names(drop)


def test_a_rejected_delivery_takes_its_sidecar_along(store, drop, done):
    data = tar_of(drop.with_name("bag.tar"), bag({"a": "1"}) | {"data/a": "2"}, "bag").read_bytes()
    make_folder(drop, {"bag.tar": data, "bag.tar.md5": hashlib.md5(data).hexdigest()})
    before = picture(drop)
    summary, taken = take_in(store, IngestOptions(drop, rejected=done))
    assert summary.failed == 1 and picture(done) == before and not names(drop)
    assert released(store, taken, drop / ".done")["bag.tar.md5"].status == "skipped"


def test_a_bad_copy_never_takes_the_originals_place(store, drop, far, monkeypatch):
    make_folder(drop, {"a/f": "1"})
    before, taken = picture(drop), taken_from(store, drop)
    monkeypatch.setattr(shutil, "copyfileobj", lambda reader, writer, size: writer.write(b"2"))
    assert "differs" in released(store, taken, far)["a"].message
    assert picture(drop) == before and not names(far)


def test_a_copy_is_flushed_before_its_original_goes(store, drop, far, monkeypatch):
    make_folder(drop, {"a/sub/f": "1", "a/g": "2"})
    taken, flushed, at_removal = taken_from(store, drop), set(), []

    def before(call, subject, *rest):
        if call == "fsync":
            flushed.add((os.fstat(subject).st_dev, os.fstat(subject).st_ino))
        elif call == "unlink" and not os.fsdecode(subject).endswith("lock"):
            at_removal.append(set(flushed))

    with monkeypatch.context() as patch:
        intercept(before, patch.setattr)
        assert released(store, taken, far)["a"].status == "released"
    copies = {(path.stat().st_dev, path.stat().st_ino) for path in (far, *far.rglob("*"))}
    assert len(copies) == 5 and copies <= at_removal[0]


def at_each_step(monkeypatch, prepare, meddle):
    """For each change to the disk that the prepared action makes, `meddle` just before it."""
    for step in itertools.count(1):
        action, calls = prepare(step), itertools.count(1)

        def before(call, *_, step=step, calls=calls):
            # The lock's file is opened under a lock of this process, which `meddle` may need.
            if call != "open" and next(calls) == step:
                meddle()

        with monkeypatch.context() as patch:
            intercept(before, patch.setattr)
            result = action()
        if next(calls) <= step:
            assert step > 10
            return
        yield result


def afresh(drop, done, files):
    for folder in (drop, done):
        shutil.rmtree(folder, ignore_errors=True)
    make_folder(drop, files)


@pytest.mark.slow
@pytest.mark.parametrize(
    "how",
    [
        "both ways",
        pytest.param("by name", marks=pytest.mark.thorough),
        pytest.param("in the open folder", marks=pytest.mark.thorough),
    ],
)
def test_what_a_sender_adds_at_any_step_is_kept(store, drop, done, monkeypatch, how):
    folders, written = [], []

    def prepare(step):
        afresh(drop, done, {"a/f": "1", "a/g": "2"})
        written.clear()
        folders.append(os.open(drop / "a", os.O_RDONLY))
        return partial(released, store, taken_from(store, drop), done)

    def add():
        try:
            if how != "by name":
                file = os.open("late", os.O_CREAT | os.O_WRONLY, dir_fd=folders[0])
                os.write(file, b"late")
                os.close(file)
                written.append(b"late")
        except FileNotFoundError:  # The sender is told that the folder is gone.
            pass
        if how != "in the open folder":
            make_folder(drop, {"a/new": "new"})
            written.append(b"new")

    for items in at_each_step(monkeypatch, prepare, add):
        os.close(folders.pop())
        found = [data for top in (drop, done) for data, *_ in picture(top).values() if data]
        assert sorted(found) == sorted([b"1", b"2", *written])
        assert not (done / "a/new").exists()
        assert {"f", "g"} & set(names(drop / "a")) in (set(), {"f", "g"})
        for path in drop.glob(".*"):
            assert not run(ingest, store, drop, dry_run=True)[str(path)].ok
            assert not items[str(path)].ok
    os.close(folders.pop())


@pytest.mark.slow
@pytest.mark.parametrize(
    "done", ["near", pytest.param("far", marks=pytest.mark.thorough)], indirect=True
)
def test_another_run_at_any_step_stores_no_half(store, drop, done, monkeypatch):
    files = divided(drop.parent)
    files |= {f"{name}.md5": hashlib.md5(data).hexdigest() for name, data in files.items()}
    options = {"checksums": "auto", "allow_invalid": True}
    monkeypatch.setattr(moving, "_LOCK_SECONDS", 0)

    def prepare(step):
        afresh(drop, done, files)
        return partial(released, store, taken_from(store, drop, **options), done)

    for items in at_each_step(monkeypatch, prepare, lambda: night(store, drop, done, **options)):
        assert all(item.ok for item in items.values())
        assert names(done) == sorted(files) and not names(drop)
    assert [len(store.object(name).log()) for name in store] == [1]


def _stop_at_each_step(store, drop, done, monkeypatch, fault, steps):
    files = {"a/f": "1", "a/sub/g": "2", "a.md5": f"{md5('1')}  f\n{md5('2')}  sub/g\n"}
    rename_new = linux.rename_new
    # This makes a step of a rename that does not go through `os`.
    monkeypatch.setattr(linux, "rename_new", lambda *p: os.write(2, b"") or rename_new(*p))
    for step in steps:
        afresh(drop, done, files)
        before, taken = picture(drop), taken_from(store, drop, checksums="auto")
        outcome = run_until(step, partial(released, store, taken, done), fault)
        assert names(drop / "a") in ([], ["f", "sub"])
        if step % 2:  # The run that cleans up may die too.
            run_until(step % 7 + 3, partial(ingest, store, drop, checksums="auto"))
        night(store, drop, done, checksums="auto")
        assert picture(done) == before, step
        assert set(names(drop)) <= {moving.LOCK}, step
        assert list(store) == ["a"] and len(store.object("a").log()) == 1
        if outcome == FINISHED:
            assert step > 10
            return


@pytest.mark.slow
def test_a_killed_move_is_finished_or_undone(store, drop, done, monkeypatch):
    _stop_at_each_step(store, drop, done, monkeypatch, None, itertools.count(1, 5))


@pytest.mark.long
@pytest.mark.parametrize("fault", [None, pytest.param(errno.EIO, marks=pytest.mark.thorough)])
def test_a_move_that_stops_at_any_step(store, drop, done, monkeypatch, fault):
    _stop_at_each_step(store, drop, done, monkeypatch, fault, itertools.count(1))


def test_a_half_removed_original_waits_for_the_disk_with_its_copy(store, drop, far, monkeypatch):
    make_folder(drop, {"a/f": "1", "a/g": "2"})
    before, taken, unlink = picture(drop), taken_from(store, drop), system.unlink

    def failing(path):
        if path.endswith(b"/g"):
            raise OSError(errno.EIO, "Input/output error")
        unlink(path)

    with monkeypatch.context() as patch:
        patch.setattr(system, "unlink", failing)
        assert not released(store, taken, far)["a"].ok
    far.rename(far.with_name("unmounted"))
    assert "mount its disk" in ingest(store, drop).failures[0].message
    far.with_name("unmounted").rename(far)
    assert ingest(store, drop).ok and picture(far) == before and not names(drop)


def test_a_plan_that_a_sender_has_left_is_not_followed(store, drop, tmp_path):
    plan = json.dumps({"names": ["f"], "target": str(tmp_path), "token": "0"})
    make_folder(tmp_path, {"planted/plan": plan, ".ocflstore-arriving-0/entries/f": "1"})
    make_folder(drop, {"a/f": "1"})
    (drop / ".ocflstore-moving").symlink_to(tmp_path / "planted")
    summary = ingest(store, drop)
    assert summary.counts == {"failed": 1, "stored": 1} and not (tmp_path / "f").exists()
