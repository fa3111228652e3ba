import io
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from ocflstore import (
    ConflictError,
    ObjectNotFoundError,
    OcflStoreError,
    PathNotFoundError,
    RefusedError,
    UsageError,
)
from support.files import ID, MIB, contents, noise
from support.places import LocalPlace


def stored_content(place):
    return sorted(data for path, data in place.files().items() if "/content/" in path)


def test_an_edit_is_one_version(store, folder):
    store.put(folder({"report.pdf": b"r", "draft.doc": b"d", "old/x": b"x"}), ID)
    source = folder({"small": b"s", "big": noise(9 * MIB)})
    with store.edit(ID, message="Corrections", expect_head="v1") as edit:
        edit.add("bytes", b"b")
        with io.BytesIO(b"stream") as stream:
            edit.add("stream", stream)
        edit.add("small", source / "small")
        edit.add("big", source / "big")
        (source / "small").unlink()
        edit.rename("report.pdf", "final/")
        edit.rename("old", "new")
        edit.remove("draft.doc")
    assert edit.result.version == "v2"
    assert contents(store) == {
        "bytes": b"b",
        "stream": b"stream",
        "small": b"s",
        "big": noise(9 * MIB),
        "final/report.pdf": b"r",
        "new/x": b"x",
    }
    with pytest.raises(UsageError):
        edit.add("late", b"")


def test_only_the_final_state_is_stored(place, store):
    with store.edit(ID) as edit:
        edit.add("A", b"same")
        edit.add("B", b"same")
        edit.add("A", b"other")
        edit.add("brief", b"gone")
        edit.remove("brief")
    assert contents(store) == {"A": b"other", "B": b"same"}
    assert stored_content(place) == [b"other", b"same"]


def test_a_failed_edit_leaves_the_object_as_it_was(place, store, folder):
    store.put(folder({"a": b"1", "b": b"2"}), ID)
    before = place.files()
    for error, step in [
        (ZeroDivisionError, lambda edit: 1 / 0),
        (PathNotFoundError, lambda edit: edit.remove("nothing")),
        (PathNotFoundError, lambda edit: edit.remove("")),
        (ConflictError, lambda edit: edit.rename("a", "b")),
        (RefusedError, lambda edit: edit.add("a/x", b"")),
        (RefusedError, lambda edit: edit.add("../x", b"")),
        (UsageError, lambda edit: edit.add("x", "text")),
    ]:
        with pytest.raises(error), store.edit(ID) as edit:
            edit.add("new", b"3")
            step(edit)
    assert place.files() == before


def test_a_replaced_base_of_the_same_number_is_a_conflict(store):
    store.put(b"1", ID, name="a")
    with pytest.raises(ConflictError), store.edit(ID) as edit:
        edit.add("b", b"2")
        store.purge(ID)
        store.put(b"other", ID, name="a")
    assert contents(store) == {"a": b"other"}


def test_revert_copies_no_content(place, store, folder):
    store.put(folder({"a": b"1", "s/b": b"2"}), ID)
    store.put(folder({"a": b"3", "s/c": b"4"}), ID)
    before = stored_content(place)
    with store.edit(ID) as edit:
        edit.revert("v1", ["s"])
    assert contents(store) == {"a": b"3", "s/b": b"2"}
    with store.edit(ID) as edit:
        edit.revert(1)
    assert contents(store) == {"a": b"1", "s/b": b"2"}
    assert stored_content(place) == before


def test_purge_takes_one_object_and_its_empty_folders(place, store):
    store.put(b"1", "abcd", name="a")
    before = place.files()
    store.put(b"2", "abcdef", name="odd\r name ")
    place.write("ab/cd/ef/obj/inventory.json", b"damaged")
    store.purge("abcdef")
    assert place.files() == before
    with pytest.raises(ObjectNotFoundError):
        store.purge("abcdef")


def test_upgrade(place):
    store = place.create(spec="1.0")
    for name in ("one", "two"):
        store.put(b"1", name, name="a")
    assert [(r.id, r.version) for r in store.upgrade(["one"])] == [("one", "v2")]
    assert (store.object("one").info().spec, store.object("two").info().spec) == ("1.1", "1.0")
    assert {r.id: r.changed for r in store.upgrade()} == {"one": False, "two": True}
    assert not [path for path in place.files() if path.endswith("_1.0")]
    assert contents(store, "two") == {"a": b"1"}
    place.assert_sound()


paths = st.sampled_from(["a", "b", "a/x", "d/x", "d/y", "d"])
steps = st.one_of(
    st.tuples(st.just("add"), paths, st.sampled_from([b"", b"1", b"2"])),
    st.tuples(st.just("remove"), paths),
    st.tuples(st.just("rename"), paths, paths),
)


def modelled(files, step):
    """The files after one step, or None if it must be refused."""
    kind, path, *rest = step
    if kind == "add":
        return {**files, path: rest[0]}
    chosen = [path] if path in files else [name for name in files if name.startswith(path + "/")]
    others = {name: data for name, data in files.items() if name not in chosen}
    if not chosen:
        return None
    if kind == "remove":
        return others
    moved = {rest[0] + name[len(path) :]: files[name] for name in chosen}
    if any((new + "/").startswith(name + "/") for new in moved for name in others):
        return None
    return {**others, **moved}


class Edits(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.scratch = Path(tempfile.mkdtemp())
        self.place = LocalPlace(self.scratch)
        self.store = self.place.create()
        self.history = []

    def record(self, files):
        if self.history[-1:] != [files]:
            self.history.append(files)

    @rule(plan=st.lists(steps, min_size=1, max_size=4))
    def edit(self, plan):
        files = self.history[-1] if self.history else {}
        for step in plan:
            files = None if files is None else modelled(files, step)
        possible = files is not None and bool(files or self.history)
        possible = possible and not any(b.startswith(a + "/") for a in files for b in files)
        try:
            with self.store.edit(ID) as edit:
                for kind, *arguments in plan:
                    getattr(edit, kind)(*arguments)
        except OcflStoreError:
            assert not possible
        else:
            assert possible
            self.record(files)

    @precondition(lambda self: self.history)
    @rule(choice=st.integers(0, 9))
    def revert(self, choice):
        index = choice % len(self.history)
        with self.store.edit(ID) as edit:
            edit.revert(index + 1)
        self.record(self.history[index])

    @invariant()
    def every_version_matches(self):
        assert (ID in self.store) == bool(self.history)
        if self.history:
            versions = [entry.version for entry in self.store.object(ID).log()]
            assert [contents(self.store, ID, version) for version in versions] == self.history

    def teardown(self):
        self.place.assert_sound()
        shutil.rmtree(self.scratch)


TestEdits = Edits.TestCase
TestEdits.settings = settings(max_examples=30, stateful_step_count=15)
