"""Making a concern of each of the verdict's matters: its words here, with its commands."""

from dataclasses import dataclass

from ..model.display import count, few
from ..model.inventory import LAYOUT_FILE
from .codes import Code
from .commands import Commands, command, once
from .facts import Survey
from .standing import shown_time
from .verdict import Level, Matter


@dataclass(frozen=True, kw_only=True)
class Concern:
    """One reason why the verdict is not `good`."""

    code: str
    level: Level
    count: int
    ids: tuple[str, ...]
    """The first 500. Where there is no identifier, a path or a root's name stands for it."""
    advice: tuple[str, ...]
    """Commands, to be run in this order. There is none if it takes a person's decision."""
    root: str | None
    """The copy that it is about, or None for the archive as a whole."""
    message: str
    remark: str = ""
    """What else a person should know before acting."""


_MESSAGES = {
    Code.UNREACHABLE: "{names} could not be seen.",
    Code.LOST: "Data may be lost: no copy at hand is known to have all of {objects}.",
    Code.LAYOUT_UNUSABLE: "The layout of {root} is unusable, so no object can be placed there.",
    Code.RECORD_DAMAGED: "The removal record of {root} is damaged, or has lost lines.",
    Code.RECORD_LOST: "The removal record of {root} has lost lines that no copy at hand has.",
    Code.JOURNAL_DAMAGED: "The journal of {root} is damaged, or has lost files.",
    Code.JOURNAL_LOST: "The journal of {root} has lost files that no copy at hand has.",
    Code.JOURNAL_UNMARKED: "{root} has lost the file that marks its journal.",
    Code.VANISHED: "{root} lacks {objects}, which {others} has.",
    Code.DAMAGED: "{root} has damage in {objects}.",
    Code.AHEAD: "{root} lacks later versions of {objects}, which {others} has.",
    Code.DIVERGED: "{root} and {main} have different histories for {objects}.",
    Code.DRAFTS_DIFFER: "{root} and {others} have both changed the drafts of {objects}.",
    Code.REMOVAL_UNDECIDED: "A removal needs a decision: {root} and {others} differ in {objects}.",
    Code.REMOVAL_WAITS: "A removal waits in {root}, for {objects}.",
    Code.REMOVAL_HELD: "A removal waits in {root} for the end of a hold, on {objects}.",
    Code.REMOVAL_UNHEARD: "A takedown in another copy has not reached {root}, for {objects}.",
    Code.REMOVAL_UNDONE: "What was removed on purpose has come back to {root}, in {objects}.",
    Code.UNREADABLE: "The storage of {root} did not let {objects} be read.",
    Code.LATER_OCFL: "{root} has {objects} of a later OCFL than this release knows.",
    Code.MISPLACED: "{root} has {objects} in the wrong place.",
    Code.STRAY: "{root} holds files that do not belong there.",
    Code.ROOT_FAULT: "{root} has faults outside its objects.",
    Code.TOO_FEW_COPIES: "There are fewer than {min_copies} good copies of {objects}.",
    Code.BEHIND: "{root} is behind: it lacks the latest state of {objects}.",
    Code.DRAFT_AHEAD: "{root} has a draft that {main} lacks, in {objects}.",
    Code.UNCHECKED: "A check is due for {objects} in {root}.",
    Code.UNSCANNED: "No audit has walked {root} lately.",
    Code.COLD: "Archived content has not been read lately, for {objects} in {root}.",
    Code.NIGHT_MISSED: "No night of {names} has ended for much longer than usual.",
}
_REMARKS = {
    Code.LOST: (
        "Name any further replica with --replica, or deposit the originals again. "
        "'audit --forget ID' accepts that an object, a version or a draft is gone for good. "
        "To give up a damaged replica's copy, 'purge' it there without a reason, and sync."
    ),
    Code.LAYOUT_UNUSABLE: (
        "Restore its files from a backup, install the layout's package, or give the root a layout "
        "with 'migrate'. Then audit it."
    ),
    Code.RECORD_LOST: (
        "Name any further replica with --replica, or restore the file from a backup. Failing that, "
        "delete the damaged lines, which 'validate' names, and run 'audit --accept-gaps'."
    ),
    Code.JOURNAL_LOST: (
        "Name any further replica with --replica, or restore the files from a backup. Failing "
        "that, 'audit --accept-gaps' accepts the loss."
    ),
    Code.DRAFTS_DIFFER: "'get' what you need of the draft that is to go, and 'discard' it.",
    Code.REMOVAL_UNDECIDED: "No job goes on, since that could destroy work or undo a removal.",
    Code.DIVERGED: "Joining them keeps the versions of both.",
    Code.REMOVAL_UNHEARD: (
        "Name that copy with --replica. If it is gone, repeat the takedown here, or keep the "
        "object with 'audit --forget ID'."
    ),
    Code.REMOVAL_UNDONE: "Remove it again, or name it to 'repair' to keep it. Then audit it.",
    Code.UNREADABLE: "Mend the mount or the permissions first, or 'thaw' what is archived.",
    Code.LATER_OCFL: "Check them with a newer ocflstore.",
    Code.MISPLACED: "Move each to the place that 'path ID' gives.",
    Code.STRAY: "Nothing is deleted. They are moved out of the root, for you to look at.",
    Code.ROOT_FAULT: "The audit says what they are. What 'recover' leaves is to be mended by hand.",
    Code.REMOVAL_HELD: "'hold' lists the holds. The removal goes on once they have ended.",
    Code.COLD: (
        "Thawing can take hours, so the audit may have to wait. For the nights, set read_cold or "
        "trust_cold in that root's policy."
    ),
    Code.NIGHT_MISSED: (
        "Look at the schedule on the machine that runs them. If they have ended on purpose, run "
        "'audit --accept-gaps' in each copy."
    ),
}
_NO_CAUSES = (Code.UNCHECKED, Code.UNSCANNED, Code.COLD, Code.NIGHT_MISSED)


