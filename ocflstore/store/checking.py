"""Checking and describing packages, outside the store and inside it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Any

from ..model.errors import ArchivedError, CorruptObjectError, PathNotFoundError
from ..model.findings import Finding, passes
from ..model.paths import join
from ..packages import search
from ..packages.eark.names import spellings_of
from ..packages.layer import Layer
from ..packages.package import NO_BAG, UNCHECKED, Package
from ..packages.policy import Policy
from ..packages.registry import AUTO, KINDS, PLAIN
from ..root.version_tree import VersionTree
from ..transfer.pipeline import Pipeline
from ..transfer.trees.sources import OpenSource
from ..transfer.trees.stream import Spool
from .descriptions import PackageCheck, PackageInfo, PackageLayer


def _place(package: Package, layer: Layer) -> str:
    if layer.archive and len(package.containers) > 1:
        return next(path for path in package.containers if path.endswith(layer.archive.file_name))
    return package.containers[0] if package.containers else join(package.folder, layer.folder)


def _from_top(package: Package, findings: list[Finding]) -> tuple[Finding, ...]:
    """With paths from the top of the source or the version, unless they are an archive's."""
    return tuple(f._replace(path=join(package.folder, f.path or "") or None) for f in findings)


def _no_package(*, is_archive: bool) -> Finding:
    rest = "only the archive itself was checked" if is_archive else "there was nothing to check"
    return Finding("no-package", "note", f"this is not a package of a known kind, so {rest}")


def _verdict(packages: list[Package], strict: bool, policy: Policy) -> PackageCheck:
    layers = tuple(
        PackageLayer(
            kind=layer.kind,
            path=_place(package, layer),
            id=layer.id,
            valid=passes(layer.findings, strict),
            findings=_from_top(package, layer.findings),
            details=layer.details,
        )
        for package in packages
        for layer in package.layers
    )
    findings = tuple(item for package in packages for item in _from_top(package, package.findings))
    has_bag = any(layer.kind == "bagit" for layer in layers)
    if policy.profile and not has_bag and NO_BAG not in findings:
        findings += (NO_BAG,)
    codes = {item.code for item in findings}
    if layers:
        is_checked = any(layer.is_checked for package in packages for layer in package.layers)
    elif search.BELOW_TOP in codes:
        is_checked = False  # A sound archive says nothing of the package in it.
    else:
        is_checked = any(package.archives for package in packages)
        if passes(findings) and UNCHECKED not in codes:
            findings += (_no_package(is_archive=is_checked),)
    return PackageCheck(
        kinds=tuple(dict.fromkeys(layer.kind for layer in layers)),
        id=next(filter(None, (package.id for package in packages)), None),
        valid=passes(findings, strict),
        findings=findings,
        layers=layers,
        checked=is_checked or not passes(findings),
    )


def check_source(
    source: OpenSource, kind: str, strict: bool, policy: Policy, pipeline: Pipeline
) -> PackageCheck:
    with ExitStack() as stack:
        package = search.in_source(source, kind, stack)
        package.hold_to(policy)
        package.verify(pipeline, every_file=package.has_member_checksums)
        package.own_findings += source.tree.findings
        if kind == AUTO:
            package.own_findings += search.overlooked(package)
        return _verdict([package], strict, policy)


def check_version(
    tree: VersionTree,
    previous: VersionTree | None,
    kind: str,
    strict: bool,
    policy: Policy,
    pipeline: Pipeline,
) -> PackageCheck:
    """The files are read, not taken on the inventory's word."""
    with ExitStack() as stack:
        packages = [] if kind == PLAIN else search.in_version(tree, kind, stack)
        for package in packages:
            package.hold_to(policy if package.layer("bagit") else policy._replace(profile=None))
            package.verify(pipeline, every_file=True)
            if previous:
                with suppress(ArchivedError, CorruptObjectError):
                    package.compare(lambda: search.in_version(previous, AUTO, stack))
        return _verdict(packages, strict, policy)


def describe(tree: VersionTree, is_stored: Callable[[str], bool]) -> tuple[PackageInfo, ...]:
    """Only metadata is read."""
    found = []
    with ExitStack() as stack:
        for package in search.in_version(tree, AUTO, stack):
            package.inspect()
            for layer in package.layers:
                place, details = _place(package, layer), layer.details
                found.append(PackageInfo(kind=layer.kind, path=place, id=layer.id, details=details))
    return tuple(with_relatives_marked(package, is_stored) for package in found)


def with_relatives_marked(package: PackageInfo, is_stored: Callable[[str], bool]) -> PackageInfo:
    """Each related package is marked if it is `missing` from the store."""

    def marked(relative: dict[str, Any]) -> dict[str, Any]:
        return {**relative, "missing": not any(map(is_stored, spellings_of(relative["id"])))}

    details: dict[str, Any] = dict(package.details)
    for key in details.keys() & {"parents", "children"}:
        details[key] = [marked(relative) for relative in details[key]]
    return replace(package, details=details)


def resolve_uri(tree: VersionTree, uri: str) -> str | Spool:
    """The logical path that a package's URI names, or a verified copy of an archive's member."""
    with ExitStack() as stack:
        for package, path in _named_files(search.in_version(tree, AUTO, stack), uri):
            if not package.containers:
                return join(package.folder, path)
            spool = Spool()
            with ExitStack() as unless_sound:
                unless_sound.enter_context(closing(spool))
                spool.add(uri, package.tree.chunks(path))
                digests = Pipeline(1).digest(spool.chunks(uri), package.wanted().get(path, ()))
                package.judge(lambda other: digests if other == path else {})  # noqa: B023
                if not passes(item for item in package.findings if item.path == path):
                    raise tree.content.damaged(path, "does not match its package's manifest")
                unless_sound.pop_all()
            return spool
    raise PathNotFoundError(f"{uri!r} names no file of a package in {tree.content.inventory.id!r}")


def _named_files(packages: list[Package], uri: str) -> Iterator[tuple[Package, str]]:
    for package in packages:
        package.inspect()
        package.require_readable()
        for layer in package.layers:
            if (path := KINDS[layer.kind].resolve(layer, uri)) and path in layer.tree.files:
                yield package, join(layer.folder, path)
