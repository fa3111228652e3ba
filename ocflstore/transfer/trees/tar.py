"""A tar file, plain or compressed, as a tree."""

import tarfile
import threading
from array import array
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

from ...backends.base import CHUNK
from ...model import limits
from ...model.file_facts import MOST_SECONDS, Facts
from ...model.paths import base_name, is_utf8, join, parent
from ...model.text import decode_legacy
from .archive import ArchiveMember, ArchiveTree, MemberKind, uses_backslashes
from .compression import FAULTS, compression_of, decompressed
from .tar_headers import BLOCK, Header, HeaderReader, is_header

_FAULTS = (tarfile.TarError, *FAULTS)
_APPLE_DOUBLE = b"\x00\x05\x16\x07"
# Small files near the top are kept while listing: checkers ask for them, in any order.
_KEPT_FILE_BYTES = CHUNK
_KEPT_TOTAL_BYTES = 8 * CHUNK


class _Sparse(NamedTuple):
    start: int
    end: int
    pieces: "array[int]"


_Handle = int | bytes | _Sparse
"""A member's offset, its kept bytes, or its map."""


class TarTree(ArchiveTree[_Handle]):
    format = "tar"
    code_page = "cp1252"

    def _members(self) -> list[ArchiveMember[_Handle]]:
        self._lock = threading.Lock()
        start = self._file.read(BLOCK)
        self.compression = None if is_header(start) else compression_of(start)
        self._stream = decompressed(self._file, self.compression)
        self.sequential = self.compression is not None
        self._headers = HeaderReader(self._stream, self._count_listing)
        try:
            members = list(self._listing())
            self._check_end()
        except (*_FAULTS, OverflowError) as error:
            raise self._damaged(error) from error
        names = [member.name for member in members]
        if len(names) > 1 and uses_backslashes(names):
            divided = [name.replace("\\", "/") for name in names]
            if len({name.partition("/")[0] for name in divided}) == 1:
                members = [
                    member._replace(name=name)
                    for member, name in zip(members, divided, strict=True)
                ]
        return _with_apple_doubles_marked(members)

    def _listing(self) -> Iterator[ArchiveMember[_Handle]]:
        count = total = kept = 0
        earlier: dict[str, ArchiveMember[_Handle]] = {}
        most = limits.ARCHIVE_MEMBERS.value
        while header := self._headers.next():
            info = header.info
            count += 1
            if count > most:
                raise limits.ARCHIVE_MEMBERS.exceeded(self.file_name)
            total += info.size
            self._check_expansion(max(total, header.end))
            self._count_member(info.name)
            self._count_listing(len(info.linkname))
            if header.is_garbled:
                message = "its extended header is garbled, so its name or date may be wrong"
                self._warn("archive-damaged", message, info.name)
            handle: _Handle = header.start
            if header.sparse is not None:
                handle = _Sparse(header.start, header.end, header.sparse)
            near_top = self.sequential and info.name.removeprefix("./").count("/") < 2
            if base_name(info.name).startswith("._") and info.isreg() and header.sparse is None:
                if self._stream.read(min(4, info.size)) == _APPLE_DOUBLE:
                    yield _member(info, "macos", handle)
                    continue
            elif (
                near_top
                and info.isreg()
                and info.size <= min(_KEPT_FILE_BYTES, _KEPT_TOTAL_BYTES - kept)
            ):
                handle = b"".join(self._read(handle, info.size))
                kept += info.size
            member = _member(info, _kind(info), handle)
            if info.islnk() and (first := earlier.get(info.linkname.removeprefix("./"))):
                total += first.size  # it is unpacked once more, under this name
                self._check_expansion(total)
                member = member._replace(kind="file", size=first.size, handle=first.handle)
            if member.kind == "file":
                earlier[info.name.removeprefix("./")] = member
            yield member._replace(facts=self._facts(header, member)) if self._preserve else member

    def _facts(self, header: Header, member: ArchiveMember[_Handle]) -> Facts | None:
        info, mtime = header.info, _nanoseconds(header.mtime)
        if mtime is None:
            self._warn_of_lost_date(member.name)
        raw = info.name if member.raw_name else None
        if info.issym() and info.linkname and "\0" not in info.linkname:
            return Facts("link", mtime, None, info.linkname, raw)
        if member.kind == "file" or member.kind == "folder":
            return Facts(member.kind, mtime, info.mode & 0o7777, None, raw)
        return None

    def _check_end(self) -> None:
        """Read to the very end, which also checks the compression's CRC."""
        self.lacks_end = self._headers.lacks_end
        while rest := self._stream.read(CHUNK):
            self._check_expansion(self._stream.tell())
            if rest.strip(b"\0"):
                raise tarfile.ReadError("there is data after its end marker")

    def chunks(self, path: str) -> Iterator[bytes]:
        try:
            yield from self._read(self._handles[path], self.files[path])
        except _FAULTS as error:
            raise self._damaged(error) from error

    def _read(self, handle: _Handle, size: int) -> Iterator[bytes]:
        if isinstance(handle, bytes):
            yield handle
        elif isinstance(handle, _Sparse):
            yield from self._with_holes(handle, size)
        else:
            yield from self._stored(handle, size)

    def _with_holes(self, sparse: _Sparse, size: int) -> Iterator[bytes]:
        start, done, numbers = sparse.start, 0, iter(sparse.pieces)
        for offset, length in zip(numbers, numbers, strict=False):
            if not length:
                continue
            if not done <= offset < offset + length <= size or start + length > sparse.end:
                raise tarfile.ReadError("a sparse map is broken")
            yield from _zeros(offset - done)
            yield from self._stored(start, length)
            start, done = start + length, offset + length
        yield from _zeros(size - done)

    def _stored(self, start: int, size: int) -> Iterator[bytes]:
        for offset in range(0, size, CHUNK):
            wanted = min(CHUNK, size - offset)
            with self._lock:
                self._stream.seek(start + offset)
                chunk = self._stream.read(wanted)
            if len(chunk) < wanted:
                raise tarfile.ReadError("a member ends early")
            yield chunk


def _member(info: tarfile.TarInfo, kind: MemberKind, handle: _Handle) -> ArchiveMember[_Handle]:
    raw = None if is_utf8(info.name) else info.name.encode("utf-8", "surrogateescape")
    return ArchiveMember(decode_legacy(raw) if raw else info.name, kind, info.size, handle, raw)


def _zeros(size: int) -> Iterator[bytes]:
    return (bytes(min(CHUNK, size - offset)) for offset in range(0, size, CHUNK))


def _nanoseconds(text: str) -> int | None:
    with suppress(ArithmeticError, ValueError):
        if abs(seconds := Decimal(text)) < MOST_SECONDS:
            return int(seconds * 10**9)
    return None


def _with_apple_doubles_marked(
    members: list[ArchiveMember[_Handle]],
) -> list[ArchiveMember[_Handle]]:
    """macOS writes a file's attributes as `._name`, right before the file."""
    for index, member in enumerate(members):
        if member.kind == "macos":
            owner = join(parent(member.name), base_name(member.name)[2:])
            following = [other.path for other in members[index + 1 : index + 2]]
            if following != [member._replace(name=owner).path]:
                members[index] = member._replace(kind="file")
    return members


def _kind(info: tarfile.TarInfo) -> MemberKind:
    if info.isreg():
        return "file"
    if info.isdir():
        return "folder"
    if info.islnk():
        return "dangling"  # unless `_listing` finds the file that it names
    return "link" if info.issym() else "device"
