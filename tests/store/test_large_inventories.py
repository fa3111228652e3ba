"""A large inventory is kept packed, and without its bytes. Nothing that is stored may show that.

Here every inventory counts as large.
"""

import hashlib
import itertools
import json
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocflstore import CorruptObjectError, LimitError, Store, audit, repair, sync, validate_object
from ocflstore.model.inventory_text import read_large
from support.files import ID, contents, corpus, read_folder
from support.places import LocalPlace
from support.steps import FINISHED, run_until

FILES = {"a": b"1", "twin": b"1", "sub/é": b"2", 'odd "],\n}': b"3", "gone": b"4"}
FIXED = {"created": "2030-01-31T09:30:00Z", "user": "Ada", "address": "mailto:ada@example.org"}


def count_all_as_large(patch):
    patch.setattr("ocflstore.model.blocks.MANY_DIGESTS", 1)
    patch.setattr("ocflstore.model.inventory_text._DIGESTS_IN_CHUNK", 2)
    patch.setattr("ocflstore.backends.inventory_files.LARGE_BYTES", 1)


@pytest.fixture
def large(monkeypatch):
    count_all_as_large(monkeypatch)


def live(place, folder):
    store = place.create(jobs=1)
    store.put(folder(FILES), ID, fixity=["md5", "sha1"], digest="sha256", message="1", **FIXED)
    store.put(b"5", ID, name="more", merge=True, message="2", **FIXED)
    with store.edit(ID, message="3", **FIXED) as edit:
        edit.rename("a", "moved")
    store.erase(ID, ["gone"], reason="Consent")
    return store


@pytest.mark.posix
def test_the_same_bytes_are_stored(tmp_path, folder, monkeypatch):
    def inventories(place):
        live(place, folder)
        return {path: data for path, data in place.files().items() if "/inventory.json" in path}

    usual = inventories(LocalPlace(tmp_path))
    count_all_as_large(monkeypatch)
    assert inventories(LocalPlace(tmp_path)) == usual and len(usual) == 8


@pytest.mark.posix
def test_an_object_s_whole_life(place, folder, tmp_path, large):
    store, replica = live(place, folder), Store.create(tmp_path / "replica", jobs=1)
    store.put(b"6", ID, name="drafted", merge=True, draft=True)
    assert sync(store, replica).ok and contents(replica) == contents(store)
    store.commit(ID)
    store.upgrade([ID], digest="sha512")
    assert sync(store, replica).ok and sync(store, replica).counts == {"unchanged": 1}
    place.delete(f"{store.path(ID)}/inventory.json")
    assert repair(store, replica, [ID]).counts == {"repaired": 1}
    store.rename(ID, "urn:x:new", reason="A mistake")
    store.get("urn:x:new", tmp_path / "out")
    kept = {path: data for path, data in FILES.items() if path not in ("a", "gone")}
    assert read_folder(tmp_path / "out") == kept | {"moved": b"1", "more": b"5", "drafted": b"6"}
    assert audit(store).ok
    place.assert_sound()


def test_the_validator_finds_the_same_in_every_fixture(monkeypatch):
    fixtures = sorted(corpus().glob("ocfl-fixtures/*/*-objects/*/"))
    usual = list(map(validate_object, fixtures))
    count_all_as_large(monkeypatch)
    assert list(map(validate_object, fixtures)) == usual and len(usual) == 156


def test_damage_and_limits_are_met_as_ever(local, large, monkeypatch):
    store = local.create()
    store.put(b"1", ID, name="a")
    path = f"{store.path(ID)}/inventory.json"
    sound = (local.location / path).read_bytes()
    digest = hashlib.sha512(b"1").hexdigest().encode()
    entry = b'    "%b": [\n      "v1/content/a"\n    ]' % digest
    for damaged in (
        sound.replace(b"content/a", b"content/b"),
        sound.replace(entry, entry + b",\n" + entry),
        sound[:-40],
    ):
        assert damaged != sound
        local.write(path, damaged)
        with pytest.raises(CorruptObjectError):
            contents(local.open())
        assert not next(local.open().validate([ID])).valid
    local.write(path, sound)
    monkeypatch.setenv("OCFLSTORE_MAX_INVENTORY_BYTES", str(len(sound) - 1))
    with pytest.raises(LimitError):
        contents(local.open())


TEXTS = st.text(st.sampled_from('a"\\\n ]},[{é'), max_size=6)
BLOCKS = st.dictionaries(st.text("0aF", min_size=1), st.lists(TEXTS, max_size=3), max_size=5)
VERSIONS = st.fixed_dictionaries({"message": TEXTS, "state": BLOCKS})
DOCUMENTS = st.fixed_dictionaries(
    {"id": TEXTS, "manifest": BLOCKS, "versions": st.dictionaries(TEXTS, VERSIONS, max_size=3)},
    optional={"fixity": st.dictionaries(TEXTS, BLOCKS, max_size=2)},
)


@settings(max_examples=150)
@given(DOCUMENTS, st.integers(1, 300), st.data())
def test_what_is_read_in_pieces_is_what_json_reads(document, size, choices):
    def read(data):
        return read_large(data[at : at + size] for at in range(0, len(data), size))

    data = json.dumps(document, indent=2, ensure_ascii=False).encode() + b" \t\n"
    assert (text := read(data)).document == document and bytes(text) == data
    at = choices.draw(st.integers(0, len(data) - 1))
    changed = (
        data[:at] + choices.draw(st.sampled_from([b"", b'"', b",", b"0", b"\n"])) + data[at + 1 :]
    )
    if (text := read(changed)) is not None:
        assert text.document == json.loads(changed) and bytes(text) == changed


@pytest.mark.posix
@pytest.mark.slow
def test_death_at_every_step(tmp_path, large):
    for step in itertools.count(1):
        place = LocalPlace(tmp_path)
        store = place.create(jobs=1)
        store.put(b"1", ID, name="a")
        outcome = run_until(step, lambda store=store: store.put(b"2", ID, name="a"))
        assert contents(store) in ({"a": b"1"}, {"a": b"2"})
        store.recover()
        place.assert_sound()
        if outcome == FINISHED:
            break
    assert step > 30 and contents(store) == {"a": b"2"}


READER = """
import sys, tracemalloc, ocflstore
store = ocflstore.Store.open(sys.argv[1])
tracemalloc.start()
store.object(sys.argv[2])
print(tracemalloc.get_traced_memory()[1])
"""


@pytest.mark.slow
@pytest.mark.long
def test_a_truly_large_one_is_never_in_memory_whole(local, folder, tmp_path):
    files = {f"d{n // 500}/F{n}": b"%d" % n for n in range(72_000)}
    store = local.create(jobs=2)
    store.put(folder(files), ID)
    data = (local.location / f"{store.path(ID)}/inventory.json").read_bytes()
    assert data == json.dumps(json.loads(data), indent=2).encode() + b"\n"
    assert (
        hashlib.sha512(data).hexdigest().encode()
        in (local.location / f"{store.path(ID)}/inventory.json.sha512").read_bytes()
    )
    peak = subprocess.check_output([sys.executable, "-c", READER, local.location, ID])
    assert len(data) < int(peak) < 3 * len(data)  # With its bytes and its text, it takes over four.
    assert all(verdict.valid for verdict in store.validate())
    store.get(ID, tmp_path / "out")
    assert read_folder(tmp_path / "out") == files
