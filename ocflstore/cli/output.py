"""Printing: JSON Lines for programs, and escaped text for people."""

import json
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any, TextIO

from ..model.display import escaped, plain
from ..model.errors import UsageError
from ..model.findings import Finding, unmissable
from ..model.meter import metered
from .progress import ProgressLine
from .table import Table

_FINDINGS_SHOWN = 20


class Output:
    json = False
    quiet = False
    verbose = False
    _line: ProgressLine | None = None

    def show(self, record: Any, *lines: str) -> None:
        """Print something that was asked for, such as a listing."""
        if self.json:
            self._write(sys.stdout, json.dumps(plain(record)) + "\n")
        else:
            self._write(sys.stdout, "".join(escaped(line) + "\n" for line in lines))

    def listing(self, columns: str, as_csv: bool) -> Callable[..., None]:
        """Returns `show`, or with `as_csv` a stand-in that adds a row of these columns."""
        if not as_csv:
            return self.show
        if self.json:
            raise UsageError("give either --csv or --json, not both")
        table = Table(columns.split())
        return lambda record, *lines: table.add(plain(record))

    def report(self, record: Any, *lines: str) -> None:
        """Say what was done, unless `--quiet`."""
        if self.json or not self.quiet:
            self.show(record, *lines)
            sys.stdout.flush()

    def aside(self, text: str) -> None:
        self._write(sys.stderr, escaped(text) + "\n")

    def finding_lines(self, findings: Iterable[Finding]) -> list[str]:
        """Every error; of the rest, the first few of each code unless `--verbose`."""
        lines = []
        seen = Counter[str]()
        for finding in findings:
            if finding.severity != "error":
                seen[finding.code] += 1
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
        """Show only the library's own log, since botocore's has the headers of each request."""
        import logging

        from ..model.log import log

        handler = logging.StreamHandler(SimpleNamespace(write=partial(self._write, sys.stderr)))
        handler.setFormatter(logging.Formatter("ocflstore: %(asctime)s %(levelname)s %(message)s"))
        log.addHandler(handler)
        log.setLevel(level)
        try:
            yield
        finally:
            log.removeHandler(handler)

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        if self.quiet or not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
            yield
            return
        self._line = ProgressLine()
        with self._line.watching():
            yield

    def end_progress(self) -> None:
        if self._line:
            self._line.end()

    def progress(self, label: str) -> AbstractContextManager[object]:
        """Shows the bytes that are read or written meanwhile."""
        return metered(label, counts_bytes=True)

    def _write(self, stream: TextIO, text: str) -> None:
        if self._line and stream.isatty():
            with self._line.cleared():
                stream.write(text)
        else:
            stream.write(text)
