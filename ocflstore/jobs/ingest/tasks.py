"""What a worker does for an ingest: first learn each source's id, and later store it."""

import hashlib
import os
import re
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from ...commit.disk.group import CommitGroup
from ...deposit.checksums.lists import ChecksumList
from ...deposit.put import PutOptions, put
from ...deposit.source_warnings import UNUSED_PATTERN
from ...deposit.takedowns import RenamedError, Screening, TakenDownError
from ...model.display import count, few
from ...model.errors import ConflictError, OcflStoreError, RefusedError, UsageError
from ...model.findings import Finding, urgent
from ...model.inventory import MUTABLE_HEAD
from ...model.paths import check_id, is_within
from ...model.results import PutResult
from ...packages.eark.names import without_extension
from ...packages.registry import PLAIN
from ...packages.search import in_source
from ...root.context import Context
from ...root.root import Root
from ...transfer.trees.sources import OpenSource, SourceOptions, open_source
from ..grouping import GroupingTask
from ..handle import Handle
from ..report import IdOrigin, JobItem, failure
from ..runner import Task
from .cache import Known
from .entries import SourceEntry

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
IF_EXISTS = ("replace", "merge", "skip", "fail")


def check_template(template: str) -> None:
    names = set(_PLACEHOLDER.findall(template))
    if not names or not names <= {"name", "stem"}:
        raise UsageError(f"the id template {template!r} needs {{name}} or {{stem}}, and no other")


def _filled(template: str, name: str) -> str:
    stem = without_extension(name)
    values = {"name": name, "stem": stem if stem != name else os.path.splitext(name)[0]}
    return _PLACEHOLDER.sub(lambda match: values[match[1]], template)


class Deposit(NamedTuple):
    entry: SourceEntry
    known: Known | None = None
    lists_beside: tuple[ChecksumList, ...] = ()
    id_from: IdOrigin | None = None
    fingerprint: str = ""
    unpack: bool = False
    is_waiting: bool = False
    last_change: float | None = None
    """Set if the source must still be as old when its turn comes."""
    sizes: str = ""
    """A digest of its files' sizes."""


class _Head(NamedTuple):
    version: str
    stamp: str
    """As in `Known.inventory`."""
    sizes: str


class _ArrivingError(RefusedError):
    """The source has changed since the survey."""


class _ExistsError(OcflStoreError):
    """The object exists, and is not to be changed. Unlike other conflicts, this does not pass."""

    code = ConflictError.code

    def __init__(self, object_id: str | None, findings: Iterable[Finding] = ()) -> None:
        message = f"{object_id!r} exists; --if-exists replace or merge changes it"
        super().__init__(message, findings=findings)


def _digest(values: Iterable[object]) -> str:
    hasher = hashlib.sha256()
    for value in values:
        hasher.update(ascii(value).encode())
    return hasher.hexdigest()


def waiting(deposit: Deposit) -> JobItem:
    entry, message = deposit.entry, "it changed too recently, and may still be arriving"
    return JobItem(id=entry.id, status="waiting", source=entry.sources[0], message=message)


def _held_back(item: Deposit, error: TakenDownError) -> JobItem:
    entry, findings = item.entry, []
    if error.unstored:
        names = few(list(map(repr, error.unstored)))
        message = (
            f"{count(len(error.unstored), 'other file')} of this source must wait too: {names}"
        )
        findings.append(Finding("taken-down", "warning", message))
    return JobItem(
        id=entry.id,
        status="removed",
        source=entry.sources[0],
        message=str(error),
        findings=tuple(findings),
        id_from=item.id_from,
    )


def _opened(
    entry: SourceEntry, options: dict[str, Any], context: Context
) -> AbstractContextManager[OpenSource]:
    reading = SourceOptions(
        None,
        options["exclude"],
        options["symlinks"],
        False,
        context.s3,
        context.root.backend,
        preserve=options.get("preserve", False),
    )
    return open_source(entry.source, reading)


def _failed(deposit: Deposit, error: Exception) -> JobItem:
    return failure(
        error, id=deposit.entry.id, source=deposit.entry.sources[0], id_from=deposit.id_from
    )


