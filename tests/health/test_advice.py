"""Each kind of concern is brought about, and goes once its advice is followed as it is printed."""

import errno
import shlex
import shutil
import subprocess
import sys

import pytest

from ocflstore import Store, audit, repair, status, sync
from ocflstore.health.codes import Code
from support import advice
from support.files import contents, make_folder, read_folder
from support.health import Estate, pass_days
from support.jobs import fill, run
from support.mishaps import bad_sector
from support.places import LocalPlace

IDS = ("a:1", "b:2")
SECRET = b"a:1 1"
THOROUGH = pytest.mark.thorough


@pytest.fixture
def make(tmp_path):
    def make(main=None, copy=None, ids=IDS, **options):
        places = (main or LocalPlace(tmp_path), copy or LocalPlace(tmp_path))
        return Estate(*places, tmp_path, ids, **options)

    return make


@pytest.fixture
def estate(make):
    return make()


def add(store, data, **options):
    store.put(data, "a:1", name=data.decode(), merge=True, **options)


def first(place, start):
    return min(name for name in place.tops() if name.startswith(start))


# What commands put right. Each function brings it about.


def damaged(estate):
    estate.main.write(estate.file("a:1"), b"a:1 ?")
    estate.copy.delete(estate.file("b:2"))


def wrecked(estate):
    for folder in ("", "v1/", "v2/"):
        estate.main.delete(estate.file("a:1", f"{folder}inventory.json"))


def vanished(estate):
    estate.lose(estate.main, "a:1")


def version_lost(estate):
    estate.main.delete(estate.file("a:1", "v2"))


def ahead(estate):
    add(estate.replica, b"later")


def behind(estate):
    add(estate.store, b"later")


def diverged(estate):
    add(estate.store, b"ours")
    add(estate.replica, b"theirs")


def draft_behind(estate):
    add(estate.store, b"draft", draft=True)


def draft_ahead(estate):
    add(estate.replica, b"draft", draft=True)


def draft_further(estate):
    draft_behind(estate)
    sync(estate.store, estate.replica)
    add(estate.replica, b"further", draft=True)


def draft_discarded(estate):
    draft_behind(estate)
    sync(estate.store, estate.replica)
    estate.store.discard("a:1")


def draft_lost(estate):
    draft_behind(estate)
    sync(estate.store, estate.replica)
    estate.audit()
    estate.main.delete(estate.file("a:1", "extensions"))


def purged(estate):
    estate.store.purge("a:1")


def erased(estate):
    estate.store.erase("a:1", ["file1"])


def renamed(estate):
    estate.store.rename("a:1", "z:9")


def erased_in_replica(estate):
    estate.replica.erase("a:1", ["file1"])


def renamed_in_replica(estate):
    estate.replica.rename("a:1", "z:9")


def lost_and_rolled_back(estate):
    estate.lose(estate.copy, "a:1")
    estate.store.rollback("a:1", 1)
    repair(estate.replica, estate.store, damaged=True)


def record_deleted(estate):
    purged(estate)
    sync(estate.store, estate.replica, apply_removals=True)
    estate.audit()
    estate.main.delete(first(estate.main, "ocflstore-removals-"))


def journal_damaged(estate):
    sync(estate.store, estate.replica)
    estate.main.write(first(estate.main, "ocflstore-journal-"), b"?")


def marker_lost(estate):
    estate.main.delete(first(estate.main, "ocflstore-journal."))


def strays(estate):
    for path in ("a+/stray", "x/y/one", "x/two", estate.file("a:1", "v1/content/deep/stray")):
        estate.main.write(path, b"?")
    (estate.main.location / "empty/folder").mkdir(parents=True)


def second_copy(estate):
    shutil.copytree(
        estate.main.location / estate.store.path("a:1"), estate.main.location / "zz/obj"
    )


def declaration_damaged(estate):
    estate.main.write("0=ocfl_1.1", b"?")


