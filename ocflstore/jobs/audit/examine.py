"""Checking one object: every rule of OCFL, and whether its history has only ever grown."""

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from ...backends.base import Backend
from ...commit.bucket.turn import has_living_writer
from ...model.errors import (
    AccessDeniedError,
    ArchivedError,
    CorruptObjectError,
    LaterOcflError,
    LayoutError,
    LimitError,
    OcflStoreError,
    StorageError,
)
from ...model.findings import Finding, passes
from ...model.inventory import REWRITE_FOLDER, Inventory
from ...model.paths import join
from ...model.removal import Removal
from ...model.types import JobStatus
from ...replication.damage import has_files
from ...root.drafts import draft_stamp
from ...root.inventories import read_committed, stated_digest
from ...root.removals import history_of, read_record
from ...root.root import Root
from ...root.validate import Validator
from ...validation.objects import UNCHECKED, Examination
from ..handle import Handle
from ..report import JobItem
from ..runner import Task
from .draft_watch import against_draft
from .history import VANISHED, Mark, Row
from .succession import RETURNED, lineage_of, recorded_end, recorded_mark

WENT_BACK, REWRITTEN = "version-lost", "history-rewritten"
RESIZED = "size-changed"
_SECOND_LOOK_SECONDS = 0.1
_OF_CONTENT = (
    "E092",
    "E093",
    RESIZED,
    StorageError.code,
    AccessDeniedError.code,
    ArchivedError.code,
)


class Outcome(NamedTuple):
    row: Row
    """As the history should have it from now on."""
    item: JobItem | None
    """None if the object was not reached."""
    end: Removal | None = None
    """Set if the object was removed on purpose."""


def verdict(row: Row, findings: tuple[Finding, ...], size: int = 0, message: str = "") -> JobItem:
    errors = [finding for finding in findings if finding.severity == "error"]
    status: JobStatus
    status, error = ("invalid", CorruptObjectError.code) if errors else ("valid", None)
    if errors and errors[0].code == VANISHED:
        status = "vanished"
    elif row.is_cold and not errors:
        status = "cold"
    elif errors and all(finding.message.startswith(UNCHECKED) for finding in errors):
        status, error = "unchecked", errors[0].code
    return JobItem(
        id=row.id,
        status=status,
        error=error,
        message=message,
        path=row.path,
        bytes=size,
        findings=findings,
    )


def committed(backend: Backend, path: str) -> Inventory | None:
    with suppress(CorruptObjectError, LaterOcflError, LimitError):
        return read_committed(backend, path)
    return None


def against_history(
    backend: Backend, path: str, inventory: Inventory, row: Row
) -> tuple[Mark, tuple[Finding, ...]]:
    """The mark moves on only while the object continues what was seen, or the record explains."""
    mark, is_reset = row.mark, False
    if fault := _break_in(backend, path, inventory, mark):
        lineage = lineage_of(backend, inventory.id, row)
        now = history_of(backend, path, inventory) if lineage.lines else ()
        if not (mark.digest and lineage.explain(inventory.id, mark.digest, now)):
            return mark, (fault, *_returns(row))
        # Another object may have been renamed to this identifier, and have lost versions since.
        mark, is_reset = recorded_mark(lineage, inventory.id)._replace(is_reset=True), True
        if fault := _break_in(backend, path, inventory, mark):
            return mark, (fault,)
    return Mark(len(inventory.versions), inventory.digest, is_reset), ()


def _returns(row: Row) -> tuple[Finding, ...]:
    return tuple(finding for finding in row.findings if finding.code == RETURNED)


def _outlived(backend: Backend, path: str, inventory: Inventory) -> tuple[Finding, ...]:
    """What was removed has come back by other hands, such as from a backup."""
    own = read_record(backend, inventory.id).own()
    lines = own.covering(inventory.id, history_of(backend, path, inventory)) if own.lines else []
    # A removal is recorded before it is carried out.
    if not lines or any(backend.entries(join(path, REWRITE_FOLDER))):
        return ()
    if not (now := committed(backend, path)) or now.data != inventory.data:
        return ()
    advice = "remove it again, or name it to 'repair' to keep it"
    messages = (f"it has what went with {x.in_words()} (line {x.check}); {advice}" for x in lines)
    return tuple(Finding(RETURNED, "error", message, ".") for message in messages)


def _break_in(backend: Backend, path: str, inventory: Inventory, mark: Mark) -> Finding | None:
    count = len(inventory.versions)
    if count < mark.versions:
        message = f"the object had {mark.versions} versions, and now has {count}"
        return Finding(WENT_BACK, "error", message, ".")
    if mark.digest:
        name = inventory.versions[mark.versions - 1]
        is_head = name == inventory.head
        then = inventory.digest if is_head else stated_digest(backend, join(path, name), inventory)
        if then and len(then) == len(mark.digest) and then != mark.digest:
            message = f"the inventory of {name} is not the one that an earlier audit saw"
            return Finding(REWRITTEN, "error", message, ".")
    return None


def place_of(root: Root, row: Row) -> str | None:
    """Where the object is now; None if nothing is left of it."""
    if has_files(root.backend, row.path):
        return row.path
    root.refresh()
    if row.is_astray or not row.id:
        return None
    with suppress(LayoutError):
        path = root.locate(row.id)
        return path if path and has_files(root.backend, path) else None
    return None


