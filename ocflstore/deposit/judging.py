"""Whether an inspected source may be stored: a broken package is refused."""

from collections.abc import Callable

from ..model.digests import Digests
from ..model.errors import InvalidPackageError
from ..model.findings import Finding, passes
from ..model.inventory import State
from ..model.paths import join
from ..transfer.pipeline import Pipeline
from ..transfer.trees.tree import overlay
from .breakage import breakage
from .inspection import Inspection


class Judge:
    def __init__(
        self, inspection: Inspection, pipeline: Pipeline, *, strict: bool, allow_invalid: bool
    ) -> None:
        self._inspection = inspection
        self._pipeline = pipeline
        self._strict = strict
        self._allow_invalid = allow_invalid
        self._is_verified = False
        self.warnings: list[Finding] = []
        """How the deposit breaks a package that the object holds."""

    def refuse_early(self) -> None:
        """What is known to be broken is not copied, but is read so that every fault is listed."""
        package = self._inspection.package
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

    def judge_copy(self, copied: State, digests_of: Callable[[str], Digests]) -> None:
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
            self.warnings = breakage(head, overlay(head, inspection.tree), changed, self._pipeline)
        self._refuse_if_broken()

    def _faults(self) -> list[Finding]:
        return [*self._inspection.package.findings, *self.warnings]

    def _is_refused(self) -> bool:
        return not self._allow_invalid and not passes(self._faults(), self._strict)

    def _refuse_if_broken(self) -> None:
        if not self._is_refused():
            return
        inspection, faults = self._inspection, self._faults()
        kinds = " and ".join(inspection.kinds) + " package" if inspection.kinds else "archive"
        advice = "; --allow-invalid stores it as it is" if not passes(faults) else ", with --strict"
        if inspection.package.fallback_id and not inspection.head and not passes(faults):
            advice = "; if it has more parts, put them together" + advice
        message = f"{inspection.source.label} is not a valid {kinds}, so nothing was stored{advice}"
        raise InvalidPackageError(message, faults)

    def remark(self) -> str:
        """What the version's message must add, if a broken package is let in."""
        failing = (fault for fault in self._faults() if not passes([fault], self._strict))
        codes = ", ".join(dict.fromkeys(fault.code for fault in failing))
        return f" [invalid package, stored with --allow-invalid: {codes}]" if codes else ""
