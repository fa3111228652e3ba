"""Gathering a period's account, and writing it as a page."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import UTC, datetime
from heapq import nsmallest
from typing import Any

from ... import pages
from ...catalogue.catalogue import Catalogue
from ...catalogue.formats.survey import survey_of
from ...catalogue.history.journal import Journal
from ...catalogue.history.local import existing_state
from ...catalogue.sqlite import database
from ...health.headline import headline
from ...health.standing import shown_time
from ...health.status import Question, Replicas, Status, assess, chosen_replicas, name_of
from ...model.errors import OcflStoreError, UsageError
from ...model.findings import Finding
from ...model.removal import ACTIONS, Removal
from ...model.versions import Moment, seconds_at, seconds_since
from ...root.event_log import Event, EventType
from ...root.removals import whole_record
from ...store.store import Store, context_of
from ..events import events
from ..local_files import Path, outside, replace_file
from .care import SCHEMA, CareRecord, Period, night_gaps
from .figures import MOST_LISTED, Account
from .intake import held_by, months_of

_YEAR = 365 * 86400
_OF_CUSTODY = (*ACTIONS, EventType.HOLD, EventType.RELEASE)
_OF_SOURCES = (EventType.VIRUS_CHECK, EventType.SOURCE_CHECK)
_REMOVALS = ("purge", "erasure", "rollback")
_REPAIRS = (EventType.REPAIR, EventType.HEALING)
_HOLDINGS = ("objects", "versions", "files", "bytes", "stored_bytes", "drafts")


def report(
    store: Store,
    file: Path | None = None,
    *,
    since: Moment | None = None,
    until: Moment | None = None,
    replicas: Replicas = None,
    state: Path | None = None,
) -> Account:
    """Account for a period, by default the last year, and write that to `file` as a page.

    What happened at `since` counts, and what happened at `until` does not.
    """
    context, period = context_of(store), _period(since, until)
    path = None if file is None else outside(context.root, file)
    question = Question(None, chosen_replicas(context, replicas), existing_state(state))
    findings: list[Finding] = []
    with Catalogue(context.root) as catalogue, database("", SCHEMA) as db:
        catalogue.refresh()
        catalogue.setbacks.raise_any("; the report would be incomplete")
        status = assess(context, catalogue, question).status
        care = CareRecord(db, period)
        findings += _read_journals(care, store, status.root, question)
        lines = (x for x in whole_record(context.root.backend) if isinstance(x, Removal))
        care.settle(held_by(catalogue, period), (line for line in lines if line.new_id))
        months, formats = tuple(months_of(catalogue, period)), survey_of(catalogue, None, None)
        copies = tuple(care.copies())
        losses = copied_again = 0
        for each in care.incidents():
            losses += each.found >= _shown(period.start)
            copied_again += each.repaired_by == "sync" and str(each.repaired) >= _shown(
                period.start
            )
        incidents = nsmallest(MOST_LISTED, care.incidents(), lambda each: each.found)
    counts, custody = _count_events(store, period, question.state, findings)
    nights = [has_failed for began, has_failed in care.nights.items() if period.has(began)]
    gaps = tuple(night_gaps(care.nights, period, time.time()))
    account = Account(
        root=status.root,
        since=_shown(period.start),
        until=_shown(period.end),
        journal_since=shown_time(care.first_line),
        deposits=sum(month.versions for month in months),
        checks=sum(copy.checks for copy in copies),
        losses=losses,
        repairs=sum(counts[kind] for kind in _REPAIRS) + copied_again,
        removals=sum(counts[kind] for kind in _REMOVALS),
        holdings={name: getattr(status, name) for name in _HOLDINGS},
        verdict=status.verdict,
        concerns=status.concerns,
        months=months,
        formats=formats.formats,
        copies=copies,
        incidents=tuple(incidents),
        custody=tuple(custody),
        holds=_holds_in_force(store, findings),
        source_checks={kind.value: counts[kind] for kind in _OF_SOURCES},
        nights=len(nights),
        failed_nights=sum(nights),
        missed_nights=sum(gap.missed for gap in gaps),
        night_gaps=gaps,
        findings=tuple(dict.fromkeys(findings)),
    )
    if path:
        replace_file(path, _page(account, status, formats=formats))
    return account


def _shown(seconds: float) -> str:
    return f"{datetime.fromtimestamp(max(0, seconds), UTC):%Y-%m-%dT%H:%M:%SZ}"


def _period(since: Moment | None, until: Moment | None) -> Period:
    """It ends today at the latest, or what is still to come would count as missed."""
    end = time.time() // 1 + 1
    end = end if until is None else min(end, seconds_at(until))
    start = end - _YEAR if since is None else seconds_since(since)
    if start >= end:
        raise UsageError("the period must begin before it ends, and before now")
    return Period(start, end)


def _incomplete(error: OcflStoreError, place: str | None = None) -> list[Finding]:
    return [*error.findings] or [Finding(error.code, "error", str(error), place)]


def _read_journals(
    care: CareRecord, store: Store, name: str, question: Question
) -> Iterator[Finding]:
    """A replica knows of its latest checks before the root does."""
    context = context_of(store)
    for copy in (store, *(question.replicas or ())):
        label = name if copy is store else name_of(copy)
        try:
            with ExitStack() as stack:
                if not isinstance(copy, Store):
                    copy = stack.enter_context(Store.open(copy, s3=context.s3))
                journal = stack.enter_context(Journal(context_of(copy).root, question.state))
                care.read(label, journal)
                yield from journal.findings()
        except OcflStoreError as error:
            yield from _incomplete(error, label)


def _count_events(
    store: Store, period: Period, state: str | None, findings: list[Finding]
) -> tuple[Counter[str], list[Event]]:
    counts, custody = Counter[str](), list[Event]()
    since, until = (datetime.fromtimestamp(max(0, each), UTC) for each in period)
    kinds = (*_OF_CUSTODY, *_OF_SOURCES, *_REPAIRS)
    try:
        for event in events(store, since=since, until=until, type=kinds, state=state):
            counts[event.type] += event.outcome == "success"
            if event.type in _OF_CUSTODY and len(custody) < MOST_LISTED:
                custody.append(event)
    except OcflStoreError as error:
        findings += _incomplete(error)
    return counts, custody


def _holds_in_force(store: Store, findings: list[Finding]) -> int:
    number = 0
    try:
        for _ in store.holds():
            number += 1
    except OcflStoreError as error:
        findings += _incomplete(error)
    return number


def _page(account: Account, status: Status, **values: Any) -> Iterator[str]:
    return pages.render(
        "account.html",
        account=account,
        held=status,
        headline=headline(status),
        made=time.time(),
        most=MOST_LISTED,
        **values,
    )