MENDABLE = {
    damaged: "damaged",
    wrecked: "damaged",
    version_lost: "damaged",
    draft_lost: "damaged",
    vanished: "vanished",
    ahead: "ahead",
    behind: "behind",
    draft_behind: "behind",
    draft_discarded: "behind",
    diverged: "diverged",
    draft_ahead: "draft-ahead",
    draft_further: "draft-ahead",
    purged: "removal-waits",
    erased: "removal-waits",
    renamed: "removal-waits",
    erased_in_replica: "removal-waits",
    renamed_in_replica: "removal-waits",
    lost_and_rolled_back: "removal-waits",
    record_deleted: "record-damaged",
    journal_damaged: "journal-damaged",
    marker_lost: "journal-unmarked",
    strays: "stray",
    second_copy: "stray",
    declaration_damaged: "root-fault",
}
ON_S3 = (vanished, erased)


def check_cleared(estate, harm):
    harm(estate)
    estate.audit()
    concerns = [each for each in estate.status().concerns if each.code == MENDABLE[harm]]
    assert concerns
    for command in (command for concern in concerns for command in concern.advice):
        advice.paste(command)
    assert MENDABLE[harm] not in estate.codes()
    estate.assert_ends_well()
    assert sorted(estate.store) == sorted(estate.replica)
    assert all(contents(estate.store, x) == contents(estate.replica, x) for x in estate.store)
    assert all(x.valid for store in (estate.store, estate.replica) for x in store.validate())


@pytest.mark.parametrize("harm", MENDABLE)
def test_its_commands_clear_a_concern(estate, harm):
    check_cleared(estate, harm)


@pytest.mark.parametrize("harm", [damaged, vanished, erased_in_replica])
def test_with_a_state_file_instead_of_journals(make, harm, tmp_path):
    estate = make(state=str(tmp_path / "the state.db"), journal=False)
    check_cleared(estate, harm)
    assert not any("journal" in name for name in estate.main.tops())


@pytest.mark.long
@pytest.mark.parametrize("harm", [damaged, *(pytest.param(x, marks=THOROUGH) for x in ON_S3)])
def test_on_s3(make, moto, harm):
    check_cleared(make(moto, moto.elsewhere()), harm)


def test_due_checks_and_walks(make, monkeypatch):
    estate = make(ids=(), is_audited=False)
    assert estate.codes() == ["unscanned"] * 2
    estate.assert_ends_well()
    fill(estate.store, IDS)
    estate.clear("too-few-copies")
    estate.clear("unchecked")
    pass_days(monkeypatch, 91)
    assert estate.codes() == ["unchecked"] * 2
    estate.assert_ends_well()


def test_cold_files_are_thawed_and_read(make, moto):
    estate = make(copy=moto, ids=["-a 1"], is_audited=False)
    path = estate.file("-a 1")
    moto.write(path, moto.read(path), StorageClass="GLACIER")
    estate.audit()
    assert estate.codes() == ["cold"]
    estate.clear("cold")
    assert estate.status().verdict == "good"


def test_damage_that_only_a_sync_meets_leads_to_a_check(estate):
    estate.replica.purge("a:1")
    estate.main.write(estate.file("a:1"), b"a:1 ?")
    assert advice.follow(estate.status).concerns[0].code == "lost"


def test_two_damaged_copies_may_add_up(estate):
    estate.main.write(estate.file("a:1"), b"a:1 ?")
    estate.copy.write(estate.file("a:1", "v2/content/file2"), b"a:1 ?")
    estate.audit()
    estate.clear("lost")
    estate.assert_ends_well()


@pytest.mark.slow
@pytest.mark.posix
def test_through_a_shell(make, tmp_path, monkeypatch):
    places = [LocalPlace(tmp_path / name) for name in ("-it's $HOME", 'a "b" `c`; *')]
    estate = make(*places, ["-a 'b'"], state=str(tmp_path / "-my state"), journal=False)
    estate.main.write(estate.file("-a 'b'"), b"-a 'b' ?")
    estate.copy.write('x/-it\'s "a" $stray', b"?")
    estate.audit()
    printed = advice.invoke("status", "--check", "--quiet", *estate.options).text.splitlines()
    commands = [line for line in printed if line.startswith(" " * 6)]
    program = f'ocflstore() {{ {shlex.quote(sys.executable)} -m ocflstore "$@"; }}'
    subprocess.run(["sh", "-ec", "\n".join([program, *commands])], check=True, cwd=tmp_path)
    assert estate.status().verdict == "good"


