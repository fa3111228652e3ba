"""Work that is grouped, or spread over processes, ends as it would one object at a time."""

import itertools
import multiprocessing
import os
import pickle
import shutil
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from types import SimpleNamespace

import pytest

from ocflstore import Store, UsageError, audit, ingest, migrate, repair, sync
from ocflstore_layouts import Layout
from support.files import cli_json
from support.jobs import Inline, everything, files_of, fill, run, statuses
from support.places import LocalPlace
from support.steps import DIED, run_until


class Elsewhere(Executor):
    """As on a cluster, tasks and results travel as bytes."""

    def __init__(self):
        self.kinds = set()

    def submit(self, function):
        self.kinds.add(type(function.task).__name__)
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(function))())))
        return future


@pytest.fixture
def grouped(monkeypatch):
    """The first object goes alone, and the others in ever larger groups."""
    monkeypatch.setattr("ocflstore.jobs.runner._BATCH_SECONDS", 1000)
    return {"executor": Inline(), "in_flight": 1}


@pytest.mark.parametrize("kind", ["local", "moto"])
@pytest.mark.long
def test_a_cluster_walks_the_root_in_pieces(kind, request, tmp_path, monkeypatch):
    monkeypatch.setattr("ocflstore.root.walk.branches._MOST_FOLDERS", 3)
    monkeypatch.setattr("ocflstore.root.walk.branches._MOST_KEYS", 12)
    place, pool = request.getfixturevalue(kind), Elsewhere()
    names = ["ab", "abcd", "abce", "ab-x", "zz:1"]
    store = fill(place.create(), names, versions=1)
    store.put(b"more", "abce", name="b", merge=True)
    place.write("ab/stray.txt", b"")

    def audited(state, **options):
        found = run(audit, store, state=tmp_path / state, **options)
        return {name: (item.status, item.findings) for name, item in found.items()}

    spread = audited("spread.db", executor=pool)
    assert spread == audited("serial.db") and spread[""][0] == "invalid"
    place.delete("ab/stray.txt")
    replica = LocalPlace(tmp_path).create()
    assert sync(store, replica, executor=pool).counts == {"copied": 5}
    assert statuses(migrate, store, "0004", executor=pool) == dict.fromkeys(names, "moved")
    assert everything(place.open()) == everything(replica)
    assert pool.kinds == {"_Walk", "_Observe", "Check", "Sync", "_Identify", "_Trial", "_Mover"}


def damaged_and_replica(place, tmp_path):
    """One object has a bad file, one has no readable id, one is lost, and one is only here."""
    store = fill(place.create(), ["a:1", "b:2", "c:3", "d:4"], versions=1)
    replica = LocalPlace(tmp_path).create()
    sync(store, replica)
    fill(store, ["e:5"], versions=1)
    whole = everything(store)
    place.write(f"{store.path('a:1')}/v1/content/file1", b"a:1 X")
    for name in ("inventory.json", "v1/inventory.json"):
        place.write(f"{store.path('b:2')}/{name}", b"{")
    lost = store.path("c:3")
    for name in files_of(place, "c:3"):
        place.delete(f"{lost}/{name}")
    return place.open(), replica, whole


REPAIRED = dict.fromkeys(["a:1", "b:2", "c:3"], "repaired") | {"d:4": "sound", "e:5": "sound"}


@pytest.mark.parametrize("kind", ["local", "moto"])
def test_a_cluster_repairs_a_root(kind, request, tmp_path):
    store, replica, whole = damaged_and_replica(request.getfixturevalue(kind), tmp_path)
    pool = Elsewhere()
    with pytest.raises(UsageError, match="in_flight"):
        repair(store, replica, executor=pool, in_flight=0)
    assert run(repair, store, replica, dry_run=True, executor=pool) == run(
        repair, store, replica, dry_run=True
    )
    assert statuses(repair, store, replica, executor=pool, in_flight=1) == REPAIRED
    assert everything(store) == whole
    assert pool.kinds == {"_Walk", "_Identify", "_Repair"}


@pytest.mark.slow
def test_other_processes_repair_named_objects(local, tmp_path):
    store, replica, whole = damaged_and_replica(local, tmp_path)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert statuses(repair, store, replica, list(REPAIRED), executor=pool) == REPAIRED
    assert everything(store) == whole


def test_a_grouped_sync_copies_every_file_and_no_damage(local, tmp_path, grouped):
    names = [f"o:{number}" for number in range(7)]
    store, target = fill(local.create(), names), LocalPlace(tmp_path)
    local.write(f"{store.path('o:1')}/logs/note.txt", b"seen")
    local.write(f"{store.path('o:3')}/v2/content/file2", b"o:3 X")
    local.write(f"{store.path('o:4')}/v1/inventory.json", b"{}")
    store.put(b"later", "o:5", name="c", draft=True)
    found = run(sync, store, target.create(), **grouped)
    assert [name for name in names if not found[name].ok] == ["o:3", "o:4"]
    assert (found["o:2"].versions, found["o:2"].bytes) == (("v1", "v2"), 10)
    (target.location / store.path("o:5") / "logs/ocflstore-draft-copy").unlink()
    for name in set(names) - {"o:3", "o:4"}:
        assert files_of(target, name) == files_of(local, name)
    assert target.open().object("o:3").head == "v1" and "o:4" not in target.open()


