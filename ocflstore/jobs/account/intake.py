"""What the catalogue says has come in, of all that the root still holds."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from ...catalogue.catalogue import Catalogue
from .care import Period
from .figures import MonthTotal

_MONTH = "strftime('%Y', v.time, 'unixepoch') * 12 + strftime('%m', v.time, 'unixepoch') - 1"
_COMMITTED = "JOIN objects o ON o.number = v.object AND v.number <= o.versions - o.is_mutable"
_VERSIONS = f"""SELECT {_MONTH}, total(v.number = 1), count(*) FROM versions v {_COMMITTED}
    WHERE v.time >= ? AND v.time < ? GROUP BY 1"""
_CONTENT = f"""SELECT iif(v.time < ?, NULL, {_MONTH}), total(f.size) FROM (
        SELECT object, min(first) AS first, size FROM files GROUP BY object, digest
    ) f JOIN versions v ON v.object = f.object AND v.number = f.first {_COMMITTED}
    WHERE v.time < ? GROUP BY 1"""
_HELD = f"""SELECT o.id, min(ifnull(v.time, 0)), max(v.number),
        iif(? AND NOT o.is_mutable AND max(v.number) = o.versions, o.digest, NULL)
    FROM versions v {_COMMITTED} WHERE ifnull(v.time, 0) < ? GROUP BY o.id"""


def held_by(catalogue: Catalogue, period: Period) -> Iterator[Any]:
    """The id, first date and last version of each object that had come by the period's end.

    If that is now, its inventory's digest tells it from an earlier object with the same id.
    """
    totals = catalogue.totals()
    return catalogue.rows(_HELD, [bool(totals and period.end > totals[0] - 1), period.end])


def _month_at(seconds: float) -> int:
    moment = datetime.fromtimestamp(max(0, seconds), UTC)
    return moment.year * 12 + moment.month - 1


def months_of(catalogue: Catalogue, period: Period) -> Iterator[MonthTotal]:
    """In UTC. Those in which nothing came are there too, except before the first deposit."""
    versions = {month: counts for month, *counts in catalogue.rows(_VERSIONS, period)}
    sizes: dict[int | None, float] = dict(catalogue.rows(_CONTENT, period))
    held, last = int(sizes.get(None, 0)), _month_at(period.end - 1)
    first = _month_at(period.start) if held else min(versions, default=last)
    for month in range(min([first, *versions]), last + 1):
        objects, made = versions.get(month, (0, 0))
        held += (size := int(sizes.get(month, 0)))
        name = f"{month // 12:04}-{month % 12 + 1:02}"
        yield MonthTotal(month=name, objects=int(objects), versions=made, bytes=size, held=held)
