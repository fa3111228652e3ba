"""What is wrong with one object, in which copy, and which other copy can put it right."""

from collections.abc import Iterator
from typing import NamedTuple

from .codes import Code
from .facts import Case, CopyFacts, Evidence, Harm, Job, Move, Obstacle, Relation

_PLAIN_HARMS = {
    Harm.REMOVAL_UNDONE: Code.REMOVAL_UNDONE,
    Harm.STRAY_FILES: Code.STRAY,
    Harm.UNREADABLE: Code.UNREADABLE,
    Harm.LATER_OCFL: Code.LATER_OCFL,
}
_LOSSES = (Harm.DAMAGED, Harm.GONE, Harm.DRAFT_LOST)


class Issue(NamedTuple):
    """Copies are given by their numbers."""

    code: Code
    copy: int
    others: tuple[int, ...] = ()
    """The copies that can put it right, or for a decision the one that it is at odds with."""


def is_below(case: Case, min_copies: int) -> bool:
    """An object that the root has lost always has too few good copies."""
    own, *replicas = case.copies
    if not own.is_there and (own.harm or case.known_in):
        return True
    holders = [each for each in replicas if each.is_there and each.awaits is None]
    if not (own.is_there or holders):
        return False
    current = (each for each in holders if each.relation in (Relation.CURRENT, Relation.EXTRA))
    return sum(each.is_there and not each.harm for each in (own, *current)) < min_copies


def issues_of(case: Case, *, is_record_lost: bool = False) -> list[Issue]:
    """A person is asked to decide only once no job can do anything more for the object.

    A damaged removal record holds jobs up until it is mended, or for good if `is_record_lost`.
    """
    stuck = {move: x for move, x in case.stuck if x is not Obstacle.RECORD or is_record_lost}
    doable: list[Issue] = []
    undecided: list[Issue] = []
    for issue in _all_issues(case, stuck):
        moves = _moves(case, issue)
        free = tuple(other for other, move in moves.items() if move not in stuck)
        if free or not moves:
            doable.append(issue._replace(others=free) if moves else issue)
        else:
            undecided.append(_decision(issue, moves, stuck))
    if any(issue.others and issue.code is not Code.LOST for issue in doable):
        undecided = []
    return [*doable, *undecided, *_due_checks(case, doable)]


def _all_issues(case: Case, stuck: dict[Move, Obstacle]) -> Iterator[Issue]:
    waiting = {n: copy.awaits for n, copy in enumerate(case.copies) if copy.awaits is not None}
    yield from (Issue(Code.REMOVAL_WAITS, n, (source,)) for n, source in waiting.items())
    leaving = {n for n, source in waiting.items() if Move(Job.SYNC, source, n) not in stuck}
    if 0 in leaving:  # How the others stand to the root will only show afterwards.
        return
    for number, copy in enumerate(case.copies):
        if number in leaving:
            continue
        if copy.harm and (issue := _of_harm(case, number)):
            yield issue
        if number == 0:
            yield from _of_root(case)
        elif not (number in waiting or case.copies[0].harm in _LOSSES):
            yield from _of_replica(case, number, stuck)


def _due_checks(case: Case, issues: list[Issue]) -> Iterator[Issue]:
    """A copy that is about to undergo a removal is checked after that."""
    leaving = {issue.copy for issue in issues if issue.code is Code.REMOVAL_WAITS}
    for number, copy in enumerate(case.copies):
        is_due = copy.is_there and not copy.harm and copy.evidence is not Evidence.CURRENT
        if is_due and number not in leaving:
            yield Issue(Code.COLD if copy.evidence is Evidence.COLD else Code.UNCHECKED, number)


def _of_harm(case: Case, number: int) -> Issue | None:
    copy = case.copies[number]
    if copy.harm in _PLAIN_HARMS:
        return Issue(_PLAIN_HARMS[copy.harm], number)
    if copy.harm is Harm.UNTOLD:
        return Issue(Code.REMOVAL_WAITS, number, (0,))
    if copy.harm is Harm.REWRITTEN:
        is_disputed = any(each.relation is Relation.DIVERGED for each in case.copies)
        return None if is_disputed else Issue(Code.LOST, number)
    return _restoring(Code.VANISHED if copy.harm is Harm.GONE else Code.DAMAGED, case, number)


