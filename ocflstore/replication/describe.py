"""The words for what a visit did or would do. `waiting.py` has those for each `Wait`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..model.digests import FIXITY_ALGORITHMS
from ..model.display import count, few, shell_word
from ..model.errors import (
    ConflictError,
    CorruptObjectError,
    DivergedError,
    HeldError,
    OcflStoreError,
    RefusedError,
)
from ..model.findings import DAMAGED_CONTENT, HEALED, Finding
from ..model.inventory import INVENTORY, MUTABLE_HEAD, Inventory
from ..model.removal import Removal, in_words
from ..model.types import JobStatus
from ..root.removals import damaged_line
from . import side_files, steps, waiting
from .apply import Outcome
from .hold_exchange import HoldExchange
from .records import Exchange
from .state import Relation
from .steps import Reason
from .visit import Visit, Visitor

BY_SIZE = "what the target had was compared by size, not read"


class Description(NamedTuple):
    status: JobStatus
    message: str = ""
    error: str | None = None
    findings: Sequence[Finding] = ()
    versions: Sequence[str] = ()
    written: int = 0


def _warning(code: str, message: str, path: str | None = None) -> Finding:
    return Finding(code, "warning", message, path)


def _failed(error: OcflStoreError, findings: Sequence[Finding]) -> Description:
    return Description("failed", str(error), error.code, (*findings, *error.findings))


def _with_totals(visit: Visit, description: Description) -> Description:
    versions = [version for outcome in visit.outcomes for version in outcome.versions]
    written = sum(outcome.written for outcome in visit.outcomes)
    return description._replace(versions=versions, written=written)


# A sync.


def of_sync(visit: Visit, visitor: Visitor) -> Description:
    findings = [item for outcome in visit.outcomes for item in _of_sync_step(outcome, visitor)]
    findings += _about_source(visit)
    if problems := [text for outcome in visit.outcomes for text in outcome.problems]:
        message = f"the target's copy is damaged, and was not healed: {few(problems, '; ')}"
        return _failed(CorruptObjectError(message), findings)
    done = _sync_done(visit)._replace(findings=findings)
    if (wait := visit.wait) is None:
        return _with_totals(visit, done)
    return _with_totals(visit, _sync_waiting(wait, visit, visitor, done))


def _sync_done(visit: Visit) -> Description:
    if visit.removals:
        return Description("removed", in_words(visit.removals))
    if visit.of(steps.CopyDraft, steps.DropDraft):
        return Description("copied", "its draft")
    is_copied = any(each.files or each.versions for each in visit.outcomes)
    return Description(
        "copied" if is_copied else "unchanged", BY_SIZE if visit.first.target.own else ""
    )


def _sync_waiting(
    wait: steps.Wait, visit: Visit, visitor: Visitor, done: Description
) -> Description:
    seen, aim = visit.last.situation, visitor.pair.aim
    text = waiting.text_of(wait, visit.last, visitor.pair)

    def warned(status: JobStatus, code: str, message: str = "") -> Description:
        path = MUTABLE_HEAD if wait.reason is Reason.DRAFT_AHEAD else None
        return Description(status, message, None, (*done.findings, _warning(code, text, path)))

    match wait.reason:
        case Reason.NOT_ASKED:
            return warned("pending", "removal-pending")
        case Reason.HELD:
            error = HeldError.code if aim.applies_removals else None
            return warned("pending", "removal-pending")._replace(error=error)
        case Reason.OWN_VERSIONS if seen.source.copy and not wait.lines[0].ends_object:
            return _failed(DivergedError(text), done.findings)
        case reason if reason in steps.FOR_A_PERSON:
            error = RefusedError.code if aim.applies_removals else None
            return warned("pending", "removal-pending")._replace(error=error)
        case Reason.NO_SUCCESSOR if visitor.dry_run and _will_be_copied(wait, visit, visitor):
            return Description("removed", in_words(wait.lines), None, done.findings)
        case Reason.TAKEN_DOWN | Reason.SOURCE_STALE:
            is_takedown = any(line.is_takedown for line in wait.lines)
            return warned("removed", "taken-down" if is_takedown else "removal-pending")
        case Reason.ONLY_IN_TARGET:
            return warned("extra", "only-in-target")
        case Reason.AHEAD | Reason.DRAFT_AHEAD:
            is_ahead = wait.reason is Reason.AHEAD
            message = "the target has later versions than the source" if is_ahead else done.message
            status = "ahead" if done.status == "unchanged" else done.status
            return warned(status, "target-ahead", message)
        case _:
            return _failed(_error_of(wait, visit, text), done.findings)


def _will_be_copied(wait: steps.Wait, visit: Visit, visitor: Visitor) -> bool:
    return not visitor.pair.aim.is_named and wait.names[0] in visit.last.source.relatives


def _error_of(wait: steps.Wait, visit: Visit, text: str) -> OcflStoreError:
    match wait.reason:
        case Reason.DIVERGED | Reason.DRAFT_DIVERGED:
            return DivergedError(text)
        case Reason.NO_SUCCESSOR:
            return ConflictError(text)
        case Reason.SOURCE_RECORD_DAMAGED:
            return CorruptObjectError(text, findings=visit.last.source.record_damage)
        case Reason.HOLDS_DAMAGED:
            return CorruptObjectError(text, findings=visit.last.hold_damage)
        case Reason.TARGET_RECORD_DAMAGED:
            return CorruptObjectError(text, findings=visit.last.target.record_damage)
        case _:
            return CorruptObjectError(text)


def _of_sync_step(outcome: Outcome, visitor: Visitor) -> Iterator[Finding]:
    step, sight = outcome.step, outcome.sight
    yield from outcome.findings
    if isinstance(step, steps.Mend | steps.Retire):
        verb = "would be" if visitor.dry_run else "was"
        whose = f"copy in {step.route.id!r}" if isinstance(step, steps.Retire) else "copy"
        message = f"the target's {whose} was lost or damaged, and {verb} written again"
        yield from (_warning(HEALED, message, name) for name in outcome.files)
    if isinstance(step, steps.CopyVersions) and sight.source.own:
        yield from unchecked_fixity(sight.source.own.inventory)
        if step.brings_back:
            yield _warning("taken-down", f"this undoes {in_words(step.brings_back)}")
        elif step.undoes:
            yield _warning("stored-again", f"this is copied again after {in_words(step.undoes)}")


def unchecked_fixity(inventory: Inventory) -> Iterator[Finding]:
    for name in sorted(inventory.fixity.keys() - set(FIXITY_ALGORITHMS)):
        message = f"the fixity algorithm {name!r} is not OCFL's, and was copied without a check"
        yield _warning("E056", message, INVENTORY)


def _about_source(visit: Visit) -> Iterator[Finding]:
    """What the comparison has shown of the source's own copy."""
    sight = visit.first
    source, target = sight.source.own, sight.target.own
    if not (source and target) or sight.situation.relation is Relation.DIVERGED or visit.removals:
        return
    if not any(outcome.problems for outcome in visit.outcomes):
        healed = {name for outcome in visit.of(steps.Mend) for name in outcome.files}
        message = "the source's copy is lost or damaged; 'repair' the source from the target"
        names = sorted(sight.damage.in_source - healed) if _has_read_suspects(visit) else []
        yield from (_warning(DAMAGED_CONTENT, message, name) for name in names)
    longer = side_files.longer_logs(source.side_files, target.side_files)
    message = "this log is longer in the target, so the source may have lost its end"
    yield from (_warning("target-ahead", message, n) for n in longer if n not in sight.side_files)
    if visit.wait and visit.wait.reason is Reason.AHEAD and source.has_draft_files:
        message = "the source's draft does not follow the target's versions, and was not copied"
        yield _warning("mutable-head", message, MUTABLE_HEAD)


