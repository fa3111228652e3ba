"""A sync's results as they come. An object that waits for its successor gets further turns."""

from dataclasses import replace

from ...catalogue.history.history import Happening, History
from ...journal.lines import LineType, key_of
from ...model.errors import CorruptObjectError, OcflStoreError, RefusedError
from ...model.findings import DAMAGED_CONTENT, urgent
from ...replication.holding import copy_in
from ...replication.steps import Reason
from ..journaling import Journals
from ..report import JobItem, Tally, failure
from ..visits import Unfinished, Visited
from .task import Sync


class Results:
    def __init__(self, task: Sync, tally: Tally, strict: bool, journals: Journals | None) -> None:
        self._journals = journals
        self._task = task
        self._tally = tally
        self._strict = strict
        self._waiting: dict[str, Visited | None] = {}
        self.unfinished = Unfinished()

    def add(self, result: Visited) -> None:
        self._waiting |= dict.fromkeys(result.moved_to)
        is_waiting = result.wait is not None and result.wait.reason is Reason.NO_SUCCESSOR
        if is_waiting and result.item.id and not self._task.dry_run:
            self._waiting[result.item.id] = result
        else:
            self._settle(result)

    def _settle(self, result: Visited) -> None:
        self.unfinished.note(result)
        if self._journals and result.item.id and _has_met_damage(result.item):
            _doubt_last_check(self._journals.source.history, result.item.id)
        item = result.item
        if self._journals and (losses := self._journals.note_copy(result)):
            item = replace(item, findings=(*item.findings, *losses))
        self.report(item)

    def report(self, item: JobItem) -> None:
        is_failure = self._strict and item.ok and urgent(item.findings)
        self._tally.add(replace(item, error=RefusedError.code) if is_failure else item)

    def finish(self) -> None:
        """Renamings may form a chain, of which each round carries out at least one."""
        while self._waiting:
            before, self._waiting = self._waiting, {}
            for object_id in before:
                if result := self._visit_again(object_id):
                    self.add(result)
            if self._waiting.keys() == before.keys():
                break
        for result in filter(None, self._waiting.values()):
            self._settle(result)

    def _visit_again(self, object_id: str) -> Visited | None:
        try:
            return self._task.visit(object_id, copy_in(self._task.source.root, object_id))
        except OcflStoreError as error:
            return Visited(failure(error, id=object_id))


def _has_met_damage(item: JobItem) -> bool:
    is_warned = any(finding.code == DAMAGED_CONTENT for finding in item.findings)
    return is_warned or item.error == CorruptObjectError.code


def _doubt_last_check(history: History, object_id: str) -> None:
    """The sync has met damage, which may be the source's. Its next audit then looks for that."""
    row = history.get(key_of(object_id))
    if row and not (row.is_changed or row.findings):
        history.note([(row, [Happening(LineType.SEEN)])])
