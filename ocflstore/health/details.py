"""What the last check found in a failing object, for a page."""

from itertools import islice
from typing import NamedTuple

from ..catalogue.history.journal import Journal
from ..journal.findings import revealed
from ..journal.lines import Row
from ..root.root import Root

_FINDINGS_SHOWN = 5


class Detail(NamedTuple):
    since: float | None
    lines: list[str]


def details_of(journal: Journal, most: int) -> dict[str, Detail]:
    """By the name that a concern gives the object."""
    rows = islice(journal.history.failing(), most) if most else ()
    return {
        (not row.is_astray and row.id) or row.path: detail_of(journal.root, row) for row in rows
    }


def detail_of(root: Root, row: Row) -> Detail:
    """One line for each fault, however many rules it breaks."""
    codes: dict[str, list[str]] = {}
    for finding in revealed(root.backend, row.path, row.findings):
        place = "" if finding.path in (None, ".") else f"{finding.path}: "
        codes.setdefault(place + finding.message, []).append(finding.code)
    lines = [f"{text} ({', '.join(names)})" for text, names in codes.items()]
    shown = [*lines[:_FINDINGS_SHOWN], "and more"] if len(lines) > _FINDINGS_SHOWN else lines
    return Detail(row.failing_since, shown)
