"""A tar file, plain or compressed, as a tree."""

import tarfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import IO, Any

from ...backends.base import CHUNK
from ...model import limits
from ...model.file_facts import Facts
from ...model.paths import base_name, is_utf8, join, parent
from ...model.text import decode_legacy
from .archive import LINK, MACOS, ArchiveTree, Member, uses_backslashes
from .compression import FAULTS, compression_of, decompressed

BLOCK = tarfile.BLOCKSIZE
_FAULTS = (tarfile.TarError, *FAULTS)
_APPLE_DOUBLE = b"\x00\x05\x16\x07"
# Small files near the top are kept while listing: checkers ask for them, in any order.
_KEPT_FILE_BYTES = CHUNK
_KEPT_TOTAL_BYTES = 8 * CHUNK

_Handle = int | bytes | tarfile.TarInfo
"""A member's offset, its kept bytes, or its header if it is sparse."""


def is_header(block: bytes) -> bool:
    try:
        tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
    except _FAULTS:
        return False
    return True


class _BoundedHeaders:
    """tarfile reads an extended header whole, however large it claims to be."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.last = b""
        self.seek, self.tell, self.seekable = stream.seek, stream.tell, stream.seekable

    def read(self, size: int) -> bytes:
        if not 0 <= size <= 16 * CHUNK:
            raise tarfile.ReadError(f"a header claims to have {size} bytes")
        self.last = self._stream.read(size)
        return self.last


class TarTree(ArchiveTree[_Handle]):
    format = "tar"
    code_page = "cp1252"

    def _members(self) -> list[Member[_Handle]]:
        self._lock = threading.Lock()
        start = self._file.read(BLOCK)
        self.compression = None if is_header(start) else compression_of(start)
        self._stream = decompressed(self._file, self.compression)
        self.sequential = self.compression is not None
        self._headers = _BoundedHeaders(self._stream)
        try:
            source: Any = self._headers
            self._tar = tarfile.TarFile(fileobj=source, encoding="utf-8", errors="surrogateescape")
            members = list(self._listing())
            self._check_end()
        except (*_FAULTS, RecursionError, OverflowError) as error:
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

    def _listing(self) -> Iterator[Member[_Handle]]:
        count = total = kept = 0
        earlier: dict[str, Member[_Handle]] = {}
        most = limits.ARCHIVE_MEMBERS.value
        while info := self._tar.next():
            self._tar.members.clear()  # type: ignore[attr-defined]
            count += 1
            if count > most:
                raise limits.ARCHIVE_MEMBERS.exceeded(self.file_name)
            if info.size < 0 or self._tar.offset < info.offset_data:
                raise tarfile.ReadError(f"{info.name} has a negative size")
            total += info.size
            self._check_expansion(max(total, self._tar.offset))
            handle: _Handle = info if info.issparse() else info.offset_data
            near_top = self.sequential and info.name.removeprefix("./").count("/") < 2
            if base_name(info.name).startswith("._") and info.isreg() and not info.issparse():
                self._stream.seek(info.offset_data)
                if self._stream.read(min(4, info.size)) == _APPLE_DOUBLE:
                    yield _member(info, MACOS, handle)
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
            yield member._replace(facts=_facts(info, member)) if self._preserve else member

    def _check_end(self) -> None:
        # tarfile takes a missing or broken header for the end. Reading on also checks the CRC.
        if self._headers.last.strip(b"\0"):
            raise tarfile.ReadError("a header is broken")
        self.lacks_end = len(self._headers.last) < BLOCK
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
            return
        stream, start = self._stream, handle
        if isinstance(start, tarfile.TarInfo):
            stream, start = self._tar.extractfile(start) or stream, 0
        for offset in range(0, size, CHUNK):
            wanted = min(CHUNK, size - offset)
            with self._lock:
                stream.seek(start + offset)
                chunk = stream.read(wanted)
            if len(chunk) < wanted:
                raise tarfile.ReadError("a member ends early")
            yield chunk


def _member(info: tarfile.TarInfo, kind: str, handle: _Handle) -> Member[_Handle]:
    raw = None if is_utf8(info.name) else info.name.encode("utf-8", "surrogateescape")
    return Member(decode_legacy(raw) if raw else info.name, kind, info.size, handle, raw)


def _facts(info: tarfile.TarInfo, member: Member[_Handle]) -> Facts | None:
    """tarfile reads a time as a float, which has no room for nanoseconds."""
    mtime = None
    with suppress(ArithmeticError, ValueError):
        seconds = Decimal(info.pax_headers.get("mtime", info.mtime))
        mtime = int(seconds * 10**9) if abs(seconds) < 9e9 else None
    raw, mode = info.name if member.raw_name else None, info.mode & 0o7777
    if info.issym() and info.linkname and "\0" not in info.linkname:
        return Facts("link", mtime, None, info.linkname, raw)
    if member.kind == "folder":
        return Facts("folder", mtime, mode, None, raw)
    return Facts("file", mtime, mode, None, raw) if member.kind == "file" else None


def _with_apple_doubles_marked(members: list[Member[_Handle]]) -> list[Member[_Handle]]:
    """macOS writes a file's attributes as `._name`, right before the file."""
    for index, member in enumerate(members):
        if member.kind == MACOS:
            owner = join(parent(member.name), base_name(member.name)[2:])
            following = [other.path for other in members[index + 1 : index + 2]]
            if following != [member._replace(name=owner).path]:
                members[index] = member._replace(kind="file")
    return members


def _kind(info: tarfile.TarInfo) -> str:
    if info.isreg():
        return "file"
    if info.isdir():
        return "folder"
    if info.islnk():
        return "a hard link to no file of the archive"
    return LINK if info.issym() else "a device or a pipe"
