"""Bags that say, with `Bag-Count`, that they are one of several."""

import re
from collections.abc import Iterable

from ...model.findings import Finding
from ..layer import Layer

_COUNT = re.compile(r"([0-9]{1,9})\s*(?:of|/)\s*([0-9]{1,9}|\?)", re.IGNORECASE)


def about_group(layers: Iterable[Layer]) -> list[Finding]:
    """A warning, unless these layers are all the bags of their group."""
    fields = (
        field for each in layers if each.kind == "bagit" for field in each.details.get("info", ())
    )
    values = (field["value"].strip() for field in fields if field["label"].lower() == "bag-count")
    counts = list(filter(None, map(_COUNT.fullmatch, values)))
    if not counts:
        return []
    numbers = {int(match[1]) for match in counts}
    totals = [match[2] for match in counts]
    if "?" not in totals and max(*numbers, *map(int, totals)) <= len(numbers):
        return []
    stated = ", ".join(dict.fromkeys(match[0] for match in counts))
    message = (
        f"Bag-Count is {stated}, so this is only a part of a group; see that you have the rest"
    )
    return [Finding("bag-count", "warning", message)]
