"""Durations, sizes and dates as people type them."""

import os
import re
from contextlib import suppress
from datetime import datetime, timedelta

import click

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
        raise click.BadParameter(f"write it like {examples}.")
    return sum(float(number) * units[unit] for number, unit in terms)


def duration(text: str) -> float:
    seconds = _quantity(text, _SECONDS, "30s, 15m, 6h or 90d")
    # People who type these usually mean days and months.
    if seconds and (unit := re.search(r"[0-9]\s*(M(?![A-Za-z])|$)", text)):
        reading = f"{seconds / 60:g} minutes" if unit[1] else f"{seconds:g} seconds"
        advice = "a unit such as s, min, h or d makes it plain, and six months are 180d"
        click.echo(f"ocflstore: warning: {text.strip()!r} is read as {reading}; {advice}", err=True)
    return seconds


def moment(text: str) -> str:
    """A date or a time, or a duration that is counted back from now. Gives ISO 8601."""
    from ..model.versions import time_of

    if re.fullmatch(r"[0-9]{4}(-[0-9]{2})?", text := text.strip()):
        return text
    with suppress(ValueError):
        return time_of(text)
    with suppress(click.BadParameter, OverflowError):
        if not text.isdigit():
            return (datetime.now().astimezone() - timedelta(seconds=duration(text))).isoformat()
    raise click.BadParameter(f"{text!r} is unclear; write it like 2030-01-31, 2030-01 or 30d.")


def size(text: str) -> int:
    return int(_quantity(text, _BYTES, "500MB, 2TB or 1.5GiB"))


def inner_path(text: str) -> str:
    """A path in an object, which a person on Windows may type with backslashes."""
    return text.replace(os.sep, "/")
