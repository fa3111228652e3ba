"""Looking at what a root has besides its known objects: strays, its journal and its record."""

import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from ..catalogue.history.history import ACCEPTED, SCAN
from ..catalogue.history.record_watch import check_in, file_in
from ..journal.findings import JOURNAL_DAMAGED, RECORD_DAMAGED, RECORD_LOST
from ..journal.lines import Line
from ..model.errors import OcflStoreError
from ..model.findings import Finding
from ..model.inventory import JOURNAL_MARKER, LAYOUT_FILE, WORK_FOLDER
from ..replication.records import differences
from ..root import holds
from ..root.inventories import read_committed
from ..root.removals import damage_in, read_shard
from ..root.root import Root
from .facts import MOST_IDS, Gaps, RootFacts
from .standing import CLOCK_SLACK, Standing
from .strays import strays_of

_IN_HIERARCHY = {"E072", "E073", "E084", "E085", "E088", "E090", "E112"}
_OF_OUR_FILES = (JOURNAL_DAMAGED, RECORD_DAMAGED, RECORD_LOST)


def look_at_root(
    standing: Standing, all_seen: list[Standing], nameless: set[str], check_every: float
) -> RootFacts:
    root, journal, now = standing.root, standing.journal, time.time()
    facts = RootFacts(standing.name, check_every, root.name if root.backend.on_disk else None)
    if standing.id:
        return facts
    scan = journal.history.line(SCAN)
    found = standing.scan_findings
    loose = [each.path or "" for each in found if each.code in _IN_HIERARCHY]
    kinds = {path: _kind_of(root, path) for path in islice(sorted(nameless), MOST_IDS)}
    second_copies = [path for path, kind in kinds.items() if kind == "stray"]
    strays = strays_of(standing, loose, second_copies)
    faults = (each for each in found if each.code not in _OF_OUR_FILES)
    return facts._replace(
        is_scanned=bool(scan and now - check_every <= scan.time <= now + CLOCK_SLACK),
        faults=(*faults, *standing.unfinished_removals()),
        has_work_files=bool(found or strays) and any(root.backend.entries(WORK_FOLDER)),
        unlisted=tuple(sorted(standing.catalogue.setbacks.errors)),
        wrecks=tuple(path for path in sorted(nameless) if kinds.get(path, "wreck") == "wreck"),
        misplaced=tuple(path for path, kind in kinds.items() if kind == "misplaced"),
        strays=tuple(strays),
        layout_problem=root.layout_file.problem or _contradiction(root, found),
        journal=_journal_gaps(standing, all_seen, found),
        has_lost_marker=journal.has_lost_marker,
        record=_record_gaps(standing, all_seen, found),
        unheard=tuple(sorted(set(_unheard(standing, all_seen)))),
    )


def _kind_of(root: Root, path: str) -> str:
    """For an object that the catalogue could not take."""
    with suppress(OcflStoreError):
        if (inventory := read_committed(root.backend, path)) and root.locate(inventory.id) != path:
            return "stray" if root.has(inventory.id) else "misplaced"
    return "wreck"


def _contradiction(root: Root, found: tuple[Finding, ...]) -> str:
    """It takes requests to tell, and so is asked only if an audit has found it."""
    with suppress(OcflStoreError):
        if any(each.path == LAYOUT_FILE for each in found):
            return root.contradiction() or ""
    return ""


def _journal_gaps(standing: Standing, all_seen: list[Standing], found: tuple[Finding, ...]) -> Gaps:
    """The last audit may have read files that this index has not."""
    gaps, chain = standing.journal.gaps(), standing.journal.chain
    names = {str(name) for name in gaps.values()}
    earlier = {each.path or "" for each in found if each.code == JOURNAL_DAMAGED} - {JOURNAL_MARKER}
    if not (names or earlier):
        return Gaps()
    donors = [
        number
        for number, other in enumerate(all_seen)
        if other is not standing
        if earlier - names or (gaps.keys() | chain.missing) & other.journal.chain.held
    ]
    return Gaps(tuple(sorted(names | earlier)), tuple(donors))


def _record_gaps(standing: Standing, all_seen: list[Standing], found: tuple[Finding, ...]) -> Gaps:
    lost = standing.journal.record.lost()
    earlier = {each.path or "" for each in found if each.code == RECORD_DAMAGED}
    earlier = _damaged_now(standing.root, earlier)
    if not (lost or earlier):
        return Gaps()
    checks = set(map(check_in, lost))
    donors = [
        number
        for number, other in enumerate(all_seen)
        if other is not standing
        if _can_mend_record(other.root, standing.root, checks) or _can_mend_holds(other, lost)
    ]
    return Gaps(tuple(sorted({*map(file_in, lost), *earlier})), tuple(donors))


def _damaged_now(root: Root, files: set[str]) -> set[str]:
    """A person or a job may have mended the record since the audit."""
    with suppress(OcflStoreError):
        return {x for x in files if _has_damage(x, read_shard(root.backend, x))}
    return files


def _has_damage(file: str, text: str) -> bool:
    return bool((holds.damage_in if holds.is_shard(file) else damage_in)(file, text))


def _can_mend_holds(donor: Standing, lost: list[Line]) -> bool:
    """A damaged line counts as lost too, since the journal knows it."""
    wanted = {line.key for line in lost if holds.is_shard(file_in(line))}
    return not wanted.isdisjoint(line.key for line in donor.journal.record.own())


def _can_mend_record(donor: Root, root: Root, lost: set[str]) -> bool:
    with suppress(OcflStoreError):
        return any(
            each.mendable or any(line.check in lost for line in each.only_in_source)
            for each in differences(donor, root, None)
        )
    return False


def _unheard(standing: Standing, all_seen: list[Standing]) -> Iterator[str]:
    """Where the other copy is at hand, its record tells more exactly."""
    seen = {each.journal.copy for each in all_seen}
    at_hand = {line.key for each in all_seen for line in each.journal.record.own()}
    for copy, line in standing.journal.record.unheard_takedowns():
        name = line.fields.get("id")
        if (
            name
            and copy not in seen
            and line.key not in at_hand
            and not _is_settled(standing, line)
        ):
            with suppress(OcflStoreError):
                if standing.root.has(name):
                    yield name


def _is_settled(standing: Standing, takedown: Line) -> bool:
    """A person has since repeated it here, or has had the object forgotten."""
    name = takedown.fields["id"]
    own = (x for x in standing.journal.record.own() if x.fields.get("takedown"))
    later = [
        *(x for x in own if x.fields.get("id") == name),
        standing.journal.history.line(ACCEPTED + name),
    ]
    return any(line and line.order >= takedown.order for line in later)
