"""One contract for every backend, and what is special about PyFilesystem2."""

import shutil
import sys

import pytest

from ocflstore import (
    AccessDeniedError,
    ConflictError,
    LimitError,
    RootNotFoundError,
    Store,
    UsageError,
)
from ocflstore.backends.base import ConditionalBackend, RenamingBackend
from ocflstore.backends.files import MissingFileError, PreconditionError
from ocflstore.backends.locate import open_backend
from ocflstore.model.limits import Limit
from support.files import ID, MIB, cli, contents, noise, read_folder
from support.oracle import assert_sound

ANY_SIZE = Limit("UNSET", 1 << 30, "bytes")


@pytest.fixture(params=["local", "moto", "seaweed", "memory"])
def backend(request):
    backend = open_backend(request.getfixturevalue(request.param).location)
    if isinstance(backend, RenamingBackend):
        backend.make_folders("")
    return backend


@pytest.mark.parametrize("size", [0, 5, 9 * MIB])
def test_what_is_written_is_read(backend, size):
    data = noise(size)
    writer = backend.writer("a/é +%/f", size)
    writer.write(data[:3])
    writer.write(data[3:])
    writer.finish()
    assert backend.read("a/é +%/f", ANY_SIZE) == b"".join(backend.chunks("a/é +%/f")) == data
    assert backend.stat("a/é +%/f")[1:3] == ("file", size)
    with backend.open("a/é +%/f") as file:
        assert file.seek(0, 2) == size and file.read() == b""
        file.seek(2)
        assert file.read(2) == data[2:4]
    with pytest.raises(PreconditionError):
        backend.create("a/é +%/f", data + b"other")
    assert backend.read("a/é +%/f", ANY_SIZE) == data


def test_an_aborted_file_is_absent(backend):
    writer = backend.writer("f", None)
    writer.write(noise(9 * MIB))
    writer.abort()
    assert backend.stat("f") is None


def test_absence(backend):
    backend.create("a/f", b"12")
    assert backend.stat("nothing") is None and backend.read_if_present("a/f/g", ANY_SIZE) is None
    assert list(backend.entries("nothing")) == list(backend.walk("nothing")) == []
    with pytest.raises(MissingFileError):
        backend.open("nothing").read()
    with pytest.raises(LimitError):
        backend.read("a/f", Limit("UNSET", 1, "bytes"))
    backend.delete(["nothing", "a/f"])
    assert backend.stat("a/f") is None


def test_listing(backend):
    for path in ("top", "a/obj/x", "a/obj/s/y", "a/obj2/z", "a/file"):
        backend.create(path, b"12")
    assert sorted(entry[:2] for entry in backend.entries("")) == [("a", "folder"), ("top", "file")]
    assert sorted(entry.path for entry in backend.entries("a", "ob")) == ["obj", "obj2"]
    assert sorted(entry[:3] for entry in backend.walk("a/obj")) == [
        ("s/y", "file", 2),
        ("x", "file", 2),
    ]


def test_atomic_primitives(backend):
    if isinstance(backend, ConditionalBackend):
        first = backend.swap("f", b"1", None)
        second = backend.swap("f", b"2", first)
        for path, stale in (("f", None), ("f", first), ("gone", first)):
            with pytest.raises(PreconditionError):
                backend.swap(path, b"3", stale)
        backend.delete_if("f", first)
        assert backend.snapshot("f")[:2] == (b"2", second) and abs(backend.snapshot("f").age) < 60
        backend.copy("f", "g", 1, content=True)
        backend.delete_if("f", second)
        assert backend.snapshot("f") is None and backend.snapshot("g").data == b"2"
        return
    backend.create("one/f", b"1")
    backend.create("two/g", b"2")
    with pytest.raises(PreconditionError):
        backend.rename("one", "two")
    with pytest.raises(MissingFileError):
        backend.rename("one", "no/parent")
    backend.rename("one/f", "two/g")
    assert backend.remove_if_empty("one") and not backend.remove_if_empty("two")
    backend.rename("two", "three")
    assert backend.read("three/g", ANY_SIZE) == b"1"
    with backend.lock("l", 0), pytest.raises(ConflictError), backend.lock("l", 0):
        pass
    backend.remove_tree("three")
    assert list(backend.walk("")) == []


@pytest.mark.posix
def test_pyfilesystem_urls_and_objects(tmp_path, folder):
    import fs

    files = {"a": b"1", "s/b": b"2"}
    url = f"osfs://{tmp_path}/root"
    with pytest.raises(RootNotFoundError):
        Store.open(url)
    with Store.create(url) as store, fs.open_fs("mem://") as memory:
        store.put(f"osfs://{folder(files)}", ID)
        store.get(ID, memory)
        assert memory.readbytes("s/b") == b"2"
        assert not store.put(memory, ID).changed
        store.get(ID, f"osfs://{tmp_path}/out")
    assert read_folder(tmp_path / "out") == files
    assert_sound(tmp_path / "root")
    with Store.create("mem://") as store:
        store.put(b"1", ID, name="a")
        assert contents(store) == {"a": b"1"}


@pytest.mark.parametrize("inner", ["", "!/root"])
@pytest.mark.posix
def test_a_read_only_root_inside_a_zip(local, tmp_path, inner):
    local.create().put(b"1", ID, name="a")
    base = local.location.parent if inner else local.location
    url = f"zip://{shutil.make_archive(tmp_path / 'archive', 'zip', base)}{inner}"
    with Store.open(url) as store:
        assert contents(store) == {"a": b"1"}
        assert all(result.valid for result in store.validate())
        with pytest.raises(AccessDeniedError):
            store.put(b"2", ID, name="a")
    assert cli("-r", url, "cat", ID, "a").stdout == b"1"


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "fs", None)
    monkeypatch.delitem(sys.modules, "ocflstore.backends.pyfs", raising=False)
    with pytest.raises(UsageError, match=r"pip install 'ocflstore\[fs\]'"):
        Store.open("mem://")
