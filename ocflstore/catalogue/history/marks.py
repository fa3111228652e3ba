"""Whether an object's history still passes through the mark that the journal has for it."""

from contextlib import suppress

from ...backends.base import Backend
from ...journal.findings import REWRITTEN, WENT_BACK
from ...journal.lines import Mark
from ...model.errors import CorruptObjectError, LaterOcflError, LimitError
from ...model.findings import Finding
from ...model.inventory import Inventory
from ...model.paths import join
from ...model.removal import short
from ...root.inventories import read_committed, stated_digest


def committed(backend: Backend, path: str) -> Inventory | None:
    with suppress(CorruptObjectError, LaterOcflError, LimitError):
        return read_committed(backend, path)
    return None


def history_break(backend: Backend, path: str, inventory: Inventory, mark: Mark) -> Finding | None:
    count = len(inventory.versions)
    if count < mark.versions:
        message = f"the object had {mark.versions} versions, and now has {count}"
        return Finding(WENT_BACK, "error", message, ".")
    if mark.digest:
        name = inventory.versions[mark.versions - 1]
        is_head = name == inventory.head
        then = inventory.digest if is_head else stated_digest(backend, join(path, name), inventory)
        if then and short(then) != short(mark.digest):
            message = f"the inventory of {name} is not the one that the journal knows"
            return Finding(REWRITTEN, "error", message, ".")
    return None
