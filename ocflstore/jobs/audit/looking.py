"""What an audit does before its checks: it finds out what there is to check."""

import time

from ...catalogue.catalogue import Catalogue
from ...catalogue.history.history import SCAN, History
from ...catalogue.history.journal import Journal
from ...catalogue.history.record_watch import file_in
from ...catalogue.history.succession import note_heir
from ...journal.findings import JOURNAL_DAMAGED, RECORD_LOST, encoded, plain_finding
from ...journal.lines import LineType, Row, key_of
from ...model.errors import (
    ObjectNotFoundError,
    OcflStoreError,
)
from ...model.findings import Finding
from ...model.inventory import JOURNAL_MARKER
from ...model.paths import check_id
from ...root.walk.sighting import Sighting
from ..handle import Handle
from ..report import Tally, failure
from ..runner import Runner
from .examine import place_of
from .scan import note_gone, note_objects, scan


def look_at_root(
    runner: Runner,
    handle: Handle,
    journal: Journal,
    catalogue: Catalogue | None,
    tally: Tally,
    checked_before: float,
) -> tuple[Finding, ...]:
    """Scan it, and read those of the journal's files that are due. Returns the root's faults."""
    faults = scan(runner, handle, journal.history, catalogue, tally)
    journal.verify(checked_before)
    faults += _faults_of(journal)
    fields = {"findings": encoded(faults)} if faults else {}
    journal.history.write(LineType.RUN, SCAN, action="audit", **fields)
    return faults


def _faults_of(journal: Journal) -> tuple[Finding, ...]:
    marker = [plain_finding(JOURNAL_DAMAGED, JOURNAL_MARKER)] if journal.has_lost_marker else []
    files = sorted({file_in(line) for line in journal.record.lost()})
    return (*journal.findings(), *marker, *(plain_finding(RECORD_LOST, file) for file in files))


def prepare(handle: Handle, history: History, forget: list[str]) -> None:
    """Forget the objects that were named for it, and follow renamed failures."""
    root = handle.root
    for object_id in forget:
        check_id(object_id)
        if not history.accept_loss(object_id):
            raise ObjectNotFoundError(f"the journal has no object {object_id!r}")
    root.refresh()
    for row in history.failing():
        if row.id and handle.index.mentions(row.id):
            note_heir(root, history, row, 0)


def look_at_named(
    runner: Runner, handle: Handle, history: History, names: list[str], tally: Tally
) -> set[bytes]:
    """A scan of only these objects. Returns their keys."""
    root = handle.root
    now = time.time()
    keys = set()
    for object_id in dict.fromkeys(names):
        try:
            check_id(object_id)
            key = key_of(object_id)
            known, path = history.get(key), root.locate(object_id)
            if path and place_of(root, Row(key, object_id, path)):
                # It is noted under its id even if damage hides that, so the check reports it so.
                history.note_seen([(known or Row(key, object_id, path))._replace(path=path)], now)
                note_objects(runner, handle, history, iter([Sighting(path)]), now)
            elif known:
                note_gone(root, history, known, now)
            else:
                raise root.not_found(object_id)
            keys.add(key)
        except OcflStoreError as error:
            tally.add(failure(error, id=object_id))
    return keys
