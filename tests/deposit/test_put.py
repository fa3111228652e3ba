"""What `put` stores, on every backend."""

import hashlib
import io
import json
import unicodedata
from itertools import cycle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocflstore import (
    ConflictError,
    CorruptObjectError,
    ObjectNotFoundError,
    RefusedError,
    RootNotFoundError,
    UsageError,
)
from support.files import ID, MIB, contents, corpus, make_folder, noise, read_folder
from support.oracle import judge
from support.places import LocalPlace

PATH = "ar/k+/12/34/5=/6/obj"


def inventory(place):
    return json.loads(place.files()[f"{PATH}/inventory.json"])


def content_paths(place):
    return sorted(path[len(PATH) + 1 :] for path in place.files() if "/content/" in path)


def test_versions_come_back_as_they_went_in(place, store, folder, tmp_path):
    first = {"a.txt": b"one", "sub/big.bin": noise(3 * MIB), "empty": b""}
    second = {**first, "a.txt": b"two", "new": b"three"}
    del second["empty"]
    one = store.put(folder(first), ID)
    two = store.put(folder(second), ID)
    assert (one.version, one.added, one.bytes_written) == ("v1", 3, 3 * MIB + 3)
    assert (two.version, two.added, two.modified, two.removed, two.bytes_written) == (
        "v2",
        1,
        1,
        1,
        8,
    )
    for version, files in (("v1", first), (2, second), ("head", second)):
        result = store.get(ID, tmp_path / f"out-{version}", version=version)
        assert read_folder(tmp_path / f"out-{version}") == files
        assert (result.files, result.bytes) == (3, sum(map(len, files.values())))
    assert judge(place.on_disk() / PATH, warnings=True) == []
    assert ID in store and "other" not in store and list(store) == [ID]


def test_an_unchanged_source_writes_nothing(place, store, folder):
    source = folder({"a": b"1", "big": noise(2 * MIB)})
    store.put(source, ID)
    before = place.files()
    result = store.put(source, ID)
    assert (result.changed, result.version, result.bytes_written) == (False, "v1", 0)
    assert place.files() == before


@pytest.mark.parametrize("size", [10, 9 * MIB])
@pytest.mark.slow
def test_equal_bytes_are_stored_once(place, store, folder, size):
    data = noise(size)
    result = store.put(folder({"x/a": data, "y/b": data}), ID)
    assert (result.deduplicated, result.bytes_written) == (1, size)
    store.put(folder({"x/a": data, "new/folder/c": data}), ID)
    store.put(io.BytesIO(data), ID, name="d/stream")
    assert len(content_paths(place)) == 1
    assert f"{PATH}/v2/inventory.json" in place.files()
    assert contents(store, version=1) == {"x/a": data, "y/b": data}


def test_a_large_file_changed_in_place_is_stored(store, folder):
    store.put(folder({"big": noise(2 * MIB)}), ID)
    store.put(folder({"big": noise(2 * MIB, seed=1)}), ID)
    assert contents(store) == {"big": noise(2 * MIB, seed=1)}


def test_a_file_may_become_a_folder_but_not_be_both(store, folder):
    store.put(folder({"sub": b"1"}), ID)
    with pytest.raises(RefusedError, match="both a file and a folder"):
        store.put(folder({"sub/x": b"2"}), ID, merge=True)
    store.put(folder({"sub/x": b"2"}), ID)
    assert contents(store) == {"sub/x": b"2"}


@pytest.mark.posix
def test_odd_names_are_kept_exactly(store, folder, tmp_path):
    names = ["end ", "c\rr", "l\nf", "x%0A1", "b\\s", "c:d", "é", unicodedata.normalize("NFD", "é")]
    files = {name: name.encode() for name in [*names, "a+b &<c>?#", "inventory.json", "😀/v1"]}
    store.put(folder(files), ID)
    store.get(ID, tmp_path / "out")
    assert read_folder(tmp_path / "out") == files


