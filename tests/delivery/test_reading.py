"""get, open, log and diff, of sound and of damaged objects."""

import hashlib
import io
import json
import os
import tarfile
import zipfile

import pytest

from ocflstore import (
    ConflictError,
    CorruptObjectError,
    PathNotFoundError,
    RefusedError,
    VersionNotFoundError,
)
from support.files import ID, MIB, contents, make_folder, noise, read_folder

PATH = "ar/k+/12/34/5=/6/obj"
FILES = {"a.txt": b"one", "sub/b.txt": b"two", "sub/big": noise(3 * MIB), "é": b""}


@pytest.fixture
def filled(place, folder):
    store = place.create()
    store.put(folder(FILES), ID)
    return store


def test_selecting_paths(filled, tmp_path):
    filled.get(ID, tmp_path / "1", paths=["*.txt"])
    filled.get(ID, tmp_path / "2", paths=["sub"])
    assert sorted(read_folder(tmp_path / "1")) == ["a.txt", "sub/b.txt"]
    assert sorted(read_folder(tmp_path / "2")) == ["sub/b.txt", "sub/big"]
    with pytest.raises(PathNotFoundError):
        filled.get(ID, tmp_path / "3", paths=["a.txt", "*.pdf"])
    with pytest.raises(VersionNotFoundError):
        filled.get(ID, tmp_path / "3", version="v2")
    assert not (tmp_path / "3").exists()


@pytest.mark.posix
def test_destinations_that_are_in_use(filled, tmp_path):
    dest = make_folder(tmp_path / "out", {"mine": b"keep", "sub/b.txt": b"old"})
    outside = make_folder(tmp_path / "outside", {"f": b"untouched"})
    (dest / "a.txt").symlink_to(outside / "f")
    for taken in (dest, dest / "mine"):
        with pytest.raises(ConflictError):
            filled.get(ID, taken)
    filled.get(ID, dest, overwrite=True)
    assert read_folder(dest) == {**FILES, "mine": b"keep"}
    linked = make_folder(tmp_path / "linked", {})
    (linked / "sub").symlink_to(outside)
    with pytest.raises(ConflictError):
        filled.get(ID, linked, overwrite=True)
    assert read_folder(outside) == {"f": b"untouched"}


def test_a_destination_inside_the_root_is_refused(local):
    store = local.create()
    store.put(b"x", ID, name="a")
    with pytest.raises(RefusedError, match="inside"):
        store.get(ID, local.location / "out")


@pytest.mark.posix
def test_names_that_the_destination_cannot_tell_apart(local, folder, tmp_path, monkeypatch):
    store = local.create()
    store.put(folder({"A": b"1", "a": b"2"}), ID)
    original = os.open

    def folding(path, flags, *rest, **options):
        ignores_case = flags & os.O_EXCL and b"/out/" in path
        folded = path[:-1] + path[-1:].lower() if ignores_case else path
        return original(folded, flags, *rest, **options)

    monkeypatch.setattr(os, "open", folding)
    with pytest.raises(RefusedError, match="cannot tell"):
        store.get(ID, tmp_path / "out")
    assert not (tmp_path / "out").exists()


class Pipe:
    """Takes bytes, and cannot seek."""

    def __init__(self):
        self.data = bytearray()

    def write(self, data):
        self.data += data


def test_archives(filled, tmp_path):
    filled.get(ID, tmp_path / "o.tar", format="tar")
    with tarfile.open(tmp_path / "o.tar") as archive:
        assert {m.name: archive.extractfile(m).read() for m in archive} == FILES
    filled.get(ID, pipe := Pipe(), format="zip")
    with zipfile.ZipFile(io.BytesIO(pipe.data)) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == FILES
    with pytest.raises(ConflictError):
        filled.get(ID, tmp_path / "o.tar", format="zip")
    filled.get(ID, tmp_path / "o.tar", format="zip", overwrite=True)
    assert zipfile.is_zipfile(tmp_path / "o.tar")


def test_zip64(local, folder, monkeypatch):
    store = local.create()
    store.put(folder(FILES), ID)
    with monkeypatch.context() as patch:
        patch.setattr(zipfile, "ZIP64_LIMIT", MIB)  # stands in for 2 GiB
        store.get(ID, pipe := Pipe(), format="zip")
    assert b"PK\x06\x06" in pipe.data[-200:]
    assert zipfile.ZipFile(io.BytesIO(pipe.data)).read("sub/big") == FILES["sub/big"]


