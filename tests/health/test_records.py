"""Holds, and records that have lost lines, as the verdict and the jobs see them."""

import pytest

from ocflstore import repair, sync
from support import advice
from support.health import Estate
from support.jobs import run
from support.places import LocalPlace

SECRET = b"a:1 1"


@pytest.fixture
def estate(tmp_path):
    return Estate(LocalPlace(tmp_path), LocalPlace(tmp_path), tmp_path, ("a:1", "b:2"))


def only_file(place, start):
    (name,) = (name for name in place.tops() if name.startswith(start))
    return name


def test_a_removal_is_held_until_the_release(estate):
    estate.replica.hold(["a:1"], reason="a lawsuit")
    estate.store.purge("a:1", reason="private")
    concern = estate.concern("removal-held")
    assert (concern.ids, concern.advice) == (("a:1",), ())
    assert advice.follow(estate.status).verdict == "attention" and "a:1" in estate.replica
    estate.replica.release(["a:1"], reason="settled")
    assert estate.codes() == ["removal-waits"]
    estate.assert_ends_well()
    assert SECRET not in estate.copy.all_files().values()


@pytest.mark.parametrize("is_deleted", [True, False])
def test_the_advice_restores_a_file_of_holds(estate, is_deleted):
    holds = estate.store.hold(["a:1"], reason="a lawsuit")
    sync(estate.store, estate.replica)
    estate.audit()
    name = only_file(estate.main, "ocflstore-removals-holds-")
    text = estate.main.all_files()[name]
    if is_deleted:
        estate.main.delete(name)
    else:
        estate.main.write(name, text.replace(b"lawsuit", b"lawsuiT"))
    assert estate.codes() == ["record-damaged"]
    estate.clear("record-damaged")
    assert estate.main.all_files()[name] == text and list(estate.store.holds()) == holds
    estate.assert_ends_well()


@pytest.mark.parametrize("job", ["sync", "repair"])
@pytest.mark.parametrize("is_erasure", [False, True])
def test_no_job_undoes_a_takedown_whose_line_the_target_has_lost(estate, job, is_erasure):
    if is_erasure:
        estate.store.erase("a:1", ["file1"], reason="private")
    else:
        estate.store.purge("a:1", reason="private")
    estate.audit()
    estate.main.delete(only_file(estate.main, "ocflstore-removals-"))
    estate.lose(estate.main, "b:2", *["a:1"] * is_erasure)
    if job == "sync":
        run(sync, estate.replica, estate.store)
    else:
        run(repair, estate.store, estate.replica)
    assert SECRET not in estate.main.all_files().values()
    assert list(estate.store) == ["b:2"]
