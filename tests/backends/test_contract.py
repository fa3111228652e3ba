"""One contract for every backend, and what is special about PyFilesystem2."""

import shutil
import sys

import pytest

from ocflstore import (
    AccessDeniedError,
    ConflictError,
    LimitError,
    RootNotFoundError,
    S3Options,
    StorageError,
    Store,
    UsageError,
)
from ocflstore.backends.base import ConditionalBackend, RenamingBackend
from ocflstore.backends.files import MissingFileError, PreconditionError
from ocflstore.backends.locate import open_backend
from ocflstore.model.limits import Limit
from support import servers
from support.files import ID, MIB, cli, contents, noise, read_folder
from support.oracle import assert_sound
from support.places import S3Place

ANY_SIZE = Limit("UNSET", 1 << 30, "bytes")
AWKWARD = [
    *(" a b ", "a+b", "a%2Fb%", "a?b=c&d#e", "é日本😀", "a.", "a..", "~!*'();:@$,[]", 'a\\b"<>'),
    *("a\x01\t\x7fb", "a\r\nb", "a//b", "/a", "a/./b", "a/../b", "../a"),
]
_ON_MINIO = [pytest.mark.slow, pytest.mark.posix]


@pytest.fixture
def minio(tmp_path, other_server, monkeypatch):
    """It checks signatures."""
    endpoint = other_server("minio")
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    return S3Place(tmp_path, endpoint, servers.new_bucket(servers.client_for(endpoint)))


@pytest.fixture(
    params=[
        *("local", "moto", "seaweed", "memory"),
        *(pytest.param(name, marks=_ON_MINIO) for name in ("minio", "minio by boto3")),
    ]
)
def backend(request):
    name, _, boto3_only = request.param.partition(" ")
    location = request.getfixturevalue(name).location
    backend = open_backend(location, S3Options(boto3_only=bool(boto3_only)))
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


@pytest.mark.parametrize("server", ["moto", pytest.param("minio", marks=_ON_MINIO)])
def test_awkward_keys_fare_the_same_on_both_paths(request, server):
    place = request.getfixturevalue(server)

    def is_taken(backend, key):
        try:
            backend.swap(key, key.encode(), None)
        except StorageError as error:
            assert "XMinioInvalid" in str(error)
            return False
        assert place.read(key) == backend.snapshot(key).data == key.encode()
        assert backend.stat(key).size == len(key.encode())
        assert [entry.path for entry in backend.walk("")] == [key]
        backend.delete([key])
        assert backend.stat(key) is None
        return True

    for boto3_only in (False, True):
        backend = open_backend(place.location, S3Options(boto3_only=boto3_only))
        backend.stat("first")
        # moto finds no route for a line break.
        keys = [key for key in AWKWARD if server != "moto" or "\n" not in key]
        refused = [key for key in keys if not is_taken(backend, key)]
        # MinIO keeps keys as paths on a disk.
        assert refused == (AWKWARD[-5:] if server == "minio" else [])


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


def test_atomic_primitives(backend, request):
    if isinstance(backend, ConditionalBackend):
        first = backend.swap("f", b"1", None)
        second = backend.swap("f", b"2", first)
        # MinIO lets `If-Match` write a key that is absent.
        gone = [] if "minio" in request.node.name else [("gone", first)]
        for path, stale in (("f", None), ("f", first), *gone):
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
