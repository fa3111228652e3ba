"""Many nights on three copies, and one night that is killed at each of its steps."""

import itertools

import pytest

from support.year import Year

pytestmark = [pytest.mark.long, pytest.mark.posix]
STRIDE = 59


def assert_happened(year, *events):
    assert [event for event in events if not year.counts[event]] == []


def test_a_year_on_disks(tmp_path):
    with Year(tmp_path, seed=1, gap=10, check_every=60, min_copies=2, pace=3) as year:
        year.run(36)
    assert_happened(year, "kills", "rot", "outages", "purges", "erasures", "holds", "renamings")
    assert_happened(year, "updates", "deleted caches", "verdicts good", "verdicts attention")


def test_twelve_nights_with_a_copy_on_s3(tmp_path, seaweed):
    with Year(tmp_path, seed=2, third=seaweed, check_every=4, pace=3) as year:
        year.run(9)
    assert_happened(year, "kills", "rot", "outages", "purges", "holds", "renamings")


def kill_a_busy_night(scratch, step):
    """It has a delivery to store, copy and release, and a file to repair. True if it has died."""
    with Year(scratch, seed=0, check_every=1) as year:
        old = year.deliver()
        year.night()
        year.rot(old, "main", "flip")
        new = year.deliver()
        year.night(dies_at=step)
        result = year.night()
        assert result.ok, result.text
        assert new.released == 1 and not old.rot
        year.oracle.check_end()
        assert sorted(x.name for x in (scratch / "receipts").iterdir()) == [
            f"{thing.folder}.{ending}" for thing in (old, new) for ending in ("json", "txt")
        ]
        assert {x.name for x in year.drop.iterdir()} <= {".ocflstore-lock"}
        return bool(year.counts["kills"])


@pytest.mark.parametrize(
    "first", [STRIDE, *(pytest.param(x, marks=pytest.mark.thorough) for x in range(1, STRIDE))]
)
def test_a_killed_night_is_simply_run_again(tmp_path, first):
    """The cases together kill it at every step."""
    for step in itertools.count(first, STRIDE):
        if not kill_a_busy_night(tmp_path / str(step), step):
            break
    assert step > 100


def test_a_hold_in_the_last_replica_protects_the_first(tmp_path):
    with Year(tmp_path, seed=0) as year:
        thing = year.deliver()
        year.night()
        year.take_down(year.hold("third"), "main")
        assert "removal-held" in [concern.code for concern in year.night().concerns]
        assert thing.content(1) <= year.oracle.copies["second"].contents
        year.come_to_rest()


def test_what_only_a_repair_could_bring_is_checked_that_night(tmp_path):
    with Year(tmp_path, seed=0) as year:
        thing = year.deliver()
        year.night()
        year.rot(thing, "main", "flip")
        year.rename()
        assert year.night().verdict == "good"
        year.oracle.check_end()


@pytest.mark.parametrize("left", ["extensions", "extensions/ocflstore-work"])
def test_a_night_removes_the_empty_folders_of_a_killed_writer(tmp_path, left):
    with Year(tmp_path, seed=0) as year:
        (year.places["main"].location / left).mkdir(parents=True)
        assert year.night().ok
        year.oracle.check_end()
