"""Where `get` writes. A file takes its final name only when it is whole and verified."""

import os
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress

from ..backends.base import Backend, RenamingBackend, WritableBackend
from ..backends.files import Writer
from ..backends.local.system import is_same
from ..model.digests import digest_of
from ..model.display import count
from ..model.errors import (
    AccessDeniedError,
    ConflictError,
    OcflStoreError,
    PreconditionError,
    RefusedError,
)
from ..model.findings import Finding
from ..model.paths import ancestors, folders_of, is_too_long, join
from .restoring import Restorer

_PARTIAL = ".ocflstore-partial"


class Destination:
    """Files go straight to their names where the storage shows only finished ones."""

    def __init__(self, backend: WritableBackend, folder: str, stamps: dict[str, str]) -> None:
        self._backend = backend
        self._start = f"{folder}/" if folder else ""
        self._stamps = stamps
        self.remote = backend.remote
        self.on_disk = backend.on_disk and backend.on_disk + folder
        self.written: list[str] = []

    def create(self, path: str, data: bytes) -> None:
        if path in self._stamps:
            with self.writing(path, len(data)) as writer:
                writer.write(data)
            return
        try:
            self._backend.create(self._start + path, data)
        except PreconditionError:
            raise self._clash(path) from None
        self.written.append(path)

    @contextmanager
    def writing(self, path: str, size: int | None) -> Iterator[Writer]:
        """A file that is kept only if the block ends normally."""
        try:
            if bucket := self._backend.conditional:
                writer = bucket.writer(path, size, self._stamps.get(path))
            else:
                writer = self._backend.writer(self._start + path, size)
            with writer.finishing():
                yield writer
        except PreconditionError:
            raise self._clash(path) from None
        self.written.append(path)

    def _clash(self, path: str) -> OcflStoreError:
        if self.remote:
            return ConflictError(f"another writer has changed {self._backend.describe(path)}")
        return RefusedError(
            f"{self._backend.location} cannot tell {path!r} from another of the object's names; "
            "use --format tar, or a disk that keeps such names apart"
        )


@contextmanager
def deliver(
    backend: Backend,
    paths: Collection[str],
    *,
    overwrite: bool,
    folders: Collection[str] = (),
    shared: bool = False,
    restorer: Restorer | None = None,
) -> Iterator[Destination]:
    """Take `paths`, and the empty `folders`. Unless `shared`, nothing else may be there."""
    if backend.conditional:
        _check_lengths(backend, paths, 0, shared)
        _check_names(backend, paths)
        found = filter(None, map(backend.stat, paths)) if shared else backend.walk("")
        stamps = {}
        for entry in found:
            if not overwrite:
                raise _occupied(backend, entry.path if shared else "")
            stamps[entry.path] = entry.stamp
        yield Destination(backend.conditional, "", stamps)
    elif disk := backend.renaming:
        with _staged(disk, paths, folders, overwrite, shared, restorer) as destination:
            yield destination
    else:
        raise AccessDeniedError(f"{backend.location} cannot be written")


@contextmanager
def _staged(
    backend: RenamingBackend,
    paths: Collection[str],
    folders: Collection[str],
    overwrite: bool,
    shared: bool,
    restorer: Restorer | None,
) -> Iterator[Destination]:
    # A fixed name, so that a rerun clears what a killed run has left.
    stage = _PARTIAL
    if shared:
        stage += "-" + digest_of("md5", min(paths).encode(errors="replace"))[:8]
    while any(path.startswith(stage) for path in (*paths, *folders)):
        stage += "~"
    _check_lengths(backend, [*paths, *folders], len(stage) + 1, shared)
    _check_names(backend, [*paths, *folders])
    existed = backend.stat("") is not None
    with ExitStack() as stack:
        try:
            backend.make_folders("")
        except PreconditionError:
            raise ConflictError(f"the destination {backend.location} is not a folder") from None
        if not existed:
            stack.callback(backend.remove_top_if_empty)
        stack.enter_context(backend.lock(stage + ".lock", 0, is_vital=False))
        _check_free(backend, paths, folders, stage, overwrite, shared)
        backend.remove_tree(stage)
        stack.callback(backend.remove_tree, stage)
        flush = stack.enter_context(backend.flusher())
        backend.make_folders(stage)
        if overwrite or restorer:
            backend.hide_folder(stage)  # The files may be private.
        destination = Destination(backend, stage, {})
        yield destination
        for folder in folders:
            backend.make_folders(join(stage, folder))
        written = [*destination.written, *folders]
        flush(f"{stage}/{path}" for path in (*written, *folders_of(written)))
        if restorer:
            restorer.in_stage(stage, destination.written)
        backend.flush(merged := _move_in(backend, stage, overwrite))
    if restorer:
        restorer.in_place(set(merged) - (set() if existed else {""}))


