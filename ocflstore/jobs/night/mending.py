"""The night's steps that write to copies: recovering, syncing, and acting on the verdict."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

from ...health.advice import Concern
from ...health.codes import Code
from ...model.errors import CorruptObjectError, NotFoundError, RefusedError
from ...model.inventory import WORK_FOLDER
from ...model.results import Recovery
from ...replication.hold_exchange import exchange
from ...upkeep.recovery import recover_if_interrupted
from ..repair import repair
from ..report import JobItem, OnItem
from ..sync.differing import differing
from ..sync.job import SyncOptions, run_sync, sync
from .copy import NightCopy, Workers
from .policy import NightPolicy
from .steps import Steps

_REPAIRABLE = (
    Code.VANISHED,
    Code.DAMAGED,
    Code.AHEAD,
    Code.RECORD_DAMAGED,
    Code.JOURNAL_DAMAGED,
    Code.JOURNAL_UNMARKED,
    Code.LOST,
)
_VISITED_WHOLE = 1000
"""On disks, a sync visits all objects of an archive that has no more than this."""


class Mending:
    def __init__(self, steps: Steps, policy: NightPolicy, workers: Workers, dry_run: bool) -> None:
        self._steps = steps
        self._policy = policy
        self._workers = workers
        self._dry_run = dry_run
        self._unsynced: set[str] = set()
        """The objects whose sync has failed or warned, or that have been repaired since."""
        self.untouchable: set[str] = set()
        """The copies that may be wrong mounts, and that no object is written to or taken from."""

    def recover(self, copy: NightCopy) -> None:
        def work(on_item: OnItem) -> None:
            for each in recover_if_interrupted(copy.root, self._dry_run):
                on_item(_item_of(each))
            if copy.root.backend.on_disk and not self._dry_run:
                _remove_empty_work_folders(copy.root.name)

        step = self._steps.log("recover", copy.name)
        self._steps.run(step, work, [copy])
        if not (step.has_failed or step.step().counts):
            self._steps.drop(step)

    def sync(self, main: NightCopy | None, copies: list[NightCopy]) -> None:
        again, self._unsynced = self._unsynced, set()
        if main and self._policy.apply_removals:
            self._gather_holds(main, copies[1:])
        for replica in copies[1:] if main else ():
            assert main
            step = self._steps.log("sync", replica.name)
            step.try_again()
            if doubtful := sorted(self.untouchable & {main.name, replica.name}):
                step.has_failed, step.message = True, f"left out, since {doubtful[0]} is in doubt"
            else:
                self._steps.run(step, partial(self._sync, main, replica, again), [main, replica])

    def _gather_holds(self, main: NightCopy, replicas: list[NightCopy]) -> None:
        """A later replica's hold must be known before a removal is carried out in an earlier."""

        def work(replica: NightCopy, _: OnItem) -> None:
            exchange(main.root, replica.root, None, dry_run=self._dry_run)

        for position, replica in enumerate(replicas):
            step = self._steps.log("sync", replica.name)
            if position and not self.untouchable & {main.name, replica.name}:
                # The replica's own sync exchanges the holds again, and reports any failure.
                self._steps.run(step, partial(work, replica), [main, replica])

    def _sync(self, main: NightCopy, replica: NightCopy, again: set[str], on_item: OnItem) -> None:
        def watch(item: JobItem) -> None:
            if item.id and (item.findings or not item.ok):
                self._unsynced.add(item.id)
            if item.id and (item.status != "unchanged" or item.findings) and not self._dry_run:
                # A deposit since the walk may have been copied, so the root is looked at too.
                main.touch(item.id)
                replica.touch(item.id)
            on_item(item)

        for copy in (main, replica):
            copy.look_again()
        chosen = differing(main.catalogue, replica.catalogue, {*again, *_for_logs(main, replica)})
        options = SyncOptions(
            replica.store,
            dry_run=self._dry_run,
            apply_removals=self._policy.apply_removals,
            on_item=watch,
            **self._workers._asdict(),
        )
        run_sync(main.store, options, chosen)

    def follow(
        self, concerns: Iterable[Concern], main: NightCopy | None, copies: list[NightCopy]
    ) -> set[str]:
        """Do what the concerns advise and the policy allows. Returns the copies worked on."""
        worked_on = set()
        usable = [copy for copy in copies if copy.name not in self.untouchable]
        # A takedown goes from one replica to another through the main root, even if that lacks
        # the object.
        is_waiting = any(each.code == Code.REMOVAL_WAITS for each in concerns)
        for copy in usable:
            own = [each for each in concerns if each.root in (copy.name, None)]
            others = [each for each in usable if each is not copy]
            if copy is main and is_waiting and self._policy.apply_removals:
                self._take_down(copy, others)
                worked_on.add(copy.name)
            if self._policy.repair and (needs := [x for x in own if x.code in _REPAIRABLE]):
                self._repair(copy, others, needs)
                worked_on.add(copy.name)
        if main and main in usable and is_waiting and self._policy.apply_removals:
            self._take_down_again(main, [each for each in usable if each is not main])
        return worked_on

    def _take_down_again(self, main: NightCopy, replicas: list[NightCopy]) -> None:
        """The damage that made it fail may have been repaired since."""
        if (step := self._steps.log("sync", main.name)).has_failed:
            step.try_again()
            self._take_down(main, replicas)

    def _take_down(self, main: NightCopy, replicas: list[NightCopy]) -> None:
        """What a replica has taken down goes from the main root too."""
        step = self._steps.log("sync", main.name)

        def work(replica: NightCopy, on_item: OnItem) -> None:
            sync(replica.store, main.store, takedowns=True, dry_run=self._dry_run, on_item=on_item)

        for replica in replicas:
            self._steps.run(step, partial(work, replica), [main, replica])

    def _repair(self, copy: NightCopy, donors: list[NightCopy], needs: list[Concern]) -> None:
        """An object has failed only if no donor could help. Cold copies are asked last."""
        step = self._steps.log("repair", copy.name)
        results: dict[str | None, JobItem] = {}
        lost = [name for each in needs if each.code == Code.LOST for name in each.ids]
        if lost and not self._dry_run:
            self._steps.run(step, partial(_recover_named, copy, lost), [copy])
        for donor in sorted(donors, key=lambda each: each.frugal is not each.store):
            work = partial(self._repair_from, copy, donor, results)
            if self._steps.run(step, work, [copy, donor]):
                step.has_failed, step.message = False, ""
        self._unsynced.update(filter(None, results))
        for item in results.values():
            if item.id and item.status == "repaired":  # The copy may never have had it before.
                copy.want(item.id)
            self._steps.add(step, item)

    def _repair_from(
        self, copy: NightCopy, donor: NightCopy, results: dict[str | None, JobItem], _: OnItem
    ) -> bool:
        def keep(item: JobItem) -> None:
            key = item.id or item.path
            if key not in results or results[key].status != "repaired":
                results[key] = item
            if item.id and not item.ok:  # The donor's own copy is then in doubt.
                donor.want(item.id)

        settings = {"dry_run": self._dry_run, "on_item": keep, **self._workers._asdict()}
        repair(copy.frugal, donor.frugal, damaged=True, **settings)
        return True


