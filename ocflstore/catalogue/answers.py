"""What the questions about a root return."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..model.findings import Finding


class FoundFile(NamedTuple):
    id: str
    version: str
    path: str
    digest: str
    size: int | None
    """None if its content is lost."""
    added: str
    """The version in which this path got these bytes."""


class ObjectSummary(NamedTuple):
    """`files` and `bytes` are those of the head."""

    id: str
    head: str
    modified: str
    files: int
    bytes: int


class LoggedVersion(NamedTuple):
    id: str
    version: str
    created: str
    message: str | None
    user: str | None
    address: str | None
    mutable_head: bool


@dataclass(frozen=True, kw_only=True)
class ObjectChange:
    id: str
    head: str | None
    """None if no object has this identifier any more."""
    kind: Literal["created", "updated", "removed", "renamed"]
    new_id: str | None = None
    """For a renaming. The object is also given as created under that identifier."""
    mutable_head: bool = False


@dataclass(frozen=True, kw_only=True)
class ChangePage:
    changes: tuple[ObjectChange, ...]
    cursor: str
    """To be given as `after` for the next page."""
    restarted: bool
    """Whether the feed did not know the cursor, and so has begun again."""
    findings: tuple[Finding, ...] = ()
    """What could not be seen, so that changes there may be lacking."""
