"""Writing the report and the metrics."""

from ..health.metrics import AuditRun, metrics_of
from ..health.status import Assessment
from .local_files import replace_file


def write_pages(found: Assessment, run: AuditRun, page: str | None, numbers: str | None) -> None:
    if page:
        from ..health.report import render

        replace_file(page, render(found, run))
    if numbers:
        replace_file(numbers, metrics_of(found, run))
