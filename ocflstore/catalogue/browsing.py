"""Questions for somebody who browses: each gives one page, or a few sums."""

import time
from typing import Any, NamedTuple

from .answers import ObjectSummary
from .catalogue import Catalogue
from .database import packed
from .questions import SUMMARIES, summary_of

_FEWEST_MONTHS, _MOST_MONTHS = 12, 120


class Month(NamedTuple):
    name: str
    versions: int
    bytes: int
    """The size of the content that was new to its object."""


def _rows(catalogue: Catalogue, query: str, *values: Any) -> list[tuple[Any, ...]]:
    return catalogue.ask(lambda db: db.execute(query, values).fetchall())


def objects(catalogue: Catalogue, after: str | None, limit: int) -> list[ObjectSummary]:
    query = f"{SUMMARIES} AND id > ? ORDER BY id LIMIT ?"
    return list(map(summary_of, _rows(catalogue, query, packed(after or ""), limit)))


def objects_from(catalogue: Catalogue, skip: int, limit: int) -> list[ObjectSummary]:
    start = "SELECT id FROM objects WHERE id NOT NULL ORDER BY id LIMIT 1 OFFSET ?"
    query = f"{SUMMARIES} AND id >= ({start}) ORDER BY id LIMIT ?"
    return list(map(summary_of, _rows(catalogue, query, skip, limit)))


def objects_up_to(catalogue: Catalogue, last: str) -> int:
    return int(_rows(catalogue, "SELECT count(*) FROM objects WHERE id <= ?", packed(last))[0][0])


def growth(catalogue: Catalogue) -> list[Month]:
    """The months up to the latest version's, in UTC. Those with no version are there too."""
    month = "strftime('%Y', v.time, 'unixepoch') * 12 + strftime('%m', v.time, 'unixepoch') - 1"
    query = f"SELECT {month}, count(*) FROM versions v WHERE v.time <= ? GROUP BY 1"
    versions = dict(_rows(catalogue, query, time.time() + 86400))
    query = f"""SELECT {month}, total(f.size) FROM (
            SELECT object, min(first) AS first, size FROM files GROUP BY object, digest
        ) f JOIN versions v ON v.object = f.object AND v.number = f.first GROUP BY 1"""
    sizes = dict(_rows(catalogue, query))
    if not (known := list(filter(None, versions))):
        return []
    last = max(known)
    first = max(min(*known, last - _FEWEST_MONTHS + 1), last - _MOST_MONTHS + 1)
    return [
        Month(f"{n // 12:04}-{n % 12 + 1:02}", versions.get(n, 0), int(sizes.get(n, 0)))
        for n in range(first, last + 1)
    ]
