"""What sync and repair find in a replica beyond versions to copy."""

import hashlib
import json

import pytest

from ocflstore import Store, repair, sync
from support.files import cli, corpus, writable_copy
from support.jobs import everything, files_of, fill, run, statuses
from support.places import LocalPlace


@pytest.fixture
def other(tmp_path):
    return LocalPlace(tmp_path)


def codes(item):
    return [finding.code for finding in item.findings]


@pytest.mark.slow
def test_a_source_that_was_restored_from_an_old_backup(place, other):
    source, target = fill(other.create(), ["a:1"], 1), place.create(layout="0003")
    sync(source, target)
    fill(target, ["a:1", "b:2"])
    assert statuses(sync, source, target) == {"a:1": "ahead", "b:2": "extra"}
    assert sync(source, target).ok and sync(source, target, strict=True).failed == 2
    assert statuses(sync, source, target, ["a:1"]) == {"a:1": "ahead"}
    if isinstance(place, LocalPlace):
        command = ["sync", place.location, "-r", other.location, "--quiet"]
        assert all(name in cli(*command).text for name in ("a:1", "b:2"))
        cli(*command, "--strict", expect=1)


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("v1/content/file1", None),
        ("v2/content/file2", b"cut"),
        ("v1", None),
        ("v1/inventory.json", b""),
        ("0=ocfl_object_1.1", None),
    ],
)
def test_a_target_that_has_lost_files_is_healed(place, other, name, data):
    source, target = fill(other.create(), ["a:1"]), place.create(layout="0002")
    sync(source, target)
    whole = place.files()
    place.delete(f"a:1/{name}") if data is None else place.write(f"a:1/{name}", data)
    damaged = place.files()
    assert statuses(sync, source, target, dry_run=True) == {"a:1": "copied"}
    assert place.files() == damaged
    assert "healed" in codes(run(sync, source, target)["a:1"]) and place.files() == whole


def test_a_new_version_is_not_built_on_a_flipped_bit(local, other):
    source, target = fill(other.create(), ["a:1"], 1), local.create(layout="0002")
    sync(source, target)
    local.write("a:1/v1/content/file1", "a:1 X")
    assert "not read" in run(sync, source, target)["a:1"].message
    fill(source, ["a:1"])
    assert codes(run(sync, source, target)["a:1"]) == ["healed"]
    local.assert_sound()


def test_damage_in_the_source_is_named_and_not_spread(local, other):
    source, target = fill(other.create(layout="0002")), local.create(layout="0002")
    sync(source, target)
    other.delete("a:1/v1/content/file1")
    other.write("b:2/v1/content/file1", "cut")
    for each in (local, other):
        each.delete("c:3/v1/content/file1")
    before, items = local.files(), run(sync, source, target)
    assert codes(items["a:1"]) == codes(items["b:2"]) == ["damaged-content"]
    assert items["c:3"].error == "corrupt_object" and local.files() == before


def test_repair_calls_no_diverged_object_sound(place, other):
    store, replica = fill(place.create(), ["a:1"]), other.create()
    sync(store, replica)
    for each, data in ((store, b"ours"), (replica, b"theirs")):
        each.put(data, "a:1", name="new")
    place.delete(f"{store.path('a:1')}/v1/content/file1")
    for _ in range(2):
        item = run(repair, store, replica)["a:1"]
        assert item.error == "diverged" and "'log'" in item.message
    place.assert_sound()


def test_a_damaged_old_inventory_hides_none_of_the_replica_s_versions(local, other):
    store, replica = fill(local.create(), ["a:1"], 1), other.create(layout="0002")
    sync(store, replica)
    fill(replica, ["a:1"])
    other.write("a:1/v1/inventory.json", "{")
    assert run(repair, store, replica)["a:1"].versions == ("v2",)
    other.write("a:1/inventory.json", "{")
    assert "the replica is unusable" in run(repair, store, replica, ["a:1"])["a:1"].message


