"""Finishing or removing interrupted writes, for some objects or a whole root."""

from collections.abc import Iterable, Iterator

from ..backends.base import Backend, ConditionalBackend
from ..backends.capabilities import Uploads
from ..commit.begin import changing_root, transaction_at
from ..commit.bucket.claim import ClaimLostError
from ..commit.bucket.record import parse_record
from ..commit.bucket.turn import BusyError
from ..commit.disk.workspace import Workspace
from ..model.errors import (
    CorruptObjectError,
    LaterOcflError,
    LayoutError,
    LimitError,
    RefusedError,
    Setbacks,
    StorageError,
)
from ..model.inventory import (
    OBJECT_DECLARATION,
    ROOT_DECLARATION,
    SPECS,
    WORK_FOLDER,
    declaration_text,
)
from ..model.meter import counted
from ..model.paths import ancestors, base_name, is_within, parent
from ..model.results import Recovery
from ..model.versions import version_number
from ..root.inventories import read_id, read_or_empty
from ..root.later import refuse_later_object
from ..root.root import Root, declared_specs
from ..root.work_files import has_work_files, is_claimed
from ..transfer.concurrency import ordered_map
from .full_disk import UNKNOWN_AUTHOR, finish_purge, purged_id
from .upgrade import upgrade_root

BUSY = "left alone: a writer is at work"


def recover(root: Root, object_ids: Iterable[str] | None, force: bool) -> Iterator[Recovery]:
    """Yields only where something was done, or is wrong."""
    root.refresh()
    root.refuse_later()
    if restored := _restore_declaration(root):
        yield Recovery(id=None, path="", actions=(f"restored {restored}",))
    if object_ids is None:
        results = _recover_root(root, force)
    else:
        results = (_recover_named(root, object_id, force) for object_id in object_ids)
    yield from (result for result in results if result.actions or result.problems)


def _restore_declaration(root: Root) -> str | None:
    """A lost one becomes that of the newest object, so that none is newer than its root."""
    backend, specs = root.backend, declared_specs(root.backend)
    if specs and specs[-1] not in SPECS:
        raise RefusedError(f"{backend.location} is not a root of OCFL {' or '.join(SPECS)}")
    name = ROOT_DECLARATION + (specs[-1] if specs else _newest_spec(root))
    if specs and read_or_empty(backend, name) == declaration_text(name):
        return None
    with changing_root(backend) as transaction:
        transaction.write_file(name, declaration_text(name))
    root.refresh()
    return name


def _newest_spec(root: Root) -> str:
    layout, setbacks, found = root.layout_file.layout, Setbacks(), set()
    for path in root.object_paths(setbacks):
        refuse_later_object(root.backend, path)
        found.add(
            SPECS[0] if root.backend.stat(f"{path}/{OBJECT_DECLARATION}{SPECS[0]}") else SPECS[-1]
        )
    is_known = found and not setbacks.errors
    return max(*found, layout.minimum_spec if layout else SPECS[0]) if is_known else SPECS[-1]


def _recover_named(root: Root, object_id: str, force: bool) -> Recovery:
    path = root.locate(object_id)
    result = _recover_at(root, path, object_id, force) if path else None
    if result is None or not (result.id or result.actions or result.problems):
        raise root.no_object(object_id)
    return result


def _recover_at(root: Root, path: str, object_id: str | None, force: bool) -> Recovery:
    if _is_unfinished_copy(root, path):
        return Recovery(id=object_id, path=path)
    transaction = transaction_at(root.backend, path, object_id, force=force)
    problems = []
    try:
        with transaction:
            if path:
                with transaction.settled(restore=True):
                    pass
    except (BusyError, ClaimLostError):
        return Recovery(id=object_id, path=path, actions=(BUSY,))
    except (CorruptObjectError, LaterOcflError, LayoutError, LimitError) as error:
        problems.append(str(error))
    return Recovery(
        id=transaction.base.id if transaction.base else read_id(root.backend, path),
        path=path,
        actions=tuple(transaction.actions),
        problems=tuple(problems),
    )


