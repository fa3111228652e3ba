"""Purging an object, and upgrading to OCFL 1.1."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from ..model.errors import CorruptObjectError, LayoutError, RefusedError
from ..model.inventory import LAYOUT_FILE, ROOT_DECLARATION, SPECS, declaration_text
from ..model.versions import Metadata
from ..transfer.pipeline import Pipeline
from .begin import begin, transaction_at
from .draft import drafting
from .head import check_identity, read_id
from .initialise import changing_root, write_file
from .layout_file import completed_declaration, side_files
from .results import PutResult
from .root import Root, declared_specs


def purge(root: Root, object_id: str) -> None:
    # Not settled: a damaged object must be removable too.
    with begin(root, object_id, settle=False) as transaction, transaction.exclusive():
        transaction.list_root()
        if not transaction.holds_object():
            if transaction.actions:  # an earlier purge has been finished
                return
            raise root.no_object(object_id)
        where = root.backend.describe(transaction.path)
        check_identity(read_id(root.backend, transaction.path), object_id, where)
        _remove_spare_copy(root, object_id, transaction.path)
        transaction.remove_object()


def _remove_spare_copy(root: Root, object_id: str, path: str) -> None:
    """An interrupted migration's copy would else become the object."""
    layout = root.arrangement.layout
    if layout and root.arrangement.migrating and not root.backend.has_folders:
        with suppress(LayoutError):
            copy = root.mapped(layout, object_id)
            if copy != path and read_id(root.backend, copy) == object_id:
                with transaction_at(root.backend, copy, object_id) as transaction:
                    transaction.remove_object()


def upgrade_root(root: Root) -> None:
    """Declare the latest OCFL, and give an early pairtree declaration the keys that it lacks."""
    name = ROOT_DECLARATION + SPECS[-1]
    root.refresh()
    if declared_specs(root.backend) == [SPECS[-1]] and not completed_declaration(root.arrangement):
        root.spec = SPECS[-1]
        return
    with changing_root(root.backend) as transaction:
        root.refresh()
        if (completed := completed_declaration(root.arrangement)) and root.arrangement.layout:
            for path, data in {
                **side_files(root.arrangement.layout),
                LAYOUT_FILE: completed,
            }.items():
                write_file(transaction, path, data)
        write_file(transaction, name, declaration_text(name))
        transaction.remove_files([ROOT_DECLARATION + spec for spec in SPECS[:-1]])
    root.spec = SPECS[-1]


def upgrade(
    root: Root, object_ids: Iterable[str] | None, metadata: Metadata
) -> Iterator[PutResult]:
    """An inventory cannot be rewritten, so each upgraded object gains a version."""
    block = metadata.block(f"Upgrade to OCFL {SPECS[-1]}")
    if object_ids is not None:
        object_ids = list(object_ids)
        for object_id in object_ids:
            root.read(object_id)
    # An object may not be newer than its root.
    upgrade_root(root)
    refused: list[Exception] = []
    for object_id in root.identifiers() if object_ids is None else object_ids:
        try:
            with drafting(root, object_id, Pipeline(1), create=False) as draft:
                spec = SPECS[-1] if draft.base.spec != SPECS[-1] else None
                result = draft.commit(draft.before, block, spec=spec)
        except (RefusedError, CorruptObjectError) as error:
            refused.append(error)  # it should not hold up the others
        else:
            yield result
    if refused:
        raise refused[0]
