"""What must hold after each night of `support.year`, judged from the raw files alone."""

import hashlib
import json
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime

from .files import read_folder
from .journals import PREFIX, lines_in, segments_in
from .raw import FACTS, raw_objects

MOST_JOURNAL_FILES = 60
_CLOCK_SLACK = 2
"""The journal's times are whole seconds."""


@dataclass(eq=False)
class Thing:
    """An object under all its identifiers. No two files in the archive have the same bytes."""

    ids: list
    deliveries: list = field(default_factory=list)
    released: int = 0
    """How many of its deliveries are in `done`."""
    stored: int = 0
    """The most versions that any copy has had."""
    hold: str | None = None
    rot: "Rot | None" = None
    takedown: "Takedown | None" = None

    @property
    def id(self):
        return self.ids[-1]

    @property
    def folder(self):
        return self.ids[0].partition(":")[2]

    @property
    def is_purged(self):
        return bool(self.takedown and self.takedown.is_purge)

    @property
    def removed(self):
        return self.takedown.material if self.takedown else set()

    def content(self, versions):
        return {data for files in self.deliveries[:versions] for data in files.values()}


@dataclass
class Rot:
    copy: str
    time: float


@dataclass
class Takedown:
    material: set
    is_purge: bool
    nights_left: int
    """The calm nights without a hold that it may still take."""
    gone_from: set = field(default_factory=set)


def _seconds(text):
    return datetime.fromisoformat(text).timestamp()


def _without(files, material):
    return {
        name: hashlib.sha512(data).hexdigest()
        for name, data in files.items()
        if data not in material
    }


def _states(item):
    versions = (item.inventory() or {}).get("versions", {})
    states = (versions[f"v{number + 1}"]["state"] for number in range(len(versions)))
    return [{p: d for d, paths in x.items() for p in paths if p != FACTS} for x in states]


class RawCopy:
    """One copy as it lies there."""

    def __init__(self, name, place):
        self.name, self.place = name, place
        self._journal = {}
        self.look()

    def look(self):
        self.files = self.place.all_files()
        self.contents = set(self.files.values())
        self.objects = {item.id: item for item in raw_objects(self.files)}
        self.journal_files = [x for x in self.files if x.startswith(PREFIX) and x.endswith(".gz")]
        # A file's name has its digest, so only new ones are read.
        self._journal = {x: self._journal.get(x) or self._read(x) for x in self.journal_files}
        self.checked, self.nights = {}, set()
        for checks, nights in self._journal.values():
            self.nights |= nights
            self.checked |= {x: max(t, self.checked.get(x, 0)) for x, t in checks.items()}

    def _read(self, name):
        checks, nights = {}, set()
        for head, *lines in map(lines_in, segments_in(name, self.files[name]).values()):
            is_own = head["root"].rstrip("/").endswith(str(self.place.location))
            for line in lines:
                if line["type"] == "night":
                    nights.add(_seconds(line["started"]))
                elif line["type"] == "check" and is_own and "id" in line:
                    checks[line["id"]] = max(_seconds(line["time"]), checks.get(line["id"], 0))
        return checks, nights

    def holds(self):
        """The keys of the holds that are in force, as far as this copy has heard."""
        texts = (x for name, x in self.files.items() if name.startswith("ocflstore-removals-holds"))
        lines = [json.loads(line) for text in texts for line in text.splitlines()]
        return {x["key"] for x in lines} - {x["key"] for x in lines if x["action"] == "release"}

    def has_takedown_of(self, thing):
        texts = (x for name, x in self.files.items() if name.startswith("ocflstore-removals-"))
        lines = (json.loads(line) for text in texts for line in text.splitlines())
        return any(x["id"] == thing.id and x["action"] in ("purge", "erasure") for x in lines)

    def items_of(self, thing):
        return [self.objects[name] for name in thing.ids if name in self.objects]

    def has_sound(self, thing, versions):
        return any(x.is_sound() and len(_states(x)) >= versions for x in self.items_of(thing))

    def has_unseen_rot(self, thing):
        checked = max(self.checked.get(name, 0) for name in thing.ids)
        return bool(thing.rot and thing.rot.copy == self.name and checked < thing.rot.time)

    def is_current(self, thing):
        """It has nothing that it should be rid of, and all else unless that has rotted."""
        if self.contents & thing.removed or self.objects.keys() & set(thing.ids[:-1]):
            return False
        if thing.is_purged:
            return thing.id not in self.objects
        is_rotten = thing.rot and thing.rot.copy == self.name
        return bool(is_rotten or self.has_sound(thing, thing.stored))


