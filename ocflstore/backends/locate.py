"""From what a user names to a backend. Each backend is imported only when it is needed."""

import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

from ..model.errors import UsageError
from ..model.types import FileSystem, Readable
from .base import REMOTE_JOBS, Backend, usable_cores
from .local.system import system
from .options import S3Options, accepts_single_writer

Place = str | os.PathLike[str] | FileSystem | Backend
"""A path, the URL of a bucket or of PyFilesystem2, an `fs.base.FS`, or a `Backend`."""
_Bytes = bytes | bytearray | memoryview
Deposited = Place | _Bytes | Readable | Iterable[_Bytes] | Sequence[str | os.PathLike[str]]
Location = Any
"""What a caller has given for a `Place`, before it has been looked at."""
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


def is_url(location: Location) -> bool:
    return isinstance(location, str) and bool(_URL.match(location))


def is_local(location: Location) -> bool:
    return isinstance(location, str | os.PathLike) and not is_url(location)


def as_local(location: Location) -> Location:
    """The path of a folder on this machine, however it was named; otherwise `location`."""
    if isinstance(location, Backend):
        return location.location if location.on_disk else location
    if getattr(location, "hassyspath", lambda path: False)("/"):
        return location.getsyspath("/")
    if isinstance(location, str) and location.startswith("osfs://"):
        return os.path.expanduser(location.removeprefix("osfs://"))
    return location


def user_file(purpose: str, name: str) -> str:
    """A file in the user's folder for `config`, `state` or `cache`. XDG variables go first."""
    folder = os.environ.get(f"XDG_{purpose.upper()}_HOME") or system.user_folder(purpose)
    return os.path.join(folder, "ocflstore", name)


def is_on_s3(location: Location) -> bool:
    """Whether all of `S3Options` apply to it."""
    return isinstance(location, str) and location.lower().startswith("s3://")


def _scheme_of(url: str) -> str:
    return url.partition("://")[0].lower()


def is_in_bucket(location: Location) -> bool:
    """Whether it is on S3, or on an `ObjectStore` that is registered for its scheme."""
    if not is_url(location) or is_on_s3(location):
        return is_on_s3(location)
    from .stores.registry import is_registered

    return is_registered(_scheme_of(location))


def address_of(location: str | os.PathLike[str], s3: S3Options | None = None) -> str:
    """The lasting address of its backend, or else its own text. No request is sent."""
    if is_local(location):
        return system.real(location)
    return open_backend(location, s3).address() if is_in_bucket(location) else str(location)


def default_jobs(*locations: Location) -> int:
    """How many things to do at once, with these sources and destinations."""
    return REMOTE_JOBS if any(map(is_in_bucket, locations)) else usable_cores()


def open_backend(
    location: Location, s3: S3Options | None = None, *, create: bool = False
) -> Backend:
    if isinstance(location, Backend):
        return location
    if is_local(location):
        from .local.backend import LocalBackend

        return LocalBackend(location, accepts_advisory=accepts_single_writer(s3))
    if is_on_s3(location):
        from .s3.backend import S3Backend

        return S3Backend(location, s3 or S3Options())
    if is_in_bucket(location):
        from .stores.backend import StoreBackend
        from .stores.registry import class_for

        return StoreBackend(class_for(_scheme_of(location)), location, s3 or S3Options())
    if not isinstance(location, str) and not hasattr(location, "openbin"):
        raise UsageError(f"{location!r} is not a path, a URL, a file system or a Backend")
    from .pyfs import PyFilesystemBackend

    if isinstance(location, str):
        return PyFilesystemBackend.from_url(location, create=create)
    return PyFilesystemBackend(location)
