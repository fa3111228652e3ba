"""The audit's report: one HTML page that needs no other file and runs no script."""

from collections.abc import Iterator

from .. import pages
from .facts import DAY
from .headline import headline
from .metrics import AuditRun
from .status import Assessment


def render(found: Assessment, run: AuditRun) -> Iterator[str]:
    days = (
        None if found.oldest_check is None else int(max(0, run.ended - found.oldest_check) // DAY)
    )
    return pages.render(
        "report.html",
        held=found.status,
        headline=headline(found.status),
        details=found.details,
        run=run,
        days=days,
    )
