"""The walk of a root: the same on a disk and on S3, and cheap there."""

import random
import uuid
from bisect import bisect_right

import pytest

from ocflstore import Store, audit, ingest, sync
from ocflstore.backends.capabilities import Page
from ocflstore.backends.files import Entry
from ocflstore.backends.s3.backend import S3Backend
from ocflstore.root.walk.pages import Pages, first_pages
from ocflstore_layouts import find_layout
from support.files import ID, make_folder, read_folder
from support.nights import quiet_nights
from support.wire import Wire


@pytest.fixture
def short_pages(monkeypatch):
    """A page of 40 keys lets a few objects stand for thousands."""
    page = S3Backend.page
    monkeypatch.setattr(
        S3Backend, "page", lambda self, after, limit=40, **rest: page(self, after, limit, **rest)
    )


def verdicts(store):
    return {
        each.path: {(f.code, f.path) for f in each.findings if f.severity == "error"}
        for each in store.validate(fixity=False)
    }


@pytest.mark.every_server
@pytest.mark.parametrize("bucket", ["seaweed", "minio", "rclone", "like-r2"], indirect=True)
def test_a_bucket_shows_what_a_disk_does(bucket, local, folder, short_pages):
    store = local.create(layout="0011")
    for name in ("a/b", "a/b-c", "a/b.d/e", "a-1", "lost/root", "lost/declaration", "z/z"):
        store.put(folder({f"f{n}": b"%d" % n for n in range(100 if name == "a/b" else 2)}), name)
    local.delete("lost/declaration/0=ocfl_object_1.1")
    for name in ("0=ocfl_object_1.1", "inventory.json", "inventory.json.sha512"):
        local.delete(f"lost/root/{name}")
    strays = ["a/stray", "a/b/.DS_Store", "lost/declaration/logs/x", "m/dead/end", "z/zz", "top"]
    make_folder(local.location, dict.fromkeys(strays, b"x"))
    make_folder(local.location / "astray", read_folder(local.location / "a-1"))
    bucket.upload(local.location)
    assert verdicts(bucket.open()) == verdicts(store) and len(verdicts(store)) == 8
    assert sorted(bucket.open()) == sorted(store)


@pytest.mark.every_server
@pytest.mark.parametrize("bucket", ["rclone"], indirect=True)
@pytest.mark.parametrize("count", [2, 9], ids=["one page", "a first page in order"])
def test_a_server_that_lists_keys_by_their_age(bucket, local, count, short_pages):
    store, ids = local.create(layout="0002"), [f"a{number}" for number in range(count)]
    for object_id in ids:
        store.put(b"1", object_id, name="a")
    for path, data in sorted(read_folder(local.location).items()):
        bucket.write(path, data)
    remote = bucket.open()
    remote.put(b"2", ids[-2], name="a")
    assert sorted(remote) == ids and audit(remote).counts == {"valid": count}
    assert sync(remote, store).counts == {"copied": 1, "unchanged": count - 1}
    assert [found.id for found in remote.find(digest=store.object(ids[-2]).files()["a"])] == [
        ids[-2]
    ]


@pytest.mark.parametrize("layout", ["pairtree", "0002", "0003", "0004"])
def test_ls_reads_only_where_the_layout_cannot_give_the_id(moto, local, layout):
    store, ids = local.create(layout=layout), ["é^ ?.", "urn:x:1", "x" * 120]
    for object_id in ids:
        store.put(b"1", object_id, name="a")
    moto.upload(local.location)
    wire = Wire(moto)
    opened = moto.open(s3=wire.options)
    wire.log.clear()
    assert sorted(opened) == sorted(ids)
    assert wire.count("GetObject", "inventory") == {"0003": 1, "0004": 3}.get(layout, 0)
    assert wire.count("ListObjectsV2") == 1


def test_a_huge_object_is_skipped(moto, local, folder, short_pages):
    store = local.create(layout="0002")
    store.put(folder({f"f{n}": b"%d" % n for n in range(250)}), "a")
    store.put(b"1", "b", name="a")
    moto.upload(local.location)
    wire = Wire(moto)
    assert list(moto.open(s3=wire.options)) == ["a", "b"]
    assert wire.count("ListObjectsV2", "max-keys") == 3


