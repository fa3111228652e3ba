"""A 7z file as a tree.

Going back in a solid block means unpacking it again. So what is passed on the way to a file is not
wasted: metadata is kept, and a bag's payload is hashed.
"""

import re
import stat
import threading
import zlib
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any, NamedTuple

import py7zr
from py7zr.exceptions import PasswordRequired, UnsupportedCompressionMethodError

from ...backends.base import CHUNK
from ...model import limits
from ...model.digests import HASHERS, Digests
from ...model.errors import DamagedArchiveError, OcflStoreError, UnreadableArchiveError
from ...model.file_facts import Facts
from .archive import LONGEST_TARGET, ArchiveMember, ArchiveTree, windows_time
from .sevenzip_blocks import Block
from .stream import Spool

_HAS_UNIX_MODE = 0x8000
_METADATA = re.compile(
    r"([^/]+/)?([^/]+\.(txt|json|xml)|mimetype|(\.ro|META-INF)/.+)"
    r"|(.+/)?([^/]*(mets|premis|ro-crate-metadata)[^/]*\.(xml|json)|metadata/.+\.xml)"
    r"|.+\.(ttl|rdf|jsonld)",
    re.IGNORECASE | re.DOTALL,
)
_MANIFEST = re.compile(r"(?:[^/]+/)?manifest-(\w+)\.txt")


class _Stream(NamedTuple):
    """Where a member's bytes are."""

    block: int
    offset: int
    size: int
    crc: int | None
    name: str


