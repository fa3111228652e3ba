"""The package side of a put: checked in the read that stores it, and refused if broken."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from ..model.digests import CORE_ALGORITHMS, Digests
from ..model.errors import ArchivedError, CorruptObjectError, InvalidPackageError, LimitError
from ..model.findings import Finding, passes
from ..model.paths import folders_of, join
from ..packages import search
from ..packages.eark.names import parse_container_name
from ..packages.package import Package
from ..packages.registry import AUTO, PLAIN
from ..root.version_tree import VersionTree
from ..transfer.pipeline import Pipeline
from ..transfer.trees.sources import OpenSource
from ..transfer.trees.tree import Tree, below, inside, overlay
from .breakage import breakage
from .copying import ContentStager

if TYPE_CHECKING:
    from ..transfer.trees.archive import ArchiveTree


class Policy(NamedTuple):
    kind: str = AUTO
    strict: bool = False
    allow_invalid: bool = False


def package_of(source: OpenSource, kind: str, stack: ExitStack) -> Package:
    tree = source.tree
    if source.archive:
        return search.in_archive(tree, source.archive, kind)
    paths = list(tree.files)
    if not source.is_file and not source.is_list and search.is_one_family(paths):
        paths = search.family_of(paths[0], paths)
    elif not source.is_file and not source.is_list:
        return Package(tree, kind)
    package = search.in_containers(tree, paths, kind, stack)
    return package or Package(tree, PLAIN if source.is_file and kind == AUTO else kind)


class Intake:
    def __init__(
        self,
        source: OpenSource,
        policy: Policy,
        prefix: str,
        pipeline: Pipeline,
        stack: ExitStack,
    ) -> None:
        self._source = source
        self._policy = policy
        self._prefix = prefix
        self._pipeline = pipeline
        self._stack = stack
        self._members = source.tree
        self._head: VersionTree | None = None
        self._is_edit = False
        self._warnings: list[Finding] = []
        self._is_verified = False
        self.package = self._recognise()
        self._unchecked = search.overlooked(self.package) if policy.kind == AUTO else []

    def _recognise(self) -> Package:
        source, kind = self._source, self._policy.kind
        if kind == PLAIN and not source.unpack:
            return Package(source.tree, PLAIN)
        try:
            package = package_of(source, kind, self._stack)
        except LimitError as error:
            if source.is_file:
                raise LimitError(f"{error}, or store it unchecked with --kind plain") from None
            raise
        if package.containers and source.unpack:
            faults = list(dict.fromkeys(package.own_findings + package.overlaps))
            if not passes(faults):
                raise InvalidPackageError("the containers cannot be joined", faults)
            self._members, package.containers = package.tree, []
        elif not package.layers:
            # Such an archive is only a file to us, and nothing here will ever unpack it.
            package.own_findings = [
                item._replace(severity="warning") if item.code == "archive-member" else item
                for item in package.own_findings
            ]
        return package

    @property
    def tree(self) -> Tree:
        """What is to be stored, under its logical paths."""
        return below(self._members, self._prefix)

    @property
    def findings(self) -> list[Finding]:
        needed = {
            join(self._prefix, layer.folder, folder)
            for layer in self.package.layers
            for folder in layer.implied_folders
        }
        empty = [
            Finding("empty-folder", "warning", "OCFL cannot hold this empty folder", folder)
            for folder in self.tree.empty_folders
            if folder not in needed
        ]
        own = [*self._members.findings, *empty, *self._unchecked]
        return [*own, *self.package.findings, *self._warnings]

    def follow(self, head: VersionTree, merge: bool) -> None:
        """Take the object's head into account. After a merge, the result is what is checked."""
        self._head = head
        if merge and self._policy.kind != PLAIN:
            self._merge(head)
        self.package.inspect()
        self.package.folder = self._prefix
        with suppress(ArchivedError, CorruptObjectError):  # the old version must not block the new
            self.package.compare(lambda: search.in_version(head, AUTO, self._stack))

    def _merge(self, head: VersionTree) -> None:
        source, alone, kind = self._source, self.package, self._policy.kind
        name = parse_container_name(source.archive.file_name) if source.archive else None
        if alone.containers:
            after = overlay(head, self.tree)
            family = search.family_of(join(self._prefix, alone.containers[0]), after.files)
            if len(family) > len(alone.containers):
                self.package = search.in_containers(after, family, kind, self._stack) or alone
        elif alone.layers or alone.fallback_id:
            if source.archive and name and name.is_piece and alone.layer("bagit"):
                alone = self._out_of_its_bag(source.archive, head) or alone
            after = inside(overlay(head, self.tree), self._prefix)
            self.package = Package(after, kind, source.archive, stored=True)
            self.package.parts = alone.parts
            if name and name.part is not None and name.differential is None:
                self._refuse_overlaps(head)
        elif search.marked_folders(head.state, ["", *folders_of(self.tree.files)]):
            self._is_edit = True
            source.tree.keep()

    def _out_of_its_bag(self, piece: "ArchiveTree[Any]", head: VersionTree) -> Package | None:
        """A bagged piece joins an unpacked AIP as the parts before it did."""
        from ..packages.eark.mets import read_objid
        from ..packages.parts import merged

        objid = read_objid(inside(head, self._prefix))
        if not objid or self._members is not piece:
            return None
        package = merged([piece], self._policy.kind, objid)
        self._members = package.tree
        return package

    def _refuse_overlaps(self, head: VersionTree) -> None:
        from ..packages.parts import overlap

        algorithm, tree = head.content.inventory.algorithm, self.tree
        shared = dict.fromkeys(tree.files.keys() & head.state.keys(), (algorithm,))
        faults = [
            overlap(path, "the object", self._source.label)
            for path, digests in self._pipeline.digest_tree(tree, shared).items()
            if digests[algorithm] != head.state[path]
        ]
        if faults:
            raise InvalidPackageError(f"{self._source.label} overlaps an earlier part", faults)

    def check_before_storing(self) -> None:
        """What is known to be broken is not copied, but is read so that every fault is listed."""
        package = self.package
        package.inspect()
        if not self._is_verified and (package.containers or self._is_refused()):
            has_own_checksums = package.archive and package.archive.format == "zip"
            package.verify(
                self._pipeline,
                lambda path: {} if package.containers else package.tree.known_digests(path),
                every_file=bool(package.containers and package.layers and has_own_checksums),
            )
            self._is_verified = True
        self._refuse_if_broken()

    def wanted(self) -> Mapping[str, Collection[str]]:
        """By logical path, the algorithms that the claims call for."""
        if self.package.containers:
            return {}
        return {join(self._prefix, path): names for path, names in self.package.wanted().items()}

    def fixity(self) -> set[str]:
        claimed = {claim.algorithm for layer in self.package.layers for claim in layer.claims}
        return claimed.intersection(CORE_ALGORITHMS)

    def check_staged(self, content: ContentStager) -> None:
        head = self._head

        def known(path: str) -> Digests:
            path = join(self._prefix, path)
            return content.digests(path) or (head.known_digests(path) if head else {})

        if self.package.containers or self._source.unpack:
            self._source.check_unchanged()  # it has been read more than once
        if not self._is_verified:
            self.package.verify(self._pipeline, known)
        if self._is_edit and head:
            changed = [
                path for path, digest in content.state.items() if head.state.get(path) != digest
            ]
            self._warnings = breakage(head, overlay(head, self.tree), changed, self._pipeline)
        self._refuse_if_broken()

    def _faults(self) -> list[Finding]:
        return [*self.package.findings, *self._warnings]

    def _is_refused(self) -> bool:
        return not self._policy.allow_invalid and not passes(self._faults(), self._policy.strict)

    def _refuse_if_broken(self) -> None:
        if not self._is_refused():
            return
        kinds = " and ".join(self.kinds) + " package" if self.kinds else "archive"
        faults = self._faults()
        advice = "; --allow-invalid stores it as it is" if not passes(faults) else ", with --strict"
        if self.package.fallback_id and not self._head and not passes(faults):
            advice = "; if it has more parts, put them together" + advice
        message = f"{self._source.label} is not a valid {kinds}, so nothing was stored{advice}"
        raise InvalidPackageError(message, faults)

    @property
    def kinds(self) -> list[str]:
        return list(dict.fromkeys(layer.kind.name for layer in self.package.layers))

    def remark(self) -> str:
        """What the version's message must add, if a broken package is let in."""
        faults = self._faults()
        if passes(faults, self._policy.strict):
            return ""
        failing: Iterable[Finding] = (f for f in faults if not passes([f], self._policy.strict))
        codes = ", ".join(dict.fromkeys(finding.code for finding in failing))
        return f" [invalid package, stored with --allow-invalid: {codes}]"
