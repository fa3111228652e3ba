"""Finding an object's head, and deciding what an interrupted commit still needs.

Nothing here writes. `Transaction.settle` acts on the answers, and a dry run only reports them.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..model.errors import CorruptObjectError
from ..model.inventory import ROOT_DECLARATION, SPECS, Inventory
from ..model.versions import only_first_version
from ..root.drafts import Draft
from ..root.inventories import check_identity
from .actions import Action, Deed
from .object_root import ObjectRoot


class MisdeclaredError(CorruptObjectError):
    """Another tool has given an OCFL 1.0 object an inventory of 1.1."""


class FoundHead(NamedTuple):
    inventory: Inventory
    is_announced: bool
    """Whether the root inventory and its sidecar are this version's already."""
    restored_from: str | None = None
    """The version whose copy stands in for a damaged root inventory."""

    def actions(self, was_interrupted: bool) -> list[Action]:
        """What installing it is reported as. An earlier action may explain that already."""
        if self.restored_from:
            return [Action(Deed.RESTORE_INVENTORY, self.restored_from)]
        return [] if was_interrupted else [Action(Deed.FINISH_COMMIT, self.inventory.head)]


def find_head(
    folder: ObjectRoot,
    known: Inventory | None,
    meet_unfinished: Callable[[str], None],
    *,
    restore: bool,
) -> FoundHead | None:
    """None if there is no object. Each incomplete version's name goes to `meet_unfinished`.

    With `restore`, the head version's copy stands in for a damaged root inventory.
    """
    if not folder.holds_object():
        if first := only_first_version(names := folder.occupants()):
            meet_unfinished(first)
        elif names:
            raise folder.occupied()
        return None
    restored_from = None
    try:
        current, is_in_step = folder.root_inventory(known)
    except CorruptObjectError:
        if not restore:
            raise
        current, is_in_step = folder.restorable(), False
        restored_from = current.head
    check_identity(current.id, folder.id, folder.backend.describe(folder.path))
    head = folder.rolled_forward(current, meet_unfinished)
    return FoundHead(head, head is current and is_in_step, restored_from)


def needs_install(folder: ObjectRoot, head: FoundHead, was_interrupted: bool) -> bool:
    """Whether the object root's inventory, sidecars or declarations lag behind the head."""
    if not head.is_announced:
        return True
    inventory = head.inventory
    _refuse_misdeclared(folder, inventory, was_interrupted)
    return bool(folder.outdated_declarations(inventory) or folder.outdated_sidecars(inventory))


def _refuse_misdeclared(folder: ObjectRoot, head: Inventory, was_interrupted: bool) -> None:
    if head.declaration in folder.listing or not folder.outdated_declarations(head):
        return
    # The first release wrote the declaration last, so its dead upgrade or sync can look the same.
    is_like_upgrade = len(head.versions) > 1 and (
        head.state(head.head) == head.state(head.versions[-2])
    )
    if (is_like_upgrade or was_interrupted) and folder.backend.stat(ROOT_DECLARATION + head.spec):
        return
    raise MisdeclaredError(
        f"corrupt object: {folder.backend.describe(folder.path)} declares OCFL {SPECS[0]}, but "
        f"another tool gave it an inventory of {head.spec}; it was left alone, and "
        "'upgrade' with its id makes the two agree"
    )


def version_made_from(draft: Draft) -> str | None:
    """The version that the draft has become, if only its removal is still to come."""
    if draft.unverified and draft.is_spent and not draft.is_based_on_head:
        return draft.unverified.head
    return None
