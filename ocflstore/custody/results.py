"""What an erasure, a rollback, a renaming, a hold or its release returns."""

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


@dataclass(frozen=True, kw_only=True)
class Hold:
    """One hold on one object. `time`, `user` and `address` say who placed it, and when."""

    id: str
    """What the object is called now."""
    key: str
    """Tells it from the object's other holds, and is the same in every copy."""
    reason: str
    until: str | None
    """When it ends by itself, in UTC."""
    time: str
    user: str
    address: str
    present: bool = True
    """False if this root does not have the object, which another copy may have."""
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Release:
    """The holds on one object that have been ended, and those that stay in force."""

    id: str
    released: tuple[Hold, ...] = ()
    remaining: tuple[Hold, ...] = ()
    findings: tuple[Finding, ...] = ()