def _has_read_suspects(visit: Visit) -> bool:
    return bool(visit.of(steps.Mend)) or not visit.first.damage.is_found


# A repair.


def of_repair(visit: Visit, visitor: Visitor, unusable: str = "") -> Description:
    """`unusable` says why the replica's copy could not be read."""
    assert visit.condition
    found, wait = visit.condition.found, visit.wait
    restored = ["an interrupted write"] if visit.has_settled else []
    restored += (name for outcome in visit.outcomes for name in _restored_by(outcome))
    done = [f"restored {few(restored)}"] if restored else []
    notes = [item for outcome in visit.outcomes for item in _of_repair_step(outcome)]
    problems = [unusable] if unusable else []
    if wait:
        text = waiting.text_of(wait, visit.last, visitor.pair)
        if wait.reason is Reason.SOURCE_STALE and found is None:
            return Description("removed", in_words(wait.lines))
        if error := _repair_error(wait, visit, visitor, "; ".join([*done, text])):
            return _failed(error, notes)
        if wait.lines:
            notes.append(_warning("removal-pending", text))
    harm = [text for outcome in visit.outcomes for text in outcome.problems]
    is_foreseen_valid = visitor.dry_run and bool(restored) and not (problems or harm)
    if found and visit.condition.is_invalid and not is_foreseen_valid:
        message = "; ".join(
            filter(None, [*done, few(problems + harm, "; "), "it is still invalid"])
        )
        failure = Description("failed", message, CorruptObjectError.code, (*notes, *found.findings))
        return _with_totals(visit, failure)
    if reconciled := visit.of(steps.Reconcile):
        return _of_reconciliation(reconciled[0], visitor, notes)
    cold = ["its archived content was not read"] if found and found.archived else []
    message = "; ".join([*done, *cold, *problems])
    return _with_totals(visit, Description("repaired" if done else "sound", message, None, notes))


