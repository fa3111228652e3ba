"""night."""

from __future__ import annotations

from . import shared
from .session import Session, command


@command("night", "--root @main --quiet")
@shared.dry_run_option
@shared.scheduler_option
def night(session: Session, dry_run: bool, scheduler: str | None) -> int:
    """Do all that the policy asks, and give the verdict.

    It recovers, ingests, syncs, audits and repairs every copy, releases deliveries, writes the
    report, and sends the notice. The policy is that of the named root. With --quiet, a good night
    prints nothing.
    """
    from ..jobs.night.copy import Workers
    from ..jobs.night.job import run_night
    from ..jobs.night.watchdog import has_left_threads

    try:
        workers = scheduler or Workers()
        result = run_night(session.location, dry_run, session.s3, session.jobs, workers)
    finally:
        session.must_exit_at_once = has_left_threads()
    say = session.show if dry_run or result.needs_telling else session.report
    say(result, *result.text.splitlines())
    return 0 if result.ok else 1
