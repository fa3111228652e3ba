"""Three copies that people change, remove from and damage, and that jobs connect in any direction.

Every file has bytes of its own, so the oracle needs only to look for them in the raw files:

1. No job deletes sound bytes from a copy, unless a person has named them.
2. No job gives a copy bytes that it has known to be taken down, unless a person has restored them.
3. Repeated syncs make two copies equal, or name each object that still differs.
4. Following the verdict's advice keeps these rules, and ends in a true `good`, in a true loss, or
   in a question for a person.
"""

import hashlib
import itertools
import json
import os
import re
import shlex
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

import ocflstore
from ocflstore import OcflStoreError

from . import advice
from .files import make_folder
from .raw import raw_objects

NAMES = ("root", "replica", "third")
SIDES = st.sampled_from(["root", "root", *NAMES])
ROUTES = st.sampled_from([("root", "replica")] * 3 + list(itertools.permutations(NAMES, 2)))
ALL_IDS = ("a:1", "b:2", "c:3")
IDS = st.sampled_from(ALL_IDS)
PICKS = st.integers(0, 11)
DRAFT = "extensions/0005-mutable-head/head"
DATE = "2020-01-01T00:00:00Z"
RECORD = "ocflstore-removals-"


def sha512(data):
    return hashlib.sha512(data).hexdigest()


def disguised(data):
    return hashlib.sha256(f"ocflstore removed {sha512(data)}".encode()).hexdigest()[:16]


def _item(record):
    findings = [SimpleNamespace(**finding) for finding in record.get("findings", ())]
    return SimpleNamespace(**{"error": None, "message": "", **record, "findings": findings})


