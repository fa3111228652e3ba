"""The blocks of a 7z file, each of which can be unpacked only from its start."""

import lzma
from typing import Any, BinaryIO

from py7zr.compressor import BCJDecoder, SevenZipDecompressor
from py7zr.exceptions import UnsupportedCompressionMethodError

from ...backends.base import CHUNK
from ...model.errors import OcflStoreError

_AES, _BCJ2 = b"\x06\xf1\x07\x01", b"\x03\x03\x01\x1b"
_ZSTD, _BROTLI = b"\x04\xf7\x11\x01", b"\x04\xf7\x11\x02"
# These unpack all that they are fed, at once, so they are fed little.
_FEEDS = {b"\x04\x01\x08": 1 << 14, b"\x04\x01\x09": 1 << 10, _ZSTD: 1 << 10}
_STORED_CHUNK = 1 << 16


class _X86Filter:
    """Replaces py7zr's filter for x86 code, which can get a block's last bytes wrong.

    liblzma applies this filter only to LZMA2, so the bytes are wrapped as its stored chunks.
    """

    def __init__(self, size: int) -> None:
        filters = [{"id": lzma.FILTER_X86}, {"id": lzma.FILTER_LZMA2, "dict_size": _STORED_CHUNK}]
        self._decompressor = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=filters)
        self._remaining = size

    def decompress(self, data: bytes, max_length: int = -1) -> bytes:
        data = bytes(data[: self._remaining])
        self._remaining -= len(data)
        pieces = (data[at : at + _STORED_CHUNK] for at in range(0, len(data), _STORED_CHUNK))
        wrapped = b"".join(b"\1" + (len(piece) - 1).to_bytes(2) + piece for piece in pieces)
        if not self._remaining:
            wrapped += b"\0"  # This is LZMA2's end marker.
        return self._decompressor.decompress(wrapped)


class Block:
    def __init__(self, file: BinaryIO, folder: Any, start: int, packed_size: int) -> None:
        """`folder` is py7zr's description of the block."""
        self._file = file
        self._folder = folder
        self._start = start
        self._packed_size = packed_size
        self._methods = [coder["method"] for coder in folder.coders]
        self._decompressor: Any = None
        self.position = 0
        self.breakdown: tuple[int, str] | None = None
        """Where it has proved unreadable, and why."""

    def obstacle(self) -> str | None:
        """Why it cannot be unpacked, if it cannot."""
        if _AES in self._methods:
            return "has a password"
        if _BCJ2 in self._methods:
            return "uses the filter BCJ2, which ocflstore cannot undo"
        unknown = "uses a compression or filter that ocflstore cannot undo"
        if _ZSTD in self._methods:  # py7zr reads only one plain frame
            self._file.seek(self._start)
            if self._file.read(4) != b"\x28\xb5\x2f\xfd":
                return unknown
        try:
            self._begin()
        except (UnsupportedCompressionMethodError, lzma.LZMAError):
            return unknown
        finally:
            self.rewind()
        return unknown if _BROTLI in self._methods else None

    def rewind(self) -> None:
        self._decompressor, self.position = None, 0

    def _begin(self) -> None:
        folder = self._folder
        feed = min(_FEEDS.get(method, CHUNK) for method in self._methods)
        self._decompressor = SevenZipDecompressor(
            folder.coders, self._packed_size, folder.unpacksizes, None, blocksize=feed
        )
        if isinstance((chain := self._decompressor.chain)[-1], BCJDecoder):
            chain[-1] = _X86Filter(folder.get_unpack_size())

    def take(self, size: int) -> bytes:
        """The next `size` bytes."""
        try:
            return self._take(size)
        except OcflStoreError:  # the storage has failed, not the block
            self.rewind()
            raise
        except Exception as error:
            self.breakdown = self.position, str(error)
            self.rewind()
            raise

    def _take(self, size: int) -> bytes:
        if self._decompressor is None:
            self._begin()
        pieces, wanted, idle = [], size, 0
        while wanted:
            consumed = self._decompressor.consumed
            piece = self._decompressor.decompress(self, wanted)
            idle = 0 if piece or consumed < self._decompressor.consumed else idle + 1
            if idle > 2:  # one call may only show that the next needs input
                raise EOFError("a block ends early")
            pieces.append(piece)
            wanted -= len(piece)
        self.position += size
        return b"".join(pieces)

    def _first_stage(self) -> Any:
        stage = self._decompressor.chain[0]
        return getattr(stage, "_decompressor", None) or getattr(stage, "decoder", stage)

    def read(self, size: int) -> bytes:
        """Give py7zr input only when it is needed: it asks at every call, and hoards the rest."""
        if not getattr(self._first_stage(), "needs_input", True):
            return b""
        self._file.seek(self._start + self._decompressor.consumed)
        return self._file.read(size)
