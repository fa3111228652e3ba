"""Receipts, and which deliveries are refused."""

import hashlib
import json
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest

from ocflstore import UsageError, ingest
from ocflstore.jobs.ingest.job import take_in
from ocflstore.jobs.ingest.options import IngestOptions
from ocflstore.jobs.ingest.releasing import check_places, release
from support.files import cli, make_folder
from support.jobs import run, statuses
from support.packages import bag, tar_of

BROKEN_BAG = bag({"a": "1"}) | {"data/a": "2"}
WRONG = hashlib.md5(b"other").hexdigest()


@pytest.fixture
def store(local):
    return local.create()


@pytest.fixture
def drop(tmp_path):
    return tmp_path / "drop"


@pytest.fixture
def places(tmp_path):
    return {"receipts": tmp_path / "receipts", "rejected": tmp_path / "rejected"}


def inside(name, files):
    return {f"{name}/{path}": data for path, data in files.items()}


def names(folder):
    return sorted(os.listdir(folder))


def receipt(places, name):
    return json.loads((places["receipts"] / f"{name}.json").read_text())


def text(places, name):
    return (places["receipts"] / f"{name}.txt").read_text(encoding="utf-8")


def all_receipts(places):
    return {path.name: path.read_bytes() for path in places["receipts"].iterdir()}


def test_a_receipt_has_each_files_digest(place, drop, places):
    files = {"a.txt": b"one", "sub/é.txt": b"three", "twin": b"one"}
    make_folder(drop, inside("letters", files))
    assert ingest(place.create(), drop, id_template="x:{name}", **places).ok
    found = receipt(places, "letters")
    digests = {path: hashlib.sha512(data).hexdigest() for path, data in files.items()}
    wanted = {"source": "letters", "id": "x:letters", "version": "v1", "status": "stored"}
    wanted |= {"files": 3, "bytes": 11, "findings": [], "algorithm": "sha512", "digests": digests}
    assert wanted.items() <= found.items() and "copies" not in found
    lines = text(places, "letters").splitlines()
    assert lines[-3:] == [f"{digest}  {path}" for path, digest in digests.items()]
    assert f"Time:        {found['time']}" in lines and names(drop) == ["letters"]


@pytest.mark.parametrize("trust_mtime", [False, True])
def test_a_receipt_is_written_once_and_never_replaced(store, drop, places, trust_mtime):
    make_folder(drop, {"a/f": "1"} | inside("bad", BROKEN_BAG))
    options = {"receipts": places["receipts"], "trust_mtime": trust_mtime}
    ingest(store, drop, **options)
    first = all_receipts(places)
    assert sorted(first) == ["a.json", "a.txt", "bad.json", "bad.txt"]
    assert statuses(ingest, store, drop, **options) == {"a": "unchanged", "bad": "failed"}
    assert all_receipts(places) == first
    make_folder(drop, {"a/f": "22", "a~2/f": "3", "bad/data/a": "33"})
    for _ in range(2):
        ingest(store, drop, **options)
    assert first.items() <= all_receipts(places).items() and len(all_receipts(places)) == 10
    found = [json.loads(data) for name, data in all_receipts(places).items() if ".json" in name]
    stored = sorted((each["source"], each["version"]) for each in found if each["version"])
    assert stored == [("a", "v1"), ("a", "v2"), ("a~2", "v1")]


def test_a_lost_half_of_a_receipt_comes_back_and_a_strangers_file_stays(store, drop, places):
    make_folder(drop, {"a/f": "1", "b/f": "2"})
    make_folder(places["receipts"], {"b.json": "[mine"})
    ingest(store, drop, **places)
    first = all_receipts(places)
    (places["receipts"] / "a.txt").unlink()
    ingest(store, drop, **places)
    assert all_receipts(places) == first and first["b.json"] == b"[mine"
    assert receipt(places, "b~2")["id"] == "b"


@pytest.mark.posix
def test_hostile_names_stay_text(store, drop, places):
    name = "x\nVersion:     v9\x1b[2J\u202e"
    make_folder(drop, {f"{name}/f\n{'0' * 128}  forged": "1", f"{'n' * 255}/f": "2", "odd/f": "3"})
    (drop / "odd" / os.fsdecode(b"\xff")).write_text("4")
    assert ingest(store, drop, **places).counts == {"stored": 2, "failed": 1}
    assert len(all_receipts(places)) == 6 and all(map(str.isprintable, all_receipts(places)))
    stem = "x_Version:     v9_[2J_"
    assert receipt(places, stem)["source"] == name
    lines = text(places, stem).split("\n")
    assert all(map(str.isprintable, lines))
    assert [line for line in lines if line.startswith(("Version", "0000"))] == ["Version:     v1"]
    assert "\\xff" in text(places, "odd") and names(places["rejected"]) == ["odd"]


