"""The night's steps for its drop folders: storing the deliveries, and releasing them."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from ...backends.locate import is_local
from ..ingest.job import take_in
from ..ingest.releasing import Taken, release
from ..report import JobItem, OnItem
from .copies import Copies
from .copy import NightCopy, Workers
from .policy import Drop, NightPolicy
from .steps import Steps
from .watchdog import Probes

Verified = Mapping[str, list[str]]


class Drops:
    def __init__(
        self, steps: Steps, copies: Copies, policy: NightPolicy, workers: Workers, dry_run: bool
    ) -> None:
        self._steps = steps
        self._copies = copies
        self._policy = policy
        self._workers = workers
        self._dry_run = dry_run
        self._taken: list[tuple[Drop, list[Taken]]] = []

    def taken_ids(self) -> frozenset[str]:
        return frozenset(each.id for _, taken in self._taken for each in taken)

    def ingest(self) -> None:
        for drop in self._policy.drops:
            step, main = self._steps.log("ingest", drop.folder), self._copies.main
            if main is None or main.name in self._copies.in_doubt:
                step.fail(f"the deliveries wait for {self._policy.root}")
                continue
            work = partial(self._take_in, main, drop)
            if taken := self._steps.run(step, work, [main], others=_probes_of(drop)):
                self._taken.append((drop, taken))
                for copy in self._copies.answering:
                    for each in taken:
                        copy.want(each.id)

    def _take_in(self, main: NightCopy, drop: Drop, on_item: OnItem) -> list[Taken]:
        def watch(item: JobItem) -> None:
            if item.put and item.id and not self._dry_run:
                # If another run has stored it since the walk, the verdict must not be given on
                # the version before, or the delivery would be released on that one's copies.
                is_news = item.put.changed or item.put.healed
                if is_news or main.head_as_seen(item.id) != item.put.version:
                    main.touch(item.id)
            on_item(item)

        settings = {"dry_run": self._dry_run, "on_item": watch, **self._workers._asdict()}
        return take_in(main.store, replace(drop.options, **settings), main.still_lost_ids())[1]

    def release(self, verified: Verified) -> None:
        if self._dry_run:
            return self._plan_release()
        for drop, taken in self._taken:
            if not (drop.done or drop.options.receipts):
                continue
            step = self._steps.log("release", drop.folder)
            if (main := self._copies.main) is None:
                step.fail(f"the deliveries wait for {self._policy.root}")
            else:
                work = partial(self._release, main, drop, taken, verified)
                self._steps.run(step, work, [main], others=_probes_of(drop))

    def _plan_release(self) -> None:
        condition = f"once it is verified in {self._policy.min_copies} of the copies"
        for drop in self._policy.drops:
            if drop.done:
                message = f"would move to {drop.done} each delivery, {condition}"
                self._steps.log("release", drop.folder).message = message

    def _release(
        self, main: NightCopy, drop: Drop, taken: list[Taken], verified: Verified, on_item: OnItem
    ) -> None:
        release(
            main.store,
            taken,
            verified,
            min_copies=self._policy.min_copies,
            done=drop.done,
            receipts=drop.options.receipts,
            on_item=on_item,
        )


def _probes_of(drop: Drop) -> Probes:
    places = (drop.folder, drop.done, drop.options.receipts, drop.options.rejected)
    return {str(x): partial(os.path.exists, x) for x in places if x and is_local(x)}
