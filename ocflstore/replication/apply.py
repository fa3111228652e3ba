"""Taking one step. Each checks its premise again, once other writers are kept out."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import NamedTuple, assert_never

from ..commit.begin import begin, undo
from ..commit.transaction import Transaction
from ..custody.correct import rename
from ..model.errors import CorruptObjectError, DivergedError
from ..model.findings import Finding
from ..model.lineage import Lineage
from ..model.removal import Author
from ..root.drafts import COPY_NOTE, copy_note
from ..transfer.pipeline import Pipeline
from ..upkeep.copies import Copy
from . import draft_copies, records, side_files, steps, versions
from .carrying_out import CarryingOut
from .damage import has_files
from .observe import Pair, Sight
from .premise import Premise
from .reconcile import left_out, reconcile
from .repairer import Repairer
from .state import CopyState
from .steps import Step


class Outcome(NamedTuple):
    """What a step has done, or in a dry run would do."""

    step: Step
    sight: Sight
    files: Sequence[str] = ()
    """Those that were mended or copied, or that a reconciliation has left out of the head."""
    versions: Mapping[str, str] = {}
    """The new ones, each with its former name, which only a reconciliation changes."""
    written: int = 0
    problems: Sequence[str] = ()
    """The damage that stays."""
    findings: Sequence[Finding] = ()


class Applying:
    def __init__(self, pair: Pair, sight: Sight, pipeline: Pipeline, dry_run: bool) -> None:
        self._pair = pair
        self._sight = sight
        self._pipeline = pipeline
        self._dry_run = dry_run
        self._seen = sight.situation
        self._root = pair.target.root
        self._id = self._seen.id
        own = sight.target.own
        has_draft = self._seen.target.copy and self._seen.target.copy.draft
        self.premise = Premise(
            self._id,
            own.inventory if own else None,
            own.draft if own and has_draft else None,
            self._seen.target.lines if sight.has_read_record else None,
        )

    @property
    def _source(self) -> Copy:
        assert self._sight.source.own
        return self._sight.source.own.copy

    def apply(self, step: Step) -> Outcome:
        outcome = Outcome(step, self._sight)
        match step:
            case steps.Mend():
                return self._mend(step, outcome)
            case steps.CopyVersions():
                return self._copy_versions(step, outcome)
            case steps.CopySideFiles():
                return self._copy_side_files(outcome)
            case steps.Reconcile():
                names = reconcile(self._root, self._source, Author(), self._dry_run, self._pipeline)
                assert self.premise.inventory
                lacking = left_out(self.premise.inventory, self._source.inventory)
                renamed = {new: old for old, new in names.items()}
                return outcome._replace(versions=renamed, files=lacking)
            case steps.Wait():
                return outcome
            case _:
                return outcome if self._dry_run else self._change(step, outcome)

    def _change(self, step: steps.SkippedInDryRun, outcome: Outcome) -> Outcome:
        match step:
            case steps.Keep():
                with begin(self._root, self._id) as transaction, transaction.up_to_date():
                    self.premise.require(transaction)
                    undo(self._root.backend, self._id, step.lines)
            case steps.CopyDraft():
                return outcome._replace(written=self._copy_draft())
            case steps.MarkDraft():
                with begin(self._root, self._id) as transaction, transaction.up_to_date():
                    self.premise.require(transaction)
                    draft = transaction.draft
                    transaction.write_file(COPY_NOTE, copy_note(draft.data if draft else None))
            case steps.DropDraft():
                return outcome._replace(findings=self._carrying_out().drop_draft(step.lines))
            case steps.Adopt():
                return outcome._replace(findings=self._carrying_out().adopt(step.route))
            case steps.Purge():
                return outcome._replace(findings=self._carrying_out().purge(step.route))
            case steps.Retire():
                healed, remains = self._carrying_out().retire(step.route)
                return outcome._replace(files=healed, findings=remains)
            case steps.Park():
                rename(self._root, self._id, step.line.new_id or "", Author(), False, step.line)
            case _:
                assert_never(step)
        return outcome

    def _carrying_out(self) -> CarryingOut:
        return CarryingOut(self._pair, self._sight, self.premise, self._pipeline)

    def _mend(self, step: steps.Mend, outcome: Outcome) -> Outcome:
        try:
            # A sync's suspects are mostly sound, and finding that out needs no lock.
            is_previewed = self._dry_run or not self._pair.aim.is_repair
            repairer = self._repair(step, None) if is_previewed else None
            if repairer is None or (repairer.restored and not self._dry_run):
                with ExitStack() as stack:
                    repairer = self._repair(step, self._for_mending(stack))
        except (CorruptObjectError, DivergedError) as error:
            if not step.barred or isinstance(error, DivergedError):
                raise
            return outcome._replace(problems=[str(error)])
        return outcome._replace(files=repairer.restored, problems=repairer.problems)

    def _for_mending(self, stack: ExitStack) -> Transaction:
        is_repair = self._pair.aim.is_repair
        transaction = stack.enter_context(
            begin(self._root, self._id, create=is_repair, settle=not is_repair)
        )
        stack.enter_context(transaction.exclusive())
        transaction.record = None  # it may have been read before a removal was finished
        self.premise.require_no_new_removal(transaction)
        if not has_files(transaction.backend, transaction.path):
            raise self.premise.changed()
        return transaction

    def _repair(self, step: steps.Mend, transaction: Transaction | None) -> Repairer:
        sight, harm = self._sight, self._sight.damage
        is_repair = self._pair.aim.is_repair
        path = transaction.path if transaction else self._root.place_for(self._id)
        backend = self._root.backend.uncached() if is_repair else self._root.backend
        repairer = Repairer(backend, path, self._id, transaction, self._pipeline)
        repairer.find_head(self._source if sight.source.own else None, step.barred)
        if harm.in_metadata:
            repairer.repair_metadata()
        if harm.in_draft:
            repairer.repair_draft()
        others = (
            sight.source.own,
            *sight.source.relatives.values(),
            *sight.target.relatives.values(),
        )
        donors = [copy for each in others if each for copy in each.with_draft()]
        # With a damaged inventory, a validation could not tell which content is wrong.
        repairer.repair_content(None if is_repair and repairer.restored else harm.suspects, donors)
        if not is_repair:
            repairer.log_healing()
        return repairer

    def _copy_versions(self, step: steps.CopyVersions, outcome: Outcome) -> Outcome:
        source, seen = self._source, self._seen
        copied = dict.fromkeys(source.inventory.versions[_length(seen.target.copy) :], 0)

        def record_return() -> None:
            """A removal would otherwise go on explaining the object's absence, after a loss too."""
            heard = Lineage(seen.source.lines).restorations
            records.add_lines(self._root, (x for x in heard if x not in seen.target.lines))
            undo(self._root.backend, self._id, step.undoes)

        if not self._dry_run:
            if seen.target.copy is None and self._pair.aim.is_repair:
                versions.clear_empty_folders(self._root, self._root.place_for(self._id))
            copied = dict(
                versions.replicate(source, self._root, self.premise, record_return, self._pipeline)
            )
            self.premise = self.premise._replace(inventory=source.inventory, draft=None)
        return outcome._replace(versions={v: v for v in copied}, written=sum(copied.values()))

    def _copy_draft(self) -> int:
        theirs = self._sight.source.own and self._sight.source.own.draft
        assert theirs
        is_as_synced = not self._pair.aim.is_repair
        return draft_copies.copy(
            theirs, self._root, self.premise, self._pipeline, is_as_synced=is_as_synced
        )

    def _copy_side_files(self, outcome: Outcome) -> Outcome:
        source, names = self._sight.source.own, self._sight.side_files
        assert source
        if self._dry_run:
            return outcome._replace(files=names)
        with begin(self._root, self._id) as transaction, transaction.exclusive():
            findings = list(side_files.copy(source.side_files, transaction, names))
        return outcome._replace(files=names, findings=findings)


def _length(copy: CopyState | None) -> int:
    return len(copy.history) if copy else 0
