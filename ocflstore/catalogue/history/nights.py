"""What the journal says of earlier nights."""

import time
from statistics import mean, median_low
from typing import NamedTuple

from ...journal.lines import LineType, seconds_in, time_text
from .history import History

DAY = 86400
_KEY = "night"
_SHORTEST_GAP = 3600
"""A night that follows another sooner is a repetition, and says nothing of the schedule."""
_GAPS_KEPT = 14
"""Enough to have seen two weekends."""
_WEEK = 7 * DAY


class LastNight(NamedTuple):
    root: str
    """What the command called the main root."""
    started: float
    ended: float
    gaps: tuple[int, ...]
    """The seconds between the beginnings of the latest nights."""

    @property
    def longest_gap(self) -> float:
        """The longest that belongs to the schedule, such as a weekend, and was no outage."""
        if len(self.gaps) < 2:
            return min(_WEEK, *self.gaps) if self.gaps else DAY
        repeated = sorted(self.gaps)[-2]
        return min(repeated, max(_WEEK, median_low(self.gaps)))

    @property
    def usual_gap(self) -> float:
        longest = self.longest_gap
        return mean(min(gap, longest) for gap in self.gaps) if self.gaps else DAY

    @property
    def overdue_at(self) -> float:
        """By then two nights in a row have been missed. Runs by day do not bring that forward."""
        usual = max(DAY, self.usual_gap)
        return self.ended + max(2.5 * usual, self.longest_gap + usual / 2)

    def followed_at(self, started: float) -> "LastNight":
        """With the gap to a night that begins then."""
        if (gap := round(started - self.started)) < _SHORTEST_GAP:
            return self
        return self._replace(gaps=(*self.gaps, gap)[-_GAPS_KEPT:])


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
    last = last_night(history)
    gaps = last.followed_at(started).gaps if last else ()
    fields = {"from": root, "started": time_text(started), "gaps": gaps, "detail": detail}
    history.write(LineType.NIGHT, _KEY, **fields, failed=not is_ok)


def accept_end(history: History) -> None:
    if (last := last_night(history)) and last.overdue_at < time.time():
        history.write(LineType.ACCEPT, _KEY)
