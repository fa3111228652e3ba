"""What an erasure, a rollback or a renaming returns."""

from dataclasses import dataclass
from typing import NamedTuple

from ..model.findings import Finding


class RemovedFile(NamedTuple):
    path: str
    versions: tuple[str, ...]
    named: bool
    """False for a file that goes only because it has the same bytes as a named one."""


@dataclass(frozen=True, kw_only=True)
class RewriteResult:
    """`id` and `head` are those afterwards. `findings` say what could not be cleaned."""

    id: str
    head: str
    changed: bool = True
    dropped: tuple[str, ...] = ()
    """The versions that go."""
    files: tuple[RemovedFile, ...] = ()
    bytes: int = 0
    """Of the content that goes."""
    findings: tuple[Finding, ...] = ()
