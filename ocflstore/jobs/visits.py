"""What `sync` and `repair` share: their items, and which removals they have left unfinished."""

from typing import NamedTuple

from ..model.removal import RESTORATION, Removal
from ..replication import steps
from ..replication.describe import Description
from ..replication.observe import Pair, Place
from ..replication.state import Aim
from ..replication.visit import Visit, Visitor
from .handle import Handle
from .report import JobItem


def visitor_for(source: Handle, target: Handle, aim: Aim, dry_run: bool) -> Visitor:
    pair = Pair(Place(source.root, source.index), Place(target.root, target.index), aim)
    return Visitor(pair, source.pipeline(target.root.jobs), dry_run)


class Visited(NamedTuple):
    item: JobItem
    wait: steps.Wait | None = None
    moved_to: tuple[str, ...] = ()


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
    return Visited(item, visit.wait, visit.moved_to)


class Unfinished:
    """A root's record must not tell of a removal that has not happened there."""

    def __init__(self) -> None:
        self._ids: set[str | None] = set()
        self._lines: set[Removal] = set()

    def note(self, result: Visited) -> None:
        if result.wait or not result.item.ok:
            self._ids.add(result.item.id)
            self._lines.update(result.wait.lines if result.wait else ())

    def has(self, line: Removal) -> bool:
        return line.action != RESTORATION and (line.id in self._ids or line in self._lines)
