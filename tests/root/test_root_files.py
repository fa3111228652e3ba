"""A root whose own files are lost, changed or gone with its disk."""

import json
import os

import pytest

from ocflstore import LayoutError, RootNotFoundError, Store, audit, ingest, migrate, repair, sync
from support.files import ID, cli, contents
from support.jobs import files_of, fill, statuses
from support.places import LocalPlace

CONFIG = "extensions/0004-hashed-n-tuple-storage-layout/config.json"


def test_nothing_is_written_into_or_believed_of_a_bare_mount_point(place, folder, tmp_path):
    store, other = fill(place.create()), fill(LocalPlace(tmp_path).create(), ["z:9"])
    audit(store)
    edit = store.edit("a:1")
    edit.add("new", b"1")
    for top in place.tops():
        place.delete(top)
    for action in (
        lambda: store.put(b"1", ID, name="a"),
        lambda: store.put(b"1", ID, name="a", dry_run=True),
        lambda: edit.__exit__(None),
        lambda: ingest(store, folder({"a/b": "1", "c/d": "2"})),
        lambda: sync(other, store),
        lambda: sync(store, other),
        lambda: repair(store, other),
        lambda: migrate(store, "0003"),
        lambda: audit(store),
        lambda: store.purge("a:1"),
        lambda: list(store),
        lambda: list(store.validate()),
        lambda: store.object("a:1"),
        store.upgrade,
        store.recover,
        store.info,
    ):
        with pytest.raises(RootNotFoundError):
            action()
        assert not place.tops()


def test_an_unmount_in_the_middle_of_a_put(local, folder, tmp_path):
    store = local.create(jobs=1)

    def unmount(*_):
        if not (tmp_path / "away").exists():
            local.location.rename(tmp_path / "away")
            local.location.mkdir()

    with pytest.raises(RootNotFoundError):
        store.put(folder({"a": "1", "b": "2"}), ID, progress=unmount)
    assert os.listdir(local.location) == []


@pytest.mark.parametrize("is_ours", [True, False])
@pytest.mark.parametrize("how", ["lost", "changed"])
def test_a_layout_that_the_objects_contradict(place, is_ours, how):
    fill(place.create(layout="0004", layout_options={"tupleSize": 2}))
    if not is_ours:
        declared = {"extension": CONFIG.split("/")[1], "description": "As another tool puts it"}
        place.write("ocfl_layout.json", json.dumps(declared).encode())
    place.delete(CONFIG) if how == "lost" else place.write(CONFIG, b'{"tupleSize": 4}')
    store, before = place.open(), place.files()
    for action in (
        lambda: store.put(b"1", "a:1", name="a"),
        lambda: store.put(b"1", "new", name="a", dry_run=True),
        lambda: store.object("a:1"),
        lambda: store.purge("a:1"),
    ):
        with pytest.raises(LayoutError, match=r"config\.json|settings"):
            action()
    assert place.files() == before and store.info().layout_problem
    assert not list(store.validate())[-1].valid and not audit(store).ok
    assert migrate(store, "0004", {"tupleSize": 2}).counts == {}
    assert store.put(b"1", "a:1", name="a").version == "v3" and not store.info().layout_problem
    place.assert_sound()


def test_a_pairtree_prefix(place):
    store = fill(place.create(), ["ark:a"])
    files = files_of(place, "ark:a")
    store.purge("ark:a")
    for name, data in files.items():
        place.write(f"a/obj/{name}", data)
    place.write("pairtree_prefix", b"ark:")
    store = place.open()
    with pytest.raises(LayoutError, match="pairtree_prefix"):
        store.put(b"1", "ark:a", name="a")
    assert "pairtree_prefix" in store.info().layout_problem
    assert migrate(store, "pairtree").counts == {"moved": 1}
    assert store.put(b"1", "ark:a", name="a").version == "v3"
    place.assert_sound()


def test_a_stray_copy_does_not_discredit_the_layout(place):
    fill(place.create(layout="0002"))
    for name, data in files_of(place, "a:1").items():
        place.write(f"0-copy/{name}", data)
    assert place.open().put(b"1", "new", name="a").changed


@pytest.mark.parametrize("spec", ["1.0", "1.1"])
@pytest.mark.parametrize("how", ["lost", "cut"])
def test_recover_restores_the_declaration(place, spec, how):
    fill(place.create(spec=spec))
    before = place.files()
    place.delete(f"0=ocfl_{spec}") if how == "lost" else place.write(f"0=ocfl_{spec}", b"")
    if how == "lost":
        with pytest.raises(RootNotFoundError, match="'recover'"):
            place.open()
    (result,) = place.open(allow_undeclared=True).recover()
    assert result.actions == (f"restored 0=ocfl_{spec}",) and place.files() == before


def test_recover_declares_only_what_was_a_root(local):
    fill(local.create())
    local.delete("0=ocfl_1.1")
    for folder in (local.location.parent, local.location / "a+"):
        cli("recover", "-r", folder, expect=3)
    assert "recover" in cli("init", "-r", local.location, expect=4).errors
    cli("recover", "-r", local.location)
    assert contents(local.open(), "a:1")


def test_a_store_that_is_open_sees_an_upgrade(place):
    old = fill(place.create(spec="1.0"))
    Store.open(place.location).upgrade()
    assert set(statuses(audit, old).values()) == {"valid"}
    old.put(b"1", ID, name="a")
    assert old.object(ID).info().spec == old.info().spec == "1.1"
