"""The file that says that a root has a journal, and that gives each copy a name of its own."""

import os
import re

from ..backends.base import Backend
from ..model import limits
from ..model.digests import digest_of
from ..model.errors import LimitError, UnreadableError
from ..model.inventory import JOURNAL_MARKER

_TEXT = """\
The files whose names begin with "ocflstore-journal-" are the journal of this storage root. They
say which objects it and its copies hold, and when those were checked, lost, repaired or copied.
Each is JSON Lines, compressed with gzip. Do not change or delete them, or this file.

This root began as {token}.
"""
_LAST_LINE = re.compile(rb"^The SHA-256 of the lines above begins with (\w{8})\.\n\Z", re.MULTILINE)
_LOCAL = "00000000"


def new_marker() -> bytes:
    text = _TEXT.format(token=os.urandom(16).hex()).encode()
    return text + f"The SHA-256 of the lines above begins with {_hashed(text)}.\n".encode()


def read_marker(backend: Backend) -> bytes | None:
    """None if it is absent or damaged. Other bytes would quietly make the root a stranger."""
    try:
        data = backend.read_if_present(JOURNAL_MARKER, limits.JOURNAL_LINE_BYTES) or b""
    except (LimitError, UnreadableError):
        return None
    last = _LAST_LINE.search(data)
    return data if last and last[1].decode() == _hashed(data[: last.start()]) else None


def name_of_copy(backend: Backend, stamp: str) -> str | None:
    """None if the root has no sound marker.

    The first half comes from the marker's bytes, which `cp -r` passes on. The second half comes
    from its lasting stamp, which only `mv` keeps. Storage that cannot rename a root may keep times
    in a copy, so there the root's place counts too.
    """
    if (data := read_marker(backend)) is None:
        return None
    place = "" if backend.has_folders else backend.location
    return f"{_hashed(data)}.{_hashed(ascii((stamp, place)).encode())}"


def name_without_marker(identity: str) -> str:
    """Such a root can only be known by its place."""
    return f"{_hashed(ascii(identity).encode())}.{_LOCAL}"


def is_without_marker(copy: str) -> bool:
    return copy.endswith(f".{_LOCAL}")


def family_of(copy: str) -> str:
    """It is the same for a root and for every plain copy of that."""
    return copy.partition(".")[0]


def _hashed(data: bytes) -> str:
    return digest_of("sha256", data)[:8]
