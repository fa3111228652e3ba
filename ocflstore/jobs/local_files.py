"""The files that jobs keep outside the root: databases, reports and metrics."""

import os
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta

from ..backends.access import copy_access
from ..backends.local.system import system
from ..backends.locate import address_of, is_url
from ..backends.oserrors import storage_error
from ..model.errors import OcflStoreError, RefusedError, UsageError
from ..model.paths import is_within
from ..root.root import Root

Path = str | os.PathLike[str]
Duration = float | timedelta


def seconds_of(duration: Duration | None) -> float | None:
    seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if seconds is not None and not seconds >= 0:
        raise UsageError(f"a duration cannot be {duration}")
    return seconds


def has_usual_server(root: Root) -> bool:
    """The first release could reach only the server that the AWS configuration names."""
    with suppress(OcflStoreError):
        return address_of(root.backend.location) == root.identity
    return False


def refuse_nesting(root: Root, name: str, identity: str) -> None:
    own = root.identity
    is_place = root.backend.has_lasting_address or os.path.isabs(own)
    if is_place and (is_within(own, identity) or is_within(identity, own)):
        raise RefusedError(f"{root.name} and {name} are the same root, or one is inside the other")


def refuse_overlap(first: Root, second: Root) -> None:
    refuse_nesting(first, second.name, second.identity)


def existing_state(state: Path | None) -> str | None:
    """A mistyped history would look like an archive that was never audited."""
    if state and not os.path.isfile(state):
        raise UsageError(f"there is no audit history {state}")
    return os.fspath(state) if state else None


def outside(root: Root, path: Path) -> str:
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
