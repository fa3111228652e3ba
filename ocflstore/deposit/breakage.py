"""Whether an edit or a merge breaks a package that the object holds."""

from collections.abc import Collection
from contextlib import suppress

from ..model.digests import Digests
from ..model.errors import ArchivedError, LimitError
from ..model.findings import Finding, UrgentFinding
from ..model.paths import folders_of, is_within, join
from ..packages import search
from ..packages.package import Package
from ..root.version_tree import VersionTree
from ..transfer.pipeline import Pipeline
from ..transfer.trees.tree import Tree

_LISTING_MISMATCH_CODES = ("CSIP58", "CRATE-2", "CRATE-3", "METS-2", "METS-3", "METS-6")
"""A file is missing, unlisted or of another size. These count even where they are no errors."""


def breakage(
    before: VersionTree, after: Tree, changed: Collection[str], pipeline: Pipeline
) -> list[Finding]:
    """The new faults, as warnings. Of the files that stay, only metadata is read."""
    folders = (
        search.folders_with_markers(before.state, ["", *folders_of(changed)]) if changed else []
    )
    warnings: list[Finding] = []
    with suppress(ArchivedError, LimitError):  # a warning is no reason to block the change
        for old in search.in_folders(before, folders):
            is_removed = not any(is_within(path, old.folder) for path in after.files)
            if not old.layers or is_removed:
                continue
            kind = old.layers[-1].kind  # This is the innermost, which a bag may be wrapped around.
            new = search.in_folder(after, old.folder, kind, stored=True)
            faults = _faults(new, set(changed), pipeline)
            old_faults = set(_faults(old, set(), pipeline)) if faults else set()
            warnings += [
                UrgentFinding(
                    fault.code,
                    "warning",
                    f"this change breaks the stored {kind} package: {fault.message}",
                    join(old.folder, fault.path or "") or None,
                )
                for fault in faults
                if fault not in old_faults
            ]
    return warnings


def _faults(package: Package, changed: set[str], pipeline: Pipeline) -> list[Finding]:
    wanted = {
        path: algorithms
        for path, algorithms in package.wanted().items()
        if join(package.folder, path) in changed
    }
    computed: dict[str, Digests] = pipeline.digest_tree(package.tree, wanted)
    package.judge(lambda path: computed.get(path) or package.tree.known_digests(path))
    return [
        f for f in package.findings if f.severity == "error" or f.code in _LISTING_MISMATCH_CODES
    ]