def _repair_error(
    wait: steps.Wait, visit: Visit, visitor: Visitor, text: str
) -> OcflStoreError | None:
    """None if this root's copy is as it should be, so that its validity is what counts."""
    seen = visit.last.situation
    match wait.reason:
        case Reason.TAKEN_DOWN | Reason.OWN_MATERIAL if seen.relation is Relation.DIVERGED:
            return RefusedError(text) if visitor.pair.aim.reconciles else DivergedError(text)
        case Reason.NOT_ASKED | Reason.HELD | Reason.SOURCE_STALE | Reason.TAKEN_DOWN:
            return None
        case _:
            return _error_of(wait, visit, text)


def _restored_by(outcome: Outcome) -> list[str]:
    match outcome.step:
        case steps.Keep():
            return ["its standing in the removal record"]
        case steps.CopyDraft():
            return ["its draft"]
        case steps.Reconcile():
            return []
        case _:
            return [*outcome.files, *outcome.versions]


def _of_repair_step(outcome: Outcome) -> Iterator[Finding]:
    match outcome.step:
        case steps.Keep(lines):
            yield _warning("taken-down", f"this undoes {in_words(lines)}")
        case steps.CopyVersions(undoes, brings_back) if undoes or brings_back:
            lines = tuple(dict.fromkeys((*undoes, *brings_back)))
            yield _warning("taken-down", f"this undoes {in_words(lines)}")


def _of_reconciliation(outcome: Outcome, visitor: Visitor, notes: list[Finding]) -> Description:
    source, target = outcome.sight.source.own, outcome.sight.target.own
    assert source and target
    theirs, ours = source.inventory, target.inventory
    moves = [f"{old} is now {new}" for new, old in outcome.versions.items()]
    parts = [f"took the replica's history up to {theirs.head}", few(moves, "; ")]
    if outcome.files:
        root = shell_word(visitor.pair.target.root.backend.location)
        words = " ".join(map(shell_word, (ours.id, theirs.head, *outcome.files[:10])))
        which = (
            "the first ten back ('diff' lists the others)" if outcome.files[10:] else "them back"
        )
        message = (
            f"the head lacks {count(len(outcome.files), 'file')} that the replica had added or "
            f"changed: {few([repr(name) for name in outcome.files])}. "
            f"To bring {which}: ocflstore revert --root {root} -- {words}"
        )
        notes = [*notes, _warning("not-in-head", message)]
    message = "; ".join(filter(None, parts))
    return Description("reconciled", message, None, notes, list(outcome.versions))


# The record.


def _of_holds(done: HoldExchange) -> Iterator[Finding]:
    yield from (item._replace(severity="warning") for item in done.damaged_in_source)
    for item in done.damaged_in_target:
        yield _warning(item.code, f"in the target, {item.message}", item.path)
    if done.untold:
        message = (
            f"the target has holds that the source lacks, and could not be given: {done.untold}. "
            "'repair' the source from the target"
        )
        yield _warning("record-behind", message)


def of_exchange(done: Exchange, unheard: Sequence[Removal]) -> Iterator[Finding]:
    for shard, number in done.damaged_in_source:
        yield damaged_line(shard, number)._replace(severity="warning")
    for shard, number in done.damaged_in_target:
        yield _warning(
            "record-damaged", f"in the target, {damaged_line(shard, number).message}", shard
        )
    yield from _of_holds(done.holds)
    if unheard:
        message = (
            f"the target's removal record has {count(len(unheard), 'line')} that the source's "
            f"lacks, such as {unheard[0].in_words()}; 'repair' the source from the target"
        )
        is_urgent = any(line.is_takedown for line in unheard)
        yield Finding("record-behind", "warning" if is_urgent else "note", message)
