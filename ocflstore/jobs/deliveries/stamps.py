"""Telling whether anything in a delivery has changed, without reading it."""

import hashlib
import os
import stat
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from ...transfer.trees.tree import is_credible

_COARSEST_TICK = 2


class Stamp(NamedTuple):
    contents: str
    """A digest of all names, sizes and times, apart from what a rename changes."""
    top_changed: int
    """The time of change of a delivery that is one file."""
    modified: float
    is_settled: bool
    """False if times are in whole seconds, and a file could still change without a new one."""


def everything_in(top: str) -> Iterator[tuple[str, os.stat_result]]:
    """`top` and all below it, each folder before its entries. No link is followed.

    The paths are what must be added to `top`, so the first is empty.
    """
    pending = [""]
    while pending:
        path = pending.pop()
        status = os.lstat(top + path)
        yield path, status
        if is_folder(status):
            pending += (f"{path}/{name}" for name in sorted(os.listdir(top + path), reverse=True))


def is_folder(status: os.stat_result) -> bool:
    """Windows shows a junction as a folder, but it is a link."""
    is_junction = getattr(status, "st_reparse_tag", 0) == 0xA0000003
    return stat.S_ISDIR(status.st_mode) and not is_junction


def stamp_of(top: str) -> Stamp:
    """Unlike a source's listing, this counts what is excluded, since that is moved too."""
    hasher = hashlib.sha256()
    top_changed, modified, is_settled = 0, 0.0, True
    now = time.time()
    for path, status in everything_in(top):
        if is_credible(status.st_mtime):
            modified = max(modified, status.st_mtime)
        if is_folder(status):
            hasher.update(ascii(path).encode())
            continue
        changed = status.st_ctime_ns
        hasher.update(ascii((path, status.st_size, status.st_mtime_ns, path and changed)).encode())
        if not path:
            top_changed = changed
        if changed % 10**9 == 0 and abs(now - status.st_ctime) <= _COARSEST_TICK:
            is_settled = False
    return Stamp(hasher.hexdigest(), top_changed, modified, is_settled)


def is_as_stamped(stamps: Mapping[str, Stamp]) -> bool:
    with suppress(FileNotFoundError, NotADirectoryError):
        return all(stamp.is_settled and stamp_of(path) == stamp for path, stamp in stamps.items())
    return False
