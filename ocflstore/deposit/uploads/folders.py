"""An upload's folder in the root: moving its state on, whole or not at all, and removing it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from ...backends.base import Backend, ConditionalBackend, RenamingBackend, Snapshot, WritableBackend
from ...commit.disk.workspace import Workspace, flush_upwards, prune
from ...model import limits
from ...model.errors import AccessDeniedError, PreconditionError
from ...model.inventory import UPLOADS_FOLDER
from ...model.paths import ancestors, join
from .pieces import STATE


class UploadFolder(ABC):
    backend: WritableBackend

    def __init__(self, backend: WritableBackend, token: str) -> None:
        self.backend = backend
        self.path = f"{UPLOADS_FOLDER}/{token}"
        self._state = join(self.path, STATE)

    @abstractmethod
    def look(self) -> Snapshot | None:
        """The state's file."""

    @abstractmethod
    def advance(self, seen: Snapshot | None, pieces: Mapping[str, bytes], state: bytes) -> Snapshot:
        """Add pieces and then the state. Raises `PreconditionError` unless that is as `seen`."""

    @abstractmethod
    def remove(self, seen: Snapshot | None) -> bool:
        """Remove the state and then the rest. False if the state is no longer as `seen`."""


class _OnDisk(UploadFolder):
    backend: RenamingBackend

    def look(self) -> Snapshot | None:
        entry = self.backend.stat(self._state)
        data = self.backend.read_if_present(self._state, limits.METADATA_BYTES)
        if entry is None or data is None:
            return None
        return Snapshot(data, "", time.time() - entry.modified)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        workspace = Workspace(self.backend)
        try:
            with workspace.object_locks(self.path):
                yield
        finally:
            workspace.tidy()

    def _is_as(self, seen: Snapshot | None) -> bool:
        now = self.look()
        return (now and now.data) == (seen and seen.data)

    def advance(self, seen: Snapshot | None, pieces: Mapping[str, bytes], state: bytes) -> Snapshot:
        backend, scratch = self.backend, join(self.path, "next")
        with self._alone():
            if not self._is_as(seen):
                raise PreconditionError(f"another writer has changed {backend.describe(self.path)}")
            backend.delete([scratch])
            for name, data in {**pieces, STATE: state}.items():
                backend.create(scratch, data)
                backend.flush([scratch])
                backend.rename(scratch, join(self.path, name))
                backend.flush([self.path])
            if seen is None:
                flush_upwards(backend, UPLOADS_FOLDER)
        return Snapshot(state, "", 0)

    def remove(self, seen: Snapshot | None) -> bool:
        with self._alone():
            if not self._is_as(seen):
                return False
            self.backend.delete([self._state])
            self.backend.remove_tree(self.path)
            prune(self.backend, ancestors(self.path))
        return True


class _InBucket(UploadFolder):
    backend: ConditionalBackend

    def look(self) -> Snapshot | None:
        return self.backend.snapshot(self._state)

    def advance(self, seen: Snapshot | None, pieces: Mapping[str, bytes], state: bytes) -> Snapshot:
        for name, data in pieces.items():
            with suppress(PreconditionError):  # A piece of that name has the same bytes.
                self.backend.swap(join(self.path, name), data, None)
        # Some servers would write a state that has been removed meanwhile.
        if seen and not self.backend.stat(self._state):
            self.remove(None)
            raise PreconditionError(f"another writer has removed {self.path}")
        return Snapshot(state, self.backend.swap(self._state, state, seen and seen.stamp), 0)

    def remove(self, seen: Snapshot | None) -> bool:
        if seen:
            self.backend.delete_if(self._state, seen.stamp)
        names = [entry.path for entry in self.backend.walk(self.path)]
        if STATE in names:
            return False
        self.backend.delete(join(self.path, name) for name in names)
        return True


def folder_of(backend: Backend, token: str) -> UploadFolder:
    if backend.renaming:
        return _OnDisk(backend.renaming, token)
    if backend.conditional:
        return _InBucket(backend.conditional, token)
    raise AccessDeniedError(f"{backend.location} can only be read")


def tokens_in(backend: Backend) -> list[str]:
    """Of all uploads, also of those that are half made or half removed."""
    names = [entry.path for entry in backend.entries(UPLOADS_FOLDER) if entry.kind == "folder"]
    # Some servers go on listing a folder for a while after it has been emptied.
    return [n for n in names if backend.has_folders or any(backend.walk(join(UPLOADS_FOLDER, n)))]


def remove_abandoned(backend: Backend, seconds: float, dry_run: bool) -> int:
    """Remove the uploads to which nothing has been added for so long, and count them."""
    removed = 0
    for token in tokens_in(backend):
        folder = folder_of(backend, token)
        seen = folder.look()
        if seen is None or max(seen.age, 0) >= seconds:
            removed += dry_run or folder.remove(seen)
    if backend.renaming and not dry_run and backend.stat(UPLOADS_FOLDER):
        prune(backend.renaming, (UPLOADS_FOLDER, *ancestors(UPLOADS_FOLDER)))
    return removed
