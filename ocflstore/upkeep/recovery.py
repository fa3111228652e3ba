"""Finishing or removing interrupted writes, for some objects or a whole root.

A dry run takes the same way, with a `Preview` for each transaction, and leaves out the writes.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from ..backends.base import RenamingBackend
from ..backends.capabilities import Uploads
from ..commit.actions import Action, Deed
from ..commit.begin import changing_root, transaction_at
from ..commit.bucket.claim import ClaimLostError
from ..commit.bucket.record import read_work_file
from ..commit.bucket.turn import BusyError
from ..commit.disk.workspace import Workspace
from ..commit.preview import Preview, preview_at
from ..commit.transaction import Transaction
from ..deposit.uploads.folders import remove_abandoned
from ..model.errors import (
    AccessDeniedError,
    ConflictError,
    CorruptObjectError,
    LaterOcflError,
    LayoutError,
    LimitError,
    RefusedError,
    Setbacks,
    StorageError,
    UsageError,
)
from ..model.inventory import (
    OBJECT_DECLARATION,
    ROOT_DECLARATION,
    SPECS,
    UPLOADS_FOLDER,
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

_UPLOADS_LAST_SECONDS = 7 * 86400


class _Result(NamedTuple):
    """A `Recovery` before its actions are put into words."""

    id: str | None
    path: str
    actions: tuple[Action, ...] = ()
    problems: tuple[str, ...] = ()

    def has(self, deed: Deed) -> bool:
        return any(action.deed is deed for action in self.actions)


def recover(
    root: Root,
    object_ids: Iterable[str] | None,
    force: bool,
    dry_run: bool = False,
    uploads_after: float | None = None,
) -> Iterator[Recovery]:
    """Yields only where something was done or would be, or is wrong."""
    if uploads_after is not None and (object_ids is not None or not uploads_after >= 0):
        raise UsageError("uploads belong to no object, and their age is counted from 0")
    reports = _Recoverer(root, dry_run).run(object_ids, force)
    if object_ids is None:
        reports = chain(reports, _expire_uploads(root, dry_run, uploads_after))
    return _worded(reports, dry_run)


def _expire_uploads(root: Root, dry_run: bool, seconds: float | None = None) -> Iterator[_Result]:
    seconds = _UPLOADS_LAST_SECONDS if seconds is None else seconds
    try:
        if removed := remove_abandoned(root.backend, seconds, dry_run):
            yield _Result(None, UPLOADS_FOLDER, (Action(Deed.EXPIRE_UPLOADS, removed),))
    except (AccessDeniedError, ConflictError) as error:
        yield _Result(None, UPLOADS_FOLDER, problems=(f"abandoned uploads may remain: {error}",))


def recover_if_interrupted(root: Root, dry_run: bool) -> Iterator[Recovery]:
    """No object is looked at unless work files show that a write may have been interrupted."""
    backend, recoverer = root.backend, _Recoverer(root, dry_run)
    # A claim names its object, whereas a work folder does not.
    has_remains = backend.renaming and (
        any(backend.entries(WORK_FOLDER)) or purged_id(root) is not None
    )
    if backend.renaming and not (has_remains or dry_run):
        Workspace(backend.renaming).tidy()  # A writer may have died as it removed these folders.
    reports = recoverer.run(None, False) if has_remains else recoverer.visit_claimed(force=False)
    reports = chain(reports, _expire_uploads(root, dry_run))
    return _worded((x for x in reports if not x.has(Deed.LEAVE_ALONE)), dry_run)


def _worded(reports: Iterable[_Result], dry_run: bool) -> Iterator[Recovery]:
    for report in reports:
        if report.actions or report.problems:
            yield Recovery(
                id=report.id,
                path=report.path,
                actions=tuple(action.text(dry_run) for action in report.actions),
                problems=report.problems,
                dry_run=dry_run,
            )


def tidy_up(root: Root) -> None:
    """Remove what dead writers have left that belongs to no object, without visiting any."""
    if root.backend.renaming:
        _clear_workspace(Workspace(root.backend.renaming), Setbacks())  # 'recover' names what stays
    elif has_work_files(root.backend, ""):
        _Recoverer(root).visit("")


def busy_paths(root: Root) -> list[str]:
    """Finish or remove every claimed write. Returns the paths where a writer is still at work."""
    reports = _Recoverer(root).visit_claimed(force=False)
    return [report.path for report in reports if report.has(Deed.LEAVE_ALONE)]


class _Recoverer:
    def __init__(self, root: Root, dry_run: bool = False) -> None:
        self._root = root
        self._backend = root.backend
        self._dry_run = dry_run
        self._foreseen: dict[str, _Result] = {}
        """By path, the work that a dry run has named. It is still there, but counts only once."""
        self._swept: set[str] = set()
        """The same for staging folders."""

    def run(self, object_ids: Iterable[str] | None, force: bool) -> Iterator[_Result]:
        self._root.refresh()
        self._root.refuse_later()
        if name := _lost_declaration(self._root):
            if not self._dry_run:
                with changing_root(self._backend) as transaction:
                    transaction.write_file(name, declaration_text(name))
                self._root.refresh()
            yield _Result(None, "", (Action(Deed.RESTORE_DECLARATION, name),))
        if object_ids is None:
            yield from self._visit_all(force)
        else:
            yield from (self._visit_named(object_id, force) for object_id in object_ids)

    # Objects.

    def visit(self, path: str, object_id: str | None = None, force: bool = False) -> _Result:
        if path in self._foreseen or _is_unfinished_copy(self._root, path):
            return _Result(object_id, path)
        visitor: Preview | Transaction
        problems: tuple[str, ...] = ()
        try:
            if self._dry_run:
                visitor = preview_at(self._backend, path, object_id, self._swept, force=force)
                visitor.settle(restore=True)
            else:
                visitor = transaction_at(self._backend, path, object_id, force=force)
                _settle(visitor)
        except (BusyError, ClaimLostError):
            return _Result(object_id, path, (Action(Deed.LEAVE_ALONE),))
        except (CorruptObjectError, LaterOcflError, LayoutError, LimitError) as error:
            problems = (str(error),)
        found_id = visitor.base.id if visitor.base else read_id(self._backend, path)
        report = _Result(found_id, path, tuple(visitor.actions), problems)
        if self._dry_run and report.actions:
            self._foreseen[path] = report
        return report

    def _visit_named(self, object_id: str, force: bool) -> _Result:
        path = self._root.locate(object_id)
        report = self.visit(path, object_id, force) if path else None
        if report is None or not (report.id or report.actions or report.problems):
            raise self._root.no_object(object_id)
        return report

    def visit_claimed(self, force: bool) -> Iterator[_Result]:
        """Only its claim leads to a new object that was not finished."""
        if (backend := self._backend.conditional) is None:
            return
        paths = set()
        for entry in backend.entries(WORK_FOLDER):
            file = f"{WORK_FOLDER}/{entry.path}"
            try:
                if found := read_work_file(backend, file):
                    _, record = found
                    paths.add(record.path)
            except CorruptObjectError as error:
                yield _Result(None, file, problems=(str(error),))
        yield from ordered_map(
            lambda path: self.visit(path, force=force), sorted(paths), self._root.jobs
        )

    def _visit_all(self, force: bool) -> Iterator[_Result]:
        yield from self.visit_claimed(force)
        setbacks = Setbacks()

        def visit(path: str) -> _Result:
            try:
                return self.visit(path)
            except StorageError as error:
                setbacks.add(path, error)
                return _Result(None, path)

        # Damage to a root inventory leaves no trace in the work folder, so look at every object.
        paths = counted("Recovering", self._root.object_paths(setbacks), ahead=True)
        yield from ordered_map(visit, paths, self._root.jobs if self._backend.remote else 1)
        yield self._visit_top()
        setbacks.raise_any("; the other objects were looked after")

    # What belongs to no object.

    def _visit_top(self) -> _Result:
        root, backend = self._root, self._backend
        actions, problems = self._clear_disk(backend.renaming) if backend.renaming else ([], [])
        if backend.uploads and (aborted := self._abort_abandoned(backend.uploads)):
            actions.append(Action(Deed.ABORT_UPLOADS, aborted))
        if declared_specs(backend) == list(SPECS):
            if not self._dry_run:
                upgrade_root(root)
            actions.append(Action(Deed.FINISH_UPGRADE))
        if root.layout_file.migrating:
            problems.append("a migration is unfinished; run 'migrate' again with the same layout")
        if contradiction := root.contradiction():
            problems.append(contradiction)
        return _Result(None, "", tuple(actions), tuple(problems))

    def _clear_disk(self, backend: RenamingBackend) -> tuple[list[Action], list[str]]:
        """Returns the actions and the problems."""
        workspace, remains = Workspace(backend), Setbacks()
        actions, problems = [], []
        if (aside := purged_id(self._root)) is not None:
            actions.append(Action(Deed.FINISH_PURGE))
            if not self._dry_run and (failure := finish_purge(self._root, aside, UNKNOWN_AUTHOR)):
                problems.append(f"the purge of {aside!r} was not recorded: {failure}")
        if self._dry_run:
            swept = len(workspace.staging_folders(None) - self._swept)
        else:
            swept = _clear_workspace(workspace, remains)
        if swept:
            actions.append(Action(Deed.REMOVE_ALL_WORK_FILES, swept))
        problems += [f"work files remain in {at}: {error}" for at, error in remains.errors.items()]
        problems += [f"{path} was not made by ocflstore" for path in workspace.foreign_entries()]
        return actions, problems

    def _abort_abandoned(self, uploads: Uploads) -> int:
        """Abort the uploads of content that no writer has a claim on, and count them."""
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
            if objects and not any(map(self._is_claimed, objects)):
                if not self._dry_run:
                    uploads.abort_upload(path, upload_id)
                aborted += 1
        return aborted

    def _is_claimed(self, path: str) -> bool:
        # A real run would have removed this claim. Taking one over aborts its uploads as well.
        if (report := self._foreseen.get(path)) and not report.has(Deed.TAKE_OVER):
            return False
        return is_claimed(self._backend, path)


def _settle(transaction: Transaction) -> None:
    with transaction:
        if transaction.path:  # the top of the root is no object, and has only work files
            with transaction.exclusive():
                transaction.settle(restore=True)


def _clear_workspace(workspace: Workspace, remains: Setbacks) -> int:
    """Returns the number of dead writers whose files were removed."""
    swept = workspace.sweep(None, remains)
    workspace.wait_for_commits()
    workspace.tidy()
    return swept


def _lost_declaration(root: Root) -> str | None:
    """The name of the root's declaration, if that is damaged or lost.

    A lost one becomes that of the newest object, so that no object is newer than its root.
    """
    backend, specs = root.backend, declared_specs(root.backend)
    if specs and specs[-1] not in SPECS:
        raise RefusedError(f"{backend.location} is not a root of OCFL {' or '.join(SPECS)}")
    name = ROOT_DECLARATION + (specs[-1] if specs else _newest_spec(root))
    return None if specs and read_or_empty(backend, name) == declaration_text(name) else name


def _newest_spec(root: Root) -> str:
    layout, setbacks, found = root.layout_file.layout, Setbacks(), set()
    for path in root.object_paths(setbacks):
        refuse_later_object(root.backend, path)
        found.add(
            SPECS[0] if root.backend.stat(f"{path}/{OBJECT_DECLARATION}{SPECS[0]}") else SPECS[-1]
        )
    is_known = found and not setbacks.errors
    return max(*found, layout.minimum_spec if layout else SPECS[0]) if is_known else SPECS[-1]


def _is_unfinished_copy(root: Root, path: str) -> bool:
    """Such a copy is the migration's to finish: repaired, it could pass for the object."""
    layout = root.layout_file.layout
    if not (path and layout and root.layout_file.migrating):
        return False
    found = read_id(root.backend, path)
    return bool(found and root.is_spare_copy(found, path) and root.mapped(layout, found) == path)
