"""What a step was decided on, which is checked again once other writers are kept out."""

from typing import NamedTuple

from ..commit.transaction import Transaction
from ..model.errors import ConflictError
from ..model.inventory import Inventory
from ..model.removal import RESTORATION, Removal, in_words
from ..root.drafts import Draft
from ..root.removals import read_record


class Premise(NamedTuple):
    id: str
    inventory: Inventory | None
    draft: Draft | None
    lines: tuple[Removal, ...] | None
    """The lines of the target's record. None if the decision did not rest on them."""

    def changed(self) -> ConflictError:
        return ConflictError(f"another writer has changed {self.id!r} meanwhile; try again")

    def require(self, transaction: Transaction) -> None:
        """Raise unless the object is as it was seen. The transaction must have settled."""
        base, draft = transaction.base, transaction.draft
        seen = (self.inventory and self.inventory.text, self.draft and self.draft.data)
        if (base and base.text, draft and draft.data) != seen:
            raise self.changed()

    def require_no_new_removal(self, transaction: Transaction) -> None:
        if self.lines is None:
            return
        record = transaction.record or read_record(transaction.backend, self.id)
        own = (line for line in record.lines if line.id == self.id and line.action != RESTORATION)
        if new := [line for line in own if line not in self.lines]:
            raise ConflictError(f"{in_words(new)} has come first, so nothing was restored")
