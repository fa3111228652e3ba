"""The names by which readers can tell that a write to an object is running, or was interrupted."""

from ..backends.base import Backend
from ..model.digests import digest_of
from ..model.inventory import WORK_FOLDER


def work_key(path: str) -> str:
    """What the work files for the object at `path` are named after."""
    return digest_of("sha256", path.encode("utf-8", "surrogateescape"))[:24]


def stamps_of_work_files(backend: Backend, path: str) -> dict[str, str]:
    entries = backend.entries(WORK_FOLDER, work_key(path))
    return {f"{WORK_FOLDER}/{entry.path}": entry.stamp for entry in entries}


def claims_on(backend: Backend, path: str) -> list[str]:
    listed = () if backend.has_folders else backend.entries(WORK_FOLDER, f"{work_key(path)}.claim")
    return [f"{WORK_FOLDER}/{entry.path}" for entry in listed]


def is_claimed(backend: Backend, path: str) -> bool:
    return bool(claims_on(backend, path))


def has_work_files(backend: Backend, path: str) -> bool:
    return any(backend.entries(WORK_FOLDER, work_key(path)))
