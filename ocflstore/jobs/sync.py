"""The sync job: replication to another root."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..model.errors import ConflictError, CorruptObjectError, ObjectNotFoundError, RefusedError
from ..model.findings import Finding
from ..model.inventory import INVENTORY, MUTABLE_HEAD
from ..model.paths import check_id, is_within, join
from ..store import replica
from ..store.head import is_claimed, read_id
from ..store.layout_file import settings_of
from ..store.recovery import tidy_up
from ..store.root import Root
from ..store.store import Store, listed
from . import walk
from .handle import Handle
from .local_files import place_name, root_name
from .report import JobItem, JobSummary, OnItem, Tally, failure
from .runner import Runner, Task


class Wanted(NamedTuple):
    """An object, by its id or by the path where it was found."""

    id: str | None
    path: str | None = None

    def identify(self, root: Root) -> str:
        if self.id is not None:
            check_id(self.id)
            return self.id
        if object_id := read_id(root.backend, self.path or ""):
            return object_id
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

    def failure(self, handle: Handle, error: Exception) -> JobItem:
        try:
            object_id = walk.rightful_id(handle.root, self.path) if self.path else self.id
            return failure(error, id=object_id, path=self.path)
        except Exception:
            return failure(error, path=self.path)


def _refuse_nesting(one: str, other: str) -> None:
    if one.startswith(("/", "s3://")) and (is_within(one, other) or is_within(other, one)):
        raise RefusedError(f"{one} and {other} are the same root, or one is inside the other")


def refuse_overlap(first: Root, second: Root) -> None:
    _refuse_nesting(root_name(first), root_name(second))


def target_settings(
    store: Store, location: str, layout: str | None, options: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of `Store.create` for a replica, which by default is like the source."""
    root = store._root
    _refuse_nesting(root_name(root), place_name(location))
    own = root.arrangement.layout
    if layout is None and own is not None:
        layout, options = own.name, settings_of(own) | options
    return {"layout": layout or "pairtree", "layout_options": options, "spec": root.spec}


def sync(
    store: Store,
    target: Store,
    ids: Iterable[str] | None = None,
    *,
    dry_run: bool = False,
    executor: Executor | None = None,
    in_flight: int | None = None,
    on_item: OnItem | None = None,
) -> JobSummary:
    """Give `target` the versions that it lacks, verified. Nothing is ever deleted."""
    refuse_overlap(store._root, target._root)
    root, names = store._root, listed(ids)
    root.refresh()
    arrangement, problems, has_missed = root.arrangement, [], False
    if names is None:
        paths = walk.object_paths(root, lambda at, error: problems.append(failure(error, path=at)))
        wanted: Iterable[Wanted] = (Wanted(None, path) for path in paths)
    else:
        wanted = map(Wanted, dict.fromkeys(names))
    task, tally = _Sync(Handle(store), Handle(target), dry_run), Tally(on_item)
    with Runner(executor, in_flight, task.source, task.target) as runner:
        for item in runner.map(task, wanted):
            if item:
                tally.add(item)
            else:
                has_missed |= arrangement.migrating
    root.refresh()
    if names is None and (has_missed or root.arrangement.data != arrangement.data):
        message = "a migration moved objects meanwhile, so some may have been missed; run it again"
        problems.append(failure(ConflictError(message)))
    for item in problems:
        tally.add(item)
    if not dry_run:
        tidy_up(target._root)
    return tally.summary()


@dataclass
class _Sync(Task[Wanted, JobItem | None]):
    source: Handle
    target: Handle
    dry_run: bool

    def failed(self, item: Wanted, error: Exception) -> JobItem:
        return item.failure(self.source, error)

    def one(self, item: Wanted) -> JobItem | None:
        self.source.check_stop()
        try:
            return self._copy(self._source(item))
        except (CorruptObjectError, ObjectNotFoundError):
            if item.is_gone(self.source.root):
                return None
            raise

    def _source(self, item: Wanted) -> replica.Copy:
        root = self.source.root
        object_id = item.identify(root)
        if item.id:
            return replica.Copy(root.backend, *root.read(object_id))
        # A flipped bit can turn the id into that of another object, which is sound.
        source = replica.copy_in(root, object_id)
        if source is None or (source.path != item.path and not root.arrangement.migrating):
            raise item.misplaced(root, object_id)
        return source

    def _copy(self, source: replica.Copy) -> JobItem:
        other, object_id = self.target.root, source.inventory.id
        target = self._target(object_id)
        versions = replica.missing_versions(source, target)
        is_ahead = target and len(target.inventory.versions) > len(source.inventory.versions)
        extras = replica.side_files(source)
        lacking = replica.lacking_side_files(extras, target)
        written = 0
        if not self.dry_run:
            # A dead writer may have left the last commit unfinished; beginning one finishes it.
            if versions or (target and replica.is_unsettled(target)):
                copied = dict(replica.replicate(source, other, self.source.pipeline(other.jobs)))
                versions, written = list(copied), sum(copied.values())
            if lacking:
                replica.copy_side_files(source, other, lacking)
        findings = []
        if any(is_within(name, MUTABLE_HEAD) for name in extras):
            message = "this is no version yet, and was not copied"
            findings.append(Finding("mutable-head", "warning", message, MUTABLE_HEAD))
        return JobItem(
            id=object_id,
            status="copied" if versions or lacking else "ahead" if is_ahead else "unchanged",
            message="the target has later versions than the source" if is_ahead else "",
            path=source.path,
            versions=tuple(versions),
            bytes=written,
            findings=tuple(findings),
        )

    def _target(self, object_id: str) -> replica.Copy | None:
        try:
            return replica.copy_in(self.target.root, object_id)
        except CorruptObjectError as error:
            raise CorruptObjectError(f"the target needs 'repair': {error}") from error
