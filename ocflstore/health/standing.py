"""One root's catalogue, side by side with what its journal says about each object."""

import heapq
import json
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, NamedTuple

from ..catalogue.catalogue import Catalogue
from ..catalogue.database import packed, unpacked
from ..catalogue.history.history import ACCEPTED, SCAN
from ..catalogue.history.journal import Journal
from ..catalogue.history.record_watch import file_in
from ..catalogue.history.succession import fate_of
from ..catalogue.history.takeover import is_old_stamp
from ..journal.findings import RECORD_DAMAGED, decoded, revealed
from ..journal.lines import Mark, Row, key_of, row_of, subject
from ..model.errors import OcflStoreError
from ..model.findings import Finding
from ..model.inventory import INVENTORY
from ..model.paths import join
from ..replication.damage import has_files
from ..root.plan import PLAN
from ..root.record_index import RecordIndex
from ..root.removals import is_shard, shard_of
from ..root.walk.sighting import Sighting
from .facts import DAY, Evidence, Policy

AGES = {
    "Last 24 hours": 1,
    "1 to 7 days": 7,
    "7 to 30 days": 30,
    "30 to 90 days": 90,
    "90 days to a year": 365,
    "Over a year": float("inf"),
}
CLOCK_SLACK = 300
"""Machines' clocks may differ by this much. A check that is further in the future is none."""


class Checks(NamedTuple):
    """What the journal says about a root's objects. Times are in UTC."""

    never: int
    failing: int
    vanished: int
    changed: int
    """Those that have changed since their last check."""
    cold: int
    oldest: str | None
    newest: str | None
    by_age: dict[str, int]

    def in_words(self) -> str:
        dates = sorted({time[:10] for time in (self.oldest, self.newest) if time})
        if not dates:
            return "never"
        remarks = {
            "never audited": self.never,
            "changed since": self.changed,
            "archived and unread": self.cold,
            "failing": self.failing,
        }
        words = (f"{number:,} {text}" for text, number in remarks.items() if number)
        return "; ".join([" to ".join(dates), *words])


class Totals(NamedTuple):
    refreshed: float | None
    objects: int
    versions: int
    files: int
    bytes: int
    stored_bytes: int
    drafts: int

    @classmethod
    def of(cls, row: tuple[Any, ...]) -> "Totals":
        refreshed, *sums = row
        return cls(refreshed, *map(int, sums))


class Catalogued(NamedTuple):
    """What a walk has shown of one object."""

    id: bytes
    digest: str
    versions: int
    algorithm: str
    is_draft: bool
    lost: int
    stored_bytes: int
    seal: str

    @property
    def committed(self) -> int:
        return self.versions - self.is_draft


class Known(NamedTuple):
    """What the journal says of one object."""

    id: bytes
    order: int
    versions: int
    digest: str | None
    stamp: str | None = None
    checked: float | None = None
    is_changed: bool = False
    is_cold: bool = False
    read: float | None = None
    failure: bytes | None = None
    """Its line, if it is failing."""

    @property
    def findings(self) -> tuple[Finding, ...]:
        return decoded(json.loads(self.failure)["findings"]) if self.failure else ()

    def as_row(self) -> Row:
        """Without its path."""
        name = unpacked(self.id)
        row = (
            row_of(key_of(name), "", json.loads(self.failure))
            if self.failure
            else Row(b"", None, "")
        )
        return row._replace(key=key_of(name), id=name, mark=Mark(self.versions, self.digest))

    def has_changed(self, now: Catalogued) -> bool:
        if is_old_stamp(self.stamp):
            is_same = now.is_draft or now.digest.startswith(self.digest or "?")
            return self.is_changed or not is_same
        return self.is_changed or self.stamp != now.seal


class Elsewhere(NamedTuple):
    """What the journal says of one object in a copy that is not being looked at."""

    id: bytes
    known: Known
    copy: str


_CATALOGUED = "id, digest, versions, algorithm, is_mutable, lost, stored_bytes, seal"
_KNOWN = (
    "ord, versions, digest, stamp, checked, changed, is_cold, read, iif(is_failing, line, NULL)"
)
_ENDINGS = ("purge", "rename")
_IS_OBJECT = "key BETWEEN x'69' AND x'6a' AND is_held"


def shown_time(seconds: float | None) -> str | None:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}" if seconds else None


def evidence_of(held: Catalogued, known: Known | None, now: float, policy: Policy) -> Evidence:
    if known is None or known.checked is None or known.checked > now + CLOCK_SLACK:
        return Evidence.NONE
    if known.has_changed(held):
        return Evidence.CHANGED
    if known.checked < now - policy.check_every:
        return Evidence.OLD
    is_unread = (
        known.is_cold and not policy.trust_cold and (known.read or 0) < now - policy.check_every
    )
    return Evidence.COLD if is_unread else Evidence.CURRENT


