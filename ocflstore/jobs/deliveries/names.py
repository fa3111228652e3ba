"""Names for deliveries and receipts, where the first choice is taken."""

import os
from collections.abc import Iterator
from itertools import count

_LONGEST = 220
"""In bytes. It leaves room for a number, an extension and the ending of a temporary file."""


def numbered(name: str) -> Iterator[str]:
    """`name`, `name~2`, `name~3` and so on, with nothing in them that cannot be printed."""
    name = "".join(sign if sign.isprintable() else "_" for sign in name)
    while len(os.fsencode(name)) > _LONGEST:
        name = name[:-1]
    yield name
    yield from (f"{name}~{number}" for number in count(2))
