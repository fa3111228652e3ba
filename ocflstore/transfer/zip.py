"""A ZIP file as a tree."""

import lzma
import stat
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

from ..backends.base import CHUNK
from ..model import limits
from .archive import ArchiveTree, Member, uses_backslashes

_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    struct.error,
    EOFError,
    OSError,
    ValueError,
    OverflowError,
    NotImplementedError,
)
_ENCRYPTED, _UTF8 = 0x1, 0x800
_UNIX = (3, 19)
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_UNICODE_PATH_FIELD = 0x7075


def is_zip(file: BinaryIO) -> bool:
    file.seek(0)
    return file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")


class ZipTree(ArchiveTree[zipfile.ZipInfo]):
    format = "zip"
    code_page = "cp437"

    def _members(self) -> list[Member[zipfile.ZipInfo]]:
        try:
            self._zip = zipfile.ZipFile(self._file)
        except _FAULTS as error:
            raise self._damaged(error) from error
        self.entries = sorted(self._zip.infolist(), key=lambda info: info.header_offset)
        limits.ARCHIVE_MEMBERS.check(len(self.entries), self.file_name)
        self._check_expansion(sum(info.file_size for info in self.entries))
        names = [_name(info) for info in self.entries]
        backslashes = uses_backslashes(names)
        members = []
        for info, name in zip(self.entries, names, strict=True):
            is_guess = name == info.orig_filename and not _is_utf8(info)
            raw = name.encode("cp437") if is_guess else None
            if backslashes or info.create_system not in _UNIX:
                name = name.replace("\\", "/")
            members.append(Member(name, _kind(info, name), info.file_size, info, raw))
        return members

    def first_extra_length(self) -> int:
        """The size of the extra field in the first local header, which zipfile skips."""
        self._file.seek(28)
        return int.from_bytes(self._file.read(2), "little")

    def has_utf8_names(self) -> bool:
        return all(map(_is_utf8, self.entries))

    def chunks(self, path: str) -> Iterator[bytes]:
        info = self._handles[path]
        # For the rarer methods zipfile unpacks at once all that it has read.
        step = CHUNK if info.compress_type in _METHODS[:2] else 4096
        size = 0
        try:
            with self._zip.open(info) as member:
                while chunk := member.read(step):
                    size += len(chunk)
                    yield chunk
        except _FAULTS as error:
            raise self._damaged(error) from error
        if size != info.file_size:
            raise self._damaged(f"{path} ends early")


def _as_utf8(info: zipfile.ZipInfo) -> str | None:
    with suppress(UnicodeError):
        return info.orig_filename.encode("cp437").decode()
    return None


def _is_utf8(info: zipfile.ZipInfo) -> bool:
    return bool(info.flag_bits & _UTF8) or _as_utf8(info) is not None


def _name(info: zipfile.ZipInfo) -> str:
    """Without the UTF-8 flag: Info-ZIP's second name, or UTF-8 as macOS writes it, or CP437."""
    if info.flag_bits & _UTF8:
        return info.orig_filename
    extra = info.extra
    while len(extra) >= 4:
        field, length = struct.unpack("<HH", extra[:4])
        body, extra = extra[4 : 4 + length], extra[4 + length :]
        if field == _UNICODE_PATH_FIELD and len(body) > 5:
            crc = zlib.crc32(info.orig_filename.encode("cp437"))
            if body[1:5] == crc.to_bytes(4, "little"):
                with suppress(UnicodeError):
                    return body[5:].decode()
    return _as_utf8(info) or info.orig_filename


def _kind(info: zipfile.ZipInfo, name: str) -> str:
    if name.endswith("/"):
        return "folder"
    if info.flag_bits & _ENCRYPTED:
        return "encrypted"
    if stat.S_ISLNK(info.external_attr >> 16):
        return "a link"
    if info.compress_type not in _METHODS:
        return f"compressed with the unsupported method {info.compress_type}"
    return "file"
