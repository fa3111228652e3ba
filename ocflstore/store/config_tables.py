"""The tables and values of the configuration file. A mistake raises `ValueError`, with its key."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

from ..backends.locate import is_url
from ..model.quantities import parse_duration

Reader = Callable[[Any], Any]
"""It gives a value as the code needs it, or raises `ValueError` with what the value must be."""

_SECRETS = ("secret", "access_key", "account_key", "connection_string", "password", "token")


def table_of(value: Any, name: str, keys: Collection[str] | None) -> dict[str, Any]:
    """With its keys in their usual spelling, if `keys` says which there may be."""
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a table, such as [roots.main]")
    if keys is None:
        return value
    table: dict[str, Any] = {}
    for typed, item in value.items():
        key = typed.lower().replace("-", "_")
        whole = f"{name}.{typed}".lstrip(".")
        if any(word in key for word in _SECRETS):
            raise ValueError(
                f"{whole} is a secret; keep it in an AWS profile or an environment variable, "
                "and name that"
            )
        if key not in keys:
            near = get_close_matches(key, keys, 1)
            advice = f"did you mean {near[0]}?" if near else f"use {', '.join(keys)}"
            raise ValueError(f"{whole} is no known key; {advice}")
        if key in table:
            raise ValueError(f"{whole} is given twice")
        table[key] = item
    return table


def read_table(value: Any, name: str, readers: Mapping[str, Reader]) -> dict[str, Any]:
    table = table_of(value, name, readers)
    for key, item in table.items():
        try:
            table[key] = readers[key](item)
        except ValueError as error:
            raise ValueError(f"{name}.{key} must be {error}") from error
    return table


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false, without quotes")
    return value


def text(value: Any) -> str:
    if not (isinstance(value, str) and value and value.isprintable()):
        raise ValueError("text in quotes, with no control characters")
    return value


def texts(value: Any) -> list[str]:
    return list(map(text, value if isinstance(value, list) else [value]))


def number(value: Any) -> int:
    if type(value) is not int or value < 1:
        raise ValueError("a whole number from 1, without quotes")
    return value


def duration(value: Any) -> float:
    # A bare number or an M would be read as seconds or minutes, which is rarely what is meant.
    if isinstance(value, str) and not re.search(r"[1-9][0-9.]*\s*(M(?![A-Za-z])|$)", value):
        with suppress(ValueError):
            return parse_duration(value)
    raise ValueError('a duration with its unit, in quotes, such as "30min", "6h" or "90d"')


def interval(value: Any) -> float:
    if not (seconds := duration(value)):
        raise ValueError("longer than no time at all")
    return seconds


def one_of(*choices: str) -> Reader:
    def read(value: Any) -> str:
        if not (isinstance(value, str) and value.lower() in choices):
            raise ValueError(f"one of {', '.join(map(repr, choices))}")
        return value.lower()

    return read


def command_beside(file: str) -> Reader:
    """A bare name is left to `PATH`. Any other must not depend on where a job is started."""

    def read(value: Any) -> tuple[str, ...]:
        words = value if isinstance(value, list) else []
        if not (words and words[0] and all(isinstance(x, str) and "\0" not in x for x in words)):
            raise ValueError('a list of a program and its arguments, such as ["/bin/tell", "-v"]')
        program, *arguments = words
        return (place_beside(file)(program) if os.path.dirname(program) else program, *arguments)

    return read


def place_beside(file: str) -> Reader:
    """A job must find the same folder wherever it is started."""

    def read(value: Any) -> str:
        if is_url(place := text(value)):
            return place
        return os.path.join(os.path.dirname(os.path.abspath(file)), os.path.expanduser(place))

    return read