class SevenZipTree(ArchiveTree[_Stream | None]):
    format = "7z"
    code_page = "utf-16"
    sequential = True
    has_member_checksums = True

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OcflStoreError:
            raise
        except PasswordRequired as error:
            raise UnreadableArchiveError(f"{self.file_name} has a password") from error
        except UnsupportedCompressionMethodError as error:
            message = f"{self.file_name} uses a compression that ocflstore cannot undo"
            raise UnreadableArchiveError(message) from error
        except Exception as error:  # py7zr and its codecs have no common error
            raise self._damaged(error) from error

    def _members(self) -> list[ArchiveMember[_Stream | None]]:
        self._lock = threading.RLock()
        self._kept = Spool()
        self._room_to_keep = limits.METADATA_BYTES.value
        self._passed: dict[_Stream, Digests] = {}
        self._current: Block | None = None
        with self._reading():
            archive = py7zr.SevenZipFile(self._file)
            limits.ARCHIVE_MEMBERS.check(len(archive.files), self.file_name)
            entries = archive.header.files_info.files if len(archive.files) else []
            numbers = self._find_blocks(archive.header.main_streams if entries else None)
            self._streams: list[list[_Stream]] = [[] for _ in self._blocks]
            is_empty_file = iter(archive.header.files_info.emptyfiles if entries else ())
            members = [self._member(entry, numbers, is_empty_file) for entry in entries]
        self._check_expansion(sum(member.size for member in members))
        manifests = filter(None, (_MANIFEST.fullmatch(member.path) for member in members))
        self._algorithms = {match[1] for match in manifests} & HASHERS.keys()
        if not self._preserve:
            return members
        pairs = zip(members, entries, strict=True)
        return [member._replace(facts=self._facts(member, entry)) for member, entry in pairs]

    def _find_blocks(self, streams: Any) -> dict[int, int]:
        """Returns each block's number, by the identity of py7zr's description."""
        self._blocks: list[Block] = []
        if streams is None:
            return {}
        folders, sizes = streams.unpackinfo.folders, streams.packinfo.packsizes
        starts = accumulate(sizes, initial=32 + streams.packinfo.packpos)
        tried = set()
        for folder, start, size in zip(folders, starts, sizes, strict=False):
            self._blocks.append(block := Block(self._file, folder, start, size))
            if (coders := repr(folder.coders)) not in tried and (obstacle := block.obstacle()):
                raise UnreadableArchiveError(f"{self.file_name} {obstacle}")
            tried.add(coders)
        return {id(folder): number for number, folder in enumerate(folders)}

    def _member(
        self, entry: dict[str, Any], numbers: dict[int, int], is_empty_file: Iterator[bool]
    ) -> ArchiveMember[_Stream | None]:
        name, mode = entry["filename"], _mode(entry)
        self._count_member(name)
        if entry["emptystream"]:
            is_marked = (entry.get("attributes") or 0) & stat.FILE_ATTRIBUTE_DIRECTORY
            is_file = next(is_empty_file, False) or entry.get("attributes") is not None
            return ArchiveMember(name, "file" if is_file and not is_marked else "folder", 0, None)
        folder = entry["folder"]
        earlier = self._streams[numbers[id(folder)]]
        offset = earlier[-1].offset + earlier[-1].size if earlier else 0
        crc = entry.get("digest")
        stream = _Stream(numbers[id(folder)], offset, entry["uncompressed"], crc, name)
        earlier.append(stream)
        return ArchiveMember(name, "link" if stat.S_ISLNK(mode) else "file", stream.size, stream)

    def _facts(self, member: ArchiveMember[_Stream | None], entry: dict[str, Any]) -> Facts | None:
        ticks, mode = entry.get("lastwritetime"), _mode(entry)
        mtime = None if ticks is None else windows_time(int(ticks))
        if member.kind == "file" or member.kind == "folder":
            return Facts(member.kind, mtime, mode & 0o7777 if mode else None)
        if not member.handle or member.size > LONGEST_TARGET:
            return None
        target = b"".join(self._unpacked(member.handle)).decode(errors="surrogateescape")
        return Facts("link", mtime, None, target) if target and "\0" not in target else None

    def digests_in_passing(self, path: str) -> Digests | None:
        stream = self._handles[path]
        return self._passed.get(stream) if stream else None

    def chunks(self, path: str) -> Iterator[bytes]:
        if stream := self._handles[path]:
            key = self._keep(stream)
            yield from self._kept.chunks(key) if key else self._unpacked(stream)

    def _keep(self, stream: _Stream) -> str | None:
        """Keep a member that looks like metadata, if there is room. Return its key if kept."""
        key = f"{stream.block} {stream.offset} {stream.size}"
        with self._lock:
            if key not in self._kept.files:
                if stream.size > self._room_to_keep or not _METADATA.fullmatch(stream.name):
                    return None
                self._approach(stream)
                self._kept.add(key, self._unpacked(stream))
                self._room_to_keep -= stream.size
        return key

    def _approach(self, stream: _Stream) -> Block:
        """Pass the members that lie between the block's position and this one."""
        block, streams = self._blocks[stream.block], self._streams[stream.block]
        if block.breakdown and stream.offset + stream.size > block.breakdown[0]:
            raise self._damaged(block.breakdown[1])
        if self._current and self._current is not block:
            self._current.rewind()  # which frees its dictionary
        self._current = block
        if block.position > stream.offset:
            block.rewind()
        first = bisect_left(streams, block.position, key=lambda other: other.offset)
        for index in range(first, len(streams)):
            if streams[index].offset >= stream.offset:
                break
            self._pass(block, streams[index])
        self._skip_to(block, stream.offset)
        return block

    def _pass(self, block: Block, stream: _Stream) -> None:
        self._skip_to(block, stream.offset)
        try:
            if stream in self._passed or self._keep(stream):
                return
        except DamagedArchiveError:
            if block.breakdown:
                raise
            return
        hashers = {name: HASHERS[name]() for name in self._algorithms}
        crc = 0
        for done in range(0, stream.size, CHUNK):
            chunk = self._take(block, min(CHUNK, stream.size - done))
            crc = zlib.crc32(chunk, crc)
            for hasher in hashers.values():
                hasher.update(chunk)
        if stream.crc in (None, crc):  # a damaged one is reported when it is asked for
            self._passed[stream] = {name: hasher.hexdigest() for name, hasher in hashers.items()}

    def _skip_to(self, block: Block, offset: int) -> None:
        while block.position < offset:
            self._take(block, min(CHUNK, offset - block.position))

    def _take(self, block: Block, size: int) -> bytes:
        with self._reading():
            return block.take(size)

    def _unpacked(self, stream: _Stream) -> Iterator[bytes]:
        crc = 0
        for done in range(0, stream.size, CHUNK):
            with self._lock:
                block = self._blocks[stream.block]
                if block is not self._current or block.position != stream.offset + done:
                    self._skip_to(self._approach(stream), stream.offset + done)
                chunk = self._take(block, min(CHUNK, stream.size - done))
            crc = zlib.crc32(chunk, crc)
            if done + CHUNK >= stream.size and stream.crc not in (None, crc):
                raise self._damaged(f"{stream.name} does not match its CRC")
            yield chunk

    def close(self) -> None:
        self._kept.close()
        super().close()


def _mode(entry: dict[str, Any]) -> int:
    attributes = entry.get("attributes") or 0
    return attributes >> 16 if attributes & _HAS_UNIX_MODE else 0
