"""The night job: which steps there are, and in what order."""

import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack

from ...backends.locate import Place
from ...backends.options import S3Options
from ...health.status import Assessment, name_of
from ...model.errors import UnreachableError
from ...store.store import Store, checked_jobs, context_of
from ..cluster import dask_executor
from ..report import OnItem
from .checking import Checking
from .concluding import Conclusion
from .copies import Copies
from .copy import Workers
from .drops import Drops
from .mending import Mending
from .policy import NightPolicy, policy_for
from .steps import Steps
from .summary import NightResult
from .watchdog import Watchdog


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
    return run_night(root, dry_run, s3, jobs, Workers(executor, in_flight), on_item)


def run_night(
    root: Store | Place,
    dry_run: bool,
    s3: S3Options | None,
    jobs: int | None,
    workers: Workers | str,
    on_item: OnItem | None = None,
) -> NightResult:
    """`workers` may also be the address of a Dask scheduler."""
    name = name_of(root)
    policy, jobs = policy_for(name), checked_jobs(jobs)
    if isinstance(root, Store):
        s3, jobs = s3 or context_of(root).s3, jobs or context_of(root).jobs
    started, steps = time.time(), Steps(Watchdog(policy.max_time), on_item)
    with ExitStack() as stack:

        def open_store(copy_name: str) -> Store:
            place = root if copy_name == name else copy_name
            if isinstance(place, Store):
                return place
            return stack.enter_context(Store.open(place, s3=s3, jobs=jobs))

        if isinstance(workers, str):
            workers = _on_cluster(workers, steps, stack)
        return _Night(policy, steps, workers, started, dry_run).run(open_store)


def _on_cluster(address: str, steps: Steps, stack: ExitStack) -> Workers:
    """A cluster that is down must not leave the archive without its night, or its notice."""
    try:
        return Workers(*stack.enter_context(dask_executor(address)))
    except UnreachableError as error:
        steps.log("open", address).fail(f"{error}, so this machine does the work")
        return Workers()


class _Night:
    def __init__(
        self, policy: NightPolicy, steps: Steps, workers: Workers, started: float, dry_run: bool
    ) -> None:
        self._has_drops = bool(policy.drops)
        self._wants_formats = policy.formats
        self._dry_run = dry_run
        self._copies = copies = Copies(steps, policy, workers)
        self._drops = Drops(steps, copies, policy, workers, dry_run)
        self._mending = Mending(steps, copies, policy, workers, dry_run)
        self._checking = Checking(steps, copies, policy.max_time, started, dry_run)
        self._conclusion = Conclusion(steps, copies, policy, started, dry_run)

    def run(self, open_store: Callable[[str], Store]) -> NightResult:
        copies, mending = self._copies, self._mending
        try:
            copies.open(open_store)
            for copy in copies.answering:
                mending.recover(copy)
                copies.scan(copy)
            if not copies.seem_alike():
                self._deal_with_losses()
            self._drops.ingest()
            mending.sync()
            self._checking.check_shares()
            found = self._mend(self._assess())
            self._drops.release(found.verified)
            if self._wants_formats:
                self._checking.identify_formats()
            return self._conclusion.reach(found, self._checking.checked)
        finally:
            copies.close()

    def _assess(self) -> Assessment:
        return self._copies.assess(watched=self._drops.taken_ids())

    def _deal_with_losses(self) -> None:
        """A mass loss must be known before any object is written.

        The main root also gets back what it has lost before deliveries are stored. One with the id
        of a lost object would otherwise begin a second history, which no job could join.
        """
        concerns = self._assess().status.concerns
        if self._has_drops and not self._dry_run:
            for copy in self._mending.restore_main(concerns):
                self._copies.scan(copy)

    def _mend(self, found: Assessment) -> Assessment:
        """Act on the verdict. Returns the verdict after that."""
        worked_on = self._mending.follow(found.status.concerns)
        if not worked_on or self._dry_run:
            return found
        for copy in worked_on:
            self._copies.scan(copy)
        # What a damaged object could not give before, it can now.
        self._mending.sync()
        self._checking.check_mended()
        return self._assess()
