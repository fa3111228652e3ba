"""Trying a root's storage because a person asks, and saying what follows from what it lacks."""

from ..backends.base import Backend
from ..backends.capabilities import Lack
from ..model.errors import AccessDeniedError
from ..model.findings import Finding, Severity
from ..model.types import Concurrency
from .bucket.turn import probe_server
from .disk.workspace import Workspace

_CONSEQUENCES: dict[Lack, tuple[Severity, str]] = {
    Lack.LOCKS: (
        "warning",
        "it has no working locks, so writing takes --single-writer, and two writers at once "
        "could damage an object",
    ),
    Lack.SHARED_LOCKS: (
        "warning",
        "its locks do not reach other machines or programs, so only one of those may write",
    ),
    Lack.KNOWN_KIND: (
        "note",
        "it is a share or a FUSE mount, and was tried from this machine only; whether its locks "
        "hold for others, and whether a rename and a flush survive a crash, is not known",
    ),
    Lack.REPLACING: (
        "error",
        "a rename cannot replace a file, so no object can be changed here; use another disk",
    ),
    Lack.FLUSHING: ("error", "a flush fails, so nothing can be stored here; use another disk"),
    Lack.HARD_LINKS: (
        "note",
        "it has no hard links, so 'commit', 'rename' and 'erase' copy files, which takes room",
    ),
    Lack.FINE_TIMES: (
        "note",
        "its times are coarse, so what has just changed is read again, and not remembered",
    ),
    Lack.TIMES_OF_CHANGE: (
        "warning",
        "it keeps no times of change, so an object that is restored from a backup with its dates "
        "still counts as checked; run 'audit' after you restore one",
    ),
    Lack.LASTING_INODES: (
        "note",
        "its inodes do not tell files apart, so listings may read inventories again, and "
        "validation may miss a hard link",
    ),
    Lack.LETTER_CASE: (
        "note",
        "it ignores letter case, so an identifier is refused if its folder differs from another "
        "only in that; the layout 0004 takes any identifier",
    ),
    Lack.ALL_NAMES: (
        "note",
        "it refuses or alters names such as 'a:b', so it cannot take objects of other tools that "
        "use them; what ocflstore stores itself is not affected",
    ),
}


def probe(backend: Backend) -> tuple[Concurrency, tuple[Finding, ...]]:
    """The first is `safe` if the storage itself keeps a second writer out."""
    if backend.conditional:
        if (conditions := probe_server(backend.conditional)).hold:
            return "safe", ()
        message = (
            f"it {conditions.fault} conditional writes, so writing takes --single-writer, and a "
            "writer that stalls could damage an object"
        )
        return "advisory", (Finding("no-conditions", "warning", message),)
    if not backend.renaming:
        raise AccessDeniedError(f"{backend.location} can only be read")
    lacks = Workspace(backend.renaming).try_disk()
    findings = tuple(Finding(lack.value, *_CONSEQUENCES[lack]) for lack in Lack if lack in lacks)
    return "advisory" if lacks & {Lack.LOCKS, Lack.SHARED_LOCKS} else "safe", findings
