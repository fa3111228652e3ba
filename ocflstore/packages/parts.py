"""Joining the containers of a divided package, and applying its differential ones."""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any

from ..model.findings import Finding
from ..model.paths import is_within, join
from ..transfer.pipeline import Pipeline
from ..transfer.trees.archive import ArchiveTree
from ..transfer.trees.tree import Tree, View, subset
from .eark.names import TAG_FILES, ContainerName, name_for, parse_container_name, without_extension
from .package import Package
from .registry import KINDS, PLAIN


def overlap(path: str, first: str, second: str) -> Finding:
    return Finding("AIP2", "error", f"{first} and {second} both have this file, and differ", path)


def merged(archives: list[ArchiveTree[Any]], kind: str, objid: str | None = None) -> Package:
    """One package of all the members. Only a differential container may replace a file.

    `objid` is that of the package which they add to.
    """
    names = [parse_container_name(archive.file_name) for archive in archives]
    bags = [archive for archive in archives if KINDS["bagit"].find(archive) is not None]
    named_payload = any((KINDS["eark"].find(bag) or "").startswith("data/") for bag in bags)
    if objid and not named_payload:
        own = tuple(f"data/{name}/" for name in (objid, name_for(objid)))
        named_payload = any(path.startswith(own) for bag in bags for path in bag.files)
    places: dict[str, tuple[Tree, str]] = {}
    sources: dict[str, str] = {}
    findings = []
    for archive, name in zip(archives, names, strict=True):
        for inner in archive.files:
            path = _unbagged(archive, inner, named_payload) if archive in bags else inner
            replaces = name is not None and name.differential is not None
            if path in places and not replaces and not _same(places[path], (archive, inner)):
                findings.append(overlap(path, sources[path], archive.file_name))
            places.pop(path, None)  # so that each archive is read from front to back
            places[path], sources[path] = (archive, inner), archive.file_name
    empty = {folder for a in archives if a not in bags for folder in a.empty_folders}
    tree = View(places)
    tree.empty_folders = sorted(empty - View(places).folders)
    package = Package(tree, kind)
    package.archives = archives
    package.parts = [Package(bag, "bagit", bag) for bag in bags if kind != PLAIN]
    package.fallback_id = next((name.id for name in names if name and name.is_piece), None)
    package.overlaps = findings
    if not package.layer("eark"):  # other archives may be named like parts by chance
        return package
    package.own_findings += findings
    package.own_findings += _gaps([name for name in names if name])
    if len({name.stem for name in names if name}) > 1:
        message = "the names of these containers do not begin alike"
        package.own_findings.append(Finding("AIP22", "warning", message))
    return package


def _gaps(names: list[ContainerName]) -> Iterator[Finding]:
    """Warn of gaps in the numbers, the only sign of a lost part whose files are all unlisted."""
    for first, second in pairwise(sorted(names, key=lambda name: name.order)):
        if first.differential == second.differential and (second.part or 0) > (first.part or 0) + 1:
            message = f"there is no part between {first.part or 0} and {second.part}"
            yield Finding("part-missing", "warning", message)


def without_removed(package: Package, kind: str) -> Package:
    """A `merged` package, less the files that its differential containers let go."""
    from .eark.differences import let_go

    archives = package.archives
    gone: set[str] = set()
    names = (parse_container_name(archive.file_name) for archive in archives)
    numbers = [name.differential if name else None for name in names]
    start = 0
    for number, group in groupby(numbers):
        end = start + len(list(group))
        if start and number is not None:
            before, after = (merged(archives[:at], PLAIN).tree for at in (start, end))
            carried = merged(archives[start:end], PLAIN).tree.files
            gone = (gone - carried.keys()) | let_go(before, after, carried)
        start = end
    tree = subset(package.tree, package.tree.files.keys() - gone)
    tree.empty_folders = package.tree.empty_folders
    pruned = Package(tree, kind)
    pruned.parts, pruned.archives = package.parts, archives
    pruned.own_findings, pruned.fallback_id = package.own_findings, package.fallback_id
    return pruned


def _unbagged(bag: ArchiveTree[Any], path: str, named_payload: bool) -> str:
    if not is_within(path, "data"):
        return join(TAG_FILES, without_extension(bag.file_name), path)
    return path.split("/", 2 if named_payload else 1)[-1]


def _same(*files: tuple[Tree, str]) -> bool:
    if len({tree.files[path] for tree, path in files}) > 1:
        return False
    digests = (Pipeline(1).digest(tree.chunks(path), ["sha512"]) for tree, path in files)
    return len({digest["sha512"] for digest in digests}) == 1
