"""JSON as OCFL needs it: duplicate keys are seen, and nesting is bounded."""

import json
import re
from codecs import BOM_UTF8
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

    def build(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = dict(pairs)
        if len(result) < len(pairs):
            seen = set()
            for key, _ in pairs:
                if key in seen:
                    if duplicates is None:
                        raise ValueError(f"the key {key!r} occurs twice")
                    duplicates.append(key)
                seen.add(key)
        return result

    _check_nesting(data, subject)
    try:
        text = data.removeprefix(BOM_UTF8).decode()
        return json.loads(text, object_pairs_hook=build, parse_constant=_refuse)
    except RecursionError:
        raise ValueError("it is nested more deeply than Python can parse") from None


def one_or_many(value: Any) -> list[Any]:
    """JSON-LD lets a single value stand for a list."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def dump_json(value: Any) -> bytes:
    import orjson  # the standard library's indenting encoder is many times slower

    return orjson.dumps(value, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not JSON")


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
