"""Siegfried, in processes of its own, since a file can make it hang or crash."""

import faulthandler
import os
from functools import cache, partial
from queue import LifoQueue
from typing import NamedTuple

from ...model.errors import StorageError, UsageError
from ...transfer.worker import Worker, WorkerLostError, can_start_workers

_SECONDS_PER_BYTE = 1e-7
"""Some signatures make it read a whole file, perhaps from a slow disk."""
_MISMATCH = "extension mismatch"


class Opinion(NamedTuple):
    """`puid` is None for a file that was not recognised."""

    puid: str | None
    name: str = "unknown"
    version: str | None = None
    mime: str | None = None
    is_misnamed: bool = False
    note: str | None = None


def installed_version() -> str | None:
    """The signatures are built into pygfried, so its version is theirs."""
    from importlib import metadata

    try:
        return f"pygfried {metadata.version('pygfried')}"
    except metadata.PackageNotFoundError:
        return None


def require_siegfried() -> str:
    if (version := installed_version()) is None:
        raise UsageError(
            "identifying formats needs pygfried; install it with: pip install 'ocflstore[formats]'"
        )
    return version


@cache
def _nowhere() -> int:
    """Go prints all its stacks when it crashes."""
    os.dup2(descriptor := os.open(os.devnull, os.O_WRONLY), 2)
    return descriptor


def _opinion_of(path: str, seconds: float) -> Opinion:
    """This runs in the worker. Only a thread of C can end it while Go holds the interpreter."""
    import pygfried

    faulthandler.dump_traceback_later(seconds, exit=True, file=_nowhere())
    try:
        (found,) = pygfried.identify(path, detailed=True)["files"]
    finally:
        faulthandler.cancel_dump_traceback_later()
    if not found["matches"]:
        raise StorageError(f"it could not be read: {found['errors']}")
    match = found["matches"][0]
    # Siegfried gives its warnings only as words.
    warning = match["warning"].partition("; possibilities")[0]
    note = "; ".join(filter(None, (warning, found["errors"]))) or None
    if match["id"] == "UNKNOWN":
        return Opinion(None, note=note)
    version, mime = match["version"] or None, match["mime"] or None
    return Opinion(match["id"], match["format"], version, mime, _MISMATCH in warning, note)


def _started(seconds: float) -> Worker:
    """A trial shows that it works, so that a later crash can be put down to a file."""
    if not can_start_workers():
        raise UsageError("identifying formats needs a Python interpreter that can be started")
    worker = Worker()
    try:
        worker.call(partial(_opinion_of, __file__, max(seconds, 60)))
    except Exception as error:
        worker.close()
        raise UsageError(f"pygfried does not work ({error}); install it again") from error
    return worker


class Identifiers:
    """Threads share so many workers, each of which is started at its first use."""

    def __init__(self, count: int, seconds: float) -> None:
        self._seconds = seconds
        self._idle: LifoQueue[Worker | None] = LifoQueue()
        self._started: list[Worker] = []
        for _ in range(count):
            self._idle.put(None)

    def identify(self, path: str, size: int) -> Opinion:
        worker, seconds = self._idle.get(), self._seconds + size * _SECONDS_PER_BYTE
        try:
            if worker is None:
                self._started.append(worker := _started(self._seconds))
            return worker.call(partial(_opinion_of, path, seconds))
        except WorkerLostError:
            if worker is None:
                raise
            worker.close()
            worker = None
            return Opinion(None, note=f"the identifier crashed, or took over {seconds:.0f} seconds")
        finally:
            self._idle.put(worker)

    def stop(self) -> None:
        for worker in self._started:
            worker.kill()

    def close(self) -> None:
        for worker in self._started:
            worker.close()
