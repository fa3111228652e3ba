"""What the journal says of earlier nights."""

import time
from statistics import median
from typing import NamedTuple

from ...journal.lines import LineType, seconds_in, time_text
from .history import History

DAY = 86400
_KEY = "night"
_SHORTEST_GAP = 3600
"""A night that follows another sooner is a repetition, and says nothing of the schedule."""
_GAPS_KEPT = 7


class LastNight(NamedTuple):
    root: str
    """What the command called the main root."""
    started: float
    ended: float
    gaps: tuple[int, ...]
    """The seconds between the beginnings of the latest nights."""

    @property
    def usual_gap(self) -> float:
        return median(self.gaps) if self.gaps else DAY

    @property
    def overdue_at(self) -> float:
        """By then two nights in a row have been missed."""
        return self.ended + 2.5 * self.usual_gap


def last_night(history: History) -> LastNight | None:
    """None if there has been none, or if a person has accepted that they have ended."""
    line = history.line(_KEY)
    if line is None or line.type != LineType.NIGHT:
        return None
    started = seconds_in(line.fields.get("started")) or line.time
    listed = line.fields.get("gaps")
    gaps = (
        [x for x in listed if type(x) is int and 0 < x < 2**40] if isinstance(listed, list) else []
    )
    return LastNight(line.fields.get("from", ""), started, line.time, tuple(gaps))


def note_night(history: History, root: str, started: float, detail: str, is_ok: bool) -> None:
    gaps: tuple[int, ...] = ()
    if last := last_night(history):
        gap = round(started - last.started)
        gaps = (*last.gaps, gap)[-_GAPS_KEPT:] if gap >= _SHORTEST_GAP else last.gaps
    fields = {"from": root, "started": time_text(started), "gaps": gaps, "detail": detail}
    history.write(LineType.NIGHT, _KEY, **fields, failed=not is_ok)


def accept_end(history: History) -> None:
    if (last := last_night(history)) and last.overdue_at < time.time():
        history.write(LineType.ACCEPT, _KEY)