def concerns_of(matters: list[Matter], survey: Survey) -> tuple[Concern, ...]:
    commands = Commands(survey, matters)
    advice = [commands.for_matter(matter) for matter in matters]
    # Too few copies is what the other matters come to, and takes their commands.
    causes = (x for x, m in zip(advice, matters, strict=True) if m.code not in _NO_CAUSES)
    of_causes = once([each for listed in causes for each in listed])
    return tuple(
        _concern(matter, survey, of_causes if matter.code is Code.TOO_FEW_COPIES else own)
        for matter, own in zip(matters, advice, strict=True)
    )


def _concern(matter: Matter, survey: Survey, advice: list[str]) -> Concern:
    names = [root.name for root in survey.roots]
    root = None if matter.copy is None else names[matter.copy]
    message = _MESSAGES[matter.code].format(
        root=root,
        main=names[0] if names else None,
        names=few(matter.names.first),
        objects=count(matter.names.count, "object"),
        others=" or ".join(sorted({names[other] for _, other in matter.routes})),
        min_copies=survey.min_copies,
    )
    return Concern(
        code=matter.code.value,
        level=matter.level,
        count=matter.names.count,
        ids=tuple(matter.names.first),
        advice=tuple(advice),
        root=root,
        message=message,
        remark=_remark(matter, survey),
    )


def _remark(matter: Matter, survey: Survey) -> str:
    remark = _REMARKS.get(matter.code, "")
    if matter.code is Code.UNREACHABLE:
        return "; ".join(survey.unreachable.values())
    if matter.code is Code.LOST and matter.places:
        return f"By the journal, {few(sorted(matter.places))} had more. {remark}"
    if matter.code is Code.NIGHT_MISSED and survey.missed_night:
        return f"The last ended at {shown_time(survey.missed_night.ended)}. {remark}"
    root = survey.roots[matter.copy or 0]
    if matter.code is Code.REMOVAL_WAITS and not matter.routes:
        return "It is a renaming, and waits until the object is whole under its new identifier."
    if matter.code is Code.ROOT_FAULT and matter.names.first == [LAYOUT_FILE]:
        causes = "; ".join(each.message for each in root.faults)
        return f"The cause: {causes}. Mend that file, or restore it from a backup. Then audit it."
    if matter.code is Code.LAYOUT_UNUSABLE:
        return f"The cause: {root.layout_problem.rstrip('.')}. {remark}"
    if matter.code is Code.STRAY and not root.folder:
        return f"First move these out of the root: {few([stray.path for stray in root.strays])}."
    if matter.code in (Code.REMOVAL_UNDECIDED, Code.DRAFTS_DIFFER):
        return f"{remark} This changes nothing, and says more: {_explaining(matter, survey)}"
    copies = len(survey.roots) + len(survey.unreachable)
    if matter.code is Code.TOO_FEW_COPIES and copies < survey.min_copies:
        return "There are not as many roots. 'sync TARGET --init' makes another replica."
    return remark


def _explaining(matter: Matter, survey: Survey) -> str:
    target, source = (survey.roots[copy].name for copy in min(matter.routes))
    options = ("--replica", target, "--apply-removals", "--dry-run")
    return command("sync", source, survey.state, *options)
