"""Questions for somebody who browses: each gives one page, or a few sums."""

import re
import time
from typing import Any, NamedTuple

from .answers import FoundFile, ObjectSummary
from .catalogue import Catalogue
from .database import packed, unpacked
from .questions import SUMMARIES, Criteria, files_matching, summary_of
from .reading import folded

_FEWEST_MONTHS, _MOST_MONTHS = 12, 120


class SearchPage(NamedTuple):
    objects: list[ObjectSummary]
    files: list[FoundFile]
    next: int | None
    """How many to skip for the next page."""


class Month(NamedTuple):
    name: str
    versions: int
    bytes: int
    """Of the content that was new to its object."""


def _rows(catalogue: Catalogue, query: str, *values: Any) -> list[tuple[Any, ...]]:
    return catalogue.ask(lambda db: db.execute(query, values).fetchall())


def objects(catalogue: Catalogue, after: str | None, limit: int) -> list[ObjectSummary]:
    query = f"{SUMMARIES} AND id > ? ORDER BY id LIMIT ?"
    return list(map(summary_of, _rows(catalogue, query, packed(after or ""), limit)))


def search(catalogue: Catalogue, text: str, skip: int, limit: int) -> SearchPage:
    """A whole id, a whole name, a pattern or a digest; failing those, a part of an id or a name."""
    text, nothing = text.strip(), Criteria(None, None, None, None, None, None, False)
    exact = [nothing._replace(glob=text), nothing._replace(id=text)] if text else []
    if re.fullmatch(r"(\w+:)?[0-9a-fA-F]{8,128}", text):
        exact.append(nothing._replace(digest=text))
    literal = re.sub(r"[*?[]", r"[\g<0>]", folded(text))
    files: list[FoundFile] = []
    for choices in (exact, [nothing._replace(glob=f"*{literal}*")] * bool(text)):
        if files := files_matching(catalogue, choices, skip + limit + 1):
            break
    like = "%" + re.sub(r"[%_\\]", r"\\\g<0>", text) + "%"
    query = f"""{SUMMARIES} AND CAST(id AS TEXT) LIKE ? ESCAPE '\\'
        ORDER BY id != ?, id LIMIT ? OFFSET ?"""
    named = _rows(catalogue, query, like, packed(text), limit + 1, skip) if text else []
    has_more = len(files) > skip + limit or len(named) > limit
    summaries = list(map(summary_of, named[:limit]))
    return SearchPage(summaries, files[skip : skip + limit], skip + limit if has_more else None)


def lacking_files(catalogue: Catalogue) -> list[str]:
    query = "SELECT id FROM objects WHERE lost AND id NOT NULL ORDER BY id"
    return [unpacked(row[0]) for row in _rows(catalogue, query)]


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