def vanished(row: Row) -> Outcome:
    findings = (
        Finding(VANISHED, "error", "an earlier audit saw this object, and it is gone", "."),
        *_returns(row),
    )
    now = time.time()
    row = row._replace(checked=now, failing_since=now, findings=findings)
    return Outcome(row, verdict(row, findings))


@dataclass
class Check(Task[Row, Outcome]):
    label = "Checking"

    handle: Handle
    deadline: float | None
    fixity: bool
    first: bytes | None = None
    """This one is checked whatever the time, so that every run makes progress."""

    def failed(self, item: Row, error: Exception) -> Outcome:
        """Nothing was learnt about the object, so the time of its last check stands."""
        code = error.code if isinstance(error, OcflStoreError) else "internal"
        finding = Finding(code, "error", f"{UNCHECKED}: {error}", ".")
        earlier = tuple(other for other in item.findings if other.code != code)
        row = item._replace(failing_since=time.time(), findings=(*earlier, finding))
        report = JobItem(
            id=row.id,
            status="unchecked",
            error=code,
            message=str(error),
            path=row.path,
            findings=row.findings,
        )
        return Outcome(row, report)

    def one(self, item: Row) -> Outcome:
        self.handle.check_stop()
        if self.deadline is not None and time.time() >= self.deadline and item.key != self.first:
            return Outcome(item, None)
        root = self.handle.root
        validator = Validator(
            root, fixity=self.fixity, strict=False, progress=self.handle.check_stop, uncached=True
        )
        path = item.path
        for is_last in (False, False, True):
            before = committed(root.backend, path)
            drafted = draft_stamp(root.backend, path) if root.backend.has_folders else ""
            found = validator.examine_in_place(path, None if item.is_astray else item.id)
            if passes(found.findings):
                found.unread.raise_any()
                break
            if is_being_written(root.backend, path):
                return Outcome(item, busy(item.id, path))
            # What was seen may have been a commit, a purge or a migration in passing.
            in_passing = any(finding.code == "unfinished-write" for finding in found.findings)
            time.sleep(_SECOND_LOOK_SECONDS if in_passing else 0)
            if (place := place_of(root, item)) is None:
                if end := recorded_end(root, item):
                    report = JobItem(
                        id=item.id, status="removed", path=path, message=end.in_words()
                    )
                    return Outcome(item, report, end)
                return vanished(item)
            after = committed(root.backend, place)
            is_same = place == path and (before and before.data) == (after and after.data)
            is_same = is_same and (not drafted or drafted == draft_stamp(root.backend, place))
            path = place
            if is_last or (is_same and not in_passing):
                break
        mark, findings = item.mark, found.findings
        if before and before.id == item.id:
            mark, lost = against_history(root.backend, path, before, item)
            item = item._replace(findings=(), draft=None) if mark.is_reset else item
            has_draft = any(finding.code == "mutable-head" for finding in findings)
            draft, gone = against_draft(root.backend, path, before, has_draft, item.draft)
            item = item._replace(draft=draft)
            findings = (lost or _outlived(root.backend, path, before)) + gone + findings
        findings += tuple(
            Finding(error.code, "error", f"{UNCHECKED}: {error}", name)
            for name, error in sorted(found.unread.errors.items())
        )
        if not self.fixity:  # only a reading of the content can show that it has been repaired
            findings += tuple(
                f for f in item.findings if f not in findings and f.code in _OF_CONTENT
            )
        # The same goes for damage that was found in a file before it was archived.
        findings += tuple(
            f
            for f in item.findings
            if f.code in ("E092", "E093") and f not in findings and "missing" not in f.message
            if found.archived.get(f.path or "") is False
        )
        sizes = None
        if before and self.fixity and passes(findings):
            sizes, resized = _against_sizes(before, found, item.sizes)
            findings += resized
        now = time.time()
        errors = tuple(finding for finding in findings if finding.severity == "error")
        checked = now if self.fixity else item.checked
        row = item._replace(
            path=path, mark=mark, checked=checked, failing_since=now, findings=errors, sizes=sizes
        )
        if not self.fixity:
            shown = verdict(row._replace(is_cold=False), findings, 0, "its content was not read")
            return Outcome(row, shown)
        row = row._replace(is_cold=bool(found.archived))
        message = "its archived content was not read" * row.is_cold
        return Outcome(row, verdict(row, findings, found.bytes_read, message))


def _against_sizes(
    inventory: Inventory, found: Examination, known: str | None
) -> tuple[str | None, tuple[Finding, ...]]:
    """An inventory states no sizes, so archived files are held against those of the last check."""
    digest, _, size = (known or "").partition(" ")
    if found.archived and digest == inventory.digest[:32] and int(size) != found.content_size:
        message = f"its content had {int(size):,} bytes, and now has {found.content_size:,}"
        return known, (Finding(RESIZED, "error", message, "."),)
    return f"{inventory.digest[:32]} {found.content_size}", ()


def busy(object_id: str | None, path: str) -> JobItem:
    return JobItem(id=object_id, status="busy", path=path, message="a writer is at work on it")


def is_being_written(backend: Backend, path: str) -> bool:
    """On S3 a version's files are in view, and invalid, for as long as they take to upload."""
    return backend.conditional is not None and has_living_writer(backend.conditional, path)
