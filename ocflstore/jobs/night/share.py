"""Which objects of a copy a night checks, so that none grows too old and no night is long."""

import math
import time
from collections.abc import Iterable, Iterator
from itertools import islice

from ...catalogue.history.history import History
from ...catalogue.history.nights import DAY, last_night
from ...journal.lines import Row

_FEW = 25
"""So many objects are no burden for any night. A small archive is therefore checked at once."""
_MOST_SHARES = 4
"""After a long pause, a night reads at most this many times its usual share."""
_SPARE_NIGHTS = 2
"""A check comes this much earlier than it must, so that a missed night leaves none too old."""


def needed_tonight(waiting: Iterable[tuple[int, int]], nights_in_period: float) -> int:
    """The smallest steady pace at which no object is late.

    `waiting` has the nights that are left, with tonight, and the number of objects that have so
    many. It begins with the most urgent.
    """
    total = pace = 0
    for nights_left, number in waiting:
        total += number
        pace = max(pace, total // max(1, nights_left))
    return min(pace, max(_FEW, math.ceil(_MOST_SHARES * total / nights_in_period)))


class Share:
    """What has arrived since the last night, a few that were never checked, and then the oldest."""

    def __init__(self, history: History, now: float, check_every: float, reads_cold: bool) -> None:
        """`now` is when tonight's checks began. What has been checked since is left out."""
        self._history = history
        last = last_night(history)
        gap = last.usual_gap if last else DAY
        is_unchecked = f"(s.checked IS NULL OR s.changed OR s.checked > {time.time()})"
        is_done = f"NOT {is_unchecked} AND s.checked >= {now - 0.001}"
        checked = "iif(s.is_cold, ifnull(s.read, 0), s.checked)" if reads_cold else "s.checked"
        # An object's time runs from its last check, or else from when it was met.
        self._since = f"iif({is_unchecked}, min(s.ord / 1000.0, {now}), {checked})"
        is_news = f"{is_unchecked} AND s.ord >= {last.ended * 1000}" if last else "0"
        self._news = f"NOT s.is_failing AND {is_news}"
        self._others = f"NOT s.is_failing AND NOT ({is_news}) AND NOT ({is_done})"
        self._backlog = f"{self._others} AND {is_unchecked}"
        allowed = check_every - min(_SPARE_NIGHTS * gap, check_every / 4)
        nights_left = f"CAST(max(1, ({self._since} + {allowed - now}) / {gap}) AS INTEGER)"
        waiting = history.counts_by(nights_left, self._others)
        self._oldest = needed_tonight(waiting, max(1, check_every / gap))
        self._first = min(_FEW, history.count(self._backlog))
        self.size = history.count(self._news) + max(self._oldest, self._first)

    def rows(self) -> Iterator[Row]:
        order = f"{self._since}, s.key"
        yield from self._history.rows_where(self._news, "s.key")
        first = list(islice(self._history.rows_where(self._backlog, order), self._first))
        yield from first
        if self._oldest > len(first):
            taken = {row.key for row in first}
            oldest = self._history.rows_where(self._others, order)
            yield from islice((x for x in oldest if x.key not in taken), self._oldest - len(first))