def _remove_empty_work_folders(top: str) -> None:
    """A writer that is killed as it tidies up leaves these, and no work files to show it."""
    for folder in (WORK_FOLDER, os.path.dirname(WORK_FOLDER)):
        with suppress(OSError):
            os.rmdir(os.path.join(top, folder))


def _for_logs(main: NightCopy, replica: NightCopy) -> Iterator[str]:
    """A change to the logs shows in no catalogue, so objects also take turns at a visit."""
    is_small = (main.catalogue.totals() or (0, 0))[1] <= _VISITED_WHOLE
    if is_small and not (main.root.backend.remote or replica.root.backend.remote):
        rows = main.journal.history.rows_where("1", "s.key")
    else:
        rows = main.share().rows()
    return (row.id for row in rows if row.id and not row.is_astray)


def _recover_named(copy: NightCopy, ids: list[str], on_item: OnItem) -> None:
    """An object's own versions may be enough to mend its root inventory."""
    for object_id in ids:
        with suppress(NotFoundError, RefusedError, CorruptObjectError, ValueError):
            for each in copy.store.recover([object_id]):
                if each.actions:
                    on_item(_item_of(each))


def _item_of(recovery: Recovery) -> JobItem:
    """A problem is damage, which the audit and the repair deal with."""
    message = "; ".join((*recovery.actions, *recovery.problems))
    if recovery.problems:
        error = CorruptObjectError.code
        return JobItem(
            id=recovery.id, status="invalid", error=error, message=message, path=recovery.path
        )
    return JobItem(id=recovery.id, status="repaired", message=message, path=recovery.path)
