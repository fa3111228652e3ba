"""What pages and downloads have learnt about stored files.

Damage is noted in a file beside the catalogue, so that it outlasts the server. A note names the
object, but neither a file nor a digest, and so a takedown need not clean it.
"""

import os
import threading
import time
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from ..catalogue.database import Database, Schema, packed, unpacked
from ..catalogue.history.journal import Journal
from ..health.facts import DAY
from ..journal.findings import VANISHED, MissingContent, WrongDigest, hidden, typed
from ..journal.lines import Row, key_of
from ..model.digests import digest_of
from ..model.errors import DamagedArchiveError, DamagedContentError, OcflStoreError
from ..model.inventory import INVENTORY
from ..root import event_log
from ..root.open_object import OpenObject
from ..root.version_tree import Content
from ..store.descriptions import FileInfo
from .copy import WatchedCopy
from .errands import ErrandsBy

_SCHEMA = Schema(
    1,
    """CREATE TABLE IF NOT EXISTS notes (
        id BLOB, content TEXT,
        stamp TEXT,  -- of the damaged file; null if the file has only been replaced
        time REAL, PRIMARY KEY (id, content)
    );""",
    busy_seconds=30,
)
_TRUST_SECONDS = 600
_REREADING_PATIENCE = 2
_REMEMBERED_DAYS = 90
_MOST_REMEMBERED = 10_000


class StoredFile(NamedTuple):
    """One file, as the storage has it now."""

    content: Content
    info: FileInfo
    stamp: str
    damaged_since: float | None
    was_replaced: bool
    """Whether a client may hold a beginning of it that has other bytes."""

    @property
    def key(self) -> tuple[str, str]:
        return self.content.inventory.id, self.info.digest

    def refuse_if_damaged(self) -> None:
        if self.damaged_since:
            raise self.content.damaged(self.info.digest, self.info.path)


class _Sending(NamedTuple):
    stamp: str
    verified: float = 0


def _disguised(digest: str) -> str:
    return digest_of("sha256", digest.encode())[:16]


def _was_restored_lately(content: Content, digest: str) -> bool:
    """This needs no memory of ours, which a restart would lose.

    A deposit writes a file before its version's inventory, and a repair does so afterwards.
    So may a copy by another tool, but only a repair or a healing also logs an event.
    """
    backend, place, within = (
        content.backend,
        content.place(digest),
        content.inventory.content[digest],
    )
    folder, version = place.removesuffix(within), within.partition("/")[0]
    file = backend.stat(place)
    if not file or file.modified < time.time() - _REMEMBERED_DAYS * DAY:
        return False
    inventory = backend.stat(f"{folder}{version}/{INVENTORY}")
    is_later = inventory is not None and file.modified > inventory.modified
    return is_later and any(backend.entries(folder + event_log.FOLDER))