def is_staged(path: str) -> bool:
    """Whether a delivery that is under way, or was killed, has put it there."""
    return path.startswith(_PARTIAL)


def refuse_writing_into(root: Backend, destination: Backend, paths: Collection[str]) -> None:
    """Refuse a destination in the root, and one above it from which a path leads into it."""
    top, forbidden = destination.address(), root.address()
    is_on_disk = os.path.isabs(top) and os.path.isabs(forbidden)

    def is_root(place: str) -> bool:
        # Inodes are compared, since another letter case or a second mount keeps them.
        with suppress(OSError, ValueError):
            return place == forbidden or (
                is_on_disk and is_same(os.stat(f"{place}/"), os.stat(forbidden))
            )
        return False

    if any(map(is_root, (top, *ancestors(top), *(["/"] if is_on_disk else [])))):
        raise RefusedError(f"the destination {destination.location} is inside the storage root")
    if is_on_disk and not os.path.exists(top):
        return
    for path in sorted(folders_of(paths).union(paths)):
        if is_root(f"{top.rstrip('/')}/{path}"):
            raise RefusedError(
                f"{path!r} would be written into the storage root, {root.location}; "
                "choose another destination"
            )


def _occupied(backend: Backend, path: str) -> ConflictError:
    state = "exists" if path else "is not empty"
    return ConflictError(f"{backend.describe(path)} {state}; choose another, or use --overwrite")


def _check_free(
    backend: Backend,
    paths: Collection[str],
    folders: Collection[str],
    stage: str,
    overwrite: bool,
    shared: bool,
) -> None:
    if shared:
        found = list(filter(None, map(backend.stat, paths)))
    else:
        found = [
            entry for entry in backend.entries("") if entry.path not in (stage, stage + ".lock")
        ]
    if not found:
        return
    if not overwrite:
        raise _occupied(backend, found[0].path if shared else "")
    # Overwriting replaces files, but never deletes a folder or follows a link.
    for path in sorted(folders_of([*paths, *folders]).union(folders)):
        if (entry := backend.stat(path)) and entry.kind != "folder":
            raise ConflictError(f"{backend.describe(path)} is in the way of a folder")
    for path in paths:
        if (entry := backend.stat(path)) and entry.kind == "folder":
            raise ConflictError(f"the folder {backend.describe(path)} is in the way of a file")


def _move_in(backend: RenamingBackend, stage: str, overwrite: bool) -> list[str]:
    """Move the staged entries to their places; return the folders that gained some."""
    merged = [""]
    for folder in merged:
        for entry in list(backend.entries(join(stage, folder))):
            path = join(folder, entry.path)
            if entry.kind == "folder" and (there := backend.stat(path)) and there.kind == "folder":
                merged.append(path)
            else:
                if entry.kind == "file" and overwrite:
                    backend.copy_access(path, f"{stage}/{path}")
                backend.rename(f"{stage}/{path}", path)
    return merged


def _check_names(backend: Backend, paths: Collection[str]) -> None:
    """Check before any write, so that no file replaces another or goes into an NTFS stream."""
    unfit = backend.unfit_paths(paths)
    if names := sorted(unfit.keys() & set(paths)):
        raise RefusedError(
            f"{backend.location} cannot hold {count(len(names), 'name')}, such as {names[0]!r}, so "
            "nothing was written; use --safe-names, --exclude, or --format zip",
            findings=(_unfit_name(path, unfit[path]) for path in names),
        )


def _unfit_name(path: str, other: str | None) -> Finding:
    advice = f"; --safe-names delivers it as {other!r}" if other else ""
    return Finding("name-unfit", "error", f"this name cannot be held here{advice}", path)


def _check_lengths(
    backend: Backend, paths: Collection[str], reserve: int, is_archive: bool
) -> None:
    longest_name = backend.max_name_bytes if backend.has_folders else backend.max_path_bytes
    for path in paths:
        # Windows counts characters, where others count bytes.
        raw = path.encode(
            *("ascii", "replace") if backend.has_windows_names else ("utf-8", "surrogateescape")
        )
        if is_too_long(raw, backend.max_path_bytes - reserve, longest_name):
            advice = "give the archive a name" if is_archive else "use --format tar or cat"
            raise RefusedError(f"the name {path!r} is too long for {backend.location}; {advice}")
