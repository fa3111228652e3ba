"""The night's audit of each copy, within the time that the policy allows."""

import time
from functools import partial

from ...catalogue.answers import FormatSurvey
from ...catalogue.formats.identifying import Budget
from ...catalogue.formats.survey import survey_of
from ...model.display import count
from ...model.findings import Finding
from ...store.store import context_of
from ..report import OnItem
from .copies import Copies
from .copy import Checked, NightCopy
from .steps import Steps


class Checking:
    def __init__(
        self, steps: Steps, copies: Copies, max_time: float | None, started: float, dry_run: bool
    ) -> None:
        self._steps = steps
        self._copies = copies
        self._deadline = None if max_time is None else started + max_time
        self._dry_run = dry_run
        self.checked = Checked()
        """In all copies together."""

    def check_shares(self) -> None:
        copies = self._copies.answering
        for position, copy in enumerate(copies):
            if self._dry_run:
                self._plan(copy)
            else:
                self._check(copy, self._time_for(len(copies) - position), with_share=True)

    def check_mended(self) -> None:
        """This has no limit, since a repair that is not confirmed would still count as damage."""
        for copy in self._copies.answering:
            self._check(copy, None, with_share=False)

    def identify_formats(self) -> None:
        """In the time that the checks have left. Damage that it meets is theirs to report."""
        if (main := self._copies.main) is None:
            return

        def identify(on_item: OnItem) -> FormatSurvey:
            main.look_again()
            budget = None if self._dry_run else Budget(self._time_for(1))
            return survey_of(main.catalogue, None, budget, context_of(main.frugal).root)

        step = self._steps.log("formats", main.name)
        if found := self._steps.run(step, identify, [main]):
            step.message = (
                f"{found.identified:,} identified, {count(found.pending, 'file')} to come"
            )

    def _time_for(self, copies_left: int) -> float | None:
        """Each copy gets an equal part of what is left, so that the last is not starved."""
        if self._deadline is None:
            return None
        return max(0, self._deadline - time.time()) / copies_left

    def _plan(self, copy: NightCopy) -> None:
        def measure(_: OnItem) -> int:
            return copy.share().size

        step = self._steps.log("audit", copy.name)
        if (size := self._steps.run(step, measure, [copy])) is not None:
            step.message = f"would check {count(size, 'object')} and what is new"

    def _check(self, copy: NightCopy, seconds: float | None, *, with_share: bool) -> None:
        step, began = self._steps.log("audit", copy.name), time.time()
        work = partial(copy.check, seconds=seconds, with_share=with_share)
        if checked := self._steps.run(step, work, [copy]):
            self.checked = Checked(*map(sum, zip(self.checked, checked, strict=True)))
            if checked.planned > checked.done:
                step.warnings.append(_too_short(checked, time.time() - began))


def _too_short(checked: Checked, seconds: float) -> Finding:
    minutes = max(1, round(seconds * checked.planned / max(1, checked.done) / 60))
    needed = count(minutes, "minute") if minutes < 120 else f"{minutes / 60:.1f} hours"
    message = (
        f"max_time left room for {checked.done:,} of tonight's {count(checked.planned, 'check')}, "
        f"which would have taken about {needed}. If that goes on, checks grow older than "
        "check_every; raise one of the two"
    )
    return Finding("max-time-too-short", "warning", message)
