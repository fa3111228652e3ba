"""Giving one root another's draft, and what a draft needs for being mended."""

from contextlib import suppress

from ..commit import draft as changes
from ..commit.begin import begin
from ..commit.transaction import Transaction
from ..model.errors import ConflictError, CorruptObjectError, DivergedError
from ..model.inventory import DRAFT_FOLDER, Inventory
from ..model.paths import is_within, join
from ..root.drafts import Draft, draft_files, read_draft, revision_of
from ..root.inventories import read_or_empty, stated_digest
from ..root.root import Root
from ..transfer.pipeline import Pipeline
from ..upkeep.copies import Copy, stage_content
from .premise import Premise


def diverged(object_id: str, own: str, other: str) -> DivergedError:
    """`own` is the location of the root that has the draft, and `other` lacks its changes."""
    return DivergedError(
        f"the draft of {object_id!r} in {own} has changes that {other} lacks, and was left alone; "
        "'get' what you need of it, and 'discard' it there"
    )


def copy(
    theirs: Draft, root: Root, premise: Premise, pipeline: Pipeline, *, is_as_synced: bool
) -> int:
    """Returns the bytes that it took."""
    inventory, ours = theirs.inventory, premise.draft
    held = ours.inventory.places.items() if ours else set()
    needed = dict(inventory.content_added_in(DRAFT_FOLDER).items() - held)
    sizes = {name: theirs.files[name].size if name in theirs.files else 0 for name in needed}
    if ours and not ours.files.keys().isdisjoint(needed):
        raise diverged(inventory.id, ours.backend.location, theirs.backend.location)
    for is_fresh in (False, True):
        with begin(root, inventory.id) as transaction:
            premise.require(transaction)
            # The paths are given, so a writer that has just cleared them must make way for another.
            if is_fresh or all(map(transaction.stage.accepts, needed)):
                _stage(theirs, needed, sizes, transaction, pipeline)
                revision = max(1, theirs.revision)
                changes.revise(transaction, inventory, revision, sizes, is_as_synced=is_as_synced)
                break
    return sum(sizes.values())


def _stage(
    theirs: Draft,
    needed: dict[str, str],
    sizes: dict[str, int],
    transaction: Transaction,
    pipeline: Pipeline,
) -> None:
    source = Copy(theirs.backend, theirs.path, theirs.inventory)
    try:
        stage_content(source, needed, sizes, [theirs.inventory], transaction.stage, pipeline)
    except CorruptObjectError:
        if Draft(theirs.backend, theirs.path, theirs.committed).data != theirs.data:
            raise ConflictError("the draft changed while it was copied; try again") from None
        raise


def repairable_inventory(own: Draft, replica: Copy | None) -> Inventory:
    """The inventory that a draft had, which its own sidecar or the replica must bear out."""
    with suppress(CorruptObjectError):
        return own.inventory
    theirs = None
    with suppress(CorruptObjectError):
        theirs = read_draft(*replica)[1] if replica else None
    if theirs and theirs.inventory.follows(own.committed):
        stated = stated_digest(own.backend, join(own.path, DRAFT_FOLDER), theirs.inventory)
        is_alike = stated is None and own.unverified is None and own.revision == theirs.revision
        if own.data == theirs.data or stated == theirs.inventory.digest or is_alike:
            return theirs.inventory
    return own.inventory  # raises, and says what is wrong


def lacking_files(own: Draft, inventory: Inventory) -> dict[str, bytes]:
    """The files, other than content, that a draft with this inventory has lost or has wrong."""
    wanted = draft_files(own.committed, inventory, max(1, own.revision))
    folder = join(own.path, DRAFT_FOLDER)

    def is_right(name: str, data: bytes) -> bool:
        if name.endswith(f"/{inventory.sidecar_name}"):  # each tool spaces it in its own way
            return stated_digest(own.backend, folder, inventory) == inventory.digest
        if not is_within(name, DRAFT_FOLDER) and not revision_of(name):
            return own.is_based_on_head
        return read_or_empty(own.backend, join(own.path, name)) == data

    return {name: data for name, data in wanted.items() if not is_right(name, data)}
