"""The plans of a rewrite and of a change to a draft, which whoever comes next carries out."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from ..backends.base import Backend
from ..model import limits
from ..model.digests import digest_of
from ..model.errors import CorruptObjectError, UnreadableError
from ..model.inventory import DRAFT_INVENTORY, REWRITE_FOLDER
from ..model.paths import first_unsafe, join

PLAN = f"{REWRITE_FOLDER}/plan.json"
DRAFT_PLAN = f"{REWRITE_FOLDER}/draft.json"
GIVEN_UP = "given up"
"""As a plan's `before` and `after`, this matches no inventory, so no release carries it out."""


def fingerprint(data: bytes | None) -> str | None:
    """A hash by which a plan knows an inventory's bytes, be they sound or not."""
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

    def former(self, name: str) -> str | None:
        """For a renaming's new object, the old one's file of that name."""
        if self.before is not None or not self.incoming:
            return None
        # Any incoming file will do, since its source is the same path in the old object.
        target, (source, _, _) = next(iter(self.incoming.items()))
        return source.removesuffix(target) + name

    def paths(self) -> list[str]:
        sources = [source[0] for source in self.incoming.values()]
        successor = [self.successor] if self.successor else []
        return [*self.doomed, *self.incoming, *sources, *self.versions, *successor]


class DraftPlan(NamedTuple):
    """Unless an inventory is among its `files`, the draft is to be removed."""

    path: str
    root: str | None
    """The `fingerprint` of the root inventory."""
    before: str | None
    """That of the draft's inventory."""
    files: Mapping[str, str]
    """The texts to write, in their order."""
    content: Mapping[str, int]
    """The sizes of the new content."""
    doomed: Sequence[str]

    def contents(self) -> dict[str, bytes]:
        return {name: text.encode(errors="surrogateescape") for name, text in self.files.items()}

    @property
    def after(self) -> str | None:
        return fingerprint(self.contents().get(DRAFT_INVENTORY))

    def encode(self) -> bytes:
        return _sealed(self._asdict())

    def paths(self) -> list[str]:
        return [*self.files, *self.content, *self.doomed]


_AnyPlan = TypeVar("_AnyPlan", Plan, DraftPlan)


def _sealed(fields: dict[str, Any]) -> bytes:
    return json.dumps({**fields, "check": fingerprint(json.dumps(fields).encode())}).encode()


def read_plan(backend: Backend, path: str) -> Plan | None:
    return _read(backend, path, PLAN, Plan)


def read_draft_plan(backend: Backend, path: str) -> DraftPlan | None:
    return _read(backend, path, DRAFT_PLAN, DraftPlan)


def _read(backend: Backend, path: str, name: str, kind: type[_AnyPlan]) -> _AnyPlan | None:
    with suppress(ValueError, TypeError, KeyError, AttributeError, IndexError, UnreadableError):
        if (data := backend.read_if_present(join(path, name), limits.INVENTORY_BYTES)) is None:
            return None
        fields = json.loads(data)
        del fields["check"]
        plan = kind(**fields)
        if _sealed(fields) == data and first_unsafe(plan.paths()) is None:
            return plan if plan.path == path else None
    raise CorruptObjectError(
        f"corrupt object: {backend.describe(join(path, name))} is the damaged plan of a "
        "change, so nothing was done by it; move its folder away, and 'validate' the object"
    )
