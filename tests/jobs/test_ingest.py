import itertools
import json
import os
import signal
import subprocess
import time
from datetime import timedelta

import pytest

from ocflstore import RefusedError, UsageError, ingest
from support.files import COMMAND, cli, cli_json, contents, make_folder, noise
from support.jobs import Inline, run, statuses
from support.packages import AIP_ID, AIP_NAME, aip, as_bytes, bag, tar_of, without
from support.places import LocalPlace
from support.steps import DIED, run_until


def many(folder, count):
    return folder({f"o{number:03}/a": str(number) for number in range(count)})


def test_a_drop_folder(store, folder):
    good = bag({"a": "1"}, "External-Identifier: urn:x:bag\n")
    drop = folder(
        {f"bag/{path}": data for path, data in good.items()}
        | {f"bad/{path}": data for path, data in (bag({"a": "1"}) | {"data/a": "2"}).items()}
        | {"photos/a.jpg": "a", "note.txt": "n", ".DS_Store": "", "big.tar.part": ""}
    )
    assert statuses(ingest, store, drop, dry_run=True)["photos"] == "stored" and not list(store)
    items = run(ingest, store, drop, id_template="x:{stem}", message="Nightly")
    assert sorted(store) == ["urn:x:bag", "x:note", "x:photos"]
    assert items["x:bad"].error == "invalid_package" and items["x:bad"].findings
    assert items[str(drop / ".DS_Store")].status == "ignored"
    assert store.object("x:note").log()[0].message == "Nightly"
    (drop / "photos/b.jpg").write_text("b")
    again = statuses(ingest, store, drop, id_template="x:{stem}")
    assert (again["x:photos"], again["x:note"]) == ("stored", "unchanged")


def test_two_sources_with_one_id_are_both_refused(local, folder):
    store = local.create()
    failures = ingest(
        store, folder({"a.txt": "1", "a.pdf": "2", "b.txt": "3"}), id_template="{stem}"
    ).failures
    assert [("same id" in item.message, item.id) for item in failures] == [(True, "a")] * 2
    assert list(store) == ["b"]
    with pytest.raises(UsageError, match="template"):
        ingest(store, folder({}), id_template="{name.__class__}")


def test_unpack_takes_archives_and_their_parts(local, folder):
    drop, last = folder({"loose.txt": "1"}), "representations/rep1/data/b.txt"
    tar_of(drop / f"{AIP_NAME}_b1.tar", without(aip(), last), AIP_NAME)
    tar_of(drop / f"{AIP_NAME}_b2.tar", {last: "beta"}, AIP_NAME)
    store = local.create()
    assert statuses(ingest, store, drop, unpack=True) == {AIP_ID: "stored", "loose.txt": "stored"}
    assert contents(store, AIP_ID) == as_bytes(aip())


def test_min_age_leaves_what_is_still_arriving(local, folder):
    drop = folder({"old/sub/a": "1", "new/sub/a": "1"})
    for path in drop.rglob("*"):
        if path != drop / "new/sub/a":
            os.utime(path, (time.time() - 7200,) * 2)
    found = statuses(ingest, local.create(), drop, min_age=timedelta(hours=1))
    assert found == {"old": "stored", str(drop / "new"): "waiting"}


def test_min_age_leaves_a_delivery_that_begins_during_the_run(local, folder):
    store, drop = local.create(), folder({"a/f": "1", "b/f": "1"})
    for path in drop.rglob("*"):
        os.utime(path, (time.time() - 7200,) * 2)
    options = {"executor": Inline(), "in_flight": 1, "min_age": 3600}
    summary = ingest(store, drop, on_item=lambda _: (drop / "b/f").write_text("half"), **options)
    assert summary.counts == {"stored": 1, "waiting": 1} and list(store) == ["a"]


