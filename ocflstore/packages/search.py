"""Finding packages among files: at the top, below a folder, or inside archives."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from ..model.display import count
from ..model.errors import (
    CorruptObjectError,
    DamagedArchiveError,
    LimitError,
    UnreadableArchiveError,
)
from ..model.findings import Finding
from ..model.paths import ancestors, base_name, folders_of, join, parent
from ..transfer.trees.sources import OpenSource
from ..transfer.trees.tree import Tree, View, inside
from .bagit.names import DECLARATION, INFO
from .eark.names import parse_container_name
from .mets import is_named_mets
from .package import UNCHECKED, Package
from .parts import merged
from .registry import AUTO, MARKERS, PLAIN

if TYPE_CHECKING:
    from ..transfer.trees.archive import ArchiveTree

# In a larger object only names that E-ARK gives to containers are looked into.
_FEW_FILES = 16
_ENDINGS_IN_BAGS = (f"/{DECLARATION}", f"/{INFO}")
_ENDINGS = (*_ENDINGS_IN_BAGS, *(f"/{name}" for name in MARKERS))
BELOW_TOP = "package-unchecked"


def in_folder(tree: Tree, folder: str, kind: str, *, stored: bool) -> Package:
    package = Package(inside(tree, folder), kind, stored=stored)
    package.folder = folder
    return package


def folders_with_markers(paths: Collection[str], folders: Iterable[str]) -> list[str]:
    """Those of `folders` that may be a package's top, the highest first. Nothing is read."""
    named = _with_mets(paths)
    marked = (f for f in folders if f in named or any(join(f, name) in paths for name in MARKERS))
    return sorted(marked, key=lambda folder: (folder.count("/"), folder))


def _with_mets(paths: Iterable[str]) -> set[str]:
    likely = (path for path in paths if path[-4:].lower() in (".xml", "mets"))
    return {parent(path) for path in likely if is_named_mets(base_name(path))}


def in_folders(tree: Tree, folders: Iterable[str]) -> Iterator[Package]:
    """The stored packages at these places, except for those inside another."""
    found: set[str] = set()
    paths: list[str] = []
    for folder in folders:
        if not found.isdisjoint(("", *ancestors(folder))):
            continue
        part = tree
        if folder:  # by bisection, because an object may hold thousands of packages
            paths = paths or sorted(tree.files)
            own = paths[bisect_left(paths, folder + "/") : bisect_left(paths, folder + "0")]
            part = View({path: (tree, path) for path in own})
        package = in_folder(part, folder, AUTO, stored=True)
        if package.layers or package.own_findings:
            if _hides_inner_packages(package):
                found.add(folder)
            yield package


def _hides_inner_packages(package: Package) -> bool:
    return not (package.layers and package.is_lenient)


def overlooked(package: Package) -> list[Finding]:
    """Warnings for the packages that lie inside what passes for plain files."""
    if not package.is_lenient:
        return []
    folders = _likely_tops(package)
    tried, untried = folders[:_FEW_FILES], folders[_FEW_FILES:]
    found: dict[str, str] = {}
    try:
        for inner in in_folders(package.tree, tried):
            if inner.layers:
                found[inner.folder] = inner.layers[-1].kind
    except LimitError:
        untried = folders
    untried = [
        folder for folder in untried if found.keys().isdisjoint((folder, *ancestors(folder)))
    ]
    messages = {
        folder: f"this {kind} package is not at the top, so it was not checked"
        for folder, kind in found.items()
    }
    if untried:
        amount = count(len(untried), "folder")
        messages[untried[0]] = (
            f"what looks like a package was not checked in {amount}, such as this"
        )
    advice = "; once it is stored, 'check --id' does that"
    return [Finding(BELOW_TOP, "warning", text + advice, path) for path, text in messages.items()]


def _likely_tops(package: Package) -> list[str]:
    """The folders below the top that have a package's files, the highest first."""
    paths = package.tree.files
    # A bag may have lost its declaration, and a part of an AIP has its representations' METS.
    endings = _ENDINGS_IN_BAGS if package.fallback_id else _ENDINGS
    marked = [path for path in paths if path.endswith(endings)]
    folders = {path.removesuffix(end) for path in marked for end in endings if path.endswith(end)}
    folders |= {parent(p) for p in paths if "/tagmanifest-" in p and p.endswith(".txt")}
    if not package.layers and not package.fallback_id:
        folders |= _with_mets(paths) - {""}
    return sorted(folders, key=lambda folder: (folder.count("/"), folder))


def _without_mets(package: Package) -> list[Finding]:
    """A warning for plain files that are laid out as an E-ARK package."""
    if package.layers or package.fallback_id:
        return []
    tops = {path.partition("/")[0] for path in package.tree.files if "/" in path}
    tops.update([folder.partition("/")[0] for folder in package.tree.empty_folders])
    if tops >= {"representations", "metadata"}:
        message = "this has the folders of an E-ARK package but no METS.xml, so it is unchecked"
        return [Finding("CSIPSTR4", "warning", message)]
    return []


def family_of(path: str, paths: Iterable[str]) -> list[str]:
    """The containers that, together with `path`, carry one version of a divided package."""
    own = parse_container_name(base_name(path))
    if own is None:
        return [path]
    siblings = {
        other: name
        for other in paths
        if parent(other) == parent(path)
        and (name := parse_container_name(base_name(other)))
        and (name.stem, name.version) == (own.stem, own.version)
    }
    if not any(name.is_piece for name in siblings.values()):
        return [path]
    return sorted(siblings, key=lambda other: (siblings[other].order, other))


