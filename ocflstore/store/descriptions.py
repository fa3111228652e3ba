"""What the store says about a root, an object or a package."""

from dataclasses import dataclass, field
from typing import Any

from ..model.findings import Finding


@dataclass(frozen=True, kw_only=True)
class RootInfo:
    root: str
    spec: str
    layout: str | None
    layout_options: dict[str, Any]
    layout_problem: str | None
    migrating: bool
    concurrency: str | None = None
    """After a probe: `safe`, or `advisory` where not every writer can be kept out."""


@dataclass(frozen=True, kw_only=True)
class PackageInfo:
    """One layer of a package, at the folder or in the archive `path`."""

    kind: str
    path: str
    id: str | None
    details: dict[str, Any] = field(repr=False)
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
