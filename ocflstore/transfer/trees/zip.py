"""A ZIP file as a tree."""

import bz2
import lzma
import stat
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from datetime import datetime
from functools import partial

from ...backends.base import CHUNK
from ...model import limits
from ...model.file_facts import Facts
from .archive import (
    LONGEST_TARGET,
    ArchiveMember,
    ArchiveTree,
    MemberKind,
    uses_backslashes,
    windows_time,
)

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
_NO_DATE = (1980, 0, 0)
_DEFLATE64 = 9
_METHODS = (
    zipfile.ZIP_STORED,
    zipfile.ZIP_DEFLATED,
    zipfile.ZIP_BZIP2,
    zipfile.ZIP_LZMA,
    _DEFLATE64,
)
_SMALLEST_ENTRY = 46
_LONGEST_ENDING = 65535 + 22 + 20 + 56
_UNICODE_PATH_FIELD, _TIMESTAMP_FIELD, _NTFS_FIELD = 0x7075, 0x5455, 0x000A


class ZipTree(ArchiveTree[zipfile.ZipInfo]):
    format = "zip"
    code_page = "cp437"
    has_member_checksums = True

    def _members(self) -> list[ArchiveMember[zipfile.ZipInfo]]:
        self._check_member_count()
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
            self._count_member(name)
            member = ArchiveMember(name, _kind(info, name), info.file_size, info, raw)
            members.append(member._replace(facts=self._facts(member)) if self._preserve else member)
        return members

    def _facts(self, member: ArchiveMember[zipfile.ZipInfo]) -> Facts | None:
        """Only a ZIP file from Unix has modes, links, and names that were bytes."""
        info = member.handle
        mtime = _mtime(info)
        if mtime is None and info.date_time[:3] != _NO_DATE:
            self._warn_of_lost_date(member.name)
        mode = raw = None
        if info.create_system in _UNIX:
            if info.external_attr >> 16:
                mode = info.external_attr >> 16 & 0o7777
            if member.raw_name:
                raw = member.raw_name.decode(errors="surrogateescape")
        if member.kind == "file" or member.kind == "folder":
            return Facts(member.kind, mtime, mode, None, raw)
        if member.kind != "link" or not 0 < info.file_size <= LONGEST_TARGET:
            return None
        try:
            data = next(self._unpacked(info), b"")[: info.file_size]
        except _FAULTS as error:
            raise self._damaged(error) from error
        target = data.decode(errors="surrogateescape")
        return Facts("link", mtime, None, target, raw) if target and "\0" not in target else None

    def _in_words(self, member: ArchiveMember[zipfile.ZipInfo]) -> str:
        if member.kind == "unknown-method":
            return f"compressed with the unsupported method {member.handle.compress_type}"
        return super()._in_words(member)

    def _check_member_count(self) -> None:
        """Count the entries of a huge directory before zipfile loads them all."""
        room = _SMALLEST_ENTRY * limits.ARCHIVE_MEMBERS.value
        if self._size <= room:
            return
        start = self._file.seek(max(0, self._size - _LONGEST_ENDING))
        ending = self._file.read(_LONGEST_ENDING)
        for signature, layout in ((b"PK\6\6", "<40xQ"), (b"PK\5\6", "<12xL")):
            if (at := ending.rfind(signature)) >= 0:
                with suppress(struct.error):
                    (size,) = struct.unpack_from(layout, ending, at)
                    if room < size <= start + at:
                        self._file.seek(start + at - size)
                        pieces = iter(partial(self._file.read, CHUNK), b"")
                        count = sum(piece.count(b"PK\1\2") for piece in pieces)
                        limits.ARCHIVE_MEMBERS.check(count, self.file_name)

    def first_extra_length(self) -> int:
        """The size of the extra field in the first local header, which zipfile skips."""
        self._file.seek(28)
        return int.from_bytes(self._file.read(2), "little")

    def has_utf8_names(self) -> bool:
        return all(map(_is_utf8, self.entries))

    def chunks(self, path: str) -> Iterator[bytes]:
        info = self._handles[path]
        size = 0
        try:
            for chunk in self._unpacked(info):
                if (size := size + len(chunk)) > info.file_size:
                    break
                yield chunk
        except _FAULTS as error:
            raise self._damaged(error) from error
        if size != info.file_size:
            raise self._damaged(f"{path} does not have its stated size")

    def _unpacked(self, info: zipfile.ZipInfo) -> Iterator[bytes]:
        """zipfile lacks Deflate64, and unpacks at once all the bzip2 or LZMA that it has read."""
        if info.compress_type not in (_DEFLATE64, zipfile.ZIP_BZIP2):
            step = 4096 if info.compress_type == zipfile.ZIP_LZMA else CHUNK
            with self._zip.open(info) as member:
                yield from iter(partial(member.read, step), b"")
            return
        packed = copy(info)
        packed.compress_type, packed.file_size = zipfile.ZIP_STORED, info.compress_size
        del packed.CRC
        crc = 0
        pieces: Iterator[bytes]
        with self._zip.open(packed) as member:
            if info.compress_type == _DEFLATE64:
                from inflate64 import Inflater

                pieces = map(Inflater().inflate, iter(partial(member.read, 1024), b""))
            else:
                pieces = iter(partial(bz2.BZ2File(member).read, CHUNK), b"")
            for piece in filter(None, pieces):
                crc = zlib.crc32(piece, crc)
                yield piece
        if crc != info.CRC:
            raise zipfile.BadZipFile(f"{info.filename} does not match its CRC")


