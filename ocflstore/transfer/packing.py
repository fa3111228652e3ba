"""Writing a tar or a ZIP file as a stream, with no seeking."""

import io
import stat
import tarfile
import zipfile
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Any, NamedTuple

from ..model.file_facts import SAFE_MODES, Facts

Write = Callable[[bytes], object]
Copy = Callable[[Write], None]


class Packed(NamedTuple):
    """One member. `copy` passes its bytes to a function; a folder has none."""

    path: str
    size: int
    copy: Copy | None
    facts: Facts | None = None
    """Only a tar can hold facts, so only a tar can hold links."""


ENDING_BYTES = 2 * tarfile.BLOCKSIZE
"""Neither format needs more than this for its ending."""


def room_needed(path: str, size: int, archive_format: str) -> int:
    """The most that a member without facts adds to an archive."""
    name = len(path.encode(errors="replace")) + 1
    if archive_format == "zip":  # two headers, and deflate's worst case
        return 2 * name + 200 + size + size // 1000
    is_plain = path.isascii() and name <= tarfile.LENGTH_NAME and size < 8**11
    pieces = (1, size) if is_plain else (1, name + 100, 1, size)
    return sum(piece + -piece % tarfile.BLOCKSIZE for piece in pieces)


def write_tar(write: Write, members: Iterable[Packed], when: datetime) -> None:
    for member in members:
        info = tarfile.TarInfo(member.path)
        info.size, info.mtime = member.size, max(0, int(when.timestamp()))
        if member.copy is None:
            info.type, info.mode = tarfile.DIRTYPE, 0o755
        if facts := member.facts:
            _describe(info, facts)
        write(info.tobuf(tarfile.PAX_FORMAT, "utf-8", "surrogateescape"))
        if member.copy:
            member.copy(write)
        write(bytes(-member.size % tarfile.BLOCKSIZE))
    write(bytes(ENDING_BYTES))


def _describe(info: tarfile.TarInfo, facts: Facts) -> None:
    if facts.target is not None:
        info.type, info.mode, info.linkname = tarfile.SYMTYPE, 0o777, facts.target
    elif facts.mode is not None:
        info.mode = facts.mode & SAFE_MODES
    if (mtime := facts.mtime_ns) is not None:
        seconds, rest = divmod(abs(mtime), 10**9)
        info.mtime = seconds if mtime >= 0 and seconds < 8**11 else 0
        sign = "-" if mtime < 0 else ""
        info.pax_headers = {"mtime": f"{sign}{seconds}.{rest:09}"}


class _Outlet:
    """What zipfile writes to. After a failure it is shut, so no valid ending follows."""

    def __init__(self, write: Write) -> None:
        self._write = write
        self._position = 0
        self.shut = False

    def write(self, data: bytes) -> int:
        if not self.shut:
            self._write(bytes(data))
        self._position += len(data)
        return len(data)

    def tell(self) -> int:
        return self._position

    def flush(self) -> None:
        pass


def write_zip(
    write: Write, members: Iterable[Packed], when: datetime, mimetype: bytes | None = None
) -> None:
    """With `mimetype`, that comes first: stored, with no extra field and no data descriptor."""
    outlet: Any = _Outlet(write)
    first = []
    if mimetype is not None:
        # Only in a file that it can seek does zipfile put the sizes in the local header.
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as prelude:
            prelude.writestr(_zip_info("mimetype", when), mimetype)
            outlet.write(buffer.getvalue())
            first = prelude.infolist()
    with zipfile.ZipFile(outlet, "w") as archive:
        archive.filelist += first
        for member in members:
            info = _zip_info(member.path if member.copy else member.path + "/", when)
            # Streaming readers cannot find the end of a stored member that has a descriptor.
            info.compress_type = zipfile.ZIP_DEFLATED
            info._compresslevel = 1  # type: ignore[attr-defined]  # noqa: SLF001
            info.file_size = member.size  # from this, zipfile knows when to use ZIP64
            with archive.open(info, "w") as file:
                try:
                    if member.copy:
                        member.copy(file.write)
                except BaseException:
                    outlet.shut = True
                    raise


def _zip_info(name: str, when: datetime) -> zipfile.ZipInfo:
    moment = max(when, datetime(1980, 1, 1, tzinfo=UTC))
    moment = min(moment, datetime(2107, 1, 1, tzinfo=UTC)).astimezone(UTC)
    info = zipfile.ZipInfo(name, moment.timetuple()[:6])
    if name.endswith("/"):
        info.external_attr = (stat.S_IFDIR | 0o755) << 16 | stat.FILE_ATTRIBUTE_DIRECTORY
    else:
        info.external_attr = (stat.S_IFREG | 0o644) << 16
    return info
