"""The share of checks over many nights, of which only the journal's part is real."""

import random
import time
from itertools import accumulate, cycle, islice

import pytest

from ocflstore.catalogue.history.journal import Journal
from ocflstore.catalogue.history.nights import DAY, last_night, note_night
from ocflstore.jobs.night.share import Share
from ocflstore.journal.lines import Row, key_of
from ocflstore.store.store import context_of

DAILY, WEEKLY, WEEKDAYS, WEEKENDS = [1], [7], [1, 1, 1, 1, 3], [1, 6]


class Nights:
    def __init__(self, history, monkeypatch):
        self.history, self.period = history, 30
        self.day, self.start = 0, round(time.time())
        self.read = {}
        """By id, the day on which it was last read."""
        self.oldest = 0
        """The greatest age that a check has reached before the next."""
        self.asked, self.thawing_days = {}, 0
        self._chance = random.Random(1)
        monkeypatch.setattr(time, "time", lambda: self.start + self.day * DAY)

    def meet(self, count, prefix="o"):
        names = (f"{prefix}{number}" for number in range(count))
        rows = [Row(key_of(name), name, name) for name in names]
        self.history.note_seen(rows, time.time())
        return rows

    def check(self, rows):
        self.history.note_checked(list(map(self._checked, rows)))

    def _checked(self, row):
        row = row._replace(checked=time.time())
        if self.day < self.asked.setdefault(row.id, self.day) + self.thawing_days:
            return row._replace(is_cold=True)
        del self.asked[row.id]
        self.oldest = max(self.oldest, self.day - self.read.get(row.id, self.day))
        self.read[row.id] = self.day
        return row._replace(is_cold=False, read=row.checked)

    def night(self, day):
        """Returns the ids that it has checked. It begins a little late, as real nights do."""
        self.day = day + self._chance.uniform(0, 0.01)
        share = Share(self.history, time.time(), self.period * DAY, bool(self.thawing_days))
        rows = list(share.rows())
        assert len(rows) == len({row.id for row in rows}) == share.size
        started = time.time()
        self.day += 0.001
        self.check(rows)
        self.day += 0.001
        note_night(self.history, "@main", started, "", True)
        return [row.id for row in rows]

    def run(self, count, gaps=DAILY):
        """Returns the number of checks in each night."""
        days = list(accumulate(islice(cycle(gaps), count), initial=round(self.day)))
        return [len(self.night(day)) for day in days[1:]]

    @property
    def greatest_age(self):
        return max(self.oldest, self.day - min(self.read.values()))

    @property
    def days_until_missed(self):
        return (last_night(self.history).overdue_at - time.time()) / DAY


@pytest.fixture
def nights(local, monkeypatch):
    with Journal(context_of(local.create()).root) as journal:
        yield Nights(journal.history, monkeypatch)


@pytest.mark.slow
def test_the_first_period_is_not_one_long_night(nights):
    nights.meet(900)
    assert max(nights.run(29)) <= 1.2 * 900 / 30 and len(nights.read) == 900


@pytest.mark.long
@pytest.mark.parametrize(
    ("gaps", "period"), [(DAILY, 30), (WEEKDAYS, 45), (WEEKENDS, 90), (WEEKLY, 90)]
)
def test_in_a_steady_state_no_check_is_late_and_few_are_early(nights, gaps, period):
    nights.period, in_period = period, round(period * len(gaps) / sum(gaps))
    nights.check(nights.meet(300))
    sizes = nights.run(3 * in_period, gaps)
    assert nights.greatest_age < period
    assert max(sizes) <= 2 * 300 / in_period
    assert sum(sizes[-in_period:]) <= 1.35 * 300  # Two weeks to spare cost that much.


def test_two_missed_nights_leave_no_check_too_old(nights):
    nights.check(nights.meet(300))
    nights.run(60)
    nights.run(1, [2])
    assert nights.greatest_age < 30


def test_after_a_long_pause_the_nights_catch_up_at_four_times_the_pace(nights):
    nights.check(nights.meet(300))
    nights.run(5)
    sizes = nights.run(1, [200]) + nights.run(7)
    assert max(sizes) in (40, 41) and min(nights.read.values()) > 200


def test_a_pause_after_the_first_night_is_not_taken_for_the_schedule(nights):
    nights.check(nights.meet(300))
    assert max(nights.run(5, [1, 20, 1, 1, 1])) <= 40


def test_objects_that_were_never_checked_take_no_turn_from_the_oldest(nights):
    nights.check(nights.meet(150))
    nights.run(30)
    nights.meet(500, "late")
    nights.day += 0.1
    note_night(nights.history, "@main", time.time(), "max_time was over", False)
    nights.run(22)
    assert nights.greatest_age < 30 and len(nights.read) == 650


def test_a_change_does_not_put_off_a_check(nights):
    rows = nights.meet(300)
    nights.check(rows)
    nights.day = 20
    nights.history.note_seen((row._replace(is_changed=True) for row in rows), time.time())
    nights.run(9)
    assert nights.greatest_age < 30


@pytest.mark.long
@pytest.mark.parametrize("thawing_days", [0.5, 1.5])
def test_cold_objects_are_read_in_time_though_they_must_thaw_first(nights, thawing_days):
    nights.check(nights.meet(300))
    nights.thawing_days = thawing_days
    sizes = nights.run(70)
    assert nights.greatest_age < 30 and max(sizes) <= 41


@pytest.mark.parametrize("gaps", [DAILY, WEEKLY, WEEKDAYS, WEEKENDS, [30]])
def test_no_regular_pause_counts_as_missed_nights(nights, gaps):
    nights.run(3 * len(gaps), gaps)
    for gap in gaps * 8:
        assert gap + 0.25 < nights.days_until_missed < 3 * max(gaps)
        nights.run(1, [gap])


def test_nights_that_are_run_by_day_do_not_count_as_the_schedule(nights):
    for day in (0, 0.06, 0.12, 0.2):
        nights.night(day)
    assert nights.days_until_missed == pytest.approx(2.5, abs=0.01)


def test_an_outage_does_not_hide_the_next(nights):
    nights.run(6, [1, 1, 1, 40, 1, 1])
    assert nights.days_until_missed == pytest.approx(2.5, abs=0.05)
