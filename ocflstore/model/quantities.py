"""Durations and sizes as people write them. Each function raises `ValueError` with advice."""

import re

_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
    **dict.fromkeys(("w", "week", "weeks"), 7 * 86400),
    **dict.fromkeys(("y", "year", "years"), 365 * 86400),
    "ms": 0.001,
}
_BYTES: dict[str, float] = {"": 1, "b": 1} | {
    letter + ending: base**power
    for power, letter in enumerate("kmgtp", 1)
    for ending, base in (("", 1000), ("b", 1000), ("ib", 1024))
}
_TERM = r"([0-9]{1,20}(?:\.[0-9]+)?)\s*([a-z]*)\s*"


def _quantity(text: str, units: dict[str, float], examples: str) -> float:
    text = text.strip().lower()
    terms = re.findall(_TERM, text)
    has_units = all(unit in units and (unit or len(terms) == 1) for _, unit in terms)
    if not terms or not has_units or re.sub(_TERM, "", text):
        raise ValueError(f"write it like {examples}")
    return sum(float(number) * units[unit] for number, unit in terms)


def parse_duration(text: str) -> float:
    return _quantity(text, _SECONDS, "30s, 15m, 6h or 90d")


def parse_size(text: str) -> int:
    return int(_quantity(text, _BYTES, "500MB, 2TB or 1.5GiB"))
