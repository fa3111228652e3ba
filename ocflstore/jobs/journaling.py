"""How jobs keep the journal: when they save it, and what a sync or a repair adds."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Self

from ..catalogue.history.compacting import compact
from ..catalogue.history.history import Happening, History
from ..catalogue.history.journal import Journal
from ..catalogue.history.marks import committed, history_break
from ..catalogue.history.passing import lacking, pass_segments
from ..catalogue.history.record_watch import check_in, file_in
from ..catalogue.history.starting import mark, set_apart
from ..journal.findings import LOSSES
from ..journal.lines import Fields, LineType, Mark, Row, key_of, seconds_in
from ..model.display import count, few
from ..model.errors import OcflStoreError, StorageError
from ..model.findings import Finding
from ..model.log import log
from ..model.versions import version_number
from ..root.removals import is_shard
from ..root.root import Root

if TYPE_CHECKING:
    from .visits import Visited, Writing

SEGMENT_SECONDS = 300
_BATCH = 500
_Change = tuple[Row, list[Happening]]


class Saver:
    """Saves every few minutes, and at the end, also after a failure."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self._saved = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None:
            with suppress(OcflStoreError):
                self.journal.save()
            return
        try:
            self.save()
        except StorageError as failure:
            message = f"the checks were made, but could not be recorded: {failure}"
            raise StorageError(message) from failure

    def save(self) -> None:
        self._saved = time.monotonic()
        self.journal.save()
        compact(self.journal)

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved > SEGMENT_SECONDS:
            with suppress(OcflStoreError):  # The lines wait, and the last save reports it.
                self.save()