def _as_utf8(info: zipfile.ZipInfo) -> str | None:
    with suppress(UnicodeError):
        return info.orig_filename.encode("cp437").decode()
    return None


def _is_utf8(info: zipfile.ZipInfo) -> bool:
    return bool(info.flag_bits & _UTF8) or _as_utf8(info) is not None


def _extra_fields(info: zipfile.ZipInfo) -> Iterator[tuple[int, bytes]]:
    extra = info.extra
    while len(extra) >= 4:
        field, length = struct.unpack("<HH", extra[:4])
        body, extra = extra[4 : 4 + length], extra[4 + length :]
        yield field, body


def _mtime(info: zipfile.ZipInfo) -> int | None:
    """The entry's most exact time. The basic one has no zone, and is taken for local time."""
    fields = dict(_extra_fields(info))
    with suppress(KeyError, struct.error):
        tag, ticks = struct.unpack_from("<4xH2xQ", fields[_NTFS_FIELD])
        if tag == 1 and ticks:
            return windows_time(ticks)
    with suppress(KeyError, struct.error):
        flags, seconds = struct.unpack_from("<Bi", fields[_TIMESTAMP_FIELD])
        if flags & 1:
            return int(seconds % 2**32 if info.date_time[0] > 2037 else seconds) * 10**9
    with suppress(ValueError, OverflowError):
        return int(datetime(*info.date_time).timestamp()) * 10**9
    return None


def _name(info: zipfile.ZipInfo) -> str:
    """Without the UTF-8 flag, try Info-ZIP's second name, macOS's unflagged UTF-8, and CP437."""
    if info.flag_bits & _UTF8:
        return info.orig_filename
    for field, body in _extra_fields(info):
        if field == _UNICODE_PATH_FIELD and len(body) > 5:
            crc = zlib.crc32(info.orig_filename.encode("cp437"))
            if body[1:5] == crc.to_bytes(4, "little"):
                with suppress(UnicodeError):
                    return body[5:].decode()
    return _as_utf8(info) or info.orig_filename


def _kind(info: zipfile.ZipInfo, name: str) -> MemberKind:
    if name.endswith("/"):
        return "folder"
    if info.flag_bits & _ENCRYPTED:
        return "encrypted"
    if stat.S_ISLNK(info.external_attr >> 16):
        return "link"
    if info.compress_type not in _METHODS:
        return "unknown-method"
    return "file"