class Standing:
    def __init__(
        self, name: str, catalogue: Catalogue, journal: Journal, object_id: str | None
    ) -> None:
        """With `object_id`, everything is about that object alone."""
        self.name = name
        self.catalogue = catalogue
        self.journal = journal
        self.root = catalogue.root
        self.id = object_id
        self.record = RecordIndex(self.root.backend)

    @cached_property
    def totals(self) -> Totals:
        if not self.id and (totals := self.catalogue.totals()):
            return Totals.of(totals)
        sums = "total(versions), total(files), total(bytes), total(stored_bytes), total(is_mutable)"
        query = f"SELECT max(read_at), count(id), {sums} FROM objects WHERE id = ifnull(?, id)"
        return Totals.of(self._ask(query, packed(self.id))[0])

    @cached_property
    def unreadable(self) -> set[str]:
        return set() if self.id else set(self.catalogue.unreadable())

    @cached_property
    def lost_removals(self) -> dict[str, bool]:
        """By id, for the lines that its record has lost: whether one of them ended the object."""
        lines = [line.fields for line in self.journal.record.lost() if is_shard(file_in(line))]
        ended = {x.get("id") for x in lines if x.get("action") in _ENDINGS}
        return {x["id"]: x["id"] in ended for x in lines if x.get("id")}

    @cached_property
    def scan_findings(self) -> tuple[Finding, ...]:
        """What the last whole walk of an audit found outside the objects."""
        scan = self.journal.history.line(SCAN)
        found = decoded(scan.fields.get("findings", ())) if scan else ()
        return revealed(self.root.backend, "", found) if found else ()

    def may_have_removed(self, object_id: str) -> bool:
        """Whether its record has a line about the object, has lost one, or may hide one."""
        if self.record.mentions(object_id) or object_id in self.lost_removals:
            return True
        damaged = [each.path for each in self.scan_findings if each.code == RECORD_DAMAGED]
        return bool(damaged) and shard_of(object_id) in damaged

    def _ask(self, query: str, *values: Any) -> list[Any]:
        return self.catalogue.ask(lambda db: db.execute(query, values).fetchall())

    # The three streams, each in the order of the identifiers.

    def catalogued(self) -> Iterator[Catalogued]:
        condition, values = ("id = ?", [packed(self.id)]) if self.id else ("id NOT NULL", [])
        query = f"SELECT {_CATALOGUED} FROM objects WHERE {condition} ORDER BY id"
        return map(Catalogued._make, self.catalogue.rows(query, values))

    def known(self) -> Iterator[Known]:
        """What a purge or a renaming has ended is left out, though no audit has heard of it yet."""
        ended, heirs = self._successions
        own = self._known_where(*self._only)
        if not ended:
            return own
        own = (each for each in own if each.id not in ended)
        return heapq.merge(own, sorted(heirs), key=lambda each: each.id)

    def elsewhere(self, seen: list[str]) -> Iterator[Elsewhere]:
        """Where a copy that is not among the `seen` had more than this one is known to have."""
        index, copy = self.journal.index, self.journal.copy
        others = [x for (x,) in index.ask("SELECT DISTINCT copy FROM subjects") if x not in seen]
        only, *values = self._only
        condition = f"""copy = ? AND {only}
            AND NOT EXISTS (SELECT 1 FROM subjects o WHERE o.key = s.key AND o.copy = ?
                AND o.is_held AND o.versions >= s.versions)
            AND NOT EXISTS (SELECT 1 FROM subjects a
                WHERE a.key = CAST(? || substr(s.key, 2) AS BLOB) AND a.ord >= s.ord)"""

        def of_copy(other: str) -> Iterator[Elsewhere]:
            given = (other, *values, copy, subject(ACCEPTED))
            for key, *state in index.in_order("ord, versions, digest", condition, *given):
                yield Elsewhere(key[1:], Known(key[1:], *state), other)

        return heapq.merge(*map(of_copy, others), key=lambda each: each.id)

    @property
    def _only(self) -> tuple[Any, ...]:
        return ("key = ? AND is_held", key_of(self.id)) if self.id else (_IS_OBJECT,)

    def _known_where(self, condition: str, *values: object) -> Iterator[Known]:
        found = self.journal.index.in_order(
            _KNOWN, f"copy = ? AND {condition}", self.journal.copy, *values
        )
        return (Known(row[0][1:], *row[1:]) for row in found)

    def known_as(self, object_id: str) -> Known | None:
        return next(self._known_where("key = ? AND is_held", key_of(object_id)), None)

    def is_failing(self, object_id: str) -> bool:
        known = self.known_as(object_id)
        return bool(known and known.failure)

    def unfinished_removals(self) -> Iterator[Finding]:
        """A removal is recorded before it is carried out, and its writer may have died between."""
        backend = self.root.backend
        for name in sorted(self._successions[0]):
            with suppress(OcflStoreError):
                path = self.root.locate(unpacked(name))
                if not (path and has_files(backend, path)):
                    continue
                if backend.stat(join(path, PLAN)) or not backend.stat(join(path, INVENTORY)):
                    yield Finding("unfinished-write", "error", "its removal is unfinished", path)

    @cached_property
    def _successions(self) -> tuple[set[bytes], list[Known]]:
        """The ids whose rows are of objects that have ended, and those rows under their new ids."""
        lines = (line.fields for line in self.journal.record.own())
        names = {x.get("id") for x in lines if x.get("action") in _ENDINGS}
        ended: set[bytes] = set()
        heirs: dict[bytes, Known] = {}
        for known in filter(None, map(self.known_as, filter(None, names))):
            with suppress(OcflStoreError):
                if fate := fate_of(self.root, known.as_row()):
                    ended.add(known.id)
                    if fate.id and self.id in (None, fate.id):
                        name, versions = fate.id.encode(), fate.lines[-1].versions_after
                        heir = known._replace(id=name, versions=versions, digest=fate.digest)
                        heirs[name] = heir._replace(is_changed=True)
        unknown = (x for x in heirs.values() if x.id in ended or not self.known_as(unpacked(x.id)))
        return ended, list(unknown)

    def as_it_is_now(self, known: Known) -> Catalogued | None:
        """Enough to tell whether it has changed. For a large object, reading it would be slow."""
        if is_old_stamp(known.stamp):
            self.catalogue.refresh_one(unpacked(known.id))
            return next(self.catalogued(), None)
        seal = Sighting(self.root.locate(unpacked(known.id)) or "").seal(self.root.backend)
        return Catalogued(known.id, "", known.versions, "", False, 0, 0, seal)

    # What comparing two copies needs.

    def sizes_up_to(self, object_id: bytes, version: int) -> dict[tuple[bytes, int], int]:
        """Each file's size, by its path and the first version that has those bytes there."""
        query = """SELECT f.path, f.first, ifnull(f.size, 0) FROM files f
            JOIN objects o ON o.number = f.object WHERE o.id = ? AND f.first <= ?"""
        return {(path, first): size for path, first, size in self._ask(query, object_id, version)}

    def digests(self, object_id: bytes) -> set[bytes]:
        query = "SELECT f.digest FROM files f JOIN objects o ON o.number = f.object WHERE o.id = ?"
        return {digest for (digest,) in self._ask(query, object_id)}

    def history_up_to(self, object_id: bytes, version: int, *, with_digests: bool) -> Any:
        query = f"""SELECT v.{"history" if with_digests else "outline"} FROM versions v
            JOIN objects o ON o.number = v.object WHERE o.id = ? AND v.number = ?"""
        return self._ask(query, object_id, version)


