import itertools
import subprocess
import threading
from contextlib import suppress

import pytest

from ocflstore import AccessDeniedError, ConflictError, audit, migrate
from ocflstore.root.work_files import work_key
from support.files import COMMAND, MIB, cli, cli_json, contents, noise
from support.jobs import everything, fill, run, statuses
from support.places import LocalPlace, S3Place
from support.steps import DIED, run_until
from support.wire import Dead, Wire, reply

SHALLOW = ("0004", {"numberOfTuples": 1})


@pytest.mark.slow
def test_there_and_back(place):
    store = fill(place.create())
    store.put(noise(2 * MIB), "a:1", name="large", merge=True)
    before, expected, unaware = place.files(), everything(store), place.open()
    audit(store)
    assert len(run(migrate, store, "0004", dry_run=True)) == 3 and place.files() == before
    detours = () if isinstance(place, S3Place) else (SHALLOW, ("0002",))
    for layout in (("0004",), *detours, ("pairtree",)):
        assert set(statuses(migrate, store, *layout).values()) == {"moved"}
        assert everything(place.open()) == everything(unaware) == expected
        assert all(result.valid for result in store.validate()) and audit(store).ok
        assert not store.info().migrating and run(migrate, store, *layout) == {}
        place.assert_sound()
    assert place.files() == before


@pytest.mark.parametrize(
    ("names", "layout"),
    [
        (["x:same", "y:same"], ("0006", {"delimiter": ":"})),
        (["doc", "doc/part"], ("0011",)),
        (["ab", "abcd"], ("0002",)),
        (["no/slash"], ("0002",)),
    ],
)
def test_collisions_are_found_before_anything_moves(store, place, names, layout):
    fill(store, ["x:fine", *names], versions=1)
    before = place.files()
    assert {item.error for item in migrate(store, *layout).failures} == {"layout"}
    assert place.files() == before


def test_a_root_with_no_layout_gains_one(place):
    expected = everything(fill(place.create(layout="0002")))
    place.delete("ocfl_layout.json")
    assert migrate(place.open(), "0004").counts == {"moved": 3}
    assert everything(place.open()) == expected and place.open().info().layout


def _carry_on(place, expected, step):
    """After an interrupted run, objects can be read and written, and a rerun ends it."""
    store = place.open()
    assert everything(store) == expected
    if store.info().migrating:
        with pytest.raises(ConflictError, match="unfinished"):
            migrate(store, "0003")
    if step % 2:
        store.recover()
    store.put(b"later", "a:1", name="later")
    assert migrate(store, *SHALLOW).ok
    store = place.open()
    assert contents(store, "a:1") == {"later": b"later"} and not store.info().migrating
    assert store.object("a:1").log()[:-1] == expected["a:1"][1]


@pytest.mark.slow
@pytest.mark.long
def test_death_at_every_step_on_disk(tmp_path):
    for step in itertools.count(1):
        place = LocalPlace(tmp_path)
        store = fill(place.create(jobs=1), ["a:1"], versions=1)
        expected = everything(store)
        outcome = run_until(step, lambda store=store: migrate(store, *SHALLOW))
        _carry_on(place, expected, step)
        place.assert_sound()
        if outcome != DIED:
            break
    assert step > 50


@pytest.mark.long
def test_death_before_every_write_on_s3(seaweed, expired, stride):
    wire = Wire(seaweed)
    for step in itertools.count(1, stride):
        place = seaweed.elsewhere()
        expected = everything(fill(place.create(layout="0002"), ["a:1"]))
        wire.meddle = lambda *_: None
        store = place.open(s3=wire.options, jobs=1)
        wire.die_before_write(step)
        try:
            migrate(store, *SHALLOW)
            break
        except Dead:
            _carry_on(place, expected, step)
        place.assert_sound()
    assert step > 20


