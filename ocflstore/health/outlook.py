"""How a root stands, kept at hand for a program that is asked again and again."""

import os
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, TypeVar

from ..catalogue import browsing
from ..catalogue.answers import ObjectSummary
from ..catalogue.browsing import Month, SearchPage
from ..catalogue.catalogue import Catalogue
from ..catalogue.history.journal import Journal
from ..model.errors import OcflStoreError, StorageError
from ..model.log import log
from ..root.context import Context
from .commands import command
from .details import Detail, detail_of
from .facts import Evidence
from .headline import headline
from .standing import Standing, Totals, evidence_of
from .status import Question, Replicas, Status, assess, name_of, policy_of

T = TypeVar("T")

_DETAILS_SHOWN = 20
# A root with fewer objects and files than this is looked at for every question.
_SMALL = 1000
_PATIENCE_SECONDS = 10
_REST_PER_SECOND = 10


class Outlook(NamedTuple):
    status: Status
    headline: str
    growth: list[Month]
    details: dict[str, Detail]


class LastCheck(NamedTuple):
    time: float | None = None
    evidence: str = Evidence.NONE.name
    failure: Detail | None = None


class Watch:
    """A large root is walked in the background, at most a tenth of the time, and only if asked."""

    def __init__(self, context: Context, state: str | None, replicas: Replicas) -> None:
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
        question = Question(None, self._replicas, self._state, None, cached, _DETAILS_SHOWN)
        found = assess(self._context, catalogue, question)
        held = found.status
        if (sums := (held.objects, held.versions, held.stored_bytes)) != self._growth_is_of:
            self._growth = browsing.growth(catalogue)
            self._growth_is_of = sums
        return Outlook(held, headline(held), self._growth, found.details)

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

    def last_check(self, object_id: str) -> LastCheck:
        root = self._context.root
        with (
            suppress(StorageError),
            Catalogue(root, file=self._file) as catalogue,
            Journal(root, self._state) as journal,
        ):
            standing = Standing(self.name, catalogue, journal, object_id)
            if (known := next(standing.known(), None)) and known.failure:
                row = known.as_row()._replace(path=root.locate(object_id) or "")
                return LastCheck(known.checked, failure=detail_of(root, row))
            if known and (held := standing.as_it_is_now(known)):
                evidence = evidence_of(held, known, time.time(), policy_of(self.name))
                return LastCheck(known.checked, evidence.name)
        return LastCheck()

    def steps_for(self, object_id: str) -> list[tuple[str, str]]:
        """For damage that a page has met. Only the verdict knows which copy can mend it."""
        chosen = [self._replicas] if isinstance(self._replicas, str) else self._replicas or ()
        names = (name_of(each) for each in chosen)
        replicas = [word for name in names for word in ("--replica", name)]
        return [
            ("Have it checked:", command("audit", self.name, self._state, "--", object_id)),
            (
                "This then says how to restore it:",
                command("status", self.name, self._state, *replicas),
            ),
        ]
