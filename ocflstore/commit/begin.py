"""Starting the right kind of transaction, at the place where an object belongs."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from ..backends.base import Backend, ConditionalBackend, RenamingBackend
from ..model.errors import AccessDeniedError
from ..root.root import Root
from .transaction import MovedError, Transaction


def transaction_at(
    backend: Backend,
    path: str,
    object_id: str | None = None,
    confirm: Callable[[], None] = lambda: None,
    *,
    may_nest: bool = False,
    force: bool = False,
) -> Transaction:
    if isinstance(backend, RenamingBackend):
        from .disk.transaction import RenamingTransaction

        return RenamingTransaction(backend, path, object_id, confirm)
    if isinstance(backend, ConditionalBackend):
        from .bucket.transaction import ConditionalTransaction

        return ConditionalTransaction(
            backend, path, object_id, confirm, may_nest=may_nest, force=force
        )
    raise AccessDeniedError(f"{backend.location} can only be read")


@contextmanager
def begin(
    root: Root, object_id: str, *, create: bool = False, settle: bool = True, force: bool = False
) -> Iterator[Transaction]:
    """A transaction on the object. With `settle`, its `base` is the head, ready to extend."""
    while True:
        if not root.backend.remote and not root.group:
            root.refresh()  # not even a work folder may be made in a bare mount point
        if (path := root.locate(object_id)) is None and root.refresh():
            continue
        if path is None:
            path = root.place_for(object_id) if create else _absent(root, object_id)
        with ExitStack() as stack:
            try:
                transaction = stack.enter_context(_confirmed(root, object_id, path, force))
                with transaction.exclusive():
                    if settle:
                        transaction.settle()
                        transaction.refuse_mutable_head()
                    else:
                        transaction.list_root()
            except MovedError:
                continue
            if (
                not create
                and not transaction.holds_object()
                and (settle or not (transaction.actions or transaction.remains.errors))
            ):
                _absent(root, object_id)
            if create and not transaction.holds_object():
                root.check_new(object_id)
            yield transaction
            return


def _absent(root: Root, object_id: str) -> str:
    raise root.not_found(object_id)


def _confirmed(root: Root, object_id: str, path: str, force: bool) -> Transaction:
    def confirm() -> None:
        # Checked while others are kept out, so a migration either sees us or is seen.
        root.refresh()
        if root.arrangement.layout and root.locate(object_id) != path:
            raise MovedError(f"a migration has moved {object_id!r} meanwhile; try again")

    if root.group and (grouped := root.group.transaction(path, object_id)):
        return grouped
    arrangement = root.arrangement
    may_nest = bool(arrangement.layout and arrangement.layout.may_nest) or arrangement.migrating
    return transaction_at(root.backend, path, object_id, confirm, may_nest=may_nest, force=force)