# Advice that is run days later.


@pytest.mark.parametrize("harm", [damaged, wrecked, vanished, behind, diverged, draft_ahead])
@pytest.mark.parametrize("side", ["store", "replica"])
def test_old_advice_undoes_no_takedown(estate, harm, side):
    harm(estate)
    estate.audit()
    commands = advice.commands_of(estate.status())
    if (harm, side) == (vanished, "store"):
        advice.paste(commands[0])
    getattr(estate, side).purge("a:1", reason="private")
    for command in commands:
        advice.paste(command)
    place = estate.main if side == "store" else estate.copy
    assert SECRET not in place.all_files().values()
    advice.assert_at_an_end(advice.follow(estate.status))
    assert SECRET not in place.all_files().values()


def test_old_advice_moves_no_object_that_has_come_to_a_stray_s_branch(estate):
    estate.main.write("z+/stray", b"?")
    estate.audit()
    commands = estate.concern("stray").advice
    fill(estate.store, ["z:9"])
    for command in commands:
        advice.paste(command)
    assert "z:9" in estate.store and "stray" not in estate.codes()
    assert read_folder(estate.main.location.parent).get("root/z+/stray") is None


def test_a_takedown_whose_line_is_lost_is_not_undone(estate):
    estate.store.purge("a:1", reason="private")
    estate.audit()
    estate.main.delete(first(estate.main, "ocflstore-removals-"))
    estate.lose(estate.main, "b:2")
    advice.follow(estate.status)
    assert estate.codes() == ["record-lost", "removal-undecided"]
    assert list(estate.store) == ["b:2"]


def test_a_rollback_whose_line_is_damaged_takes_a_person(estate):
    estate.store.rollback("a:1", 1)
    estate.main.write(first(estate.main, "ocflstore-removals-"), b"{?\n")
    estate.audit()
    advice.assert_at_an_end(advice.follow(estate.status))
    assert estate.codes() == ["record-lost", "removal-undecided"]


def test_a_takedown_in_one_replica_is_not_fetched_from_another(estate, tmp_path):
    third = Store.create(tmp_path / "third")
    sync(fill(estate.replica, ["z:9"]), third)
    third.purge("z:9", reason="private")
    found = advice.follow(lambda: estate.status(replicas=[estate.replica, third]))
    assert found.verdict == "good" and "z:9" not in estate.store and "z:9" not in estate.replica


def test_a_takedown_names_another_object_that_has_its_bytes(estate):
    estate.store.put(SECRET, "z:9", name="file1")
    erased_in_replica(estate)
    items = run(sync, estate.replica, estate.store, takedowns=True)
    assert (items["a:1"].status, items["z:9"].status) == ("removed", "pending")
    assert contents(estate.store, "z:9") == {"file1": SECRET}


def test_a_takedown_that_ends_a_draft_is_passed_on(estate, tmp_path):
    third = Store.create(tmp_path / "third")
    draft_behind(estate)
    sync(estate.store, estate.replica), sync(estate.store, third)
    third.commit("a:1"), third.erase("a:1", ["draft"])
    found = advice.follow(lambda: estate.status(replicas=[estate.replica, third]))
    assert found.verdict == "good" and b"draft" not in estate.copy.all_files().values()


# What takes a person. Each function brings it about, and goes on as the remark says.


def lost(estate):
    estate.lose(estate.main, "a:1"), estate.lose(estate.copy, "a:1")
    yield
    audit(estate.store, forget=["a:1"]), audit(estate.replica, forget=["a:1"])


def record_lost(estate):
    fill(estate.store, ["z:9"]).purge("z:9")
    estate.audit()
    name = first(estate.main, "ocflstore-removals-")
    estate.main.write(name, b"{?\n")
    yield
    estate.main.write(name, b"")
    audit(estate.store, accept_gaps=True)


def journal_lost(estate):
    before = set(estate.main.tops())
    audit(estate.store)
    estate.main.write(*set(estate.main.tops()) - before, b"?")
    yield
    audit(estate.store, accept_gaps=True)