@pytest.mark.parametrize("name", ["é" * 200, "/".join(["folder"] * 700)])
@pytest.mark.posix
def test_a_long_name_keeps_its_logical_path(place, store, tmp_path, name):
    store.put(b"data", ID, name=name)
    assert contents(store) == {name: b"data"}
    assert len(content_paths(place)[0]) < 100
    with pytest.raises(RefusedError, match="too long"):
        store.get(ID, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_merge_prefix_name_and_exclude(store, folder):
    store.put(
        folder({"a": b"1", "x.tmp": b"", "s/y.tmp": b"", ".git/z": b""}),
        ID,
        exclude=["*.tmp", ".git"],
    )
    store.put(folder({"b": b"2"}), ID, merge=True, prefix="deep/er/")
    store.put(folder({"c": b"3"}) / "c", ID, merge=True)
    store.put(folder({"c": b"4"}) / "c", ID, merge=True, name="d", prefix="p")
    assert contents(store) == {"a": b"1", "deep/er/b": b"2", "c": b"3", "p/d": b"4"}


@pytest.mark.parametrize("option", [{"prefix": "../x"}, {"prefix": "/"}, {"name": "a/../b"}])
def test_paths_that_leave_the_object_are_refused(store, option):
    with pytest.raises(RefusedError):
        store.put(b"x", ID, **{"name": "a", **option})


def test_expected_head(store):
    with pytest.raises(ConflictError):
        store.put(b"1", ID, name="a", expect_head="v1")
    store.put(b"1", ID, name="a", expect_head="none")
    for wrong in ("none", "v2"):
        with pytest.raises(ConflictError, match="is at v1"):
            store.put(b"2", ID, name="a", expect_head=wrong)
    assert store.put(b"2", ID, name="a", expect_head=1).version == "v2"


def test_empty_sources_and_folders(store, folder):
    source = folder({})
    (source / "hollow/inner").mkdir(parents=True)
    for empty, options in ((source, {}), (io.BytesIO(), {"name": "a"})):
        with pytest.raises(RefusedError, match="allow-empty"):
            store.put(empty, ID, **options)
    result = store.put(source, ID, allow_empty=True)
    assert [(f.code, f.path) for f in result.findings] == [("empty-folder", "hollow/inner")]
    assert contents(store) == {}


def test_a_dry_run_changes_nothing(place, store, folder):
    store.put(folder({"a": b"1", "b": b"2"}), ID)
    before = place.files()
    result = store.put(folder({"a": b"3", "c": noise(2 * MIB)}), ID, dry_run=True)
    assert [tuple(change[:2]) for change in result.changes] == [
        ("modified", "a"),
        ("removed", "b"),
        ("added", "c"),
    ]
    assert (result.version, result.bytes_written) == ("v2", 0)
    assert store.put(b"x", "new", name="a", dry_run=True).version == "v1"
    assert place.files() == before


def test_digest_and_fixity(place, store):
    store.put(b"1", ID, name="a", digest="SHA-256", fixity=["md5", "blake2b-512"])
    store.put(b"2", ID, name="a", fixity=["md5"])
    document = inventory(place)
    assert hashlib.sha256(b"2").hexdigest() in document["manifest"]
    assert document["fixity"]["md5"] == {
        hashlib.md5(b"1").hexdigest(): ["v1/content/a"],
        hashlib.md5(b"2").hexdigest(): ["v2/content/a"],
    }
    with pytest.raises(UsageError, match="crc"):
        store.put(b"3", ID, name="a", fixity=["crc"])


def test_metadata(store, monkeypatch):
    monkeypatch.setenv("OCFLSTORE_USER", "Ingest job")
    store.put(
        b"1", ID, name="a", message="é\n", address="a@example.org", created="2030-01-02 03:04+01:00"
    )
    assert tuple(store.object(ID).log()[0]) == (
        "v1",
        "2030-01-02T03:04:00+01:00",
        "é\n",
        "Ingest job",
        "mailto:a@example.org",
    )
    with pytest.raises(UsageError, match="not a time"):
        store.put(b"2", ID, name="a", created="yesterday")


def test_a_root_of_1_0_gets_objects_of_1_0(place):
    place.create(spec="1.0").put(b"1", ID, name="a")
    assert {"0=ocfl_1.0", f"{PATH}/0=ocfl_object_1.0"} <= place.files().keys()
    place.assert_sound()


def test_versions_sort_as_numbers(store):
    for number in range(1, 12):
        assert store.put(b"%d" % number, ID, name="a").version == f"v{number}"
    assert [entry.version for entry in store.object(ID).log()][-3:] == ["v9", "v10", "v11"]


def test_roots_are_made_only_on_request_and_only_in_empty_places(place):
    with pytest.raises(RootNotFoundError):
        place.open()
    place.write("somebody/else.txt", b"x")
    with pytest.raises(ConflictError, match="somebody"):
        place.create()
    place.delete("somebody")
    place.create()
    with pytest.raises(ConflictError, match="already"):
        place.create()
    with pytest.raises(ObjectNotFoundError):
        place.create(exist_ok=True).object(ID)


def test_a_foreign_incomplete_version_is_reported_and_kept(place):
    store = place.create()
    store.put(b"1", ID, name="a")
    place.write(f"{PATH}/v2/content/theirs", b"precious")
    with pytest.raises(CorruptObjectError, match="v2"):
        store.put(b"2", ID, name="a")
    assert "v2" in store.recover()[0].problems[0]
    assert place.files()[f"{PATH}/v2/content/theirs"] == b"precious"
    assert contents(store) == {"a": b"1"}


def test_an_object_can_hold_an_ocfl_object(store, local):
    local.location = local.location.with_name("inner")
    local.create().put(b"1", "inner", name="a")
    store.put(local.location, ID)
    assert list(store) == [ID]


@pytest.mark.parametrize("spec", ["1.0", "1.1"])
def test_the_specifications_example_is_rebuilt(local, spec):
    fixtures = corpus("ocfl-fixtures", spec)
    published = json.loads((fixtures / "good-objects/spec-ex-full/inventory.json").read_bytes())
    store = local.create(spec=spec)
    for version, block in published["versions"].items():
        store.put(fixtures / "content/spec-ex-full" / version, ID)
        assert store.object(ID).files(version) == {
            path: digest for digest, paths in block["state"].items() for path in paths
        }
    assert inventory(local)["manifest"].keys() == published["manifest"].keys()
    local.assert_sound()


states = st.dictionaries(
    st.sampled_from(["a", "b", "c/d", "c/e", "f/g/h", "é "]), st.binary(max_size=1), max_size=5
)


@settings(max_examples=25)
@given(st.lists(states, min_size=1, max_size=5))
@pytest.mark.posix
def test_any_series_of_puts_reads_back(tmp_path_factory, series):
    scratch = tmp_path_factory.mktemp("series")
    place = LocalPlace(scratch)
    store = place.create()
    expected = {
        store.put(make_folder(scratch / str(number), files), ID, allow_empty=True).version: files
        for number, files in enumerate(series)
    }
    assert {version: contents(store, ID, version) for version in expected} == expected
    place.assert_sound()


def test_a_stream_may_read_short_and_reuse_its_buffer(store):
    data = noise(10 * MIB + 5)

    class Frugal(io.BytesIO):
        lengths = cycle([1, 700, MIB, 3, 40_000, 512, 300_000])
        buffer = memoryview(bytearray(MIB))

        def read(self, size):
            return self.buffer[: self.readinto(self.buffer[: min(size, next(self.lengths))])]

    store.put(Frugal(data), ID, name="a")
    assert contents(store, ID) == {"a": data}
