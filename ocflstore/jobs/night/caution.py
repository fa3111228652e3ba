"""When a night keeps its hands off a copy."""

from collections import Counter

from ...health.codes import Code
from ...health.status import Status
from ...model.display import count
from ...model.findings import Finding

_ALWAYS_MENDED, _NEVER_MENDED = 4, 1000
_LOSSES = (Code.VANISHED, Code.AHEAD)


def mass_losses(status: Status) -> dict[str, Finding]:
    """The copies that lack so much that a wrong mount or an old backup is the likelier cause.

    That is more than four objects and a tenth of the archive, or over a thousand, or all.
    """
    held = {status.root: status.objects}
    held |= {x.root: x.current + x.behind + x.diverged + x.extra for x in status.copies}
    lost: Counter[str] = Counter()
    for concern in status.concerns:
        if concern.code in _LOSSES and concern.root:
            lost[concern.root] += concern.count
    for name, checks in (
        (status.root, status.checks),
        *((x.root, x.checks) for x in status.copies),
    ):
        lost[name] = max(lost[name], checks.vanished if checks else 0)
    most = min(_NEVER_MENDED, max(_ALWAYS_MENDED, max(held.values()) // 10))
    return {
        name: _warning(name, number)
        for name, number in lost.items()
        if number > most or (number > 1 and not held[name])
    }


def _warning(name: str, number: int) -> Finding:
    message = (
        f"{name} lacks {count(number, 'object')} or their latest versions. A wrong mount is more "
        "likely than such a loss, so no object was written to it. Look at what is mounted there. "
        "If the loss is real, run the commands of the concerns below"
    )
    return Finding("mass-loss", "warning", message)
