"""One object's turn in a job: observe, decide and apply, until no step calls for another look."""

from collections.abc import Callable, Set
from contextlib import suppress
from typing import NamedTuple

from ..commit.begin import begin
from ..commit.disk.group import Member
from ..model.errors import ConflictError, CorruptObjectError, ObjectNotFoundError, RefusedError
from ..model.inventory import INVENTORY
from ..model.paths import join
from ..model.removal import RESTORATION, Removal
from ..root.event_log import Event, Repairing
from ..root.removals import read_record
from ..root.work_files import has_work_files, is_claimed
from ..transfer.pipeline import Pipeline
from ..upkeep.copies import Copy
from . import damage, steps, versions
from .apply import Applying, Outcome
from .damage import Condition, has_files
from .decide import decide
from .holding import Holding
from .observe import Pair, Sight, Wreck, observe, target_of
from .state import Aim

# Mending, keeping, carrying out, dropping a draft and copying each take one look at most.
_MOST_LOOKS = 8


class Visit(NamedTuple):
    first: Sight
    last: Sight
    outcomes: list[Outcome]
    has_settled: bool = False
    """Whether a repair began by finishing an interrupted write."""
    condition: Condition | None = None
    """The state of the target's copy after a repair."""
    moved_to: tuple[str, ...] = ()
    """The identifiers that the target's copy has got meanwhile, which need a visit too."""
    logged: Event | None = None
    """What a repair has written to the object's log."""

    @property
    def wait(self) -> steps.Wait | None:
        last = self.outcomes[-1].step if self.outcomes else None
        return last if isinstance(last, steps.Wait) else None

    @property
    def removals(self) -> list[Removal]:
        return [line for outcome in self.outcomes for line in steps.removals(outcome.step)]

    def of(self, *kinds: type) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if isinstance(outcome.step, kinds)]


