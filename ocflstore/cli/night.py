"""night."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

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
    from ..jobs.night.job import night
    from ..jobs.night.watchdog import has_left_threads

    options: dict[str, Any] = {"dry_run": dry_run, "s3": session.s3, "jobs": session.jobs}
    try:
        with ExitStack() as stack:
            if scheduler:
                from ..jobs.cluster import dask_executor

                cluster = stack.enter_context(dask_executor(scheduler))
                options["executor"], options["in_flight"] = cluster
            result = night(session.location, **options)
    finally:
        session.must_exit_at_once = has_left_threads()
    say = session.show if dry_run or result.needs_telling else session.report
    say(result, *result.text.splitlines())
    return 0 if result.ok else 1
