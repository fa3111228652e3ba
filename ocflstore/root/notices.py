"""How a writer tells a web view on this machine which objects to read again.

Notices are lines in a file of the user's cache. Only a web view makes that file, so without one
a notice costs a writer one look. A notice that is lost only delays a page until the next walk.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress

from ..backends.base import Backend
from ..backends.locate import user_file
from ..model.digests import digest_of

_FULL_BYTES = 1 << 20


def _file_for(backend: Backend) -> str:
    key = digest_of("sha256", backend.address().encode(errors="backslashreplace"))[:32]
    return user_file("cache", f"notices/{key}")


def leave_notice(backend: Backend, paths: Iterable[str]) -> None:
    """For the objects at these paths, which may have changed."""
    with suppress(OSError):
        if (
            backend.has_lasting_address
            and os.path.getsize(name := _file_for(backend)) < _FULL_BYTES
        ):
            with open(name, "ab", buffering=0) as file:
                file.write("".join(f"{json.dumps(path)}\n" for path in paths if path).encode())


class Notices:
    """Several readers may share the file. Its first line changes whenever it is begun anew."""

    def __init__(self, backend: Backend) -> None:
        self._file = _file_for(backend)
        self._first_line = b""
        self._offset = 0
        self._is_usable = True

    def take(self) -> set[str] | None:
        """The paths that were noted since the last call. None if some may have been lost."""
        with suppress(OSError, ValueError), open(self._file, "rb") as file:
            if os.fstat(file.fileno()).st_size < _FULL_BYTES and (first := file.readline()):
                if first != self._first_line:
                    self._first_line, self._offset = first, len(first)
                    self._offset += file.read().rfind(b"\n") + 1
                    return None
                file.seek(self._offset)
                lines = file.read().rpartition(b"\n")[0].splitlines()
                self._offset += sum(len(line) + 1 for line in lines)
                return {str(json.loads(line)) for line in lines}
        was_usable, self._is_usable = self._is_usable, self._begin_anew()
        return None if was_usable or self._is_usable else set()

    def _begin_anew(self) -> bool:
        first = f"{os.urandom(8).hex()}\n".encode()
        with suppress(OSError):
            os.makedirs(os.path.dirname(self._file), 0o700, exist_ok=True)
            with open(self._file, "wb") as file:
                file.write(first)
            self._first_line, self._offset = first, len(first)
            return True
        return False
