"""Holdings, checks and copies."""

import csv

import pytest

from ocflstore import ObjectNotFoundError, RefusedError, Store, audit, status, sync
from support.files import cli, cli_json

NAMES = ["current", "behind", "missing", "diverged", "ahead", "damaged", "upgraded"]


@pytest.fixture
def pair(place, tmp_path):
    """Each object's id says how its copy stands."""
    store, replica = place.create(), Store.create(tmp_path / "replica", layout="0002")
    for name in NAMES:
        store.put(b"1", name, name="a", digest="sha256")
    assert sync(store, replica).ok
    store.put(b"22", "behind", name="a")
    store.upgrade(["upgraded"], digest="sha512")
    replica.purge("missing")
    replica.purge("diverged")
    replica.put(b"1", "diverged", name="a", message="The same files, but another history")
    replica.put(b"22", "ahead", name="a")
    replica.put(b"1", "extra", name="a")
    (tmp_path / "replica/damaged/v1/content/a").write_bytes(b"2")
    return store, replica


def test_holdings_and_copies(pair):
    store, replica = pair
    found = status(store, replicas=[replica, replica], min_copies=2)
    assert found[3:8] == (7, 9, 7, 8, 9) and found.below == 5
    (copy,) = found.copies
    assert copy[1:8] == (3, 2, 1, 1, 1, 0, 1)
    assert (copy.checks.never, copy.checks.in_words()) == (7, "never")
    assert not audit(replica).ok
    found = status(store, replicas=[replica], min_copies=2)
    assert (found.copies[0].damaged, found.below, found.copies[0].checks.never) == (1, 6, 0)
    assert status(store, replicas=[replica]).below == 0
    assert status(store, min_copies=2).below == 7
    with pytest.raises(RefusedError):
        status(replica, replicas=[replica])


def test_a_replica_that_is_behind_on_another_history_has_diverged(pair):
    store, replica = pair
    store.put(b"22", "diverged", name="a")
    assert status(store, "diverged", replicas=[replica]).copies[0].diverged == 1


def test_the_age_of_checks(place, pair):
    store, _ = pair
    assert audit(store).ok
    store.put(b"333", "current", name="a")
    store.put(b"1", "new", name="a")
    place.delete(store.path("missing").partition("/")[0])
    checks = status(store).checks
    assert (checks.never, checks.changed, checks.by_age["Last 24 hours"]) == (1, 1, 6)
    place.delete(f"{store.path('ahead')}/v1/content/a")
    audit(store)
    found = status(store)
    assert (found.checks.failing, found.checks.vanished, found.below) == (1, 1, 2)


def test_one_object_s_story(pair):
    store, replica = pair
    found = status(store, "behind", replicas=[replica], min_copies=2)
    assert (found.versions, found.stored_bytes, found.copies[0].behind, found.below) == (2, 3, 1, 1)
    assert [entry.version for entry in found.history] == ["v1", "v2"]
    assert status(store).objects == 7
    with pytest.raises(ObjectNotFoundError):
        status(store, "extra")


@pytest.mark.slow
@pytest.mark.parametrize("place", ["local"], indirect=True)
def test_the_command_line_and_the_report(place, pair, tmp_path):
    ask = ("-r", place.location, "status", "--replica", tmp_path / "replica")
    (line,) = cli_json(*ask, "--min-copies", "2", expect=1)
    assert (line["objects"], line["copies"][0]["behind"], line["checks"]["never"]) == (7, 2, 7)
    assert "3 current, 2 behind, 1 missing, 1 diverged" in cli(*ask).text
    assert cli(*ask, "current", "--min-copies", "2", "--quiet").text == ""
    assert "NOT SEEN" in cli(*ask, "--replica", tmp_path / "unmounted", expect=5).text
    own, copy = csv.DictReader(cli(*ask, "--csv").stdout.decode("utf-8-sig").splitlines())
    assert (own["objects"], copy["current"], copy["never_checked"]) == ("7", "3", "7")
    page, metrics = tmp_path / "page.html", tmp_path / "metrics.prom"
    cli(*ask[:2], "audit", *ask[3:], "--report", page, "--metrics", metrics)
    assert "7 objects in 9 versions" in page.read_text() and '"Behind">2</td>' in page.read_text()
    assert 'replica",state="behind"} 2\n' in metrics.read_text()
    assert f'stored_bytes{{root="{place.location}"}} 9\n' in metrics.read_text()
