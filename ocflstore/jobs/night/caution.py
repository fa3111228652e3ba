"""When a night keeps its hands off a copy."""

from collections import Counter
from collections.abc import Mapping

from ...health.codes import Code
from ...health.status import Status
from ...model.display import count
from ...model.findings import Finding

_ALWAYS_MENDED, _NEVER_MENDED = 4, 1000
LOSSES = (Code.VANISHED, Code.AHEAD)


def mass_losses(status: Status, held_before: Mapping[str, int]) -> dict[str, Finding]:
    """The copies that lack so much that a wrong mount or an old backup is the likelier cause.

    That is more than four objects and a tenth of the archive, or over a thousand, or several
    while it has nothing in common with the others. `held_before` has the number of objects that
    a replica's place is known to have had, since a root that is new there knows of no loss.
    """
    shared = {x.root: x.current + x.behind + x.diverged for x in status.copies}
    size = max([status.objects, *(shared[x.root] + x.extra for x in status.copies)])
    has_company = any(x.error is None for x in status.copies)
    shared[status.root] = max(shared.values()) if has_company else status.objects
    lost: Counter[str] = Counter()
    for concern in status.concerns:
        if concern.code in LOSSES and concern.root:
            lost[concern.root] += concern.count
    for name, checks in (
        (status.root, status.checks),
        *((x.root, x.checks) for x in status.copies),
    ):
        lost[name] = max(lost[name], checks.vanished if checks else 0)
    for name, behind in lagging(status).items():
        lost[name] = max(lost[name], min(behind, held_before.get(name, 0) - shared[name]))
    most = min(_NEVER_MENDED, max(_ALWAYS_MENDED, size // 10))
    return {
        name: _warning(name, number)
        for name, number in lost.items()
        if number > most or (number > 1 and not shared[name])
    }


def lagging(status: Status) -> dict[str, int]:
    """The replicas that a sync would give objects or versions, and for how many objects."""
    replicas = {each.root for each in status.copies}
    behind = (each for each in status.concerns if each.code == Code.BEHIND)
    return {each.root: each.count for each in behind if each.root and each.root in replicas}


def _warning(name: str, number: int) -> Finding:
    message = (
        f"{name} lacks {count(number, 'object')} or their latest versions. A wrong mount is more "
        "likely than such a loss, so no object was written to it. Look at what is mounted there. "
        "If the loss is real, run the commands of the concerns below"
    )
    return Finding("mass-loss", "warning", message)
