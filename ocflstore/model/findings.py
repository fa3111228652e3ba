"""What validation, package checks and writes have to say."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

Severity = Literal["error", "warning", "note"]


class Finding(NamedTuple):
    """One observation. `path` is relative to the object, root or package that was examined."""

    code: str
    severity: Severity
    message: str
    path: str | None = None

    def __str__(self) -> str:
        place = f" {self.path}:" if self.path else ""
        return f"{self.severity} {self.code}{place} {self.message}"


def passes(findings: Iterable[Finding], strict: bool = False) -> bool:
    """Whether there is no error, and with `strict` no warning either."""
    failing = ("error", "warning") if strict else ("error",)
    return not any(finding.severity in failing for finding in findings)