def _is_unfinished_copy(root: Root, path: str) -> bool:
    """Such a copy is the migration's to finish: repaired, it could pass for the object."""
    layout = root.layout_file.layout
    if not (path and layout and root.layout_file.migrating):
        return False
    found = read_id(root.backend, path)
    return bool(found and root.is_spare_copy(found, path) and root.mapped(layout, found) == path)


def tidy_up(root: Root) -> None:
    """Remove what dead writers have left that belongs to no object, without visiting any."""
    if root.backend.renaming:
        workspace = Workspace(root.backend.renaming)
        workspace.sweep(None, Setbacks())  # 'recover' names what stays
        workspace.wait_for_commits()
        workspace.tidy()
    elif has_work_files(root.backend, ""):
        _recover_at(root, "", None, False)


def _recover_root(root: Root, force: bool) -> Iterator[Recovery]:
    backend = root.backend
    if backend.conditional:
        yield from recover_claims(root, backend.conditional, force)
    # Damage to a root inventory leaves no trace in the work folder, so look at every object.
    setbacks, remains = Setbacks(), Setbacks()

    def visit(path: str) -> Recovery:
        try:
            return _recover_at(root, path, None, False)
        except StorageError as error:
            setbacks.add(path, error)
            return Recovery(id=None, path=path)

    paths = counted("Recovering", root.object_paths(setbacks), ahead=True)
    yield from ordered_map(visit, paths, root.jobs if backend.remote else 1)
    actions, problems = [], []
    if backend.renaming:
        workspace = Workspace(backend.renaming)
        if (aside := purged_id(root)) is not None:
            failure = finish_purge(root, aside, UNKNOWN_AUTHOR)
            actions.append("finished a purge")
            problems += [f"the purge of {aside!r} was not recorded: {failure}"] if failure else []
        if swept := workspace.sweep(None, remains):
            actions.append(f"removed the work files of {swept} interrupted writes")
        problems += [f"work files remain in {at}: {error}" for at, error in remains.errors.items()]
        workspace.wait_for_commits()
        workspace.tidy()
        problems += [f"{path} was not made by ocflstore" for path in workspace.foreign_entries()]
    if backend.uploads:
        actions += _abort_abandoned_uploads(backend, backend.uploads)
    if declared_specs(backend) == list(SPECS):
        upgrade_root(root)
        actions.append("finished the upgrade of the root")
    if root.layout_file.migrating:
        problems.append("a migration is unfinished; run 'migrate' again with the same layout")
    problems += filter(None, [root.contradiction()])
    yield Recovery(id=None, path="", actions=tuple(actions), problems=tuple(problems))
    setbacks.raise_any("; the other objects were looked after")


def recover_claims(root: Root, backend: ConditionalBackend, force: bool) -> Iterator[Recovery]:
    paths = set()
    for entry in backend.entries(WORK_FOLDER):
        file = f"{WORK_FOLDER}/{entry.path}"
        try:
            if snapshot := backend.snapshot(file):
                paths.add(parse_record(snapshot, backend.describe(file)).path)
        except CorruptObjectError as error:
            yield Recovery(id=None, path=file, problems=(str(error),))
    yield from ordered_map(
        lambda path: _recover_at(root, path, None, force), sorted(paths), root.jobs
    )


def _abort_abandoned_uploads(backend: Backend, uploads: Uploads) -> list[str]:
    """Abort uploads of content that no writer has a claim on."""
    aborted = 0
    for path, upload_id in list(uploads.unfinished_uploads("")):
        objects = [
            parent(folder)
            for folder in ancestors(parent(path))
            if version_number(base_name(folder))
        ]
        # Below `extensions` lie other tools' staging areas.
        if is_within(path, "extensions"):
            continue
        if objects and not any(is_claimed(backend, folder) for folder in objects):
            uploads.abort_upload(path, upload_id)
            aborted += 1
    return [f"aborted {aborted} abandoned multipart uploads"] if aborted else []
