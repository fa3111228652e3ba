"""The night's last steps, which make its result known: the pages, the journal and the notice."""

import os
import time
from contextlib import suppress
from functools import partial

from ...backends.local.system import system
from ...catalogue.history.nights import note_night
from ...health.headline import headline
from ...health.metrics import AuditRun
from ...health.status import Assessment
from ...model.errors import UsageError
from ...model.findings import Finding
from ...model.paths import is_within
from ..journaling import Saver, journals_of
from ..pages import write_pages
from ..report import OnItem
from .copies import Copies
from .copy import Checked, NightCopy
from .notice import notify, require_program
from .policy import NightPolicy
from .steps import Steps
from .summary import NightResult, outcome_of, result_of


class Conclusion:
    def __init__(
        self, steps: Steps, copies: Copies, policy: NightPolicy, started: float, dry_run: bool
    ) -> None:
        self._steps = steps
        self._copies = copies
        self._policy = policy
        self._started = started
        self._dry_run = dry_run

    def reach(self, found: Assessment, checked: Checked) -> NightResult:
        """Each of these steps can fail, so each is given the result as it then stands."""
        run = AuditRun(self._started, time.time(), checked.done, checked.bytes)
        for file in filter(None, (self._policy.report, self._policy.metrics)):
            self._write_page(file, found, run)
        if not self._dry_run:
            self._record(self._result(found))
        if self._policy.notify:
            self._notify(self._result(found))
        return self._result(found)

    def _result(self, found: Assessment) -> NightResult:
        status, steps = found.status, self._steps.done()
        words = (status.verdict, status.concerns, headline(status))
        return result_of(self._policy.root, steps, *words, self._dry_run)

    def _write_page(self, file: str, found: Assessment, run: AuditRun) -> None:
        def write(_: OnItem) -> None:
            path = _place_for_page(file, self._copies.answering)
            page, numbers = (path, None) if file == self._policy.report else (None, path)
            write_pages(found, run, page, numbers)

        step = self._steps.log("report", file)
        step.message = "would be written" if self._dry_run else "written"
        if not self._dry_run:
            self._steps.run(step, write, limit=self._steps.patience)

    def _record(self, result: NightResult) -> None:
        """Each copy notes the night, and then gets what the others have noted."""
        detail = outcome_of(result.steps, result.verdict, dry_run=False)

        def note(copy: NightCopy, _: OnItem) -> None:
            with Saver(copy.journal):
                note_night(copy.journal.history, result.root, self._started, detail, result.ok)

        step = self._steps.log("journal", None)
        for copy in self._copies.answering:
            self._steps.run(step, partial(note, copy), [copy])
        copies = self._copies.trusted
        # The first copy hears from all, and the earlier replicas then hear of the later ones.
        for other in (*copies[1:], *copies[1:-1]):
            work = partial(_exchange, copies[0], other)
            step.warnings += self._steps.run(step, work, [copies[0], other]) or ()
        self._steps.drop_if_silent(step)

    def _notify(self, result: NightResult) -> None:
        policy, patience = self._policy, self._steps.patience
        command, is_always = policy.notify, policy.notify_on == "always"
        if self._dry_run:
            step = self._steps.log("notify", command[0])
            step.message = f"would be run {'always' if is_always else 'after a problem'}"
            self._steps.run(step, lambda _: require_program(command), limit=patience)
        elif is_always or result.needs_telling:
            step, seconds = self._steps.log("notify", command[0]), policy.notify_within
            step.message = "told"
            work = partial(notify, command, result, seconds)
            self._steps.run(step, lambda _: work(), limit=seconds + patience)


def _exchange(first: NightCopy, other: NightCopy, _: OnItem) -> list[Finding]:
    with journals_of(first.root, other.root, None) as journals:
        return journals.save(exchanges=True)


def _place_for_page(file: str, copies: list[NightCopy]) -> str:
    """Its real path. The policy was checked by names alone, and a link may lead anywhere."""
    real = os.path.realpath(file)
    if os.path.exists(real) and not os.path.isfile(real):  # A device would be replaced.
        raise UsageError(f"{file} must be an ordinary file on this machine")
    if any(is_within(system.real(real), copy.root.name) for copy in copies):
        raise UsageError(f"{file} is inside a storage root; keep it elsewhere")
    with suppress(OSError):  # Writing the file says what is wrong.
        os.makedirs(os.path.dirname(real), exist_ok=True)
    return real
