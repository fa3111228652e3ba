"""A writer of drafts dies, fails or stalls at every step, and many of them race."""

import errno
import io
import itertools
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from ocflstore import ConflictError, NotFoundError, OcflStoreError, Store, sync
from support.files import ID, contents
from support.journals import drop_journal
from support.places import LocalPlace
from support.steps import FINISHED, run_until
from support.wire import Dead, Wire

V1, DRAFTED = {"keep": b"K"}, {"keep": b"K", "a": b"A", "d/b": b"B"}


def revise(store):
    with store.edit(ID, draft=True) as edit:
        edit.add("a", b"new")
        edit.add("e/c", b"C")


NEW = {"a": b"new", "e/c": b"C"}
# How far the object has got, the change, and the states before and after: (is a draft, files).
CASES = {
    "new object": (0, revise, None, (True, NEW)),
    "first revision": (1, revise, (False, V1), (True, V1 | NEW)),
    "revision": (2, revise, (True, DRAFTED), (True, DRAFTED | NEW)),
    "commit": (2, lambda store: store.commit(ID), (True, DRAFTED), (False, DRAFTED)),
    "discard": (2, lambda store: store.discard(ID), (True, DRAFTED), (False, V1)),
}


def prepare(place, stage):
    store = place.create()
    if stage:
        store.put(b"K", ID, name="keep")
    if stage > 1:
        with store.edit(ID, draft=True) as edit:
            edit.add("a", b"A")
            edit.add("d/b", b"B")
    return store


def seen(store):
    with suppress(NotFoundError):
        return store.object(ID).mutable_head, contents(store)
    return None


def check_recovery(place, before, after):
    store = place.open()
    early = seen(store)
    assert early in (before, after)
    assert not any(result.problems for result in store.recover())
    late = seen(store)
    assert late in (early, after)
    verdicts = list(store.validate())
    assert all(v.valid and not [f for f in v.findings if f.code == "W013"] for v in verdicts)
    place.assert_sound()
    return late == after


