"""A package with all its layers: recognising it, inspecting it, and verifying its digests."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from ..model.digests import Digests
from ..model.errors import CorruptObjectError, DamagedArchiveError, LimitError
from ..model.findings import Finding, Severity, passes
from ..model.paths import is_within, join
from ..transfer.pipeline import Pipeline
from ..transfer.trees.tree import Tree
from .bagit.groups import about_group
from .bagit.profile_rules import apply_profile
from .kind import Kind
from .layer import Layer
from .policy import Policy
from .registry import AUTO, KINDS, PLAIN

if TYPE_CHECKING:
    from ..transfer.trees.archive import ArchiveTree

_CODES = {
    DamagedArchiveError: "archive-damaged",
    CorruptObjectError: "corrupt-object",
    LimitError: "archive-limit",
}
UNCHECKED = "archive-unchecked"
NO_BAG = Finding("profile-no-bag", "error", "a profile was given, but no bag was found")


def _recognised(tree: Tree, kind: str) -> tuple[Kind, str] | None:
    if kind != AUTO:
        return None if kind == PLAIN else (KINDS[kind], KINDS[kind].assume(tree))
    for candidate in KINDS.values():
        if (folder := candidate.find(tree)) is not None:
            return candidate, folder
    return None


class Package:
    """It has no layers if the tree is only files."""

    def __init__(
        self,
        tree: Tree,
        kind: str = AUTO,
        archive: "ArchiveTree[Any] | None" = None,
        *,
        stored: bool = False,
    ) -> None:
        self.tree = tree
        self.archive = archive
        self.archives = [archive] if archive else []
        """All the archives that it is read from."""
        self.folder = ""
        """Where it lies in the source or the version, if it is unpacked there."""
        self.containers: list[str] = []
        """The archive files that hold it, if it is not unpacked."""
        self.parts: list[Package] = []
        """The bags in which the parts of a divided package came."""
        self.own_findings: list[Finding] = []
        """The findings about its containers, which belong to no layer."""
        self.overlaps: list[Finding] = []
        """The files that two of its containers both have, with different bytes."""
        self.fallback_id: str | None = None
        self._own_layers: list[Layer] = []
        self._inspected = False
        self._policy = Policy()
        try:
            found = _recognised(tree, kind)
        except (DamagedArchiveError, CorruptObjectError) as error:
            self.unreadable(error)
            return
        if found:
            inner, folder = found
            if outer := inner.carrier(tree):
                self._own_layers.append(Layer(outer.name, tree, "", archive, stored=stored))
            self._own_layers.append(Layer(inner.name, tree, folder, archive, stored=stored))

    @property
    def layers(self) -> list[Layer]:
        """From the outside in."""
        return [layer for part in self.parts for layer in part.layers] + self._own_layers

    @property
    def place(self) -> str:
        return self.containers[0] if self.containers else self.folder

    def holds(self, path: str) -> bool:
        """Whether a path of the source or the version belongs to the package."""
        return path in self.containers if self.containers else is_within(path, self.folder)

    def layer(self, kind: str) -> Layer | None:
        return next((layer for layer in self._own_layers if layer.kind == kind), None)

    @property
    def is_lenient(self) -> bool:
        """Whether it is plain files, or of a kind that passes for them."""
        return all(KINDS[layer.kind].is_lenient for layer in self.layers)

    @property
    def has_member_checksums(self) -> bool:
        return any(archive.has_member_checksums for archive in self.archives)

    @property
    def id(self) -> str | None:
        self.inspect()
        return self.settled_id or next((each.id for each in self.layers[::-1] if each.id), None)

    @property
    def settled_id(self) -> str | None:
        """The id as the first release read it. Under another, `ingest` would store it twice."""
        for archive in self.archives:
            if archive.lacks_end or archive.format == "7z" or archive.compression == "zstd":
                return None
        if not self.is_lenient:
            self.inspect()
        settled = (e for e in self.layers if e.id_is_settled and not KINDS[e.kind].is_lenient)
        return next((each.id for each in list(settled)[::-1] if each.id), self.fallback_id)

    @property
    def findings(self) -> list[Finding]:
        if not (layers := self.layers) and not self.archives:
            return list(self.own_findings)
        of_layers = [item for layer in layers for item in layer.findings]
        return self.own_findings + self._about_ends(of_layers) + about_group(layers) + of_layers

    def _about_ends(self, of_layers: list[Finding]) -> list[Finding]:
        """Only a package that lists all its files can show that a tar was not cut off."""
        is_whole = passes(of_layers) and any(e.kind in ("bagit", "eark") for e in self.layers)
        severity: Severity = "warning" if is_whole else "error"
        rest = "but it has every file that its package lists" if is_whole else "and may be cut off"
        return [
            Finding("archive-damaged", severity, f"{archive.file_name} has no end marker, {rest}")
            for archive in self.archives
            if archive.lacks_end
        ]

    def hold_to(self, policy: Policy) -> None:
        if policy == self._policy:
            return
        self._policy = policy
        self.inspect()
        for layer in self.layers:
            layer.allows_remote = policy.allow_remote
        if policy.profile:
            bags = [layer for layer in self.layers if layer.kind == "bagit"]
            for layer in bags:
                apply_profile(layer, policy.profile)
            if not bags:
                self.own_findings.append(NO_BAG)

    def unreadable(self, error: Exception, path: str | None = None) -> None:
        code = next(code for kind, code in _CODES.items() if isinstance(error, kind))
        self.own_findings.append(Finding(code, "error", str(error), path))

    def unchecked(self, error: Exception, path: str, severity: Severity) -> None:
        message = f"its contents were not checked: {error}"
        self.own_findings.append(Finding(UNCHECKED, severity, message, path))

    def require_readable(self) -> None:
        """Damage to what is stored must not pass for the absence of a package."""
        for finding in self.own_findings:
            if finding.code == "corrupt-object":
                raise CorruptObjectError(finding.message)

    def inspect(self) -> None:
        if self._inspected:
            return
        self._inspected = True
        for part in self.parts:
            part.inspect()
        for layer in self._own_layers:
            try:
                KINDS[layer.kind].inspect(layer)
            except (DamagedArchiveError, CorruptObjectError) as error:
                self.unreadable(error)

    def compare(self, earlier: Callable[[], Iterable["Package"]]) -> None:
        """Apply the rules that span versions."""

        def layers_like(layer: Layer) -> Iterable[Layer]:
            packages = list(earlier())
            same_place = [package for package in packages if package.place == self.place]
            for package in same_place or packages:
                if other := package.layer(layer.kind):
                    yield other

        for layer in self._own_layers:
            KINDS[layer.kind].compare(layer, layers_like(layer))

    def wanted(self) -> dict[str, frozenset[str]]:
        """The algorithms that the stated digests call for, by path."""
        self.inspect()
        wanted: dict[str, frozenset[str]] = {}
        shared: dict[frozenset[str], frozenset[str]] = {}  # a set for each file would be large
        for layer in self._own_layers:
            for stated in layer.stated_digests:
                path = join(layer.folder, stated.path)
                algorithms = wanted.get(path, frozenset()) | {stated.algorithm}
                wanted[path] = shared.setdefault(algorithms, algorithms)
        return wanted

    def verify(
        self,
        pipeline: Pipeline,
        known: Callable[[str], Digests] = lambda path: {},
        *,
        every_file: bool = False,
    ) -> None:
        """Judge every stated digest, reading the files whose digests are not `known`."""
        for part in self.parts:
            part.verify(pipeline)
            self.own_findings += part.own_findings
        wanted = self.wanted()
        tree = self.tree
        if not (wanted or every_file):
            self.judge(known)
            return
        sizes = {
            path: size
            for path, size in tree.files.items()
            if every_file or (path in wanted and not wanted[path] <= known(path).keys())
        }
        computed: dict[str, Digests] = {}

        def work(path: str) -> None:
            algorithms = wanted.get(path, frozenset())
            passed = tree.digests_in_passing(path)
            if passed is not None and algorithms <= passed.keys():
                computed[path] = passed
                pipeline.count(sizes[path] or 0)
                return
            try:
                computed[path] = pipeline.digest_file(tree.chunks(path), sizes[path], algorithms)
            except (DamagedArchiveError, CorruptObjectError) as error:
                self.unreadable(error, path)

        pipeline.run(sizes, work, sequential=tree.sequential, remote=tree.remote)
        self.judge(lambda path: computed.get(path) or known(path))

    def judge(self, digests_of: Callable[[str], Digests]) -> None:
        """Judge the stated digests for which there is a digest, and read nothing."""
        self.inspect()
        for layer in self._own_layers:
            layer.check_digests(digests_of)
