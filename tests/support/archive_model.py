"""An archive's life as a state machine: operations, mixed with damage. Every success must be true.

The oracle is `deposits`: what each version holds, by its message. `copies_model` has the rules for
removals that take their time to reach the other copies. To run both for long:

    cd tests && python -m support.archive_model --minutes 60 [--s3]
"""

import argparse
import hashlib
import io
import itertools
import os
import re
import shutil
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

import ocflstore
from ocflstore import OcflStoreError

from . import advice, servers
from .copies_model import NAMES, ROUTES, SIDES, Copies
from .files import make_folder, read_folder
from .places import LocalPlace, S3Place
from .raw import FACTS, raw_objects

DAY = 86400


class Deposits(dict):
    def __missing__(self, message):
        assert message.startswith("An empty version, for the first draft to follow")
        return {}


class _Large(bytes):
    def __repr__(self):
        return "LARGE"


LARGE = _Large(b"four" * 270_000)
ALL_IDS = ("a:1", "b:2")
IDS = st.sampled_from(ALL_IDS)
BLOBS = st.sampled_from([b"one", b"two", b"six", b"three", b"", b"seven", LARGE])
PATHS = st.sampled_from(["a", "b", "d/c"])
STATES = st.dictionaries(PATHS, BLOBS, min_size=1)
PICKS = st.integers(0, 60)
HARMS = st.sampled_from(["flip", "cut", "delete"])
MISHAPS = st.sampled_from([None, "copy", "flip", "delete"])
LAYOUTS = st.sampled_from([("pairtree", {}), ("0004", {"tupleSize": 2}), ("0002", {})])


def _folder_of(object_id):
    """A pattern for the files of the object, in any of the layouts."""
    digest = hashlib.sha256(object_id.encode()).hexdigest()
    return rf"({object_id[0]}\+/|{object_id}/|(\w\w/)+{digest}/)"


