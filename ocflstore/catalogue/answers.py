"""What the questions about a root return."""

from typing import NamedTuple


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
