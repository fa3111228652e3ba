"""The double faults that the advice does not mend, and the way out that the manual gives."""

import shutil
import time

import pytest

from ocflstore import audit, status
from support import advice
from support.files import contents, read_folder
from support.health import Estate
from support.places import LocalPlace
from support.wire import Dead, Wire

pytestmark = pytest.mark.slow


@pytest.fixture
def estate(tmp_path):
    return Estate(LocalPlace(tmp_path), LocalPlace(tmp_path), tmp_path, ("a:1",))


def follow_the_advice_once(estate):
    estate.audit()
    for command in advice.commands_of(estate.status()):
        advice.paste(command)
    assert estate.status().verdict == "attention"


def take_the_way_out(place, other):
    """Returns the files that were copied out."""
    root, saved = ["--root", place.location], place.location.with_name("saved")
    shutil.copytree(place.location / advice.invoke("path", "a:1", *root).text.strip(), saved)
    assert advice.invoke("purge", "a:1", "--yes", *root).code == 0
    assert advice.invoke("repair", "a:1", "--from", other.location, *root).code == 0
    return read_folder(saved)


@pytest.mark.parametrize("is_in_replica", [False, True])
def test_no_inventories_and_a_damaged_file(estate, is_in_replica):
    before = contents(estate.store, "a:1")
    place, other = (estate.copy, estate.main) if is_in_replica else (estate.main, estate.copy)
    for path in [path for path in place.all_files() if "/inventory.json" in path]:
        place.delete(path)
    place.write(estate.file("a:1"), b"?")
    follow_the_advice_once(estate)
    take_the_way_out(place, other)
    estate.assert_ends_well()
    assert contents(estate.store, "a:1") == contents(estate.replica, "a:1") == before


def test_an_identifier_that_was_used_again_after_its_purge_was_damaged(estate):
    before, main = contents(estate.store, "a:1"), estate.main
    estate.store.purge("a:1")
    (name,) = (name for name in main.tops() if name.startswith("ocflstore-removals-"))
    damaged = main.all_files()[name].replace(b"purge", b"purgE")
    main.write(name, damaged)
    estate.store.put(b"Another", "a:1", name="other")
    follow_the_advice_once(estate)
    assert b"Another" in take_the_way_out(main, estate.copy).values()
    assert "record-lost" in estate.codes()
    main.write(name, main.all_files()[name].replace(damaged, b""))
    advice.invoke("audit", "--accept-gaps", "--root", main.location)
    estate.assert_ends_well()
    assert contents(estate.store, "a:1") == before


@pytest.mark.parametrize("doomed", ["inventory.json", "/content/"])
def test_a_purge_that_died_after_its_line_is_not_good(seaweed, expired, doomed):
    store = seaweed.create()
    store.put(b"private", "a", name="file")
    assert audit(store).ok

    def die(_, operation, request):
        is_doomed = operation.startswith("Delete") and doomed in f"{request.url}{request.body}"
        if died or (is_doomed and ".absent" not in request.url):
            died.append(operation)
            raise Dead

    died = []
    with pytest.raises(Dead):
        seaweed.open(s3=Wire(seaweed, die).options, jobs=1).purge("a", reason="private")
    for look in (lambda: None, lambda: audit(store)):
        look()
        (fault,) = (each for each in status(store).concerns if each.code == "root-fault")
        assert fault.advice[0].startswith("ocflstore recover")
    assert not any(result.problems for result in store.recover()) and audit(store).ok
    assert status(store).verdict == "good" and b"private" not in seaweed.files().values()


def test_an_object_that_is_restored_in_a_bucket_is_due_until_its_next_check(seaweed):
    store = seaweed.create(layout="0002")
    store.put(b"1", "a", name="file")
    assert audit(store).ok and status(store).verdict == "good"
    time.sleep(1.1)  # The server tells time in whole seconds.
    for path, data in seaweed.files().items():
        if path.startswith("a/"):
            seaweed.write(path, data)
    assert status(store).verdict == "due"
    assert audit(store, older_than=3600).counts == {"valid": 1}
    assert status(store).verdict == "good"