@pytest.mark.parametrize("root_only", [False, True])
def test_sync_raises_the_target_s_declaration(place, other, root_only):
    source, target = fill(other.create(spec="1.0")), place.create(spec="1.0")
    sync(source, target)
    assert len(source.upgrade(root_only=root_only)) == (0 if root_only else 3)
    assert sync(source, target, dry_run=True).ok and target.info().spec == "1.0"
    assert sync(source, target).ok and place.open().info().spec == "1.1"
    assert everything(target) == everything(source)
    place.assert_sound()


@pytest.mark.parametrize("new", [b"two", b"longer text", b"2", b"on"])
def test_a_side_file_that_is_rewritten(place, other, new):
    source, target = fill(other.create(layout="0002"), ["a:1"], 1), place.create(layout="0002")
    name = "extensions/packaging-format/format.json"
    for data in (b"one", new):
        other.write(f"a:1/{name}", data)
        assert statuses(sync, source, target) == {"a:1": "copied"}
    copied = files_of(place, "a:1")
    assert copied[name] == new and list(copied.values()).count(b"one") == 1
    assert statuses(sync, source, target) == statuses(sync, source, target) == {"a:1": "unchanged"}
    assert statuses(repair, source, target) == {"a:1": "sound"}
    place.assert_sound()


def test_a_log_that_does_not_only_grow(local, other):
    source, target = fill(other.create(layout="0002"), ["a:1"], 1), local.create(layout="0002")
    found = []
    for data in (b"1\n", b"1\n2\n", b"1\n", b"1\nX\n"):
        other.write("a:1/logs/events", data)
        found += codes(run(sync, source, target)["a:1"])
    assert found == ["target-ahead", "log-rewritten"] and b"1\n2\n" in local.files().values()


def test_the_root_s_own_documents(place, other):
    source, target = other.create(layout="0003"), place.create()
    documents = {"README.txt": b"one", "extensions/0008-schema-registry/schemata/x": b"schema"}
    for name, data in (documents | {"extensions/rocfl-staging/o/inventory.json": b"{}"}).items():
        other.write(name, data)
    before = place.files()
    assert statuses(sync, source, target) == {"": "copied"} and place.files() == before | documents
    assert codes(run(sync, source, target)[""]) == ["not-copied"]
    other.delete("extensions/rocfl-staging")
    assert statuses(sync, source, target) == {}
    other.write("README.txt", b"two")
    assert sync(source, target).ok and {b"one", b"two"} <= set(place.files().values())
    assert all(verdict.valid for verdict in target.validate())
    other.delete("README.txt")
    assert run(repair, source, target)[""].message == "restored README.txt"


def test_another_tool_s_draft_is_copied(tmp_path):
    command = ["sync", tmp_path / "copy", "--init", "-r", corpus("ocfl-roots/java-mutable1"), "-q"]
    assert all(cli(*command, "--strict").text == "" for _ in range(2))
    copy = Store.open(tmp_path / "copy")
    assert [copy.object(object_id).mutable_head for object_id in copy] == [True]


def test_an_unknown_fixity_algorithm_is_copied(local, other):
    source, target = fill(other.create(layout="0002"), ["a:1"], 1), local.create(layout="0002")
    document = json.loads(other.files()["a:1/inventory.json"])
    data = json.dumps(document | {"fixity": {"crc32": {"1234abcd": ["v1/content/file1"]}}}).encode()
    for folder in ("a:1", "a:1/v1"):
        other.write(f"{folder}/inventory.json", data)
        sidecar = f"{hashlib.sha512(data).hexdigest()}  inventory.json\n"
        other.write(f"{folder}/inventory.json.sha512", sidecar)
    item = run(sync, source, target)["a:1"]
    assert item.status == "copied" and "crc32" in item.findings[0].message
    assert local.files() == other.files()


def test_a_new_target_s_layout_is_named_if_it_is_not_the_source_s(tmp_path):
    root = writable_copy(corpus("ocfl-roots/java-mutable1"), tmp_path / "root")
    (root / "ocfl_layout.json").unlink()
    assert "pairtree" in cli("sync", tmp_path / "copy", "--init", "-r", root, "--quiet").errors
