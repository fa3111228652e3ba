"""One file or object that cannot be read never stops the work on the others."""

import errno
import os

import pytest

from ocflstore import AccessDeniedError, CorruptObjectError, audit, repair, sync
from support.files import ID, MIB, noise, read_folder
from support.jobs import fill, run, statuses
from support.mishaps import bad_sector
from support.places import LocalPlace
from support.wire import Wire, reply

FILES = {"a": b"1", "big": noise(2 * MIB), "z": b"2"}
METADATA = [
    "inventory.json",
    "inventory.json.sha512",
    "v1/inventory.json",
    "v2/inventory.json.sha512",
    "0=ocfl_object_1.1",
]


@pytest.mark.parametrize("name", ["a", "big"])
@pytest.mark.parametrize(
    ("code", "error"), [(errno.EIO, CorruptObjectError), (errno.EACCES, AccessDeniedError)]
)
def test_get_delivers_the_rest(local, folder, tmp_path, monkeypatch, name, code, error):
    store = local.create()
    store.put(folder(FILES), ID)
    bad_sector(monkeypatch, local.location / store.path(ID) / "v1/content" / name, code)
    with pytest.raises(error, match=f"{name}.*the rest was written"):
        store.get(ID, tmp_path / "out")
    assert read_folder(tmp_path / "out") == {k: v for k, v in FILES.items() if k != name}


def test_a_key_that_is_denied_on_s3(moto, tmp_path):
    fill(moto.create(layout="0002"))
    moto.write("a:1/v2/content/file2", b"wrong")
    wire = Wire(
        moto,
        lambda _, name, r: (
            reply(r, 403) if r.url.endswith("content/file1") and "c%3A3" not in r.url else None
        ),
    )
    store, verdicts = moto.open(s3=wire.options), {}
    with pytest.raises(AccessDeniedError, match="2 failures"):
        verdicts.update((each.id, each.valid) for each in store.validate())
    assert verdicts == {"a:1": False, "c:3": True}
    assert statuses(audit, store) == {"a:1": "invalid", "b:2": "unchecked", "c:3": "valid"}
    with pytest.raises(AccessDeniedError):
        store.get("b:2", tmp_path / "out")
    assert read_folder(tmp_path / "out") == {"file2": b"b:2 2"}


@pytest.fixture
def pair(local, tmp_path):
    store, replica = fill(local.create(layout="0002")), LocalPlace(tmp_path).create()
    sync(store, replica)
    return store, replica


@pytest.mark.parametrize("name", ["v1/content/file1", *METADATA])
def test_a_bad_sector_is_damage_and_is_repaired(local, pair, monkeypatch, name):
    store, whole = pair[0], local.files()
    bad_sector(monkeypatch, local.location / "a:1" / name)
    verdicts = {each.id: each for each in store.validate()}
    assert [each.valid for each in verdicts.values()] == [False, True, True, False]
    assert any(f.path == name and "Input/output" in f.message for f in verdicts["a:1"].findings)
    assert list(store) == ["a:1", "b:2", "c:3"]
    assert statuses(audit, store)["a:1"] == "invalid"
    assert statuses(sync, *pair)["c:3"] == "unchanged"
    assert run(repair, *pair)["a:1"].message == f"restored {name}"
    assert all(each.valid for each in store.validate()) and local.files() == whole


@pytest.mark.parametrize("name", METADATA[:2])
def test_recover_and_purge_past_a_bad_sector(local, pair, monkeypatch, name):
    store = pair[0]
    for object_id in ("a:1", "b:2"):
        bad_sector(monkeypatch, local.location / object_id / name)
    store.purge("b:2")
    assert [(result.id, result.problems) for result in store.recover()] == [("a:1", ())]
    assert [each.valid for each in store.validate()] == [True] * 3


def test_an_object_that_is_closed_to_us(local, monkeypatch):
    store, scandir = fill(local.create(layout="0002", spec="1.0")), os.scandir
    local.delete("c:3/inventory.json")

    def deny(path):
        if os.fsdecode(path).endswith("/a:1"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", deny)
    seen = []
    for action in (lambda: seen.extend(store), store.recover, store.upgrade):
        with pytest.raises(AccessDeniedError, match="a:1"):
            action()
    assert seen == ["b:2", "c:3"]
    assert [store.object(name).info().spec for name in seen] == ["1.1", "1.1"]
