"""The one verdict, about the archive or an object, worked out again whenever its grounds change."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from math import inf
from time import perf_counter as now
from typing import NamedTuple

from ..backends.locate import Place
from ..catalogue import browsing
from ..catalogue.browsing import Month
from ..catalogue.history.journal import Journal
from ..catalogue.history.local import default_state
from ..health.advice import Concern
from ..health.codes import Code
from ..health.commands import command
from ..health.details import Detail, detail_of
from ..health.facts import DAY
from ..health.headline import headline
from ..health.remembered import stamp_of
from ..health.status import Question, Replicas, Status, assess, chosen_replicas, name_of
from ..jobs.events import Wanted, of_journal
from ..journal.lines import key_of
from ..model.display import count
from ..model.errors import OcflStoreError, RefusedError, RootNotFoundError, UsageError
from ..root.event_log import Event, EventType
from ..store.store import Store, context_of
from .copy import PATIENCE, WatchedCopy
from .errands import ErrandsBy
from .soundness import Soundness

_DETAILS_SHOWN = 20
_NIGHTS_SHOWN, _NIGHTS_DAYS = 7, 31
_Absent = dict[WatchedCopy, OcflStoreError]


class Outlook(NamedTuple):
    status: Status
    details: dict[str, Detail]
    time: float
    growth: Sequence[Month] = ()
    nights: tuple[Event, ...] = ()
    is_current: bool = True
    """False while a walk is under way that may change it."""

    @property
    def headline(self) -> str:
        return headline(self.status)


class _CompanyChangedError(Exception):
    """A replica has stopped answering, or has come back."""


class Verdicts:
    def __init__(
        self, main: WatchedCopy, replicas: Replicas, state: str | None, soundness: Soundness
    ) -> None:
        """A replica that can never be one is refused here, if it answers."""
        self._main, self._state, self._soundness = main, state, soundness
        self._context = context = context_of(main.store)
        self.name = context.name or context.root.name
        """What a command calls the root."""
        self._is_by_name = replicas is None
        self._replicas = [WatchedCopy(x, context) for x in chosen_replicas(context, replicas)]
        self._of_archive, self._of_objects = ErrandsBy[Outlook](4), ErrandsBy[Outlook](64)
        self._growth: tuple[object, list[Month]] = None, []
        for error in self._absent().values():
            if isinstance(error, UsageError | RefusedError):
                raise error

    def of_archive(self, since: float, *, to_the_end: bool = False) -> Outlook | None:
        """After the root's pulse. None if it takes too long, unless it is wanted `to_the_end`."""
        is_current = self._main.catch_up(since, to_the_end=to_the_end)
        if self._main.totals is None:
            return None
        while True:
            absent = self._absent()
            silent = set(absent)
            for copy in (each for each in self._replicas if each not in silent):
                try:
                    is_current &= _is_counted(copy, since, to_the_end)
                except OcflStoreError as error:
                    absent[copy] = error
            copies = [self._main, *self._replicas]
            grounds = None if self._main.is_small else [each.edition for each in copies]
            patience = inf if to_the_end else PATIENCE
            with suppress(_CompanyChangedError):
                found = self._awaited(None, absent, silent, grounds, patience)
                return found and self._with_damage(found._replace(is_current=is_current))

    def of_object(self, object_id: str, digest: str | None) -> Outlook | None:
        """With its inventory's `digest`, an earlier answer may do."""
        while True:
            absent = self._absent()
            with suppress(_CompanyChangedError):
                found = self._awaited(object_id, absent, set(absent), digest, PATIENCE)
                return found and self._with_damage(found)

    def _absent(self) -> _Absent:
        since, absent = now(), {}
        for copy in self._replicas:
            copy.begin_pulse(since)
        for copy in self._replicas:
            try:
                copy.require_answer(since)
            except OcflStoreError as error:
                absent[copy] = error
        return absent

    def _awaited(
        self,
        object_id: str | None,
        absent: _Absent,
        silent: set[WatchedCopy],
        grounds: object,
        patience: float,
    ) -> Outlook | None:
        """If a replica hangs while it is looked at, that look is left to itself."""

        def check_company() -> None:
            self._main.require_answer()
            if self._absent().keys() != silent:
                raise _CompanyChangedError

        if grounds is not None:
            news = [each.news for each in (self._main, *self._replicas)]
            errors = list(map(str, absent.values()))
            grounds = grounds, news, errors, stamp_of(self._state or default_state())
        looks = self._of_archive if object_id is None else self._of_objects
        call: Callable[[], Outlook] = partial(self._look, object_id, absent)
        look = looks[object_id, frozenset(absent)].awaited(
            call, grounds, patience=patience, meanwhile=check_company
        )
        return look.result() if look else None

    def _question(self, object_id: str | None, absent: _Absent) -> Question:
        replicas: list[Store | Place] = []
        unreachable = {}
        for copy in self._replicas:
            if (error := absent.get(copy)) is None:
                replicas.append(copy.store)
            elif isinstance(error, RootNotFoundError) and not isinstance(copy.given, Store):
                replicas.append(copy.given)  # The verdict then sees what is left of it.
            else:
                unreachable[name_of(copy.given)] = str(error)
        is_whole = object_id is None
        details = _DETAILS_SHOWN if is_whole else 0
        return Question(
            object_id, replicas, self._state, None, is_whole, details, unreachable=unreachable
        )

    def _look(self, object_id: str | None, absent: _Absent) -> Outlook:
        root, began = self._main.root, time.time()
        with self._main.catalogue() as catalogue, Journal(root, self._state) as journal:
            question = self._question(object_id, absent)
            if object_id is not None:
                catalogue.refresh_one(object_id)
                status = assess(self._context, catalogue, question, journal).status
                row = journal.history.get(key_of(object_id))
                details = {object_id: detail_of(root, row)} if row and row.findings else {}
                return Outlook(status, details, began)
            edition = self._main.edition
            catalogue.prepare(cached=True)
            catalogue.setbacks = self._main.setbacks
            found = assess(self._context, catalogue, question, journal)
            if self._growth[0] != edition:
                self._growth = edition, browsing.growth(catalogue)
            return Outlook(found.status, found.details, began, self._growth[1], _nights_in(journal))

    def _with_damage(self, outlook: Outlook) -> Outlook:
        """A download has read bytes that no audit has, and what it has met counts too."""
        status = outlook.status
        named = {
            name for x in status.concerns if x.code in (Code.DAMAGED, Code.LOST) for name in x.ids
        }
        ids = sorted(self._soundness.damaged_objects(status.id) - named)
        if not ids:
            return outlook
        concern = Concern(
            code=Code.DAMAGED.value,
            level="attention",
            count=len(ids),
            ids=tuple(ids),
            advice=(command("audit", self.name, self._state, "--", *ids),),
            root=self.name,
            message=f"The web view has met damage in {count(len(ids), 'object')} of {self.name}.",
            remark="Once an audit has recorded that, the verdict says how to repair it.",
        )
        status = status._replace(verdict="attention", concerns=(concern, *status.concerns))
        return outlook._replace(status=status)

    def steps_for(self, object_id: str) -> list[tuple[str, str]]:
        """For damage that a page has met. Only the verdict knows which copy can mend it."""
        return [
            ("Have it checked:", command("audit", self.name, self._state, "--", object_id)),
            ("This then says how to restore it:", self._status_command()),
        ]

    def steps_if_lost(self, object_id: str) -> list[tuple[str, str]]:
        """For an object that is not there. There are none unless an audit has missed it."""
        words = "An audit has found that this object is lost. This says how to restore it:"
        return [(words, self._status_command())] if self._soundness.has_vanished(object_id) else []

    def _status_command(self) -> str:
        given = () if self._is_by_name else self._replicas
        replicas = [word for copy in given for word in ("--replica", name_of(copy.given))]
        return command("status", self.name, self._state, *replicas)


def _is_counted(replica: WatchedCopy, since: float, to_the_end: bool) -> bool:
    """A replica that cannot be seen whole is no copy, and raises."""
    is_current = replica.catch_up(since, to_the_end=to_the_end)
    if replica.totals is None:
        raise OcflStoreError("its objects are still being counted")
    replica.setbacks.raise_any("; the status would be incomplete")
    return is_current


def _nights_in(journal: Journal) -> tuple[Event, ...]:
    """Each copy has a line about the same night."""
    wanted = Wanted(start=time.time() - _NIGHTS_DAYS * DAY, types=frozenset([EventType.NIGHT]))
    nights = {found.time or 0: found.event for found in of_journal(journal, wanted)}
    latest = sorted(nights, reverse=True)[:_NIGHTS_SHOWN]
    return tuple(nights[each] for each in latest if nights[each].type == EventType.NIGHT)
