"""Finding out what a disk lacks, by trying it in a scratch folder."""

import os
import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ...model.paths import ancestors, is_within
from ..capabilities import Lack
from .system import system

_NAMES = (b"a:b", b"c?", b"d.")
_NOT_LOCAL = re.compile(r"nfs4?|cifs|smb3|9p|ceph|lustre|gpfs|glusterfs|virtiofs|fuse(\..*)?")
_LOCAL_LOCKS = {"nolock", "nobrl", "local_lock=all", "local_lock=flock", "localflock"}
_TICK_NS = 10_000_000


def is_coarse(status: os.stat_result) -> bool:
    """FAT counts in two seconds, exFAT in hundredths, and many shares in whole seconds."""
    return not (status.st_mtime_ns % _TICK_NS or status.st_ctime_ns % _TICK_NS)


def _new_file(folder: bytes, name: bytes) -> bytes:
    path = system.native(folder + b"/" + name)
    with open(system.open_new(path), "wb") as file:
        file.write(name)
    return path


def keeps_case(folder: bytes) -> bool:
    _new_file(folder, b"case")
    return not os.path.lexists(system.native(folder + b"/CASE"))


def takes_all_names(folder: bytes) -> bool:
    if system.IS_WINDOWS:
        return False
    with suppress(OSError):
        for name in _NAMES:
            _new_file(folder, name)
        return set(_NAMES) <= set(os.listdir(folder))
    return False


def _replaces(folder: bytes) -> bool:
    old, new = _new_file(folder, b"old"), _new_file(folder, b"new")
    with suppress(OSError):
        system.rename(new, old)
        return True
    return False


def _flushes(folder: bytes) -> bool:
    path = _new_file(folder, b"flushed")
    with suppress(OSError):
        system.flush(path)
        return True
    return False


def _links(folder: bytes) -> bool:
    path = _new_file(folder, b"linked")
    with suppress(OSError):
        os.link(path, path + b"-too")
        return True
    return False


def _has_fine_times(folder: bytes) -> bool:
    for number in range(3):  # One time can be round by chance.
        if not is_coarse(os.stat(_new_file(folder, b"time-%d" % number))):
            return True
        time.sleep(0.013)
    return False


def _has_times_of_change(folder: bytes) -> bool:
    """Windows has none, and ocflstore makes do with its inodes there."""
    path, long_ago = _new_file(folder, b"dated"), time.time() - 1e6
    with suppress(OSError):
        os.utime(path, (long_ago, long_ago))
    return system.IS_WINDOWS or os.stat(path).st_ctime > long_ago + 5e5


def _has_lasting_inodes(folder: bytes) -> bool:
    path, other = _new_file(folder, b"inode"), _new_file(folder, b"other")
    before = os.stat(path).st_ino
    system.rename(path, path + b"-moved")
    return os.stat(other).st_ino != before == os.stat(path + b"-moved").st_ino


_TRIALS: dict[Lack, Callable[[bytes], bool]] = {
    Lack.REPLACING: _replaces,
    Lack.FLUSHING: _flushes,
    Lack.HARD_LINKS: _links,
    Lack.FINE_TIMES: _has_fine_times,
    Lack.TIMES_OF_CHANGE: _has_times_of_change,
    Lack.LASTING_INODES: _has_lasting_inodes,
    Lack.LETTER_CASE: keeps_case,
    Lack.ALL_NAMES: takes_all_names,
}


def lacks_in(folder: bytes) -> set[Lack]:
    found = {lack for lack, trial in _TRIALS.items() if not trial(folder)}
    return found | lacks_of_mount(_mounts(), system.real(os.fsdecode(folder)))


def _mounts() -> str:
    with suppress(OSError), open("/proc/mounts", errors="surrogateescape") as file:
        return file.read() if sys.platform == "linux" else ""
    return ""


def lacks_of_mount(mounts: str, folder: str) -> set[Lack]:
    """No trial on one machine can show how a share behaves among several."""
    unescape = partial(re.sub, r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)))
    rows = [line.split(" ") for line in mounts.splitlines()]
    above = [row for row in rows if is_within(folder, unescape(row[1]).rstrip("/"))]
    if not above:
        return set()
    _, _, kind, options, *_ = max(reversed(above), key=lambda row: len(row[1]))
    found = {Lack.KNOWN_KIND} if _NOT_LOCAL.fullmatch(kind) else set()
    return found | {Lack.SHARED_LOCKS} if _LOCAL_LOCKS & set(options.split(",")) else found


def passes_near(place: str, trial: Callable[[bytes], bool]) -> bool:
    """Run a trial in the nearest folder that exists. If nothing can be made there, it passes."""
    above = next(filter(os.path.isdir, (place, *ancestors(place))), "/")
    import tempfile

    with suppress(OSError), tempfile.TemporaryDirectory("", ".ocflstore-", above) as scratch:
        return trial(os.fsencode(scratch))
    return True
