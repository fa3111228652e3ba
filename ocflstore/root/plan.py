"""The plan of a rewrite. Once it is stored in the object, whoever comes next carries it out."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from ..backends.base import Backend
from ..model import limits
from ..model.digests import digest_of
from ..model.errors import CorruptObjectError, UnreadableError
from ..model.inventory import REWRITE_FOLDER
from ..model.paths import first_unsafe, join

PLAN = f"{REWRITE_FOLDER}/plan.json"


def fingerprint(data: bytes | None) -> str | None:
    """Of a root inventory's bytes, be they sound or not."""
    return None if data is None else digest_of("sha256", data)


class Plan(NamedTuple):
    """Without `after`, the object is to be removed."""

    path: str
    """The object's folder. A plan that was copied to another means nothing there."""
    line: str
    """For the removal record."""
    before: str | None
    """The `fingerprint` of the root inventory, as are the next two."""
    after: str | None = None
    interim: str | None = None
    """The new history, with the incoming content still at its staged paths."""
    versions: Sequence[str] = ()
    """Those whose inventory is staged. The last is the new head."""
    doomed: Sequence[str] = ()
    incoming: Mapping[str, tuple[str, int, bool]] = {}
    """For each new file: where it is in the root now, its size, and whether it is content."""
    successor: str | None = None
    """For a rename, the new place. The removal goes ahead only if the new object is there."""

    def encode(self) -> bytes:
        return _sealed(self._asdict())


def _sealed(fields: dict[str, Any]) -> bytes:
    return json.dumps({**fields, "check": fingerprint(json.dumps(fields).encode())}).encode()


def read_plan(backend: Backend, path: str) -> Plan | None:
    with suppress(ValueError, TypeError, KeyError, AttributeError, IndexError, UnreadableError):
        if (data := backend.read_if_present(join(path, PLAN), limits.INVENTORY_BYTES)) is None:
            return None
        fields = json.loads(data)
        del fields["check"]
        plan = Plan(**fields)
        sources = [source[0] for source in plan.incoming.values()]
        paths = [*plan.doomed, *plan.incoming, *sources, *plan.versions, plan.successor or "x"]
        if _sealed(fields) == data and first_unsafe(paths) is None:
            return plan if plan.path == path else None
    raise CorruptObjectError(
        f"corrupt object: {backend.describe(join(path, PLAN))} is the damaged plan of a "
        "rewrite, so nothing was done by it; move its folder away, and 'validate' the object"
    )
