"""The names by which readers can tell that a write to an object is running, or was interrupted."""

from ..backends.base import Backend
from ..model.digests import digest_of
from ..model.inventory import WORK_FOLDER


def work_key(path: str) -> str:
    """What the work files for the object at `path` are named after."""
    return digest_of("sha256", path.encode("utf-8", "surrogateescape"))[:24]


def claim_path(path: str) -> str:
    return f"{WORK_FOLDER}/{work_key(path)}.claim"


def is_claimed(backend: Backend, path: str) -> bool:
    return not backend.has_folders and backend.stat(claim_path(path)) is not None


def has_work_files(backend: Backend, path: str) -> bool:
    return any(backend.entries(WORK_FOLDER, work_key(path)))
