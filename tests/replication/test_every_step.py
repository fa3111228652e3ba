"""Each kind of step is killed at every point. The next run finishes it, and nothing is lost."""

import itertools
import shutil
from typing import NamedTuple

import pytest

from ocflstore import repair, sync
from support.copies import ONE, TWO, in_step
from support.files import read_folder
from support.jobs import everything, fill
from support.journals import drop_journal
from support.places import LocalPlace
from support.steps import DIED, run_until
from support.wire import Dead, Wire

DRAFTED = b"drafted"


class Case(NamedTuple):
    prepare: object
    kept: tuple = (ONE, TWO)
    """The bytes that the target must have at every moment."""
    gone: tuple = ()
    job: object = lambda source, target: sync(source, target, apply_removals=True)


def drafted(main, replica):
    main.store.put(DRAFTED, "a:1", name="new", merge=True, draft=True)
    sync(main.store, replica.store)


def retire(main, replica):
    main.store.rename("a:1", "new")
    sync(main.store, replica.store)
    main.rot("new"), replica.rot("new")


def adopt(main, replica):
    drafted(main, replica)
    main.store.commit("a:1")
    main.store.erase("a:1", ["file1"])


def drop_draft(main, replica):
    drafted(main, replica)
    main.store.commit("a:1")
    main.store.rollback("a:1", 2)


def purge(main, replica):
    drafted(main, replica)
    main.store.commit("a:1")
    main.store.rename("a:1", "new")
    main.store.purge("new", reason="private")


def park(main, replica):
    sync(fill(main.store, ["b:2"], 1), replica.store)
    for names in (("a:1", "between"), ("b:2", "a:1"), ("between", "b:2")):
        main.store.rename(*names)


def keep(main, replica):
    backup = replica.place.all_files()
    replica.store.purge("a:1")
    for path, data in backup.items():
        replica.place.write(path, data)


def mark_draft(main, replica):
    drafted(main, replica)
    replica.place.delete(f"{replica.store.path('a:1')}/logs")


def reconcile(main, replica):
    main.store.put(b"theirs", "a:1", name="theirs", merge=True)
    replica.store.put(b"ours", "a:1", name="ours", merge=True)


def mend_line(main, replica):
    main.store.erase("a:1", ["file1"])
    sync(main.store, replica.store, apply_removals=True)
    ((name, line),) = replica.shards().items()
    replica.place.write(name, line[:-30])


def named_repair(source, target):
    return repair(target, source, ["a:1"], reconcile=True)


CASES = {
    "mend": Case(lambda _, replica: replica.rot("a:1", data=b""), (TWO,)),
    "keep": Case(keep, job=named_repair),
    "copy versions": Case(lambda _, r: r.store.purge("a:1", reason="no"), (), job=named_repair),
    "copy a draft": Case(lambda m, _: m.store.put(DRAFTED, "a:1", name="new", draft=True)),
    "mark a draft": Case(mark_draft, (ONE, TWO, DRAFTED)),
    "drop a draft": Case(drop_draft, gone=(DRAFTED,)),
    "copy side files": Case(lambda main, _: main.rot("a:1", "logs/note", b"a note")),
    "adopt": Case(adopt, (TWO,), (ONE,)),
    "purge": Case(purge, (), (ONE, TWO, DRAFTED)),
    "retire": Case(retire),
    "park": Case(park, (ONE, TWO, b"b:2 1")),
    "reconcile": Case(reconcile, (ONE, TWO, b"ours"), job=named_repair),
    "mend a line": Case(mend_line, (TWO,)),
}


@pytest.fixture(params=CASES)
def trial(request, tmp_path):
    """The case, the source, the target's files before, and its objects after a whole run."""
    case, (main, replica) = CASES[request.param], in_step(*map(LocalPlace, [tmp_path] * 2))
    case.prepare(main, replica)
    shutil.copytree(replica.place.location, template := tmp_path / "template")
    assert case.job(main.store, replica.store).ok
    assert read_folder(template) != replica.place.all_files()
    drop_journal(main.place)
    return case, main.place.open(jobs=1), template, everything(replica.store)


def check_recovery(trial, place):
    case, source, _, expected = trial
    assert set(case.kept) <= set(place.all_files().values())
    target = place.open(jobs=1)
    assert case.job(source, target).failures == ()
    assert everything(target) == expected
    assert not any(result.problems for result in target.recover())
    assert set(case.gone).isdisjoint(place.all_files().values())
    assert all(result.valid for result in target.validate())


@pytest.mark.long
def test_death_at_every_step_on_a_disk(trial, tmp_path, stride):
    case, source, template, _ = trial
    for step in itertools.count(1, 2 * stride - 1):
        place = LocalPlace(tmp_path)
        shutil.copytree(template, place.location)
        outcome = run_until(step, lambda place=place: case.job(source, place.open(jobs=1)))
        check_recovery(trial, place)
        if outcome != DIED:
            break
    assert step > 1


@pytest.mark.long
def test_death_before_every_write_in_a_bucket(trial, seaweed, expired, stride):
    case, source, template, _ = trial
    for step in itertools.count(1, 3 * stride - 2):
        place = seaweed.elsewhere()
        place.upload(template)
        wire = Wire(place)
        writer = place.open(s3=wire.options, jobs=1)
        wire.die_before_write(step)
        try:
            case.job(source, writer)
            break
        except Dead:
            check_recovery(trial, place)
    assert step > 1
