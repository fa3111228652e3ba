"""Printing: JSON Lines for programs, and escaped text for people."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ..model.display import escaped, plain
from ..model.errors import UsageError
from ..model.findings import Finding, unmissable

_FINDINGS_SHOWN = 20


class Output:
    json = False
    quiet = False
    verbose = False

    def show(self, record: Any, *lines: str) -> None:
        """Print something that was asked for, such as a listing."""
        if self.json:
            sys.stdout.write(json.dumps(plain(record)) + "\n")
        else:
            sys.stdout.writelines(escaped(line) + "\n" for line in lines)

    def listing(self, columns: str, as_csv: bool) -> Callable[..., None]:
        """Gives `show`, or with `as_csv` its like for a table of these columns."""
        if not as_csv:
            return self.show
        if self.json:
            raise UsageError("give either --csv or --json, not both")
        from .table import Table

        table = Table(columns.split())
        return lambda record, *lines: table.add(plain(record))

    def report(self, record: Any, *lines: str) -> None:
        """Say what was done, unless `--quiet`."""
        if self.json or not self.quiet:
            self.show(record, *lines)
            sys.stdout.flush()

    def aside(self, text: str) -> None:
        sys.stderr.write(escaped(text) + "\n")

    def finding_lines(self, findings: Iterable[Finding]) -> list[str]:
        """Every error; of the rest, the first few of each code unless `--verbose`."""
        lines = []
        seen: dict[str, int] = {}
        for finding in findings:
            seen[finding.code] = seen.get(finding.code, 0) + (finding.severity != "error")
            if self.verbose or finding.severity == "error" or seen[finding.code] <= _FINDINGS_SHOWN:
                lines.append(f"  {finding}")
        for code, number in seen.items():
            if number > _FINDINGS_SHOWN and not self.verbose:
                lines.append(f"  and {number - _FINDINGS_SHOWN:,} more {code}; see --verbose")
        return lines

    def warn(self, findings: Iterable[Finding]) -> None:
        if not self.json:
            for line in self.finding_lines(unmissable(findings) if self.quiet else findings):
                self.aside(line.lstrip())

    @contextmanager
    def showing_log(self, level: str = "DEBUG") -> Iterator[None]:
        """Only our own: botocore's would show the headers of each request."""
        import logging

        from ..model.log import log

        handler = logging.StreamHandler(sys.stderr)
        handler.setFormatter(logging.Formatter("ocflstore: %(asctime)s %(levelname)s %(message)s"))
        log.addHandler(handler)
        log.setLevel(level)
        try:
            yield
        finally:
            log.removeHandler(handler)

    @contextmanager
    def progress(self, label: str) -> Iterator[Callable[[int, int | None], None] | None]:
        if self.quiet or not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
            yield None
            return
        from rich import console, progress

        with progress.Progress(
            progress.TextColumn(label),
            progress.BarColumn(),
            progress.DownloadColumn(binary_units=True),
            progress.TransferSpeedColumn(),
            progress.TimeRemainingColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=sys.stdout.isatty() and not self.json,
        ) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
