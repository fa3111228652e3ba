"""What `report` returns. Times are in UTC."""

from dataclasses import dataclass
from typing import Literal

from ...catalogue.answers import FormatTotal
from ...health.advice import Concern
from ...health.verdict import Verdict
from ...model.findings import Finding
from ...root.event_log import Event

MOST_LISTED = 500


@dataclass(frozen=True, kw_only=True)
class MonthTotal:
    """`bytes` is the content that came in that month, and `held` all that had by its end."""

    month: str
    objects: int
    versions: int
    bytes: int
    held: int


@dataclass(frozen=True, kw_only=True)
class CopyCare:
    """How one copy was checked, out of the `objects` that had come by the period's end."""

    root: str
    checks: int
    objects: int
    checked: int
    """The objects of which a check has read everything, up to their last version of the period."""
    bytes_checked: int
    unread: int
    """Those that were checked only while their files were archived."""
    longest_gap: float | None
    """The most seconds that an object has waited for a check."""


@dataclass(frozen=True, kw_only=True)
class Incident:
    """An object that was lost or damaged in one copy, and what became of it."""

    id: str
    root: str
    found: str
    detail: str
    repaired: str | None = None
    repaired_by: Literal["repair", "sync"] | None = None
    confirmed: str | None = None
    """When a check found it sound again."""
    ended: str | None = None
    """When the object was removed, or its loss was accepted."""


@dataclass(frozen=True, kw_only=True)
class NightGap:
    after: str
    before: str
    missed: int


@dataclass(frozen=True, kw_only=True)
class Account:
    """The counts are those of the period. `holdings`, `formats` and `verdict` are today's."""

    root: str
    since: str
    until: str
    journal_since: str | None
    deposits: int
    checks: int
    losses: int
    repairs: int
    removals: int
    holdings: dict[str, int]
    verdict: Verdict
    concerns: tuple[Concern, ...]
    months: tuple[MonthTotal, ...]
    formats: tuple[FormatTotal, ...]
    copies: tuple[CopyCare, ...]
    incidents: tuple[Incident, ...]
    """The first 500 that were open at some time in the period."""
    custody: tuple[Event, ...]
    """The first 500 removals, renamings, restorations, holds and releases."""
    holds: int
    """In force today."""
    source_checks: dict[str, int]
    """By the type of their events."""
    nights: int
    failed_nights: int
    missed_nights: int
    night_gaps: tuple[NightGap, ...]
    findings: tuple[Finding, ...] = ()
    """What could not be read, so that the account may be incomplete."""
