"""Drafts, as extension 0005 describes them."""

import hashlib
import json
import re
import shutil

import pytest

from ocflstore import (
    ConflictError,
    CorruptObjectError,
    ObjectNotFoundError,
    RefusedError,
    Store,
    audit,
    events,
    migrate,
    repair,
    status,
    sync,
)
from support.files import ID, cli, cli_json, contents, corpus, noise, writable_copy
from support.oracle import judge

DRAFT = "extensions/0005-mutable-head"


def revise(store, files=(), remove=(), object_id=ID, **options):
    with store.edit(object_id, draft=True, **options) as edit:
        for path, data in dict(files).items():
            edit.add(path, data)
        for path in remove:
            edit.remove(path)
    return edit.result


def draft_files(place, store):
    start = f"{store.path(ID)}/{DRAFT}/"
    return {p[len(start) :]: d for p, d in place.all_files().items() if p.startswith(start)}


def is_valid(store):
    return all(verdict.valid for verdict in store.validate())


def test_revisions_are_as_the_extension_says(place, store):
    store.put(b"1", ID, name="old")
    before = place.all_files()
    first = revise(store, {"a": b"A", "same": b"1"}, fixity=["md5"])
    assert (first.version, first.draft, first.added, first.deduplicated) == ("v2", True, 2, 1)
    revise(store, {"a": b"AA", "d/b": b"B"}, fixity=["md5"])
    revise(place.open(), remove=["old"], message="Third")
    assert not revise(store, {"a": b"AA"}).changed
    files = draft_files(place, store)
    data = files.pop("head/inventory.json")
    assert (
        files.pop("head/inventory.json.sha512").split()[0].decode()
        == hashlib.sha512(data).hexdigest()
    )
    assert {re.sub("/[0-9a-f]{8}/", "/*/", name): data for name, data in files.items()} == {
        "root-inventory.json.sha512": before[f"{store.path(ID)}/inventory.json.sha512"],
        **{f"revisions/r{n}": b"r%d" % n for n in (1, 2, 3)},
        "head/content/r2/*/a": b"AA",
        "head/content/r2/*/d/b": b"B",
    }
    assert hashlib.md5(b"A").hexdigest() not in json.loads(data)["fixity"]["md5"]
    assert {p: d for p, d in place.all_files().items() if DRAFT not in p} == before
    state = {"a": b"AA", "d/b": b"B", "same": b"1"}
    assert contents(store) == state and store.object(ID).mutable_head and is_valid(store)
    with pytest.raises(RefusedError, match="'commit' or 'discard'"):
        store.put(b"x", ID, name="x")

    done = store.commit(ID)
    assert (done.version, done.changed, done.draft, done.added, done.removed) == ("v2", 1, 0, 3, 1)
    stored = store.object(ID)
    assert contents(store) == state and not stored.mutable_head and not draft_files(place, store)
    assert stored.log()[-1].message == "Third"
    assert stored.stat("a").fixity == {"md5": hashlib.md5(b"AA").hexdigest()}
    assert re.search("/v2/content/r2/[0-9a-f]{8}/a$", stored.stat("a").location)
    assert not store.commit(ID).changed and not store.discard(ID).discarded


def test_a_new_object_and_a_discard(place, store):
    large = noise(3 << 20)
    assert store.put(large, ID, name="a", draft=True, dry_run=True).version == "v2"
    assert store.put(large, ID, name="a", draft=True, expect_head="none").version == "v2"
    assert contents(store) == {"a": large} and contents(store, ID, 1) == {} and is_valid(store)
    assert status(store).drafts == 1
    with pytest.raises(ConflictError):
        store.commit(ID, expect_head="v1")
    assert store.discard(ID, dry_run=True).bytes == len(large) and contents(store)
    assert store.discard(ID).discarded and contents(store) == {} and status(store).drafts == 0
    assert [event.type for event in events(store, ID)] == ["deposit", "discard"]
    for call in (store.commit, store.discard):
        with pytest.raises(ObjectNotFoundError):
            call("absent")