class Journals:
    """Those of the two roots of a sync or a repair."""

    def __init__(self, source: Journal, target: Journal, writes: bool) -> None:
        """A dry run `writes` nothing."""
        self._writes = writes
        self.source, self.target = source, target
        self._savers = Saver(source), Saver(target)
        self._in_source: list[_Change] = []
        self._in_target: list[_Change] = []
        self._copied: list[Row] = []
        """The source's objects, which its journal must hear of if it does not know them."""
        self._source_name = source.root.name
        self._is_target_new = target.history.is_empty()

    def mend_record(self, ids: list[str] | None) -> list[str]:
        """Give the target the lines that it has lost or damaged. Returns the files mended.

        This comes first, since such a line would hold objects back, or let them return.
        """
        source, target = self.source.root, self.target.root
        with suppress(OcflStoreError):  # The job meets the error again at its end, and reports it.
            from ..replication.records import pass_lines

            lost = {check_in(line) for line in self.target.record.lost()}
            passed = pass_lines(
                source, target, lambda x: x.check in lost, ids, dry_run=not self._writes
            )
            return passed.changed
        return []

    def barred(self) -> frozenset[str]:
        """The objects about whose takedown the target's record has lost a line."""
        lost = (line for line in self.target.record.lost() if is_shard(file_in(line)))
        return frozenset(x.fields.get("id", "") for x in lost if x.fields.get("takedown"))

    def note_copy(self, result: Visited) -> list[Finding]:
        """Returns a warning if the target had lost what it has now been given again."""
        if not (self._writes and result.writing and result.item.id):
            return []
        item, writing = result.item, result.writing
        row, had_lost = self._row_after(result.item.id, writing, item.versions)
        happenings = [_with_detail(LineType.LOSS, had_lost)] if had_lost else []
        if writing.healed:
            lost = f"{count(writing.healed, 'file')} had been lost or damaged"
            happenings.append(_with_detail(LineType.LOSS, lost))
        if item.versions or not writing.healed:
            what = few(list(item.versions)) or "the draft"
            happenings.append(_with_detail(LineType.COPY, f"{what} from {self._source_name}"))
        self._in_target.append((row, happenings or [Happening(LineType.SEEN)]))
        if writing.head.digest and item.path:
            self._copied.append(Row(key_of(item.id), item.id, item.path, writing.head))
        self._write_if_due()
        message = f"in the target, {had_lost}; that has been copied again"
        return [Finding("lost-in-target", "warning", message)] if had_lost else []

    def note_repair(self, result: Visited) -> None:
        if not (self._writes and (object_id := result.item.id)):
            return
        if result.writing and (event := result.writing.logged):
            row, had_lost = self._row_after(object_id, result.writing, result.item.versions)
            fields: Fields = {"detail": event.detail, "from": self.source.copy}
            if event.outcome != "success":
                fields["failed"] = True
            happenings = [_with_detail(LineType.LOSS, had_lost)] if had_lost else []
            happenings.append(Happening(LineType.REPAIR, seconds_in(event.time), fields))
            self._in_target.append((row, happenings))
        # The replica's copy has not helped, so its own last check is in doubt.
        donor = None if result.item.ok else self.source.history.get(key_of(object_id))
        if donor and not (donor.is_changed or donor.findings):
            self._in_source.append((donor, [Happening(LineType.SEEN)]))
        self._write_if_due()

    def _row_after(
        self, object_id: str, writing: Writing, versions: tuple[str, ...]
    ) -> tuple[Row, str]:
        """The target's row with its new mark, and in words what it had lost unnoticed."""
        root, history = self.target.root, self.target.history
        key, path = key_of(object_id), writing.path or _place(root, history, object_id)
        if self._is_target_new or (known := history.get(key)) is None:
            return Row(key, object_id, path, writing.head), ""
        known = known._replace(path=path)
        inventory = None
        with suppress(OcflStoreError):
            inventory = committed(root.backend, known.path) if versions else None
            if inventory and history_break(root.backend, known.path, inventory, known.mark):
                inventory = None  # It is for an audit to say what has become of its history.
        if inventory is None:
            return known, ""
        again = [x for x in versions if (version_number(x) or 0) <= known.mark.versions]
        is_noticed = writing.is_explained or any(each.code in LOSSES for each in known.findings)
        what = "the object" if version_number(versions[0]) == 1 else few(again)
        row = known._replace(mark=Mark(len(inventory.versions), inventory.digest))
        return row, f"{what} had been lost" if again and not is_noticed else ""

    def _write_if_due(self) -> None:
        if len(self._in_source) + len(self._in_target) >= _BATCH:
            self.write()
        for saver in self._savers:
            saver.save_if_due()

    def write(self) -> None:
        unknown = self.source.history.unknown(self._copied)
        self.source.history.note(
            self._in_source + [(x, [Happening(LineType.SEEN)]) for x in unknown]
        )
        self.target.history.note(self._in_target)
        self._in_source, self._in_target, self._copied = [], [], []

    def save(self, *, exchanges: bool) -> list[Finding]:
        """With `exchanges`, each root also gets the other's segments. Returns the failures."""
        if not self._writes:
            return []
        source, target = self.source, self.target
        self.write()
        findings = []
        try:
            target.look_again()
            target.save()
            with suppress(OcflStoreError):  # A source need not be writable.
                source.save()
            if exchanges:
                pass_segments(source, target)
        except OcflStoreError as error:
            message = f"the journal was not brought up to date: {error}"
            findings.append(Finding("not-recorded", "warning", message))
        if exchanges:
            try:
                pass_segments(target, source)
            except OcflStoreError as error:
                log.info("%s did not take the segments of its replica: %s", source.root.name, error)
        compact(source)
        compact(target)
        return findings


@contextmanager
def journals_of(
    source: Root, target: Root, state: str | None, *, writes: bool = True
) -> Iterator[Journals]:
    with ExitStack() as stack:
        first, second = (stack.enter_context(Journal(root, state)) for root in (source, target))
        if writes and _mend_markers(first, second):
            first, second = (stack.enter_context(Journal(x, state)) for x in (source, target))
        journals = Journals(first, second, writes)
        try:
            yield journals
        except BaseException:
            with suppress(OcflStoreError):
                journals.save(exchanges=False)
            raise


def _mend_markers(source: Journal, target: Journal) -> bool:
    """Each root must have a name of its own. Returns whether one has been given a new name."""
    if target.has_lost_marker:
        log.warning("%s had lost the marker of its journal, and gets a new one", target.root.name)
        mark(target.root)
        return True
    if not (source.has_marker and source.copy == target.copy):
        return False
    # What a clone has written under the common name must not pass for the source's own checks.
    if not lacking(target, source).isdisjoint(target.chain.of(target.copy).held):
        with suppress(OcflStoreError):  # A source that takes no writes takes no segments either.
            set_apart(source.root)
    set_apart(target.root)
    return True


def _with_detail(kind: LineType, detail: str) -> Happening:
    return Happening(kind, fields={"detail": detail})


def _place(root: Root, history: History, object_id: str) -> str:
    with suppress(OcflStoreError):
        return root.locate(object_id) or ""
    return history.usual_path(object_id) or ""
