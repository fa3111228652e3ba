"""Results as CSV that a spreadsheet opens as it is meant."""

import csv
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from ..model.display import escaped

# A spreadsheet would run the first kind as a formula, and turn the others into numbers or dates.
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|['\t\r\n]")
_NOT_KEPT = re.compile(
    r"\s*(0\d+|\d{12,}|\d*[.,]\d+|[\d.]+e[+-]?\d+|\d+%|\d+([-/.:]\d+){1,2}|true|false)\s*",
    re.IGNORECASE,
)
_TIMES = ("time", "created", "modified", "oldest_check", "newest_check")


def _cell(column: str, value: Any) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, str):
        return value
    if _FORMULA.match(value) or (column not in _TIMES and _NOT_KEPT.fullmatch(value)):
        value = "'" + value
    return escaped(value) if sys.stdout.isatty() else value


class Table:
    """Its heading is written even if no row follows."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = columns
        if not sys.stdout.isatty():
            # Without the byte order mark, Excel would read the file in the machine's code page.
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")  # type: ignore[union-attr]
            sys.stdout.write("\ufeff")
        sys.stdout.write(",".join(columns) + "\r\n")
        self._writer = csv.writer(sys.stdout, quoting=csv.QUOTE_NONNUMERIC)

    def add(self, record: Mapping[str, Any]) -> None:
        self._writer.writerow([_cell(column, record.get(column)) for column in self._columns])
