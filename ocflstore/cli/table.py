"""Results as CSV that a spreadsheet opens as it is meant."""

import csv
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from ..model.cells import cell
from ..model.display import escaped


def _cell(column: str, value: Any) -> Any:
    value = cell(column, value)
    return escaped(value) if isinstance(value, str) and sys.stdout.isatty() else value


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
