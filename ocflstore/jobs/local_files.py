"""The files that jobs keep outside the root: databases, reports and metrics."""

import os
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta

from ..backends.access import copy_access
from ..backends.local.system import system
from ..backends.locate import is_url
from ..backends.oserrors import storage_error
from ..model.errors import UsageError
from ..model.paths import is_within
from ..root.root import Root

Path = str | os.PathLike[str]
Duration = float | timedelta


def seconds_of(duration: Duration | None) -> float | None:
    seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if seconds is not None and not seconds >= 0:
        raise UsageError(f"a duration cannot be {duration}")
    return seconds


def outside(root: Root, path: Path, *, is_needed: bool = True) -> str:
    """The file's real path, with its folder made."""
    real = os.path.realpath(path)
    # A device or a pipe would be replaced, not written to.
    if is_url(path) or (os.path.exists(real) and not os.path.isfile(real)):
        raise UsageError(f"{path} must be an ordinary file on this machine")
    if is_within(system.real(real), root.name):
        raise UsageError(f"{path} is inside the storage root; keep it elsewhere")
    try:
        os.makedirs(os.path.dirname(real), exist_ok=True)
    except OSError as error:
        if is_needed:
            raise storage_error(error, "make the folder for", real) from error
    return real


def replace_file(path: str, pieces: Iterable[str]) -> None:
    """Whoever reads the file meanwhile sees the old one or the new one."""
    temporary = f"{path}.{os.urandom(4).hex()}.tmp"
    try:
        with open(temporary, "x", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.writelines(pieces)
        copy_access(path, temporary)
        system.rename(os.fsencode(temporary), os.fsencode(path))
    except OSError as error:
        raise storage_error(error, "write", path) from error
    finally:
        with suppress(OSError):
            os.unlink(temporary)