def test_trust_mtime(local, folder, tmp_path):
    store, drop = local.create(), folder({"o/a": "one"})
    options = {"trust_mtime": True, "cache": tmp_path / "cache"}
    assert statuses(ingest, store, drop, **options) == {"o": "stored"}
    before = (drop / "o/a").stat()
    (drop / "o/a").write_text("two")
    os.utime(drop / "o/a", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert statuses(ingest, store, drop, **options) == {"o": "stored"}
    assert contents(store, "o") == {"a": b"two"}
    assert not run(ingest, store, drop, **options)["o"].put.verified
    store.purge("o")
    assert statuses(ingest, store, drop, **options) == {"o": "stored"}
    (drop / "o/a").write_text("six")
    assert statuses(ingest, store, drop, **options) == {"o": "stored"}
    (tmp_path / "cache").write_bytes(noise(5000))
    assert statuses(ingest, store, drop, **options) == {"o": "unchanged"}


ROWS = [
    ["source", "id", "message", "user"],
    ["a", "x:é", "Un; deux, trois", "Zoë"],
    ["b/", "", "", ""],
]


def _table(delimiter, rows=ROWS, ending="\r\n"):
    return "".join(
        delimiter.join(f'"{c}"' if " " in c else c for c in row) + ending for row in rows
    )


LISTS = {
    "plain": _table(",", ending="\n").encode(),
    "bom": _table(",").encode("utf-8-sig"),
    "unicode text": _table("\t").encode("utf-16"),
    "code page": _table(";").encode("cp1252"),
    "old mac": _table(",", ending="\r").encode(),
    "title": f"sep=;\nDeposits, by source;;;\n;;;\n{_table(';')};;;\n\n".encode(),
    "header case": _table(",", [[" Source", "ID ", "MESSAGE", "User"], *ROWS[1:]]).encode(),
    "padding": _table(",").replace("é", "é\0").encode(),
    "remarks": "\n".join(
        ["# Exported today", *(json.dumps(dict(zip(ROWS[0], r, strict=True))) for r in ROWS[1:])]
    ).encode(),
    "json lines": "\r\n\r\n".join(
        json.dumps(dict(zip(ROWS[0], r, strict=True))) for r in ROWS[1:]
    ).encode("utf-16"),
}


@pytest.mark.parametrize("style", LISTS)
def test_lists_as_people_save_them(local, folder, style):
    store = local.create()
    home = folder({"a/f": "1", "b/f": "2", "list.csv": LISTS[style]})
    items = run(ingest, store, list_file=home / "list.csv", user="Default")
    assert {name: item.status for name, item in items.items()} == {"x:é": "stored", "b": "stored"}
    first, second = store.object("x:é").log()[0], store.object("b").log()[0]
    assert (first.message, first.user, second.user) == ("Un; deux, trois", "Zoë", "Default")
    assert bool(items["x:é"].findings) == (style == "code page")


def test_another_code_page_and_bad_rows(local, folder):
    rows = "source,id\nabsent,x\n,y\na,один\na,1.23E+12\na,z,extra\n"
    home = folder({"a/f": "1", "list.csv": rows.encode("cp1251"), "open.csv": 'source\n"a\na\n'})
    store = local.create()
    summary = ingest(store, list_file=home / "list.csv", encoding="cp1251")
    assert list(store) == ["один"] and summary.failed == 4
    assert [item.message[:6] for item in summary.failures[:3]] == ["line 3", "line 5", "line 6"]
    for name, cause in (("open.csv", "never closed"), ("a/f", "no source column")):
        with pytest.raises(RefusedError, match=cause):
            ingest(store, list_file=home / name)


def test_accents_in_a_list(local, folder):
    rows = "source,id\ne\u0301,x:o\u0308\n".encode()
    home = folder({"\xe9/f": "1", "list.csv": rows, "mixed.csv": rows + b"\xe9,y\n"})
    store = local.create()
    with pytest.raises(RefusedError, match=r"line 3 .* not UTF-8"):
        ingest(store, list_file=home / "mixed.csv")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    (line,) = cli_json("ingest", "--list", home / "list.csv", "-r", local.location, env=ascii_only)
    assert (line["id"], line["findings"][0]["code"]) == ("x:o\u0308", "list-id")


def test_a_drop_folder_on_s3(moto, local):
    moto.write("drop/one/a", b"1")
    moto.write("drop/two.txt", b"2")
    store = local.create()
    assert ingest(store, f"{moto.location}/drop").counts == {"stored": 2}
    assert contents(store, "two.txt") == {"two.txt": b"2"}


@pytest.mark.slow
@pytest.mark.long
def test_death_at_every_step_of_a_group(tmp_path, folder, monkeypatch):
    monkeypatch.setattr("ocflstore.jobs.runner._BATCH_SECONDS", 1000)
    drop = many(folder, 3)  # one alone, and then two together
    for step in itertools.count(1):
        place = LocalPlace(tmp_path)
        store = place.create(layout="0004", layout_options={"numberOfTuples": 1})
        outcome = run_until(step, lambda s=store: ingest(s, drop, executor=Inline(), in_flight=1))
        for name in store:
            assert contents(store, name) == {"a": str(int(name[1:])).encode()}
        assert ingest(store, drop).ok
        assert [store.object(name).head for name in store] == ["v1"] * 3
        place.assert_sound()
        if outcome != DIED:
            break
    assert step > 50


def test_a_group_whose_last_flush_fails_is_not_called_stored(local, folder, monkeypatch):
    monkeypatch.setattr("ocflstore.jobs.runner._BATCH_SECONDS", 1000)
    store, failures = local.create(layout="0002"), [OSError(5, "Input/output error")]

    def fsync(descriptor):
        if (local.location / "o002").exists() and failures:
            raise failures.pop()

    monkeypatch.setattr(os, "fsync", fsync)
    found = statuses(ingest, store, many(folder, 3), executor=Inline(), in_flight=1)
    assert found == {"o000": "stored", "o001": "failed", "o002": "failed"}


def test_a_group_is_durable_before_it_is_published_or_reported(local, folder, monkeypatch):
    events = []
    store, drop = local.create(), many(folder, 7)

    def flushed(descriptor):
        events.append(("flush", os.fstat(descriptor).st_ino))

    def rename(source, target, real=os.rename):
        below = [os.path.join(top, n) for top, _, names in os.walk(source) for n in (b".", *names)]
        assert {("flush", os.stat(path).st_ino) for path in below} <= set(events)
        real(source, target)
        events.append(("rename", target))

    def reported(item):
        path = local.location / store.path(item.id)
        renames = [
            i
            for i, (kind, to) in enumerate(events)
            if kind == "rename" and bytes(path).startswith(to)
        ]
        top = os.path.dirname(events[renames[-1]][1])
        assert ("flush", os.stat(top).st_ino) in events[renames[-1] :]

    monkeypatch.setattr(os, "fsync", flushed)
    monkeypatch.setattr(os, "rename", rename)
    summary = ingest(store, drop, executor=Inline(), in_flight=1, on_item=reported)
    assert summary.counts == {"stored": 7}


@pytest.mark.slow
def test_overlapping_runs_with_worker_processes(local, folder):
    store, drop = local.create(), many(folder, 300)
    command = [*COMMAND, "ingest", drop, "-r", local.location, "--json", "--jobs", "2"]
    runs = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    lines = [json.loads(line) for process in runs for line in process.communicate()[0].splitlines()]
    assert [process.returncode for process in runs] == [0, 0]
    assert len(lines) == 600 and sum(line["changed"] for line in lines) == 300
    assert [store.object(name).head for name in store] == ["v1"] * 300
    local.assert_sound()


@pytest.mark.slow
def test_sigterm_leaves_nothing_behind(local, folder):
    local.create()
    command = [*COMMAND, "ingest", many(folder, 2100), "-r", local.location, "--jobs", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        for _ in range(50):
            process.stdout.readline()
        process.send_signal(signal.SIGTERM)
        assert process.communicate()[1] == b"ocflstore: interrupted\n"
    assert process.returncode == 130
    local.assert_sound()


SIGTERM_WHILE_UNLOCKING = """
import os, re, signal, sys, time

def hook(event, arguments):
    if event == "os.remove" and re.search(r"/[0-9a-f]{24}[.]lock$", os.fsdecode(arguments[0])):
        removed.append(arguments[0])
        if len(removed) == 20:
            os.kill(os.getppid(), signal.SIGTERM)
            time.sleep(1)  # until it is passed on to this worker

removed = []
if "serve()" in str(sys.orig_argv):
    sys.addaudithook(hook)
os.register_at_fork(after_in_child=lambda: sys.addaudithook(hook))
"""
SIGTERM_INSIDE_THE_POOL = """
import itertools, os, sys, threading

ENTER = '''
def enter(self):
    held = self._lock.__enter__()
    if _sys._getframe(1).f_code is Semaphore.acquire.__code__ and next(turns) == 8:
        _os.kill(_os.getpid(), 15)
    return held
Condition.__enter__ = enter
'''
if "ingest" in sys.orig_argv:
    threading.turns = itertools.count()
    exec(ENTER, vars(threading))
"""


@pytest.mark.parametrize(
    "trigger", [SIGTERM_WHILE_UNLOCKING, SIGTERM_INSIDE_THE_POOL], ids=["unlocking", "pool"]
)
@pytest.mark.slow
def test_sigterm_at_a_bad_moment(local, folder, trigger):
    local.create()
    env = {"PYTHONPATH": str(folder({"sitecustomize.py": trigger}))}
    arguments = ("ingest", many(folder, 1000), "-r", local.location, "--jobs", 2)
    cli(*arguments, env=env, expect=130, timeout=60)
    local.assert_sound()


@pytest.mark.slow
def test_the_command_line(local, folder):
    drop = make_folder(folder({"a/f": "1"}), {"bad/bagit.txt": ""})
    env = {"OCFLSTORE_ROOT": str(local.location)}
    cli("ingest", drop, env=env, expect=3)
    assert "would store" in cli("ingest", drop, "--init", "--dry-run", env=env, expect=1).text
    assert not local.location.exists()
    lines = {line["id"]: line for line in cli_json("ingest", drop, "--init", env=env, expect=1)}
    assert (lines["a"]["version"], lines["a"]["source"]) == ("v1", str(drop / "a"))
    assert "error" not in lines["a"] and lines["bad"]["error"] == "invalid_package"
    assert cli("ingest", drop, env=env, expect=1).text.endswith("ingest: 1 failed, 1 unchanged\n")
    assert "like 30s" in cli("ingest", drop, "--min-age", "soon", env=env, expect=2).errors
    assert "2 waiting" in cli("ingest", drop, "--min-age", "1h 30m", env=env).text
