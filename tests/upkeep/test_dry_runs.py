"""The dry runs of `recover` and `upgrade` write nothing, and say what the real run then does."""

import itertools
import json
import re
import shutil
from contextlib import suppress
from functools import partial

import pytest
from click.testing import CliRunner

from ocflstore import RefusedError, Store, sync
from ocflstore.cli.app import application
from support.files import ID
from support.places import LocalPlace
from support.steps import FINISHED, run_until
from support.wire import Dead, Wire

WRITES = {
    "create": lambda store: store.put(b"new", "other:id", name="a"),
    "update": lambda store: store.put(b"new", ID, name="a"),
    "new draft": lambda store: store.put(b"new", "other:id", name="a", draft=True),
    "revise": lambda store: store.put(b"newer", "drafted:id", name="a", draft=True),
    "commit": lambda store: store.commit("drafted:id"),
    "discard": lambda store: store.discard("drafted:id"),
    "erase": lambda store: store.erase(ID, ["a"], reason="asked for"),
    "rename": lambda store: store.rename(ID, "other:id"),
    "purge": lambda store: store.purge(ID),
    "upgrade": lambda store: store.upgrade([ID]),
}
PAST = {"take": "took", "give": "gave", "finish": "finished", "abort": "aborted"}


def prepare(place):
    store = place.create(spec="1.0")
    store.put(b"old", ID, name="a")
    store.put(b"drafted", "drafted:id", name="a", draft=True)
    return store


def state(folder):
    """A folder's time also shows a file that was made in it and removed again."""
    paths = [folder, *folder.rglob("*")]
    return {p: (p.stat().st_mtime_ns, p.is_file() and p.read_bytes()) for p in paths}


def as_done(text):
    text = re.sub(r"(a|\d+) (writes?), unless .*", r"\1 interrupted \2", text)
    verb, _, rest = text.removeprefix("would ").partition(" ")
    return f"{PAST.get(verb, verb + 'd')} {rest}".replace("a interrupted", "an interrupted")


def compare(foreseen, done, name):
    assert all(result.dry_run for result in foreseen) and not any(r.dry_run for r in done)
    assert not any(result.problems for result in (*foreseen, *done))
    assert all(text.startswith("would ") for result in foreseen for text in result.actions)
    assert bool(foreseen) == bool(done)
    # Finishing one end of a renaming also finishes the other, without a word.
    if name != "rename":
        said = {(r.path, as_done(text)) for r in foreseen for text in r.actions}
        did = {(r.path, text) for r in done for text in r.actions}
        # Adding a line to the record silently clears the work files of the root's top.
        assert did <= said and all(
            not path and name in ("erase", "purge") for path, _ in said - did
        )
    return bool(done)


@pytest.mark.posix
@pytest.mark.parametrize("name", WRITES)
@pytest.mark.slow
def test_after_a_death_on_a_disk(local, tmp_path, name, stride):
    prepare(local)
    outcomes = set()
    for step in itertools.count(1, stride):
        place = LocalPlace(tmp_path)
        shutil.copytree(local.location, place.location)
        outcome = run_until(step, lambda place=place: WRITES[name](place.open(jobs=1)))
        before = state(place.location)
        foreseen = place.open().recover(dry_run=True)
        assert state(place.location) == before
        outcomes.add(compare(foreseen, place.open().recover(), name))
        if outcome == FINISHED:
            break
    assert outcomes == {False, True}


def only_reading(place):
    def refuse(_, operation, request):
        assert operation.startswith(("Get", "Head", "List")), request.url

    return place.open(s3=Wire(place, refuse).options)


@pytest.mark.parametrize(
    "name",
    [n if n == "update" else pytest.param(n, marks=pytest.mark.long) for n in WRITES],
)
def test_after_a_death_in_a_bucket(seaweed, local, expired, name, stride):
    prepare(local)
    outcomes = set()
    for step in itertools.count(3, min(stride, 2) if name == "revise" else stride):
        (place := seaweed.elsewhere()).upload(local.location)
        wire, has_finished = Wire(place), False
        writer = place.open(s3=wire.options, jobs=1)
        wire.die_before_write(step)
        with suppress(Dead):
            WRITES[name](writer)
            has_finished = True
        foreseen = only_reading(place).recover(dry_run=True)
        outcomes.add(compare(foreseen, place.open().recover(), name))
        if has_finished:
            break
    assert outcomes == {False, True}


