"""What the journal and the removal record together say of an object's earlier life."""

from ...backends.base import Backend
from ...journal.findings import UndoneRemoval
from ...journal.lines import Mark, Row, key_of
from ...model.lineage import Lineage, Route
from ...model.removal import Removal, short
from ...root.removals import read_record
from ...root.root import Root
from .history import History


def lineage_of(backend: Backend, object_id: str, row: Row) -> Lineage:
    """A removal that the object was seen to have outlived explains no later loss."""
    undone = (finding for finding in row.findings if isinstance(finding, UndoneRemoval))
    outlived = {check for finding in undone for check in finding.line_checks}
    lines = read_record(backend, object_id).lineage().lines
    return Lineage(line for line in lines if line.check not in outlived)


def fate_of(root: Root, row: Row) -> Route | None:
    """The purge or the renamings that have ended the very object which the history knows."""
    if not row.id or row.is_astray:
        return None
    lineage = lineage_of(root.backend, row.id, row)
    if row.mark.digest:
        return lineage.explain(row.id, row.mark.digest, None)
    last = lineage.last_of(row.id)  # it was never seen whole
    if not (last and last.ends_object):
        return None
    known = lineage.explain(row.id, last.before, None) if last.before else None
    return known or Route((last,), last.new_id, short(last.after or ""))


def recorded_end(root: Root, row: Row) -> Removal | None:
    fate = fate_of(root, row)
    return fate.last_of(row.id) if fate and row.id else None


def recorded_mark(lineage: Lineage, object_id: str) -> Mark:
    """How far the record shows the object under this identifier to have got."""
    own = [line for line in lineage.in_force if object_id in (line.id, line.new_id)]
    last = own[-1] if own else None
    is_its_own = last is not None and last in lineage.arrivals(object_id)
    return Mark(last.versions_after, last.after) if last and is_its_own else Mark()


def note_heir(root: Root, history: History, row: Row, when: float) -> bool:
    """A renamed object must be there under its new id, and keeps its failure. True if it is new."""
    fate = fate_of(root, row)
    if not (fate and fate.id):
        return False
    last, key = fate.lines[-1], key_of(fate.id)
    known = history.get(key)
    place = root.locate(fate.id) or row.path
    heir = known or Row(key, fate.id, place, Mark(last.versions_after, last.after))
    if known is None:
        history.note_seen([heir], when)
    if row.findings and (heir.checked or 0) < (row.checked or 0):
        heir = heir._replace(checked=row.checked, failing_since=row.failing_since)
        history.note_checked([heir._replace(findings=row.findings)])
    return known is None
