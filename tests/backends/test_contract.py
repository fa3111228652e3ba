"""One contract for every backend, and what is special about PyFilesystem2."""

import shutil
import sys

import pytest

from ocflstore import (
    AccessDeniedError,
    ConflictError,
    RootNotFoundError,
    S3Options,
    StorageError,
    Store,
    UsageError,
)
from ocflstore.backends.locate import open_backend
from ocflstore.backends.stores.requests import Requests
from ocflstore.model.errors import MissingFileError, PreconditionError
from ocflstore.model.limits import Limit
from ocflstore.testing import Contract
from support import servers
from support.files import ID, cli, contents, read_folder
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


class TestOurBackends(Contract):
    @pytest.fixture(
        params=[
            *("local", "seaweed", "memory", "azure"),
            *(pytest.param(name, marks=_ON_MINIO) for name in ("minio", "minio by boto3")),
        ]
    )
    def server(self, request):
        return request.param

    @pytest.fixture
    def url(self, server, request, monkeypatch):
        if not request.config.getoption("thorough"):
            self.many_keys = 24
        if server == "azure":
            monkeypatch.setattr(Requests.page, "__defaults__", (5,))  # Its pages are that short.
        return request.getfixturevalue(server.partition(" ")[0]).location

    @pytest.fixture
    def options(self, server):
        return S3Options(boto3_only=server.endswith("boto3"))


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


@pytest.mark.parametrize("place", ["local", "memory"], indirect=True)
def test_renames_and_locks(place):
    backend = open_backend(place.location)
    backend.make_folders("")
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
