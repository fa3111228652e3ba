"""Deleting an object with all its versions."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..commit.begin import begin, changing, transaction_at
from ..commit.rewrite import add_to_record
from ..commit.transaction import Transaction
from ..model.digests import digest_of
from ..model.errors import (
    ConflictError,
    CorruptObjectError,
    LayoutError,
    LimitError,
    NoSpaceError,
    ObjectNotFoundError,
)
from ..model.findings import Finding
from ..model.inventory import Inventory
from ..model.removal import Author, Removal, disguised
from ..model.results import PurgeResult
from ..root.inventories import check_identity, read_id, read_unverified
from ..root.root import Root
from ..upkeep.full_disk import finish_purge, purge_without_space
from . import remains
from .rewriting import describe_old, remove

# Every bag has the same one, so it does not tell one delivery from another.
_COMMONPLACE = "bagit.txt"


def purge(root: Root, object_id: str, author: Author, dry_run: bool = False) -> PurgeResult:
    if dry_run:
        return _preview(root, object_id)
    if finish_purge(root) == object_id and not root.has(object_id):
        return PurgeResult(id=object_id)
    try:
        result, path = _purge(root, object_id, author)
    except NoSpaceError as error:
        return _purge_on_full_disk(root, object_id, author, error)
    remaining, findings = remains.count_in_bucket(root, path, None)
    return replace(result, remaining=remaining, findings=tuple(findings))


def _looked_at(root: Root, object_id: str) -> Transaction:
    """Only for reading: the transaction is never entered."""
    transaction = transaction_at(root.backend, root.locate(object_id) or "", object_id)
    if transaction.path:
        transaction.folder.look()
    if not transaction.folder.holds_object():
        raise root.not_found(object_id)
    check_identity(
        read_id(root.backend, transaction.path), object_id, root.backend.describe(transaction.path)
    )
    return transaction


def _preview(root: Root, object_id: str) -> PurgeResult:
    transaction = _looked_at(root, object_id)
    return _summary(transaction, _line(transaction, object_id, Author()))


def _summary(transaction: Transaction, line: Removal) -> PurgeResult:
    size = sum(entry.size for entry in transaction.backend.walk(transaction.path))
    return PurgeResult(id=line.id, versions=line.versions_before, bytes=size)


def _line(transaction: Transaction, object_id: str, author: Author) -> Removal:
    inventory = None
    with suppress(CorruptObjectError, LimitError):
        inventory = read_unverified(transaction.backend, transaction.path)
    line = author.line("purge", object_id, **describe_old(transaction, inventory))
    if inventory and line.is_takedown:
        return line._replace(algorithm=inventory.algorithm, material=_material(inventory))
    return line


def _material(inventory: Inventory) -> tuple[str, ...]:
    digests = {d for d, place in inventory.content.items() if not place.endswith(_COMMONPLACE)}
    return tuple(sorted(map(disguised, digests - {digest_of(inventory.algorithm, b"")})))


def _purge(root: Root, object_id: str, author: Author) -> tuple[PurgeResult, str]:
    """With the place where the object was."""
    result = PurgeResult(id=object_id)
    # Not settled: a damaged object must be removable too.
    with begin(root, object_id, settle=False) as transaction, transaction.exclusive():
        transaction.look()
        if transaction.folder.holds_object():
            where = root.backend.describe(transaction.path)
            check_identity(read_id(root.backend, transaction.path), object_id, where)
            _remove_spare_copy(root, object_id, transaction.path)
            result = _summary(transaction, line := _line(transaction, object_id, author))
            remove(transaction, line)
        elif not transaction.actions and not transaction.remains.errors:
            raise root.no_object(object_id)  # otherwise an earlier purge has been finished
        transaction.remains.raise_any(f"; files of {object_id!r} may remain there")
        return result, transaction.path


def _purge_on_full_disk(
    root: Root, object_id: str, author: Author, error: NoSpaceError
) -> PurgeResult:
    """There is room for the record only afterwards."""
    try:
        transaction = _looked_at(root, object_id)
    except ObjectNotFoundError:
        raise error from None
    result = _summary(transaction, line := _line(transaction, object_id, author))
    if not purge_without_space(root, object_id):
        raise error
    with suppress(ObjectNotFoundError, NoSpaceError), begin(root, object_id, settle=False):
        pass  # now there is room to clear what dead writers had staged
    try:
        add_to_record(partial(changing, root.backend), object_id, [line])
    except (NoSpaceError, ConflictError) as failure:
        finding = Finding("not-recorded", "warning", f"the purge was not recorded: {failure}")
        return replace(result, findings=(finding,))
    return result


def _remove_spare_copy(root: Root, object_id: str, path: str) -> None:
    """An interrupted migration's copy would else become the object."""
    layout = root.layout_file.layout
    if layout and root.layout_file.migrating and not root.backend.has_folders:
        with suppress(LayoutError):
            copy = root.mapped(layout, object_id)
            if copy != path and read_id(root.backend, copy) == object_id:
                with transaction_at(root.backend, copy, object_id) as transaction:
                    transaction.remove_object()
