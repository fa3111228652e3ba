"""How a root stands, kept at hand for a program that is asked again and again."""

import os
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, TypeVar

from ...catalogue import browsing
from ...catalogue.answers import ObjectSummary
from ...catalogue.browsing import Month, SearchPage
from ...catalogue.catalogue import Catalogue
from ...model.display import count, shell_word
from ...model.errors import OcflStoreError, StorageError
from ...model.log import log
from ...root.context import Context
from .advice import Step, Trouble, Verdict, trouble_of, unreadable_trouble, verdict_on
from .history import OVER_A_YEAR
from .standing import Standing, Totals
from .status import Replicas, Status, status_of

T = TypeVar("T")

_TROUBLES_SHOWN = 20
# A root with fewer objects and files than this is looked at for every question.
_SMALL = 1000
_PATIENCE_SECONDS = 10
_REST_PER_SECOND = 10


class Outlook(NamedTuple):
    status: Status
    verdict: Verdict
    growth: list[Month]
    troubles: list[Trouble]
    more: int
    advice: list[Step]


class LastCheck(NamedTuple):
    time: float | None = None
    is_cold: bool = False
    is_changed: bool = False
    trouble: Trouble | None = None


class Watch:
    """A large root is walked in the background, at most a tenth of the time, and only if asked."""

    def __init__(self, context: Context, state: str, replicas: Replicas) -> None:
        self._context = context
        self._state = state
        self._replicas = replicas
        self.name = context.name or context.root.name
        """What a command calls the root."""
        with Catalogue(context.root) as catalogue:
            self._file = catalogue.file_in_use
        if not self._file:
            self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            self._file = os.path.join(self._scratch.name, "catalogue.db")
        self._changed = threading.Condition()
        self._latest: Outlook | None = None
        self._failure: OcflStoreError | None = None
        self._began = self._due = float("-inf")
        self._is_looking = False
        self._growth: list[Month] = []
        self._growth_is_of: object = None
        self._search = lru_cache(32)(self._searched)

    def outlook(self, *, must_wait: bool = True) -> Outlook | None:
        """None only if the first look takes long, and the caller need not wait for it."""
        asked = time.monotonic()
        with self._changed:
            while True:
                latest = self._latest
                is_small = not latest or latest.status.objects + latest.status.files < _SMALL
                is_fresh = self._began >= asked
                if not (self._is_looking or is_fresh) and (is_small or asked > self._due):
                    self._is_looking = True
                    threading.Thread(target=self._look, daemon=True).start()
                is_late = time.monotonic() - asked > _PATIENCE_SECONDS
                if is_fresh or not is_small or (is_late and (latest or not must_wait)):
                    if self._failure:
                        raise self._failure.with_traceback(None)
                    return latest
                self._changed.wait(1)
                if self._latest and not latest:  # however long that look took, it will do
                    return self._latest

    def _look(self) -> None:
        began = time.monotonic()
        found, failure = self._latest, None
        try:
            with Catalogue(self._context.root, file=self._file) as catalogue:
                # What an earlier run has left is shown until the walk has ended.
                totals = catalogue.totals() if found is None else None
                if totals and Totals.of(totals).objects >= _SMALL:
                    self._publish(self._described(catalogue, cached=True), None, None)
                catalogue.refresh()
                found = self._described(catalogue, cached=False)
        except OcflStoreError as error:
            failure = error
        except Exception as error:  # whoever waits must hear of it
            failure = StorageError(f"unexpected {type(error).__name__}: {error}")
        if failure:
            log.warning("cannot look at the root: %s", failure)
        self._publish(found, failure, began)

    def _publish(
        self, found: Outlook | None, failure: OcflStoreError | None, began: float | None
    ) -> None:
        with self._changed:
            self._latest, self._failure = found, failure
            self._search.cache_clear()
            if began is not None:
                self._began = began
                self._is_looking = False
                now = time.monotonic()
                self._due = now + (0 if failure else _REST_PER_SECOND * (now - began))
            self._changed.notify_all()

    def _described(self, catalogue: Catalogue, *, cached: bool) -> Outlook:
        standing, root = Standing(catalogue, self._state, None), shell_word(self.name)
        held = status_of(self._context, standing, self._replicas, 1, cached)
        sums = standing.totals()._replace(refreshed=None)
        if sums != self._growth_is_of:
            self._growth = browsing.growth(catalogue)
            self._growth_is_of = sums
        failing = standing.failures(_TROUBLES_SHOWN)
        troubles = [trouble_of(row, root) for row in failing]
        known = {row.path for row in failing} | {row.id for row in failing}
        lacking = browsing.lacking_files(catalogue)
        unnoticed = [
            *(unreadable_trouble(None, p, root) for p in catalogue.unreadable() if p not in known),
            *(unreadable_trouble(i, None, root) for i in lacking if i not in known),
            *(
                Trouble(None, path, "It could not be listed.", None, [str(error)], [])
                for path, error in catalogue.setbacks.errors.items()
            ),
        ]
        checks = held.checks
        number = max(checks.failing + checks.vanished, len(troubles))
        if len(failing) < _TROUBLES_SHOWN:  # otherwise some may be among the failures not read
            number += len(unnoticed)
        troubles = (troubles + unnoticed)[:_TROUBLES_SHOWN]
        total = held.objects + held.unreadable + checks.vanished
        stale = checks.by_age[OVER_A_YEAR]
        verdict = verdict_on(total, number, checks.never, stale, checks.cold, checks.changed)
        advice = _advice(held, root)
        return Outlook(held, verdict, self._growth, troubles, number - len(troubles), advice)

    def _ask(self, question: Callable[[Catalogue], T]) -> T:
        with Catalogue(self._context.root, file=self._file) as catalogue:
            catalogue.prepare(cached=True)
            return question(catalogue)

    def objects(self, after: str | None, limit: int) -> list[ObjectSummary]:
        return self._ask(lambda catalogue: browsing.objects(catalogue, after, limit))

    def search(self, text: str, skip: int, limit: int) -> SearchPage:
        return self._search(text, skip, limit)

    def _searched(self, text: str, skip: int, limit: int) -> SearchPage:
        return self._ask(lambda catalogue: browsing.search(catalogue, text, skip, limit))

    def last_check(self, object_id: str, digest: str | None) -> LastCheck:
        """`digest` is that of the root inventory now, if there is a sound one."""
        with suppress(StorageError), Catalogue(self._context.root, file=self._file) as catalogue:
            if row := Standing(catalogue, self._state, object_id).last_check():
                is_changed = row.is_changed or digest not in (None, row.mark.digest)
                trouble = trouble_of(row, shell_word(self.name)) if row.findings else None
                return LastCheck(row.checked, row.is_cold, is_changed, trouble)
        return LastCheck()