@dataclass
class Survey(Task[Deposit, Deposit | JobItem]):
    label = "Looking at the sources"

    handle: Handle
    options: dict[str, Any]
    template: str
    min_age: float | None
    trust_mtime: bool
    id_from: str

    def failed(self, item: Deposit, error: Exception) -> JobItem:
        return _failed(item, error)

    def one(self, item: Deposit) -> Deposit:
        self.handle.check_stop()
        entry, options = item.entry, self.options
        with _opened(entry, options, self.handle.context) as source, ExitStack() as stack:
            age = time.time() - source.last_change
            if self.min_age and source.last_change and age < self.min_age:
                # It still counts among the ids, as far as its own is known.
                return item._replace(is_waiting=True, last_change=source.last_change)
            # Where times are in whole seconds, a file may yet change and keep its time.
            is_settled = age > 2 or source.last_change % 1 != 0
            fingerprint = self._fingerprint(item, source) if self.trust_mtime and is_settled else ""
            known = item.known if item.known and item.known.fingerprint == fingerprint else None
            object_id, id_from = self._identify(entry, source, known, stack)
            unpack = options["unpack"] and (not source.is_file or source.can_unpack())
            sizes = _digest(sorted(map(str, source.tree.files.values()))) if known else ""
        check_id(object_id)
        return item._replace(
            entry=entry._replace(id=object_id),
            id_from=id_from,
            known=known,
            fingerprint=fingerprint,
            unpack=unpack,
            last_change=source.last_change if self.min_age else None,
            sizes=sizes,
        )

    def _identify(
        self, entry: SourceEntry, source: OpenSource, known: Known | None, stack: ExitStack
    ) -> tuple[str, IdOrigin]:
        made_id, kind = _filled(self.template, entry.name), self.options["kind"]
        if entry.id:
            return entry.id, "list"
        if self.id_from == "template" or kind == PLAIN or (known and known.id == made_id):
            return made_id, "template"
        own_id = known.id if known else in_source(source, kind, stack).settled_id
        return (own_id, "package") if own_id else (made_id, "template")

    def _fingerprint(self, item: Deposit, source: OpenSource) -> str:
        settings = {k: v for k, v in self.options.items() if k not in ("dry_run", "verify")}
        stamps = ((path, source.tree.stamp(path)) for path in source.tree.files)
        asked = (item.entry.id, self.template, self.id_from, settings, item.lists_beside)
        return _digest(chain([asked], stamps, sorted(source.tree.facts.items())))