class Visitor(NamedTuple):
    pair: Pair
    pipeline: Pipeline
    dry_run: bool
    known: Set[Removal] | None = None
    """For a named repair, the target's lines when the job began. Nobody meant to undo others."""

    def sync(self, object_id: str, source: Copy | None) -> Visit:
        root = self.pair.target.root
        target = target_of(self.pair, object_id)
        moved_to = []
        # A dead writer may have left a commit or a renaming unfinished; beginning one finishes it.
        if isinstance(target, Holding) and not self.dry_run and versions.is_unsettled(target.copy):
            with suppress(ObjectNotFoundError), begin(root, object_id):
                pass
            if (target := target_of(self.pair, object_id)) is None:
                moved_to = read_record(root.backend, object_id).own().heirs(object_id)[:1]
        visit = self._visit(object_id, Holding(source) if source else None, target, None)
        taken = (outcome.step for outcome in visit.outcomes)
        moved_to += (step.line.new_id or "" for step in taken if isinstance(step, steps.Park))
        return visit._replace(moved_to=tuple(moved_to))

    def copy_new(self, source: Copy) -> Visit | None:
        """For an object that a walk has not found in the target. None if it needs a usual visit.

        The commit looks at the target and its record under the claim, so nothing is asked before.
        """
        pair, object_id, holding = self.pair, source.inventory.id, Holding(source)
        is_unheard_of = all(
            x.record_index.is_silent_on(object_id) for x in (pair.source, pair.target)
        )
        if self.dry_run or not is_unheard_of or holding.has_draft_files:
            return None
        sight = observe(pair, object_id, holding, None, is_unheard_of=True)
        if decide(sight.situation, pair.aim) != [step := steps.CopyVersions()]:
            return None
        with suppress(ConflictError, RefusedError):  # The target has something there by now.
            outcome = Applying(pair, sight, self.pipeline, False).apply(step)
            if outcome.versions:
                return Visit(sight, sight, [outcome])
        return None

    def stage_new(self, source: Copy, member: Member) -> int | None:
        """For an object that the target lacks. Returns its bytes, or None if it needs a visit."""
        source = source._replace(backend=source.backend.at_one_look(source.path))
        holding = Holding(source)
        if not versions.may_go_whole(source, holding.files, self.pair.target.root):
            return None
        if not (self._is_unheard_of(source.inventory.id) or self._is_only_to_copy(holding)):
            return None
        return versions.stage_whole(source, holding.files, member, self.pipeline)

    def _is_unheard_of(self, object_id: str) -> bool:
        """Whether no line can bear on a new object, so that there is nothing to decide."""
        source, target = self.pair.source, self.pair.target
        if source.record_index.mentions(object_id) or target.record_index.algorithms():
            return False
        return read_record(target.root.backend, object_id).is_silent

    def _is_only_to_copy(self, source: Holding) -> bool:
        seen = observe(self.pair, source.inventory.id, source, None).situation
        # Only a visit keeps a record up to date that has anything to say about the object.
        if seen.target.lines or any(line.action == RESTORATION for line in seen.source.lines):
            return False
        return decide(seen, self.pair.aim)[0] == steps.CopyVersions()

    def repair(self, object_id: str, source: Copy | None, progress: Callable[..., None]) -> Visit:
        root = self.pair.target.root
        condition = damage.by_validation(root, object_id, progress)
        if has_settled := bool(condition.found) and self._settle(object_id, condition):
            condition = damage.by_validation(root, object_id, progress)
        if condition.found is None and source:
            root.check_new(object_id)
        target = target_of(self.pair, object_id) if condition.found else None
        visit = self._visit(object_id, Holding(source) if source else None, target, condition)
        visit = visit._replace(has_settled=has_settled, condition=condition)
        has_acted = any(not isinstance(each.step, steps.Wait) for each in visit.outcomes)
        if self.dry_run or not (has_settled or has_acted):
            return visit
        visit = visit._replace(logged=self._log_repair(visit))
        # It is validated even if nothing was restored, since another writer may have ended since.
        condition = damage.by_validation(root, object_id, progress)
        if condition.found is None:
            raise root.no_object(object_id)
        return visit._replace(condition=condition)

    def _visit(
        self,
        object_id: str,
        source: Holding | None,
        target: Holding | Wreck | None,
        condition: Condition | None,
    ) -> Visit:
        first = sight = observe(self.pair, object_id, source, target, condition)
        outcomes: list[Outcome] = []
        for _ in range(_MOST_LOOKS):
            applying = Applying(self.pair, sight, self.pipeline, self.dry_run)
            for step in decide(sight.situation, self._aim_at(first, sight)):
                outcomes.append(outcome := applying.apply(step))
                if _is_last(outcome, self.dry_run):
                    return Visit(first, sight, outcomes)
                if not self.dry_run and _has_changed_things(outcome):
                    break
            else:
                return Visit(first, sight, outcomes)
            may_mend = not any(isinstance(each.step, steps.Mend) for each in outcomes)
            target = target_of(self.pair, object_id)
            sight = observe(self.pair, object_id, source, target, condition, may_mend=may_mend)
        raise applying.premise.changed()

    def _aim_at(self, first: Sight, sight: Sight) -> Aim:
        """Naming an object to a repair undoes only the removals that the job knew at its start."""
        seen, aim = sight.situation, self.pair.aim
        if self.known is None:
            return aim
        own = {x for x in seen.target.lines if x.id == seen.id and x.action != RESTORATION}
        # A wreck has come back with the replica's files, and that is then on purpose too.
        keeps = first.situation.is_wrecked or not first.situation.is_damaged
        return (
            aim._replace(undoes_removals=keeps)
            if own <= self.known
            else aim._replace(is_named=False)
        )

    def _settle(self, object_id: str, condition: Condition) -> bool:
        """Whether an interrupted write was finished, which may be all that is wrong."""
        root, path = self.pair.target.root, condition.path
        if self.dry_run or not (condition.damage.is_found or is_claimed(root.backend, path)):
            return False
        # On S3, content that has lost all its inventories would be removed as an unfinished upload.
        if not (root.backend.stat(join(path, INVENTORY)) or has_work_files(root.backend, path)):
            return False
        # A run that died after its last write leaves a claim, and a sound object need not wait.
        harmless = () if condition.damage.is_found else (ConflictError,)
        with suppress(CorruptObjectError, RefusedError, *harmless):
            with begin(root, object_id, create=True) as transaction:
                pass
            return bool(transaction.actions) and condition.damage.is_found
        return False

    def _log_repair(self, visit: Visit) -> Event | None:
        files = int(visit.has_settled) + len(visit.of(steps.Keep, steps.CopyDraft))
        files += sum(len(outcome.files) for outcome in visit.outcomes)
        copied = sum(len(outcome.versions) for outcome in visit.of(steps.CopyVersions))
        if not (files or copied):
            return None
        is_success = not any(outcome.problems for outcome in visit.outcomes)
        root, object_id = self.pair.target.root, visit.first.situation.id
        with begin(root, object_id, settle=False) as transaction, transaction.exclusive():
            # A removal that has come between must not find a log left in the object's place.
            if has_files(root.backend, transaction.path):
                repairing = Repairing(files, copied, self.pair.source.root.name)
                return transaction.log_event(repairing, is_success)
        return None


def _is_last(outcome: Outcome, dry_run: bool) -> bool:
    """A dry run ends once a wreck is mended, since what it needs after that cannot be foreseen."""
    has_failed = bool(outcome.problems) and not outcome.files
    is_mended = isinstance(outcome.step, steps.Mend) and not has_failed
    return dry_run and is_mended and outcome.sight.situation.is_wrecked


def _has_changed_things(outcome: Outcome) -> bool:
    if isinstance(outcome.step, steps.Mend):
        return bool(outcome.files)
    return isinstance(outcome.step, steps.Keep | steps.DropDraft | steps.CarryOut)
