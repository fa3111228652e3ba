"""The one decision between two copies, for `sync`, `repair` and `status`. It is pure.

It asks in turn what the target has yet to undergo, what the source has yet to undergo, and what
there is to copy. After a step that changes the target's history or record, the caller asks again.
"""

from itertools import dropwhile

from ..model.lineage import Route
from . import drafts
from .evidence import Evidence
from .state import Aim, CopyState, Relation, Situation
from .steps import (
    Adopt,
    CopyDraft,
    CopySideFiles,
    CopyVersions,
    DropDraft,
    Keep,
    Lines,
    Mend,
    Park,
    Purge,
    Reason,
    Reconcile,
    Retire,
    Step,
    Wait,
)


def decide(seen: Situation, aim: Aim) -> list[Step]:
    facts = Evidence(seen)
    if seen.is_wrecked:
        return _for_wreck(seen, aim, facts)
    mending: list[Step] = [Mend()] if seen.is_damaged else []
    if aim.undoes_removals and (kept := facts.outlived()):
        return [*mending, Keep(kept)]
    if removal := _removal(seen, aim, facts):
        return [*mending, removal] if aim.is_repair else [removal]
    if seen.source.copy is None:
        return mending if aim.is_repair or not seen.target.copy else [Wait(Reason.ONLY_IN_TARGET)]
    if seen.relation is Relation.DIVERGED:
        return [*mending, _for_diverged(seen, aim, facts)]
    copying = _copying(seen, seen.source.copy, aim, facts)
    content = [step for step in copying if isinstance(step, CopyVersions | CopyDraft)]
    # Naming an object restores its versions. A draft alone could not be recorded as restored.
    is_restored = aim.is_named and (content != [CopyDraft()] or seen.target.is_record_damaged)
    if content and not is_restored and (wait := _held_back(seen, aim, facts)):
        return [*mending, wait]
    return mending + copying


def _for_wreck(seen: Situation, aim: Aim, facts: Evidence) -> list[Step]:
    """Its inventories are lost, and the source's may be from before a removal."""
    if not aim.is_repair:
        return [Wait(Reason.TARGET_WRECKED)]
    if aim.is_named or seen.source.copy is None:
        return [Mend()]
    history = seen.source.copy.history
    if seen.target.is_record_damaged:
        return [Mend(frozenset(history)), Wait(Reason.TARGET_RECORD_DAMAGED)]
    if lines := facts.takedowns_undone():
        return [Mend(frozenset(history)), Wait(Reason.LOST_SINCE, lines)]
    if lines := facts.covering(seen.source):
        gone = {digest for line in lines for digest in line.earlier}
        barred = dropwhile(lambda digest: digest not in gone, history)
        return [Mend(frozenset(barred)), Wait(Reason.LOST_SINCE, lines)]
    return [Mend()]


# What the target has yet to undergo.


def _removal(seen: Situation, aim: Aim, facts: Evidence) -> Step | None:
    step: Step
    if lines := facts.pending():
        route = facts.route(seen.target, seen.source)
        step = _carrying_out(seen, facts, route) if route else _unexplained(seen, facts, lines)
        lines = route.lines if route else facts.following(seen.target)
    elif lines := facts.ending_draft(seen.target, seen.source):
        step = DropDraft(lines)
    elif wait := _own_material(seen, facts):
        step, lines = wait, wait.lines
    else:
        return None
    is_destructive = facts.would_destroy(lines)
    is_held = is_destructive and bool(seen.holds)
    if aim.is_repair:
        lines = tuple(dict.fromkeys((*lines, *facts.material(seen.target, seen.source))))
        is_shared = any(line.is_shared for line in lines)
        reason = Reason.HELD if is_held else Reason.NOT_ASKED
        return Wait(reason, lines) if is_shared and not aim.reconciles else None
    if is_held:
        return Wait(Reason.HELD, lines)
    if contested := facts.contested():
        return Wait(Reason.CONTESTED, contested)
    needs_person = isinstance(step, Wait) and step.reason is not Reason.NO_SUCCESSOR
    if not (aim.applies_removals or needs_person):
        return Wait(Reason.NOT_ASKED, lines)
    if is_destructive and seen.are_holds_damaged and not needs_person:
        return Wait(Reason.HOLDS_DAMAGED, lines)
    return Wait(Reason.SOURCE_RECORD_DAMAGED, lines) if seen.source.is_record_damaged else step


def _own_material(seen: Situation, facts: Evidence) -> Wait | None:
    material = facts.material(seen.target, seen.source)
    paths = sorted({path for each in material.values() for path in each})
    return Wait(Reason.OWN_MATERIAL, tuple(material), tuple(paths)) if material else None


