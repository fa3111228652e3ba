"""Telling from two catalogues which objects a sync must visit. It walks neither root."""

import heapq
from collections.abc import Iterator, Set
from itertools import groupby
from operator import itemgetter

from ...catalogue.catalogue import Catalogue
from ...catalogue.database import unpacked

_QUERY = """SELECT id, digest, stored_bytes, lost OR is_mutable AS is_odd
    FROM objects WHERE id NOT NULL ORDER BY id"""


def differing(source: Catalogue, target: Catalogue, also: Set[str]) -> Iterator[str]:
    """Those that are not plainly the same in both, and those that are `also` wanted."""
    wanted = {name.encode() for name in also}
    rows = heapq.merge(source.rows(_QUERY), target.rows(_QUERY), key=itemgetter(0))
    for raw, group in groupby(rows, itemgetter(0)):
        first, *others = group
        is_same = bool(others) and first == others[0] and not first[-1]
        if not is_same or raw in wanted:
            yield unpacked(raw)