def test_a_damaged_draft_is_not_committed(local):
    store = local.create()
    revise(store, {"a": b"right"})
    local.write(next(path for path in local.all_files() if path.endswith("/a")), b"wrong")
    with pytest.raises(CorruptObjectError, match="nothing was committed"):
        store.commit(ID)
    assert revise(store, {"a": b"right"}).healed == 1 and store.commit(ID).changed
    revise(store, {"b": b"B"})
    local.delete(f"{store.path(ID)}/{DRAFT}/head/inventory.json")
    for call in (store.commit, store.object, lambda _: revise(store, {"c": b"C"})):
        with pytest.raises(CorruptObjectError, match="no inventory"):
            call(ID)
    assert store.recover() == [] and store.discard(ID).discarded
    local.assert_sound()


def test_a_reader_follows_a_commit_and_is_told_of_a_change(store):
    revise(store, {"a": b"A", "b": b"B"})
    early = store.object(ID)
    revise(store, {"b": b"other"})
    store.commit(ID)
    assert early.read("a") == b"A" and early.stat("a").size == 1
    with pytest.raises(ConflictError, match="changed while it was read"):
        early.read("b")


@pytest.mark.parametrize("name", ["java-mutable1", "rocfl-mutable"])
@pytest.mark.parametrize("goes_on", [False, True])
def test_other_tools_drafts(tmp_path, name, goes_on):
    store = Store.open(root := writable_copy(corpus(f"ocfl-roots/{name}"), tmp_path / "root"))
    (object_id,) = store
    state = contents(store, object_id) | ({"new": b"N"} if goes_on else {})
    if goes_on:
        revise(store, {"new": b"N"}, object_id=object_id)
        assert next(store.validate([object_id])).valid
    assert store.commit(object_id).changed and contents(store, object_id) == state
    assert judge(root / store.path(object_id)) == []
    assert not (root / store.path(object_id) / "extensions").exists()


@pytest.mark.parametrize("where", ["local", pytest.param("moto", marks=pytest.mark.long)])
def test_a_replica_follows_the_draft(request, where, tmp_path):
    store = request.getfixturevalue(where).create()
    replica = Store.create(tmp_path / "replica", layout="0004")
    steps = [
        lambda: revise(store, {"a": b"A", "b": b"B"}),
        lambda: (revise(store, {"a": b"AA"}), revise(store, {"c": b"C"})),
        lambda: (revise(store, remove=["c"]), store.commit(ID)),
        lambda: revise(store, {"x": b"X"}),
        lambda: (store.discard(ID), revise(store, {"x": b"other"})),
        lambda: (store.discard(ID), store.put(b"P", ID, name="p")),
        lambda: revise(store, {"y": b"Y"}),
        lambda: store.discard(ID),
    ]
    for step in steps:
        step()
        assert sync(store, replica, dry_run=True).counts == {"copied": 1}
        assert status(store, replicas=[replica]).copies[0].diverged == 0
        assert repair(store, replica).counts == {"sound": 1}
        assert sync(store, replica, strict=True).counts == {"copied": 1}
        assert contents(replica) == contents(store) and is_valid(replica)
        assert sync(store, replica, strict=True).counts == {"unchanged": 1}
        assert status(store, replicas=[replica], min_copies=2).below == 0


def test_a_draft_comes_from_a_disk_to_any_place(store, tmp_path):
    source = Store.create(tmp_path / "source")
    for step in ({"a": b"A"}, {"a": b"B"}, None, {"b": b"C"}):
        revise(source, step) if step else source.commit(ID)
        assert sync(source, store).ok and contents(store) == contents(source) and is_valid(store)


def replace_the_second_upload(store):
    revise(store, {"b": b"B"})
    revise(store, {"b": b"BB"})


def discard_at_the_same_revision(store):
    revise(store, {"b": b"B"})
    store.discard(ID)


SEQUELS = {
    "nothing": ("ahead", lambda store: None),
    "revisions": ("failed", lambda store: [revise(store, {name: name.encode()}) for name in "bc"]),
    "replacement": ("failed", replace_the_second_upload),
    "commit": ("failed", lambda store: store.commit(ID)),
    "later commit": ("failed", lambda s: (replace_the_second_upload(s), s.commit(ID))),
    "discard": ("ahead", discard_at_the_same_revision),
    "version": ("failed", lambda s: (discard_at_the_same_revision(s), s.put(b"P", ID, name="p"))),
}