class Soundness:
    def __init__(self, copy: WatchedCopy, state: str | None) -> None:
        self._copy, self._root, self._state = copy, copy.root, state
        self._rereadings = ErrandsBy[bool](1000)
        self._file = copy.file.removesuffix(".db") + "-damage.db"
        self._lock = threading.Lock()
        self._sent: OrderedDict[tuple[str, str], _Sending] = OrderedDict()

    def _run(self, query: str, *values: object) -> list[Any]:
        database = Database(self._file, _SCHEMA)

        def run(db: Any) -> list[Any]:
            with db:
                return list(db.execute(query, values))

        with closing(database.connection):
            return database.retrying(run)

    def _notes(self, object_id: str | None) -> list[Any]:
        query = "SELECT * FROM notes WHERE id = ifnull(?, id)"
        return self._run(query, packed(object_id)) if os.path.exists(self._file) else []

    def _note(self, object_id: str, content: str, stamp: str | None) -> None:
        self._run(
            "REPLACE INTO notes VALUES (?, ?, ?, ?)", packed(object_id), content, stamp, time.time()
        )
        query = "DELETE FROM notes WHERE stamp IS NULL AND time < ?"
        self._run(query, time.time() - _REMEMBERED_DAYS * DAY)

    def _follow_renamings(self) -> None:
        """Damage stays with an object that gets another identifier."""
        if not (names := self._noted_objects(None)):
            return
        lineage = self._copy.record.renewed(self._root).lineage
        query = """INSERT OR IGNORE INTO notes
            SELECT ?, content, stamp, time FROM notes WHERE id = ? AND stamp NOT NULL"""
        for name in names:
            for heir in (heirs := lineage.heirs(name)):
                self._run(query, packed(heir), packed(name))
            with suppress(OcflStoreError):  # The old identifier may be in use again.
                if heirs and not self._root.has(name):
                    self._run("DELETE FROM notes WHERE id = ?", packed(name))

    def _noted_objects(self, object_id: str | None) -> set[str]:
        return {unpacked(x) for x, _, stamp, _ in self._notes(object_id) if stamp is not None}

    def _stamp(self, content: Content, digest: str) -> str:
        return self._root.backend.lasting_stamp(content.place(digest))

    def note_damage(self, content: Content, digest: str, stamp: str | None = None) -> None:
        """`stamp` is the file's from before it was read, if that is known."""
        with suppress(OcflStoreError, KeyError):
            stamp = self._stamp(content, digest) if stamp is None else stamp
            if digest not in self.damaged_in(content):
                self._note(content.inventory.id, _disguised(digest), stamp)

    def damaged_in(self, content: Content) -> dict[str, float]:
        """By digest, since when. A note holds until the file has been read and found sound."""
        object_id, found = content.inventory.id, {}
        notes = {
            name: (stamp, at) for _, name, stamp, at in self._notes(object_id) if stamp is not None
        }
        if not notes:
            return {}
        checked = self._found_sound_at(object_id)
        for digest in content.inventory.content:
            stamp, noted = notes.get(name := _disguised(digest), ("", 0))
            if noted > checked and not self._is_mended(content, digest, stamp):
                found[digest] = notes.pop(name)[1]
        for name in notes:
            self._note(object_id, name, None)
        return found

    def _is_mended(self, content: Content, digest: str, damaged_stamp: str) -> bool:
        """A `chmod` or a rewrite of the object changes the stamp too, so only the bytes tell."""
        if (stamp := self._stamp(content, digest)) == damaged_stamp:
            return False
        call = partial(self._reread, content, digest, stamp)
        errands = self._rereadings[content.inventory.id, digest]
        errand = errands.awaited(call, stamp, patience=_REREADING_PATIENCE)
        return bool(errand and not errand.failure and errand.result())

    def _reread(self, content: Content, digest: str, stamp: str) -> bool:
        """The note is changed here, since a large file outlasts the request."""
        try:
            for _ in content.verified(digest, content.inventory.content[digest]):
                pass
        except DamagedContentError:
            self._note(content.inventory.id, _disguised(digest), stamp)
            return False
        self._note(content.inventory.id, _disguised(digest), None)
        return True

    def _last_check(self, object_id: str) -> Row | None:
        with suppress(OcflStoreError), Journal(self._root, self._state) as journal:
            return journal.history.get(key_of(object_id))
        return None

    def _found_sound_at(self, object_id: str) -> float:
        row = self._last_check(object_id)
        if row and not (row.findings or row.is_cold) and (row.checked or 0) <= time.time():
            return row.checked or 0
        return 0

    def has_vanished(self, object_id: str) -> bool:
        row = self._last_check(object_id)
        return bool(row and any(finding.code == VANISHED for finding in row.findings))

    def failed_in(self, content: Content, digests: Iterable[str]) -> set[str]:
        """Those in which the last audit found damage. They may have been repaired since."""
        row = self._last_check(content.inventory.id)
        findings = map(typed, row.findings if row else ())
        places = {
            hidden(x.path or "") for x in findings if isinstance(x, WrongDigest | MissingContent)
        }
        return {x for x in digests if places and hidden(content.inventory.content[x]) in places}

    def damaged_objects(self, object_id: str | None) -> set[str]:
        """Of all objects, or of that one."""
        found = set()
        self._follow_renamings()
        for name in self._noted_objects(object_id):
            with suppress(OcflStoreError):  # If it is gone or a wreck, the verdict says so.
                if self.damaged_in(OpenObject(self._root, name).content):
                    found.add(name)
        return found

    def look_at(self, content: Content, info: FileInfo) -> StoredFile:
        object_id, name = content.inventory.id, _disguised(info.digest)
        stamp = self._stamp(content, info.digest)
        self._follow_renamings()
        is_noted = any(note[1] == name for note in self._notes(object_id))
        since = self.damaged_in(content).get(info.digest) if is_noted else None
        with self._lock:
            sent = self._sent.get((object_id, info.digest))
        # A download may have been broken off before its damage could show.
        if sent and sent.stamp != stamp and not sent.verified and not is_noted:
            self._note(object_id, name, None)
            is_noted = True
        was_replaced = is_noted or _was_restored_lately(content, info.digest)
        return StoredFile(content, info, stamp, since, was_replaced)

    def note_sending(self, file: StoredFile, *, is_verified: bool = False) -> None:
        with self._lock:
            known = self._sent.pop(file.key, None)
            if is_verified or not known or known.stamp != file.stamp:
                known = _Sending(file.stamp, time.monotonic() if is_verified else 0)
            self._sent[file.key] = known
            if len(self._sent) > _MOST_REMEMBERED:
                self._sent.popitem(last=False)

    @contextmanager
    def suspecting(self, file: StoredFile) -> Iterator[None]:
        """For reading a stored archive. If that is broken, it may have come so, or be damaged."""
        try:
            yield
        except DamagedContentError:
            self.note_damage(file.content, file.info.digest, file.stamp)
            raise
        except DamagedArchiveError:
            self.verify(file, anew=True)
            raise

    def verify(self, file: StoredFile, *, anew: bool = False) -> None:
        """Read all of it, unless that has just been done."""
        file.refuse_if_damaged()
        with self._lock:
            stamp, verified = self._sent.get(file.key) or _Sending("")
        is_recent = verified and time.monotonic() - verified < _TRUST_SECONDS
        if anew or not (is_recent and stamp == file.stamp):
            try:
                for _ in file.content.verified(file.info.digest, file.info.path):
                    pass
            except DamagedContentError:
                self.note_damage(file.content, file.info.digest, file.stamp)
                raise
            self.note_sending(file, is_verified=True)
