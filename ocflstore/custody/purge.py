"""Deleting an object with all its versions."""

from contextlib import suppress
from dataclasses import replace

from ..commit.begin import begin, transaction_at
from ..commit.object_root import ObjectRoot
from ..model.errors import LayoutError, NoSpaceError, ObjectNotFoundError
from ..model.findings import Finding
from ..model.removal import Author
from ..model.results import PurgeResult
from ..root.holds import require_unheld
from ..root.inventories import check_identity, read_id
from ..root.removal_lines import purge_line
from ..root.root import Root
from ..upkeep import full_disk
from . import old_versions, remains
from .rewriting import remove, sizes_of


def purge(root: Root, object_id: str, author: Author, dry_run: bool = False) -> PurgeResult:
    root.refuse_later()
    if not dry_run and (aside := full_disk.purged_id(root)) is not None:
        is_ours = aside in (object_id, "")
        failure = full_disk.finish_purge(
            root, aside, author if is_ours else full_disk.UNKNOWN_AUTHOR
        )
        if aside == object_id and not root.has(object_id):
            return PurgeResult(id=object_id, findings=_unrecorded(failure))
    digests = remains.telling_digests(root, object_id) if author.reason else ()
    result = _preview(root, object_id) if dry_run else _purge(root, object_id, author)
    if digests:
        elsewhere = remains.elsewhere(root, object_id, digests, save=not dry_run)
    else:
        elsewhere = list(remains.in_uploads(root)) if author.reason else []
    return replace(result, findings=(*result.findings, *elsewhere))


def _preview(root: Root, object_id: str) -> PurgeResult:
    folder = ObjectRoot(root.backend, root.locate(object_id) or "", object_id)
    if folder.path:
        folder.look()
    if not folder.holds_object():
        raise root.not_found(object_id)
    _check_removable(folder, object_id)
    line = purge_line(root.backend, folder.path, object_id, Author())
    size = sum(sizes_of(folder).values())
    return PurgeResult(id=object_id, versions=line.versions_before, bytes=size)


def _check_removable(folder: ObjectRoot, object_id: str) -> None:
    backend, path = folder.backend, folder.path
    check_identity(read_id(backend, path), folder.id, backend.describe(path))
    require_unheld(backend, path, object_id)


def _purge(root: Root, object_id: str, author: Author) -> PurgeResult:
    result, sizes = PurgeResult(id=object_id), {}
    try:
        # The object is not settled, because a damaged one must be removable too.
        with begin(root, object_id, settle=False) as transaction, transaction.exclusive():
            transaction.look()
            if transaction.folder.holds_object():
                _check_removable(transaction.folder, object_id)
                _remove_spare_copy(root, object_id, transaction.path)
                line = purge_line(root.backend, transaction.path, object_id, author)
                sizes = sizes_of(transaction.folder)
                result = replace(result, versions=line.versions_before, bytes=sum(sizes.values()))
                remove(transaction, line)
            elif not transaction.actions and not transaction.remains.errors:
                raise root.no_object(object_id)  # otherwise an earlier purge has been finished
            transaction.remains.raise_any(f"; files of {object_id!r} may remain there")
    except NoSpaceError as error:
        return _purge_on_full_disk(root, object_id, author, error)
    kept = old_versions.of_object(root, object_id, transaction.path, sizes)
    return replace(result, remaining=kept.number, findings=kept.findings)


def _purge_on_full_disk(
    root: Root, object_id: str, author: Author, error: NoSpaceError
) -> PurgeResult:
    try:
        result = _preview(root, object_id)
    except ObjectNotFoundError:
        raise error from None
    if not full_disk.set_aside(root, object_id):
        raise error
    failure = full_disk.finish_purge(root, object_id, author)
    with suppress(ObjectNotFoundError, NoSpaceError), begin(root, object_id, settle=False):
        pass  # now there is room to clear what dead writers had staged
    return replace(result, findings=_unrecorded(failure))


def _unrecorded(failure: str | None) -> tuple[Finding, ...]:
    message = f"the purge was not recorded: {failure}"
    return (Finding("not-recorded", "warning", message),) if failure else ()


def _remove_spare_copy(root: Root, object_id: str, path: str) -> None:
    """Remove an interrupted migration's copy, which would otherwise become the object."""
    layout = root.layout_file.layout
    if layout and root.layout_file.migrating and not root.backend.has_folders:
        with suppress(LayoutError):
            copy = root.mapped(layout, object_id)
            if copy != path and read_id(root.backend, copy) == object_id:
                with transaction_at(root.backend, copy, object_id) as transaction:
                    transaction.remove_object()
