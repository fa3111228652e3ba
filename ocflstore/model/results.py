"""What storing, fetching and recovering return."""

from dataclasses import dataclass, field

from .changes import Change
from .findings import Finding


@dataclass(frozen=True, kw_only=True)
class ChecksumCheck:
    """How many `files` were held against a sender's `list`. `*.md5` stands for many sidecars."""

    list: str
    algorithms: tuple[str, ...]
    files: int
    different: int


@dataclass(frozen=True, kw_only=True)
class PutResult:
    """`version` is the new version, or the head if nothing `changed`."""

    id: str
    version: str
    changed: bool
    added: int
    modified: int
    removed: int
    bytes_written: int
    deduplicated: int = 0
    """Added or modified files whose bytes the object already had."""
    changes: tuple[Change, ...] = field(default=(), repr=False)
    kinds: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    healed: int = 0
    """Stored files that were lost or damaged, and were written again from the source."""
    verified: bool = True
    """False if some stored files that the version reuses or copies were only seen to be there."""
    bytes_needed: int = 0
    """The size of the new content, also for a dry run."""
    bytes_free: int | None = None
    """For a dry run, the room that the root's disk has. None where that is unknown, as on S3."""
    draft: bool = False
    """Whether `version` is a draft, which is yet to be committed."""
    checksums: tuple[ChecksumCheck, ...] = ()
    revision: str | None = None
    """That of the draft, if there is one now. A dry run gives the one from before."""


def unchanged(object_id: str, head: str, *, verified: bool = True) -> PutResult:
    return PutResult(
        id=object_id,
        version=head,
        changed=False,
        added=0,
        modified=0,
        removed=0,
        bytes_written=0,
        verified=verified,
    )


@dataclass(frozen=True, kw_only=True)
class DiscardResult:
    """`head` is the object's last version. `discarded` is false if there was no draft."""

    id: str
    head: str
    discarded: bool
    files: int
    """The number of files that only the draft had. `bytes` is their size."""
    bytes: int


@dataclass(frozen=True, kw_only=True)
class GetResult:
    id: str
    version: str
    files: int
    bytes: int
    destination: str | None = None
    findings: tuple[Finding, ...] = ()
    containers: tuple[str, ...] = ()
    """The archives or folders in the destination whose names ocflstore has chosen."""
    missing: tuple[str, ...] = ()
    """The descendants that were asked for, and that the root lacks."""


@dataclass(frozen=True, kw_only=True)
class PurgeResult:
    id: str
    versions: int = 0
    bytes: int = 0
    """The size of all its files."""
    remaining: int | None = 0
    """The old versions of its files that a versioned bucket keeps. None if that is unknown."""
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True, kw_only=True)
class ThawResult:
    """Numbers of files. The `pending` ones have been asked for, and cannot be read yet."""

    id: str
    ready: int
    pending: int


@dataclass(frozen=True, kw_only=True)
class Recovery:
    """`actions` is what was done at `path`, and `problems` what needs a person."""

    id: str | None
    path: str
    actions: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    dry_run: bool = False
    """If so, nothing was done, and `actions` says what would be."""
