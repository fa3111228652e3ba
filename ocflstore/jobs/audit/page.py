"""The audit's report: one HTML page that needs no other file and runs no script."""

from collections.abc import Iterable, Iterator
from itertools import islice

from ... import pages
from ...model.display import shell_word
from .advice import Verdict, root_trouble, trouble_of, verdict_on
from .history import DAY, OVER_A_YEAR, Row
from .overview import Overview

_FAILURES_SHOWN = 500


def render(overview: Overview, failures: Iterable[Row], name: str | None) -> Iterator[str]:
    """`name` is what commands call the root, if that is not its path or URL."""
    root = shell_word(name or overview.root)
    troubles = [trouble_of(row, root) for row in islice(failures, _FAILURES_SHOWN)]
    stale = overview.by_age[OVER_A_YEAR]
    verdict = verdict_on(
        overview.objects, overview.failing, overview.never_checked, stale, overview.cold
    )
    if overview.root_faults:
        troubles.append(root_trouble(overview.root_faults, root))
        if not overview.failing:
            verdict = Verdict("bad", "No object is damaged, but the storage root needs attention")
    return pages.render(
        "report.html",
        overview=overview,
        verdict=verdict,
        days=int((overview.ended - (overview.oldest_check or overview.ended)) // DAY),
        troubles=troubles,
        more=overview.failing - _FAILURES_SHOWN,
    )
