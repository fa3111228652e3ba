"""JSON as OCFL needs it: duplicate keys are seen, and nesting is bounded."""

import json
import re
from codecs import BOM_UTF8
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

from . import limits

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_SMALL_BYTES = 1 << 16
_STEP = {ord("["): 1, ord("{"): 1, ord("]"): -1, ord("}"): -1}


def parse_json(data: bytes, subject: str, duplicates: list[str] | None = None) -> Any:
    """Parse UTF-8 JSON, or raise ValueError.

    A repeated key is appended to `duplicates`, or is an error without that list.
    """
    _check_nesting(data, subject)
    try:
        text = data.removeprefix(BOM_UTF8).decode()
        try:
            return _STRICT.decode(text)
        except _RepeatedKeyError:
            if duplicates is None:
                raise
        return json.loads(
            text, object_pairs_hook=partial(_noting, duplicates), parse_constant=_refuse
        )
    except RecursionError:
        raise ValueError("it is nested more deeply than Python can parse") from None


class _RepeatedKeyError(ValueError):
    pass


def _noting(duplicates: list[str], pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = {}
    for key, value in pairs:
        if key in result:
            duplicates.append(key)
        result[key] = value
    return result


def _unrepeated(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(result := dict(pairs)) < len(pairs):
        _noting(duplicates := list[str](), pairs)
        raise _RepeatedKeyError(f"the key {duplicates[0]!r} occurs twice")
    return result


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not JSON")


_STRICT = json.JSONDecoder(object_pairs_hook=_unrepeated, parse_constant=_refuse)


def one_or_many(value: Any) -> list[Any]:
    """JSON-LD lets a single value stand for a list."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def dump_json(value: Any, stand_in: Callable[[Any], Any] | None = None) -> bytes:
    """`stand_in` is asked about each value that is not JSON."""
    import orjson  # the standard library's indenting encoder is many times slower

    return orjson.dumps(value, stand_in, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)


def _check_nesting(data: bytes, subject: str) -> None:
    limit = limits.NESTING.value
    if len(data) < _SMALL_BYTES and data.count(b"[") + data.count(b"{") < limit:
        return
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    # Dropping adjacent quotes keeps every bracket on its side of a string's edge.
    structure = data.translate(None, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = re.sub(rb'"[^"]*"?', b"", structure)
    if len(brackets) <= limit:
        return
    # Inventories are mostly flat arrays, which add one level and need no counting.
    outer = brackets.replace(b"[]", b"")
    if max(accumulate(map(_STEP.__getitem__, outer)), default=0) >= limit:
        limits.NESTING.check(max(accumulate(map(_STEP.__getitem__, brackets))), subject)
