"""From the drop folder to the receipt, and what a night says of it."""

import hashlib
import os

import pytest
from lxml import etree

from ocflstore import events, night
from support import advice
from support.files import contents, corpus, make_folder, read_folder
from support.night_site import Site, codes, failed, step
from support.oracle import assert_sound


def test_a_delivery_is_released_once_three_copies_are_verified(tmp_path, moto):
    site = Site(tmp_path, others={"cloud": {"url": moto.location}})
    site.deliver("letters")
    mount = site.unmount("second")
    result = site.night()
    assert not result.ok and step(result, "release").counts == {"waiting": 1}
    assert os.listdir(site.drop) == ["letters"] and not read_folder(site.done)

    mount()
    assert step(site.good_night(), "release").counts == {"released": 1}
    assert read_folder(site.done) == {"letters/letter.txt": b"Dear Ada"}
    assert not read_folder(site.drop)
    receipt = (site.receipts / "letters.txt").read_text()
    for fact in (hashlib.sha512(b"Dear Ada").hexdigest(), "v1", "@main", "@second", "@cloud"):
        assert fact in receipt
    for store in site.stores.values():
        assert contents(store, "letters") == {"letter.txt": b"Dear Ada"}
    moto.assert_sound()
    assert_sound(tmp_path / "second")


def test_a_copy_that_fails_its_check_holds_a_delivery_back(tmp_path):
    site = Site(tmp_path, repair=False)
    site.deliver("letters")
    site.drops[0]["done"] = None
    site.set()
    site.good_night()
    site.drops[0]["done"] = site.done
    site.set()
    site.rot("second", "letters", "v1/content/letter.txt")
    result = site.night()
    assert not result.ok and step(result, "release").counts == {"waiting": 1}
    site.set(min_copies=1)
    assert step(site.night(), "release").counts == {"released": 1}


def test_a_refused_delivery_is_rejected_and_stops_no_other(tmp_path):
    site = Site(tmp_path)
    site.deliver("letters")
    declaration = "BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"
    bag = {"bagit.txt": declaration, "data/a": "a", "manifest-md5.txt": f"{'0' * 32}  data/a\n"}
    make_folder(site.drop / "bag", bag)
    result = site.night()
    assert (result.ok, result.verdict) == (False, "good")
    assert failed(result) == [("ingest", str(site.drop))]
    assert list(site.second) == os.listdir(site.done) == ["letters"]
    assert (tmp_path / "rejected/bag/data/a").exists()
    assert "data/a" in (site.receipts / "bag.txt").read_text()
    assert "bag" in site.notices()[0]["text"]
    site.good_night()


def test_new_objects_are_told_from_updated_ones(tmp_path):
    site = Site(tmp_path)
    site.main.put(b"Dear Bob", "letters", name="letter.txt")
    site.deliver("letters")
    site.deliver("leters")
    result = site.good_night()
    assert step(result, "ingest").counts == {"new": 1, "updated": 1}
    assert "  leters: new" in result.text and "  letters: updated" in result.text
    assert sorted(os.listdir(site.done)) == ["leters", "letters"]


def test_quiet_speaks_only_of_mending_and_of_failure(tmp_path):
    site = Site(tmp_path, ["a"])
    site.deliver("letters")
    assert site.command("--quiet") == (0, "") and not site.notices()
    site.rot("main", "a")
    mended = site.command("--quiet")
    assert mended.code == 0 and "1 object mended" in mended.text and "a: repaired" in mended.text
    assert [each["subject"] for each in site.notices()] == mended.text.splitlines()[:1]
    assert site.command("--quiet") == (0, "")
    site.rot("main", "a")
    site.rot("second", "a")
    lost = site.command("--quiet")
    assert lost.code == 1 and "Data may be lost" in lost.text


def test_json_has_the_keys_of_the_manual(tmp_path):
    site = Site(tmp_path, ["a"], notify_on="always")
    ran = site.command("--json")
    (record,), (notice,) = ran.records, site.notices()
    assert ran.code == 0 and len(ran.text.splitlines()) == 1
    keys = {"ok", "verdict", "concerns", "steps", "subject", "text", "root", "dry_run"}
    assert record.keys() == notice.keys() == keys
    assert (record["ok"], record["verdict"], record["root"]) == (True, "good", "@main")
    keys = {"name", "place", "ok", "message", "counts", "mended", "warnings", "items"}
    assert all(each.keys() == keys for each in record["steps"])
    names = ["scan", "scan", "ingest", "sync", "audit", "audit", "notify"]
    assert [each["name"] for each in record["steps"]] == names