@dataclass
class Put(GroupingTask[Deposit, tuple[JobItem, Known | None] | Deposit]):
    """A source whose object was renamed comes back under the new id, for another turn."""

    label = "Storing"

    handle: Handle
    options: dict[str, Any]
    metadata: dict[str, str | None]
    if_exists: str
    restore: bool

    def failed(self, item: Deposit, error: Exception) -> tuple[JobItem, None] | Deposit:
        if isinstance(error, RenamedError):
            note = Finding(
                "renamed", "note", f"the object {item.entry.id!r} is now {error.new_id!r}"
            )
            findings = (*item.entry.findings, note)
            return item._replace(entry=item.entry._replace(id=error.new_id, findings=findings))
        if isinstance(error, _ExistsError) and self.if_exists == "skip":
            entry, message = item.entry, "the object exists, and was not compared with the source"
            return JobItem(
                id=entry.id, status="skipped", source=entry.sources[0], message=message
            ), None
        if isinstance(error, TakenDownError) and not error.findings:
            return _held_back(item, error), None
        return waiting(item) if isinstance(error, _ArrivingError) else _failed(item, error), None

    def one(self, item: Deposit) -> tuple[JobItem, Known | None]:
        return self._outcome(item, self._put(item))

    def written_root(self) -> Root | None:
        return None if self.options["dry_run"] else self.handle.root

    def join(
        self, item: Deposit, group: CommitGroup
    ) -> tuple[str, Callable[[], tuple[JobItem, Known | None]]]:
        result = self._put(item, group)
        return result.id, partial(self._outcome, item, result)

    def _put(self, item: Deposit, group: CommitGroup | None = None) -> PutResult:
        self.handle.check_stop()
        entry, context = item.entry, self.handle.context
        options: dict[str, Any] = self.options | {"unpack": item.unpack, "created": entry.created}
        options["screening"] = Screening(self.handle.index, self.restore)
        options["lists_beside"] = item.lists_beside
        is_guarded = self.if_exists in ("skip", "fail")
        exists = is_guarded and context.root.has(entry.id or "")
        if exists and self.if_exists == "skip":
            raise _ExistsError(entry.id)
        if not options["verify"] and (version := self._is_as_known(item)):
            return PutResult(
                id=entry.id or "",
                version=version,
                changed=False,
                added=0,
                modified=0,
                removed=0,
                bytes_written=0,
                verified=False,
            )
        if item.last_change is not None:
            # The survey may be hours ago, and a new delivery have begun since.
            with _opened(entry, self.options, context) as source:
                if source.last_change > item.last_change:
                    raise _ArrivingError
        options |= {key: getattr(entry, key) or value for key, value in self.metadata.items()}
        chosen = PutOptions(**options)
        if exists:
            result = self._compared(entry, chosen)
            if not result.healed:
                return result
            chosen = chosen._replace(expect_head=result.version)
        elif is_guarded:
            chosen = chosen._replace(expect_head="none")
        return put(context, entry.source, entry.id, chosen, self.handle.check_stop, group)

    def _compared(self, entry: SourceEntry, options: PutOptions) -> PutResult:
        """What a put would do to an object that must not change. That must be nothing."""
        trial = options._replace(dry_run=True)
        try:
            result = put(self.handle.context, entry.source, entry.id, trial, self.handle.check_stop)
        except TakenDownError:
            raise
        except RefusedError as error:
            raise _ExistsError(entry.id, error.findings) from error
        if result.changed:
            raise _ExistsError(entry.id)
        return replace(result, bytes_free=None)

    def _is_as_known(self, item: Deposit) -> str | None:
        """The head's name, if neither the object nor any of its files has been touched."""
        if item.known is None or (head := self._head(item.known.id)) is None:
            return None
        is_same = item.known.inventory == head.stamp or (
            item.known.inventory == head.stamp.partition(" ")[0] and item.sizes == head.sizes
        )
        return head.version if is_same else None

    def _head(self, object_id: str) -> _Head | None:
        """None also if a file of the head is lost."""
        root = self.handle.root
        with suppress(OcflStoreError, KeyError):
            path, inventory = root.read(object_id)
            files = {entry.path: entry for entry in root.backend.walk(path) if entry.kind == "file"}
            if any(is_within(name, MUTABLE_HEAD) for name in files):
                return None
            state = inventory.state(inventory.head)
            used = [files[inventory.content[state[name]]] for name in sorted(state)]
            stamp = f"{inventory.digest} {_digest(entry[:5] for entry in used)}"
            return _Head(inventory.head, stamp, _digest(sorted(str(entry.size) for entry in used)))
        return None

    def _outcome(self, item: Deposit, result: PutResult) -> tuple[JobItem, Known | None]:
        is_dry = self.options["dry_run"]
        # One pattern serves many deliveries, and most have nothing that it matches.
        findings = tuple(each for each in result.findings if each.code != UNUSED_PATTERN)
        result = replace(result, changes=(), findings=item.entry.findings + findings)
        head = None
        # A source that is remembered is not read again, so its warnings would be said only once.
        if item.fingerprint and not is_dry and not urgent(findings):
            head = self._head(result.id)
        known = (
            Known(item.fingerprint, result.id, head.stamp)
            if head and head.version == result.version
            else None
        )
        report = JobItem(
            id=result.id,
            status="stored" if result.changed else "unchanged",
            source=item.entry.sources[0],
            versions=(result.version,) if result.changed else (),
            bytes=result.bytes_written,
            findings=result.findings,
            put=result,
            id_from=item.id_from,
        )
        return report, known
