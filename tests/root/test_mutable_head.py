"""Extension 0005, as other tools write it and as it may be damaged."""

import pytest

from ocflstore import CorruptObjectError, RefusedError, Store
from support.files import corpus, read_folder, writable_copy

EXTENSION = "extensions/0005-mutable-head"
FAULTS = {
    "inventory": [{"head/inventory.json": None}, {"head": None}],
    "revisions": [
        {"revisions": None},
        {"revisions/r2": None, "revisions/r1": b"r1"},
        {"revisions/r2": b"r2\n"},
        {"revisions/two": b"two"},
    ],
    "base": [
        {"root-inventory.json.sha512": None},
        {"root-inventory.json.sha512": b"0" * 128 + b"  inventory.json\n"},
    ],
    "content": [{"head/content/r1/stray": b"1"}],
    "structure": [{"notes.txt": b"1"}],
}


def with_draft(place):
    place.upload(corpus("ocfl-roots/java-mutable1"))
    store = place.open()
    (object_id,) = store
    return store, object_id, f"{store.path(object_id)}/{EXTENSION}"


@pytest.mark.parametrize(
    ("rule", "changes"), [(rule, each) for rule, cases in FAULTS.items() for each in cases]
)
def test_each_rule_has_a_finding(local, rule, changes):
    store, object_id, folder = with_draft(local)
    assert next(store.validate([object_id])).valid
    for name, data in changes.items():
        local.delete(f"{folder}/{name}") if data is None else local.write(f"{folder}/{name}", data)
    verdict = next(store.validate([object_id]))
    assert {f.code for f in verdict.findings if f.severity == "error"} == {f"mutable-head-{rule}"}


def test_a_version_out_of_step(tmp_path):
    root = writable_copy(corpus("ocfl-roots/java-mutable1"), tmp_path / "root")
    store = Store.open(root)
    (object_id,) = store
    draft = root / store.path(object_id) / "extensions"
    draft.rename(tmp_path / "aside")
    store.put(b"1", object_id, name="a", merge=True)
    (tmp_path / "aside").rename(draft)
    codes = {finding.code for finding in next(store.validate([object_id])).findings}
    assert codes >= {"mutable-head-version", "mutable-head-base"}


def test_a_lost_inventory_is_not_the_absence_of_a_draft(place, tmp_path):
    store, object_id, folder = with_draft(place)
    place.delete(f"{folder}/head/inventory.json")
    before = place.files()
    with pytest.raises(CorruptObjectError, match="no inventory"):
        store.get(object_id, tmp_path / "out")
    for dry_run in (False, True):
        with pytest.raises(RefusedError, match="mutable HEAD"):
            store.put(b"1", object_id, name="a", dry_run=dry_run)
    assert place.files() == before
    assert store.get(object_id, tmp_path / "out", version=1).files == len(
        read_folder(tmp_path / "out")
    )
