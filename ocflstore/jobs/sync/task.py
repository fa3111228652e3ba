"""What a worker does for a sync: bring one object of the target up to date."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from ...commit.begin import begin
from ...commit.disk.group import CommitGroup
from ...custody import replicas
from ...model.digests import FIXITY_ALGORITHMS
from ...model.errors import (
    ConflictError,
    CorruptObjectError,
    ObjectNotFoundError,
    OcflStoreError,
)
from ...model.findings import HEALED, Finding
from ...model.inventory import INVENTORY, MUTABLE_HEAD
from ...model.paths import is_within
from ...model.types import JobStatus
from ...root.inventories import read_committed
from ...root.root import Root
from ...upkeep import draft_copies, replica, side_files
from ...upkeep.copies import Copy
from ...upkeep.draft_copies import Followed
from ...upkeep.replica_check import ReplicaCheck, files_of
from ...upkeep.side_files import Side
from ..grouping import GroupingTask
from ..handle import Handle
from ..report import JobItem
from ..walk import Wanted

BY_SIZE = "what the target had was compared by size, not read"
PENDING: JobStatus = "pending"
_AHEAD = "the target has later versions than the source"


@dataclass
class Sync(GroupingTask[Wanted, JobItem | None]):
    label = "Copying"

    source: Handle
    target: Handle
    dry_run: bool
    applies_removals: bool
    is_named: bool

    def failed(self, item: Wanted, error: Exception) -> JobItem:
        return item.failure(self.source.root, error)

    def one(self, item: Wanted) -> JobItem | None:
        self.source.check_stop()
        try:
            return self._copy(self._source(item))
        except (CorruptObjectError, ObjectNotFoundError) as error:
            if item.is_gone(self.source.root):
                return None
            is_absent = item.id and isinstance(error, ObjectNotFoundError)
            if is_absent and (removal := self.removal(None, item.id or "")):
                return removal
            raise

    def written_root(self) -> Root | None:
        return None if self.dry_run else self.target.root

    def join(self, item: Wanted, group: CommitGroup) -> tuple[str, Callable[[], JobItem]] | None:
        self.source.check_stop()
        source, other = self._source(item), self.target.root
        with group.joining(source.inventory.id) as member:
            if member is None or not replica.may_go_whole(source, files := files_of(source), other):
                return None
            written = replica.stage_whole(source, files, member, self.source.pipeline(other.jobs))
        return member.id, lambda: JobItem(
            id=member.id,
            status="copied",
            path=source.path,
            versions=tuple(source.inventory.versions),
            bytes=written,
            findings=tuple(_warnings(source, files, True, False)),
        )

    def removal(
        self, source: Copy | None, object_id: str, target: Copy | None = None
    ) -> JobItem | None:
        """None unless the target's copy has yet to undergo a removal that the source records."""
        root, other = self.source.root, self.target.root
        target = target or self._target(object_id)
        if not (target and (chain := replicas.pending(root, source, target))):
            return None
        words = replicas.in_words(chain)
        if not self.applies_removals:
            message = f"{words} is not carried out in the target; --apply-removals does that"
            findings = (Finding("removal-pending", "warning", message),)
            return JobItem(id=object_id, status=PENDING, path=target.path, findings=findings)
        remains: list[Finding] = []
        if not self.dry_run:
            pipeline = self.source.pipeline(other.jobs)
            remains += replicas.apply(root, source, other, target, chain, pipeline)
        return JobItem(
            id=object_id, status="removed", message=words, path=target.path, findings=tuple(remains)
        )

    def _held_back(self, source: Copy, target: Copy | None) -> JobItem | None:
        """What was taken down in the target does not come back, unless its id is named."""
        chain = [] if self.is_named else replicas.undone_by(self.target.root, target, source)
        if not any(line.is_takedown for line in chain):
            return None
        message = f"not copied, since that would undo {replicas.in_words(chain)}"
        findings = (Finding("taken-down", "warning", message),)
        return JobItem(
            id=source.inventory.id, status="removed", path=source.path, findings=findings
        )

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
        source = replica.copy_in(root, object_id)
        if source is None or (source.path != item.path and not root.layout_file.migrating):
            raise item.misplaced(root, object_id)
        return source

    def _copy(self, source: Copy) -> JobItem:
        other, object_id = self.target.root, source.inventory.id
        pipeline = self.source.pipeline(other.jobs)
        target = self._target(object_id)
        # A dead writer may have left the last commit unfinished; beginning one finishes it.
        if target and not self.dry_run and replica.is_unsettled(target):
            with begin(other, object_id):
                pass
            target = self._target(object_id)
        if target and (removal := self.removal(source, object_id, target)):
            if self.dry_run or removal.status == PENDING:
                return removal
            rest = self._copy(source)  # its logs, or the object that has followed a purged one
            return replace(removal, findings=removal.findings + rest.findings)
        if held := self._held_back(source, target):
            return held
        versions = replica.missing_versions(source, target)
        is_ahead = target and len(target.inventory.versions) > len(source.inventory.versions)
        files, present = files_of(source), files_of(target) if target else {}
        findings: list[Finding] = []
        problems: list[str] = []
        if target:
            check = ReplicaCheck(source, files, target, present)
            findings, problems = check.heal(other, versions, pipeline, dry_run=self.dry_run)
        is_healed = any(item.code == HEALED for item in findings)
        own = Side(source.backend, source.path, side_files.of_object(files))
        theirs = Side(other.backend, target.path if target else "", side_files.of_object(present))
        lacking = side_files.outdated(own, theirs, is_suspect=bool(versions))
        findings += (f for f in side_files.longer_logs(own, theirs) if f.path not in lacking)
        if is_ahead:
            lacking = [name for name in lacking if name not in present]
        written = 0
        if versions and not self.dry_run:
            copied = dict(replica.replicate(source, other, pipeline))
            versions, written = list(copied), sum(copied.values())
        # Before the logs, which tell how the target's draft has ended.
        drafted = self._follow_draft(source, [*files, *present], bool(is_ahead), bool(versions))
        findings, written = [*findings, *drafted.findings], written + drafted.written
        if lacking and not self.dry_run:
            with begin(other, object_id) as transaction, transaction.exclusive():
                findings += side_files.copy(own, transaction, lacking)
        if problems:
            message = (
                f"the target's copy is damaged, and was not healed: {'; '.join(problems[:10])}"
            )
            raise CorruptObjectError(message, findings=findings)
        findings += _warnings(source, files, bool(versions), bool(is_ahead))
        is_copied = versions or lacking or is_healed or drafted.is_changed
        message = _AHEAD if is_ahead else "its draft" if drafted.is_changed else ""
        return JobItem(
            id=object_id,
            status="copied"
            if is_copied
            else "ahead"
            if is_ahead or drafted.findings
            else "unchanged",
            message=message or BY_SIZE * bool(target),
            path=source.path,
            versions=tuple(versions),
            bytes=written,
            findings=tuple(findings),
        )

    def _follow_draft(
        self, source: Copy, names: Iterable[str], is_ahead: bool, has_news: bool
    ) -> Followed:
        if is_ahead or not any(is_within(name, MUTABLE_HEAD) for name in names):
            return Followed()
        if self.dry_run and has_news:
            return Followed(draft_copies.draft_of(source) is not None)
        target = self._target(source.inventory.id)
        if target is None or target.inventory.data != source.inventory.data:
            raise ConflictError(f"another writer has changed {source.inventory.id!r} in the target")
        pipeline = self.source.pipeline(self.target.root.jobs)
        return draft_copies.follow(
            source, target, self.target.root, pipeline, self.dry_run, is_sync=True
        )

    def _target(self, object_id: str) -> Copy | None:
        try:
            return replica.copy_in(self.target.root, object_id)
        except CorruptObjectError as error:
            raise CorruptObjectError(f"the target needs 'repair': {error}") from error


def _warnings(
    source: Copy, names: Iterable[str], has_news: bool, is_ahead: bool
) -> Iterator[Finding]:
    if is_ahead:
        message = "unless somebody writes to the target, the source has lost versions; 'repair' it"
        yield Finding("target-ahead", "warning", message)
    if is_ahead and any(is_within(name, MUTABLE_HEAD) for name in names):
        message = "the source's draft does not follow the target's versions, and was not copied"
        yield Finding("mutable-head", "warning", message, MUTABLE_HEAD)
    for name in sorted(source.inventory.fixity.keys() - set(FIXITY_ALGORITHMS)) if has_news else ():
        message = f"the fixity algorithm {name!r} is not OCFL's, and was copied without a check"
        yield Finding("E056", "warning", message, INVENTORY)