@pytest.mark.every_server
@pytest.mark.parametrize("bucket", ["seaweed", "minio"], indirect=True)
def test_no_object_is_lost_between_pages(bucket, local, folder, short_pages):
    store, ids = local.create(layout="0002"), [f"item-{number:02}" for number in range(50)]
    for object_id in ids:
        count = 130 if object_id.endswith("20") else 1
        store.put(folder({f"f{n}": b"%d" % n for n in range(count)}), object_id)
    bucket.upload(local.location)
    assert sorted(bucket.open()) == ids and sync(bucket.open(), store).counts == {"unchanged": 50}


class Listing:
    """Only what `Pages` asks of a backend."""

    def __init__(self, keys):
        self.keys, self.requests, self.in_turn = keys, 0, 0

    def page(self, after, token=None):
        start = int(token) if token else bisect_right(self.keys, after)
        self.requests, self.in_turn = self.requests + 1, self.in_turn + bool(token)
        more = str(start + 1000) if start + 1000 < len(self.keys) else None
        return Page([Entry(key, "file") for key in self.keys[start : start + 1000]], more)


@pytest.mark.parametrize("ids", ["uuids", "numbers", "clusters"])
@pytest.mark.parametrize("layout", ["pairtree", "0002", "0003"])
@pytest.mark.slow
def test_pages_are_guessed_well_and_hide_no_key(layout, ids):
    chance, mapped = random.Random(1), find_layout(layout)().path
    name = {
        "uuids": lambda n: f"urn:uuid:{uuid.UUID(int=chance.getrandbits(128))}",
        "numbers": lambda n: f"item-{n:07}",
        "clusters": lambda n: (
            f"{chance.choice(['Ab', 'ü', 'x-y'])}{int(chance.paretovariate(0.3))}-{n}"
        ),
    }[ids]
    files = ["0=ocfl_object_1.1", *(f"v1/content/{n}" for n in range(7))]
    keys = sorted(
        f"{path}/{file}" for path in map(mapped, map(name, range(8000))) for file in files
    )
    listing = Listing(keys)
    assert [entry.path for entry in Pages(listing, first_pages(listing), 16)] == keys
    assert listing.requests <= 2.5 * 64
    assert ids == "clusters" or listing.in_turn <= 64 / 2


FIXED_REQUESTS = 14
"""For the root's own files and its journal, however many objects it has."""


@pytest.mark.long
def test_a_quiet_night_is_cheap(seaweed, local, tmp_path):
    count, chance = 200, random.Random(1)
    names = [f"urn:uuid:{uuid.UUID(int=chance.getrandbits(128))}" for _ in range(count)]
    drop = make_folder(tmp_path / "drop", {f"{n}/{f}": f"{n}{f}" for n in names for f in "abc"})
    disk, replica = local.create(), Store.create(tmp_path / "replica", layout="0004")
    assert ingest(disk, drop).failures == () and sync(disk, replica).ok
    places, wires = (seaweed, seaweed.elsewhere()), (Wire(seaweed), Wire(seaweed))
    for place, source in zip(places, (local.location, tmp_path / "replica"), strict=True):
        place.upload(source)
    store, target = (place.open(s3=w.options) for place, w in zip(places, wires, strict=True))
    assert audit(store).ok and sync(store, target).ok
    for job in (
        lambda: audit(store, older_than=3600).counts == {},
        lambda: sync(store, target).counts == {"unchanged": count},
        lambda: sync(disk, target).counts == {"unchanged": count},
        lambda: sync(store, replica).counts == {"unchanged": count},
        lambda: len(list(store)) == count,
        lambda: len(list(store.summaries())) == count,
    ):
        for wire in wires:
            wire.log.clear()
        assert job()
        assert max(len(wire.log) for wire in wires) <= FIXED_REQUESTS + 0.02 * count
    # The listings still show damage.
    places[1].delete(f"{target.path(names[0])}/v1/content/a")
    places[1].write(f"{target.path(names[1])}/v1/content/a", b"cut")
    places[0].write(f"{store.path(names[2])}/logs/new", b"a log")
    places[0].write(
        f"{store.path(names[3])}/inventory.json.sha512", b"0" * 128 + b"  inventory.json\n"
    )
    store.put(b"1", names[4], name="new", merge=True)
    places[0].delete(store.path(names[5]))
    store.put(b"1", ID, name="a")
    expected = {"copied": 5, "failed": 1, "extra": 1, "unchanged": count - 6}
    assert sync(store, target).counts == expected


@pytest.mark.long
def test_the_requests_of_a_whole_quiet_night(seaweed):
    """Before there was a journal it took 51."""
    (night,) = quiet_nights(seaweed.endpoint, [seaweed.location, seaweed.elsewhere().location], 1)
    assert len(night) <= 51 + 20
