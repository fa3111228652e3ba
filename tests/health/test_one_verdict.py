"""The command, the report, the metrics and the web view all give the one true verdict."""

import csv
import os
import shutil

import pytest

from ocflstore import Store, audit, events, repair, status, sync
from ocflstore.health.headline import headline as headline_of
from support.advice import invoke
from support.health import DAY, IDS, Estate, configure, pass_days
from support.jobs import fill, run
from support.places import LocalPlace


@pytest.fixture
def make(tmp_path):
    return lambda *ids, **options: Estate(
        LocalPlace(tmp_path), LocalPlace(tmp_path), tmp_path, *ids, **options
    )


@pytest.fixture
def estate(make):
    return make()


def summary(found):
    return {concern.code: concern.ids for concern in found.concerns}


def test_checked_copies_are_good(estate):
    found = estate.agreed()
    assert (found.verdict, found.concerns, found.objects) == ("good", (), 4)


@pytest.mark.parametrize("gone", [IDS[:1], IDS])
def test_losses_show_without_any_file_outside_the_roots(estate, gone):
    shutil.rmtree(os.environ["XDG_STATE_HOME"])
    estate.lose(estate.main, *gone)
    assert invoke("status", "--min-copies", 2, *estate.options).code == 1
    found = estate.agreed()
    assert found.verdict == "attention" and summary(found)["vanished"] == gone
    assert str(estate.copy.location) in estate.concern("vanished").message
    assert summary(status(estate.store)) == {"lost": gone}


def test_a_root_that_is_moved_remembers(estate, tmp_path):
    estate.lose(estate.main, "b:2")
    estate.main.location = estate.main.location.rename(tmp_path / "moved")
    estate.store, estate.options[1] = estate.main.open(), estate.main.location
    assert run(audit, estate.store, older_than=90 * DAY)["b:2"].status == "vanished"
    found = estate.agreed()
    assert summary(found)["vanished"] == ("b:2",) and found.checks.never == 0


def test_what_a_replica_has_lost_is_said_and_recorded(estate):
    estate.lose(estate.copy, *IDS[:3])
    assert summary(estate.agreed())["vanished"] == IDS[:3]
    items = run(sync, estate.store, estate.replica)
    assert all("lost-in-target" in [x.code for x in items[name].findings] for name in IDS[:3])
    assert sorted(x.id for x in events(estate.replica) if x.type == "loss") == list(IDS[:3])


def test_a_replica_that_was_never_audited_is_due(make):
    estate = make(is_audited=False)
    audit(estate.store)
    found = estate.agreed()
    assert found.verdict == "due" and summary(found) == {"unchecked": IDS}
    assert found.concerns[0].root == str(estate.copy.location)


def test_old_checks_are_due(estate, monkeypatch):
    pass_days(monkeypatch, 340)
    found = estate.agreed()
    assert found.verdict == "due" and [x.count for x in found.concerns] == [4, 4]
    assert "340 days" in (estate.scratch / "report.html").read_text()


def test_a_check_that_read_nothing_is_none(make):
    estate = make(is_audited=False)
    audit(estate.store, fixity=False), audit(estate.replica)
    found = estate.agreed()
    assert found.verdict == "due" and found.checks.never == 4
    assert "Under a day" not in (estate.scratch / "report.html").read_text()


@pytest.mark.parametrize("code", ["damaged", "behind", "unreachable"])
def test_the_headline_speaks_of_the_replica(estate, code):
    if code == "damaged":
        estate.copy.write(estate.file("a:1"), b"a:1 ?")
    elif code == "behind":
        estate.store.put(b"more", "a:1", name="more", merge=True)
    estate.audit()
    if code == "unreachable":
        estate.copy.location.rename(estate.scratch / "away")
    assert estate.agreed().verdict == "attention"
    headline = (estate.scratch / "report.html").read_text().partition('class="verdict bad">')[2]
    assert estate.concern(code).message in headline_of(estate.status())
    assert estate.concern(code).message in headline.partition("</ul>")[0]


def test_a_stray_file_and_a_damaged_record(estate):
    estate.store.purge("d:4")
    sync(estate.store, estate.replica, apply_removals=True)
    (record,) = estate.main.location.glob("ocflstore-removals-*")
    record.write_bytes(record.read_bytes()[:-9] + b"\n")
    estate.main.write("a+/stray", b"?")
    estate.audit()
    assert summary(estate.agreed()) == {"record-damaged": (record.name,), "stray": ("a+/stray",)}