def is_one_family(paths: Collection[str]) -> bool:
    first = next(iter(paths), "")
    name = parse_container_name(first)
    if not name or "/" in first:
        return False
    return len(family_of(first, paths)) == len(paths) and (name.is_piece or len(paths) > 1)


def in_containers(tree: Tree, paths: list[str], kind: str, stack: ExitStack) -> Package | None:
    """What these files hold together; None if one of them is not an archive."""
    from ..transfer.trees.recognition import open_archive

    archives: list[ArchiveTree[Any]] = []
    try:
        for path in paths:
            archive = open_archive(tree.open(path), base_name(path))
            if archive is None:
                return None
            stack.callback(archive.close)
            archives.append(archive)
        if len(archives) == 1:
            package = in_archive(archives[0], archives[0], kind)
        else:
            for archive in archives:
                _settle_names(archive)
            package = merged(archives, kind)
    except (DamagedArchiveError, CorruptObjectError) as error:
        package = Package(View({}))
        package.unreadable(error, path)
    except UnreadableArchiveError as error:
        package = Package(View({}))
        package.unchecked(error, path, "warning" if kind in (AUTO, PLAIN) else "error")
    package.containers = paths
    package.own_findings += [finding for archive in archives for finding in archive.findings]
    if len(archives) == len(paths) and not package.tree.files:
        package.own_findings.append(Finding("archive-empty", "error", "it holds no files", path))
    return package


def _settle_names(archive: "ArchiveTree[Any]") -> None:
    """A package's own lists show what its archive's names mean, and which files are content."""
    if archive.has_guesses:
        trial = Package(archive, AUTO, archive)
        trial.inspect()
        archive.reconsider({f.path for f in trial.findings if f.path} - archive.files.keys())


def in_archive(members: Tree, archive: "ArchiveTree[Any]", kind: str) -> Package:
    if members is archive and kind != PLAIN:
        _settle_names(archive)
    package = Package(members, kind, archive)
    name = parse_container_name(archive.file_name)
    if name and (name.is_piece or package.layer("eark")):
        package.fallback_id = name.id
    return package


def in_version(tree: Tree, kind: str, stack: ExitStack) -> list[Package]:
    """Every package that a stored version holds. A forced `kind` always finds one."""
    paths = tree.files.keys()
    packages = list(in_folders(tree, folders_with_markers(paths, ["", *folders_of(paths)])))
    folders = [package.folder for package in packages]
    tops = {package.folder for package in packages if _hides_inner_packages(package)}
    if "" not in tops:
        loose = [path for path in paths if not tops or tops.isdisjoint(ancestors(path))]
        packages += _in_loose_files(tree, loose, stack)
    if kind == AUTO:
        return packages
    if fitting := [package for package in packages if package.layer(kind)]:
        return fitting
    if len(paths) == 1 and (package := in_containers(tree, list(paths), kind, stack)):
        return [package]
    return [in_folder(tree, folders[0] if len(folders) == 1 else "", kind, stored=True)]


def _in_loose_files(tree: Tree, paths: list[str], stack: ExitStack) -> Iterator[Package]:
    if len(paths) > _FEW_FILES:
        names = ((path, parse_container_name(base_name(path))) for path in paths)
        paths = [path for path, name in names if name and name.has_suffix]
    for family in _families(paths):
        with ExitStack() as opened:
            try:
                package = in_containers(tree, family, AUTO, opened)
            except LimitError as error:  # it was stored unchecked, and must not block the rest
                package = Package(View({}))
                package.containers = family
                package.unreadable(error, family[0])
            if package and (
                package.layers
                or len(tree.files) == len(family)
                or any(item.code == UNCHECKED for item in package.own_findings)
            ):
                stack.push(opened.pop_all())
                yield package


def _families(paths: list[str]) -> Iterator[list[str]]:
    alike: defaultdict[object, list[str]] = defaultdict(list)
    for path in paths:
        name = parse_container_name(base_name(path))
        alike[(parent(path), name.stem, name.version) if name else path].append(path)
    for group in alike.values():
        family = family_of(group[0], group)
        if len(family) == len(group):
            yield family
        else:
            yield from ([path] for path in group)


def in_source(source: OpenSource, kind: str, stack: ExitStack) -> Package:
    package = _in_source(source, kind, stack)
    if kind == AUTO:
        package.own_findings += _without_mets(package)
    return package


def is_only_files(folder: Tree) -> bool:
    """Whether a folder neither is nor holds a package, and does not look like one either."""
    if is_one_family(folder.files):
        return False
    package = Package(folder)
    return not (
        package.layers or package.own_findings or _without_mets(package) or _likely_tops(package)
    )


def _in_source(source: OpenSource, kind: str, stack: ExitStack) -> Package:
    tree = source.tree
    if source.archive:
        return in_archive(tree, source.archive, kind)
    paths = list(tree.files)
    if not source.is_file and not source.is_list:
        if not is_one_family(paths):
            return Package(tree, kind)
        paths = family_of(paths[0], paths)
    package = in_containers(tree, paths, kind, stack)
    return package or Package(tree, PLAIN if source.is_file and kind == AUTO else kind)