def test_seekable_reads(filled):
    big = FILES["sub/big"]
    with filled.object(ID).open("sub/big") as file:
        assert file.seekable() and file.read(5) == big[:5]
        assert file.seek(-10, io.SEEK_END) == len(big) - 10
        assert file.read() == big[-10:]
        file.seek(2 * MIB)
        assert file.read(MIB // 2) == big[2 * MIB :][: MIB // 2]
        file.seek(0)
        assert file.read() == big
    assert filled.object(ID).open("é").read() == b""
    with pytest.raises(PathNotFoundError):
        filled.object(ID).open("sub")


@pytest.mark.parametrize("victim", ["a.txt", "sub/big"])
@pytest.mark.parametrize("damage", ["flip", "delete"])
@pytest.mark.slow
def test_damaged_content_is_never_delivered(place, filled, tmp_path, victim, damage):
    path = f"{PATH}/v1/content/{victim}"
    place.delete(path) if damage == "delete" else place.write(path, b"!" + FILES[victim][1:])
    stored = filled.object(ID)
    for read in (
        lambda: stored.read(victim),
        lambda: stored.open(victim).read(),
        lambda: filled.get(ID, tmp_path / "out"),
        lambda: filled.get(ID, tmp_path / "out.zip", format="zip"),
    ):
        with pytest.raises(CorruptObjectError, match=victim):
            read()
    assert read_folder(tmp_path / "out") == {k: v for k, v in FILES.items() if k != victim}
    assert not list(tmp_path.glob("*.zip")) + list(tmp_path.glob(".ocflstore*"))
    with pytest.raises(CorruptObjectError):
        filled.get(ID, pipe := Pipe(), format="zip")
    assert not zipfile.is_zipfile(io.BytesIO(pipe.data))


@pytest.mark.parametrize("name", ["inventory.json", "inventory.json.sha512"])
@pytest.mark.parametrize("keep", [0, 40, None])
def test_a_damaged_root_inventory_is_restored(place, filled, name, keep):
    filled.put(b"2", ID, name="b", merge=True)
    before = place.files()
    path = f"{PATH}/{name}"
    place.delete(path) if keep is None else place.write(path, before[path][:keep])
    for action in (lambda: filled.object(ID), lambda: filled.put(b"3", ID, name="c")):
        with pytest.raises(CorruptObjectError, match=r"corrupt object.*recover"):
            action()
    assert list(filled) == [ID]
    assert [result.id for result in filled.recover()] == [ID]
    assert place.files() == before


def test_recovery_never_goes_back_a_version(place, filled):
    filled.put(b"2", ID, name="b", merge=True)
    place.delete(f"{PATH}/v2")
    place.write(f"{PATH}/inventory.json.sha512", b"")
    before = place.files()
    assert filled.recover([ID])[0].problems
    assert place.files() == before


def rewrite(place, change, separator=" "):
    document = json.loads(place.files()[f"{PATH}/inventory.json"])
    change(document)
    data = json.dumps(document).encode()
    place.write(f"{PATH}/inventory.json", data)
    sidecar = f"{hashlib.sha512(data).hexdigest()}{separator}inventory.json\n"
    place.write(f"{PATH}/inventory.json.sha512", sidecar.encode())


@pytest.mark.parametrize("separator", ["\t", "   "])
def test_sidecar_separators(place, filled, separator):
    rewrite(place, lambda document: None, separator)
    assert contents(filled) == FILES


@pytest.mark.parametrize("path", ["../escape", "/etc/passwd", "a//b", "a/./b"])
@pytest.mark.parametrize("block", ["manifest", "state"])
def test_unsafe_paths_are_refused_on_every_read(local, tmp_path, path, block):
    store = local.create()
    store.put(b"x", ID, name="a")

    def change(document):
        paths = document["manifest"] if block == "manifest" else document["versions"]["v1"]["state"]
        next(iter(paths.values()))[0] = path

    rewrite(local, change)
    with pytest.raises(CorruptObjectError, match="unsafe path"):
        store.get(ID, tmp_path / "out")


def test_another_tools_staging_area_is_left_alone(place, filled):
    theirs = {
        f"extensions/rocfl-staging/x/{path[len(PATH) + 1 :]}": data
        for path, data in place.files().items()
        if path.startswith(PATH)
    }
    for path, data in theirs.items():
        place.write(path, data)
    filled.put(b"2", ID, name="b")
    assert list(filled) == [ID] and filled.recover() == []
    assert theirs.items() <= place.files().items()


def test_log_diff_and_info(filled, folder):
    filled.put(folder({"moved.txt": b"one", "sub/b.txt": b"changed", "new": b"!"}), ID)
    filled.put(b"x", ID, name="other", merge=True)
    stored = filled.object(ID)
    assert [entry.version for entry in stored.log("sub/b.txt")] == ["v1", "v2"]
    assert [entry.version for entry in stored.log("new")] == ["v2"]
    assert [tuple(change) for change in filled.diff(ID, 1, 2)] == [
        ("renamed", "moved.txt", "a.txt"),
        ("added", "new", None),
        ("modified", "sub/b.txt", None),
        ("removed", "sub/big", None),
        ("removed", "é", None),
    ]
    assert [change.path for change in filled.diff(ID)] == ["other"]
    assert filled.diff(ID, "v1", source=folder(FILES)) == []
    assert len(filled.diff(ID, source=folder({"new": b"!"}))) == 3
    info = stored.info()
    assert (info.versions, info.files, info.bytes, info.stored_bytes) == (3, 4, 12, 3 * MIB + 15)
