"""The commands for an archive as a whole. They run on Linux, and under Wine."""

import sys

import pytest

from ocflstore import wsgi_application
from support import advice
from support.night_site import Site

pytestmark = pytest.mark.slow


def said(*arguments):
    done = advice.invoke(*map(str, arguments), "--root", "@main")
    assert done.code == 0, done
    return done.text


def test_a_night_stores_repairs_and_is_accounted_for(tmp_path):
    site = Site(tmp_path, "a")
    site.drops[0]["check_with"] = [sys.executable, "-c", "pass"]
    site.set()
    site.deliver("letters")
    site.rot("second", "a")
    assert "1 object mended" in said("night")
    assert (site.done / "letters/letter.txt").exists() and site.file(
        "second", "a"
    ).read_text() == "a"
    assert "letter.txt" in (site.receipts / "letters.txt").read_text(encoding="utf-8")
    assert "good" in said("status", "--check")
    said("hold", "a", "--reason", "A lawsuit")
    assert advice.invoke("purge", "a", "--yes", "--root", "@main").code == 1
    assert "fixity check" in said("events", "--format", "premis")
    said("report", tmp_path / "report.html")
    assert b"A lawsuit" in (tmp_path / "report.html").read_bytes()
    said("get", "--all", tmp_path / "all")
    assert [path.read_text() for path in (tmp_path / "all").rglob("letter.txt")] == ["Dear Ada"]
    web = wsgi_application(site.main).test_client()
    assert (
        b"A lawsuit" in web.get("/events").data and b"letter.txt" in web.get("/search?q=LETT").data
    )


def test_an_upload_is_resumed_and_reaches_the_feed(local):
    store = local.create()
    first = store.upload()
    first.append(b"Dear ", offset=0)
    (again := store.upload(first.token)).append(b"Ada", offset=5)
    store.put(again, "a:1", name="letter.txt")
    assert store.object("a:1").read("letter.txt") == b"Dear Ada"
    assert [change.id for change in store.changes().changes] == ["a:1"]
