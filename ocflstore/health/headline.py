"""The verdict in words, for a terminal, a page or a notice."""

from collections.abc import Iterable, Iterator

from ..model.display import count
from .advice import Concern
from .codes import Code
from .status import Status

_SENTENCES = 3
_NAMES_SHOWN = 10


def headline(status: Status) -> str:
    if not status.concerns:
        copies = f", in each of {len(status.copies) + 1} copies" if status.copies else ""
        checked = f"{count(status.objects, 'object')} checked and sound{copies}"
        return f"Good: {checked if status.objects else 'the archive holds no objects'}."
    # A loss is never among those that are left out.
    concerns = sorted(status.concerns, key=lambda concern: concern.code != Code.LOST)
    messages = [concern.message for concern in concerns]
    if len(messages) > _SENTENCES:
        messages[_SENTENCES:] = [f"And {count(len(messages) - _SENTENCES, 'more concern')}."]
    return f"{status.verdict.capitalize()}: {' '.join(messages)}"


def concern_lines(concerns: Iterable[Concern]) -> Iterator[str]:
    for concern in concerns:
        yield f"  {concern.level}: {concern.message}"
        more = (
            f", and {concern.count - _NAMES_SHOWN:,} more" if concern.count > _NAMES_SHOWN else ""
        )
        yield f"    {', '.join(concern.ids[:_NAMES_SHOWN])}{more}"
        if concern.remark:
            yield f"    {concern.remark}"
        if concern.code != Code.TOO_FEW_COPIES:  # It only repeats the others' commands.
            yield from (f"      {command}" for command in concern.advice)
