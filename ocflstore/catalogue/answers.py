"""What the questions about a root return."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..model.findings import Finding


class _FileFields(NamedTuple):
    id: str
    version: str
    path: str
    digest: str
    size: int | None
    """None if its content is lost."""
    added: str
    """The version in which this path got these bytes."""


class FoundFile(_FileFields):
    """It unpacks into six fields, and has two more attributes."""

    _puid: str | None = None
    _note: str | None = None

    @property
    def puid(self) -> str | None:
        """PRONOM's identifier of its format, if that is known."""
        return self._puid

    @property
    def note(self) -> str | None:
        """For a question about formats, any doubt about this file's."""
        return self._note

    def _asdict(self) -> dict[str, object]:
        return super()._asdict() | {"puid": self.puid, "note": self.note}


def with_format(file: FoundFile, puid: str | None, note: str | None) -> FoundFile:
    vars(file).update(_puid=puid, _note=note)
    return file


@dataclass(frozen=True, kw_only=True)
class FormatTotal:
    """How many of the heads' files have one format. `puid` is None if it is not known."""

    puid: str | None
    name: str
    version: str | None
    mime: str | None
    files: int
    bytes: int
    objects: int


@dataclass(frozen=True, kw_only=True)
class FormatSurvey:
    formats: tuple[FormatTotal, ...]
    """The most frequent comes first."""
    signatures: str | None
    """The version of pygfried, which has them built in."""
    identified: int
    """The distinct contents that this run has identified."""
    pending: int
    """The files that have not been identified yet."""
    misnamed: int
    findings: tuple[Finding, ...] = ()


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