class Copies(RuleBasedStateMachine):
    def __init__(self, new_place, counts):
        super().__init__()
        self.counts = counts
        self.stack = ExitStack()
        self.scratch = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        homes = dict.fromkeys(("XDG_CACHE_HOME", "XDG_STATE_HOME"), str(self.scratch))
        self.stack.enter_context(mock.patch.dict(os.environ, homes))
        self.places = {side: new_place(self.scratch) for side in NAMES}
        self.numbers = itertools.count()
        self.blobs = {}  # by digest
        self.named = set()  # the bytes that people have removed, each with its line's check
        self.restored = set()
        self.down = {side: set() for side in NAMES}
        self.cut_lines = {}
        self.deposited = set()
        self.lost_histories = set()
        self.has_unseen_rot = False
        self.is_orderly = True  # while people change only the root, and jobs lead only from it

    def teardown(self):
        self.stack.close()

    @initialize(has_draft=st.booleans(), has_second=st.booleans())
    def begin(self, has_draft, has_second):
        self.stores = {side: place.create(jobs=1) for side, place in self.places.items()}
        for object_id in ["a:1", "a:1", *["b:2"] * has_second]:
            self.deposit("root", object_id)
        if has_draft:
            self.deposit("root", "a:1", draft=True)
        for side in NAMES[1:]:
            self.sync(("root", side), False)

    # What is really there.

    def objects(self, side):
        return {item.id: item for item in raw_objects(self.places[side].all_files()) if item.id}

    def picked(self, side, pick):
        """One whose root inventory is sound."""
        found = [item for _, item in sorted(self.objects(side).items()) if item.inventory()]
        return found[pick % len(found)] if found else None

    def sound(self, side):
        return set(self.places[side].all_files().values()) & set(self.blobs.values())

    def listed(self, side):
        """By object, the bytes that its inventories list, whether they are there or not."""
        found = set()
        for item in self.objects(side).values():
            folders = {"", DRAFT, *(name.partition("/")[0] for name in item.files)}
            for inventory in filter(None, map(item.inventory, folders)):
                found |= {
                    (item.id, self.blobs[d]) for d in inventory["manifest"] if d in self.blobs
                }
        return found

    def copied_drafts(self, side):
        """By object, the bytes of the drafts that a sync has brought, and nobody has changed."""
        files, found = self.places[side].all_files(), {}
        for item in self.objects(side).values():
            if f"{item.folder}/logs/ocflstore-draft-copy" in files:
                found[item.id] = {d for n, d in item.files.items() if n.startswith(DRAFT)}
        return found

    def lines(self, side):
        files = (d for p, d in self.places[side].all_files().items() if p.startswith(RECORD))
        return [json.loads(t) for data in files for t in data.splitlines() if t.endswith(b"}")]

    def material(self, lines):
        takedowns = (x for x in lines if x["action"] == "erasure" or x["reason"])
        hashes = {digest for line in takedowns for digest in line["material"]}
        return {data for data in self.blobs.values() if disguised(data) in hashes}

    def hear(self, side):
        """A line that is damaged later has been known all the same."""
        self.down[side] |= self.material(self.lines(side))

    def note_restorations(self, side, known):
        """A person undoes a takedown whole, even if only some of its bytes come back at once."""
        undone = {c for line in self.lines(side) if line not in known for c in line["earlier"]}
        self.restored |= self.material(line for line in known if line["check"] in undone)

    # People.

    @contextmanager
    def person(self, name, side):
        before, known = self.listed(side), self.lines(side)
        self.is_orderly &= side == "root"
        try:
            yield self.stores[side]
            self.counts[name] += 1
        except OcflStoreError:
            self.counts[f"{name} (refused)"] += 1
        if name != "rename":
            checks = [line["check"] for line in self.lines(side) if line not in known]
            self.named |= {(data, *checks[-1:]) for _, data in before - self.listed(side)}
            # Who takes a file down is warned of the other objects that have it, and has left them.
            new = self.material(line for line in self.lines(side) if line not in known)
            self.restored |= new & {data for _, data in self.listed(side)}
        self.note_restorations(side, known)
        self.hear(side)

    def new_folder(self, path=None):
        number = next(self.numbers)
        data = f"the bytes of file {number}".encode()
        self.blobs[sha512(data)] = data
        return make_folder(self.scratch / f"source-{number}", {path or f"f{number}": data})

    def deposit(self, side, object_id, path=None, **options):
        source = self.new_folder(path)
        with self.person("draft" if options.get("draft") else "put", side) as store:
            store.put(source, object_id, merge=True, message=source.name, created=DATE, **options)
        self.deposited |= self.kept(side)

    @rule(side=SIDES, object_id=IDS, preserve=st.booleans())
    def put(self, side, object_id, preserve):
        self.deposit(side, object_id, preserve=preserve)

    @rule(side=st.sampled_from(["root", *NAMES]), pick=PICKS, path=st.sampled_from([None, "p"]))
    def draft(self, side, pick, path):
        if item := self.picked(side, pick):
            self.deposit(side, item.id, path, draft=True)

    @rule(side=SIDES, is_kept=st.sampled_from([True, True, False]))
    def end_drafts(self, side, is_kept):
        for item in self.objects(side).values():
            if item.inventory(DRAFT):
                with self.person("commit" if is_kept else "discard", side) as store:
                    store.commit(
                        item.id, message="a draft", created=DATE
                    ) if is_kept else store.discard(item.id)

    def committed(self, side, pick):
        """A rewrite refuses an object that has a draft."""
        if (item := self.picked(side, pick)) and item.inventory(DRAFT):
            with self.person("commit", side) as store:
                store.commit(item.id, message="a draft", created=DATE)
        return self.picked(side, pick)

    @rule(side=SIDES, pick=PICKS, name=PICKS)
    def rename(self, side, pick, name):
        free = [each for each in (*ALL_IDS, "d:4") if each not in self.objects(side)]
        if free and (item := self.committed(side, pick)):
            with self.person("rename", side) as store:
                store.rename(item.id, free[name % len(free)])

    @rule(side=SIDES, pick=PICKS, file=PICKS)
    def erase(self, side, pick, file):
        if item := self.committed(side, pick):
            states = (version["state"] for version in item.inventory()["versions"].values())
            paths = [p for state in states for d in state.keys() & self.blobs for p in state[d]]
            paths = sorted(set(paths), reverse=True)
            with self.person("erase", side) as store:
                store.erase(item.id, paths[file % max(1, len(paths)) :][:1] or ["none"])

    @rule(side=SIDES, pick=PICKS)
    def rollback(self, side, pick):
        if (item := self.committed(side, pick)) and len(item.history) > 1:
            with self.person("rollback", side) as store:
                store.rollback(item.id, len(item.history) - 1)

    @rule(side=SIDES, pick=PICKS, reason=st.sampled_from([None, "private"]))
    def purge(self, side, pick, reason):
        if item := self.picked(side, pick):
            with self.person("purge", side) as store:
                store.purge(item.id, reason=reason)

    # Jobs.

    def job(self, job, source, target, ids=None, **options):
        self.is_orderly &= source == "root" and ids is None and job is ocflstore.sync
        stores = (self.stores[source], self.stores[target])[:: 1 if job is ocflstore.sync else -1]
        with self.watching(source, target, ids) as items:
            job(*stores, ids, on_item=items.append, **options)
        self.counts.update(f"{job.__name__}: {item.status}" for item in items)
        return items

    @contextmanager
    def watching(self, source, target, ids=None):
        """Holds a job, whose items go into the list, to the first two rules."""
        sound, theirs = self.sound(target), self.sound(source)
        had, drafts = {data for _, data in self.listed(target)}, self.copied_drafts(target)
        lines = (*self.lines(source), *self.lines(target))
        undone = {c for line in lines if line["action"] == "restoration" for c in line["earlier"]}
        items = []
        yield items
        assert "internal" not in [item.error for item in items], items
        after = self.sound(target)
        # A purge and a discard name the object's draft, which a mere copy is taken to be.
        has_discards = any("-discard-" in path for path in self.places[source].all_files())
        removed = (item.id for item in items if has_discards or "purge" in item.message)
        going = {data for data, *checks in self.named if undone.isdisjoint(checks)}
        going = going.union(*(drafts.get(name, ()) for name in removed))
        assert sound - after <= going, "sound bytes were deleted"
        assert theirs == self.sound(source), "the source was changed"
        if ids is None:
            returned = (after - had - sound) & self.down[target]
            assert returned <= self.restored, "a takedown was undone"
        self.hear(target)
        if any(finding.code == "same-bytes" for item in items for finding in item.findings):
            self.restored |= self.down[target] & {data for _, data in self.listed(target)}

    @rule(route=ROUTES, applies=st.sampled_from([True, True, False]))
    def sync(self, route, applies):
        self.job(ocflstore.sync, *route, apply_removals=applies)

    @rule(route=ROUTES)
    def repair(self, route):
        self.job(ocflstore.repair, *reversed(route))

    @rule(route=ROUTES, pick=PICKS)
    def restore(self, route, pick):
        source, target = route
        if (item := self.picked(source, pick)) is None:
            return
        before, known = self.sound(target), self.lines(target)
        items = self.job(ocflstore.repair, source, target, [item.id])
        self.note_restorations(target, known)
        if any(f.code == "taken-down" for each in items for f in each.findings):
            self.restored |= {data for name, data in self.listed(target) if name == item.id}
        self.restored |= self.sound(target) - before

    @rule(route=ROUTES, pick=PICKS)
    def reconcile(self, route, pick):
        source, target = route
        item = self.picked(source, pick)
        ours = self.objects(target).get(item.id) if item else None
        if ours and ours.history and ours.history != item.history[: len(ours.history)]:
            had = self.sound(target) | {data for _, data in self.listed(target)}
            self.job(ocflstore.repair, source, target, [item.id], reconcile=True)
            returned = (self.sound(target) - had) & self.down[target]
            assert returned <= self.restored, "a takedown was undone"

    def outline(self, side):
        """An object's inventories show all that it should have."""
        names = ("inventory.json", f"{DRAFT}/inventory.json")
        return {i: [item.files.get(n) for n in names] for i, item in self.objects(side).items()}

    @rule(route=ROUTES)
    def settle(self, route):
        for _ in range(3):
            before = self.outline(route[1])
            items = self.job(ocflstore.sync, *route, apply_removals=True)
            if before == self.outline(route[1]):
                break
        else:
            raise AssertionError("the syncs do not come to rest")
        one, two = map(self.outline, route)
        named = {i.id for i in items if not i.ok or any(f.severity != "note" for f in i.findings)}
        places = {i.path for i in items if not i.ok}
        for object_id in (one.keys() | two.keys()) - named:
            folders = {self.stores[side].path(object_id) for side in route}
            is_same = one.get(object_id) == two.get(object_id)
            assert is_same or folders & places, "a difference was not named"
        if route[0] == "root" and self.is_orderly:
            assert one == two, "a copy that only follows the root is stuck"

    # The verdict.

    def status(self):
        root, *replicas = self.stores.values()
        return ocflstore.status(root, replicas=replicas)

    def paste(self, command):
        words = shlex.split(command)
        sides = {str(place.location): side for side, place in self.places.items()}
        route = [sides[word] for word in words if word in sides]
        if words[1] not in ("sync", "repair"):
            # What no inventory lists may be moved out of the root.
            look = self.kept if words[0] == "mv" else self.sound
            before = list(map(look, NAMES))
            advice.paste(command)
            assert before == list(map(look, NAMES)), "sound bytes were deleted"
            return
        with ExitStack() as stack:
            pairs = [(route[0], x) if words[1] == "sync" else (x, route[0]) for x in route[1:]]
            watches = [stack.enter_context(self.watching(*pair)) for pair in pairs]
            records = advice.paste(command, "--json").records
            for items in watches:
                items += (_item(record) for record in records if "status" in record)

    def kept(self, side):
        """The sound bytes that an inventory lists."""
        return self.sound(side) & {data for _, data in self.listed(side)}

    @precondition(lambda self: hasattr(ocflstore, "Concern"))
    @rule(audits_first=st.booleans())
    def follow_advice(self, audits_first):
        for store in self.stores.values() if audits_first else ():
            ocflstore.audit(store)
            self.has_unseen_rot = False
        drafts = (each for side in NAMES for each in self.copied_drafts(side).values())
        wanted = set().union(*map(self.kept, NAMES)).difference(*drafts)
        wanted -= {data for data, *_ in self.named}
        status = advice.follow(self.status, self.paste)
        advice.assert_at_an_end(status)
        self.counts.update(f"advice: {x}" for x in [x.code for x in status.concerns] or ["good"])
        left = {each.code: each.ids for each in status.concerns}
        assert not (left and self.is_orderly), f"only the root has changed: {status.concerns}"
        if not left:
            self.check_good(wanted)
        if "lost" in left:
            self.check_lost(left["lost"])
        if "removal-undecided" in left:
            assert self.cut_lines or any(map(self.lines, NAMES)), "nothing was removed"

    def check_good(self, wanted):
        for side in NAMES:
            assert self.outline(side) == self.outline("root"), "good, though the copies differ"
            listed = {data for _, data in self.listed(side)}
            assert wanted <= listed, "good, though a deposit is missing"
            assert self.has_unseen_rot or listed <= self.sound(side), "good, though it is damaged"
            assert listed & self.down[side] <= self.restored, "good, though a takedown is undone"

    def check_lost(self, names):
        """Bytes are gone from all copies, or else a copy has lost a history that no other had."""
        listed = {data for side in NAMES for _, data in self.listed(side)}
        wanted = listed | (self.deposited - {data for data, *_ in self.named})
        # With its line damaged, nothing can tell a removal from a loss.
        if wanted <= set().union(*map(self.kept, NAMES)) and not self.cut_lines:
            held = {(i, *x) for side in NAMES for i, x in self.outline(side).items()}
            assert self.lost_histories - held, f"nothing is lost of {names}"

    # Harm.

    @rule(sides=st.sampled_from([*zip(NAMES), NAMES[:2], NAMES]), pick=PICKS, file=PICKS)
    def rot(self, sides, pick, file):
        """The same file, wherever these copies have it under this identifier."""
        item, self.is_orderly = self.picked(sides[0], pick), False
        names = (
            sorted(n for n, data in item.files.items() if sha512(data) in self.blobs)
            if item
            else []
        )
        for side in sides if names else ():
            own, name = self.objects(side).get(item.id), names[file % len(names)]
            if own and name in own.files:
                self.places[side].write(f"{own.folder}/{name}", own.files[name].upper())
                self.has_unseen_rot = True

    @rule(side=SIDES, pick=PICKS, is_whole=st.booleans())
    def lose(self, side, pick, is_whole):
        """The object, or all of its inventories."""
        self.is_orderly = False
        if item := self.picked(side, pick):
            self.lost_histories.add((item.id, *self.outline(side)[item.id]))
            names = [name for name in item.files if re.match(r"(v\d+/)?inventory", name)]
            for path in [item.folder] if is_whole else (f"{item.folder}/{n}" for n in names):
                self.places[side].delete(path)

    @rule(side=SIDES, pick=PICKS)
    def cut_line(self, side, pick):
        """Or, if one is cut already, restore that from a backup."""
        place, self.is_orderly = self.places[side], False
        files = {p: d for p, d in sorted(place.all_files().items()) if p.startswith(RECORD)}
        if cut := self.cut_lines.pop(side, None):
            path, line = cut
            place.write(path, files[path].replace(line[:-9] + b"\n", line + b"\n"))
        elif files:
            path = list(files)[pick % len(files)]
            line = files[path].splitlines()[-1]
            self.cut_lines[side] = path, line
            place.write(path, files[path].replace(line, line[:-9]))
