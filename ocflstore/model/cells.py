"""Values as a spreadsheet must be given them, to show them as they are meant."""

import re
from typing import Any

# A spreadsheet would run the first kind as a formula, and turn the others into numbers or dates.
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|['\t\r\n]")
_NOT_KEPT = re.compile(
    r"\s*(0\d+|\d{12,}|\d*[.,]\d+|[\d.]+e[+-]?\d+|\d+%|\d+([-/.:]\d+){1,2}|true|false)\s*",
    re.IGNORECASE,
)
_TIMES = ("time", "created", "modified", "oldest_check", "newest_check")


def cell(column: str, value: Any) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, str):
        return value
    is_at_risk = _FORMULA.match(value) or (column not in _TIMES and _NOT_KEPT.fullmatch(value))
    return f"'{value}" if is_at_risk else value
