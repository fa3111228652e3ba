"""The work folder of a root that has folders: locks, staging, and what dead writers leave."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

from ...backends.base import Backend, RenamingBackend
from ...backends.capabilities import Lack
from ...model import limits
from ...model.errors import (
    AccessDeniedError,
    ConflictError,
    MissingFileError,
    OcflStoreError,
    Setbacks,
    StorageError,
)
from ...model.inventory import WORK_FOLDER
from ...model.paths import ancestors, base_name, is_safe, join, parent
from ...root.work_files import work_key

GROUP = "."
"""Stands for the object's path in the name of a staging folder that many objects share."""
_NOTE = "prune"
_LOCK_WAIT_SECONDS = 120
_STAGING = re.compile(r"([0-9a-f]{24}\.[0-9a-f]{12})(\.lock)?")
_OBJECT_LOCK = re.compile(r"[0-9a-f]{24}\.lock")


def prune(backend: RenamingBackend, folders: Iterable[str], until: str = "") -> None:
    """Remove folders, nearest first, while they are empty."""
    for folder in folders:
        if folder == until or not backend.remove_if_empty(folder):
            return


def flush_upwards(backend: RenamingBackend, folder: str) -> None:
    """Flush a folder and all above it: a neighbour may have made them and not flushed yet."""
    for path in dict.fromkeys((folder, *ancestors(folder), "")):
        with suppress(MissingFileError):
            backend.flush([path])


def remove_for_good(backend: RenamingBackend, folder: str) -> None:
    """Delete what is left of a purged object, and raise if any of it remains."""
    ending = f"the object is out of the root, but files of it remain in {backend.describe(folder)}"
    try:
        backend.remove_tree(folder)
    except StorageError as error:
        raise type(error)(f"{error}; {ending}") from error
    if backend.stat(folder):
        raise StorageError(ending)
    flush_upwards(backend, parent(folder))


def work_folders(backend: Backend) -> list[str]:
    """The root's own, and last the one to stage in, if the user has chosen another."""
    chosen = os.environ.get("OCFLSTORE_WORK_DIR")
    if chosen and backend.renaming and (outside := backend.renaming.outside_folder(chosen)):
        # Several roots may share the folder.
        name = f"{base_name(WORK_FOLDER)}-{work_key(os.path.realpath(backend.location))[:8]}"
        return [WORK_FOLDER, join(outside, name)]
    return [WORK_FOLDER]


def _lock_of(path: str) -> str:
    return f"{WORK_FOLDER}/{work_key(path)}.lock"


class Workspace:
    def __init__(self, backend: RenamingBackend) -> None:
        self._backend = backend
        self._staging = work_folders(backend)[-1]

    @contextmanager
    def object_locks(self, *paths: str) -> Iterator[None]:
        """They are always in the root, so that writers with other work folders see them too."""
        try:
            with self._backend.locks([_lock_of(path) for path in paths], _LOCK_WAIT_SECONDS):
                yield
        finally:
            if self._staging != WORK_FOLDER:
                self.tidy()

    @contextmanager
    def own_folder(self, path: str, *, is_vital: bool = True) -> Iterator[str]:
        """A staging folder, whose lock shows that its writer lives. It is made on first use."""
        folder = f"{self._staging}/{work_key(path)}.{os.urandom(6).hex()}"
        try:
            with self._backend.lock(folder + ".lock", _LOCK_WAIT_SECONDS, is_vital=is_vital):
                try:
                    yield folder
                finally:
                    # What cannot be removed now, the next writer or `recover` removes.
                    with suppress(OcflStoreError):
                        self._clear(folder)
        except KeyboardInterrupt:
            # It may have struck in the middle of taking a lock, or of cleaning up.
            with suppress(OcflStoreError):
                self.sweep(path, Setbacks())
                with self._backend.lock(_lock_of(path), 0):
                    pass
            raise
        finally:
            self.tidy()

    def tidy(self) -> None:
        with suppress(OcflStoreError):
            if self._staging != WORK_FOLDER:
                self._backend.remove_if_empty(self._staging)
            prune(self._backend, (WORK_FOLDER, "extensions"))

    def sweep(
        self,
        path: str | None,
        remains: Setbacks,
        salvage: Callable[[str], None] = lambda folder: None,
    ) -> int:
        """Remove what dead writers of one object, or of any, have staged; count them.

        `salvage` may first take things out of each of the object's own folders.
        """
        swept = 0
        for folder in self.staging_folders(path):
            try:
                with suppress(ConflictError), self._backend.lock(folder + ".lock", 0):
                    if path is not None and base_name(folder).startswith(work_key(path)):
                        salvage(folder)
                    self._clear(folder, flush=True)
                    swept += 1
            except AccessDeniedError as error:  # it is another user's, and holds nobody up
                remains.add(self._backend.describe(folder), error)
        return swept

    def staging_folders(self, path: str | None) -> set[str]:
        """Those of one object and of groups, or all, whether their writers live or not."""
        prefixes = ("",) if path is None else (work_key(path), work_key(GROUP))
        return {
            f"{area}/{match[1]}"
            for area in {self._staging, WORK_FOLDER}
            for prefix in prefixes
            for entry in self._backend.entries(area, prefix)
            if (match := _STAGING.fullmatch(entry.path))
        }

    def wait_for_commits(self) -> None:
        """Take and release each object's lock, which also removes the stale ones."""
        for entry in list(self._backend.entries(WORK_FOLDER)):
            if _OBJECT_LOCK.fullmatch(entry.path):
                with self._backend.lock(f"{WORK_FOLDER}/{entry.path}", _LOCK_WAIT_SECONDS):
                    pass

    def try_disk(self) -> set[Lack]:
        """The trials run in a staging folder, so that a death leaves only what `recover` knows."""
        with self.own_folder("", is_vital=False) as folder:
            return self._backend.lacks(folder)

    def foreign_entries(self) -> list[str]:
        return [
            f"{WORK_FOLDER}/{entry.path}"
            for entry in self._backend.entries(WORK_FOLDER)
            if not (_STAGING.fullmatch(entry.path) or _OBJECT_LOCK.fullmatch(entry.path))
        ]

    def note_pruning(self, folder: str, paths: Iterable[str]) -> list[str]:
        """Say above which objects a crash may leave folders empty or unflushed.

        Returns the note and its folders, to be flushed.
        """
        self._backend.create(join(folder, _NOTE), "\0".join(paths).encode())
        return [join(folder, _NOTE), folder, parent(folder)]

    def _clear(self, folder: str, *, flush: bool = False) -> None:
        note = self._backend.read_if_present(join(folder, _NOTE), limits.METADATA_BYTES)
        for path in filter(is_safe, (note or b"").decode(errors="ignore").split("\0")):
            if flush:
                flush_upwards(self._backend, parent(path))
            prune(self._backend, ancestors(path))
        self._backend.remove_tree(folder)
