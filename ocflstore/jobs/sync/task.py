"""What a worker does for a sync: bring one object of the target up to date."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from ...commit.disk.group import CommitGroup
from ...journal.lines import Mark
from ...model.errors import CorruptObjectError, ObjectNotFoundError, OcflStoreError
from ...model.inventory import INVENTORY
from ...model.paths import join
from ...replication import describe
from ...replication.holding import copy_in
from ...replication.state import Aim
from ...replication.visit import Visitor
from ...root.inventories import read_committed
from ...root.root import Root
from ...upkeep.copies import Copy
from ..grouping import GroupingTask
from ..handle import Handle
from ..report import JobItem
from ..visits import Visited, Wanted, Writing, lost_line_error, visited, visitor_for


@dataclass
class Sync(GroupingTask[Wanted, Visited | None]):
    label = "Copying"

    source: Handle
    target: Handle
    aim: Aim
    dry_run: bool
    barred: frozenset[str] = frozenset()
    """The objects about which the target's record has lost a line."""

    @property
    def _visitor(self) -> Visitor:
        return visitor_for(self.source, self.target, self.aim, self.dry_run)

    def failed(self, item: Wanted, error: Exception) -> Visited:
        return Visited(item.failure(self.source.root, error))

    def one(self, item: Wanted) -> Visited | None:
        self.source.check_stop()
        try:
            source = self._source(item)
            return self.visit(source.inventory.id, source, item.is_new)
        except (CorruptObjectError, ObjectNotFoundError) as error:
            if item.is_gone(self.source.root):
                return None
            if item.id and isinstance(error, ObjectNotFoundError):
                result = self.visit(item.id, None)
                # To a person who has named it, an object that the source lacks is not found.
                if not self.aim.is_named or (result and result.item.status != "extra"):
                    return result
            raise

    def visit(self, object_id: str, source: Copy | None, is_new: bool = False) -> Visited | None:
        """None if neither root has the object."""
        if source and object_id in self.barred:
            raise lost_line_error(self.target.root, object_id)
        visitor = self._visitor
        visit = visitor.copy_new(source) if source and is_new else None
        visit = visit or visitor.sync(object_id, source)
        if not (source or visit.outcomes):
            return None
        description = describe.of_sync(visit, visitor)
        own = visit.first.target.own
        is_about_target = own and (not source or description.status in ("pending", "removed"))
        place = own.copy if own and is_about_target else source
        return visited(visit, description, place.path if place else None)

    def written_root(self) -> Root | None:
        return None if self.dry_run else self.target.root

    def join(self, item: Wanted, group: CommitGroup) -> tuple[str, Callable[[], Visited]] | None:
        self.source.check_stop()
        # With one layout on both sides, this spares a quiet run a reading of each inventory.
        if item.path and self.target.root.backend.stat(join(item.path, INVENTORY)):
            return None
        source = self._source(item)
        if source.inventory.id in self.barred:
            return None
        with group.joining(source.inventory.id) as member:
            if member is None or (written := self._visitor.stage_new(source, member)) is None:
                return None
        result = JobItem(
            id=member.id,
            status="copied",
            path=source.path,
            versions=tuple(source.inventory.versions),
            bytes=written,
            findings=tuple(describe.unchecked_fixity(source.inventory)),
        )
        head = Mark(len(source.inventory.versions), source.inventory.digest)
        return member.id, lambda: Visited(result, writing=Writing(head, path=member.path))

    def _source(self, item: Wanted) -> Copy:
        root = self.source.root
        with suppress(OcflStoreError):  # nearly always, one reading shows it sound and in its place
            found = read_committed(root.backend, item.path) if item.path else None
            if found and item.path and root.locate(found.id) == item.path:
                return Copy(root.backend, item.path, found)
        object_id = item.identify(root)
        if item.id:
            return Copy(root.backend, *root.read(object_id))
        # A flipped bit can turn the id into that of another object, which is sound.
        source = copy_in(root, object_id)
        if source is None or (source.path != item.path and not root.layout_file.migrating):
            raise item.misplaced(root, object_id)
        return source