class Archive(RuleBasedStateMachine):
    def __init__(self, new_place, counts):
        super().__init__()
        self.counts = counts
        self.stack = ExitStack()
        self.scratch = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.places = {side: new_place(self.scratch) for side in NAMES}
        self.history = self.scratch / "audit.db"
        self.numbers = itertools.count()
        self.deposits = Deposits()
        self.audited = {}  # by id: when, and with which history
        self.stored = defaultdict(set)  # by id, the deposits that the root has ever had
        self.rewritten = set()
        self.removed = set()  # in any copy
        self.backup = None
        self.harmed = set()  # the ids whose failures have a cause
        self.offset = 0
        homes = dict.fromkeys(("XDG_CACHE_HOME", "XDG_STATE_HOME"), str(self.scratch))
        self.stack.enter_context(mock.patch.dict(os.environ, homes))
        clock = time.time
        self.stack.enter_context(mock.patch("time.time", lambda: clock() + self.offset))

    def teardown(self):
        self.stack.close()

    @initialize(
        layout=LAYOUTS, state=STATES, spec=st.sampled_from(["1.1", "1.0"]), copy=st.booleans()
    )
    def begin(self, layout, state, spec, copy):
        options = {"layout": layout[0], "layout_options": layout[1], "spec": spec, "jobs": 1}
        self.stores = {side: place.create(**options) for side, place in self.places.items()}
        self.put("a:1", state, False, "sha512")
        if copy:
            self.sync_all()
            self.audit(0)
        self.back_up()

    # What is really there.

    def objects(self, side="root"):
        found = {}
        for item in raw_objects(self.places[side].all_files()):
            assert found.setdefault(item.id or item.folder, item) is item, "two objects, one id"
        return found

    def head_state(self, object_id):
        """What the last version with a sound inventory was given."""
        item = self.objects().get(object_id)
        names = ["", *(f"v{number}" for number in range(1, 60))]
        found = [inventory for name in names if item and (inventory := item.inventory(name))]
        last = max(found, key=lambda inventory: len(inventory["versions"]), default=None)
        return dict(self.deposits[last["versions"][last["head"]]["message"]]) if last else {}

    def is_true(self, item):
        return item.is_sound() and all(
            item.stored(number) == self.deposits[message]
            for number, message in enumerate(item.history, 1)
        )

    def is_harmed(self, object_id=None):
        """Without an id, whether any object is."""
        return object_id in self.harmed if object_id in ALL_IDS else bool(self.harmed)

    def harm(self, paths):
        """A file of the root itself bears on every object."""
        for path in paths:
            owners = [i for i in ALL_IDS if re.match(_folder_of(i), path)]
            self.harmed.update(owners or ALL_IDS)

    def sound_content(self):
        return {
            (side, object_id, item.files[item.inventory()["manifest"][digest][0]])
            for side in self.places
            for object_id, item in self.objects(side).items()
            for digest in item.sound_content()
        }

    @contextmanager
    def attempt(self, name, object_id=None, may_fail=False, may_delete=None):
        """An operation may fail only after harm to its object, and never destroys sound content."""
        before = self.sound_content()
        try:
            yield
            self.counts[name] += 1
        except OcflStoreError:
            self.counts[f"{name} (refused)"] += 1
            if not (self.is_harmed(object_id) or may_fail):
                raise
        gone = {entry[:2] for entry in before - self.sound_content()}
        assert gone <= {may_delete}, "content was destroyed"
        for name, item in self.objects().items():
            self.stored[name].update(item.history)

    def run_job(self, job, *arguments, **options):
        items = []
        summary = job(*arguments, on_item=items.append, **options)
        assert "internal" not in [item.error for item in items], items
        assert all(self.is_harmed(item.id) for item in summary.failures), summary.failures
        self.counts.update(f"{job.__name__}: {item.status}" for item in items)
        return summary, items

    # Deposits.

    def expect(self, state):
        message = f"deposit {next(self.numbers)}"
        self.deposits[message] = state
        return message

    def check_deposit(self, result, state, given):
        item = self.objects()[result.id]
        assert result.version == f"v{len(item.history)}"
        assert self.deposits[item.history[-1]] == state
        stored, named = item.stored(len(item.history)), {f.path for f in result.findings}
        for path, data in state.items():
            found = stored[path]
            is_unread = not getattr(result, "verified", True) and found is not None
            if path in given:
                assert found == data or (is_unread and len(found) == len(data)), "not stored"
            else:
                assert found == data or is_unread or path in named, "damage passed over"
            if found == data:
                assert self.stores["root"].object(result.id).read(path) == data

    def new_folder(self, files):
        return make_folder(self.scratch / f"folder-{next(self.numbers)}", files)

    @rule(
        object_id=IDS,
        files=STATES,
        merge=st.booleans(),
        digest=st.sampled_from(["sha512", "sha256"]),
        preserve=st.just(False) | st.just(hasattr(ocflstore, "events")),
    )
    def put(self, object_id, files, merge, digest, preserve=False):
        state = (self.head_state(object_id) if merge else {}) | files
        options = {"merge": merge, "digest": digest, "message": self.expect(state)}
        source, moment = self.new_folder(files), 1_500_000_000 + next(self.numbers)
        for path in files:
            os.utime(source / path, (moment, moment))
        options |= {"preserve": True} if preserve else {}
        with self.attempt("put --preserve" if preserve else "put", object_id):
            result = self.stores["root"].put(source, object_id, **options)
            self.check_deposit(result, state, files)
            if preserve:
                self.stores["root"].get(object_id, out := self.new_folder({}))
                assert {(out / path).stat().st_mtime for path in files} == {moment}

    @rule(object_id=IDS)
    def put_again(self, object_id):
        if state := self.head_state(object_id):
            self.put(object_id, state, False, "sha512")

    @rule(object_id=IDS, path=PATHS, data=BLOBS)
    def put_stream(self, object_id, path, data):
        state = self.head_state(object_id) | {path: data}
        options = {"merge": True, "allow_empty": True, "message": self.expect(state)}
        with self.attempt("put a stream", object_id):
            result = self.stores["root"].put(io.BytesIO(data), object_id, name=path, **options)
            self.check_deposit(result, state, [path])

    @rule(object_id=IDS, path=PATHS, data=BLOBS, gone=PATHS)
    def edit(self, object_id, path, data, gone):
        before = self.head_state(object_id)
        state = {name: before[name] for name in before if name != gone} | {path: data}
        with self.attempt("edit", object_id):
            with self.stores["root"].edit(object_id, message=self.expect(state)) as edit:
                if gone in before:
                    edit.remove(gone)
                edit.add(path, data)
            self.check_deposit(edit.result, state, [path])

    @precondition(lambda self: hasattr(ocflstore, "DiscardResult"))
    @rule(
        object_id=IDS,
        revisions=st.lists(st.tuples(STATES, st.booleans(), MISHAPS), min_size=1, max_size=3),
        is_kept=st.booleans(),
    )
    def draft(self, object_id, revisions, is_kept):
        """From its first revision to its end, with copies, damage and repairs on the way."""
        store, state = self.stores["root"], self.head_state(object_id)
        with self.attempt("draft", object_id):
            try:
                for files, merge, mishap in revisions:
                    state = (state if merge else {}) | files
                    source = self.new_folder(files)
                    store.put(source, object_id, merge=merge, draft=True, message="a draft")
                    self.check_draft("root", object_id, state)
                    if mishap and not self.is_harmed(object_id):
                        self.copy_draft(object_id, state, mishap)
                if is_kept:
                    result = store.commit(object_id, message=self.expect(state))
                    self.check_deposit(result, state, [])
            finally:
                with suppress(OcflStoreError):
                    store.discard(object_id)
        if not self.is_harmed(object_id):
            assert not self.draft_files("root", object_id)
            if any(mishap for _, _, mishap in revisions):
                self.sync()
                assert not self.draft_files("replica", object_id)

    def draft_files(self, side, object_id):
        paths = (p for p in self.places[side].all_files() if re.match(_folder_of(object_id), p))
        return sorted(path for path in paths if "0005-mutable-head" in path)

    def check_draft(self, side, object_id, state):
        with suppress(*[OcflStoreError] * self.is_harmed(object_id)):
            stored = self.places[side].open().object(object_id)
            assert {p: stored.read(p) for p in stored.files() if p != FACTS} == state

    def copy_draft(self, object_id, state, mishap):
        root, replica = self.stores["root"], self.stores["replica"]
        self.run_job(ocflstore.sync, root, replica)
        self.check_draft("replica", object_id, state)
        place = self.places["root"]
        names = self.draft_files("root", object_id)
        if names and mishap != "copy":
            name = names[len(state) * 7 % len(names)]
            place.write(name, b"harm") if mishap == "flip" else place.delete(name)
            self.run_job(ocflstore.repair, root, replica)
            self.check_draft("root", object_id, state)
            assert all(verdict.valid for verdict in root.validate([object_id]))

    @rule(object_id=IDS, pick=PICKS)
    def revert(self, object_id, pick):
        if (item := self.objects().get(object_id)) and item.history:
            number = pick % len(item.history)
            state = self.deposits[item.history[number]]
            with self.attempt("revert", object_id):
                with self.stores["root"].edit(object_id, message=self.expect(state)) as edit:
                    edit.revert(number + 1)
                self.check_deposit(edit.result, state, [])

    @rule(object_id=IDS, files=st.none() | STATES)
    def ingest(self, object_id, files):
        source = self.scratch / f"drop-{object_id[0]}" / object_id
        if files or not source.exists():
            shutil.rmtree(source, ignore_errors=True)
            make_folder(source, files or {"a": b"one"})
        state = read_folder(source)
        options = {
            "trust_mtime": True,
            "cache": self.scratch / "cache",
            "message": self.expect(state),
        }
        with self.attempt("ingest", object_id):
            _, (item,) = self.run_job(
                ocflstore.ingest, self.stores["root"], source.parent, **options
            )
            if item.ok and item.put:
                self.check_deposit(item.put, state, state)

    # Reading and checking.

    @rule(side=SIDES, object_id=IDS, pick=st.none() | PICKS)
    def get(self, side, object_id, pick):
        item, out = self.objects(side).get(object_id), self.new_folder({})
        history = item.history if item else []
        number = None if pick is None or not history else pick % len(history) + 1
        with self.attempt("get", object_id, may_fail=item is None):
            self.stores[side].get(object_id, out, version=number)
            assert read_folder(out) == self.deposits[history[(number or 0) - 1]]

    @rule(side=SIDES)
    def validate(self, side):
        with self.attempt("validate"):
            *verdicts, whole = self.stores[side].validate()
            found = {item.folder: item for item in self.objects(side).values()}
            assert all(self.is_true(found[each.path]) for each in verdicts if each.valid)
            assert not whole.valid or all(map(self.is_true, found.values()))
            assert all(each.valid or self.is_harmed(each.id) for each in (*verdicts, whole))

    @rule(days=st.sampled_from([0, 90]))
    def audit(self, days):
        with self.attempt("audit"):
            now, store = time.time(), self.stores["root"]
            summary, items = self.run_job(
                ocflstore.audit, store, state=self.history, older_than=days * DAY
            )
            found = self.objects()
            for object_id in {item.id for item in items if item.status == "valid"}:
                assert self.is_true(found[object_id])
                seen = self.audited.get(object_id, (0, []))[1]
                assert len(found[object_id].history) >= len(seen) or object_id in self.rewritten
                self.audited[object_id] = (now, found[object_id].history)
            for object_id in found.keys() | self.audited.keys() if summary.ok else ():
                is_explained = object_id in self.rewritten or self.is_wreck_of(object_id, found)
                assert object_id in found or is_explained, "it has vanished"
                if object_id in found and found[object_id].history:
                    if object_id in self.rewritten and object_id not in self.audited:
                        continue
                    when, seen = self.audited[object_id]
                    assert seen == found[object_id].history, "a change was not checked"
                    assert now - days * DAY - 60 <= when <= now + 60, "it was due"

    def is_wreck_of(self, object_id, found):
        """Damage between two checks may go unseen until the object is due."""
        return self.stores["root"].path(object_id) in found

    @rule(path=PATHS)
    def find(self, path):
        if hasattr(ocflstore, "status"):  # the first release lacks it
            with self.attempt("find"):
                found = {(file.id, file.version) for file in self.stores["root"].find(f"/{path}")}
                for item in filter(self.is_true, self.objects().values()):
                    head = (item.id, f"v{len(item.history)}")
                    assert (head in found) == (path in self.deposits[item.history[-1]])

    @rule()
    def status(self):
        if hasattr(ocflstore, "status"):
            with self.attempt("status"):
                root, *replicas = self.stores.values()
                found = ocflstore.status(root, replicas=replicas, min_copies=3)
                for item in () if found.below else filter(self.is_true, self.objects().values()):
                    for copy in (self.objects(side)[item.id] for side in NAMES[1:]):
                        if copy.history:
                            assert copy.history[: len(item.history)] == item.history
                            sizes = [each.content_size() for each in (copy, item)]
                            is_passing = len(copy.history) > len(item.history)
                            assert is_passing or sizes[0] == sizes[1], "a cut file was counted"

    # The verdict. The first two releases lack it.

    def verdict(self):
        root, *replicas = self.stores.values()
        return ocflstore.status(root, replicas=replicas)

    def paste(self, command):
        """The rule for the audit must hear of these checks too."""
        now, before = time.time(), self.objects()
        records = advice.paste(command, "--json").records
        after = self.objects()
        for object_id in before.keys() & ALL_IDS:
            old = before[object_id].history
            if object_id not in after or after[object_id].history[: len(old)] != old:
                self.forget_audit(object_id)
        if command.startswith(f"ocflstore audit --root {self.places['root'].location} "):
            for record in records:
                if record.get("status") == "valid":
                    self.audited[record["id"]] = (now, after[record["id"]].history)

    def whole(self, side):
        """By id, the deposits that this copy can give back."""
        return {i: set(x.history) for i, x in self.objects(side).items() if self.is_true(x)}

    @precondition(lambda self: hasattr(ocflstore, "Concern"))
    @rule(audits_first=st.booleans())
    def follow_advice(self, audits_first):
        for place in self.places.values() if audits_first else ():
            self.paste(f"ocflstore audit --root {place.location} --older-than 0s")
        before = [self.whole(side) for side in NAMES]
        content = self.sound_content()
        try:
            status = advice.follow(self.verdict, self.paste)
        except OcflStoreError:
            assert self.harmed
            return
        gone = {object_id for _, object_id, _ in content - self.sound_content()}
        assert gone <= self.removed, "advice destroyed content"
        advice.assert_at_an_end(status)
        self.counts.update(f"advice: {x}" for x in [x.code for x in status.concerns] or ["good"])
        after = [self.objects(side) for side in NAMES]
        for object_id in ALL_IDS:
            had = [each[object_id] for each in before if object_id in each]
            if status.verdict == "good":
                self.check_good(object_id, had, [each.get(object_id) for each in after])
                is_checked = audits_first or not self.is_harmed(object_id)
                copies = (each[object_id] for each in after if object_id in each)
                assert not is_checked or all(map(self.is_true, copies)), "good, though damaged"
            if any(each.code == "lost" and object_id in each.ids for each in status.concerns):
                self.check_lost(object_id)

    def check_good(self, object_id, had, copies):
        histories = {tuple(copy.history) if copy else None for copy in copies} - {()}
        assert len(histories) <= 1, "good, though the copies differ"
        if object_id not in self.removed:
            for history in histories:
                assert set().union(*had) <= set(history or ()), "good, though a deposit is missing"

    def check_lost(self, object_id):
        """No copy has all that was ever deposited in it."""
        assert self.is_harmed(object_id), "lost, though nothing has harmed it"
        whole = [self.whole(side).get(object_id) for side in NAMES]
        assert not any(each and each >= self.stored[object_id] for each in whole), "it is not lost"

    # Copies.

    def sync_all(self):
        for side in NAMES[1:]:
            self.sync(("root", side))

    @rule(route=ROUTES)
    def sync(self, route=("root", "replica")):
        with self.attempt("sync"):
            summary, items = self.run_job(ocflstore.sync, *map(self.stores.get, route))
            ours, theirs = map(self.objects, route)
            warned = {i.id for i in items if not i.ok or i.findings or i.status == "ahead"}
            for object_id in {item.id for item in items if item.ok} & ours.keys() - warned:
                own, copy = ours[object_id], theirs[object_id]
                assert copy.history == own.history
                for number, message in enumerate(own.history, 1):
                    for path, found in copy.stored(number).items():
                        sizes = {len(self.deposits[message][path]), len(own.stored(number)[path])}
                        assert found is not None and len(found) in sizes, "the copy is damaged"
            for object_id in ours.keys() | theirs.keys() if summary.ok else ():
                has_history = any(
                    object_id in each and each[object_id].history for each in (ours, theirs)
                )
                assert not has_history or object_id in {item.id for item in items}, "not mentioned"

    @rule(object_id=st.none() | IDS, route=ROUTES)
    def repair(self, object_id, route):
        side, other = route
        if object_id and not any(object_id in self.objects(each) for each in route):
            return
        with self.attempt("repair", object_id):
            _, items = self.run_job(
                ocflstore.repair, self.stores[side], self.stores[other], object_id
            )
            ours, theirs = self.objects(side), self.objects(other)
            for item in (item for item in items if item.ok and item.id):
                if item.status == "removed" or "removal-pending" in [f.code for f in item.findings]:
                    assert self.is_harmed(item.id)
                    continue
                name = item.id
                assert self.is_true(ours[name])
                is_usable = name in theirs and "the replica is unusable" not in item.message
                copied = theirs[name].history if is_usable else []
                assert ours[name].history[: len(copied)] == copied, "the replica has other versions"

    # Custody. The first release lacks it.

    def check_history(self, object_id, messages):
        item = self.objects()[object_id]
        assert item.history == messages and (self.is_true(item) or self.is_harmed(object_id))

    def forget_audit(self, *object_ids):
        """The audit accepts a recorded removal, and the replica no longer matches."""
        self.harmed.update(object_ids)
        for object_id in object_ids:
            self.audited.pop(object_id, None)
            self.rewritten.add(object_id)
            self.removed.add(object_id)

    @precondition(lambda self: hasattr(ocflstore, "events"))
    @rule(object_id=IDS, pick=PICKS)
    def rollback(self, object_id, pick):
        if (item := self.objects().get(object_id)) and item.history:
            messages = item.history[: pick % len(item.history) + 1]
            with self.attempt("rollback", object_id, may_delete=("root", object_id)):
                result = self.stores["root"].rollback(object_id, len(messages))
                self.check_history(object_id, item.history[: int(result.head[1:])])
                self.forget_audit(object_id)

    @precondition(lambda self: hasattr(ocflstore, "events"))
    @rule(object_id=IDS)
    def rename_there_and_back(self, object_id):
        if (item := self.objects().get(object_id)) and item.history:
            with self.attempt("rename", object_id, may_delete=("root", object_id)):
                self.stores["root"].rename(object_id, "c:3")
                assert object_id not in self.objects()
                self.check_history("c:3", item.history)
                self.stores["root"].rename("c:3", object_id)
                self.check_history(object_id, item.history)
                self.forget_audit(object_id)

    @precondition(lambda self: hasattr(ocflstore, "events"))
    @rule(object_id=IDS, path=PATHS)
    def erase_everywhere(self, object_id, path):
        """In the replica and the backup too, so that each message still stands for one state."""
        item = self.objects().get(object_id)
        states = [self.deposits[message] for message in item.history] if item else []
        if self.is_harmed(object_id) or not any(path in state for state in states):
            return
        gone = {state[path] for state in states if path in state} - {b""}
        self.sync_all()
        self.stores["root"].erase(object_id, [path])
        for route in itertools.pairwise(self.stores.values()):
            self.run_job(ocflstore.sync, *route, [object_id], apply_removals=True)
        for message, state in zip(item.history, states, strict=True):
            self.deposits[message] = {p: d for p, d in state.items() if p != path and d not in gone}
        for side in self.places:
            erased = self.objects(side)[object_id]
            assert erased.history == item.history and self.is_true(erased)
            assert gone.isdisjoint(erased.files.values())
        self.counts["erase"] += 1
        self.audit(0)
        self.back_up()

    @precondition(lambda self: hasattr(ocflstore, "events"))
    @rule(object_id=IDS)
    def reconcile(self, object_id):
        ours, theirs = (self.objects(side).get(object_id) for side in NAMES[:2])
        if ours and theirs:
            with self.attempt("reconcile", object_id):
                _, items = self.run_job(
                    ocflstore.repair, *map(self.stores.get, NAMES[:2]), object_id, reconcile=True
                )
                if items[0].status == "reconciled":
                    history = self.objects()[object_id].history
                    assert history[: len(theirs.history)] == theirs.history
                    assert set(history) >= set(ours.history) and self.is_true(
                        self.objects()[object_id]
                    )
                    self.forget_audit(object_id)

    @precondition(lambda self: hasattr(ocflstore, "events"))
    @rule(route=ROUTES)
    def apply_removals(self, route):
        """Only what was removed on purpose may go, whatever else the root has lost."""
        before = self.objects(route[1])
        with suppress(OcflStoreError):
            self.run_job(ocflstore.sync, *map(self.stores.get, route), apply_removals=True)
        after = self.objects(route[1])
        for object_id in (before.keys() & self.removed) if route[1] == "root" else ():
            if object_id not in after or after[object_id].history != before[object_id].history:
                self.forget_audit(object_id)
        for object_id in before.keys() - self.rewritten - self.removed:
            old = before[object_id].history
            assert not old or after[object_id].history[: len(old)] == old, "nobody removed that"

    # Upkeep.

    @rule(side=SIDES, object_id=IDS)
    def purge(self, side, object_id):
        with self.attempt(
            "purge", object_id, object_id not in self.objects(side), (side, object_id)
        ):
            self.stores[side].purge(object_id)
            self.harmed.add(object_id)  # to the audit, and for the next deposit's history
            self.removed.add(object_id)
            if side == "root":
                self.forget_audit(object_id)
            assert object_id not in self.objects(side)
            assert not any("ocflstore-work" in path for path in self.places[side].all_files())

    @rule(side=SIDES)
    def recover(self, side):
        with self.attempt("recover"):
            results = self.stores[side].recover()
            assert all(self.is_harmed(result.id) for result in results)

    @rule(object_id=IDS, digest=st.booleans())
    def upgrade(self, object_id, digest):
        state = self.head_state(object_id)
        options = {"message": self.expect(state)} | ({"digest": "sha512"} if digest else {})
        with self.attempt("upgrade", object_id, may_fail=not state):
            (result,) = self.stores["root"].upgrade([object_id], **options)
            self.check_deposit(result, state, [])

    @rule(side=SIDES, layout=LAYOUTS)
    def migrate(self, side, layout):
        with self.attempt("migrate"):
            self.run_job(ocflstore.migrate, self.stores[side], *layout)

    @rule(side=SIDES)
    def reopen(self, side):
        with self.attempt("open"):
            self.stores[side] = self.places[side].open(jobs=1)

    @precondition(lambda self: isinstance(self.places["root"], S3Place) and not self.harmed)
    @rule(pick=PICKS)
    def archive_and_thaw(self, pick):
        place, store = self.places["root"], self.stores["root"]
        files = sorted(
            item for item in place.all_files().items() if "/content/" in item[0] and item[1]
        )
        if files:
            path, data = files[pick % len(files)]
            place.write(path, data, StorageClass="GLACIER")
            _, items = self.run_job(ocflstore.audit, store, state=self.scratch / "cold.db")
            (cold,) = (item.id for item in items if item.status == "cold")
            assert path.startswith(store.path(cold)) and store.thaw(cold).pending == 0
            assert place.read(path) == data
            place.write(path, data)

    # Harm.

    @rule(
        side=SIDES,
        pick=PICKS,
        how=HARMS,
        at=st.integers(0, 999),
        kind=st.sampled_from(["/content/", "/content/", "/inv", ""]),
    )
    def damage(self, side, pick, how, at, kind):
        place = self.places[side]
        if files := {path: data for path, data in place.all_files().items() if kind in path}:
            path, data = sorted(files.items())[pick % len(files)]
            self.harm([path])
            at %= max(1, len(data))
            if how == "delete":
                place.delete(path)
            elif how == "cut" or not data:
                place.write(path, data[: at // 2])
            else:
                place.write(path, data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])

    @rule(
        pick=PICKS,
        how=HARMS,
        then=st.sampled_from(["put_again", "sync", "repair", "audit", "status"]),
    )
    def damage_and_go_on(self, pick, how, then):
        """Left to chance, few runs would meet the damage that they have done."""
        side = "replica" if then in ("sync", "status") else "root"
        self.damage(side, pick, how, 0, "/content/")
        arguments = {"put_again": ["a:1"], "repair": [None, NAMES[:2]], "audit": [90]}
        getattr(self, then)(*arguments.get(then, ()))

    @rule(side=SIDES, object_id=IDS, pick=st.none() | PICKS)
    def remove(self, side, object_id, pick):
        if item := self.objects(side).get(object_id):
            version = "" if pick is None else f"/v{pick % max(1, len(item.history)) + 1}"
            self.harmed.add(object_id)
            with suppress(FileNotFoundError):
                self.places[side].delete(item.folder + version)

    @rule()
    def back_up(self):
        history = self.history.read_bytes() if self.history.exists() else b""
        self.backup = self.places["root"].all_files(), history, dict(self.audited)

    @rule(with_history=st.booleans())
    def restore(self, with_history):
        place, (files, history, audited) = self.places["root"], self.backup
        self.harm(path for path, _ in files.items() ^ place.all_files().items())
        for top in place.tops():
            place.delete(top)
        for path, data in files.items():
            place.write(path, data)
        if with_history:
            self.history.write_bytes(history)
        if with_history or hasattr(ocflstore, "Concern"):  # The journal has gone back too.
            self.audited = dict(audited)
        self.reopen("root")

    @precondition(lambda self: isinstance(self.places["root"], LocalPlace))
    @rule(object_id=IDS)
    def put_while_unmounted(self, object_id):
        root = self.places["root"].location
        root.rename(self.scratch / "away")
        root.mkdir()
        with suppress(OcflStoreError):
            self.stores["root"].put(b"late", object_id, name="a")
        assert os.listdir(root) == [], "written into the bare mount point"
        (self.scratch / "away").rename(root)

    @rule(days=st.sampled_from([1, 100, 3650, -3650]))
    def change_the_clock(self, days):
        self.offset += days * DAY


def explore(new_place, examples, number, *, steps=30, shrink=True, machine=Archive):
    """Raises at the first false success. Returns how often each operation succeeded."""
    counts = Counter()
    chosen = settings(
        max_examples=examples,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        suppress_health_check=HealthCheck,
        phases=[Phase.generate, *[Phase.shrink] * shrink],
        report_multiple_bugs=False,
    )
    run_state_machine_as_test(seed(number)(lambda: machine(new_place, counts)), settings=chosen)
    return counts


def on_s3(endpoint):
    return lambda scratch: S3Place(
        scratch, endpoint, servers.new_bucket(servers.client_for(endpoint))
    )


def main():
    parser = argparse.ArgumentParser(description="Look for false successes.")
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--seed", type=int, default=0, help="of the first round")
    parser.add_argument("--s3", action="store_true", help="on moto, instead of a disk")
    parser.add_argument("--no-shrink", action="store_true", help="show a failure as it was found")
    arguments = parser.parse_args()
    deadline, counts = time.monotonic() + 60 * arguments.minutes, Counter()
    with ExitStack() as stack:
        new_place = LocalPlace
        if arguments.s3:
            endpoint = stack.enter_context(
                servers.moto(stack.enter_context(tempfile.TemporaryDirectory()))
            )
            os.environ.update(servers.CREDENTIALS, AWS_ENDPOINT_URL=endpoint)
            new_place = on_s3(endpoint)
        for number in itertools.count(arguments.seed):
            examples = 5 if arguments.s3 else 50
            for machine in (Archive, Copies):
                options = {"steps": 40, "shrink": not arguments.no_shrink, "machine": machine}
                counts += explore(new_place, examples, number, **options)
            if time.monotonic() > deadline:
                break
    print(f"No false success with the seeds {arguments.seed} to {number}:")
    print("\n".join(f"{amount:9,}  {name}" for name, amount in sorted(counts.items())))


if __name__ == "__main__":
    main()
