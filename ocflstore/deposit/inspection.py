"""Finding out what a source is, and which of its digests the copy must compute."""

from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any

from ..model.digests import CORE_ALGORITHMS
from ..model.errors import ArchivedError, CorruptObjectError, InvalidPackageError, LimitError
from ..model.findings import Finding, passes
from ..model.paths import folders_of, join
from ..packages import search
from ..packages.eark.names import parse_container_name
from ..packages.package import Package
from ..packages.parts import merged, overlap, without_removed
from ..packages.policy import Policy
from ..packages.registry import AUTO, PLAIN
from ..root.version_tree import VersionTree
from ..transfer.pipeline import Pipeline
from ..transfer.trees.sources import OpenSource
from ..transfer.trees.tree import Tree, below, inside, overlay

if TYPE_CHECKING:
    from ..transfer.trees.archive import ArchiveTree


class Inspection:
    """Only metadata is read. `package` is a plain one if the source is of no known kind."""

    def __init__(
        self,
        source: OpenSource,
        kind: str,
        prefix: str,
        pipeline: Pipeline,
        stack: ExitStack,
        *,
        keeps_folders: bool,
        policy: Policy,
        prunes: bool,
    ) -> None:
        self._keeps_folders = keeps_folders
        self._prunes = prunes
        self.policy = policy
        self.pruned: set[str] = set()
        """The head's logical paths that a differential container removes."""
        self.source = source
        self.prefix = prefix
        self._kind = kind
        self._pipeline = pipeline
        self._stack = stack
        self.members = source.tree
        self.head: VersionTree | None = None
        self.is_edit = False
        """Whether the source is merged into a package that the head holds."""
        self.package = self._recognise()
        self.unchecked = search.overlooked(self.package) if kind == AUTO else []
        """Warnings for the packages that lie below the source's top."""

    def _recognise(self) -> Package:
        source, kind = self.source, self._kind
        if kind == PLAIN and not source.unpack:
            return Package(source.tree, PLAIN)
        try:
            package = search.in_source(source, kind, self._stack)
        except LimitError as error:
            if source.is_file:
                raise LimitError(f"{error}, or store it unchecked with --kind plain") from None
            raise
        if package.containers and source.unpack:
            faults = list(dict.fromkeys(package.own_findings + package.overlaps))
            if not passes(faults):
                raise InvalidPackageError("the containers cannot be joined", faults)
            if self._prunes:
                package = without_removed(package, kind)
            self.members = package.tree
            package.containers = []
        elif package.is_lenient:
            # Such an archive is only a file to us, and nothing here will ever unpack it.
            package.own_findings = [
                item._replace(severity="warning") if item.code == "archive-member" else item
                for item in package.own_findings
            ]
        return package

    @property
    def tree(self) -> Tree:
        """What is to be stored, under its logical paths."""
        return below(self.members, self.prefix)

    @property
    def findings(self) -> list[Finding]:
        needed = {
            join(self.prefix, layer.folder, folder)
            for layer in self.package.layers
            for folder in layer.implied_folders
        }
        empty = [
            Finding(
                "empty-folder",
                "warning",
                "OCFL cannot hold this empty folder; --preserve keeps it",
                folder,
            )
            for folder in self.tree.empty_folders
            if folder not in needed and not self._keeps_folders
        ]
        return [*self.members.findings, *empty, *self.unchecked, *self.package.findings]

    def take_as_edit(self) -> None:
        """The source's files are a change to the head's bag, and no package by themselves."""
        self.is_edit = True
        self.source.tree.keep()
        if not self.package.containers:
            self.package = Package(self.members, PLAIN, self.source.archive)
            self.unchecked = []

    def follow(self, head: VersionTree, merge: bool) -> None:
        """Take the object's head into account. After a merge, the result is what is checked."""
        self.head = head
        if merge and self._kind != PLAIN and not self.is_edit:
            self._merge(head)
        self.package.inspect()
        self.package.folder = self.prefix
        with suppress(ArchivedError, CorruptObjectError):  # the old version must not block the new
            self.package.compare(lambda: search.in_version(head, AUTO, self._stack))

    def _merge(self, head: VersionTree) -> None:
        source, alone, kind = self.source, self.package, self._kind
        name = parse_container_name(source.archive.file_name) if source.archive else None
        if alone.containers:
            after = overlay(head, self.tree)
            family = search.family_of(join(self.prefix, alone.containers[0]), after.files)
            if len(family) > len(alone.containers):
                self.package = search.in_containers(after, family, kind, self._stack) or alone
        elif (alone.layers or alone.fallback_id) and not self._only_joins_another(head):
            if source.archive and name and name.is_piece and alone.layer("bagit"):
                alone = self._out_of_its_bag(source.archive, head) or alone
            if self._prunes:
                head = self._prune(head)
            after = inside(overlay(head, self.tree), self.prefix)
            self.package = Package(after, kind, source.archive, stored=True)
            self.package.parts, self.package.archives = alone.parts, alone.archives
            if name and name.part is not None and name.differential is None:
                self._refuse_overlaps(head)
        elif search.folders_with_markers(head.state, ["", *folders_of(self.tree.files)]):
            self.is_edit = True
            source.tree.keep()
            self.package = Package(self.members, PLAIN, source.archive) if alone.layers else alone

    def _only_joins_another(self, head: VersionTree) -> bool:
        """Whether the source is mere files to the head's package, as a crate is to a bag."""
        if self._kind != AUTO or self.package.fallback_id or not self.package.is_lenient:
            return False
        return not Package(inside(overlay(head, self.tree), self.prefix), stored=True).is_lenient

    def _prune(self, head: VersionTree) -> VersionTree:
        from ..packages.eark.differences import let_go

        before = inside(head, self.prefix)
        going = let_go(before, overlay(before, self.members), self.members.files)
        self.pruned = {join(self.prefix, path) for path in going}
        staying = {path: digest for path, digest in head.state.items() if path not in self.pruned}
        return VersionTree(head.content, staying)

    def _out_of_its_bag(self, piece: "ArchiveTree[Any]", head: VersionTree) -> Package | None:
        """Strip the bag from a part, so that it joins an unpacked AIP as the earlier ones did."""
        from ..packages.eark.mets import read_objid

        objid = read_objid(inside(head, self.prefix))
        if not objid or self.members is not piece:
            return None
        package = merged([piece], self._kind, objid)
        self.members = package.tree
        return package

    def _refuse_overlaps(self, head: VersionTree) -> None:
        algorithm = head.content.inventory.algorithm
        tree = self.tree
        shared = dict.fromkeys(tree.files.keys() & head.state.keys(), (algorithm,))
        faults = [
            overlap(path, "the object", self.source.label)
            for path, digests in self._pipeline.digest_tree(tree, shared).items()
            if digests[algorithm] != head.state[path]
        ]
        if faults:
            raise InvalidPackageError(f"{self.source.label} overlaps an earlier part", faults)

    def wanted(self) -> Mapping[str, Collection[str]]:
        """By logical path, the algorithms that the stated digests call for."""
        if self.package.containers:
            return {}
        return {join(self.prefix, path): names for path, names in self.package.wanted().items()}

    def fixity(self) -> set[str]:
        algorithms = {
            stated.algorithm for layer in self.package.layers for stated in layer.stated_digests
        }
        return algorithms.intersection(CORE_ALGORITHMS)

    @property
    def kinds(self) -> list[str]:
        return list(dict.fromkeys(layer.kind for layer in self.package.layers))