class CheckCounter:
    def __init__(self, now: float | None = None) -> None:
        self._now = now or time.time()
        self._counts: Counter[str] = Counter()
        self._starts = [(label, self._now - days * DAY) for label, days in AGES.items()]
        self._oldest, self._newest = float("inf"), 0.0

    def add(self, held: Catalogued, known: Known | None) -> None:
        counts = self._counts
        if known and known.failure:
            counts["failing"] += 1
        if not (known and known.checked and known.checked <= self._now + CLOCK_SLACK):
            counts["never"] += 1
            return
        checked = known.checked
        self._oldest, self._newest = min(self._oldest, checked), max(self._newest, checked)
        counts["changed"] += known.has_changed(held)
        counts["cold"] += known.is_cold
        for label, start in self._starts:
            if checked >= start:
                counts[label] += 1
                break

    def add_vanished(self) -> None:
        self._counts["vanished"] += 1

    @property
    def oldest(self) -> float | None:
        return self._oldest if self._newest else None

    def checks(self) -> Checks:
        counts = self._counts
        return Checks(
            counts["never"],
            counts["failing"],
            counts["vanished"],
            counts["changed"],
            counts["cold"],
            shown_time(self.oldest),
            shown_time(self._newest),
            {label: counts[label] for label in AGES},
        )
