"""The night job: which steps there are, and in what order."""

import os
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ...backends.locate import Place, is_local
from ...backends.options import S3Options
from ...catalogue.history.nights import note_night
from ...health.codes import Code
from ...health.facts import MOST_IDS
from ...health.headline import headline
from ...health.metrics import AuditRun
from ...health.status import Assessment, Question, assess, name_of, nothing_seen
from ...model.display import count
from ...model.findings import Finding
from ...root.overlap import refuse_overlap
from ...store.store import Store, checked_jobs, context_of
from ..ingest.job import take_in
from ..ingest.releasing import Taken, release
from ..journaling import Saver, journals_of
from ..pages import write_pages
from ..report import JobItem, OnItem
from .caution import mass_losses
from .copy import Checked, NightCopy, Workers
from .mending import Mending
from .notice import notify
from .policy import CopyPolicy, Drop, NightPolicy, policy_for
from .steps import Steps
from .summary import NightResult, result_of
from .watchdog import Probes, Watchdog


def night(
    root: Store | Place,
    *,
    dry_run: bool = False,
    s3: S3Options | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    in_flight: int | None = None,
    on_item: OnItem | None = None,
) -> NightResult:
    """Do all that a named root's policy asks, and give the verdict.

    Give the root as `"@name"`, so that the night also runs when that root cannot be opened. Only a
    mistake in the policy or in the arguments is raised.
    """
    name = name_of(root)
    policy, jobs = policy_for(name), checked_jobs(jobs)
    if isinstance(root, Store):
        s3, jobs = s3 or context_of(root).s3, jobs or context_of(root).jobs

    def open_store(copy: CopyPolicy) -> Store:
        place = root if copy.name == name else copy.name
        return place if isinstance(place, Store) else Store.open(place, s3=s3, jobs=jobs)

    return _Night(policy, Workers(executor, in_flight), dry_run, on_item).run(open_store)


