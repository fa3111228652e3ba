"""Upgrading an object's digest algorithm, and objects that another tool has half upgraded."""

import hashlib
import itertools
import json
import shutil

import pytest

from ocflstore import CorruptObjectError, Store, UsageError, audit, repair, sync
from support.files import ID, contents
from support.jobs import files_of, statuses
from support.oracle import assert_sound
from support.places import LocalPlace
from support.steps import FINISHED, run_until
from support.wire import Dead, Wire


def with_sha256(store):
    for data in (b"1", b"2"):
        store.put(data, ID, name="a", digest="sha256", fixity=["sha512"])
    return store


def test_another_digest(place, store, tmp_path):
    replica = (other := LocalPlace(tmp_path)).create()
    sync(with_sha256(store), replica)
    audit(store)
    assert [result.changed for _ in "12" for result in store.upgrade(digest="SHA-512")] == [
        True,
        False,
    ]
    assert store.object(ID).files(1) == {"a": hashlib.sha512(b"1").hexdigest()}
    assert store.object(ID).info().fixity == ("sha256",)
    assert sync(store, replica).ok and files_of(other, ID) == files_of(place, ID)
    assert statuses(audit, store) == {ID: "valid"}
    assert store.put(b"1", ID, name="b").deduplicated == 1
    for options in ({"digest": "sha256"}, {"digest": "sha512", "root_only": True}):
        with pytest.raises(UsageError):
            store.upgrade(**options)


def test_damage_gains_no_new_digest(local):
    store = with_sha256(local.create())
    local.write(f"{store.path(ID)}/v1/content/a", "X")
    with pytest.raises(CorruptObjectError, match="v1/content/a"):
        store.upgrade(digest="sha512")
    assert store.object(ID).head == "v2"


@pytest.mark.slow
@pytest.mark.long
def test_death_at_every_step_on_disk(tmp_path):
    with_sha256(Store.create(tmp_path / "template", spec="1.0")).upgrade(root_only=True)
    for step in itertools.count(1):
        store = Store.open(
            root := shutil.copytree(tmp_path / "template", tmp_path / str(step)), jobs=1
        )
        outcome = run_until(step, lambda store=store: store.upgrade(digest="sha512"))
        assert contents(store) == {"a": b"2"}
        assert not any(result.problems for result in store.recover())
        assert_sound(root)
        if outcome == FINISHED:
            break
    assert step > 30


def test_death_before_every_write_on_s3(seaweed, expired, stride):
    store, wire = seaweed.create(), Wire(seaweed)
    writer = seaweed.open(s3=wire.options, jobs=1)
    for step in itertools.count(1, stride):
        with_sha256(store)
        wire.die_before_write(step)
        try:
            writer.upgrade([ID], digest="sha512")
            break
        except Dead:
            assert contents(store) == {"a": b"2"}
        assert not any(result.problems for result in store.recover())
        seaweed.assert_sound()
        store.purge(ID)
    assert step > 7


@pytest.mark.parametrize("root_spec", ["1.0", "1.1"])
def test_an_inventory_that_is_newer_than_its_declaration(place, tmp_path, root_spec):
    store, replica = place.create(spec="1.0", layout="0002"), LocalPlace(tmp_path).create()
    for data in (b"1", b"2"):
        store.put(data, ID := "a:1", name="a")
    store.upgrade(root_only=True) if root_spec == "1.1" else None
    document = json.loads(place.files()["a:1/inventory.json"])
    data = json.dumps(document | {"type": "https://ocfl.io/1.1/spec/#inventory"}).encode()
    for folder in ("a:1", "a:1/v2"):
        place.write(f"{folder}/inventory.json", data)
        sidecar = f"{hashlib.sha512(data).hexdigest()} inventory.json".encode()
        place.write(f"{folder}/inventory.json.sha512", sidecar)
    before = place.files()
    assert "left alone" in store.recover()[0].problems[0] and not repair(store, replica).ok
    with pytest.raises(CorruptObjectError, match="'upgrade'"):
        store.put(b"3", ID, name="a")
    assert [item.code for item in store.upgrade([ID], dry_run=True)[0].findings] == ["misdeclared"]
    assert place.files() == before and contents(store, ID) == {"a": b"2"}
    store.upgrade([ID])
    assert all(verdict.valid for verdict in store.validate())
