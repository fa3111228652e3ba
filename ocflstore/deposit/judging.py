"""Whether an inspected source may be stored: a broken package is refused."""

from collections.abc import Callable

from ..model.digests import Digests
from ..model.errors import InvalidPackageError
from ..model.findings import Finding, passes
from ..model.inventory import State
from ..model.paths import folders_of, join
from ..packages import search
from ..packages.package import NO_BAG
from ..packages.policy import Policy
from ..transfer.pipeline import Pipeline
from ..transfer.trees.tree import Tree, overlay
from .breakage import breakage
from .inspection import Inspection
from .options import SourceOptions


class Judge:
    def __init__(self, inspection: Inspection, pipeline: Pipeline, options: SourceOptions) -> None:
        self._inspection = inspection
        self._pipeline = pipeline
        self._strict = options.strict
        self._allow_invalid = options.allow_invalid
        self._is_verified = False
        self.warnings: list[Finding] = []
        """How the deposit breaks a package that the object holds."""

    def refuse_if_known_broken(self) -> None:
        """What is known to be broken is not copied, but is read so that every fault is listed."""
        package, policy = self._inspection.package, self._inspection.policy
        package.inspect()
        package.hold_to(policy._replace(profile=None) if self._inspection.is_edit else policy)
        if not self._is_verified and (package.containers or self._is_refused()):
            package.verify(
                self._pipeline,
                lambda path: {} if package.containers else package.tree.known_digests(path),
                every_file=bool(package.containers) and package.has_member_checksums,
            )
            self._is_verified = True
        self._refuse_if_broken()

    def judge_copy(
        self, copied: State, digests_of: Callable[[str], Digests], resealed: Tree | None
    ) -> None:
        """Hold the digests that the package states against those that the copy has computed."""
        inspection = self._inspection
        head, package = inspection.head, inspection.package

        def known(path: str) -> Digests:
            path = join(inspection.prefix, path)
            return digests_of(path) or (head.known_digests(path) if head else {})

        if package.containers or inspection.source.unpack:
            inspection.source.check_unchanged()  # it has been read more than once
        if not self._is_verified:
            package.verify(self._pipeline, known)
        if inspection.is_edit and head:
            changed = [path for path, digest in copied.items() if head.state.get(path) != digest]
            after = resealed or overlay(head, inspection.tree)
            changed += head.state.keys() - after.files.keys()
            self.warnings = breakage(head, after, changed, self._pipeline)
            self.warnings += _against_profile(after, changed, inspection.policy)
        self._refuse_if_broken()

    def _faults(self) -> list[Finding]:
        return [*self._inspection.package.findings, *self._inspection.unchecked, *self.warnings]

    def _is_refused(self) -> bool:
        return not self._allow_invalid and not passes(self._faults(), self._strict)

    def _refuse_if_broken(self) -> None:
        if self._is_refused():
            faults = self._faults()
            raise InvalidPackageError(_refusal(self._inspection, faults), faults)

    def remark(self) -> str:
        """What the version's message must add, if a broken package is let in."""
        failing = (fault for fault in self._faults() if not passes([fault], self._strict))
        codes = ", ".join(dict.fromkeys(fault.code for fault in failing))
        return f" [invalid package, stored with --allow-invalid: {codes}]" if codes else ""


def _refusal(inspection: Inspection, faults: list[Finding]) -> str:
    label = inspection.source.label
    if faults == inspection.unchecked:
        return (
            f"{label} has a package below its top, so nothing was stored, "
            "with --strict; give the package's own folder as the source"
        )
    if inspection.kinds:
        kind = " and ".join(inspection.kinds) + " package"
    else:
        kind = "bag" if inspection.policy.profile else "archive"
    message = f"{label} is not a valid {kind}, so nothing was stored"
    if passes(faults):
        return f"{message}, with --strict"
    if inspection.package.fallback_id and not inspection.head:
        message += "; if it has more parts, put them together"
    return f"{message}; --allow-invalid stores it as it is"


def _against_profile(after: Tree, changed: list[str], policy: Policy) -> list[Finding]:
    """How the bags that an edit touches fail the BagIt profile."""
    if policy.profile is None:
        return []
    folders = search.folders_with_markers(after.files, ["", *folders_of(changed or after.files)])
    bags = [package for package in search.in_folders(after, folders) if package.layer("bagit")]
    for bag in bags:
        bag.hold_to(policy)
    found = [
        item._replace(path=join(bag.folder, item.path or "") or None)
        for bag in bags
        for item in bag.findings
        if item.code.startswith("profile-")
    ]
    return found if bags else [NO_BAG]