class _Night:
    def __init__(
        self, policy: NightPolicy, workers: Workers, dry_run: bool, on_item: OnItem | None
    ) -> None:
        self._policy = policy
        self._workers = workers
        self._dry_run = dry_run
        self._started = time.time()
        self._watchdog = Watchdog(policy.max_time)
        self._steps = Steps(self._watchdog, on_item)
        self._mending = Mending(self._steps, policy, workers, dry_run)
        self._name = policy.copies[0].name
        self._opened: list[NightCopy] = []
        self._taken: list[tuple[Drop, list[Taken]]] = []
        self._checked = Checked()

    @property
    def _copies(self) -> list[NightCopy]:
        """Those that still answer. The first stands in for the main root, if that does not."""
        return [copy for copy in self._opened if copy.name not in self._steps.unreachable]

    @property
    def _main(self) -> NightCopy | None:
        return next((copy for copy in self._copies if copy.name == self._name), None)

    def run(self, open_store: Callable[[CopyPolicy], Store]) -> NightResult:
        try:
            for each in self._policy.copies:
                self._open(each, open_store)
            for copy in self._copies:
                self._mending.recover(copy)
                self._scan(copy)
            self._look_for_mass_loss()
            self._ingest()
            self._mending.sync(self._main, self._copies)
            self._audit(with_share=True)
            found = self._assess()
            if self._mend(found):
                found = self._assess()
            self._release(found)
            return self._conclude(found)
        finally:
            for copy in self._copies:
                copy.close()

    def _open(self, policy: CopyPolicy, open_store: Callable[[CopyPolicy], Store]) -> None:
        def open_root(_: OnItem) -> Store:
            store = open_store(policy)
            for other in self._opened:
                refuse_overlap(other.root, context_of(store).root)
            return store

        step, steps = self._steps.log("open", policy.name), self._steps
        store = steps.run(step, open_root, limit=self._watchdog.patience)
        # A first look at a long journal takes a while, so from here on the root is asked instead.
        if store:
            probes = {policy.name: context_of(store).root.refresh}
            work = partial(NightCopy, policy, store, self._workers)
            if copy := steps.run(step, lambda _: work(), others=probes):
                self._opened.append(copy)
                return steps.drop(step)
        steps.unreachable[policy.name] = step.message

    def _scan(self, copy: NightCopy) -> None:
        step = self._steps.log("scan", copy.name)
        step.try_again()

        def scan(on_item: OnItem) -> int:
            copy.scan(on_item)
            return int((copy.catalogue.totals() or (0, 0))[1])

        if (number := self._steps.run(step, scan, [copy])) is None:
            self._steps.unreachable.setdefault(copy.name, step.message)
        else:
            step.message = count(number, "object")

    def _look_for_mass_loss(self) -> None:
        """This comes before any object is written. Copies that are alike need no closer look."""
        sums = {(copy.catalogue.totals() or ())[1:3] for copy in self._copies}
        if len(sums) > 1 or any(any(copy.journal.history.failing()) for copy in self._copies):
            found = self._assess()
            self._note_mass_losses(found)
            self._restore_for_deliveries(found)

    def _restore_for_deliveries(self, found: Assessment) -> None:
        """A delivery for an object that the root has lost would begin a second history."""
        codes = {each.code for each in found.status.concerns if each.root == self._name}
        may_mend = self._policy.repair and self._name not in self._mending.untouchable
        if codes & {Code.VANISHED, Code.AHEAD} and may_mend and self._policy.drops:
            self._mending.sync(self._main, self._copies)
            self._mend(self._assess())

    def _note_mass_losses(self, found: Assessment) -> None:
        for name, warning in mass_losses(found.status).items():
            if name not in self._mending.untouchable:
                self._mending.untouchable.add(name)
                self._steps.log("scan", name).warnings.append(warning)

    def _ingest(self) -> None:
        for drop in self._policy.drops:
            step, main = self._steps.log("ingest", drop.folder), self._main
            if main is None or main.name in self._mending.untouchable:
                step.has_failed, step.message = True, f"the deliveries wait for {self._name}"
            elif taken := self._steps.run(
                step, partial(self._take_in, main, drop), [main], others=_probes_of(drop)
            ):
                self._taken.append((drop, taken))
                for each in taken:
                    for copy in self._copies:
                        copy.want(each.id)

    def _take_in(self, main: NightCopy, drop: Drop, on_item: OnItem) -> list[Taken]:
        def watch(item: JobItem) -> None:
            if item.put and item.id and (item.put.changed or item.put.healed) and not self._dry_run:
                main.touch(item.id)
            on_item(item)

        settings = {"dry_run": self._dry_run, "on_item": watch, **self._workers._asdict()}
        return take_in(main.store, replace(drop.options, **settings))[1]

    def _audit(self, *, with_share: bool, only: set[str] | None = None) -> None:
        copies = [copy for copy in self._copies if only is None or copy.name in only]
        for position, copy in enumerate(copies):
            step = self._steps.log("audit", copy.name)
            if self._dry_run:
                number = self._steps.run(step, partial(_planned_checks, copy), [copy])
                step.message = (
                    step.message or f"would check {count(number or 0, 'object')} and what is new"
                )
                continue
            seconds = self._time_for(len(copies) - position) if with_share else None
            began = time.time()
            check = partial(copy.check, seconds=seconds, with_share=with_share)
            if checked := self._steps.run(step, check, [copy]):
                self._checked = Checked(*map(sum, zip(self._checked, checked, strict=True)))
                if checked.planned > checked.done:
                    step.warnings.append(_too_short(checked, time.time() - began))

    def _time_for(self, copies_left: int) -> float | None:
        """Each copy gets an equal part of what is left, so that the last is not starved."""
        if (max_time := self._policy.max_time) is None:
            return None
        return max(0, self._started + max_time - time.time()) / copies_left

    def _mend(self, found: Assessment) -> bool:
        """Returns whether anything may have changed."""
        self._note_mass_losses(found)
        mended = self._mending.follow(found.status.concerns, self._main, self._copies)
        if not mended or self._dry_run:
            return False
        for copy in self._copies:
            if copy.name in mended:
                self._scan(copy)
        # What a damaged object could not give before, it can now.
        self._mending.sync(self._main, self._copies)
        self._audit(with_share=False)
        return True

    def _assess(self) -> Assessment:
        """A copy that hangs meanwhile is left out, and the others are judged again."""
        while copies := self._copies:
            step = self._steps.log("verdict", None)
            if found := self._steps.run(step, partial(self._judge, copies), copies):
                if not step.has_failed:
                    self._steps.drop(step)
                return found
            if copies == self._copies:
                self._steps.unreachable[copies[0].name] = step.message
        return nothing_seen(self._name, self._steps.unreachable)

    def _judge(self, copies: list[NightCopy], _: OnItem) -> Assessment:
        first, *others = copies
        for copy in copies:
            copy.look_again()
        first.journal.look_again()
        names = (each.name for each in self._policy.copies)
        question = Question(
            replicas=[copy.store for copy in others],
            cached=True,
            details=MOST_IDS if self._policy.report else 0,
            policy=self._policy.health._replace(min_copies=self._policy.min_copies),
            unreachable={
                x: self._steps.unreachable[x] for x in names if x in self._steps.unreachable
            },
            watched=frozenset(each.id for _, taken in self._taken for each in taken),
            is_night=True,
        )
        return assess(context_of(first.store), first.catalogue, question, first.journal)

    def _release(self, found: Assessment) -> None:
        for drop, taken in self._taken:
            if not (drop.done or drop.options.receipts) or self._dry_run:
                continue
            step = self._steps.log("release", drop.folder)
            if (main := self._main) is None:
                step.has_failed, step.message = True, f"the deliveries wait for {self._name}"
                continue
            work = partial(self._release_from, main, drop, taken, found)
            self._steps.run(step, work, [main], others=_probes_of(drop))

    def _release_from(
        self, main: NightCopy, drop: Drop, taken: list[Taken], found: Assessment, on_item: OnItem
    ) -> None:
        release(
            main.store,
            taken,
            found.verified,
            min_copies=self._policy.min_copies,
            done=drop.done,
            receipts=drop.options.receipts,
            on_item=on_item,
        )

    def _conclude(self, found: Assessment) -> NightResult:
        policy, steps, status = self._policy, self._steps, found.status

        def result() -> NightResult:
            words = (status.verdict, status.concerns, headline(status))
            return result_of(self._name, steps.done(), *words, self._dry_run)

        self._write_pages(found)
        if not self._dry_run:
            self._record(result())
        if policy.notify and self._dry_run:
            when = "always" if policy.notify_on == "always" else "after a problem"
            steps.log("notify", policy.notify[0]).message = f"would be run {when}"
        elif policy.notify and (policy.notify_on == "always" or result().needs_telling):
            told, step = result(), steps.log("notify", policy.notify[0])
            step.message = "told"
            limit = policy.notify_within + self._watchdog.patience
            steps.run(
                step, lambda _: notify(policy.notify, told, policy.notify_within), limit=limit
            )
        return result()

    def _write_pages(self, found: Assessment) -> None:
        policy = self._policy
        run = AuditRun(self._started, time.time(), self._checked.done, self._checked.bytes)
        for page, numbers in ((policy.report, None), (None, policy.metrics)):
            if file := page or numbers:
                step = self._steps.log("report", file)
                step.message = "would be written" if self._dry_run else "written"
                if not self._dry_run:
                    work = partial(_write_page, found, run, page, numbers)
                    self._steps.run(step, work, limit=self._watchdog.patience)

    def _record(self, result: NightResult) -> None:
        """Each copy notes the night, and then gets what the others have noted."""
        detail = result.subject.rpartition(": ")[2]

        def note(copy: NightCopy, _: OnItem) -> None:
            with Saver(copy.journal):
                note_night(copy.journal.history, self._name, self._started, detail, result.ok)

        step = self._steps.log("journal", None)
        copies = [copy for copy in self._copies if copy.name not in self._mending.untouchable]
        for copy in self._copies:
            self._steps.run(step, partial(note, copy), [copy])
        # The first copy hears from all, and the earlier replicas then hear of the later ones.
        for other in (*copies[1:], *copies[1:-1]):
            warnings = self._steps.run(
                step, partial(_exchange, copies[0], other), [copies[0], other]
            )
            step.warnings += warnings or ()
        if not (step.has_failed or step.warnings):
            self._steps.drop(step)


