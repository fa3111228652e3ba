"""The words and the commands for each of the verdict's matters.

No command names an object to a job, since that would restore it if it was taken down meanwhile.
"""

import os
from dataclasses import dataclass

from ..model.digests import digest_of
from ..model.display import count, few, move_command, shell_word
from .facts import DAY, Survey
from .verdict import Code, Level, Matter

_THAWED_AT_ONCE = 50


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
    Code.LOST: "Data may be lost: no copy at hand is known to be whole for {objects}.",
    Code.RECORD_DAMAGED: "The removal record of {root} is damaged, or has lost lines.",
    Code.JOURNAL_DAMAGED: "The journal of {root} is damaged, or has lost files.",
    Code.JOURNAL_UNMARKED: "{root} has lost the file that marks its journal.",
    Code.VANISHED: "{root} has lost {objects}, which {others} still has.",
    Code.DAMAGED: "{root} has damage in {objects}.",
    Code.AHEAD: "{root} lacks later versions of {objects}, which {others} has.",
    Code.DIVERGED: "{root} and {main} have different histories for {objects}.",
    Code.REMOVAL_WAITS: "A removal waits in {root}, for {objects}.",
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
}
_GAPS = "If no copy has what is missing, 'audit --accept-gaps' accepts the loss."
_REMARKS = {
    Code.LOST: (
        "Name any further replica with --replica, or deposit the originals again. "
        "'audit --forget ID' accepts that an object, a version or a draft is gone for good."
    ),
    Code.RECORD_DAMAGED: _GAPS,
    Code.JOURNAL_DAMAGED: _GAPS,
    Code.DIVERGED: "Joining them keeps the versions of both.",
    Code.REMOVAL_WAITS: "If it waits for a person, the sync says why.",
    Code.REMOVAL_UNHEARD: (
        "Name that copy with --replica. If it is gone, repeat the takedown here, or keep the "
        "object with 'audit --forget ID'."
    ),
    Code.REMOVAL_UNDONE: "Remove it again, or name it to 'repair' to keep it. Then audit it.",
    Code.UNREADABLE: "Mend the mount or the permissions first, or 'thaw' what is archived.",
    Code.LATER_OCFL: "Check them with a newer ocflstore.",
    Code.MISPLACED: "Move each to the place that 'path ID' gives.",
    Code.STRAY: "Nothing is deleted. They are moved out of the root, for you to look at.",
    Code.ROOT_FAULT: "The audit says what they are.",
    Code.COLD: "Thawing can take hours, so the audit may have to wait.",
}


def concerns_of(matters: list[Matter], survey: Survey) -> tuple[Concern, ...]:
    commands = _Commands(survey)
    advice = {id(matter): commands.for_matter(matter) for matter in matters}
    for matter in matters:
        if matter.code is Code.TOO_FEW_COPIES:  # It is what the others come to.
            causes = (each for each in matters if each.code not in (Code.UNCHECKED, Code.COLD))
            advice[id(matter)] = _once([command for each in causes for command in advice[id(each)]])
    return tuple(_concern(matter, survey, advice[id(matter)]) for matter in matters)


def _once(commands: list[str]) -> list[str]:
    """Each in its last place, so that an audit still follows all that it is to confirm."""
    return list(dict.fromkeys(commands[::-1]))[::-1]


