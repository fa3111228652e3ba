"""The night's steps that write to copies: recovering, syncing, and acting on the verdict."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ...health.advice import Concern
from ...health.codes import Code
from ...model.errors import CorruptObjectError, NotFoundError, RefusedError, StorageError
from ...model.findings import Finding
from ...model.results import Recovery
from ...replication.hold_exchange import exchange
from ...upkeep.recovery import recover_if_interrupted
from ..repair import repair
from ..report import JobItem, OnItem
from ..sync.differing import differing
from ..sync.job import SyncOptions, run_sync, sync
from .caution import LOSSES
from .copies import Copies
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
_COPIED_AGAIN = Finding("lost-in-target", "warning", "the replica had lost it, or versions of it")
"""A sync warns only of a loss that is news to the journal, but a night has scanned before."""
_VISITED_WHOLE = 1000
"""On disks, a sync visits all objects of an archive that has no more than this."""


class Mending:
    def __init__(
        self, steps: Steps, copies: Copies, policy: NightPolicy, workers: Workers, dry_run: bool
    ) -> None:
        self._steps = steps
        self._copies = copies
        self._policy = policy
        self._workers = workers
        self._dry_run = dry_run
        self._unsynced: set[str] = set()
        """The objects whose sync has failed or warned, or that have been repaired since."""

    def recover(self, copy: NightCopy) -> None:
        def work(on_item: OnItem) -> None:
            for each in recover_if_interrupted(copy.root, self._dry_run):
                on_item(_item_of(each))

        step = self._steps.log("recover", copy.name)
        self._steps.run(step, work, [copy])
        self._steps.drop_if_silent(step)

    def sync(self) -> None:
        if (main := self._copies.main) is None:
            return
        again, self._unsynced = self._unsynced, set()
        if self._policy.apply_removals and main in self._copies.trusted:
            self._gather_holds(main)
        for replica in self._copies.answering[1:]:
            step = self._steps.log("sync", replica.name)
            step.try_again()
            if doubtful := sorted(self._copies.in_doubt & {main.name, replica.name}):
                step.fail(f"left out, since {doubtful[0]} is in doubt")
            else:
                self._steps.run(step, partial(self._sync, main, replica, again), [main, replica])

    def _gather_holds(self, main: NightCopy) -> None:
        """A later replica's hold must be known before a removal is carried out in an earlier."""

        def work(replica: NightCopy, _: OnItem) -> None:
            exchange(main.root, replica.root, None, dry_run=self._dry_run)

        for replica in self._others(main)[1:]:
            # The replica's own sync exchanges the holds again, and reports any failure.
            step = self._steps.log("holds", replica.name)
            self._steps.run(step, partial(work, replica), [main, replica])
            self._steps.drop(step)

    def _sync(self, main: NightCopy, replica: NightCopy, again: set[str], on_item: OnItem) -> None:
        def watch(item: JobItem) -> None:
            if item.id in lost and item.status == "copied":
                item = replace(item, findings=(*item.findings, _COPIED_AGAIN))
            if item.id and (item.findings or not item.ok):
                self._unsynced.add(item.id)
            if item.id and (item.status != "unchanged" or item.findings) and not self._dry_run:
                # A deposit since the walk may have been copied, so the root is looked at too.
                main.touch(item.id)
                replica.touch(item.id)
            on_item(item)

        for copy in (main, replica):
            copy.look_again()
        lost = replica.lost_ids()
        chosen = differing(main.catalogue, replica.catalogue, {*again, *_for_logs(main, replica)})
        options = SyncOptions(
            replica.store,
            dry_run=self._dry_run,
            apply_removals=self._policy.apply_removals,
            on_item=watch,
            **self._workers._asdict(),
        )
        run_sync(main.store, options, chosen)

    def follow(self, concerns: Sequence[Concern]) -> list[NightCopy]:
        """Do what the concerns advise and the policy allows. Returns the copies worked on."""
        worked_on, main, has_failed = [], self._copies.main, False
        # A takedown goes from one replica to another through the main root, even if that lacks
        # the object.
        removes = self._policy.apply_removals and any(
            x.code == Code.REMOVAL_WAITS for x in concerns
        )
        for copy in self._copies.trusted:
            own = (each for each in concerns if each.root in (copy.name, None))
            needs = [each for each in own if each.code in _REPAIRABLE and self._policy.repair]
            if removes and copy is main:
                has_failed = not self._take_down(copy)
            if needs:
                self._repair(copy, self._others(copy), needs)
            if needs or (removes and copy is main):
                worked_on.append(copy)
        if has_failed and main:  # The damage that made it fail may have been repaired since.
            self._take_down(main)
        return worked_on

    def restore_main(self, concerns: Sequence[Concern]) -> list[NightCopy]:
        """`follow`, for only the objects and versions that the main root has lost."""
        losses = [x for x in concerns if x.root == self._policy.root and x.code in LOSSES]
        return self.follow(losses)

    def _others(self, copy: NightCopy) -> list[NightCopy]:
        return [each for each in self._copies.trusted if each is not copy]

    def _take_down(self, main: NightCopy) -> bool:
        """What a replica has taken down goes from the main root too. False if that has failed."""
        step = self._steps.log("sync", main.name)
        step.try_again()

        def work(replica: NightCopy, on_item: OnItem) -> None:
            sync(replica.store, main.store, takedowns=True, dry_run=self._dry_run, on_item=on_item)

        for replica in self._others(main):
            self._steps.run(step, partial(work, replica), [main, replica])
        self._steps.drop_if_silent(step)
        return not step.has_failed

    def _repair(self, copy: NightCopy, donors: list[NightCopy], needs: list[Concern]) -> None:
        """An object has failed only if no donor could help. Cold copies are asked last."""
        step = self._steps.log("repair", copy.name)
        results: dict[str | None, JobItem] = {}
        lost = [name for each in needs if each.code == Code.LOST for name in each.ids]
        if lost and not self._dry_run:
            self._steps.run(step, partial(_recover_named, copy, lost), [copy])
        for donor in sorted(donors, key=lambda each: each.frugal is not each.store):
            self._steps.run(step, partial(self._repair_from, copy, donor, results), [copy, donor])
        if not donors:
            step.message = step.message or "no other copy is at hand"
        self._unsynced.update(filter(None, results))
        for item in results.values():
            if item.id and item.status == "repaired":  # The copy may never have had it before.
                copy.want(item.id)
            self._steps.add(step, item)

    def _repair_from(
        self, copy: NightCopy, donor: NightCopy, results: dict[str | None, JobItem], _: OnItem
    ) -> None:
        def keep(item: JobItem) -> None:
            key = item.id or item.path
            if key not in results or results[key].status != "repaired":
                results[key] = item
            if item.id and not item.ok:  # The donor's own copy is then in doubt.
                donor.want(item.id)

        settings = {"dry_run": self._dry_run, "on_item": keep, **self._workers._asdict()}
        repair(copy.frugal, donor.frugal, damaged=True, **settings)


def _for_logs(main: NightCopy, replica: NightCopy) -> Iterator[str]:
    """A change to the logs shows in no catalogue, so objects also take turns at a visit."""
    is_small = main.sums()[0] <= _VISITED_WHOLE
    if is_small and not (main.root.backend.remote or replica.root.backend.remote):
        rows = main.journal.history.rows_where("1", "s.key")
    else:
        rows = (row for row in main.share().rows() if _may_have_side_files(main, row.path))
    return (row.id for row in rows if row.id and not row.is_astray)


def _may_have_side_files(copy: NightCopy, path: str) -> bool:
    with suppress(StorageError):  # The visit meets it again, and reports it.
        folders, _ = copy.root.backend.children(path)
        return "logs" in folders or "extensions" in folders
    return True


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