def _of_root(case: Case) -> Iterator[Issue]:
    """What it lacks, although it is not known to have lost anything."""
    own = case.copies[0]
    if own.harm or own.awaits is not None:
        return
    if own.is_there and own.lacks:
        yield _restoring(Code.AHEAD, case, 0)
    is_wanted = case.known_in or any(x.is_there and x.awaits is None for x in case.copies)
    if is_wanted and not own.is_there:
        yield _restoring(Code.VANISHED, case, 0)


def _of_replica(case: Case, number: int, stuck: dict[Move, Obstacle]) -> Iterator[Issue]:
    own, copy = case.copies[0], case.copies[number]
    if copy.relation is Relation.DIVERGED:
        if copy.harm not in _LOSSES:
            yield Issue(Code.DIVERGED, number, (0,))
        return
    if own.harm or (copy.harm and not copy.has_draft):
        return
    is_behind = copy.relation in (Relation.BEHIND, Relation.MISSING)
    has_own_draft = copy.has_draft and (is_behind or copy.is_ahead) and not own.lacks
    can_sync = Move(Job.SYNC, 0, number) not in stuck
    if has_own_draft and not can_sync and Move(Job.REPAIR, number, 0) not in stuck:
        if not copy.harm:
            yield Issue(Code.DRAFT_AHEAD, number, (0,))
    elif is_behind or has_own_draft:
        yield Issue(Code.BEHIND, number, (0,))


def _restoring(code: Code, case: Case, number: int) -> Issue:
    """It is lost if no copy is known to have all of it, though their sound parts may yet add up."""
    copy = case.copies[number]
    holders = {n: each for n, each in enumerate(case.copies) if n != number and each.is_there}
    donors = tuple(n for n, each in holders.items() if _can_restore(n, each, copy))
    if donors:
        return Issue(code, number, donors)
    of_removals = (Obstacle.RECORD, Obstacle.REMOVAL)
    barred = {
        move.source
        for move, obstacle in case.stuck
        if (move.job, move.target) == (Job.REPAIR, number) and obstacle in of_removals
    }
    if holders and barred >= holders.keys() and copy.harm is not Harm.DAMAGED:
        # A removal stands between, and that comes first.
        return Issue(code, number, tuple(holders))
    return Issue(Code.LOST, number, tuple(holders))


def _can_restore(number: int, donor: CopyFacts, copy: CopyFacts) -> bool:
    if donor.harm not in (None, Harm.STRAY_FILES) or donor.lacks:
        return False
    if copy.harm is Harm.DRAFT_LOST and not (donor.has_draft or copy.lacks):
        return False
    if copy.harm is Harm.DAMAGED:
        return number in copy.contained_in
    return donor.awaits is None and donor.relation is not Relation.DIVERGED


def _moves(case: Case, issue: Issue) -> dict[int, Move]:
    """For each of the other copies, the job that the advice would run between the two."""
    copy = issue.copy
    match issue.code:
        case Code.REMOVAL_WAITS | Code.BEHIND:
            return {other: Move(Job.SYNC, other, copy) for other in issue.others}
        case Code.VANISHED | Code.AHEAD:
            return {other: Move(Job.REPAIR, other, copy) for other in issue.others}
        case Code.DAMAGED if case.copies[copy].is_there and case.copies[copy].lacks:
            return {other: Move(Job.REPAIR, other, copy) for other in issue.others}
        case Code.DIVERGED:
            return {0: Move(Job.RECONCILE, copy, 0)}
        case _:
            return {}


def _decision(issue: Issue, moves: dict[int, Move], stuck: dict[Move, Obstacle]) -> Issue:
    if all(stuck[move] is Obstacle.SUCCESSOR for move in moves.values()):
        return issue._replace(others=())  # That object's own concern comes first.
    if any(stuck[move] is Obstacle.HOLD for move in moves.values()):
        return Issue(Code.REMOVAL_HELD, issue.copy, issue.others[:1])
    is_of_drafts = all(stuck[move] is Obstacle.DRAFT for move in moves.values())
    code = Code.DRAFTS_DIFFER if is_of_drafts else Code.REMOVAL_UNDECIDED
    return Issue(code, issue.copy, issue.others[:1])


def verified_copies(case: Case) -> list[int]:
    """Those that have all that the root has of the object, and that a check has found sound."""
    own = case.copies[0]
    return [
        number
        for number, copy in enumerate(case.copies)
        if own.is_there and own.awaits is None and copy.relation in (None, Relation.CURRENT)
        if copy.is_there and not copy.harm and copy.evidence is Evidence.CURRENT
    ]
