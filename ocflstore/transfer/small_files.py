"""Small local files, read, hashed and written in batches by another process.

Threads gain nothing on such files: they spend their time waiting for the interpreter's lock.
A worker holds a batch between reading and writing it, so its sender decides on each file by
its digest. It hands back any file that is not as expected, and the ordinary way says why.
"""

from contextlib import suppress
from functools import partial

from ..backends.access import Sharing
from ..backends.local.system import system
from ..model.digests import Digests
from ..model.errors import StorageError
from . import file_worker
from .worker import Worker, WorkerLostError, can_start_workers


class FileWorker:
    """One worker process, which only one thread may use at a time."""

    def __init__(self) -> None:
        self._worker: Worker | None = None
        self._is_lost = system.IS_WINDOWS or not can_start_workers()  # it needs `dir_fd`

    def read(self, files: file_worker.Files, *, skip_cache: bool = False) -> dict[str, Digests]:
        """The digests of those files that could be read, under the same keys."""
        try:
            if files and not self._is_lost:
                self._worker = self._worker or Worker(is_bare=True)
                found = self._worker.call(partial(file_worker.read, files, skip_cache))
                # The keys that come back are copies, and each would take memory again.
                return {key: found[key] for key in files if key in found}
        except WorkerLostError:
            self._is_lost = True
        return {}

    def compare(self, paths: dict[str, str]) -> list[str]:
        """The keys of the last `read` whose bytes are those of the file at their path."""
        with suppress(WorkerLostError):
            if paths and self._worker:
                return self._worker.call(partial(file_worker.compare, paths))
        return []

    def write(
        self, folder: str, paths: dict[str, str], sharing: Sharing | None = None
    ) -> list[str]:
        """Write files of the last `read` below a folder; return the keys whose path is taken."""
        if not paths:
            return []
        assert self._worker
        try:
            return self._worker.call(partial(file_worker.write, folder, paths, sharing))
        except WorkerLostError as error:
            raise StorageError(f"cannot write to {folder}: {error}") from None

    def close(self) -> None:
        if self._worker:
            self._worker.close()
