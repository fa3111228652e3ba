"""The one judgement of an archive's health. It is pure, and all that shows health only draws it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, NamedTuple

from .facts import Case, CopyFacts, Evidence, Harm, Names, Relation, RootFacts, Survey

Verdict = Literal["good", "due", "attention"]
Level = Literal["due", "attention"]


class Code(StrEnum):
    """In the order in which concerns are shown, and in which their advice is best followed."""

    UNREACHABLE = "unreachable"
    LOST = "lost"
    RECORD_DAMAGED = "record-damaged"
    JOURNAL_DAMAGED = "journal-damaged"
    JOURNAL_UNMARKED = "journal-unmarked"
    VANISHED = "vanished"
    DAMAGED = "damaged"
    AHEAD = "ahead"
    DIVERGED = "diverged"
    REMOVAL_WAITS = "removal-waits"
    REMOVAL_UNHEARD = "removal-unheard"
    REMOVAL_UNDONE = "removal-undone"
    UNREADABLE = "unreadable"
    LATER_OCFL = "later-ocfl"
    MISPLACED = "misplaced"
    STRAY = "stray"
    ROOT_FAULT = "root-fault"
    TOO_FEW_COPIES = "too-few-copies"
    BEHIND = "behind"
    DRAFT_AHEAD = "draft-ahead"
    UNCHECKED = "unchecked"
    UNSCANNED = "unscanned"
    COLD = "cold"


_ONLY_DUE = (Code.BEHIND, Code.DRAFT_AHEAD, Code.UNCHECKED, Code.UNSCANNED, Code.COLD)
_PLAIN_HARMS = {
    Harm.REMOVAL_UNDONE: Code.REMOVAL_UNDONE,
    Harm.STRAY_FILES: Code.STRAY,
    Harm.UNREADABLE: Code.UNREADABLE,
    Harm.LATER_OCFL: Code.LATER_OCFL,
}


class Issue(NamedTuple):
    """What is wrong with one object in one copy. Copies are given by their numbers."""

    code: Code
    copy: int
    others: tuple[int, ...] = ()
    """The copies that can put it right."""


@dataclass
class Matter:
    """All issues with one code in one copy. `advice.py` makes a `Concern` of it."""

    code: Code
    copy: int | None
    """None if it is about the archive as a whole."""
    names: Names = field(default_factory=Names)
    routes: set[tuple[int, int]] = field(default_factory=set)
    """Each copy that needs something, with a copy that may have it."""
    copies: set[int] = field(default_factory=set)
    places: set[str] = field(default_factory=set)
    """Of the copies that were not looked at, and had what is lacking."""

    @property
    def level(self) -> Level:
        return "due" if self.code in _ONLY_DUE else "attention"


def verdict_of(levels: list[Level]) -> Verdict:
    return "attention" if "attention" in levels else "due" if levels else "good"


def judge(survey: Survey) -> list[Matter]:
    matters: dict[tuple[Code, int | None], Matter] = {}

    def add(issues: list[Issue], names: Names, place: str | None = None) -> None:
        counted = set()
        for code, copy, others in issues:
            key = (code, None if code in (Code.LOST, Code.TOO_FEW_COPIES) else copy)
            matter = matters.setdefault(key, Matter(*key))
            if key not in counted:
                counted.add(key)
                matter.names.join(names)
            matter.copies.add(copy)
            matter.routes.update((copy, other) for other in others)
            matter.places.update([place] if place else [])

    has_several = survey.min_copies > 1
    for case, names in survey.cases.items():
        issues = list(issues_of(case))
        if has_several and is_below(case, survey.min_copies):
            issues.append(Issue(Code.TOO_FEW_COPIES, 0))
        add(issues, names, case.known_in)
    for number, root in enumerate(survey.roots):
        is_due = (Code.UNCHECKED, number) in matters
        has_strays = (Code.STRAY, number) in matters
        for issue, listed in _of_root(number, root, len(survey.roots), is_due, has_strays):
            add([issue], Names.of(list(listed)))
    if survey.unreachable:
        matters[Code.UNREACHABLE, None] = Matter(
            Code.UNREACHABLE, None, Names.of([*survey.unreachable])
        )
    order = list(Code)
    return sorted(matters.values(), key=lambda each: (order.index(each.code), each.copy or 0))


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


def issues_of(case: Case) -> Iterator[Issue]:
    own = case.copies[0]
    if own.awaits is not None:
        yield Issue(Code.REMOVAL_WAITS, 0, (own.awaits,))
        return
    for number, copy in enumerate(case.copies):
        if copy.awaits is not None:
            yield Issue(Code.REMOVAL_WAITS, number, (copy.awaits,))
            continue
        if issue := _of_harm(case, number) or _of_lack(case, number):
            yield issue
        if copy.relation is Relation.DIVERGED:
            yield Issue(Code.DIVERGED, number)
        if copy.is_there and not copy.harm and copy.evidence is not Evidence.CURRENT:
            yield Issue(Code.COLD if copy.evidence is Evidence.COLD else Code.UNCHECKED, number)


def _of_harm(case: Case, number: int) -> Issue | None:
    copy = case.copies[number]
    if copy.harm is None:
        return None
    if copy.harm in _PLAIN_HARMS:
        return Issue(_PLAIN_HARMS[copy.harm], number)
    if copy.harm is Harm.REWRITTEN:
        is_disputed = any(each.relation is Relation.DIVERGED for each in case.copies)
        return None if is_disputed else Issue(Code.LOST, number)
    return _restoring(Code.VANISHED if copy.harm is Harm.GONE else Code.DAMAGED, case, number)


def _of_lack(case: Case, number: int) -> Issue | None:
    """For a copy that is not known to have lost anything."""
    own, copy = case.copies[0], case.copies[number]
    if copy.harm:
        return None
    if number == 0:
        is_wanted = case.known_in or any(x.is_there and x.awaits is None for x in case.copies)
        if not own.is_there:
            return _restoring(Code.VANISHED, case, 0) if is_wanted else None
        return _restoring(Code.AHEAD, case, 0) if own.lacks else None
    if copy.relation in (Relation.BEHIND, Relation.MISSING):
        return None if own.harm else Issue(Code.BEHIND, number)
    is_draft_ahead = copy.relation is Relation.CURRENT and copy.has_draft and not own.has_draft
    return Issue(Code.DRAFT_AHEAD, number) if is_draft_ahead and not own.harm else None


def _restoring(code: Code, case: Case, number: int) -> Issue:
    """It is lost if no copy is known to have all of it, though their sound parts may yet add up."""
    copy = case.copies[number]
    holders = {n: each for n, each in enumerate(case.copies) if n != number and each.is_there}
    donors = tuple(n for n, each in holders.items() if _can_restore(each, copy))
    return Issue(code, number, donors) if donors else Issue(Code.LOST, number, tuple(holders))


def _can_restore(donor: CopyFacts, copy: CopyFacts) -> bool:
    if donor.harm not in (None, Harm.STRAY_FILES) or donor.lacks:
        return False
    if donor.awaits is not None:  # It can give single files, but not what was removed.
        return copy.is_there and not copy.lacks
    return donor.has_draft or not (copy.has_draft or copy.harm is Harm.DRAFT_LOST)


def _of_root(
    number: int, root: RootFacts, copies: int, is_due: bool, has_strays: bool
) -> Iterator[tuple[Issue, tuple[str, ...]]]:
    """`is_due` and `has_strays` say whether its objects have already called for that advice."""
    others = tuple(other for other in range(copies) if other != number)
    is_explained = bool(root.strays)
    faults = tuple(dict.fromkeys(each.path or "." for each in root.faults))
    found = {
        Issue(Code.LOST, number, others): root.wrecks,
        Issue(Code.RECORD_DAMAGED, number, root.record.donors): root.record.names,
        Issue(Code.JOURNAL_DAMAGED, number, root.journal.donors): root.journal.names,
        Issue(Code.JOURNAL_UNMARKED, number): (root.name,) if root.has_lost_marker else (),
        Issue(Code.REMOVAL_UNHEARD, number): root.unheard,
        Issue(Code.UNREADABLE, number): root.unlisted,
        Issue(Code.MISPLACED, number): root.misplaced,
        Issue(Code.STRAY, number): () if has_strays else root.strays,
        Issue(Code.ROOT_FAULT, number): () if is_explained else faults,
        Issue(Code.UNSCANNED, number): () if root.is_scanned or is_due else (root.name,),
    }
    return ((issue, names) for issue, names in found.items() if names)
