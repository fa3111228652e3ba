"""Telling from two walks which objects a sync need not visit, since each visit costs requests."""

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from ...backends.files import Entry
from ...catalogue.catalogue import Catalogue
from ...catalogue.database import unpacked
from ...catalogue.reading import ObjectFacts, read_object
from ...model.digests import digest_of
from ...model.errors import LayoutError, Setbacks, StorageError
from ...model.inventory import INVENTORY, WORK_FOLDER
from ...replication import side_files
from ...root.root import Root
from ...root.walk.sighting import Sighting
from ...root.work_files import work_key
from .. import spread
from ..handle import Handle
from ..runner import Runner

SCHEMA = """
CREATE TABLE theirs (path BLOB PRIMARY KEY, id BLOB, likeness TEXT, side TEXT);
CREATE INDEX by_id ON theirs (id);
"""


class Seen(NamedTuple):
    path: str
    id: bytes | None = None
    """None unless the object is plainly in order."""
    likeness: str = ""
    """A digest of its inventory, and of the names and sizes of its versions' files."""
    side: Mapping[str, Entry] = {}


def look(runner: Runner, handle: Handle, unlisted: Setbacks) -> Iterator[Seen]:
    """On S3 the catalogue knows the inventory that has the listed stamp. On a disk it is read."""
    root = handle.root
    sightings = spread.walk(runner, handle, unlisted, whole=True)
    if not root.backend.remote:
        yield from (_on_disk(root, sighting) for sighting in sightings)
        return
    with Catalogue(root) as catalogue:
        for sighting, facts in catalogue.refreshing(sightings, unlisted):
            yield _seen(sighting, facts)


def _on_disk(root: Root, sighting: Sighting) -> Seen:
    with suppress(StorageError):  # the visit will meet it again, and report it
        sighting = sighting._replace(listed=sighting.files(root.backend))
        reading = read_object(root, sighting)
        return _seen(sighting, reading.facts if reading else None)
    return Seen(sighting.path)


def _seen(sighting: Sighting, facts: ObjectFacts | None) -> Seen:
    if not facts or not facts.id or facts.lost or facts.is_mutable or sighting.listed is None:
        return Seen(sighting.path)
    side = side_files.of_object(sighting.listed)
    shape = [
        # A sidecar's size is left out, since each tool spaces it in its own way.
        (name, 0 if name.count("/") < 2 and f"{INVENTORY}." in name else entry.size)
        for name, entry in sorted(sighting.listed.items())
        if name not in side
    ]
    likeness = digest_of("sha256", ascii((facts.digest, shape)).encode())
    return Seen(sighting.path, facts.id, likeness, side)


class Target:
    """What one walk of the target has shown."""

    def __init__(
        self, db: sqlite3.Connection, runner: Runner, handle: Handle, unlisted: Setbacks
    ) -> None:
        self._db = db
        self._root = handle.root
        self._unlisted = unlisted
        rows = (
            (os.fsencode(seen.path), seen.id, seen.likeness, json.dumps(dict(seen.side)))
            for seen in look(runner, handle, unlisted)
        )
        db.executemany("INSERT OR IGNORE INTO theirs VALUES (?, ?, ?, ?)", rows)
        work_files = handle.root.backend.entries(WORK_FOLDER)
        self._unsettled = {entry.path.partition(".")[0] for entry in work_files}

    def place_if_same(self, ours: Seen) -> tuple[str, str] | None:
        """The object's id and its path in the target, if a visit would find nothing to do."""
        query = "SELECT path, side FROM theirs WHERE id = ? AND likeness = ?"
        for raw, text in self._db.execute(query, (ours.id, ours.likeness)).fetchall():
            path, side = os.fsdecode(raw), json.loads(text)
            is_current = all(
                name in side and side_files.seems_current(entry, Entry(*side[name]))
                for name, entry in ours.side.items()
            )
            if ours.id and is_current and work_key(path) not in self._unsettled:
                return unpacked(ours.id), path
        return None

    def lacks(self, ours: Seen) -> bool:
        """Whether the walk has shown neither an object nor a writer where this one belongs."""
        layout_file = self._root.layout_file
        if ours.id and layout_file.layout and not (layout_file.migrating or self._unlisted.errors):
            with suppress(LayoutError):
                path = self._root.mapped(layout_file.layout, unpacked(ours.id))
                query = "SELECT 1 FROM theirs WHERE path = ?"
                is_listed = self._db.execute(query, [os.fsencode(path)]).fetchall()
                return not is_listed and work_key(path) not in self._unsettled
        return False

    def paths(self) -> Iterator[str]:
        for (path,) in self._db.execute("SELECT path FROM theirs"):
            yield os.fsdecode(path)
