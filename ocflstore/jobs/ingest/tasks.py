"""What a worker does for an ingest: first learn each source's id, and later store it."""

import hashlib
import os
import re
import time
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ...backends.base import RenamingBackend
from ...model.errors import OcflStoreError, RefusedError, UsageError
from ...model.paths import check_id
from ...packages.eark.names import without_extension
from ...packages.registry import PLAIN
from ...store.group import CommitGroup
from ...store.intake import package_of
from ...store.results import PutResult
from ...store.store import Store
from ...transfer.sources import OpenSource, SourceOptions, open_source
from ..handle import Handle
from ..report import JobItem, failure
from ..runner import Task
from .cache import Known
from .entries import Entry

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_GROUP_SECONDS = 2


def check_template(template: str) -> None:
    names = set(_PLACEHOLDER.findall(template))
    if not names or not names <= {"name", "stem"}:
        raise UsageError(f"the id template {template!r} needs {{name}} or {{stem}}, and no other")


def _filled(template: str, name: str) -> str:
    stem = without_extension(name)
    values = {"name": name, "stem": stem if stem != name else os.path.splitext(name)[0]}
    return _PLACEHOLDER.sub(lambda match: values[match[1]], template)


class Deposit(NamedTuple):
    entry: Entry
    known: Known | None = None
    fingerprint: str = ""
    unpack: bool = False
    is_waiting: bool = False
    last_change: float | None = None
    """Set if the source must still be as old when its turn comes."""


class _ArrivingError(RefusedError):
    """The source has changed since the survey."""


def waiting(deposit: Deposit) -> JobItem:
    entry, message = deposit.entry, "it changed too recently, and may still be arriving"
    return JobItem(id=entry.id, status="waiting", source=entry.sources[0], message=message)


def _opened(
    entry: Entry, options: dict[str, Any], store: Store
) -> AbstractContextManager[OpenSource]:
    reading = SourceOptions(
        None, options["exclude"], options["symlinks"], False, store._s3, store._root.backend
    )
    return open_source(entry.source, reading)


def _failed(deposit: Deposit, error: Exception) -> JobItem:
    return failure(error, id=deposit.entry.id, source=deposit.entry.sources[0])


@dataclass
class Survey(Task[Deposit, Deposit | JobItem]):
    handle: Handle
    options: dict[str, Any]
    template: str
    min_age: float | None
    trust_mtime: bool

    def failed(self, item: Deposit, error: Exception) -> JobItem:
        return _failed(item, error)

    def one(self, item: Deposit) -> Deposit:
        self.handle.check_stop()
        entry, options = item.entry, self.options
        with _opened(entry, options, self.handle.store) as source, ExitStack() as stack:
            age = time.time() - source.last_change
            if self.min_age and age < self.min_age:
                # It still counts among the ids, as far as its own is known.
                return item._replace(is_waiting=True)
            # Where times are in whole seconds, a file may yet change and keep its time.
            is_settled = age > 2 or source.last_change % 1 != 0
            fingerprint = (
                self._fingerprint(entry, source) if self.trust_mtime and is_settled else ""
            )
            known = item.known if item.known and item.known.fingerprint == fingerprint else None
            object_id = entry.id or (known.id if known else None)
            if not object_id and options["kind"] != PLAIN:
                object_id = package_of(source, options["kind"], stack).id
            check_id(object_id := object_id or _filled(self.template, entry.name))
            unpack = options["unpack"] and (not source.is_file or source.is_archive())
        last_change = source.last_change if self.min_age else None
        return Deposit(entry._replace(id=object_id), known, fingerprint, unpack, False, last_change)

    def _fingerprint(self, entry: Entry, source: OpenSource) -> str:
        settings = {key: value for key, value in self.options.items() if key != "dry_run"}
        hasher = hashlib.sha256(ascii((entry.id, self.template, settings)).encode())
        for path in source.tree.files:
            hasher.update(ascii((path, source.tree.stamp(path))).encode())
        return hasher.hexdigest()


@dataclass
class Put(Task[Deposit, tuple[JobItem, Known | None]]):
    handle: Handle
    options: dict[str, Any]
    metadata: dict[str, str | None]

    def failed(self, item: Deposit, error: Exception) -> tuple[JobItem, None]:
        return waiting(item) if isinstance(error, _ArrivingError) else _failed(item, error), None

    def one(self, item: Deposit) -> tuple[JobItem, Known | None]:
        return self._outcome(item, self._put(self.handle.store, item))

    def many(self, items: list[Deposit]) -> list[tuple[JobItem, Known | None]]:
        outcomes: list[tuple[JobItem, Known | None]] = []
        with suppress(OcflStoreError):  # if the root cannot be opened, each item will say so
            while len(items) - len(outcomes) > 1 and (
                done := self._together(items[len(outcomes) :])
            ):
                outcomes += done
        return outcomes + super().many(items[len(outcomes) :])

    def _together(self, items: list[Deposit]) -> list[tuple[JobItem, Known | None]]:
        """Store the first few as a group. Whatever goes wrong is tried again alone."""
        root = self.handle.root
        if not isinstance(root.backend, RenamingBackend) or self.options["dry_run"]:
            return []
        results: list[PutResult | None] = []
        started = time.monotonic()
        with CommitGroup(root, root.backend) as group:
            store = self.handle.store._committing_in(group)
            for item in items:
                results.append(None)
                with suppress(Exception):
                    results[-1] = self._put(store, item)
                if time.monotonic() - started > _GROUP_SECONDS:
                    break
            unstored = group.finish()
        outcomes = []
        for item, result in zip(items, results, strict=False):
            if result and result.id not in unstored:
                outcomes.append(self._outcome(item, result))
            elif result and (error := unstored[result.id]):
                outcomes.append(self.failed(item, error))
            else:
                outcomes.append(self.attempt(item))
        return outcomes

    def _put(self, store: Store, item: Deposit) -> PutResult:
        self.handle.check_stop()
        entry = item.entry
        if item.known and (head := self._head(item.known.id)) and head[1] == item.known.inventory:
            return PutResult(
                id=item.known.id,
                version=head[0],
                changed=False,
                added=0,
                modified=0,
                removed=0,
                bytes_written=0,
            )
        if item.last_change is not None:
            # The survey may be hours ago, and a new delivery have begun since.
            with _opened(entry, self.options, store) as source:
                if source.last_change > item.last_change:
                    raise _ArrivingError
        metadata = {key: getattr(entry, key) or value for key, value in self.metadata.items()}
        options: dict[str, Any] = self.options | metadata | {"unpack": item.unpack}
        return store.put(entry.source, entry.id, progress=self.handle.check_stop, **options)

    def _head(self, object_id: str) -> tuple[str, str] | None:
        with suppress(OcflStoreError):
            _, inventory = self.handle.root.read(object_id)
            return inventory.head, inventory.digest
        return None

    def _outcome(self, item: Deposit, result: PutResult) -> tuple[JobItem, Known | None]:
        is_dry = self.options["dry_run"]
        result = replace(result, changes=(), findings=item.entry.findings + result.findings)
        head = self._head(result.id) if item.fingerprint and not is_dry else None
        known = (
            Known(item.fingerprint, result.id, head[1])
            if head and head[0] == result.version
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
        )
        return report, known
