"""Running a job for the command line: a line for each item, and a summary."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from ..model.display import plain, size
from ..model.errors import OcflStoreError
from ..model.findings import Finding, unmissable
from . import shared
from .session import Session

if TYPE_CHECKING:
    from ..jobs.report import JobItem, JobSummary
    from ..model.types import JobStatus

_ABOUT_THE_RUN = ("list-columns", "digest-kept")
"""These findings are shown even for a source that is unchanged."""
_CHANGES = ("copied", "repaired", "reconciled", "moved")
_ROUTINE = ("valid", "cold", "unchanged")


class JobRun:
    def __init__(
        self, session: Session, options: dict[str, Any], replica: str | None = None
    ) -> None:
        """`replica` is named in each line, where the command works with several."""
        self._session = session
        self._options = options
        self._replica = replica
        self._is_dry = options.get("dry_run", False)
        self._said_once: set[Finding] = set()

    def run(
        self, job: Callable[..., JobSummary], watch: Callable[[JobItem], None] = lambda item: None
    ) -> int:
        def on_item(item: JobItem) -> None:
            watch(item)
            self._report(item)

        options = dict(self._options)
        with ExitStack() as stack:
            if address := options.pop("scheduler", None):
                from ..jobs.cluster import dask_executor

                cluster = stack.enter_context(dask_executor(address))
                options["executor"], options["in_flight"] = cluster
            summary = job(on_item=on_item, **options)
        self._summarise(summary)
        return 0 if summary.ok else 1

    def _report(self, item: JobItem) -> None:
        session = self._session
        findings = self._findings_to_show(item)
        is_urgent = not item.ok or unmissable(findings)
        if is_urgent or session.json or not session.quiet:
            say = session.show if is_urgent else session.report
            record = self._record(item) if session.json else None
            say(record, self._line(item), *session.finding_lines(findings))

    def _findings_to_show(self, item: JobItem) -> list[Finding]:
        session = self._session
        findings = list(item.findings)
        if item.ok and session.quiet:
            findings = unmissable(findings)
        elif item.ok and item.status in _ROUTINE and not session.verbose:
            findings = unmissable(findings) + [f for f in findings if f.code in _ABOUT_THE_RUN]
        findings = [finding for finding in findings if finding not in self._said_once]
        self._said_once.update(finding for finding in findings if finding.code == "list-columns")
        return findings

    def _record(self, item: JobItem) -> dict[str, Any]:
        record = {key: value for key, value in vars(item).items() if key != "put"}
        if item.ok or item.status in ("invalid", "vanished"):
            del record["error"]
        if item.id_from is None:
            del record["id_from"]
        if self._session.command == "audit":
            record["valid"] = item.ok
        if item.put:
            record |= shared.put_record(item.put)
        if item.status == "stored":
            record["new"] = _is_new(item)
        if self._replica:
            record["replica"] = self._replica
        return dict(plain(record))

    def _line(self, item: JobItem) -> str:
        if item.put:
            line = shared.put_line(item.put, self._is_dry)
            if item.status == "stored":
                line += "; a new object" if _is_new(item) else "; an updated object"
            is_own_id = item.id_from == "package"
            return f"{line}; the id is from the package in {item.source}" if is_own_id else line
        name = item.id or item.source or item.path or "the storage root"
        if self._replica:
            name += f" ({self._replica})"
        if item.source and item.id:
            name += f" ({item.source})"
        status = f"would be {item.status}" if self._is_dry and self._changes(item) else item.status
        words = (status if item.ok else status.upper(), " ".join(item.versions), item.message)
        return f"{name}: {': '.join(filter(None, words))}"

    def _changes(self, item: JobItem) -> bool:
        """In other jobs than `sync`, `removed` tells of an earlier removal."""
        if item.status == "removed":
            return self._session.command == "sync" and bool(item.message)
        return item.status in _CHANGES

    def _summarise(self, summary: JobSummary) -> None:
        session = self._session
        if session.quiet and summary.ok:
            return
        words = (session.command, self._replica, "(dry run)" if self._is_dry else None)
        counts = [_counted(summary, status) for status in sorted(summary.counts)]
        amount = f"; {size(summary.bytes)}" if summary.bytes else ""
        line = f"{' '.join(filter(None, words))}: {', '.join(counts) or 'nothing to do'}{amount}"
        if session.json:
            session.aside(line)
        else:
            session.show(None, line)


def _is_new(item: JobItem) -> bool:
    from ..jobs.report import has_made_object

    return has_made_object(item)


def _counted(summary: JobSummary, status: JobStatus) -> str:
    text = f"{summary.counts[status]:,} {status}"
    return (
        f"{text} ({summary.new:,} new, {summary.updated:,} updated)" if status == "stored" else text
    )


def with_each(replicas: Iterable[str], run: Callable[[str], int]) -> int:
    """A replica that cannot be used does not keep the job from the others."""
    code = 0
    errors = {}
    for name in replicas:
        try:
            code = max(code, run(name))
        except OcflStoreError as error:
            errors[name] = error
    if errors:
        message = "; ".join(f"{name}: {error}" for name, error in errors.items())
        first = next(iter(errors.values()))
        raise type(first)(message) from first
    return code
