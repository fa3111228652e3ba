import os
import time

import pytest

from ocflstore import UsageError, ingest
from support.files import cli, cli_json, contents, make_folder
from support.jobs import Inline, run, statuses
from support.packages import bag

DAY = 86400


def codes(item):
    return [(finding.code, finding.path) for finding in item.findings]


def date(top, seconds):
    for path in (top, *top.rglob("*")):
        os.utime(path, (seconds, seconds))


def test_an_unfinished_file_inside_a_delivery_is_named(local, folder):
    names = ["film.mov.filepart", "x/.tape.wav.Qz81xA", "y/B.PART"]
    drop = folder({f"d/{name}": name for name in [*names, "parts.txt", ".env.local.backup"]})
    item = run(ingest, local.create(), drop)["d"]
    assert sorted(codes(item)) == [("unfinished-file", name) for name in names]
    assert "film.mov.filepart" in cli("ingest", drop, "-q", "--root", local.location).text


@pytest.mark.parametrize("ahead", [2 * DAY, 10 * 365 * DAY])
def test_a_date_in_the_future_makes_nothing_wait(local, folder, ahead):
    store, drop = local.create(), folder({"old/a": "a", "old/b": "b", "new/a": "a", "new/b": "b"})
    date(drop / "old", time.time() - DAY)
    for name in ("old", "new"):
        date(drop / name / "a", time.time() + ahead)
    assert statuses(ingest, store, drop, min_age=600) == {
        "old": "stored",
        str(drop / "new"): "waiting",
    }


def test_a_fast_clock_does_not_make_a_fresh_file_old(local, folder):
    drop = folder({"film.mov": "f"})
    date(drop, time.time() + 1800)
    assert list(statuses(ingest, local.create(), drop, min_age=600).values()) == ["waiting"]


def test_what_has_waited_for_days_is_named_under_quiet(local, folder):
    local.create()
    drop = folder({"slow/a": "a", "fresh/a": "a", ".stuck.zip.Xy3Abc": "", "going.zip.part": ""})
    for name in ("slow", ".stuck.zip.Xy3Abc"):
        date(drop / name, time.time() - 3 * DAY)
    said = cli("ingest", drop, "-q", "--min-age", "7d", "--root", local.location).text
    assert said.count("still-waiting it has waited for 3 days") == 2
    assert "slow" in said and "stuck" in said and "fresh" not in said and "going" not in said


def test_a_delivery_that_never_comes_to_rest(local, folder, monkeypatch):
    store, drop, start = local.create(), folder({"d/log": "a"}), time.time()

    def night(number, age=0):
        monkeypatch.setattr(time, "time", lambda: start + number * DAY)
        date(drop, time.time() - age)
        item = run(ingest, store, drop, min_age=600, executor=Inline())
        return [(each.status, [code for code, _ in codes(each)]) for each in item.values()]

    assert night(0) == night(1) == [("waiting", [])]
    assert night(2) == night(3) == [("waiting", ["still-waiting"])]
    assert night(4, age=3600) == [("stored", [])]
    assert night(5) == [("waiting", [])]


@pytest.mark.parametrize("removal", ["erase", "purge"])
@pytest.mark.slow
def test_a_new_file_in_a_delivery_that_is_held_back(local, folder, removal):
    store, drop = local.create(), folder({"d/private": "secret", "d/public": "open", "d/empty": ""})
    ingest(store, drop)
    getattr(store, removal)("d", *[["private"]] * (removal == "erase"), reason="A complaint")

    def night():
        return cli("ingest", drop, "-q", "--trust-mtime", "--root", local.location).text

    assert not night()
    make_folder(drop / "d", {"new": "new"})
    assert "1 other file of this source must wait too: 'new'" in night() == night()
    assert statuses(ingest, store, drop) == {"d": "removed"}


def test_if_exists_fail_knows_its_own_deposit(store, folder):
    drop = folder({"d/a": "a"})
    assert statuses(ingest, store, drop, if_exists="fail") == {"d": "stored"}
    assert statuses(ingest, store, drop, if_exists="fail") == {"d": "unchanged"}
    make_folder(drop, {"d/a": "b"})
    assert run(ingest, store, drop, if_exists="fail")["d"].error == "conflict"
    assert contents(store, "d") == {"a": b"a"}


def test_if_exists_fail_still_heals(local, folder):
    store, drop = local.create(), folder({"d/a": "a"})
    ingest(store, drop)
    local.write(f"{store.path('d')}/v1/content/a", b"x")
    assert run(ingest, store, drop, if_exists="fail")["d"].put.healed == 1
    assert contents(store, "d") == {"a": b"a"} and store.object("d").head == "v1"


@pytest.mark.slow
def test_where_an_id_comes_from(local, folder):
    store, files = local.create(), bag({"a": "1"}, "External-Identifier: x:other\n")
    drop = folder({f"d/{path}": data for path, data in files.items()} | {"plain/a": "a"})
    options = (drop, "--id-template", "x:{name}", "--trust-mtime", "--root", local.location)
    assert f"the id is from the package in {drop}" in cli("ingest", *options).text
    for chosen, own in (("package", "x:other"), ("template", "x:d"), ("template", "x:d")):
        records = cli_json("ingest", *options, "--id-from", chosen)
        assert {r["id"]: r["id_from"] for r in records} == {own: chosen, "x:plain": "template"}
    with pytest.raises(UsageError, match="id_from"):
        ingest(store, drop, id_from="name")


@pytest.mark.parametrize(
    ("text", "created"),
    [
        ("31 Jan 2020", "2020-01-31T00:00"),
        ("1-FEB-2020", "2020-02-01T00:00"),
        ("3rd of March 2020", "2020-03-03T00:00"),
        ("Sept. 5, 2020 2:30 pm", "2020-09-05T14:30"),
        ("Fri, 31 Jan 2020 09:30:00 +0100", "2020-01-31T09:30:00+01:00"),
        ("2020 May 4 10:00 GMT", "2020-05-04T10:00:00Z"),
        ("31 Feb 2020", None),
        ("1-Feb-20", None),
        ("Jan 2020", None),
    ],
)
def test_dates_with_the_name_of_a_month(local, folder, text, created):
    store, drop = local.create(), folder({"a": "a", "list.csv": f'source,created\na,"{text}"\n'})
    assert ingest(store, list_file=drop / "list.csv").ok == bool(created)
    assert not created or store.object("a").log()[0].created.startswith(created)


@pytest.mark.parametrize("release", ["released", "second_release"])
def test_the_cache_of_a_release_misleads_nobody(local, folder, tmp_path, request, release):
    store, drop, cache = local.create(), folder({"d/a": "a", "e/a": "a"}), tmp_path / "cache"
    options = ("--trust-mtime", "--cache", cache, "--root", local.location)
    cli("ingest", drop, *options, env=request.getfixturevalue(release), cwd=tmp_path)
    before = (drop / "e/a").stat()
    make_folder(drop, {"e/a": "b"})
    os.utime(drop / "e/a", ns=(before.st_atime_ns, before.st_mtime_ns))
    found = statuses(ingest, store, drop, trust_mtime=True, cache=cache)
    assert found == {"d": "unchanged", "e": "stored"}
    assert not run(ingest, store, drop, trust_mtime=True, cache=cache)["d"].put.verified
