"""Storing each source that the survey has passed."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

from ...backends.listed import listed
from ...commit.disk.group import CommitGroup
from ...deposit.glancing import Glancing
from ...deposit.options import PutOptions
from ...deposit.plain import PlainDeposits
from ...deposit.put import FromIngest, put
from ...deposit.source_warnings import UNUSED_PATTERN
from ...deposit.takedowns import RenamedError, Screening, TakenDownError
from ...model.display import count, few
from ...model.errors import ConflictError, OcflStoreError, RefusedError
from ...model.findings import Finding, urgent
from ...model.inventory import MUTABLE_HEAD
from ...model.paths import is_within
from ...model.results import PutResult, unchanged
from ...model.versions import version_number
from ...root.inventories import read_committed
from ...root.root import Root
from ..deliveries.holdings import Holding, holding_of
from ..grouping import GroupingTask
from ..handle import Handle
from ..report import JobItem
from .cache import StoredSource
from .options import IngestRules
from .survey import Delivery, Refused, fingerprint_of, opened


class Stored(NamedTuple):
    """A source that the head of its object now has."""

    delivery: Delivery
    item: JobItem
    known: StoredSource | None
    """What the cache is to remember of it."""
    holding: Holding | JobItem | None
    """If the delivery is followed up: what is held of it, or the failure to find that out."""


Outcome = Stored | Refused | JobItem


class _Head(NamedTuple):
    version: str
    stamp: str
    """As in `StoredSource.inventory`."""


class _ArrivingError(RefusedError):
    """The source has changed since the survey."""


class _ExistsError(OcflStoreError):
    """The object exists, and is not to be changed. Unlike a conflict, it is no use to retry."""

    code = ConflictError.code

    def __init__(self, object_id: str | None, refusal: RefusedError | None = None) -> None:
        advice = f"besides, {refusal}" if refusal else "--if-exists replace or merge changes it"
        super().__init__(
            f"{object_id!r} exists; {advice}", findings=refusal.findings if refusal else ()
        )


@dataclass
class StoreTask(GroupingTask[Delivery, Outcome | Delivery]):
    """A source whose object was renamed comes back under the new id, for another turn."""

    label = "Storing"

    handle: Handle
    rules: IngestRules
    queued: int = 0

    def total(self) -> int:
        return self.queued

    def failed(self, item: Delivery, error: Exception) -> Outcome | Delivery:
        if isinstance(error, RenamedError):
            return _renamed(item, error.new_id)
        if isinstance(error, _ExistsError) and self.rules.options.if_exists == "skip":
            return _skipped(item)
        if isinstance(error, TakenDownError) and not error.findings:
            return _held_back(item, error)
        if isinstance(error, _ArrivingError):
            return item.waiting()
        return item.failed(error)

    def one(self, item: Delivery) -> Outcome:
        return self._outcome(item, self._put(item))

    @cached_property
    def _glancing(self) -> Glancing | None:
        root = self.handle.root
        return Glancing(root, self.handle.index) if root.backend.conditional else None

    def written_root(self) -> Root | None:
        """A group commits later, and the event of a check needs its object to be there."""
        options = self.rules.options
        return None if options.dry_run or options.check_command else self.handle.root

    def join(self, item: Delivery, group: CommitGroup) -> tuple[str, Callable[[], Outcome]]:
        result = self._put(item, group)
        return result.id, partial(self._outcome, item, result)

    def _put(self, item: Delivery, group: CommitGroup | None = None) -> PutResult:
        handle, rules = self.handle, self.rules
        object_id = item.entry.id or ""
        handle.check_stop()
        must_be_new = rules.options.if_exists in ("skip", "fail")
        exists = must_be_new and handle.root.has(object_id)
        if exists and rules.options.if_exists == "skip":
            raise _ExistsError(object_id)
        if not rules.options.verify and (version := self._untouched_head(item)):
            return unchanged(object_id, version, verified=False)
        self._check_still_at_rest(item)
        if group and not exists and (result := self._put_plain(item, group)):
            return result
        options = rules.for_put(item.entry, unpack=item.unpack, progress=handle.check_stop)
        screening = Screening(handle.index, rules.options.restore)
        prepared = FromIngest(rules.policy, screening, item.lists_beside, group, self._glancing)
        if exists:
            return self._put_if_unchanged(options, prepared)
        options.expect_head = "none" if must_be_new else None
        return put(handle.context, options, prepared)

    def _put_plain(self, item: Delivery, group: CommitGroup) -> PutResult | None:
        handle, entry, names = self.handle, item.entry, item.plain_names
        if item.lists_beside or not (names and entry.id and handle.root.backend.on_disk):
            return None
        deposits = PlainDeposits(handle.root, handle.index, self.rules.options.algorithm)
        return deposits.put(item.source, names, entry.id, self.rules.metadata(entry), group)

    def _check_still_at_rest(self, item: Delivery) -> None:
        """The survey may be hours ago, and a new delivery have begun since."""
        if item.last_change is not None:
            with opened(item.entry, self.rules, self.handle.context) as source:
                if source.last_change > item.last_change:
                    raise _ArrivingError

    def _put_if_unchanged(self, options: PutOptions, prepared: FromIngest) -> PutResult:
        """An object that must not change may still be healed from its source."""
        try:
            trial = put(self.handle.context, replace(options, dry_run=True), prepared)
        except TakenDownError:
            raise
        except RefusedError as error:
            raise _ExistsError(options.id, error) from error
        if trial.changed:
            raise _ExistsError(options.id)
        if trial.healed and not options.dry_run:
            return put(self.handle.context, replace(options, expect_head=trial.version), prepared)
        return replace(trial, bytes_free=None)

    def _untouched_head(self, item: Delivery) -> str | None:
        """The head's name, if neither the object nor any of its files has been touched."""
        if item.known and (head := self._head(item.known.id)):
            return head.version if head.stamp == item.known.inventory else None
        return None

    def _head(self, object_id: str) -> _Head | None:
        """None if the object cannot be read, has a draft, or has lost a file of its head."""
        root = self.handle.root
        with suppress(OcflStoreError, KeyError):
            if (path := root.locate(object_id)) is None:
                return None
            files = {entry.path: entry for entry in root.backend.walk(path) if entry.kind == "file"}
            if any(is_within(name, MUTABLE_HEAD) for name in files):
                return None
            inventory = read_committed(listed(root.backend, path, files.values()), path)
            if inventory is None or inventory.id != object_id:
                return None
            state = inventory.state(inventory.head)
            used = (files[inventory.content[state[name]]] for name in sorted(state))
            stamps = fingerprint_of((e.path, e.size, e.modified, e.stamp) for e in used)
            return _Head(inventory.head, f"{inventory.digest} {stamps}")
        return None

    def _outcome(self, item: Delivery, result: PutResult) -> Outcome:
        # One pattern serves many deliveries, and most have nothing that it matches.
        findings = tuple(each for each in result.findings if each.code != UNUSED_PATTERN)
        holding = self._holding(item, result)
        if result.changes or result.findings or item.entry.findings:
            result = replace(result, changes=(), findings=item.entry.findings + findings)
        stored, known = _stored(item, result), self._to_remember(item, result)
        # If nothing follows, the delivery need not travel back from a worker.
        return Stored(item, stored, known, holding) if known or holding else stored

    def _holding(self, item: Delivery, result: PutResult) -> Holding | JobItem | None:
        options = self.rules.options
        if not self.rules.follows_up or options.dry_run:
            return None
        try:
            paths = self._delivered_paths(item, result) if options.receipts else ()
            return holding_of(self.handle.root, result.id, result.version, paths)
        except OcflStoreError as error:
            return item.failure(error)

    def _delivered_paths(self, item: Delivery, result: PutResult) -> set[str] | None:
        """None for all of the version. After a merge, it also has other senders' files."""
        is_new = result.changed and version_number(result.version) == 1
        if is_new or self.rules.options.if_exists != "merge":
            return None
        with opened(item.entry, self.rules, self.handle.context, unpack=item.unpack) as source:
            return {*source.tree.files, *(change.path for change in result.changes)}

    def _to_remember(self, item: Delivery, result: PutResult) -> StoredSource | None:
        # A source that is remembered is not read again, so its warnings would be said only once.
        if not item.fingerprint or self.rules.options.dry_run or urgent(result.findings):
            return None
        head = self._head(result.id)
        if head and head.version == result.version:
            return StoredSource(item.fingerprint, result.id, head.stamp)
        return None


def _stored(item: Delivery, result: PutResult) -> JobItem:
    return JobItem(
        id=result.id,
        status="stored" if result.changed else "unchanged",
        source=item.source,
        versions=(result.version,) if result.changed else (),
        bytes=result.bytes_written,
        findings=result.findings,
        put=result,
        id_from=item.id_from,
    )


def _renamed(item: Delivery, new_id: str) -> Delivery:
    entry = item.entry
    note = Finding("renamed", "note", f"the object {entry.id!r} is now {new_id!r}")
    return item._replace(entry=entry._replace(id=new_id, findings=(*entry.findings, note)))


def _skipped(item: Delivery) -> JobItem:
    message = "the object exists, and was not compared with the source"
    return JobItem(id=item.entry.id, status="skipped", source=item.source, message=message)


def _held_back(item: Delivery, error: TakenDownError) -> JobItem:
    findings = []
    if others := [repr(path) for path in error.unstored]:
        message = f"{count(len(others), 'other file')} of this source must wait too: {few(others)}"
        findings.append(Finding("taken-down", "warning", message))
    return JobItem(
        id=item.entry.id,
        status="removed",
        source=item.source,
        message=str(error),
        findings=tuple(findings),
        id_from=item.id_from,
    )