@pytest.mark.posix
def test_a_dead_group_is_named_once(local, tmp_path):
    source = Store.create(tmp_path / "source", spec="1.0")
    source.put(b"new", "other:id", name="a")
    prepare(local)
    run_until(15, lambda: sync(Store.open(tmp_path / "source", jobs=1), local.open(jobs=1)))
    foreseen = local.open().recover(dry_run=True)
    assert len(foreseen) == 1 and compare(foreseen, local.open().recover(), "sync")


def test_lost_files_are_not_restored(place):
    path = prepare(place).path(ID)
    place.delete("0=ocfl_1.0")
    place.delete(f"{path}/inventory.json")
    place.write("extensions/ocflstore-work/strange", b"?")
    store, before = place.open(allow_undeclared=True), place.all_files()
    foreseen = store.recover(dry_run=True)
    assert place.all_files() == before
    assert [text for result in foreseen for text in result.actions] == [
        "would restore 0=ocfl_1.0",
        "would restore the root inventory from v1",
    ]
    problems = [result.problems for result in foreseen]
    assert any(problems) and problems == [result.problems for result in store.recover()]


@pytest.mark.parametrize("digest", [None, "sha512"])
def test_an_upgrade_is_foreseen(place, digest):
    store = place.create(spec="1.0")
    store.put(b"old", ID, name="a", digest="sha256")
    for is_due in (True, False):
        before = place.all_files()
        (foreseen,) = store.upgrade(digest=digest, dry_run=True)
        assert place.all_files() == before
        (done,) = store.upgrade(digest=digest)
        assert (
            (foreseen.version, foreseen.changed) == (done.version, done.changed) == ("v2", is_due)
        )


def test_a_draft_stops_an_upgrade_in_a_dry_run_too(moto):
    prepare(moto)
    with pytest.raises(RefusedError, match="has a draft"):
        only_reading(moto).upgrade(dry_run=True)


def test_the_commands(local):
    def run(*arguments):
        result = CliRunner().invoke(application, [*arguments, "--root", str(local.location)])
        assert result.exit_code == 0, result.output
        return result.stdout

    local.write(f"{prepare(local).path(ID)}/inventory.json", b"damaged")
    before = state(local.location)
    assert run("recover", "--dry-run") == f"{ID}: would restore the root inventory from v1\n"
    assert json.loads(run("recover", "--dry-run", "--json"))["dry_run"] is True
    assert state(local.location) == before
    assert json.loads(run("recover", "--json"))["dry_run"] is False
    before = state(local.location)
    assert run("upgrade", ID, "--dry-run").splitlines() == [
        f"{ID}: would be upgraded, as v2",
        "the root would be upgraded to OCFL 1.1; 1 object would be upgraded",
    ]
    assert json.loads(run("upgrade", ID, "--dry-run", "--json"))["dry_run"] is True
    assert state(local.location) == before
    assert json.loads(run("upgrade", ID, "--json"))["dry_run"] is False


@pytest.mark.slow
@pytest.mark.parametrize("write", ["discard", "purge"])
def test_an_upgrade_foresees_what_a_dead_writers_plan_removes(local, tmp_path, write):
    store = local.create(spec="1.0")
    store.put(b"old", ID, name="a")
    store.put(b"other", "z", name="a")
    if write == "discard":
        store.put(b"new", ID, name="b", draft=True)

    def upgraded(place, **options):
        try:
            return sorted((each.id, each.version) for each in place.open().upgrade(**options))
        except RefusedError:
            return "refused"

    for step in itertools.count(1, 3):
        place = LocalPlace(tmp_path)
        shutil.copytree(local.location, place.location)
        outcome = run_until(step, partial(getattr(place.open(jobs=1), write), ID))
        assert upgraded(place, dry_run=True) == upgraded(place)
        if outcome == FINISHED:
            break