def test_a_grouped_sync_brings_no_takedown_back(local, tmp_path, grouped):
    store, replica = fill(local.create()), LocalPlace(tmp_path).create()
    sync(store, replica, ["c:3"])
    replica.purge("c:3", reason="Asked for")
    assert statuses(sync, store, replica, **grouped)["c:3"] == "removed" and "c:3" not in replica


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.long
def test_death_at_every_step_of_a_grouped_sync(local, tmp_path, grouped):
    store = fill(local.create(layout="0002", journal=False), versions=1)
    store.put(b"more", "c:3", name="b", merge=True)
    for step in itertools.count(1):
        place = LocalPlace(tmp_path)
        target = place.create(layout="0002")
        outcome = run_until(step, lambda target=target: sync(store, target, **grouped))
        assert everything(target).items() <= everything(store).items()
        assert sync(store, target).ok and place.files() == local.files()
        if outcome != DIED:
            break
    assert step > 50


@pytest.mark.slow
def test_workers_validate_as_one_process_does(local, folder):
    store = local.create(layout="0002")
    ingest(store, folder({f"o{number:03}/a": str(number) for number in range(330)}))
    store.put(bytes(5 << 20), "o200", name="large")
    local.write("o150/v1/content/a", b"bad")
    local.write("o329/inventory.json", b"{")
    shutil.copytree(local.location / "o001", local.location / "o300x")
    spread, serial = (
        cli_json("validate", "-r", local.location, "--jobs", jobs, expect=1) for jobs in "21"
    )
    assert spread == serial and len(spread) == 332
    assert [line["path"] for line in spread if not line["valid"]] == ["o150", "o300x", "o329", ""]


SPOILERS = {
    "altered": lambda at: (at / "v1/content/a").write_bytes(b"?"),
    "grown": lambda at: (at / "v1/content/a").write_bytes(b"1 and more"),
    "lost": lambda at: (at / "v1/content/a").unlink(),
    "stray": lambda at: (at / "v1/content/c").write_bytes(b""),
    "hollow": lambda at: (at / "v1/content/c").mkdir(),
    "link": lambda at: (at / "v1/content/c").symlink_to("a"),
    "pipe": lambda at: os.mkfifo(at / "v1/content/c"),
    "twin": lambda at: (
        (at / "v1/inventory.json").unlink(),
        (at / "v1/inventory.json").hardlink_to(at / "inventory.json"),
    ),
    "sidecar": lambda at: (at / "v1/inventory.json.sha512").write_bytes(b"0 inventory.json"),
    "declaration": lambda at: (at / "0=ocfl_object_1.1").write_bytes(b"ocfl_object_1.2\n"),
}


@pytest.mark.slow
@pytest.mark.posix
def test_one_look_at_a_small_object_misses_no_fault(local, folder, tmp_path):
    store = local.create(layout="0002")
    names = [*SPOILERS, *map(str, range(200))]
    ingest(store, folder({f"{name}/{file}": "1" for name in names for file in "ab"}))
    for name, spoil in SPOILERS.items():
        spoil(local.location / name)
    store.put(b"1", "deep", name="/".join(["x" * 240] * 15 + ["y" * 200]))
    # The root moves to where that file's path is too long to be opened.
    root = local.location.rename(tmp_path / ("z" * 250))
    spread = list(Store.open(root, jobs=2).validate())
    assert spread == list(Store.open(root, jobs=1).validate())
    assert {each.path for each in spread if not each.valid} == {*SPOILERS, "deep", ""}


@pytest.mark.slow
def test_a_worker_that_lacks_the_layout_calls_nothing_valid(local, folder, monkeypatch):
    class Plain(Layout):
        name, description = "NNNN-only-here", "The identifier itself"

        def path(self, object_id):
            return object_id

    ingest(local.create(layout="0002"), folder({f"o{n:03}/a": "1" for n in range(105)}))
    local.write("ocfl_layout.json", b'{"extension": "NNNN-only-here", "description": "Plain"}')
    (local.location / "o104").rename(local.location / "o999")
    point = SimpleNamespace(name=Plain.name, load=lambda: Plain)
    monkeypatch.setattr("importlib.metadata.entry_points", lambda **_: [point])
    assert [each.path for each in local.open(jobs=2).validate() if not each.valid] == ["o999", ""]


def test_an_object_that_is_purged_after_the_walk_is_not_called_invalid(local, monkeypatch):
    store = fill(local.create(layout="0002", jobs=1))
    found = list(store._root.walk(None))
    monkeypatch.setattr("ocflstore.root.root.Root.walk", lambda *_, **__: iter(found))
    store.purge("b:2")
    assert {each.id: each.valid for each in store.validate()} == dict.fromkeys(
        ("a:1", "c:3", None), True
    )