@pytest.mark.posix
def test_deliveries_that_are_at_fault_are_rejected(store, drop, places, tmp_path):
    files = inside("bag", BROKEN_BAG) | {"link/f": "1", "pipe/f": "1", "good/f": "1"}
    files |= {
        "cut.tar": tar_of(tmp_path / "whole.tar", {"f": b"x" * 5000}).read_bytes()[:2000],
        "a.pdf": "1",
        "a.pdf.md5": WRONG,
    }
    make_folder(drop, files)
    (drop / "link/l").symlink_to("f")
    os.mkfifo(drop / "pipe/p")
    summary = ingest(store, drop, checksums="auto", unpack=True, **places)
    assert summary.failed == 5 and names(drop) == ["good"] and list(store) == ["good"]
    assert names(places["rejected"]) == ["a.pdf", "a.pdf.md5", "bag", "cut.tar", "link", "pipe"]
    for item in summary.failures:
        name = os.path.basename(item.source)
        assert item.message.endswith(f"moved to {places['rejected'] / name}")
        found = receipt(places, name)
        assert (found["status"], found["version"]) == ("refused", None)
        assert found["findings"][0]["message"] in text(places, name)
    assert "'link/l' is a symbolic link" in text(places, "link")
    assert not any(tmp_path.name.encode() in data for data in all_receipts(places).values())


def _held_back(store, drop, monkeypatch):
    ingest(store, drop)
    store.purge("a", reason="court order")


def _rivals(store, drop, monkeypatch):
    make_folder(drop, {"a.txt": "2"})
    return {"id_template": "{stem}"}


def _exists(store, drop, monkeypatch):
    store.put(b"other", "a", name="f")
    return {"if_exists": "fail"}


def _skipped(store, drop, monkeypatch):
    return _exists(store, drop, monkeypatch) | {"if_exists": "skip"}


def _draft(store, drop, monkeypatch):
    store.put(b"other", "a", name="f", draft=True)


def _limit(store, drop, monkeypatch):
    monkeypatch.setenv("OCFLSTORE_MAX_PATH_BYTES", "2")


def _all_excluded(store, drop, monkeypatch):
    return {"exclude": ["*"]}


def _damaged_object(store, drop, monkeypatch):
    store.put(b"other", "a", name="f")
    for inventory in (drop.parent).rglob("inventory.json"):
        inventory.write_text("{")


def _still_arriving(store, drop, monkeypatch):
    make_folder(drop, inside("a", BROKEN_BAG))
    return {"min_age": 3600}


def _arriving_with_a_link(store, drop, monkeypatch):
    (drop / "a/link").symlink_to("file")
    return {"min_age": 3600}


def _sidecar_before_its_file(store, drop, monkeypatch):
    (drop / "a").rename(drop / "film.mov.filepart")
    make_folder(drop, {"film.mov.md5": f"{WRONG}  film.mov\n"})
    return {"checksums": "auto"}


@pytest.mark.parametrize(
    "cause",
    [
        *(_held_back, _rivals, _exists, _skipped, _draft, _limit, _all_excluded, _damaged_object),
        *(_still_arriving, _sidecar_before_its_file),
        pytest.param(_arriving_with_a_link, marks=pytest.mark.posix),
    ],
)
def test_other_deliveries_stay_without_a_receipt(store, drop, places, monkeypatch, cause):
    make_folder(drop, {"a/file": "some words of the sender's"})
    options = cause(store, drop, monkeypatch) or {}
    before = names(drop)
    summary, taken = take_in(store, IngestOptions(drop, **options, **places))
    assert summary.counts and summary.counts.keys().isdisjoint({"stored", "unchanged"})
    assert names(drop) == before
    assert taken == names(places["receipts"]) == names(places["rejected"]) == []


def test_a_broken_delivery_that_is_mended_during_the_run_stays(store, drop, places):
    make_folder(drop, inside("a", BROKEN_BAG) | {"z/f": "1"})
    summary = ingest(store, drop, on_item=lambda _: make_folder(drop, {"a/data/b": ""}), **places)
    assert "has changed" in summary.failures[0].message
    assert names(drop) == ["a", "z"] and names(places["receipts"]) == ["z.json", "z.txt"]


def test_a_receipt_tells_nothing_of_what_else_the_object_has(store, drop, places):
    store.put(b"1", "a", name="another donor's secret")
    make_folder(drop, {"a/f": "2", "a/private": "3"})
    ingest(store, drop, if_exists="merge", exclude=["private"], preserve=True, **places)
    assert list(receipt(places, "a")["digests"]) == ["f"]
    assert [each["code"] for each in receipt(places, "a")["findings"]] == ["excluded"]
    store.put(b"1", "b", name="another donor's secret")
    make_folder(drop, {"b/f": "2"})
    assert "head-replaced" in [f.code for f in run(ingest, store, drop, **places)["b"].findings]
    assert receipt(places, "b")["findings"] == []
    assert not any(b"secret" in data for data in all_receipts(places).values())


