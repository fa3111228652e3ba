"""The one judgement of an archive's health. It is pure, and all that shows health only draws it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from .codes import ONLY_DUE, Code
from .facts import Gaps, Names, RootFacts, Survey
from .issues import Issue, is_below, issues_of

Verdict = Literal["good", "due", "attention"]
Level = Literal["due", "attention"]

_OF_THE_ARCHIVE = (Code.UNREACHABLE, Code.LOST, Code.TOO_FEW_COPIES, Code.NIGHT_MISSED)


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
        return "due" if self.code in ONLY_DUE else "attention"


class _Matters(dict[tuple[Code, int | None], Matter]):
    def add(self, issues: list[Issue], names: Names, place: str | None = None) -> None:
        """These are all about the same objects, which count once in each matter."""
        counted = set()
        for code, copy, others in issues:
            key = (code, None if code in _OF_THE_ARCHIVE else copy)
            matter = self.setdefault(key, Matter(*key))
            if key not in counted:
                counted.add(key)
                matter.names.join(names)
            matter.copies.add(copy)
            matter.routes.update((copy, other) for other in others)
            if place:
                matter.places.add(place)


def verdict_of(levels: list[Level]) -> Verdict:
    return "attention" if "attention" in levels else "due" if levels else "good"


def judge(survey: Survey) -> list[Matter]:
    matters = _Matters()
    is_record_lost = any(root.record.names and not root.record.donors for root in survey.roots)
    for case, names in survey.cases.items():
        issues = issues_of(case, is_record_lost=is_record_lost)
        if survey.min_copies > 1 and is_below(case, survey.min_copies):
            issues.append(Issue(Code.TOO_FEW_COPIES, 0))
        matters.add(issues, names, case.known_in)
    is_held_up = any(case.is_held_up_by_record for case in survey.cases)
    is_unexplained = is_held_up and not any(root.record.names for root in survey.roots)
    for number, root in enumerate(survey.roots):
        if is_unexplained:  # An audit's walk finds the damage.
            root = root._replace(is_scanned=False)
        codes = {code for code, copy in matters if copy == number}
        for issue, listed in _of_root(number, root, len(survey.roots), codes):
            matters.add([issue], Names.of(list(listed)))
    if survey.unreachable:
        matters.add([Issue(Code.UNREACHABLE, 0)], Names.of([*survey.unreachable]))
    if survey.missed_night:
        matters.add([Issue(Code.NIGHT_MISSED, 0)], Names.of([survey.missed_night.root]))
    order = list(Code)
    return sorted(matters.values(), key=lambda each: (order.index(each.code), each.copy or 0))


def _of_root(
    number: int, root: RootFacts, copies: int, codes: set[Code]
) -> Iterator[tuple[Issue, tuple[str, ...]]]:
    """`codes` are those that its objects have given it, whose advice need not be repeated."""

    def of_gaps(gaps: Gaps, mendable: Code, lost: Code) -> Issue:
        return Issue(mendable if gaps.donors else lost, number, gaps.donors)

    others = tuple(other for other in range(copies) if other != number)
    faults = tuple(dict.fromkeys(each.path or "." for each in root.faults))
    strays = tuple(stray.path for stray in root.strays if not stray.is_parent)
    # OCFL lets a root do without a layout, as long as nothing new is to be placed in it.
    needs_layout = faults or not codes.isdisjoint((Code.BEHIND, Code.VANISHED))
    is_unusable = bool(root.layout_problem and needs_layout)
    is_walked = root.is_scanned or Code.UNCHECKED in codes
    found = {
        Issue(Code.LAYOUT_UNUSABLE, number): (root.name,) if is_unusable else (),
        Issue(Code.LOST, number, others): root.wrecks,
        of_gaps(root.record, Code.RECORD_DAMAGED, Code.RECORD_LOST): root.record.names,
        of_gaps(root.journal, Code.JOURNAL_DAMAGED, Code.JOURNAL_LOST): root.journal.names,
        Issue(Code.JOURNAL_UNMARKED, number): (root.name,) if root.has_lost_marker else (),
        Issue(Code.REMOVAL_UNHEARD, number): root.unheard,
        Issue(Code.UNREADABLE, number): root.unlisted,
        Issue(Code.MISPLACED, number): root.misplaced,
        Issue(Code.STRAY, number): () if Code.STRAY in codes else strays,
        Issue(Code.ROOT_FAULT, number): () if strays or is_unusable else faults,
        Issue(Code.UNSCANNED, number): () if is_walked else (root.name,),
    }
    return ((issue, names) for issue, names in found.items() if names)