def test_a_purge_takes_an_interrupted_migrations_copy_too(seaweed, expired):
    store = fill(seaweed.create(layout="0002"), ["a:1"])

    def meddle(_, operation, request):
        if wire.count("CopyObject", "inventory.json") >= 6 and operation == "PutObject":
            wire.die_before_write(1)
            raise Dead

    wire = Wire(seaweed, meddle)
    with pytest.raises(Dead):
        migrate(seaweed.open(s3=wire.options, jobs=1), *SHALLOW)
    store.purge("a:1")
    assert migrate(store, *SHALLOW).ok and list(store) == []
    seaweed.assert_sound()


def test_an_object_that_is_born_during_the_survey_is_no_wreck(moto):
    fill(moto.create(layout="0002"), ["a:1"], versions=1)
    whole = {path: data for path, data in moto.files().items() if path.startswith("a:1/")}
    for path in (path for path in whole if "/content/" not in path):
        moto.delete(path)
    listed = []

    def finish_the_commit(number, operation, request):
        while whole and listed and ".claim" in request.url:
            moto.write(*whole.popitem())
        listed.extend([number] * ("max-keys=1000" in request.url))

    assert migrate(moto.open(s3=Wire(moto, finish_the_commit).options), "0004").counts == {
        "moved": 1
    }


@pytest.mark.parametrize("finishes", [True, False])
def test_a_writer_is_reported_only_if_it_is_still_at_work(seaweed, finishes):
    store = seaweed.create(layout="0002")
    has_begun, may_finish, looks = threading.Event(), threading.Event(), []

    def stall(number, operation, request):
        if operation == "PutObject" and "/content/" in request.url:
            has_begun.set()
            may_finish.wait()
            return reply(request, 403, "AccessDenied")  # so it leaves nothing to move
        return None

    def write():
        slow = seaweed.open(s3=Wire(seaweed, stall, claim_seconds=2).options)
        with suppress(AccessDeniedError):
            slow.put(b"1", "a:1", name="n")

    def finish_once_given_up_on(number, operation, request):
        if operation == "GetObject" and f"{work_key('a:1')}.claim" in request.url:
            looks.append(number)
        is_planning = "max-keys=1000" in request.url
        if finishes and looks and is_planning:
            may_finish.set()
            writer.join()

    writer = threading.Thread(target=write)
    writer.start()
    try:
        assert has_begun.wait(30)
        summary = migrate(seaweed.open(s3=Wire(seaweed, finish_once_given_up_on).options), "0004")
    finally:
        may_finish.set()
        writer.join()
    assert [item.path for item in summary.failures] == ([] if finishes else ["a:1"])
    assert seaweed.open().info().migrating != finishes
    assert migrate(store, "0004").ok
    seaweed.assert_sound()


@pytest.mark.parametrize("where", ["local", "seaweed"])
@pytest.mark.slow
@pytest.mark.long
def test_two_runs_overlap_with_a_reader_and_a_writer(request, where):
    place = request.getfixturevalue(where)
    names = [f"o:{number}" for number in range(12)]
    store = fill(place.create(), names, versions=1)
    command = [*COMMAND, "migrate", "--layout", "0004", "-q", "-r", place.location]
    runs, written = [subprocess.Popen(command) for _ in range(2)], {}
    for number, name in enumerate(itertools.cycle(names)):
        assert store.object(name).read("file1") == f"{name} 1".encode()
        for target in (name, f"new:{number % 3}"):
            try:
                written[target] = store.put(b"%d" % number, target, name="n", merge=True).version
            except ConflictError:
                continue
        if None not in [process.poll() for process in runs]:
            break
    assert [process.returncode for process in runs] == [0, 0]
    assert {name: place.open().object(name).head for name in written} == written
    assert all(result.valid for result in place.open().validate())
    place.assert_sound()


def test_the_command_line(local):
    fill(local.create())
    arguments = ["migrate", "-r", local.location, "--layout", "0004", "--set", "tupleSize=2"]
    assert "would be moved" in cli(*arguments, "--dry-run").text
    assert {line["path"].index("/") for line in cli_json(*arguments)} == {2}
    assert cli(*arguments).text == "migrate: nothing to do\n"