def _unexplained(seen: Situation, facts: Evidence, lines: Lines) -> Wait:
    """The removals do not lead from the target's head to anything that the source has."""
    if facts.has_own_rewrite():  # its versions may then be the source's, with other digests
        return _own_material(seen, facts) or Wait(Reason.UNEXPLAINED, facts.following(seen.target))
    known = facts.known_versions(lines)
    if seen.target.copy and known < len(seen.target.copy.history):
        return Wait(Reason.OWN_VERSIONS, facts.following(seen.target), versions=known)
    return Wait(Reason.UNEXPLAINED, facts.following(seen.target))


def _carrying_out(seen: Situation, facts: Evidence, route: Route) -> Step:
    draft = seen.target.copy and seen.target.copy.draft
    heir = seen.source.copy if route.id == seen.id else seen.source.relatives.get(route.id or "")
    if draft and not (route.id is None and draft.is_as_synced):
        lines = route.lines + facts.unheard_of_lineage(seen.target)
        if not drafts.has_ended(draft, heir or CopyState(()), lines):
            return Wait(Reason.OWN_DRAFT, route.lines)
    if route.id is None:
        return Purge(route)
    if route.id == seen.id:
        if facts.takedowns_undone():
            return _own_material(seen, facts) or Wait(Reason.UNEXPLAINED, route.lines)
        return Adopt(route)
    successor = seen.target.relatives.get(route.id)
    first = route.lines[0]
    needed = {route.digest, *(heir.history[-1:] if heir and draft else ())}
    if successor and needed.issubset(successor.history):
        return Retire(route)
    is_leaving = successor and facts.lineage.covering(route.id, successor.history[-1:])
    if is_leaving and not draft and first.new_id and first.new_id not in seen.target.relatives:
        return Park(first)
    return Wait(Reason.NO_SUCCESSOR, route.lines, (route.id,))


# What the source has yet to undergo.


def _held_back(seen: Situation, aim: Aim, facts: Evidence) -> Wait | None:
    source, target = seen.source, seen.target
    if target.is_record_damaged:
        return Wait(Reason.TARGET_RECORD_DAMAGED)
    takedowns, route = facts.takedowns_undone(), facts.route(source, target)
    # A sync gives a replica again what was only purged or rolled back there, since that is how a
    # diverged copy is replaced.
    is_renamed = any(line.new_id in target.relatives for line in facts.following(source))
    is_meant = aim.is_repair or is_renamed or facts.ignored_by(source)
    stale = (facts.covering(source) if is_meant else ()) or facts.ending_draft(source, target)
    if not (takedowns or stale):
        return None
    if (
        aim.is_repair
        and route
        and route.id not in (None, seen.id, *source.relatives, *target.relatives)
    ):
        return Wait(Reason.SUCCESSOR_LOST, route.lines, (route.id or "",))
    if aim.is_repair and route:
        return Wait(Reason.SOURCE_STALE, route.lines)
    if aim.is_repair and target.copy is None:
        return Wait(Reason.LOST_SINCE, takedowns or stale)
    return Wait(Reason.TAKEN_DOWN, takedowns) if takedowns else Wait(Reason.SOURCE_STALE, stale)


def _for_diverged(seen: Situation, aim: Aim, facts: Evidence) -> Step:
    source, target = seen.source, seen.target
    takedowns, route = facts.takedowns_undone(), facts.route(source, target)
    if takedowns and not (route and aim.is_repair):
        return Wait(Reason.TAKEN_DOWN, takedowns)
    if route and (takedowns or route.id == seen.id or not aim.reconciles):
        return Wait(Reason.SOURCE_STALE, route.lines)
    if not aim.reconciles:
        return Wait(Reason.DIVERGED)
    if lines := facts.takedowns_undone(reverse=True):
        return Wait(Reason.OWN_MATERIAL, lines)
    if source.is_record_damaged:
        return Wait(Reason.SOURCE_RECORD_DAMAGED)
    return Wait(Reason.TARGET_RECORD_DAMAGED) if target.is_record_damaged else Reconcile()


# Copies that no removal stands between.


def _copying(seen: Situation, theirs: CopyState, aim: Aim, facts: Evidence) -> list[Step]:
    ours = seen.target.copy
    side_files: list[Step] = [CopySideFiles()] if seen.lacks_side_files else []
    if seen.relation is Relation.AHEAD:
        return side_files if aim.is_repair else [*side_files, Wait(Reason.AHEAD)]
    draft = ours.draft if ours else None
    steps: list[Step] = []
    if seen.relation is Relation.BEHIND:
        if draft and not drafts.has_ended(draft, theirs):
            return [Wait(Reason.DRAFT_DIVERGED)]
        steps.append(CopyVersions(facts.covering(seen.source), facts.takedowns_undone()))
        draft = None  # copying the versions removes it
    if aim.is_repair:
        steps += drafts.restoring(theirs.draft, draft, ours)
    else:
        steps += drafts.following(theirs, draft)
    if Wait(Reason.DRAFT_AHEAD) in steps:
        return side_files + steps
    # The logs come last, since they tell how the target's draft has ended.
    return steps if any(isinstance(step, Wait) for step in steps) else steps + side_files
