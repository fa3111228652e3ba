"""Holding what a replica has already against its source, and healing it from there."""

from contextlib import suppress
from itertools import chain

from ..commit.begin import begin
from ..commit.transaction import Transaction
from ..deposit.reuse import is_cheap_to_read
from ..model.display import count
from ..model.errors import CorruptObjectError
from ..model.findings import HEALED, Finding
from ..model.inventory import DRAFT_FOLDER, INVENTORY, MUTABLE_HEAD
from ..model.paths import is_within
from ..root.drafts import Draft
from ..root.root import Root
from ..transfer.pipeline import Pipeline
from .copies import Copy
from .repair import Repairer
from .side_files import Files


def files_of(copy: Copy) -> Files:
    return {entry.path: entry for entry in copy.backend.walk(copy.path) if entry.kind == "file"}


class ReplicaCheck:
    """By the two listings. A file is read only if they disagree, or a new version relies on it."""

    def __init__(
        self, source: Copy, source_files: Files, target: Copy, target_files: Files
    ) -> None:
        self._source, self._target = source, target
        self._theirs, self._ours = source_files, target_files
        self._content = set(chain.from_iterable(target.inventory.manifest.values()))
        self._shared = self._content.intersection(chain(*source.inventory.manifest.values()))

    def _differs(self, name: str) -> bool:
        own, other = self._ours.get(name), self._theirs.get(name)
        return own is None or (other is not None and own.size != other.size)

    def _has_lost_metadata(self) -> bool:
        versions = set(self._target.inventory.versions)
        for name in self._theirs:
            version, _, rest = name.partition("/")
            is_metadata = rest.startswith(INVENTORY) and "/" not in rest and version in versions
            # Each tool spaces a sidecar in its own way.
            if is_metadata and (
                self._differs(name) if rest == INVENTORY else name not in self._ours
            ):
                return True
        return self._target.inventory.declaration not in self._ours

    def _damaged_in_draft(self) -> set[str]:
        """Only a draft that is the same on both sides has the same files."""
        ours, theirs = (
            {name for name in files if is_within(name, MUTABLE_HEAD)}
            for files in (self._ours, self._theirs)
        )
        if not (ours and theirs):
            return set()
        own, other = Draft(*self._target), Draft(*self._source)
        with suppress(CorruptObjectError):
            if not own.counts() or own.data != other.data:
                return set()
            used = own.inventory.content_added_in(DRAFT_FOLDER)
            return {n for n in theirs if n not in ours or (n in used and self._differs(n))}
        return theirs

    def _reused_by(self, versions: list[str]) -> set[str]:
        inventory = self._source.inventory
        names = {inventory.content[d] for v in versions for d in inventory.state(v).values()}
        names &= self._content.intersection(self._ours)
        sizes = [self._ours[name].size for name in names]
        return names if is_cheap_to_read(self._target.backend, sizes) else set()

    def heal(
        self, root: Root, versions: list[str], pipeline: Pipeline, *, dry_run: bool
    ) -> tuple[list[Finding], list[str]]:
        """Before `versions` are added. Gives the findings, and the damage that stays."""
        differing = set(filter(self._differs, self._content))
        suspects, has_lost_metadata = (
            differing | self._reused_by(versions),
            self._has_lost_metadata(),
        )
        suspects |= (in_draft := self._damaged_in_draft())
        restored: list[str] = []
        problems: list[str] = []

        def repair(transaction: Transaction | None) -> tuple[list[str], list[str]]:
            backend, path, inventory = self._target
            path = transaction.path if transaction else path
            repairer = Repairer(backend, path, inventory.id, self._source, transaction, pipeline)
            if has_lost_metadata:
                repairer.repair_metadata()
            if in_draft:
                repairer.repair_draft()
            repairer.repair_content(suspects)
            return repairer.restored, repairer.problems

        if suspects or has_lost_metadata:
            restored, problems = repair(None)
        if restored and not dry_run:
            with begin(root, self._target.inventory.id) as transaction, transaction.exclusive():
                restored, problems = repair(transaction)
                if restored:
                    detail = f"{count(len(restored), 'file')} of this replica written again by sync"
                    transaction.log_event("healing", detail, not problems)
        verb = "would be" if dry_run else "was"
        message = f"the target's copy was lost or damaged, and {verb} written again"
        findings = [Finding(HEALED, "warning", message, name) for name in restored]
        doubtful = (self._shared - self._theirs.keys()) | (differing & self._shared).difference(
            restored
        )
        message = "the source's copy is lost or damaged; 'repair' the source from the target"
        findings += [
            Finding("damaged-content", "warning", message, name)
            for name in sorted(doubtful)
            if name in self._ours and not problems
        ]
        return findings, problems