def _advice(held: Status, root: str) -> list[Step]:
    steps, audit = [], f"ocflstore audit --root {root}"
    if held.objects and held.checks.newest is None:
        words = (
            "The archive has never been audited, so damage could go unnoticed. Run this every "
            "night. If audits keep their history in another file, give that to serve as --state."
        )
        steps.append((words, audit))
    elif due := held.checks.never + held.checks.by_age[OVER_A_YEAR]:
        steps.append((f"An audit is due for {count(due, 'object')}:", audit))
    for copy in held.copies:
        replica = shell_word(copy.root)
        if copy.error:
            steps.append((f"The replica {copy.root} could not be seen: {copy.error}", ""))
        if late := copy.behind + copy.missing:
            words = f"The replica {copy.root} lacks the latest state of {count(late, 'object')}:"
            steps.append((words, f"ocflstore sync --root {root} {replica}"))
        if copy.diverged:
            words = f"{count(copy.diverged, 'object')} diverged from {copy.root}. To name them:"
            steps.append((words, f"ocflstore sync --root {root} {replica} --dry-run"))
        if copy.damaged:
            words = f"The replica {copy.root} has {count(copy.damaged, 'damaged object')}:"
            steps.append((words, f"ocflstore repair --root {replica} --from {root}"))
    return steps
