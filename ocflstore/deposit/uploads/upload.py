"""`Upload`, to which any process can add pieces."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from ...backends.base import Snapshot
from ...backends.ranges import PART
from ...model.errors import (
    ConflictError,
    MissingFileError,
    NotFoundError,
    PreconditionError,
    StorageError,
    UsageError,
)
from ...model.mistakes import naming_mistakes
from ...model.paths import join
from ...model.types import Readable
from ...root.root import Root
from ...transfer.trees.stream import as_stream, callers_errors, stream_chunks
from .folders import folder_of
from .pieces import SHORT, State, chain, parse_state, piece_name
from .tree import UploadTree, damaged

_LONGEST_PIECE = PART + (5 << 20)
"""Where data is cut, what is left is then long enough for a server to join it as it is."""


@naming_mistakes
class Upload:
    """Get one from `Store.upload`. Deposit it with `put` or `Edit.add`, which also ends it."""

    def __init__(self, root: Root, token: str | None) -> None:
        self.token = os.urandom(16).hex() if token is None else str(token).lower()
        """Names the upload in any process, and lets anybody who has it add to it."""
        self._location = root.backend.location
        if not re.fullmatch("[0-9a-f]{32}", self.token):
            raise self._unknown()
        self._folder = folder_of(root.backend, self.token)
        if token is None:
            root.refresh()  # Nothing may be made in a bare mount point.
            root.require_writable()
            self._folder.advance(None, {}, State().encode())
        elif self._folder.look() is None:
            raise self._unknown()

    def __repr__(self) -> str:
        return f"<Upload in {self._location}>"

    def _unknown(self) -> NotFoundError:
        return NotFoundError(
            f"{self._location} has no upload with that token; "
            "it may have been deposited, aborted, or removed as abandoned"
        )

    def _look(self) -> tuple[Snapshot, State]:
        if (seen := self._folder.look()) is None:
            raise self._unknown()
        if (state := parse_state(seen.data)) is None:
            raise damaged("its state is unreadable")
        return seen, state

    @property
    def offset(self) -> int:
        """How many bytes the storage has now, which is where to go on."""
        return self._look()[1].end.offset

    def append(
        self,
        data: bytes | bytearray | memoryview | Readable | Iterable[bytes],
        offset: int | None = None,
    ) -> int:
        """Add bytes durably, and return the new offset. A wrong `offset` is a `ConflictError`.

        If a stream breaks off, what was read of it stays.
        """
        if (stream := as_stream(data)) is None:
            kinds = "bytes, a binary stream or an iterable of bytes"
            raise UsageError(f"data must be {kinds}, not {type(data).__name__}")
        if not isinstance(offset, int | None):
            raise UsageError(f"offset must be a whole number, not {offset!r}")
        seen, state = self._look()
        if offset not in (None, state.end.offset):
            raise ConflictError(f"the upload goes on at {state.end.offset}, and not at {offset}")
        chunks = stream_chunks(stream, "the upload")
        if isinstance(data, bytes) and len(data) <= _LONGEST_PIECE:
            chunks = iter([data])  # This spares copying it twice.
        with callers_errors():
            for piece in _cut(chunks):
                try:
                    seen, state = self._add(seen, state, piece)
                except (PreconditionError, MissingFileError):
                    raise ConflictError(
                        f"another append came first, so the upload goes on at {self.offset}"
                    ) from None
        return state.end.offset

    def _add(self, seen: Snapshot, state: State, data: bytes) -> tuple[Snapshot, State]:
        """A server joins only long pieces, so short ones are merged as soon as they make one."""
        backend, end = self._folder.backend, state.end.after(data)
        least = backend.joining.least_piece if backend.joining else 0
        is_short = end.offset - state.merged.offset < least
        start, spent = state.end, list[str]()
        if not is_short and state.merged != state.end:
            spent = self._short_pieces(seen, state)
            start, data = state.merged, b"".join([*self._read(spent), data])
            if start.after(data) != end:
                raise damaged("a piece has changed")
        new = State(state.merged if is_short else end, end)
        pieces = {piece_name(start, end, is_short=is_short): data}
        seen = self._folder.advance(seen, pieces, new.encode())
        with suppress(StorageError):  # They go with the upload at the latest.
            backend.delete(spent)
        return seen, new

    def _short_pieces(self, seen: Snapshot, state: State) -> list[str]:
        folder = self._folder
        if found := chain(folder.backend.entries(folder.path, SHORT), state.merged, state.end):
            return [join(folder.path, entry.path) for entry in found]
        if self._look()[0].data != seen.data:
            raise PreconditionError("another append has merged them")
        raise damaged("a piece is missing")

    def _read(self, paths: list[str]) -> Iterator[bytes]:
        return (chunk for path in paths for chunk in self._folder.backend.chunks(path))

    def abort(self) -> None:
        """Remove the upload, if it is still there."""
        while not self._folder.remove(seen := self._folder.look()):
            if (now := self._folder.look()) and seen and now.data == seen.data:
                raise StorageError(f"{self._location} has not deleted the upload")


def tree_of(upload: Upload, name: str) -> UploadTree:
    """The upload as it stands, as a file of that name."""
    return UploadTree(upload._folder, *upload._look(), name)  # noqa: SLF001 (beside its class)


def _cut(chunks: Iterable[bytes]) -> Iterator[bytes]:
    held: list[bytes] = []
    size = 0
    try:
        for chunk in chunks:
            held.append(chunk)
            size += len(chunk)
            if size > _LONGEST_PIECE:
                whole = b"".join(held)
                held, size = [whole[PART:]], size - PART
                yield whole[:PART]
    except Exception:  # A client whose connection always breaks early must still get on.
        if size:
            yield b"".join(held)
        raise
    if size:
        yield b"".join(held)
