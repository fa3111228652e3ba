"""Questions for somebody who browses: each gives one page, or a few sums."""

import re
import time
from typing import Any, NamedTuple

from .answers import FoundFile, ObjectSummary
from .catalogue import Catalogue
from .database import packed
from .questions import SUMMARIES, Criteria, files_matching, summary_of
from .reading import folded

_FEWEST_MONTHS, _MOST_MONTHS = 12, 120


class SearchPage(NamedTuple):
    objects: list[ObjectSummary]
    files: list[FoundFile]
    next: int | None
    """The number of results to skip for the next page, if there is one."""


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


def search(catalogue: Catalogue, text: str, skip: int, limit: int) -> SearchPage:
    """Look for a whole id, name, pattern or digest, and failing those for a part of one."""
    text = text.strip()
    if not text:
        return SearchPage([], [], None)
    files = _files_for(catalogue, text, skip + limit + 1)
    like = "%" + re.sub(r"[%_\\]", r"\\\g<0>", text) + "%"
    query = f"""{SUMMARIES} AND CAST(id AS TEXT) LIKE ? ESCAPE '\\'
        ORDER BY id != ?, id LIMIT ? OFFSET ?"""
    named = _rows(catalogue, query, like, packed(text), limit + 1, skip)
    has_more = len(files) > skip + limit or len(named) > limit
    summaries = list(map(summary_of, named[:limit]))
    return SearchPage(summaries, files[skip : skip + limit], skip + limit if has_more else None)


def _files_for(catalogue: Catalogue, text: str, most: int) -> list[FoundFile]:
    exact = [Criteria(glob=text), Criteria(id=text)]
    if re.fullmatch(r"(\w+:)?[0-9a-fA-F]{8,128}", text):
        exact.append(Criteria(digest=text))
    if files := files_matching(catalogue, exact, most):
        return files
    literal = re.sub(r"[*?[]", r"[\g<0>]", folded(text))
    return files_matching(catalogue, [Criteria(glob=f"*{literal}*")], most)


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
