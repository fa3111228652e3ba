"""Damage that lies between a removal, a draft and the checks."""

import pytest

from ocflstore import audit, repair, status
from support.copies import ONE, carried_out, codes, synced
from support.files import cli, contents
from support.jobs import run, statuses


@pytest.mark.parametrize("data", [b"", b"a:1", b"a:1 1 and more"])
@pytest.mark.parametrize("is_ahead", [False, True])
def test_a_file_of_another_size_makes_no_good_copy(copies, data, is_ahead):
    main, replica, third = copies
    if is_ahead:
        replica.store.put(b"later", "a:1", name="later", merge=True)
    assert status(main.store, replicas=[replica.store], min_copies=2).below == 0
    replica.rot("a:1", data=data)
    assert status(main.store, replicas=[replica.store], min_copies=2).below == 1
    found = status(main.store, replicas=[replica.store, third.store], min_copies=2)
    assert (found.below, [copy.damaged for copy in found.copies]) == (0, [1, 0])


def test_a_cut_file_fails_the_command(pair):
    main, replica = pair
    replica.rot("a:1", data=b"")
    options = ["--replica", replica.place.location, "--min-copies", 2]
    assert "1 damaged" in cli("-r", main.place.location, "status", *options, expect=1).text


@pytest.mark.parametrize("is_name_used_again", [False, True])
def test_a_failure_follows_the_new_name_and_is_repaired_from_the_old(copies, is_name_used_again):
    main, replica, _ = copies
    main.rot("a:1")
    assert not audit(main.store).ok
    main.store.rename("a:1", "between")
    main.store.rename("between", "new")
    if is_name_used_again:
        main.store.put(b"another", "a:1", name="another")
    assert status(main.store, "new").checks.failing == status(main.store).checks.failing == 1
    assert statuses(audit, main.store, older_than=3600, max_bytes=0)["new"] == "invalid"
    assert statuses(repair, main.store, replica.store, ["new"]) == {"new": "repaired"}
    assert contents(main.store, "new", "v1") == {"file1": ONE}
    assert audit(main.store).ok and status(main.store).checks.failing == 0


@pytest.mark.parametrize("history", ["kept", "new", "of a purged namesake"])
def test_the_record_says_how_many_versions_a_renamed_object_had(copies, tmp_path, history):
    main, *_ = copies
    if "namesake" in history:
        main.store.put(b"other", "new", name="other")
        assert audit(main.store).ok
        main.store.purge("new")
    main.store.rename("a:1", "new")
    main.lose_head("new", 1)
    options = {"state": tmp_path / "new.db"} if history == "new" else {}
    for _ in range(2):
        assert codes(run(audit, main.store, **options)["new"])[0] == "version-lost"
    assert audit(main.store, forget=["new"], **options).ok and audit(main.store, **options).ok


def test_a_renamed_object_is_missed_although_its_old_name_is_in_use(copies):
    main, *_ = copies
    main.store.rename("a:1", "new")
    main.store.put(b"another", "a:1", name="another")
    main.place.delete("ne")
    assert statuses(audit, main.store) == {"a:1": "valid", "new": "vanished"}


def test_a_lost_draft_is_reported_until_it_is_restored(pair):
    replica, main = pair
    main.store.put(b"drafted", "a:1", name="new", merge=True, draft=True)
    assert audit(main.store).ok and synced(main, replica)["a:1"].ok
    main.place.delete(f"{main.store.path('a:1')}/extensions")
    for _ in range(2):
        assert codes(run(audit, main.store, older_than=3600)["a:1"]) == ["draft-lost"]
    assert repair(main.store, replica.store).ok and audit(main.store).ok


@pytest.mark.parametrize("end", ["commit", "discard", "rollback", "forget"])
def test_a_draft_that_has_ended_is_not_missed(copies, end):
    main, replica, _ = copies
    main.store.put(b"drafted", "a:1", name="new", merge=True, draft=True)
    assert synced(main, replica)["a:1"].ok and audit(main.store).ok and audit(replica.store).ok
    if end == "forget":
        main.place.delete(f"{main.store.path('a:1')}/extensions")
        assert not audit(main.store).ok and audit(main.store, forget=["a:1"]).ok
    else:
        main.store.discard("a:1") if end == "discard" else main.store.commit("a:1")
    if end == "rollback":
        main.store.rollback("a:1", 2)
    assert carried_out(main, replica)["a:1"].ok and audit(main.store).ok and audit(replica.store).ok


def test_committing_a_draft_names_a_damaged_file_that_stays_in_the_head(copies):
    main, *_ = copies
    main.store.put(b"drafted", "a:1", name="new", merge=True, draft=True)
    main.rot("a:1")
    findings = main.store.commit("a:1").findings
    assert [(finding.code, finding.path) for finding in findings] == [("damaged-content", "file1")]
