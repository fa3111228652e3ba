"""Starting the right kind of transaction, at the place where an object belongs."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial

from ..backends.base import Backend
from ..model.errors import AccessDeniedError, OcflStoreError
from ..model.inventory import ROOT_DECLARATION, Inventory, refuse_later
from ..model.log import log
from ..model.removal import RESTORATION, Author, Removal, short
from ..root.removals import Record
from ..root.root import MOST_LOOKS, Root
from .bucket.company import Companion, companion_for
from .disk.transaction import DiskTransaction
from .rewrite import add_to_record
from .transaction import MovedError, Transaction


def transaction_at(
    backend: Backend,
    path: str,
    object_id: str | None = None,
    confirm_place: Callable[[], None] = lambda: None,
    *,
    may_nest: bool = False,
    force: bool = False,
    looks_ahead: bool = False,
    resumes: bool = False,
    companion: Companion | None = None,
) -> Transaction:
    open_other = partial(changing, backend)
    if backend.renaming:
        return DiskTransaction(
            backend.renaming, path, object_id, confirm_place, open_other, resumes=resumes
        )
    if backend.conditional:
        from .bucket.transaction import BucketTransaction

        return BucketTransaction(
            backend.conditional,
            path,
            object_id,
            confirm_place,
            open_other,
            may_nest=may_nest,
            force=force,
            looks_ahead=looks_ahead,
            companion=companion,
        )
    raise AccessDeniedError(f"{backend.location} can only be read")


@contextmanager
def changing(backend: Backend, path: str) -> Iterator[Transaction]:
    with transaction_at(backend, path) as transaction, transaction.exclusive():
        yield transaction


def changing_root(backend: Backend) -> AbstractContextManager[Transaction]:
    """The top of the root is changed like an object with the empty path."""
    refuse_later((entry.path for entry in backend.entries("", ROOT_DECLARATION)), backend.location)
    return changing(backend, "")


def note_return(record: Record, inventories: Iterable[Inventory]) -> None:
    """Before inventories are committed that a removal took away, undo that removal.

    It would otherwise go on explaining the object's absence, also after a loss.
    """
    digests = tuple(short(inventory.digest) for inventory in inventories) if record.lines else ()
    if lines := record.own().covering(record.id, digests):
        # An object that gets its old name back may have lost a file meanwhile. The renaming must
        # then still lead a replica's copy to that erasure.
        renames = [line for line in lines if line.new_id]
        undo(record.backend, record.id, renames, only=digests)
        undo(record.backend, record.id, (line for line in lines if not line.new_id))


def undo(
    backend: Backend, object_id: str, lines: Iterable[Removal], only: tuple[str, ...] = ()
) -> None:
    if checks := tuple(line.check for line in lines):
        line = Author().line(RESTORATION, object_id, earlier=checks, material=only)
        add_to_record(partial(changing, backend), object_id, [line])


@contextmanager
def begin(
    root: Root, object_id: str, *, create: bool = False, settle: bool = True
) -> Iterator[Transaction]:
    """A transaction on the object. With `settle`, its `base` is the head, ready to extend."""
    root.refuse_later()
    for _ in range(MOST_LOOKS):
        if not root.backend.remote:
            root.refresh()  # not even a work folder may be made in a bare mount point
        if (path := root.locate(object_id)) is None and root.refresh():
            continue
        if path is None and not create:
            raise root.not_found(object_id)
        root.check_fit(object_id, path := path or root.place_for(object_id))
        with ExitStack() as stack:
            try:
                transaction = _transaction_for(root, object_id, path, settle, create)
                # A new object needs its layout checked, which can go on while the claim is taken.
                checks_early = create and root.backend.calls_in_parallel
                checks = [partial(_check_layout, root)] if checks_early else []
                root.backend.together(partial(stack.enter_context, transaction), *checks)
                with transaction.exclusive():
                    if settle:
                        transaction.settle()
                    else:
                        transaction.look()
            except MovedError:
                continue
            if not transaction.folder.holds_object():
                was_interrupted = transaction.actions or transaction.remains.errors
                if create:
                    root.check_new(object_id)
                elif settle or not was_interrupted:
                    raise root.not_found(object_id)
            for action in transaction.actions:
                log.info("%s: %s", object_id, action.text())
            yield transaction
            return
    raise root.keeps_moving(object_id)


def _check_layout(root: Root) -> None:
    with suppress(OcflStoreError):  # if it matters, it is tried again
        root.contradiction()


def _transaction_for(
    root: Root, object_id: str, path: str, looks_ahead: bool, resumes: bool
) -> Transaction:
    def confirm_place() -> None:
        # Checked while others are kept out, so a migration either sees us or is seen.
        root.refresh()
        if root.layout_file.layout and root.locate(object_id) != path:
            raise MovedError(f"a migration has moved {object_id!r} meanwhile; try again")

    layout_file = root.layout_file
    may_nest = bool(layout_file.layout and layout_file.layout.may_nest) or layout_file.migrating
    return transaction_at(
        root.backend,
        path,
        object_id,
        confirm_place,
        may_nest=may_nest,
        looks_ahead=looks_ahead,
        resumes=resumes,
        companion=companion_for(root) if resumes and looks_ahead else None,
    )
