"""The verdict in one line, for a terminal or a page."""

from ..model.display import count
from .codes import Code
from .status import Status

_SENTENCES = 3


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