@pytest.mark.parametrize("options", [{}, {"ids": ["d:4"]}, {"max_bytes": 1}])
def test_the_figures_do_not_depend_on_what_an_audit_was_asked(estate, options):
    estate.lose(estate.main, "a:1")
    for name in ("b:2", "c:3"):
        for folder in ("", "v1/", "v2/"):
            estate.main.write(estate.file(name, f"{folder}inventory.json"), b"{")
    pages = {"report": estate.scratch / "report.html", "metrics": estate.scratch / "metrics.prom"}
    audit(estate.store, replicas=[estate.copy.location], **pages, **options)
    found = estate.agreed_with(*pages.values())
    assert (found.objects, found.unreadable, found.checks.vanished, found.below) == (1, 2, 1, 3)
    assert summary(found)["damaged"] == ("b:2", "c:3") and summary(found)["vanished"] == ("a:1",)


def test_a_failing_object_that_is_purged_is_no_concern(estate):
    estate.main.write(estate.file("a:1"), b"?")
    estate.audit()
    estate.store.purge("a:1", reason="private")
    assert summary(estate.agreed()) == {"removal-waits": ("a:1",)}
    assert status(estate.store).verdict == "good"


@pytest.mark.parametrize("removal", ["purge", "erase"])
def test_a_removal_that_has_not_reached_the_replica(estate, removal):
    estate.store.purge("a:1") if removal == "purge" else estate.store.erase("a:1", ["file1"])
    audit(estate.store)
    found = estate.agreed()
    assert estate.codes() == ["removal-waits"] and found.copies[0].pending == 1
    assert found.concerns[0].message.startswith("A removal waits")
    assert found.concerns[0].advice[0].endswith("--apply-removals")


def test_too_few_copies_are_named(estate):
    fill(estate.store, ["e:5"])
    assert summary(estate.agreed())["too-few-copies"] == ("e:5",)
    ran = invoke("status", "--min-copies", 2, *estate.options)
    assert ran.code == 1 and "e:5" in ran.text


def test_a_repair_is_recorded_with_its_source(estate):
    estate.main.write(estate.file("a:1"), b"?")
    repair(estate.store, estate.replica)
    (event,) = (each for each in events(estate.store) if each.type == "repair")
    assert str(estate.copy.location) in event.detail


@pytest.mark.parametrize("options", [[], ["--cached"], ["a:1"], ["a:1", "--cached"]])
def test_check_in_every_form(estate, options):
    def check(*more):
        return invoke("status", "--check", *estate.options, *options, *more)

    def verdicts():
        row = next(csv.DictReader(check("--csv").text.splitlines()))
        return {row["verdict"], check("--json").records[0]["verdict"]}

    assert check().code == 0 and "verdict: good" in check().text and verdicts() == {"good"}
    assert check("--quiet") == (0, "")
    estate.copy.write(estate.file("a:1"), b"a:1 ?")
    estate.audit()
    assert {check(*more).code for more in ([], ["--quiet"], ["--json"], ["--csv"])} == {1}
    assert verdicts() == {"attention"} and "holds:" in check().text
    quiet = check("--quiet").text
    assert "holds:" not in quiet and quiet.count(estate.concern("damaged").advice[0]) == 1
    assert invoke("status", *estate.options, *options).code == 0


def test_an_object_has_a_verdict_of_its_own(estate):
    estate.main.write(estate.file("a:1"), b"?")
    estate.lose(estate.main, "c:3")
    estate.audit()
    assert (estate.status("a:1").verdict, estate.status("b:2").verdict) == ("attention", "good")
    assert invoke("status", "--check", "c:3", *estate.options).code == 3


def test_min_copies_keeps_its_exit_codes(make):
    estate = make(is_audited=False)
    codes = [invoke("status", "--min-copies", n, *estate.options).code for n in (1, 2, 3)]
    assert codes == [0, 0, 1] and estate.status().verdict == "due"
    estate.copy.location.rename(estate.scratch / "away")
    assert [invoke("status", "--min-copies", n, *estate.options).code for n in (1, 2)] == [5, 1]


def test_a_named_root_has_a_policy(estate, monkeypatch):
    def with_policy(main, copy=""):
        configure(
            f"[roots.main]\nurl='{estate.main.location}'\nreplicas=['copy']\n"
            f"[roots.main.policy]\n{main}\n"
            f"[roots.copy]\nurl='{estate.copy.location}'\n[roots.copy.policy]\n{copy}\n"
        )
        return status(Store.open("@main"))

    assert summary(with_policy("min_copies = 3")) == {"too-few-copies": IDS}
    pass_days(monkeypatch, 10)
    assert with_policy("").verdict == "good"
    assert [x.root for x in with_policy("check_every = '7d'").concerns] == ["@main", "@copy"]
    (concern,) = with_policy("check_every = '7d'", "check_every = '1y'").concerns
    assert concern.advice == ("ocflstore audit --root @main --older-than 7d",)
    invoke(*concern.advice[0].split()[1:])
    assert invoke("status", "--root", "@main", "--check").code == 0
    fill(estate.store, ["e:5"])
    assert with_policy("").verdict == "attention"
    assert with_policy("min_copies = 1").verdict == "due"
