"""What `sync` and `repair` share: their items, and which removals they have left unfinished."""

from typing import NamedTuple

from ..journal.lines import Mark
from ..model.errors import CorruptObjectError
from ..model.inventory import INVENTORY
from ..model.paths import check_id, join
from ..model.removal import RESTORATION, Removal
from ..replication import steps
from ..replication.describe import Description
from ..replication.observe import IndexedRoot, Pair
from ..replication.state import Aim
from ..replication.visit import Visit, Visitor
from ..root.event_log import Event
from ..root.inventories import read_id
from ..root.later import refuse_later_object
from ..root.removals import read_record
from ..root.root import Root
from ..root.work_files import is_claimed
from .handle import Handle
from .report import JobItem, failure


class Wanted(NamedTuple):
    """An object, by its id or by the path where it was found."""

    id: str | None
    path: str | None = None
    is_new: bool = False
    """Whether a walk has shown that the target has nothing of it."""

    def identify(self, root: Root) -> str:
        if self.id is not None:
            check_id(self.id)
            return self.id
        if object_id := read_id(root.backend, self.path or ""):
            return object_id
        refuse_later_object(root.backend, self.path or "")
        place = root.backend.describe(self.path or "")
        raise CorruptObjectError(f"corrupt object: {place} has no readable inventory")

    def is_gone(self, root: Root) -> bool:
        """Whether a purge or a migration has taken it from the path where it was found."""
        if self.path is None or root.backend.stat(join(self.path, INVENTORY)):
            return False
        return is_claimed(root.backend, self.path) or not any(root.backend.walk(self.path))

    def misplaced(self, root: Root, object_id: str) -> CorruptObjectError:
        return CorruptObjectError(
            f"corrupt object: {root.backend.describe(self.path or '')} has the id {object_id!r}, "
            "which the root's layout puts elsewhere; it is damaged, or a stray copy"
        )

    def failure(self, root: Root, error: Exception) -> JobItem:
        try:
            object_id = root.rightful_id(self.path) if self.path else self.id
            return failure(error, id=object_id, path=self.path)
        except Exception:
            return failure(error, path=self.path)


def lost_line_error(root: Root, object_id: str) -> CorruptObjectError:
    return CorruptObjectError(
        f"the removal record of {root.name} has lost a line about {object_id!r}, so nothing was "
        "copied that might undo a removal; 'status' says what to do",
        findings=read_record(root.backend, object_id).damage(),
    )


def visitor_for(source: Handle, target: Handle, aim: Aim, dry_run: bool) -> Visitor:
    pair = Pair(IndexedRoot(source.root, source.index), IndexedRoot(target.root, target.index), aim)
    return Visitor(pair, source.pipeline(target.root.jobs), dry_run)


class Writing(NamedTuple):
    """What a visit has given the target, for its journal."""

    head: Mark
    """The source's, if the target has that now."""
    healed: int = 0
    """The number of files that were lost or damaged there."""
    is_explained: bool = False
    """Whether a removal explains why the target lacked what it once had."""
    logged: Event | None = None
    path: str | None = None
    """The object's place in the target, if the writer has just worked that out."""


def _writing(visit: Visit, description: Description) -> Writing | None:
    healed = sum(len(outcome.files) for outcome in visit.of(steps.Mend))
    has_draft = visit.of(steps.CopyDraft, steps.DropDraft)
    if not (description.versions or healed or has_draft or visit.logged):
        return None
    source, head = visit.last.source.own, Mark()
    if source and source.inventory.head in description.versions:
        head = Mark(len(source.inventory.versions), source.inventory.digest)
    copying = (each.step for each in visit.outcomes if isinstance(each.step, steps.CopyVersions))
    is_explained = bool(visit.removals) or any(step.undoes for step in copying)
    return Writing(head, healed, is_explained, visit.logged)


class Visited(NamedTuple):
    item: JobItem
    wait: steps.Wait | None = None
    moved_to: tuple[str, ...] = ()
    writing: Writing | None = None


def visited(visit: Visit, description: Description, path: str | None) -> Visited:
    item = JobItem(
        id=visit.first.situation.id,
        status=description.status,
        message=description.message,
        error=description.error,
        path=path,
        versions=tuple(description.versions),
        bytes=description.written,
        findings=tuple(description.findings),
    )
    return Visited(item, visit.wait, visit.moved_to, _writing(visit, description))


class Unfinished:
    """A root's record must not tell of a removal that has not happened there."""

    def __init__(self) -> None:
        self._ids: set[str | None] = set()
        self._lines: set[Removal] = set()

    def note(self, result: Visited) -> None:
        if result.wait or not result.item.ok:
            self._ids.add(result.item.id)
        if result.wait:
            self._lines.update(result.wait.lines)

    def has(self, line: Removal) -> bool:
        return line.action != RESTORATION and (line.id in self._ids or line in self._lines)