def test_nothing_moves_without_its_receipt(store, drop, places):
    make_folder(drop, {"a/f": "1"} | inside("bad", BROKEN_BAG))
    (places["receipts"] / ".ocflstore-receipt").mkdir(parents=True)
    summary, taken = take_in(store, IngestOptions(drop, **places))
    assert summary.counts == {"stored": 1, "failed": 2} and not taken
    assert all("cannot write a receipt" in item.message for item in summary.failures)
    assert names(drop) == ["a", "bad"]


def test_a_dry_run_writes_and_moves_nothing(store, drop, places):
    make_folder(drop, {"a/f": "1"} | inside("bad", BROKEN_BAG))
    summary, taken = take_in(store, IngestOptions(drop, dry_run=True, **places))
    assert "would be moved" in summary.failures[0].message and summary.new == 1 and not taken
    assert names(drop) == ["a", "bad"] and not any(map(os.path.exists, places.values()))


def test_a_receipt_gains_its_copies_once(store, drop, places):
    make_folder(drop, {"a/f": "1"})

    def night(copies):
        _, taken = take_in(store, IngestOptions(drop, **places))
        options = {"min_copies": 2, "done": None, "receipts": places["receipts"]}
        return statuses(release, store, taken, {"a": copies}, **options)["a"]

    assert night(["main", "main"]) == "waiting"
    first = receipt(places, "a")
    assert night(["main", "/mnt/secret"]) == "released"
    assert night(["main", "vault", "cloud"]) == "unchanged"
    assert receipt(places, "a") == first | {"copies": ["main", "copy 2"]} != first
    assert "2 verified (main, copy 2)" in text(places, "a") and names(drop) == ["a"]


def test_sources_in_a_bucket_get_receipts_but_cannot_be_moved(store, moto, places):
    bucket = moto.location.removeprefix("s3://").partition("/")[0]
    for path, data in ({"a/f": "1"} | inside("bad", BROKEN_BAG)).items():
        moto.client.put_object(Bucket=bucket, Key=f"drop/{path}", Body=data)
    with pytest.raises(UsageError, match=r"^rejected: .* bucket"):
        ingest(store, f"s3://{bucket}/drop", **places)
    assert not list(store)
    ingest(store, f"s3://{bucket}/drop", receipts=places["receipts"])
    assert [receipt(places, name)["status"] for name in ("a", "bad")] == ["stored", "refused"]


@pytest.mark.parametrize(
    ("option", "place"),
    [
        ("receipts", "root"),
        ("done", "root/extensions/done"),
        ("done", "drop"),
        ("rejected", "drop/rejected"),
        ("receipts", "drop/.hidden/../receipts"),
        ("done", "drop/.ocflstore-moving"),
        ("done", "other"),
        ("done", "other/done"),
        ("receipts", "s3://bucket/receipts"),
        ("done", ""),
    ],
)
def test_places_that_cannot_work(tmp_path, monkeypatch, option, place):
    monkeypatch.chdir(tmp_path)
    good = {"receipts": "drop/.receipts", "rejected": "other", "done": "drop-done"}
    check_places("root", "drop", **good)
    with pytest.raises(UsageError, match=option):
        check_places("root", "drop", **good | {option: place})
    assert not names(tmp_path)


def test_the_root_is_never_taken_for_a_delivery(store, tmp_path, tmp_path_factory):
    with pytest.raises(UsageError, match="root is in the drop folder"):
        ingest(store, tmp_path, rejected=tmp_path_factory.mktemp("rejected"))


@pytest.mark.posix
def test_a_link_does_not_hide_a_bad_place(store, drop, tmp_path):
    make_folder(drop, {"a/f": "1"})
    (tmp_path / "link").symlink_to(drop)
    with pytest.raises(UsageError, match="receipts"):
        ingest(store, drop, receipts=tmp_path / "link/receipts")
    assert not list(store)


@pytest.mark.slow
def test_with_other_processes(store, drop, places):
    make_folder(drop, {"a/f": "1", "b/f": "2"} | inside("bad", BROKEN_BAG))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        _, taken = take_in(store, IngestOptions(drop, executor=pool, **places))
    release(store, taken, {"a": ["main"]}, min_copies=1, done=drop / ".done")
    assert names(drop) == [".done", "b"] and len(all_receipts(places)) == 6


@pytest.mark.slow
def test_the_command_tells_new_objects_from_updated_ones(store, local, drop, places):
    store.put(b"0", "old", name="f")
    make_folder(drop, {"old/f": "1", "fresh/f": "2"} | inside("bad", BROKEN_BAG))
    options = ["--receipts", places["receipts"], "--rejected", places["rejected"]]
    lines = cli("ingest", drop, "--root", local.location, *options, expect=1).text.splitlines()
    by_name = {line.partition(":")[0]: line for line in lines}
    assert by_name["fresh"].endswith("a new object")
    assert by_name["old"].endswith("an updated object")
    assert lines[-1].startswith("ingest: 1 failed, 2 stored (1 new, 1 updated)")
    assert names(places["rejected"]) == ["bad"] and len(all_receipts(places)) == 6
