"""Which version was an object's head at some time."""

from typing import NamedTuple

from ..model.errors import CorruptObjectError, VersionNotFoundError
from ..model.findings import Finding
from ..model.inventory import Inventory
from ..model.versions import created_at


class Then(NamedTuple):
    version: str
    findings: tuple[Finding, ...]


def head_at(committed: Inventory, second: float) -> Then:
    """The last version that is dated no later. A draft has no such date, and does not count."""
    is_earlier = {}
    for name in committed.versions:
        if (time := created_at(committed.info(name).created)) is None:
            raise CorruptObjectError(
                f"corrupt object: {name} of {committed.id!r} has no usable date; name a version"
            )
        is_earlier[name] = time // 1 <= second
    if not (earlier := [name for name in is_earlier if is_earlier[name]]):
        first = committed.info(committed.versions[0]).created
        raise VersionNotFoundError(f"{committed.id!r} had no version then; it begins at {first}")
    if earlier == committed.versions[: len(earlier)]:
        return Then(earlier[-1], ())
    message = f"a version before {earlier[-1]} is dated later, so the head of that time is unsure"
    return Then(earlier[-1], (Finding("dates-unordered", "warning", message),))
