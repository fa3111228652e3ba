"""What a worker does with small files. It imports little, to start fast and to stay small."""

import os
from collections.abc import Collection, Mapping
from contextlib import suppress

from ..backends.access import Sharing
from ..backends.local import linux
from ..backends.local.system import LocalFile, stamp_of, system
from ..backends.local.writer import write_whole
from ..backends.oserrors import storage_error
from ..model.digests import HASHERS, Digests

Files = Mapping[str, tuple[LocalFile, Collection[str]]]
"""Each file with the algorithms that are wanted for it."""

_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_OPEN_AT_ONCE = 64
_held: dict[str, bytes] = {}


def read(files: Files, skip_cache: bool) -> dict[str, Digests]:
    _held.clear()
    found = {}
    keys = list(files)
    for start in range(0, len(keys), _OPEN_AT_ONCE):
        opened: dict[str, int] = {}
        try:
            # A disk that is asked for many files at once delivers them several times faster.
            for key in keys[start : start + _OPEN_AT_ONCE]:
                path, size, stamp = files[key][0]
                with suppress(OSError):
                    name = path.encode("utf-8", "surrogateescape")
                    opened[key] = descriptor = system.open_to_read(name, stamp is not None)
                    if skip_cache:
                        system.drop_cache(descriptor)
                    linux.read_ahead(descriptor, size)
            for key, descriptor in opened.items():
                if (data := _whole(descriptor, files[key][0])) is not None:
                    _held[key] = data
                    found[key] = {name: HASHERS[name](data).hexdigest() for name in files[key][1]}
        finally:
            for descriptor in opened.values():
                os.close(descriptor)
    return found


def _whole(descriptor: int, file: LocalFile) -> bytes | None:
    _, size, stamp = file
    try:
        data = os.read(descriptor, size + 1)
        is_as_listed = len(data) == size and (
            stamp is None or stamp == stamp_of(os.fstat(descriptor))
        )
    except OSError:
        return None
    return data if is_as_listed else None


def compare(paths: dict[str, str]) -> list[str]:
    equal = []
    for key, path in paths.items():
        with suppress(OSError):
            descriptor = system.open_to_read(path.encode("utf-8", "surrogateescape"))
            try:
                if os.read(descriptor, len(_held[key]) + 1) == _held[key]:
                    equal.append(key)
            finally:
                os.close(descriptor)
    return equal


def write(folder: str, paths: dict[str, str], sharing: Sharing | None) -> list[str]:
    taken, path = [], ""
    try:
        # Paths start at this descriptor, so an orphaned worker cannot remake a removed folder.
        top = os.open(folder.encode("utf-8", "surrogateescape"), os.O_RDONLY)
        try:
            for key, path in paths.items():
                try:
                    descriptor = _open_new(top, path.encode(), sharing)
                except (FileExistsError, NotADirectoryError):
                    taken.append(key)
                    continue
                try:
                    if sharing:
                        sharing.apply(descriptor)
                    write_whole(descriptor, _held[key])
                finally:
                    os.close(descriptor)
        finally:
            os.close(top)
    except OSError as error:
        raise storage_error(error, "create", f"{folder}/{path}") from None
    return taken


def _open_new(top: int, path: bytes, sharing: Sharing | None) -> int:
    try:
        return os.open(path, _CREATE, 0o666, dir_fd=top)
    except FileNotFoundError:
        folder = b"."
        for name in path.split(b"/")[:-1]:
            with suppress(FileExistsError):
                os.mkdir(folder := folder + b"/" + name, dir_fd=top)
                if sharing:
                    sharing.apply(folder, top)
        return os.open(path, _CREATE, 0o666, dir_fd=top)
