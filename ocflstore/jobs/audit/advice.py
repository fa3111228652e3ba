"""What an audit's findings mean, and what to do about them, in words for a page."""

from typing import Literal, NamedTuple

from ...model.display import count, shell_word
from ...model.findings import Finding
from ...validation.objects import LATER
from .findings import (
    DRAFT_LOST,
    REMOVAL_UNDONE,
    RESIZED,
    REWRITTEN,
    VANISHED,
    WENT_BACK,
    WrongDigest,
)
from .history import Row

Step = tuple[str, str]
"""Advice, and what to type. Wherever `root` is given for that, it is quoted for a shell."""

_FINDINGS_SHOWN = 5
_STRAYS = {"E001", "E015", "E023", "E024", "E067"}


class Verdict(NamedTuple):
    tone: Literal["good", "wait", "bad"]
    words: str


class Trouble(NamedTuple):
    id: str | None
    name: str
    what: str
    since: float | None
    details: list[str]
    steps: list[Step]


def verdict_on(
    objects: int, failing: int, never: int, stale: int, cold: int, changed: int = 0
) -> Verdict:
    total = count(objects, "object")
    if failing:
        verb = "needs" if failing == 1 else "need"
        return Verdict("bad", f"{failing:,} of {total} {verb} attention")
    if not objects:
        return Verdict("wait", "The archive holds no objects")
    for number, state in (
        (never, "unchecked"),
        (stale, "unchecked for over a year"),
        (changed, "changed since their last check"),
        (cold, "archived, and not read"),
    ):
        if number:
            return Verdict("wait", f"No damage found; {number:,} of {total} {state}")
    return Verdict("good", f"No damage found in {total}")


def repair_step(root: str, object_id: str) -> Step:
    name = shell_word(object_id)
    if object_id.startswith("-"):  # it would be taken for an option
        name = f"-- {name}"
    return "Restore it from a replica:", f"ocflstore repair --root {root} --from REPLICA {name}"


def trouble_of(row: Row, root: str) -> Trouble:
    what, steps = _advice(row, root)
    object_id = None if row.is_astray else row.id
    return Trouble(
        object_id, row.id or row.path, what, row.failing_since, _details(row.findings), steps
    )


def unreadable_trouble(object_id: str | None, path: str | None, root: str) -> Trouble:
    """For damage that no audit has met yet, but that a walk of the root shows."""
    if object_id:
        steps = [repair_step(root, object_id)]
        return Trouble(object_id, object_id, "The object has lost files.", None, [], steps)
    steps = [
        (
            "This mends it if only its root inventory is damaged:",
            f"ocflstore recover --root {root}",
        ),
        ("Otherwise restore it from a replica:", f"ocflstore repair --root {root} --from REPLICA"),
    ]
    return Trouble(None, path or "", "The object is damaged or out of place.", None, [], steps)


def root_trouble(faults: tuple[Finding, ...], root: str) -> Trouble:
    advice = "Move away what does not belong. If a write was interrupted:"
    steps = [(advice, f"ocflstore recover --root {root}")]
    what = "There are faults outside the objects."
    return Trouble(None, "The storage root", what, None, _details(faults), steps)


def _advice(row: Row, root: str) -> tuple[str, list[Step]]:
    """What has happened, and what to do."""
    codes = {finding.code for finding in row.findings}
    name = shell_word(row.id or "")
    repair_all = f"repair --root {root} --from REPLICA"
    restore = repair_step(root, row.id or "")
    _, repair_it = restore
    thaw = f"thaw --root {root} -- {name}"
    forget = "--forget=" + name
    if VANISHED in codes:
        return "The object is gone.", [
            restore,
            ("Or, if it was purged on purpose, add this to the next audit only:", forget),
        ]
    if WENT_BACK in codes:
        steps = [("Restore them from a replica:", repair_it)]
        return "The object has lost its latest versions.", steps
    if REWRITTEN in codes:
        advice = "Compare it with a replica. If that was intended, add this to the next audit only:"
        return "The object's history has been replaced.", [(advice, forget)]
    if REMOVAL_UNDONE in codes:
        steps = [("Remove it again, or keep it with:", repair_it)]
        return "Something that was removed on purpose has come back.", steps
    if DRAFT_LOST in codes:
        advice = "Or, if it is not needed, add this to the next audit only:"
        return "The object's draft is gone.", [restore, (advice, forget)]
    if RESIZED in codes:
        steps = [("Restore them, so that the next audit can tell which:", f"ocflstore {thaw}")]
        return "Some of its archived files have changed their size.", steps
    if LATER in codes:
        advice = "Check it with a newer ocflstore. This one leaves it alone."
        return "The object is of a later OCFL than this release knows.", [(advice, "")]
    breaks_ocfl = any(code[1:].isdigit() for code in codes)
    if not breaks_ocfl:
        advice = "Have the storage looked at, or use 'thaw' if its inventory is archived. "
        return "The object could not be read.", [(advice + "The next audit tries again.", "")]
    if row.is_astray:
        steps = [("Move it away if it is a stray copy. Otherwise:", f"ocflstore {repair_all}")]
        return "The object is unrecognisable or out of place.", steps
    if codes <= _STRAYS:
        advice = "Move them away. If they are left from an interrupted write:"
        steps = [(advice, f"ocflstore recover --root {root}")]
        return "The object holds files that do not belong to it.", steps
    return "The object is damaged.", [restore]


def _details(findings: tuple[Finding, ...]) -> list[str]:
    """One line for each fault, however many rules it breaks."""
    codes: dict[str, list[str]] = {}
    for finding in findings:
        place = "" if finding.path in (None, ".") else f"{finding.path}: "
        is_mismatch = isinstance(finding, WrongDigest)
        message = "it does not match its digest" if is_mismatch else finding.message
        codes.setdefault(place + message, []).append(finding.code)
    lines = [f"{text} ({', '.join(names)})" for text, names in codes.items()]
    return [*lines[:_FINDINGS_SHOWN], "and more"] if len(lines) > _FINDINGS_SHOWN else lines
