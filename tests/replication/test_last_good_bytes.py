"""A job deletes only what a person has named, or what it has just read elsewhere in that copy."""

import pytest

from ocflstore import audit, events, repair, status
from support.copies import ONE, TWO, carried_out, codes, follow_advice, synced
from support.files import contents
from support.jobs import everything, run, statuses


def test_a_successor_is_healed_from_the_copy_under_its_old_name(pair):
    main, replica = pair
    main.store.rename("a:1", "new")
    assert synced(main, replica)["a:1"].status == "pending"
    main.rot("new"), replica.rot("new")
    item = carried_out(main, replica)["a:1"]
    assert (item.status, codes(item)) == ("removed", ["healed"]) and "a:1" not in replica.store
    assert contents(replica.store, "new", "v1") == {"file1": ONE}
    assert repair(main.store, replica.store).ok and everything(main.store) == everything(
        replica.store
    )


def test_an_old_copy_stays_while_its_successor_cannot_be_made_whole(copies):
    main, replica, third = copies
    main.store.rename("a:1", "new")
    main.store.put(b"later", "new", name="later", merge=True)
    synced(main, replica), synced(main, third)
    for each in (main, replica):
        each.rot("new", "v3/content/later")
    assert carried_out(main, replica)["a:1"].error == "corrupt_object" and "a:1" in replica.store
    assert repair(replica.store, third.store, ["new"]).ok
    assert carried_out(main, replica)["a:1"].status == "removed"


def test_what_only_the_old_copy_has_beside_its_versions_is_not_lost(copies):
    main, replica, _ = copies
    main.store.rename("a:1", "new")
    replica.rot("a:1", "logs/note.txt", b"only here")
    replica.rot("a:1", "v1/content/stray", b"a stray")
    assert "move it away" in carried_out(main, replica)["a:1"].message and replica.has(b"a stray")
    replica.place.delete(f"{replica.store.path('a:1')}/v1/content/stray")
    assert carried_out(main, replica)["a:1"].status == "removed"
    assert replica.place.all_files()[f"{replica.store.path('new')}/logs/note.txt"] == b"only here"


REMOVALS = {
    "rename": lambda store: store.rename("a:1", "new"),
    "purge": lambda store: store.purge("a:1"),
    "erasure": lambda store: store.erase("a:1", ["file1"]),
    "rollback": lambda store: store.rollback("a:1", 1),
}


@pytest.mark.parametrize("work", ["draft", "version", "version draft"])
@pytest.mark.parametrize("name", REMOVALS)
@pytest.mark.slow
def test_work_that_only_the_replica_has_stays_until_a_person_acts(copies, name, work):
    main, replica, _ = copies
    for kind in work.split():
        replica.store.put(b"own work", "a:1", name=kind, merge=True, draft=kind == "draft")
    REMOVALS[name](main.store)
    item = carried_out(main, replica)["a:1"]
    assert not item.ok and replica.has(b"own work")
    assert status(main.store, replicas=[replica.store]).copies[0].pending == 1
    text = " ".join([item.message, *(finding.message for finding in item.findings)])
    assert f"the {name} of 'a:1'" in text and ("(v3)" in text) == ("version" in work)
    assert ("draft" in text) >= ("draft" in work)
    follow_advice(item, "--yes")
    assert carried_out(main, replica)["a:1"].status == "removed"
    assert everything(replica.store) == everything(main.store)
    assert status(main.store, replicas=[replica.store]).copies[0].pending == 0


@pytest.mark.parametrize("reason", [None, "private"])
def test_a_later_restoration_wins_and_every_copy_hears_of_it(copies, reason):
    main, replica, third = copies
    main.store.purge("a:1", reason=reason)
    assert carried_out(main, replica)["a:1"].status == "removed"
    assert repair(replica.store, third.store, ["a:1"]).ok
    assert carried_out(main, replica)["a:1"].status == "extra" and replica.has(ONE)
    assert "restoration" in {event.type for event in events(main.store, "a:1")}
    assert carried_out(main, third)["a:1"].status == "extra"
    assert statuses(repair, main.store, third.store)["a:1"] == "repaired"
    # A removal that knows of the restoration is the later one, in the same second too.
    main.store.purge("a:1", reason=reason)
    assert carried_out(main, replica)["a:1"].status == "removed" and not replica.has(ONE)


@pytest.mark.parametrize("wish", ["keep", "remove"])
def test_a_removal_and_a_restoration_that_know_nothing_of_each_other_wait(copies, wish):
    main, replica, third = copies
    replica.store.purge("a:1", reason="private")
    assert repair(replica.store, third.store, ["a:1"]).ok
    main.store.purge("a:1", reason="still private")
    item = carried_out(main, replica)["a:1"]
    assert (item.status, item.error) == ("pending", "refused") and replica.has(ONE)
    if wish == "keep":
        assert repair(replica.store, main.store, ["a:1"]).ok
    else:
        replica.store.purge("a:1", reason="private after all")
    assert all(item.ok for item in carried_out(main, replica).values())
    assert replica.has(ONE) == (wish == "keep")


def test_reconciling_names_what_the_head_lacks(copies):
    main, replica, _ = copies
    main.store.put(b"ours", "a:1", name="ours", merge=True)
    replica.store.put(b"theirs", "a:1", name="-their file", merge=True)
    item = run(repair, main.store, replica.store, ["a:1"], reconcile=True)["a:1"]
    assert (item.status, codes(item)) == ("reconciled", ["not-in-head"])
    follow_advice(item)
    files = {"file1": ONE, "file2": TWO, "ours": b"ours", "-their file": b"theirs"}
    assert contents(main.store, "a:1") == files


@pytest.mark.parametrize("names", ["a:1 b c", "a:1 b a:1", "a:1 b c a:1 d"])
def test_any_chain_of_names_reaches_the_replica_in_one_run(copies, names):
    main, replica, _ = copies
    first, *others = names.split()
    for old, new in zip([first, *others], others, strict=False):
        main.store.rename(old, new)
    if "a:1" not in main.store:
        main.store.put(b"another", "a:1", name="another")
    assert all(item.ok for item in carried_out(main, replica).values())
    assert everything(replica.store) == everything(main.store) and audit(replica.store).ok
    assert {item.status for item in synced(main, replica).values()} == {"unchanged"}


AGAIN = {
    "erase another version": lambda store: (store.commit("a:1"), store.erase("a:1", ["file1"])),
    "erase from the draft": lambda store: (store.commit("a:1"), store.erase("a:1", ["other"])),
    "discard": lambda store: (
        store.discard("a:1"),
        store.put(b"drafted", "a:1", name="again", merge=True, draft=True),
    ),
    "purge": lambda store: (store.purge("a:1"), store.put(b"drafted", "a:1", name="again")),
}


@pytest.mark.parametrize("name", AGAIN)
def test_what_is_to_be_copied_again_stays_while_the_source_s_copy_is_damaged(copies, folder, name):
    main, replica, _ = copies
    main.store.put(folder({"new": b"drafted", "other": b"other"}), "a:1", merge=True, draft=True)
    synced(main, replica)
    AGAIN[name](main.store)
    (path,) = (path for path, data in main.place.all_files().items() if data == b"drafted")
    main.place.write(path, b"harmed!")
    assert carried_out(main, replica)["a:1"].error == "corrupt_object" and replica.has(b"drafted")
    repair(main.store, replica.store)
    assert carried_out(main, replica)["a:1"].ok
    assert everything(replica.store) == everything(main.store)
