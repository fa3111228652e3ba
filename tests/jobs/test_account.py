"""The report of a period, against a history that the test has lived through."""

import re
import shutil
import time
from datetime import UTC, datetime

import pytest

from ocflstore import UsageError, audit, repair, report, status
from support.advice import invoke
from support.files import ID
from support.night_site import Site

DAY = 86400


class Clock:
    def __init__(self, monkeypatch):
        self._real, self._back = time.time, 40 * DAY
        monkeypatch.setattr(time, "time", lambda: self._real() - self._back)

        class Moved(datetime):
            @classmethod
            def now(cls, zone=None):
                return cls.fromtimestamp(time.time(), zone)

        monkeypatch.setattr("ocflstore.model.versions.datetime", Moved)

    def go_to(self, day):
        self._back = (40 - day) * DAY

    def at(self, day):
        return datetime.fromtimestamp(self._real() - (40 - day) * DAY, UTC)


def lived(folder, clock):
    """Nights on days 0 to 3 and 10 to 12, with rot on day 2 and a loss on day 10."""
    site = Site(folder, check_every="12h", apply_removals=True)
    for name in ("a", "b", "<script>c"):
        site.main.put(name.encode(), name, name="file", created=clock.at(-0.01))
    for day in (0, 1, 2, 3, 10, 11, 12):
        clock.go_to(day)
        if day == 2:
            site.rot("main", "a")
        if day == 10:
            shutil.rmtree(folder / "second" / "b")
            site.main.put(b"more", "a", name="new", merge=True, created=clock.at(9.9))
        site.good_night()
    return site


@pytest.mark.slow
@pytest.mark.posix
def test_a_lived_history(tmp_path, monkeypatch):
    site = lived(tmp_path, clock := Clock(monkeypatch))
    found = report(site.main, page := tmp_path / "page.html")
    assert (found.deposits, found.losses, found.nights, found.missed_nights) == (4, 2, 7, 6)
    assert (found.verdict, found.holdings["objects"]) == (status(site.main).verdict, 3)
    assert found.months[-1].held == found.holdings["stored_bytes"] and not found.findings
    assert [(x.root, x.objects, x.checked) for x in found.copies] == [
        ("@main", 3, 3),
        ("@second", 3, 3),
    ]
    assert [round(copy.longest_gap / DAY) for copy in found.copies] == [7, 7]
    assert [(x.id, x.root) for x in found.incidents] == [("a", "@main"), ("b", "@second")]
    assert all(x.repaired and x.confirmed for x in found.incidents)
    assert (found.repairs, [x.repaired_by for x in found.incidents]) == (2, ["repair", "sync"])

    late = report(site.main, since=clock.at(10.5))
    assert (late.deposits, late.losses, late.incidents, late.missed_nights) == (0, 0, (), 0)
    assert (late.checks, round(late.copies[0].longest_gap / DAY)) == (12, 1)
    idle = report(site.main, since=clock.at(4.5), until=clock.at(8.5))
    assert (idle.checks, idle.missed_nights, idle.copies[0].checked) == (0, 4, 0)

    clock.go_to(40)
    site.main.rename("a", "d", reason="typo")
    site.main.purge("b", reason="<b>asked</b>")
    site.main.hold(["d"], reason="lawsuit")
    site.rot("main", "<script>c")
    audit(site.main, ["<script>c"])
    found = report(site.main, page)
    assert (found.removals, found.holds, found.verdict) == (1, 1, "attention")
    assert (found.copies[0].checked, round(found.copies[0].longest_gap / DAY)) == (1, 28)
    assert found.incidents[-1].repaired is None and found.missed_nights == 6 + 27
    text = page.read_text()
    assert "Not repaired" in text and "lawsuit" in text and "The journal dates from" in text
    assert not re.search(r"<script|<b>asked|src=|https?:", text)


def test_what_is_not_known_is_said(place, tmp_path):
    store, page = place.create(), tmp_path / "page.html"
    assert report(store, page).deposits == 0
    store.put(b"1", ID, name="a")
    store.put(b"2", ID, name="a", draft=True)
    found = report(store, page, replicas=[tmp_path / "absent"])
    assert (found.deposits, found.checks, found.journal_since) == (1, 0, None)
    assert found.verdict != "good" and found.copies[0].longest_gap is None
    for words in ("no journal of checks", "Nothing was checked", "may be incomplete", "No formats"):
        assert words in page.read_text()
    with pytest.raises(UsageError):
        report(store, since="2020", until="2019")


def test_only_what_was_read_counts_as_checked(local):
    def checked(**period):
        (copy,) = report(store, **period).copies
        return copy.checked, copy.bytes_checked, copy.longest_gap is not None

    (store := local.create()).put(b"1234", ID, name="a", created="2020-01-01T00:00Z")
    audit(store)
    assert checked() == (1, 4, True) and checked(since="2022", until="2023") == (0, 0, False)
    store.put(b"more", ID, name="b", merge=True)
    assert checked() == (0, 0, True)
    store.purge(ID)
    store.put(b"another object", ID, name="a")
    assert checked() == (0, 0, True)


def test_a_renaming_does_not_double_an_incident(tmp_path):
    site = Site(tmp_path, ["a"])
    site.rot("main", "a")
    audit(site.main)
    repair(site.main, site.second)
    site.main.rename("a", "b")
    audit(site.main)
    (incident,) = report(site.main).incidents
    assert (incident.id, incident.repaired_by) == ("b", "repair") and incident.confirmed


def test_the_command_line(local, tmp_path):
    (store := local.create()).put(b"1", ID, name="a")
    audit(store)
    ran = invoke("report", tmp_path / "r.html", "--since", "2020", "--json", "-r", local.location)
    keys = ["deposits", "checks", "losses", "repairs", "removals", "verdict"]
    assert (ran.code, [ran.records[0][key] for key in keys]) == (0, [1, 1, 0, 0, 0, "good"])
    assert invoke("report", local.location / "r.html", "-r", local.location).code == 2
