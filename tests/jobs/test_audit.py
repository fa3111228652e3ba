import re
import sqlite3
import time
from datetime import timedelta

import lxml.html
import pytest

from ocflstore import ObjectNotFoundError, RefusedError, StorageError, UsageError, audit
from ocflstore.backends.local.backend import LocalBackend
from support.files import cli, cli_json, noise
from support.jobs import files_of, fill, run, statuses

ALL = dict.fromkeys(("a:1", "b:2", "c:3"), "valid")
LONG = timedelta(days=90)


def test_successive_nights_cover_the_archive(store):
    for number in range(5):
        store.put(noise(1000, number), f"o{number}", name="a")
    nights = [sorted(run(audit, store, max_bytes=2500)) for _ in range(3)]
    assert nights[:2] == [["o0", "o1"], ["o2", "o3"]] and nights[2] in (["o0", "o4"], ["o1", "o4"])
    assert run(audit, store, older_than=LONG) == {}
    fill(store, ["new"])
    assert statuses(audit, store, older_than=LONG) == {"new": "valid"}
    assert len(run(audit, store, max_time=0)) == len(run(audit, store, max_bytes=0)) == 1


def test_damage_is_reported_until_it_is_mended(place):
    store = fill(place.create())
    path = f"{store.path('b:2')}/v1/content/file1"
    place.write(path, b"b:2 X")
    assert statuses(audit, store) == ALL | {"b:2": "invalid"}
    (item,) = run(audit, store, older_than=LONG).values()
    assert [(f.code, f.path) for f in item.findings] == [("E092", "v1/content/file1")]
    place.write(path, b"b:2 1")
    assert statuses(audit, store, older_than=LONG) == {"b:2": "valid"}
    assert run(audit, store, older_than=LONG) == {}


def test_damage_beyond_the_budget_is_still_reported(local):
    store = fill(local.create())
    for name in ("a:1", "b:2"):
        local.delete(f"{store.path(name)}/v1/content/file1")
    audit(store)
    assert statuses(audit, store, max_bytes=0) == ALL | {"a:1": "invalid", "b:2": "invalid"}


@pytest.mark.parametrize("scan", [True, False])
def test_an_object_that_has_vanished(place, scan):
    store = fill(place.create())
    audit(store)
    place.delete(store.path("a:1"))
    for _ in range(2):
        assert statuses(audit, store, scan=scan) == ALL | {"a:1": "vanished"}
    assert "a:1" not in run(audit, store, forget=["a:1"])
    with pytest.raises(ObjectNotFoundError):
        audit(store, forget=["a:1"])


def test_an_object_that_has_gone_back(place):
    store = fill(place.create(), ["a:1"], versions=1)
    audit(store)
    path, earlier = store.path("a:1"), files_of(place, "a:1")
    store.put(b"2", "a:1", name="second")
    assert statuses(audit, store, older_than=LONG) == {"a:1": "valid"}
    place.delete(path)
    for name, data in earlier.items():
        place.write(f"{path}/{name}", data)
    assert next(store.validate(["a:1"])).valid
    for expected in ("version-lost", "history-rewritten", "history-rewritten"):
        (item,) = run(audit, store, older_than=LONG).values()
        assert (item.ok, item.findings[0].code) == (False, expected)
        store.put(expected.encode(), "a:1", name="other")


def test_strays_and_nameless_objects(local):
    store = fill(local.create(layout="0002"))
    for name, data in files_of(local, "a:1").items():
        local.write(f"copy/{name}", data)
    local.write("wreck/0=ocfl_object_1.1", "ocfl_object_1.1\n")
    local.write("junk/file", "1")
    assert {item.path for item in audit(store).failures} == {"copy", "wreck", ""}
    for name in ("copy", "wreck", "junk"):
        local.delete(name)
    assert statuses(audit, store) == ALL


def test_an_unreadable_file_is_no_verdict_and_holds_up_nothing(local, monkeypatch):
    store = fill(local.create(layout="0002"))

    def chunks(self, path, real=LocalBackend.chunks):
        if path == "b:2/v1/content/file1":
            raise StorageError("input/output error")
        return real(self, path)

    with monkeypatch.context() as patch:
        patch.setattr(LocalBackend, "chunks", chunks)
        assert statuses(audit, store) == ALL | {"b:2": "unchecked"}
    assert statuses(audit, store, older_than=LONG) == {"b:2": "valid"}


def test_the_state_stays_outside_the_root(local, tmp_path):
    store = fill(local.create())
    with pytest.raises(UsageError, match="inside"):
        audit(store, state=local.location / "audit.db")
    (tmp_path / "notes.txt").write_bytes(noise(5000))
    with pytest.raises(RefusedError, match="unusable"):
        audit(store, state=tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_bytes() == noise(5000)


def test_the_report_and_the_metrics(local, tmp_path, monkeypatch):
    hostile = "-<script>alert('x')</script>\n"
    store = fill(local.create(layout="0004"), ["a:1", "b:2", hostile])
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda real=time.time: real() - 40 * 86400)
        audit(store)
    local.delete(store.path(hostile))
    page, numbers = tmp_path / "out/audit.html", tmp_path / "audit.prom"
    audit(store, older_than=LONG, report=page, metrics=numbers)
    document = lxml.html.parse(page)
    assert document.xpath("//script | //*[@src] | //@href[not(starts-with(., '#'))]") == []
    assert document.xpath("//article//li/b/text()") == [hostile.replace("\n", "\\n")]
    assert "30 to 90 days: 2" in document.xpath("string(//svg/@aria-label)")
    values = dict(
        re.findall(r'^ocflstore_audit_(\w+)\{root=".*"\} (\S+)$', numbers.read_text(), re.M)
    )
    assert [values[name] for name in ("objects", "objects_failing", "objects_vanished")] == [
        "3",
        "1",
        "1",
    ]
    assert 39 < float(values["oldest_check_age_seconds"]) / 86400 < 41


def test_the_command_line(local, tmp_path):
    store = fill(local.create())
    arguments = ["audit", "-r", local.location, "--state", tmp_path / "state"]
    lines = cli_json(*arguments, "--max-bytes", "2TB", "--max-time", "6h")
    assert [(line["valid"], line["findings"]) for line in lines] == [(True, [])] * 3
    assert cli(*arguments, "--quiet").text == ""
    local.delete(store.path("a:1"))
    assert "a:1: VANISHED" in cli(*arguments, "--quiet", "--older-than", "90d", expect=1).text


def test_the_work_of_the_history_grows_with_the_objects_and_no_faster(local, tmp_path, monkeypatch):
    steps, connect = [], sqlite3.connect

    def counting(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_progress_handler(lambda: steps.append(1), 10)
        return connection

    monkeypatch.setattr(sqlite3, "connect", counting)
    store, costs = local.create(), []
    for count in (30, 120):
        for number in range(count):
            store.put(b"1", f"id{number}", name="a")
        steps.clear()
        for _ in range(2):
            assert audit(store, state=tmp_path / f"{count}.db").counts == {"valid": count}
        costs.append(len(steps))
    assert costs[1] < 4.4 * costs[0]