class Oracle:
    def __init__(self, places, drop, done, min_copies, check_every):
        self.copies = {name: RawCopy(name, place) for name, place in places.items()}
        self.drop, self.done = drop, done
        self.min_copies, self.check_every = min_copies, check_every
        self.things = []
        self.nights = []
        self.worst = Counter()

    def look(self):
        for copy in self.copies.values():
            copy.look()

    def note(self, name, value):
        self.worst[name] = max(self.worst[name], value)

    def is_settled(self, thing):
        is_current = all(copy.is_current(thing) for copy in self.copies.values())
        return is_current and thing.released == len(thing.deliveries)

    def held_contents(self, reachable):
        """What each copy has of the objects whose holds tonight can learn of."""
        holds = set().union(*(self.copies[name].holds() for name in reachable))
        return {
            (copy, thing): thing.content(thing.stored) & copy.contents
            for copy in self.copies.values()
            for thing in self.things
            if thing.hold in holds
        }

    # After every night, even a killed one.

    def check_safety(self, held_before, now, was_killed):
        self.look()
        known = {name for thing in self.things for name in thing.ids}
        for copy in self.copies.values():
            assert copy.objects.keys() - {None} <= known
            self.note("most journal files", len(copy.journal_files))
            assert len(copy.journal_files) <= MOST_JOURNAL_FILES
        for (copy, thing), content in held_before.items():
            assert content <= copy.contents, f"{thing.id} is held, and has left {copy.name}"
        drop, done = _folders_in(self.drop), _folders_in(self.done)
        for thing in self.things:
            self._check_versions(thing)
            self._check_deliveries(thing, drop, done, was_killed)
            self._note_mending(thing, now)
            self._check_no_return(thing)

    def _check_versions(self, thing):
        """Each version is one whole delivery, in the order of their arrival."""
        whole = [_without(files, ()) for files in thing.deliveries]
        erased = [_without(files, thing.removed) for files in thing.deliveries]
        for copy in self.copies.values():
            for states in map(_states, copy.items_of(thing)):
                expected = (whole[: len(states)], erased[: len(states)])
                assert states in expected, f"{thing.id} in {copy.name} is not what was delivered"
                thing.stored = max(thing.stored, len(states))
        if not thing.is_purged:
            copies = self.copies.values()
            assert any(x.has_sound(thing, thing.stored) for x in copies) or not thing.stored, (
                f"no copy has all of {thing.id}"
            )

    def _check_deliveries(self, thing, drop, done, was_killed):
        for number, files in enumerate(thing.deliveries, 1):
            is_done = files in done.values()
            if not is_done:
                assert number > thing.released, f"a delivery of {thing.id} has left `done`"
                is_moving = was_killed and files in drop.values()
                assert drop.get(thing.folder) == files or is_moving, f"{thing.id}: delivery lost"
            elif number > thing.released:
                copies = self.copies.values()
                good = [x for x in copies if x.has_sound(thing, number) or x.has_unseen_rot(thing)]
                assert len(good) >= self.min_copies, f"{thing.id} was released too early"
                thing.released = number

    def _check_no_return(self, thing):
        for copy in self.copies.values() if thing.takedown else ():
            has_some = any(x in data for x in thing.removed for data in copy.contents)
            if has_some:
                assert copy.name not in thing.takedown.gone_from, f"{thing.id} is back"
            elif not (thing.rot and thing.rot.copy == copy.name) or copy.has_takedown_of(thing):
                thing.takedown.gone_from.add(copy.name)

    def _note_mending(self, thing, now):
        if thing.rot:
            copy = self.copies[thing.rot.copy]
            if thing.is_purged and not copy.items_of(thing):
                thing.rot = None
            elif copy.has_sound(thing, 1):
                self.note("longest rot, in days", (now - thing.rot.time) / 86400)
                thing.rot = None

    # After a night that has ended.

    def check_journal(self, started, names):
        self.nights.append(started)
        for name in names:
            assert _has_night(self.copies[name], started), f"{name} has not noted the night"

    def check_good(self, now):
        for copy in self.copies.values():
            for thing in (x for x in self.things if x.stored):
                what = f"`good` is false of {thing.id} in {copy.name}"
                assert copy.is_current(thing), what
                if not thing.is_purged:
                    assert copy.has_sound(thing, thing.stored) or copy.has_unseen_rot(thing), what
                    assert now - copy.checked.get(thing.id, 0) <= self.check_every, what

    # After a calm night, which has ended and has reached every copy.

    def check_takedowns(self):
        for thing in self.things:
            if thing.takedown and not thing.hold:
                thing.takedown.nights_left -= 1
                is_gone = thing.takedown.gone_from == self.copies.keys()
                assert is_gone or thing.takedown.nights_left > 0, f"{thing.id} is not taken down"

    def check_ages(self, next_night):
        """Nothing grows too old before the next night."""
        for thing in self.things:
            if thing.is_purged or not all(x.is_current(thing) for x in self.copies.values()):
                continue
            if thing.rot:
                assert next_night - thing.rot.time <= self.check_every, f"{thing.id} still rots"
            for copy in self.copies.values():
                age = next_night - copy.checked.get(thing.id, 0)
                assert age <= self.check_every, f"the check of {thing.id} in {copy.name} is old"
                self.note("oldest check after a calm night, in days", age / 86400)

    def check_end(self):
        assert all(self.is_settled(thing) and not thing.rot for thing in self.things)
        # A killed night may leave its empty lock file.
        assert read_folder(self.drop) in ({}, {".ocflstore-lock": b""})
        for copy in self.copies.values():
            assert all(_has_night(copy, started) for started in self.nights), copy.name
            copy.place.assert_sound()


def _has_night(copy, started):
    return any(-_CLOCK_SLACK < noted - started < 600 for noted in copy.nights)


def _folders_in(top):
    """The files of each folder. Deliveries are flat, so each is one of these."""
    folders = {}
    for path, data in read_folder(top).items():
        folder, _, name = path.rpartition("/")
        folders.setdefault(folder, {})[name] = data
    return folders
