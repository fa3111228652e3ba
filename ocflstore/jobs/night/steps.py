"""Running the night's steps, so that none can stop another."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from ...model.log import log
from ..report import JobItem, OnItem, failure
from .copy import NightCopy
from .summary import NightStep, StepLog
from .watchdog import HungError, Probes, Watchdog

T = TypeVar("T")


class Steps:
    def __init__(self, watchdog: Watchdog, on_item: OnItem | None) -> None:
        self._watchdog = watchdog
        self._on_item = on_item
        self.patience = watchdog.patience
        self.is_any_running = watchdog.is_any_running
        self._logs: dict[tuple[str, str | None], StepLog] = {}
        self.unreachable: dict[str, str] = {}
        """The places that no further step is to touch, each with the reason."""

    def log(self, name: str, place: str | None) -> StepLog:
        return self._logs.setdefault((name, place), StepLog(name, place))

    def drop(self, step: StepLog) -> None:
        del self._logs[step.name, step.place]

    def drop_if_silent(self, step: StepLog) -> None:
        """Some steps are shown only if they have had something to say."""
        if not (step.has_failed or step.warnings or step.step().counts):
            self.drop(step)

    def done(self) -> list[NightStep]:
        return [each.step() for each in self._logs.values()]

    def run(
        self,
        step: StepLog,
        work: Callable[[OnItem], T],
        copies: Iterable[NightCopy] = (),
        *,
        others: Probes | None = None,
        limit: float | None = None,
    ) -> T | None:
        """None if it has failed as a whole. It needs the `copies`, and the `others` places."""
        probes = {**{copy.name: copy.probe for copy in copies}, **(others or {})}
        try:
            if gone := sorted(probes.keys() & self.unreachable.keys()):
                raise HungError(f"left out, since {', '.join(gone)} cannot be reached", [])
            return self._watchdog.run(work, partial(self.add, step), probes, limit)
        except Exception as error:
            log.warning("%s %s: %s", step.name, step.place or "", error, exc_info=True)
            step.fail(failure(error).message)
            if isinstance(error, HungError):
                self.unreachable |= dict.fromkeys(error.places, step.message)
        return None

    def add(self, step: StepLog, item: JobItem) -> None:
        step.add(item)
        if self._on_item:
            self._on_item(item)