def drafts_differ(estate):
    add(estate.store, b"ours", draft=True), add(estate.replica, b"theirs", draft=True)
    yield
    estate.replica.discard("a:1")


def removal_undecided(estate):
    ahead(estate), purged(estate)
    yield
    explaining = estate.concern("removal-undecided").remark.rpartition(": ")[2]
    assert "rollback" in advice.paste(explaining).text
    estate.replica.rollback("a:1", 2)


def removal_undone(estate):
    backup = read_folder(estate.main.location / estate.store.path("a:1"))
    purged(estate)
    sync(estate.store, estate.replica, apply_removals=True)
    make_folder(estate.main.location / estate.store.path("a:1"), backup)
    yield
    estate.store.purge("a:1", reason="once more")


def layout_unusable(estate):
    layout = estate.copy.all_files()["ocfl_layout.json"]
    estate.copy.write("ocfl_layout.json", b"{")
    fill(estate.store, ["z:9"])
    yield
    estate.copy.write("ocfl_layout.json", layout)


def root_fault(estate):
    layout = estate.copy.all_files()["ocfl_layout.json"]
    estate.copy.write("ocfl_layout.json", layout.replace(b'"description"', b'"descripti0n"'))
    yield
    estate.copy.write("ocfl_layout.json", layout)


def misplaced(estate):
    place = estate.main.location / fill(estate.store, ["z:9"]).path("z:9")
    place.rename(place.with_name("wrong"))
    yield
    place.with_name("wrong").rename(place)


def later_ocfl(estate):
    declaration = estate.main.location / estate.file("a:1", "0=ocfl_object_1.1")
    later = declaration.rename(declaration.with_name("0=ocfl_object_2.0"))
    later.write_text("ocfl_object_2.0\n")
    yield
    later.rename(declaration).write_text("ocfl_object_1.1\n")


DECIDED = [lost, record_lost, journal_lost, drafts_differ, removal_undecided, removal_undone]
DECIDED += [layout_unusable, root_fault, misplaced, later_ocfl]


@pytest.mark.parametrize("harm", DECIDED)
def test_what_takes_a_person_says_so(estate, harm):
    code, steps = harm.__name__.replace("_", "-"), harm(estate)
    next(steps)
    estate.audit()
    before = {*estate.main.files().values(), *estate.copy.files().values()}
    left = advice.follow(estate.status).concerns
    assert {each.code for each in left if each.advice} <= {"lost", "too-few-copies"}
    assert estate.concern(code).remark and estate.concern(code).level == "attention"
    assert before <= {*estate.main.files().values(), *estate.copy.files().values()}
    next(steps, None)
    estate.audit()
    estate.assert_ends_well()


def test_a_replica_that_is_away(estate):
    away = estate.copy.location.rename(estate.scratch / "away")
    assert estate.codes() == ["unreachable"] and not advice.commands_of(estate.status())
    away.rename(estate.copy.location)
    assert estate.status().verdict == "good"


def test_a_replica_that_has_lost_its_declaration(estate):
    estate.copy.delete("0=ocfl_1.1")
    estate.clear("unreachable")
    assert estate.status().verdict == "good"


def test_a_takedown_in_a_copy_that_is_not_named(estate):
    estate.replica.purge("a:1", reason="private")
    sync(estate.store, estate.replica)
    assert [each.code for each in status(estate.store).concerns] == ["removal-unheard"]
    estate.clear("removal-waits")
    assert status(estate.store).verdict == "good"


def test_a_file_that_the_storage_refuses(estate, monkeypatch):
    with monkeypatch.context() as patch:
        bad_sector(patch, estate.main.location / estate.file("a:1"), errno.EACCES)
        audit(estate.store)
    estate.clear("unreadable")
    assert estate.status().verdict == "good"


def test_no_code_is_left_out():
    by_name = {harm.__name__.replace("_", "-") for harm in DECIDED}
    alone = {"unscanned", "unchecked", "too-few-copies", "cold", "unreachable", "unreadable"}
    alone |= {"removal-held", "night-missed"}  # These have files of their own.
    assert {*MENDABLE.values(), *by_name, *alone, "removal-unheard"} == set(Code)
