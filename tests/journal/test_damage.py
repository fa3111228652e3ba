"""Damage to the journal is noticed, and mended from another copy or accepted."""

import pytest

from ocflstore import CorruptObjectError, RefusedError, audit, events, repair, status, sync
from support.jobs import fill
from support.journals import (
    MARKER,
    MERGED,
    SEGMENT,
    SNAPSHOT,
    answers,
    concerns,
    copy_of,
    ending_of,
    faults,
    forget_all,
    head_for,
    journal_files,
    label_of,
    packed,
    segments,
    whole_segments,
)
from support.mishaps import bad_sector

DAMAGED = {"": {"journal-damaged"}}


def flip(place, name, data):
    place.write(name, data[:-30] + bytes([data[-30] ^ 1]) + data[-29:])


def truncate(place, name, data):
    place.write(name, data[: len(data) // 2])


def delete(place, name, data):
    place.delete(name)


harms = pytest.mark.parametrize("harm", [flip, truncate, delete])
with_and_without_index = pytest.mark.parametrize("forget", [lambda: None, forget_all], ids="10")


def with_history(place, replica):
    store, other = fill(place.create(layout="0002"), ["a:1", "b:2"], 1), replica.create()
    for _ in range(4):
        assert audit(store).ok
    assert sync(store, other).ok
    return store, other


def own_file(place, ending):
    """One of the root's own. If it is a segment, another one follows it."""
    found, files = segments(place).values(), journal_files(place)
    heads = [head for head, *_ in found if head["root"] == str(place.location)]
    followed = {label for head in heads for label in head["after"]}
    return next(
        (name, data)
        for name, data in files.items()
        if ending_of(name) == ending and copy_of(name) == heads[0]["copy"]
        if ending != SEGMENT or label_of(name) in followed
    )


def mend_and_compare(place, replica, ending, harm, forget):
    store, other = with_history(place, replica)
    before = whole_segments(place)
    harm(place, *own_file(place, ending))
    forget()
    assert faults(store) == DAMAGED
    assert "journal-damaged" in concerns(store, replicas=[other])
    with pytest.raises(CorruptObjectError, match="may lack events"):
        list(events(store))
    assert repair(store, other).ok and audit(store).ok
    assert before.items() <= whole_segments(place).items()
    forget_all()
    assert concerns(store) == set()


@harms
@with_and_without_index
@pytest.mark.parametrize("ending", [SEGMENT, MERGED])
def test_a_repair_restores_a_file(local, replica, request, ending, harm, forget):
    if ending == MERGED:
        request.getfixturevalue("eager")
    mend_and_compare(local, replica, ending, harm, forget)


@pytest.mark.on_azure
def test_a_repair_restores_a_file_in_a_bucket(bucket, replica):
    mend_and_compare(bucket, replica, SEGMENT, flip, forget_all)


@pytest.mark.posix
def test_a_bad_sector_is_damage_too(local, replica, monkeypatch):
    def spoil(place, name, data):
        bad_sector(monkeypatch, place.location / name)

    mend_and_compare(local, replica, SEGMENT, spoil, forget_all)


@harms
def test_a_snapshot_is_made_again_since_it_only_repeats_the_segments(local, replica, eager, harm):
    store, _ = with_history(local, replica)
    before = answers(store)
    harm(local, *own_file(local, SNAPSHOT))
    forget_all()
    assert answers(store) == before and audit(store).ok
    assert whole_segments(local) and own_file(local, SNAPSHOT)


def test_the_loss_of_the_newest_segment_is_remembered_by_the_next(local):
    store = fill(local.create(), ["a:1"], 1)
    assert audit(store).ok
    older = journal_files(local)
    assert audit(store).ok
    local.delete(*journal_files(local).keys() - older.keys())
    assert faults(store) == DAMAGED
    forget_all()
    assert faults(store) == DAMAGED


def test_accepting_a_gap_keeps_what_the_index_knew_and_excuses_no_later_one(local):
    store = fill(local.create(layout="0002"), ["a:1", "b:2"], 1)
    assert audit(store).ok
    local.delete(*journal_files(local))
    assert not audit(store, older_than=86400).ok
    assert audit(store, older_than=86400, accept_gaps=True).ok
    forget_all()
    assert concerns(store) == set() and list(events(store))
    local.delete("b:2")
    forget_all()
    assert faults(store) == {"b:2": {"object-vanished"}}
    flip(local, *own_file(local, SEGMENT))
    assert faults(store)[""] == {"journal-damaged"}


def test_files_do_not_pile_up_after_a_gap(local, eager):
    store = fill(local.create(), ["a:1"], 1)
    for _ in range(12):
        assert audit(store).ok
    for name in journal_files(local):
        if ending_of(name) == MERGED:
            local.delete(name)
    for _ in range(8):
        assert audit(store, accept_gaps=True).ok
        assert len(journal_files(local)) <= 4


@harms
@with_and_without_index
def test_a_root_without_its_marker_still_knows_its_holdings(local, replica, harm, forget):
    store, other = with_history(local, replica)
    harm(local, MARKER, (local.location / MARKER).read_bytes())
    local.delete("b:2")
    forget()
    assert faults(store) == DAMAGED | {"b:2": {"object-vanished"}}
    assert "journal-unmarked" in concerns(store)
    if harm is delete:
        store.upgrade(journal=True)
    assert repair(store, other).ok and audit(store).ok
    forget_all()
    assert concerns(store) == set() and status(store).local_journal is None


@harms
@pytest.mark.parametrize("is_accepted", [False, True])
def test_a_removal_record_that_has_lost_lines_is_a_concern(local, replica, harm, is_accepted):
    store, other = fill(local.create(), versions=1), replica.create()
    store.purge("b:2", reason="asked")
    assert audit(store).ok and sync(store, other).ok
    (file,) = local.location.glob("ocflstore-removals-*")
    data = file.read_bytes()
    harm(local, file.name, data)
    forget_all()
    assert concerns(store) & {"record-damaged", "record-lost"}
    assert "record-lost" in faults(store)[""]
    if is_accepted:
        assert "record-lost" not in faults(store, accept_gaps=True).get("", ())
    else:
        assert repair(store, other).ok and data in file.read_bytes()
        # Half a line might be what is left of another removal, so it stays for a person to see.
        assert faults(store) == ({"": {"record-damaged"}} if harm is truncate else {})


def test_a_merged_file_with_other_bytes_displaces_no_segment(local):
    store = fill(local.create(), ["a:1"], 1)
    assert audit(store).ok and audit(store).ok
    files = journal_files(local)
    copy, holds = copy_of(min(files)), {label_of(name): len(files[name]) for name in files}
    head = head_for(copy, type="merged", holds=holds)
    local.write(*packed(copy, head, bytes(sum(holds.values())), MERGED))
    audit(store, older_than=1e12, scan=False)
    assert files.items() <= journal_files(local).items()


def test_a_file_of_a_later_format_is_refused_and_kept(local):
    store, copy = local.create(), "00000001.00000002"
    local.write(*packed(copy, head_for(copy, format=2), b""))
    before = local.all_files()
    with pytest.raises(RefusedError, match="later release"):
        audit(store)
    assert local.all_files() == before