@pytest.mark.long
@pytest.mark.parametrize("fault", [None, pytest.param(errno.ENOSPC, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("name", CASES)
def test_every_step_on_a_disk(local, tmp_path, name, fault):
    stage, act, before, after = CASES[name]
    prepare(local, stage)
    outcomes = set()
    for step in itertools.count(1):
        place = LocalPlace(tmp_path)
        shutil.copytree(local.location, place.location)
        outcome = run_until(step, lambda place=place: act(place.open(jobs=1)), fault)
        outcomes.add(check_recovery(place, before, after))
        if outcome == FINISHED:
            break
    assert outcomes == {False, True}


@pytest.mark.long
@pytest.mark.parametrize("ending", ["revision", "commit", "discard"])
def test_a_sync_is_killed(local, tmp_path, ending, stride):
    prepare(local, 2)
    drop_journal(local)
    source = local.open()
    sync(source, Store.create(tmp_path / "template"))
    CASES[ending][1](source)
    for step in itertools.count(1, stride):
        place = LocalPlace(tmp_path)
        shutil.copytree(tmp_path / "template", place.location)
        outcome = run_until(step, lambda p=place: sync(local.open(jobs=1), p.open(jobs=1)))
        assert seen(place.open()) in (*CASES[ending][2:], (False, V1))
        assert sync(source, place.open(), strict=True).ok and seen(place.open()) == seen(source)
        check_recovery(place, None, seen(source))
        if outcome == FINISHED:
            break


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
@pytest.mark.on_azure
def test_death_at_every_step_in_a_bucket(bucket, local, name, expired, stride):
    stage, act, before, after = CASES[name]
    prepare(local, stage)
    outcomes = set()
    for step in itertools.count(4, stride):
        (place := bucket.elsewhere()).upload(local.location)
        wire = Wire(place)
        writer = place.open(s3=wire.options, jobs=1)
        wire.die_before_write(step)
        is_last = False
        with suppress(Dead):
            act(writer)
            is_last = True
        outcomes.add(check_recovery(place, before, after))
        if is_last:
            break
    assert outcomes == {False, True}


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
@pytest.mark.on_azure
def test_a_stalled_writer_loses_no_later_upload(bucket, local, name, expired, stride):
    if bucket.server != "seaweed":
        pytest.skip("this needs conditions on deletes too")
    stage, act, _, after = CASES[name]
    prepare(local, stage)
    for step in itertools.count(4, stride):
        (place := bucket.elsewhere()).upload(local.location)
        wire, met = Wire(place), []
        writer = place.open(s3=wire.options, jobs=1)
        wire.die_before_write(step)

        def overtake(*_, die=wire.meddle, place=place, met=met):
            try:
                die()
            except Dead:
                if not met:
                    met.append(place.open().put(b"L", ID, name="late", merge=True, draft=True))

        wire.meddle, is_done = overtake, False
        with suppress(OcflStoreError):
            act(writer)
            is_done = True
        place.open().recover()
        files = contents(place.open())
        assert not is_done or after[1].items() <= files.items()
        assert not met or files.get("late") == b"L" or (name == "discard" and files == V1)
        place.assert_sound()
        if not met:
            break


def test_two_first_drafts_of_one_second_are_told_apart(seaweed, expired):
    options = {"merge": True, "draft": True, "created": "2020-01-01T00:00:00Z"}

    def overtake_at_the_commit_point(number, operation, request):
        if ".claim-" in request.url and int(request.headers.get("Content-Length", 0)) > 400:
            wire.meddle = lambda *_: None
            seaweed.open().put(b"L", ID, name="late", **options)

    seaweed.create()
    wire = Wire(seaweed, overtake_at_the_commit_point)
    with pytest.raises(ConflictError):
        seaweed.open(s3=wire.options).put(b"S", ID, name="stalled", **options)
    assert contents(seaweed.open()) == {"late": b"L"}


def test_a_late_copy_of_a_stalled_commit_overwrites_nothing(moto, expired):
    def overtake(number, operation, request):
        if operation == "CopyObject":
            wire.meddle = lambda *_: None
            store.discard(ID)
            store.put(b"2", ID, name="a", draft=True)
            store.commit(ID)
            store.put(b"3", ID, name="a", draft=True)

    (store := moto.create()).put(b"1", ID, name="a", draft=True)
    wire = Wire(moto, overtake)
    with pytest.raises(ConflictError):
        moto.open(s3=wire.options).commit(ID)
    assert contents(store, ID, "v2") == {"a": b"2"} and contents(store) == {"a": b"3"}


def test_a_stalled_writer_does_not_call_an_old_version_unchanged(seaweed, expired):
    def overtake(number, operation, request):
        if "0005-mutable-head" in request.url:
            wire.meddle = lambda *_: None
            store.commit(ID)

    store, wire = prepare(seaweed, 2), Wire(seaweed, overtake)
    with pytest.raises(ConflictError):
        seaweed.open(s3=wire.options).commit(ID)
    assert contents(store) == DRAFTED


@pytest.mark.slow
def test_racing_revisions_are_never_called_damage(local):
    prepare(local, 2)

    def upload(n):
        store = local.open()
        for turn in range(25):
            store.put(b"%d %d" % (n, turn), ID, name=f"f{n}", merge=True, draft=True, retries=5)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(upload, range(6)))
    assert contents(local.open()) == DRAFTED | {f"f{n}": b"%d 24" % n for n in range(6)}


class Once(io.BytesIO):
    def seek(self, *_):
        raise AssertionError("a stream was read again")


@pytest.mark.parametrize("draft", [False, True])
@pytest.mark.parametrize("where", ["local", "seaweed"])
@pytest.mark.slow
def test_twelve_threads_each_add_a_file(request, where, draft):
    place = request.getfixturevalue(where)
    wire = Wire(place) if where == "seaweed" else None
    store = place.create(s3=wire and wire.options)

    def add(n):
        stream, options = Once(b"%d" % n * (200_000 * n + 1)), {"draft": draft, "retries": 20}
        if n % 2:
            return store.put(stream, ID, name=f"f{n}", merge=True, **options)
        with store.edit(ID, **options) as edit:
            edit.add(f"f{n}", stream)
        return edit.result

    with ThreadPoolExecutor(12) as pool:
        assert all(result.added == 1 for result in pool.map(add, range(12)))
    assert contents(store) == {f"f{n}": b"%d" % n * (200_000 * n + 1) for n in range(12)}
    assert store.object(ID).head == ("v2" if draft else "v12")
    if wire:
        assert sum(op == "PutObject" and "/content/" in url for op, url in wire.log) == 12
    assert all(verdict.valid for verdict in store.validate())
    place.assert_sound()


def test_a_retry_reads_nothing_again_and_keeps_its_conditions(local, folder):
    store, source, others = prepare(local, 1), folder({"a": "1", "same": "2"}), []

    def overtake(done, total):
        if done == total and not others:
            others.append(
                store.put(b"2", ID, name=f"other-{len(store.object(ID).log())}", merge=True)
            )
            shutil.move(source, source.with_name("gone"))

    result = local.open(jobs=1).put(source, ID, merge=True, retries=1, progress=overtake)
    assert (result.version, result.deduplicated) == ("v3", 1)
    assert contents(store) == {"keep": b"K", "other-1": b"2", "a": b"1", "same": b"2"}
    for options in ({"expect_head": "v3"}, {}):
        with pytest.raises(ConflictError), store.edit(ID, retries=5, **options) as edit:
            edit.remove(name := min(edit.files()))
            with store.edit(ID) as rival:
                rival.remove(name)
    local.assert_sound()


@pytest.mark.slow
def test_readers_see_whole_states_while_drafts_come_and_go(local):
    store, done = prepare(local, 1), []

    def write():
        for n in range(40):
            with store.edit(ID, draft=True) as edit:
                edit.add("a", b"a%03d" % n)
                edit.add("b", b"b%03d" % n)
            if n % 3 == 0:
                store.commit(ID)

    def read(reader):
        latest = b""
        while not done:
            with suppress(ConflictError):
                if "a" in (files := contents(reader)):
                    assert files["a"][1:] == files["b"][1:] >= latest
                    latest = files["a"][1:]

    with ThreadPoolExecutor(3) as pool:
        readers = [pool.submit(read, each) for each in (store, local.open())]
        try:
            write()
        finally:
            done.append(True)
        [each.result() for each in readers]
