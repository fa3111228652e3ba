"""A version as a package: which files that is, and in what shape."""

from contextlib import ExitStack

from ..model.errors import RefusedError
from ..model.findings import Finding, UrgentFinding
from ..model.paths import join
from ..model.versions import VersionInfo
from ..packages import search
from ..packages.bagit.wrap import awkward_names, wrap
from ..packages.eark.names import name_for, without_any_extension
from ..packages.kind import Shape
from ..packages.layer import Layer
from ..packages.package import Package
from ..packages.registry import AUTO, KINDS
from ..packages.ucf import MIMETYPE
from ..root.version_tree import VersionTree
from ..transfer.pipeline import Pipeline
from ..transfer.trees.tree import Tree, View
from .export import Deliverable

_ZIP_RULES = ("RO-1", "RO-3", "II-11", "II-12")


class NoPackageError(RefusedError):
    """The version holds no package of the kind that is wanted."""


class DeliveryPlan:
    def __init__(
        self, stored: VersionTree, version: VersionInfo, form: str, pipeline: Pipeline
    ) -> None:
        self._stored = stored
        self._id = stored.content.inventory.id
        self._version = version
        self._form = form
        self._pipeline = pipeline
        self._tree: Tree = stored
        self._generated: dict[str, bytes] = {}
        self._package: Package | None = None
        self.shape = Shape(name_for(self._id), top_folder=False)
        self.folders: list[str] = []
        self.findings: list[Finding] = []

    def as_package(self, kind: str, stack: ExitStack, bagit_version: str | None = None) -> None:
        stored = self._stored.without_facts()
        packages = search.in_version(stored, AUTO, stack)
        for package in packages:
            package.require_readable()
        faults = [f for item in packages for f in item.own_findings if f.severity != "note"]
        packages = [package for package in packages if package.layer(kind)]
        is_single = len(packages) == 1
        if kind == "bagit" and not (is_single and all(map(packages[0].holds, stored.state))):
            self._wrap_in_bag(bagit_version or "1.0")
        elif is_single and (layer := packages[0].layer(kind)):
            self._take(packages[0], layer)
            if kind == "bagit":
                self._warn_of_stored_bag(layer, bagit_version)
        elif packages:
            places = ", ".join(package.place for package in packages[:5])
            raise RefusedError(f"{self._id!r} holds several packages; choose with --path: {places}")
        else:
            message = f"{self._version.version} of {self._id!r} holds no {kind} package"
            raise NoPackageError(f"{message}: {faults[0].message}" if faults else message)

    @property
    def children(self) -> list[str]:
        """The ids that an E-ARK package lists."""
        layer = self._package.layer("eark") if self._package else None
        return [child["id"] for child in layer.details.get("children", ())] if layer else []

    def _warn_of_stored_bag(self, layer: Layer, wanted: str | None) -> None:
        edition = layer.details.get("version", "")
        self.findings += awkward_names(layer.tree.files, edition, is_ours=False)
        if wanted and wanted != edition:
            message = f"the stored bag is delivered as it is, and so as BagIt {edition}"
            self.findings.append(Finding("bag-version", "warning", message))

    def _wrap_in_bag(self, edition: str) -> None:
        stored = self._stored
        folder, generated = wrap(stored, self._id, self._version, edition)
        state = {join(folder, path): digest for path, digest in stored.state.items()}
        self._tree, self._generated = VersionTree(stored.content, state), dict(generated)
        self.findings += awkward_names(state, edition, is_ours=True)
        self.folders = [] if state else [folder]
        self.shape = Shape(self.shape.name, named_by_user=True)

    def _take(self, package: Package, layer: Layer) -> None:
        stored = self._stored
        package.judge(package.tree.known_digests)
        self.findings = [
            UrgentFinding(item.code, "warning", f"the package is broken: {item.message}", item.path)
            for item in package.findings
            if item.severity == "error"
        ]
        self._package = package
        # A kind that is built on a bag, in the bag's own folder, decides what the bag is called.
        alike = [other for other in package.layers if other.tree is layer.tree]
        self.shape = KINDS[alike[-1].kind].shape(alike[-1], self.shape.name)
        implied = (folder for other in alike for folder in other.implied_folders)
        self.folders = sorted({*implied, *layer.tree.empty_folders})
        paths = list(layer.tree.files)
        if self._form == "zip" and self.shape.mimetype and MIMETYPE in paths:
            paths.remove(MIMETYPE)
        if package.containers:
            self._tree = View({path: (layer.tree, path) for path in paths})
        else:
            top = join(package.folder, layer.folder)
            self._tree = VersionTree(stored.content, {p: stored.state[join(top, p)] for p in paths})

    def delivery(self, file_name: str | None, *, as_members: bool = False) -> Deliverable:
        """Unless `as_members`, a stored archive that is already as wanted is copied whole."""
        shape, package, stored = self.shape, self._package, self._stored
        top = shape.name if shape.top_folder else ""
        if shape.named_by_user and file_name:
            top = without_any_extension(file_name).strip(".") or top
        created = self._version.created
        if package and package.containers:
            containers = VersionTree(
                stored.content, {p: stored.state[p] for p in package.containers}
            )
            if not as_members and self._is_as_wanted(package, top):
                return Deliverable(containers, created, verbatim=True)
            # Reading members by seeking checks no digest, so each container is verified first.
            for path in package.containers:
                self._pipeline.digest(containers.chunks(path), ())
        return Deliverable(self._tree, created, self._generated, self.folders, top, shape.mimetype)

    def _is_as_wanted(self, package: Package, top: str) -> bool:
        """Whether the stored archive is already what would be made."""
        archive = package.archive
        if not archive or archive.format != self._form or archive.compression or archive.lacks_end:
            return False
        # `_take` has set the member `mimetype` aside, if the shape has one.
        set_aside = 1 if self.shape.mimetype else 0
        is_everything = len(self._tree.files) + set_aside >= len(archive.files)
        is_named_well = (archive.top_folder or "") == top
        is_sound = not any(finding.code in _ZIP_RULES for finding in package.findings)
        return is_everything and is_named_well and is_sound