def test_a_dry_run_shows_the_plan_and_writes_nothing(tmp_path):
    pages = {"report": tmp_path / "www/page.html", "metrics": tmp_path / "www/numbers"}
    site = Site(tmp_path, ["a", "b", "c"], repair=False, **pages)
    site.rot("main", "a")
    site.night()
    site.main.purge("b", reason="asked")
    site.main.put(b"2", "c", name="file")
    site.deliver("letters")
    (site.drop / "empty").mkdir()
    site.set(repair=True, apply_removals=True, notify_on="always")
    before = read_folder(tmp_path), sorted(tmp_path.rglob("*"))
    result = site.night(dry_run=True)
    assert (read_folder(tmp_path), sorted(tmp_path.rglob("*"))) == before
    assert step(result, "ingest").counts["new"] == 1
    assert step(result, "sync").counts.keys() >= {"copied", "removed"}
    assert step(result, "repair").mended == 1
    for words in ("The plan", "1 object to mend", "would check", "would be written", "be run"):
        assert words in result.text


def test_a_failing_step_stops_no_other(tmp_path):
    (tmp_path / "file").touch()
    site = Site(tmp_path, ["a"], report=tmp_path / "file/page.html", metrics=tmp_path / "numbers")
    site.drops.insert(0, {"folder": tmp_path / "absent"})
    site.set()
    site.deliver("letters")
    result = site.night()
    assert [name for name, _ in failed(result)] == ["ingest", "report"]
    assert (result.ok, result.verdict) == (False, "good") and "2 steps failed" in result.subject
    assert os.listdir(site.done) == ["letters"] and (tmp_path / "numbers").exists()
    assert not site.notices()[0]["ok"]


@pytest.mark.posix
def test_no_link_leads_the_report_into_a_root(tmp_path):
    site = Site(tmp_path, report=tmp_path / "www/page.html")
    (tmp_path / "www").symlink_to(tmp_path / "second")
    assert "inside a storage root" in step(site.night(), "report").message
    assert not (tmp_path / "second/page.html").exists()


@pytest.mark.long
def test_each_night_is_one_event_in_every_copy(tmp_path):
    site = Site(tmp_path, ["a"], others={"third": {"url": tmp_path / "third"}})
    site.good_night()
    site.drop.rmdir()
    assert not site.night().ok
    for store in site.stores.values():
        assert [x.outcome for x in events(store, type="night")] == ["success", "failure"]
    ran = advice.invoke("events", "--root", "@second", "--type", "night", "--format", "premis")
    document = etree.fromstring(ran.text.encode())
    etree.XMLSchema(etree.parse(corpus("schemas", "premis-v3-0.xsd"))).assertValid(document)
    assert len(document.findall("{*}event")) == 2


@pytest.mark.long
def test_roots_without_a_journal_get_none(tmp_path):
    site = Site(tmp_path, ["a"], journal=False)
    site.deliver("letters")
    site.good_night()
    site.rot("main", "a")
    assert step(site.good_night(), "repair").mended == 1
    assert os.listdir(site.done) == ["letters"]
    assert not list(tmp_path.glob("*/ocflstore-journal*"))


def test_a_store_may_be_given_and_stays_usable(tmp_path):
    site = Site(tmp_path, ["a"])
    result = night(site.main)
    assert result.ok and not codes(result) and step(result, "audit", "@second").counts
    assert list(site.main) == ["a"]


@pytest.mark.parametrize("max_time", ["0.001s", "1h"])
def test_a_night_says_when_its_time_is_too_short(tmp_path, max_time):
    site = Site(tmp_path, "abcdef", max_time=max_time)
    result = site.night()
    is_short = max_time != "1h"
    assert ("max-time-too-short" in result.text) == is_short == bool(site.notices())
    assert result.verdict == ("due" if is_short else "good")
    assert all(x.counts["valid"] for x in result.steps if x.name == "audit")
