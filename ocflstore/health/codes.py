"""The kinds of concern."""

from enum import StrEnum


class Code(StrEnum):
    """In the order in which concerns are shown, and in which their advice is best followed."""

    UNREACHABLE = "unreachable"
    LAYOUT_UNUSABLE = "layout-unusable"
    RECORD_DAMAGED = "record-damaged"
    REMOVAL_WAITS = "removal-waits"
    LOST = "lost"
    RECORD_LOST = "record-lost"
    JOURNAL_LOST = "journal-lost"
    JOURNAL_DAMAGED = "journal-damaged"
    JOURNAL_UNMARKED = "journal-unmarked"
    VANISHED = "vanished"
    DAMAGED = "damaged"
    AHEAD = "ahead"
    DIVERGED = "diverged"
    DRAFTS_DIFFER = "drafts-differ"
    REMOVAL_UNDECIDED = "removal-undecided"
    REMOVAL_HELD = "removal-held"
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
    NIGHT_MISSED = "night-missed"


ONLY_DUE = (
    Code.BEHIND,
    Code.DRAFT_AHEAD,
    Code.UNCHECKED,
    Code.UNSCANNED,
    Code.COLD,
    Code.NIGHT_MISSED,
)
