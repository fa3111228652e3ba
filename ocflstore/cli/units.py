"""Durations, sizes and dates as people type them."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta

import click

from ..model.quantities import parse_duration, parse_size


def _parsed(parse: Callable[[str], float], text: str) -> float:
    try:
        return parse(text)
    except ValueError as error:
        raise click.BadParameter(f"{error}.") from error


def duration(text: str) -> float:
    seconds = _parsed(parse_duration, text)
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
    return int(_parsed(parse_size, text))


def inner_path(text: str) -> str:
    """A path in an object, which a person on Windows may type with backslashes."""
    return text.replace(os.sep, "/")
