"""Telling what kind of archive a file is. Content decides; a name only raises a suspicion."""

import re
from contextlib import ExitStack, suppress
from typing import Any, BinaryIO

from ...backends.base import CHUNK
from ...model.errors import DamagedArchiveError, UnreadableArchiveError
from .archive import ArchiveTree, room_for
from .compression import FAULTS, compression_of, decompressed
from .tar import TarTree
from .tar_headers import BLOCK, is_header
from .zip import ZipTree

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_SEVEN_ZIP = b"7z\xbc\xaf\x27\x1c"
_FOREIGN = {b"Rar!\x1a\x07": "RAR", b"MSCF\0\0\0\0": "Cabinet"}
_NAMED_TAR = re.compile(
    r"\.(tar(\.(gz|bz2|xz|zstd?|lz[4o]?|lzma|z|br))?|tgz|tbz2?|txz|tzst)\Z", re.I
)
_NAMED_OTHERWISE = re.compile(r"\.(zip|7z)\Z", re.IGNORECASE)


def archive_kind(file: BinaryIO, name: str) -> type[ArchiveTree[Any]] | None:
    """None for an ordinary file. An archive that cannot be read raises."""
    file.seek(0)
    start = file.read(BLOCK)
    if start.startswith(_ZIP):
        return ZipTree
    if is_header(start):
        return TarTree
    if start.startswith(_SEVEN_ZIP):
        return _seven_zip(name)
    for magic, label in _FOREIGN.items():
        if start.startswith(magic):
            raise UnreadableArchiveError(
                f"{name} is a {label} archive, which ocflstore cannot read"
            )
    if compression := compression_of(start):
        return _compressed(file, name, compression)
    if start[257:265] in (b"ustar\x0000", b"ustar  \0"):
        return TarTree  # which will report the damaged header
    if _NAMED_TAR.search(name) or _NAMED_OTHERWISE.search(name):
        raise UnreadableArchiveError(f"{name} is named like an archive, but cannot be read as one")
    return None


def _seven_zip(name: str) -> type[ArchiveTree[Any]]:
    if re.search(r"\.7z\.[0-9]+\Z", name, re.IGNORECASE):
        raise UnreadableArchiveError(f"{name} is one volume of a 7z archive; join the volumes")
    try:
        from .sevenzip import SevenZipTree
    except ImportError as error:
        message = f"{name} is a 7z archive, which needs the extra: pip install 'ocflstore[7z]'"
        raise UnreadableArchiveError(message) from error
    return SevenZipTree


def _compressed(file: BinaryIO, name: str, compression: str) -> type[TarTree] | None:
    """Damage near the start hides the first header, and may show only in the final checksum."""
    is_named_tar = _NAMED_TAR.search(name)
    room = room_for(file.seek(0, 2))
    try:
        stream = decompressed(file, compression)
        if is_header(stream.read(BLOCK)):
            return TarTree
        while is_named_tar and stream.tell() < room and stream.read(CHUNK):
            pass
    except FAULTS as error:
        if is_named_tar:
            message = f"the archive {name} is cut off or damaged: {error}"
            raise DamagedArchiveError(message) from error
        raise UnreadableArchiveError(f"{name} looks like damaged {compression}: {error}") from error
    if is_named_tar:
        raise UnreadableArchiveError(f"{name} is named like a tar file, but holds none")
    return None


def may_be_archive(file: BinaryIO, name: str) -> bool:
    """This judges by the first bytes, which are all that `file` needs to have."""
    with suppress(DamagedArchiveError, UnreadableArchiveError):
        return archive_kind(file, name) is not None
    return True


def can_unpack(file: BinaryIO, name: str) -> bool:
    """True for a damaged archive too, so that the damage is reported."""
    try:
        kind = archive_kind(file, name)
        if kind and kind.format == "7z":  # only its header tells of passwords and filters
            kind(file, name)
    except UnreadableArchiveError:
        return False
    except DamagedArchiveError:
        return True
    return kind is not None


def open_archive(
    file: BinaryIO | None, name: str, preserve: bool = False
) -> ArchiveTree[Any] | None:
    """The file as a tree, if it is an archive. This takes over closing it."""
    if file is None:
        return None
    with ExitStack() as stack:
        stack.enter_context(file)
        if (kind := archive_kind(file, name)) is None:
            return None
        archive = kind(file, name, preserve)
        stack.pop_all()
        return archive
