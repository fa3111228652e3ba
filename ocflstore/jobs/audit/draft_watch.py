"""Telling a draft that was lost from one that was committed, discarded or removed."""

from typing import NamedTuple

from ...backends.base import Backend
from ...journal.findings import DRAFT_LOST
from ...model.findings import Finding
from ...model.inventory import MUTABLE_HEAD, Inventory
from ...model.paths import join
from ...root import event_log
from ...root.drafts import draft_stamp
from ...root.inventories import read_unverified
from ...root.removals import read_record


class _Outline(NamedTuple):
    """Each way in which a draft can end changes one of these."""

    versions: int
    discards: int
    lines: int

    def __str__(self) -> str:
        return " ".join(map(str, self))


def _outline(backend: Backend, path: str, inventory: Inventory) -> _Outline:
    events = backend.entries(join(path, event_log.FOLDER))
    discards = sum("-discard-" in entry.path for entry in events)
    lines = read_record(backend, inventory.id).lines
    now = read_unverified(backend, path, inventory) or inventory
    return _Outline(len(now.versions), discards, len(lines))


def against_draft(
    backend: Backend, path: str, inventory: Inventory, has_draft: bool, known: str | None
) -> tuple[str | None, tuple[Finding, ...]]:
    """What to remember of the draft, and its loss. `known` is what the last check remembered."""
    if not (has_draft or known):
        return None, ()
    # An ending is noted before the draft goes, so the order of the two looks matters.
    outline = _outline(backend, path, inventory)
    if has_draft:
        return (str(outline) if draft_stamp(backend, path) else None), ()
    remembered = map(int, (known or "").split())
    has_ended = any(now > then for now, then in zip(outline, remembered, strict=True))
    if has_ended:
        return None, ()
    message = "an earlier audit saw a draft, which is gone, and was neither committed nor discarded"
    return known, (Finding(DRAFT_LOST, "error", message, MUTABLE_HEAD),)