@pytest.mark.parametrize("then", SEQUELS)
def test_uploads_to_a_replica_are_never_lost(tmp_path, then):
    store, replica = (Store.create(tmp_path / name) for name in "ab")
    revise(store, {"a": b"A"})
    sync(store, replica)
    revise(replica, {"only here": b"!"})
    outcome, act = SEQUELS[then]
    act(store)
    sync(store, replica)  # this may still bring the source's events
    assert sync(store, replica).counts == {outcome: 1}
    assert contents(replica) == {"a": b"A", "only here": b"!"}


def test_a_plain_copy_of_a_root_can_go_on_as_its_replica(local, tmp_path):
    revise(store := local.create(), {"a": b"A"})
    replica = Store.open(shutil.copytree(local.location, tmp_path / "replica"))
    assert sync(store, replica).counts == {"unchanged": 1}
    revise(store, {"a": b"other"})
    assert sync(store, replica).counts == {"copied": 1} and contents(replica) == {"a": b"other"}
    store.commit(ID)
    assert sync(store, replica).ok and not list((tmp_path / "replica").rglob("*draft-copy"))


@pytest.mark.parametrize("is_copy", [False, True])
def test_a_repair_takes_nothing_from_a_sound_draft(tmp_path, is_copy):
    store, replica = (Store.create(tmp_path / name) for name in "ab")
    revise(replica if is_copy else store, {"a": b"A"})
    sync(*(store, replica)[:: -1 if is_copy else 1])
    discard_at_the_same_revision(replica)
    revise(replica, {"c": b"C"})
    assert repair(store, replica).counts == {"sound": 1} and contents(store) == {"a": b"A"}


def test_a_later_draft_has_no_path_or_inventory_of_an_earlier_one(place, store):
    store.put(b"1", ID, name="old")
    revise(store, {"a": b"first"})
    early = store.object(ID)
    store.discard(ID)
    revise(store, {"a": b"other"})
    with pytest.raises(ConflictError), early.open("a") as file:
        file.seek(1)
        file.read(2)
    inventories = set()
    for _ in range(2):
        store.discard(ID)
        revise(store, remove=["old"], created="2020-01-01T00:00:00Z")
        inventories.add(draft_files(place, store)["head/inventory.json"])
    assert len(inventories) == 2 and len({json.dumps(json.loads(i)) for i in inventories}) == 1


def test_every_file_of_a_draft_can_be_repaired(local, tmp_path):
    store, replica = local.create(), Store.create(tmp_path / "replica")
    revise(store, {"a": b"A"})
    revise(store, {"b": b"B"})
    sync(store, replica)
    sound, folder = draft_files(local, store), local.location / store.path(ID) / DRAFT
    harms = [lambda: shutil.rmtree(folder.parent), lambda: shutil.rmtree(folder.parent.parent)]
    harms += [(folder / name).unlink for name in sound]
    harms += [lambda name=name: (folder / name).write_bytes(b"?") for name in sound]
    for harm in harms:
        harm()
        assert repair(store, replica).counts == {"repaired": 1}
        assert draft_files(local, store) == sound
    for name in sound:
        (tmp_path / "replica" / store.path(ID) / DRAFT / name).unlink()
        assert sync(store, replica).counts == {"copied": 1} and is_valid(replica)


def test_a_draft_is_audited_and_migrated(store):
    revise(store, {"a": b"A"})
    assert audit(store).counts == {"valid": 1}
    revise(store, {"b": b"B"})
    assert audit(store, older_than=1e6).counts == {"valid": 1}
    assert migrate(store, "0004").ok and store.commit(ID).added == 2


def test_the_commands(local, folder):
    root = ("-r", local.location)
    local.create()
    assert "stored the draft v2" in cli(*root, "put", folder({"a": "1"}), ID, "--draft").text
    assert cli_json(*root, "mv", ID, "a", "b", "--draft")[0]["draft"]
    assert "1 draft" in cli(*root, "status").text
    assert "committed the draft as v2" in cli(*root, "commit", ID, "-m", "Done").text
    assert "no draft" in cli(*root, "discard", ID).text
    assert cli(*root, "cat", ID, "b").text == "1"
