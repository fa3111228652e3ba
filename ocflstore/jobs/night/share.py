"""Which objects of a copy a night checks, so that none grows too old and no night is long."""

import math
import time
from collections.abc import Iterable, Iterator
from itertools import islice

from ...catalogue.history.history import History
from ...catalogue.history.nights import DAY, LastNight, last_night
from ...journal.lines import Row

_FEW = 25
"""So many objects are no burden for any night. A small archive is therefore checked at once."""
_MOST_SHARES = 4
"""After a long pause, a night reads at most this many times its usual share."""
_SPARE_NIGHTS = 2
"""A check comes this much earlier than it must, so that a missed night leaves none too old."""
_THAWING = 2 * DAY
"""The longest that the Bulk tier takes."""


def needed_tonight(
    waiting: Iterable[tuple[int, int]], nights_in_period: float, thawing: int = 0
) -> int:
    """The smallest steady pace at which no object is late.

    `waiting` has the nights that are left, with tonight, and the number of objects that have so
    many. It begins with the most urgent. Those that are `thawing` have had their turn, and need
    another.
    """
    total = pace = 0
    for nights_left, number in waiting:
        total += number
        pace = max(pace, total // max(1, nights_left))
    return min(pace + thawing, max(_FEW, math.ceil(_MOST_SHARES * total / nights_in_period)))


def _gaps(last: LastNight | None, now: float) -> tuple[float, float]:
    """The usual and the longest time between two nights. A single gap may be a pause."""
    if last is None or not last.gaps:
        return DAY, DAY
    schedule = last.followed_at(now)
    return schedule.usual_gap, schedule.longest_gap


class Share:
    """What has arrived since the last night, the oldest, and a few that were never checked."""

    def __init__(self, history: History, now: float, check_every: float, reads_cold: bool) -> None:
        """`now` is when tonight's checks began. What has been checked since is left out."""
        self._history = history
        last = last_night(history)
        has_no_check = f"(s.checked IS NULL OR s.checked > {time.time()})"
        is_unchecked = f"({has_no_check} OR s.changed)"
        is_done = f"NOT {is_unchecked} AND s.checked >= {now - 0.001}"
        is_news = f"{is_unchecked} AND s.ord >= {last.ended * 1000}" if last else "0"
        self._news = f"NOT s.is_failing AND {is_news}"
        self._others = f"NOT s.is_failing AND NOT ({is_news}) AND NOT ({is_done})"
        self._backlog = f"{self._others} AND {is_unchecked}"
        checked = "iif(s.is_cold, ifnull(s.read, 0), s.checked)" if reads_cold else "s.checked"
        # An object's time runs from its last check, or else from when it was met.
        since = f"iif({has_no_check}, min(s.ord / 1000.0, {now}), {checked})"
        self._order = f"{since}, s.key"

        gap, longest_gap = _gaps(last, now)
        spare = min(max(_SPARE_NIGHTS * gap, longest_gap + gap), check_every / 4)
        thawing = 0
        if reads_cold and last:
            spare += max(_THAWING, gap)
            thawing = history.count(f"{self._others} AND s.is_cold AND s.checked >= {last.started}")
        time_left = f"max(0, {since} + {check_every - spare - now})"
        waiting = history.counts_by(f"1 + CAST({time_left} / {gap} AS INTEGER)", self._others)
        self._oldest = needed_tonight(waiting, max(1, check_every / gap), thawing)
        self._first = min(_FEW, history.count(self._backlog))
        both = self._first and self._among_oldest(is_unchecked)
        self.size = history.count(self._news) + self._oldest + max(0, self._first - both)

    def _among_oldest(self, condition: str) -> int:
        return self._history.count_among_first(condition, self._others, self._order, self._oldest)

    def rows(self) -> Iterator[Row]:
        """Those that were never checked take no turn from the oldest, which would be late."""
        yield from self._history.rows_where(self._news, "s.key")
        backlog = islice(self._history.rows_where(self._backlog, self._order), self._first)
        first = {row.key: row for row in backlog}
        for row in islice(self._history.rows_where(self._others, self._order), self._oldest):
            first.pop(row.key, None)
            yield row
        yield from first.values()
