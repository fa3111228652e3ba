"""What validation, package checks and writes have to say."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

Severity = Literal["error", "warning", "note"]

HEALED = "healed"
DAMAGED_CONTENT = "damaged-content"
FACTS_DAMAGED = "facts-damaged"
CHECK_FAILED = "check-failed"
_URGENT = {
    DAMAGED_CONTENT,
    "head-replaced",
    "exclude-missed",
    "unfinished-file",
    "still-waiting",
    "checksum-mismatch",
    "checksum-missing",
    "checksum-garbled",
    "id-lookalike",
    "stale-headers",
    "only-in-target",
    "target-ahead",
    "lost-in-target",
    "mutable-head",
    "not-copied",
    "log-rewritten",
    "versions-remain",
    "remains-unknown",
    "still-named",
    "same-bytes",
    "in-replica",
    "not-cleaned",
    "not-recorded",
    "taken-down",
    "removal-pending",
    "record-damaged",
    "record-behind",
    "not-held-back",
    "not-in-head",
    FACTS_DAMAGED,
    "not-restored",
    "name-changed",
    "child-missing",
    "left-over",
    "needs-prune",
    "part-missing",
    "key-skipped",
    "still-invalid",
    "newly-sealed",
    "stored-before",
}


class Finding(NamedTuple):
    """One observation. `path` is relative to the object, root or package that was examined."""

    code: str
    severity: Severity
    message: str
    path: str | None = None

    def __str__(self) -> str:
        place = f" {self.path}:" if self.path else ""
        return f"{self.severity} {self.code}{place} {self.message}"


class UrgentFinding(Finding):
    """A warning that is urgent whatever its code, which is that of a package's rule."""

    __slots__ = ()


def urgent(findings: Iterable[Finding]) -> list[Finding]:
    """The warnings about lost or remaining data. `--quiet` shows them, and `--strict` fails."""
    warnings = (item for item in findings if item.severity == "warning")
    return [item for item in warnings if item.code in _URGENT or isinstance(item, UrgentFinding)]


def unmissable(findings: Iterable[Finding]) -> list[Finding]:
    """What `--quiet` shows: the urgent warnings, and damage that was found and healed."""
    return [item for item in findings if item.code == HEALED or urgent([item])]


def passes(findings: Iterable[Finding], strict: bool = False) -> bool:
    """Whether there is no error, and with `strict` no warning either."""
    failing = ("error", "warning") if strict else ("error",)
    return not any(finding.severity in failing for finding in findings)