def _concern(matter: Matter, survey: Survey, advice: list[str]) -> Concern:
    names = [root.name for root in survey.roots]
    root = None if matter.copy is None else names[matter.copy]
    message = _MESSAGES[matter.code].format(
        root=root,
        main=names[0],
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
    if matter.code is Code.STRAY and not survey.roots[matter.copy or 0].folder:
        return (
            f"First move these out of the root: {few(list(survey.roots[matter.copy or 0].strays))}."
        )
    copies = len(survey.roots) + len(survey.unreachable)
    if matter.code is Code.TOO_FEW_COPIES and copies < survey.min_copies:
        return "There are not as many roots. 'sync TARGET --init' makes another replica."
    return remark


def duration_word(seconds: float) -> str:
    for unit, length in (("d", DAY), ("h", 3600)):
        if seconds and seconds % length == 0:
            return f"{seconds // length:.0f}{unit}"
    return f"{seconds:.0f}s"


def command(name: str, root: str, state: str | None, *words: str) -> str:
    options = ("--root", root, *(("--state", state) if state else ()), *words)
    return " ".join(("ocflstore", name, *map(shell_word, options)))


class _Commands:
    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._names = [root.name for root in survey.roots]

    def for_matter(self, matter: Matter) -> list[str]:
        copy = matter.copy or 0
        match matter.code:
            case Code.LOST:
                return self._for_loss(matter)
            case (
                Code.VANISHED
                | Code.DAMAGED
                | Code.AHEAD
                | Code.RECORD_DAMAGED
                | Code.JOURNAL_DAMAGED
            ):
                return [*self._repairs(matter), *self._audits(copy)]
            case Code.JOURNAL_UNMARKED:
                return [self._on(copy, "upgrade", "--journal"), *self._audits(copy)]
            case Code.DIVERGED:
                join = self._on(0, "repair", "--damaged", "--reconcile", *self._from(copy))
                return [join, self._sync(copy), *self._audits(0, copy)]
            case Code.REMOVAL_WAITS if copy == 0:
                sources = sorted(other for _, other in matter.routes)
                taking = (
                    self._on(x, "sync", "--takedowns", "--replica", self._names[0]) for x in sources
                )
                return [*taking, *self._audits(0)]
            case Code.REMOVAL_WAITS:
                return [self._sync(copy, "--apply-removals"), *self._audits(copy)]
            case Code.BEHIND:
                return [self._sync(copy), *self._audits(copy)]
            case Code.DRAFT_AHEAD:
                repair = self._on(0, "repair", "--damaged", *self._from(copy))
                return [self._sync(copy), repair, *self._audits(0, copy)]
            case _:
                return self._for_one_root(matter, copy)

    def _for_one_root(self, matter: Matter, copy: int) -> list[str]:
        root = self._survey.roots[copy]
        match matter.code:
            case Code.STRAY | Code.ROOT_FAULT if root.has_work_files or not root.strays:
                return [command("recover", root.name, None), *self._audits(copy)]
            case Code.STRAY if root.folder:
                return [
                    *(_moving_out(root.folder, path) for path in root.strays),
                    *self._audits(copy),
                ]
            case Code.COLD:
                ids = matter.names.first[:_THAWED_AT_ONCE]
                return [
                    command("thaw", root.name, None, "--", *ids),
                    self._on(copy, "audit", "--", *ids),
                ]
            case (
                Code.STRAY | Code.UNREADABLE | Code.UNCHECKED | Code.UNSCANNED | Code.REMOVAL_UNDONE
            ):
                return self._audits(copy)
            case _:
                return []

    def _for_loss(self, matter: Matter) -> list[str]:
        """What may still be tried."""
        repairs = self._repairs(matter)
        near = sorted(matter.places & self._survey.near)
        repairs += [self._on(0, "repair", "--damaged", "--replica", place) for place in near]
        alone = sorted(matter.copies - {copy for copy, _ in matter.routes}) if not near else []
        recoveries = [command("recover", self._names[copy], None) for copy in alone]
        return [*repairs, *recoveries, *self._audits(*sorted(matter.copies))]

    def _on(self, copy: int, name: str, *words: str) -> str:
        return command(name, self._names[copy], self._survey.state, *words)

    def _from(self, *copies: int) -> list[str]:
        return [word for copy in copies for word in ("--replica", self._names[copy])]

    def _repairs(self, matter: Matter) -> list[str]:
        return [
            self._on(
                copy,
                "repair",
                "--damaged",
                *self._from(*sorted(o for c, o in matter.routes if c == copy)),
            )
            for copy in sorted({copy for copy, _ in matter.routes})
        ]

    def _sync(self, copy: int, *words: str) -> str:
        return self._on(0, "sync", *self._from(copy), *words)

    def _audits(self, *copies: int) -> list[str]:
        ages = (duration_word(self._survey.roots[copy].check_every) for copy in copies)
        return [
            self._on(x, "audit", "--older-than", age) for x, age in zip(copies, ages, strict=True)
        ]


def _moving_out(folder: str, path: str) -> str:
    """To a name beside the root that no other stray has."""
    source = os.path.join(folder, *path.split("/"))
    tag = digest_of("sha256", os.fsencode(path))[:8]
    return move_command(source, f"{folder.rstrip(os.sep)}-stray-{tag}")
