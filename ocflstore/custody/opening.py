"""The start that every rewrite shares, with or without a dry run."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..commit.begin import begin
from ..commit.transaction import Transaction, draft_refusal
from ..model.errors import ObjectNotFoundError, RefusedError
from ..model.inventory import Inventory
from ..root.drafts import read_draft
from ..root.root import Root


@contextmanager
def opened(
    root: Root, object_id: str, dry_run: bool, *, allows_draft: bool = False
) -> Iterator[tuple[str, Inventory, Transaction | None]]:
    """The object's path and inventory. The transaction is exclusive, and None for a dry run."""
    root.refresh()
    if root.layout_file.migrating:  # a spare copy would keep what is removed
        raise RefusedError("a migration is unfinished; run 'migrate' again first")
    if dry_run:
        try:
            path, inventory = root.read(object_id)
        except ObjectNotFoundError:
            raise root.not_found(object_id) from None
        if read_draft(root.backend, path, inventory)[1]:
            raise draft_refusal(object_id)
        yield path, inventory, None
        return
    with begin(root, object_id) as transaction, transaction.settled():
        if transaction.base is None:
            raise root.no_object(object_id)
        if transaction.draft and not allows_draft:
            raise draft_refusal(object_id)
        yield transaction.path, transaction.base, transaction
