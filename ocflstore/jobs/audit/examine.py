"""Checking one object: every rule of OCFL, and whether its history has only ever grown."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from ...backends.base import Backend
from ...catalogue.history.marks import committed, history_break
from ...catalogue.history.succession import lineage_of, recorded_end, recorded_mark
from ...commit.bucket.turn import has_living_writer
from ...journal.findings import (
    REMOVAL_UNDONE,
    RESIZED,
    VANISHED,
    MissingContent,
    plain_finding,
    revealed,
)
from ...journal.lines import Mark, Row
from ...model.errors import (
    AccessDeniedError,
    ArchivedError,
    CorruptObjectError,
    LayoutError,
    LimitError,
    OcflStoreError,
    StorageError,
)
from ...model.findings import Finding, passes
from ...model.inventory import REWRITE_FOLDER, Inventory
from ...model.paths import join
from ...model.removal import Removal, short
from ...model.types import JobStatus
from ...replication.damage import has_files
from ...root.drafts import draft_stamp
from ...root.removals import history_of, read_record
from ...root.root import Root
from ...root.validate import Validator
from ...validation.objects import Examination
from ...validation.report import UncheckedFinding, unchecked
from ..handle import Handle
from ..report import JobItem
from ..runner import Task
from .draft_watch import against_draft

_MOST_LOOKS = 3
_SECOND_LOOK_SECONDS = 0.1
_OF_DIGESTS = ("E092", "E093")
_OF_CONTENT = (*_OF_DIGESTS, RESIZED, StorageError.code, AccessDeniedError.code, ArchivedError.code)


class CheckOutcome(NamedTuple):
    row: Row
    """As the journal should have it from now on."""
    item: JobItem | None
    """None if the object was not reached."""
    end: Removal | None = None
    """Set if the object was removed on purpose."""


class _Look(NamedTuple):
    """A validation. It was repeated a few times if a writer may have disturbed it."""

    path: str
    inventory: Inventory | None
    found: Examination


def verdict(row: Row, findings: tuple[Finding, ...], size: int = 0, message: str = "") -> JobItem:
    errors = [finding for finding in findings if finding.severity == "error"]
    status: JobStatus
    error = CorruptObjectError.code if errors else None
    if not errors:
        status = "cold" if row.is_cold else "valid"
    elif errors[0].code == VANISHED:
        status = "vanished"
    elif all(isinstance(finding, UncheckedFinding) for finding in errors):
        status, error = "unchecked", errors[0].code
    else:
        status = "invalid"
    return JobItem(
        id=row.id,
        status=status,
        error=error,
        message=message,
        path=row.path,
        bytes=size,
        findings=findings,
    )


def with_names(root: Root, row: Row) -> Row:
    return (
        row._replace(findings=revealed(root.backend, row.path, row.findings))
        if row.findings
        else row
    )


def against_history(
    backend: Backend, path: str, inventory: Inventory, row: Row
) -> tuple[Mark, tuple[Finding, ...]]:
    """Find lost or rewritten versions. The mark is the head that an audit last saw.

    It advances only if the history has grown, or if a recorded removal explains the change.
    """
    mark = row.mark
    if fault := history_break(backend, path, inventory, mark):
        lineage = lineage_of(backend, inventory.id, row)
        now = history_of(backend, path, inventory) if lineage.lines else ()
        if not (mark.digest and lineage.explain(inventory.id, mark.digest, now)):
            return mark, (fault, *_earlier_undone_removals(row))
        # Another object may have been renamed to this identifier, and have lost versions since.
        mark = recorded_mark(lineage, inventory.id)._replace(is_reset=True)
        if fault := history_break(backend, path, inventory, mark):
            return mark, (fault,)
    return Mark(len(inventory.versions), inventory.digest, mark.is_reset), ()


def _earlier_undone_removals(row: Row) -> tuple[Finding, ...]:
    return tuple(finding for finding in row.findings if finding.code == REMOVAL_UNDONE)


def _undone_removals(backend: Backend, path: str, inventory: Inventory) -> tuple[Finding, ...]:
    """What was removed has come back by other hands, such as from a backup."""
    own = read_record(backend, inventory.id).own()
    lines = own.covering(inventory.id, history_of(backend, path, inventory)) if own.lines else []
    # A removal is recorded before it is carried out, so it may still be under way.
    if not lines or any(backend.entries(join(path, REWRITE_FOLDER))):
        return ()
    if not (now := committed(backend, path)) or now.text != inventory.text:
        return ()
    advice = "remove it again, or name it to 'repair' to keep it"
    # `typed` reads the line's checksum back out of this wording.
    messages = (f"it has what went with {x.in_words()} (line {x.check}); {advice}" for x in lines)
    return tuple(Finding(REMOVAL_UNDONE, "error", message, ".") for message in messages)


def place_of(root: Root, row: Row) -> str | None:
    """Where the object is now; None if nothing is left of it."""
    if has_files(root.backend, row.path):
        return row.path
    root.refresh()
    if row.is_astray or not row.id:
        return None
    with suppress(LayoutError, LimitError):
        path = root.locate(row.id)
        return path if path and has_files(root.backend, path) else None
    return None


def vanished(row: Row) -> CheckOutcome:
    findings = (
        plain_finding(VANISHED),
        *_earlier_undone_removals(row),
    )
    now = time.time()
    row = row._replace(checked=now, failing_since=now, findings=findings)
    return CheckOutcome(row, verdict(row, findings))


@dataclass
class Check(Task[Row, CheckOutcome]):
    label = "Checking"

    handle: Handle
    deadline: float | None
    fixity: bool
    first: bytes | None = None
    """The row with this key is checked whatever the time, so that every run makes progress."""

    def failed(self, item: Row, error: Exception) -> CheckOutcome:
        """Nothing was learnt about the object, so the time of its last check stands."""
        code = error.code if isinstance(error, OcflStoreError) else "internal"
        earlier = tuple(other for other in item.findings if other.code != code)
        row = item._replace(
            failing_since=time.time(), findings=(*earlier, unchecked(code, error, "."))
        )
        report = JobItem(
            id=row.id,
            status="unchecked",
            error=code,
            message=str(error),
            path=row.path,
            findings=row.findings,
        )
        return CheckOutcome(row, report)

    def one(self, item: Row) -> CheckOutcome:
        self.handle.check_stop()
        if self.deadline is not None and time.time() >= self.deadline and item.key != self.first:
            return CheckOutcome(item, None)
        item = with_names(self.handle.root, item)
        look = self._look_at(item)
        if isinstance(look, CheckOutcome):
            return look
        row, findings = self._judge(item, look)
        if not self.fixity:
            shown = verdict(row._replace(is_cold=False), findings, 0, "its content was not read")
            return CheckOutcome(row, shown)
        message = "its archived content was not read" if row.is_cold else ""
        return CheckOutcome(row, verdict(row, findings, look.found.bytes_read, message))

    def _look_at(self, row: Row) -> _Look | CheckOutcome:
        """Validate the object. If it is busy or gone, that is the whole outcome."""
        root, backend = self.handle.root, self.handle.root.backend
        validator = Validator(
            root, fixity=self.fixity, strict=False, progress=self.handle.check_stop, uncached=True
        )
        path = row.path
        for _ in range(_MOST_LOOKS):
            view = validator.view_of(path)
            before = committed(view if backend.remote else backend, path)
            # In a bucket, a change to the draft shows by its writer's claim instead.
            drafted = draft_stamp(backend, path) if backend.has_folders else ""
            found = validator.examine_in_place(path, None if row.is_astray else row.id, view)
            if passes(found.findings):
                found.unread.raise_any()  # If some files were unread, `failed` says "unchecked".
                break
            if is_being_written(backend, path):
                return CheckOutcome(row, busy(row.id, path))
            # What was seen may have been a commit, a purge or a migration in passing.
            in_passing = any(finding.code == "unfinished-write" for finding in found.findings)
            if in_passing:
                time.sleep(_SECOND_LOOK_SECONDS)
            if (place := place_of(root, row)) is None:
                return _gone(root, row, path)
            after = committed(backend, place)
            is_same = place == path and (before and before.text) == (after and after.text)
            is_same = is_same and (not drafted or drafted == draft_stamp(backend, place))
            path = place
            if is_same and not in_passing:
                break
        return _Look(path, before, found)

    def _judge(self, row: Row, look: _Look) -> tuple[Row, tuple[Finding, ...]]:
        """Hold the look against the journal. Returns the new row, and everything to report."""
        path, inventory, found = look
        findings = found.findings
        if inventory and inventory.id == row.id:
            has_draft = any(finding.code == "mutable-head" for finding in findings)
            row, losses = _against_row(self.handle, path, inventory, has_draft, row)
            findings = losses + findings
        unread = sorted(found.unread.errors.items())
        findings += tuple(unchecked(error.code, error, name) for name, error in unread)
        # Only a reading of the content can show that it has been repaired.
        earlier = [] if self.fixity else [f for f in row.findings if f.code in _OF_CONTENT]
        fresh = {(finding.code, finding.path) for finding in findings}
        standing = dict.fromkeys((*earlier, *_archived_damage(row, found)))
        findings += tuple(f for f in standing if (f.code, f.path) not in fresh)
        if inventory and self.fixity and passes(findings):
            row, resized = _against_size(row, found)
            findings += resized
        now = time.time()
        errors = tuple(finding for finding in findings if finding.severity == "error")
        # The journal keeps `failing_since` only if there are errors, and prefers an earlier date.
        read = _last_whole_reading(row) if found.archived else None
        row = row._replace(path=path, failing_since=now, findings=errors)
        if self.fixity:
            row = row._replace(checked=now, is_cold=bool(found.archived), read=read)
        return row, findings


def _gone(root: Root, row: Row, path: str) -> CheckOutcome:
    if end := recorded_end(root, row):
        item = JobItem(id=row.id, status="removed", path=path, message=end.in_words())
        return CheckOutcome(row, item, end)
    return vanished(row)


def _against_row(
    handle: Handle, path: str, inventory: Inventory, has_draft: bool, row: Row
) -> tuple[Row, tuple[Finding, ...]]:
    """Bring the row's mark and draft up to date, and find what was lost or has come back."""
    backend = handle.root.backend
    mark, broken = against_history(backend, path, inventory, row)
    if mark.is_reset:
        row = row._replace(findings=(), draft=None)
    if short(mark.digest or "") != short(row.mark.digest or ""):
        row = row._replace(size=None)
    draft, draft_lost = against_draft(backend, path, inventory, has_draft, row.draft)
    if not broken and handle.index.mentions(inventory.id):
        broken = _undone_removals(backend, path, inventory)
    return row._replace(mark=mark, draft=draft), broken + draft_lost


def _archived_damage(row: Row, found: Examination) -> Iterator[Finding]:
    """Earlier damage in a file that is now archived, and that the server has no checksum for."""
    for finding in row.findings:
        is_unread = found.archived.get(finding.path or "") is False
        if is_unread and finding.code in _OF_DIGESTS and not isinstance(finding, MissingContent):
            yield finding


def _against_size(row: Row, found: Examination) -> tuple[Row, tuple[Finding, ...]]:
    """An inventory states no sizes, so archived files are held against those of the last check."""
    if found.archived and row.size not in (None, found.content_size):
        message = f"its content had {row.size:,} bytes, and now has {found.content_size:,}"
        return row, (Finding(RESIZED, "error", message, "."),)
    return row._replace(size=found.content_size), ()


def _last_whole_reading(row: Row) -> float | None:
    if row.is_changed or row.findings:
        return None
    return row.read if row.is_cold else row.checked


def busy(object_id: str | None, path: str) -> JobItem:
    return JobItem(id=object_id, status="busy", path=path, message="a writer is at work on it")


def is_being_written(backend: Backend, path: str) -> bool:
    """On S3 a version's files are in view, and invalid, for as long as they take to upload."""
    return backend.conditional is not None and has_living_writer(backend.conditional, path)