def _planned_checks(copy: NightCopy, _: OnItem) -> int:
    return copy.share().size


def _exchange(first: NightCopy, other: NightCopy, _: OnItem) -> list[Finding]:
    with journals_of(first.root, other.root, None) as journals:
        return journals.save(exchanges=True)


def _write_page(
    found: Assessment, run: AuditRun, page: str | None, numbers: str | None, _: OnItem
) -> None:
    with suppress(OSError):  # Writing the file says what is wrong.
        os.makedirs(os.path.dirname(page or numbers or ""), exist_ok=True)
    write_pages(found, run, page and os.path.realpath(page), numbers and os.path.realpath(numbers))


def _probes_of(drop: Drop) -> Probes:
    places = (drop.folder, drop.done, drop.options.receipts, drop.options.rejected)
    return {str(x): partial(os.path.exists, x) for x in places if x and is_local(x)}


def _too_short(checked: Checked, seconds: float) -> Finding:
    hours = seconds * checked.planned / max(1, checked.done) / 3600
    message = (
        f"max_time left room for {checked.done:,} of tonight's {count(checked.planned, 'check')}, "
        f"which would have taken about {hours:.1f} hours. If that goes on, checks grow older than "
        "check_every; raise one of the two"
    )
    return Finding("max-time-too-short", "warning", message)
