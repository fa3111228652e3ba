"""Folders that are not simply a set of files at rest."""

import os
import tempfile
import tracemalloc
from pathlib import Path

import pytest

from ocflstore import AccessDeniedError, RefusedError, SourceNotFoundError, Store
from support.files import ID, MIB, contents, make_folder, noise


@pytest.fixture
def place(local):
    return local


def test_symbolic_links(store, folder):
    source, outside = folder({"a": b"1"}), folder({"b": b"2"})
    (source / "file").symlink_to("a")
    (source / "folder").symlink_to(outside)
    with pytest.raises(RefusedError, match="symbolic link"):
        store.put(source, ID)
    skipped = store.put(source, ID, symlinks="skip")
    assert [finding.path for finding in skipped.findings] == ["file", "folder"]
    store.put(source, ID, symlinks="follow")
    assert contents(store) == {"a": b"1", "file": b"1", "folder/b": b"2"}


@pytest.mark.parametrize(
    ("target", "message"), [("gone", "nowhere"), (".", "circle"), ("link", "nowhere")]
)
def test_links_that_cannot_be_followed(store, folder, target, message):
    source = folder({"a": b"1"})
    (source / "link").symlink_to(target)
    with pytest.raises(RefusedError, match=message):
        store.put(source, ID, symlinks="follow")


def test_a_fifo_is_refused_without_a_hang(store, folder):
    source = folder({"a": b"1"})
    os.mkfifo(source / "pipe")
    for given in (source, source / "pipe"):
        with pytest.raises(RefusedError, match="pipe"):
            store.put(given, ID)


def test_a_name_that_is_not_utf8(store, folder):
    source = folder({os.fsdecode(b"caf\xe9"): b"1"})
    with pytest.raises(RefusedError, match=r"caf\\xe9.*UTF-8"):
        store.put(source, ID)
    assert list(store) == []


def test_missing_source_and_source_around_the_root(place, store, folder):
    with pytest.raises(SourceNotFoundError):
        store.put(place.location / "nothing", ID)
    linking = folder({})
    (linking / "link").symlink_to(place.location)
    for source in (place.location.parent, place.location, linking):
        with pytest.raises(RefusedError, match="contains the storage root"):
            store.put(source, ID, symlinks="follow")


@pytest.mark.parametrize("change", ["overwrite", "append", "truncate", "delete"])
@pytest.mark.parametrize("size", [100, 5 * MIB])
def test_a_file_that_changes_while_it_is_read(place, folder, change, size):
    source = folder({"a": b"first", "z": noise(size)})
    done = []

    def meddle(*_):
        if not done:
            done.append(True)
            with open(source / "z", "ab" if change == "append" else "r+b") as file:
                file.truncate(10) if change == "truncate" else file.write(b"!")
            os.utime(source / "z", (1, 1))  # some clocks tick too coarsely to show it
            if change == "delete":
                (source / "z").unlink()

    store = place.create(jobs=1)
    with pytest.raises(RefusedError, match="changed while"):
        store.put(source, ID, progress=meddle)
    assert list(store) == []
    place.assert_sound()


def as_ordinary_user(action):
    """Permissions do not bind root, so run `action` in a child without its privileges."""
    if pid := os.fork():
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 0
        return
    outcome = 1
    try:
        if os.geteuid() == 0:
            os.setuid(65534)
        action()
        outcome = 0
    finally:
        os._exit(outcome)


def test_permissions(place, folder, tmp_path):
    # Loads the modules, which the other user may not be able to read.
    warm = place.create()
    warm.put(folder({"a": b"1"}), ID)
    warm.get(ID, tmp_path / "out")
    list(warm.validate())
    with tempfile.TemporaryDirectory() as name:
        top = Path(name)
        top.chmod(0o777)

        def action():
            store = Store.create(top / "root")
            source = make_folder(top / "source", {"a": b"1", "sub/b": b"2"})
            for closed in ("a", "sub"):
                (source / closed).chmod(0)
                with pytest.raises(AccessDeniedError, match=closed):
                    store.put(source, ID)
                (source / closed).chmod(0o500)
            source.chmod(0o500)
            store.put(source, ID)
            for path in [top / "root", *(top / "root").rglob("*")]:
                path.chmod(0o500)
            reader = Store.open(top / "root")
            assert reader.get(ID, top / "out").files == 2
            assert all(result.valid for result in reader.validate())
            with pytest.raises(AccessDeniedError):
                reader.put(b"x", ID, name="c")

        as_ordinary_user(action)


@pytest.mark.slow
def test_each_byte_is_read_once_in_constant_memory(store, folder, monkeypatch, tmp_path):
    source = folder({"big": noise(MIB) * 48, "small": b"123"})
    counts = []
    read = os.read

    def counting(descriptor, size):
        data = read(descriptor, size)
        if os.readlink(f"/proc/self/fd/{descriptor}").startswith(str(source)):
            counts.append(len(data))
        return data

    monkeypatch.setattr(os, "read", counting)
    tracemalloc.start()
    try:
        store.put(source, ID, fixity=["md5"])
        store.get(ID, tmp_path / "out")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sum(counts) == 48 * MIB + 3
    assert peak < 16 * MIB
