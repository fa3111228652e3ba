"""What the store says about a root, an object or a package."""

from dataclasses import dataclass, field
from typing import Literal

from ..model.findings import Finding
from ..model.types import Concurrency, Json


@dataclass(frozen=True, kw_only=True)
class RootInfo:
    root: str
    spec: str
    layout: str | None
    layout_options: dict[str, Json]
    layout_problem: str | None
    migrating: bool
    concurrency: Concurrency | None = None
    """After a probe: `safe`, or `advisory` where not every writer can be kept out."""
    findings: tuple[Finding, ...] = ()
    """After a probe: what the storage lacks, and what follows from that."""


@dataclass(frozen=True, kw_only=True)
class PackageInfo:
    """One layer of a package, at the folder or in the archive `path`."""

    kind: str
    path: str
    id: str | None
    details: dict[str, Json] = field(repr=False)
    """What its metadata says; the keys depend on the kind."""


@dataclass(frozen=True, kw_only=True)
class PackageLayer(PackageInfo):
    valid: bool
    findings: tuple[Finding, ...]


@dataclass(frozen=True, kw_only=True)
class PackageCheck:
    """`findings` has those of all `layers`, and those about the archive."""

    kinds: tuple[str, ...]
    id: str | None
    valid: bool
    findings: tuple[Finding, ...]
    layers: tuple[PackageLayer, ...]
    checked: bool = True
    """False if there was nothing to check, or what there was could not be read."""


@dataclass(frozen=True, kw_only=True)
class ObjectInfo:
    id: str
    path: str
    spec: str
    digest_algorithm: str
    head: str
    mutable_head: bool
    versions: int
    created: str
    modified: str
    files: int
    bytes: int
    """Of the head's files."""
    stored_bytes: int
    """Of all content, in all versions."""
    fixity: tuple[str, ...]
    packages: tuple[PackageInfo, ...] = ()
    """Of the head."""
    revision: str | None = None
    """The draft's."""


@dataclass(frozen=True, kw_only=True)
class FileInfo:
    path: str
    size: int
    digest: str
    """Of the object's `digest_algorithm`."""
    fixity: dict[str, str]
    """The other digests that are on record, by algorithm."""
    version: str
    """The version in which this path got these bytes."""
    modified: str
    """When that version was created."""
    location: str
    """Where the bytes are stored: a path on the disk, or a URL."""


@dataclass(frozen=True, kw_only=True)
class FolderEntry:
    name: str
    path: str
    kind: Literal["file", "folder"]
    size: int | None = None
    """None for a folder, and for a file whose content is lost."""
    digest: str | None = None
    files: int = 1
    """For a folder, the number of files below it."""
