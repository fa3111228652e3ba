"""The compressions that a tar file may have."""

import bz2
import gzip
import lzma
import sys
import zlib
from typing import IO, BinaryIO, cast

FAULTS = (EOFError, OSError, zlib.error, lzma.LZMAError, ValueError)
"""What a damaged stream raises."""
_ZSTD_FRAME, _ZSTD_SKIPPABLE = b"\x28\xb5\x2f\xfd", b"\x2a\x4d\x18"
_LARGEST_WINDOW = 31  # as `zstd --long=31` writes


def compression_of(start: bytes) -> str | None:
    if start.startswith(b"\x1f\x8b"):
        return "gzip"
    if start.startswith(b"BZh") or start[4:10] == b"1AY&SY":
        return "bzip2"
    if start.startswith(b"\xfd7zXZ\x00"):
        return "xz"
    if start.startswith(_ZSTD_FRAME) or (start[1:4] == _ZSTD_SKIPPABLE and start[0] >> 4 == 5):
        return "zstd"
    return None


def decompressed(file: BinaryIO, compression: str | None) -> IO[bytes]:
    file.seek(0)
    if compression == "gzip":
        return cast(IO[bytes], gzip.GzipFile(fileobj=file, mode="rb"))
    if compression == "bzip2":
        return bz2.BZ2File(file)
    if compression == "xz":
        return lzma.LZMAFile(file)
    return cast(IO[bytes], _Zstandard(file)) if compression else file


class _Zstandard:
    """A Zstandard stream that raises OSError for damage, so callers need not load the codec."""

    def __init__(self, file: BinaryIO) -> None:
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd

        options = {int(zstd.DecompressionParameter.window_log_max): _LARGEST_WINDOW}
        self._file = zstd.ZstdFile(file, options=options)
        self._fault = zstd.ZstdError
        self.tell, self.seekable = self._file.tell, self._file.seekable

    def read(self, size: int) -> bytes:
        try:
            return self._file.read(size)
        except self._fault as error:
            raise OSError(str(error)) from error

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except self._fault as error:
            raise OSError(str(error)) from error
