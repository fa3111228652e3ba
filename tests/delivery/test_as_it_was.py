"""get --at, and get --all."""

import csv
import io
import itertools
import os
from datetime import UTC, date, datetime

import pytest

from ocflstore import (
    ConflictError,
    ObjectNotFoundError,
    RefusedError,
    UsageError,
    VersionNotFoundError,
    audit,
    get_all,
)
from support.advice import invoke
from support.files import ID, read_folder
from support.steps import FINISHED, run_until

DATES = {b"1": "2001-01-15T12:00Z", b"2": "2001-03-15T12:00Z", b"3": "2003-06-15T12:00Z"}


def with_history(store):
    for data, created in DATES.items():
        store.put(data, ID, name="a", created=created)
    store.put(b"draft", ID, name="a", draft=True, created="2003-07-01T00:00Z")
    return store


@pytest.mark.parametrize(
    ("at", "version"),
    [
        ("2001-03-14", "v1"),
        ("2001-03-15", "v2"),
        ("15 March 2001", "v2"),
        (date(2001, 3, 15), "v2"),
        ("2001-03-15T11:59:59Z", "v1"),
        (datetime(2001, 3, 15, 12, tzinfo=UTC), "v2"),
        ("2001-02", "v1"),
        ("2001-03", "v2"),
        ("2003", "v3"),
        ("9999", "v3"),
        ("30d", "v3"),
    ],
)
def test_the_head_of_that_time(local, tmp_path, at, version):
    assert with_history(local.create()).get(ID, tmp_path / "out", at=at).version == version
    assert read_folder(tmp_path / "out") == {"a": version[1:].encode()}


def test_times_that_name_no_version(local, tmp_path):
    store = with_history(local.create())
    with pytest.raises(VersionNotFoundError, match="begins at 2001-01-15"):
        store.get(ID, tmp_path / "out", at="2000")
    for options in ({"at": "soon"}, {"at": "2002", "version": 1}):
        with pytest.raises(UsageError):
            store.get(ID, tmp_path / "out", **options)
    store.commit(ID, created="1999-01-01T00:00Z")
    assert store.get(ID, tmp_path / "out", at="2002").findings[0].code == "dates-unordered"


def table_of(files):
    rows = csv.DictReader(io.StringIO(files["objects.csv"].decode("utf-8-sig"), newline=""))
    return {row["id"].removeprefix("'"): row for row in rows}


IDS = ["../../x", "/etc", "A", "a", "a:1", "a/1", "CON", "objects.csv", "=1+1", "é\nя", "x" * 300]


@pytest.mark.parametrize("where", ["local", "moto"])
def test_every_object_gets_a_folder_of_its_own(request, local, where):
    store, dest = local.create(layout="0004"), request.getfixturevalue(where)
    if where == "local":
        dest = type(local)(local.location.parent)
    for name in IDS:
        store.put(name.encode(), name, name="sub/file")
    assert get_all(store, dest.location).counts == {"copied": len(IDS)}
    table = table_of(files := dest.all_files())
    assert {name: files[f"{row['folder']}/sub/file"].decode() for name, row in table.items()} == {
        name: name for name in IDS
    }
    assert len({row["folder"].lower() for row in table.values()}) == len(IDS) == len(files) - 1
    assert b'"\'=1+1"' in files["objects.csv"]
    assert get_all(store, dest.location).counts == {"unchanged": len(IDS)}
    assert dest.all_files() == files


def test_the_archive_of_a_day_on_the_command_line(place, tmp_path):
    store = with_history(place.create())
    store.put(b"late", "ark:late", name="a")
    store.put(b"other", "other", name="a", created="1990-01-01T00:00Z")
    assert get_all(store, tmp_path / "now").ok
    assert table_of(read_folder(tmp_path / "now"))[ID]["draft"] == "yes"
    if not isinstance(place.location, str | os.PathLike):
        return
    root, out = ("-r", place.location), tmp_path / "out"
    ran = invoke("get", "--all", out, "--at", "2002", "--id", "ark:*", "--json", *root)
    assert {x["id"]: x["status"] for x in ran.records} == {ID: "copied", "ark:late": "skipped"}
    (row,) = table_of(files := read_folder(out)).values()
    assert (row["version"], files[f"{row['folder']}/a"]) == ("v2", b"2")
    assert "left-over" in invoke("get", "--all", out, "--id", "other", "-q", *root).text
    for wrong in ([ID], ["--all"], ["--all", ID, out], ["--all", out, "--version", "1"]):
        assert invoke("get", *wrong, *root).code == 2


def test_damage_stops_no_other_and_nobody_s_work_is_replaced(local, folder, tmp_path):
    store, out = local.create(), tmp_path / "out"
    for name in "abc":
        store.put(folder({"x": name, "y": "y"}), name)
    local.write(f"{store.path('a')}/v1/content/x", b"?")
    for name in ("inventory.json", "v1/inventory.json"):
        local.write(f"{store.path('b')}/{name}", b"{")
    assert get_all(store, out).counts == {"failed": 2, "copied": 1}
    table = table_of(files := read_folder(out))
    assert "corrupt" in table["a"]["problem"] and "corrupt" in table[""]["problem"]
    assert sorted(path[0] + path[-1] for path in files) == ["ay", "cx", "cy", "ov"]
    store.purge("b")
    store.put(folder({"x": "a", "y": "y"}), "a")
    (edited := out / table["c"]["folder"] / "x").write_text("my work")
    assert get_all(store, out).counts == {"failed": 1, "copied": 1}
    assert edited.read_text() == "my work"
    assert get_all(store, out, overwrite=True).ok and edited.read_text() == "c"
    edited.with_name("notes").touch()
    assert "no part of" in get_all(store, out, overwrite=True).failures[0].message
    with pytest.raises(ConflictError, match="not from 'get --all'"):
        get_all(store, tmp_path)
    with pytest.raises(RefusedError, match="inside the storage root"):
        get_all(store, local.location / "out")


def test_what_is_lost_or_matches_nothing_is_a_failure(local, tmp_path):
    store = local.create()
    for name in ("kept", "lost", "purged", "renamed"):
        store.put(b"1", name, name="a")
    audit(store)
    local.delete(store.path("lost"))
    store.purge("purged")
    store.rename("renamed", "new")
    assert get_all(store, tmp_path / "out").counts == {"copied": 2, "failed": 1}
    assert "has lost" in table_of(read_folder(tmp_path / "out"))["lost"]["problem"]
    with pytest.raises(ObjectNotFoundError, match="matches"):
        get_all(store, tmp_path / "out", id="typo*")


@pytest.mark.posix
def test_a_run_that_is_killed_resumes(local, folder, tmp_path, stride):
    store, source = local.create(jobs=1), folder({"x": "1", "d/y": "2"})
    (source / "link").symlink_to("x")
    for name in "ab":
        store.put(source, name, preserve=True)
    get_all(store, tmp_path / "whole")
    assert get_all(store, tmp_path / "whole").counts == {"unchanged": 2}
    for step in itertools.count(1, min(stride, 2)):
        out = tmp_path / f"out-{step}"
        outcome = run_until(step, lambda: get_all(store, out))  # noqa: B023
        assert get_all(store, out).ok and read_folder(out) == read_folder(tmp_path / "whole")
        if outcome == FINISHED:
            break
    assert step > 30
    (link := next(out.glob("*/link"))).unlink()
    link.write_text("junk")
    assert "differs" in get_all(store, out).failures[0].message
