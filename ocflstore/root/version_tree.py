"""An object's content by digest, and one version of it as a tree."""

import io
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, BinaryIO, TypeVar

from ..model import limits
from ..model.digests import HASHERS, Digests, Hasher
from ..model.display import count
from ..model.errors import (
    AccessDeniedError,
    ArchivedError,
    ConflictError,
    CorruptObjectError,
    DamagedContentError,
    LimitError,
    MissingFileError,
    StorageError,
    UnreadableError,
)
from ..model.file_facts import FACTS_FILE, Facts, fitting, parse_facts
from ..model.findings import FACTS_DAMAGED, Finding
from ..model.inventory import MUTABLE_HEAD, Inventory, State
from ..model.paths import is_within
from ..transfer.trees.tree import Tree
from .inventories import read_unverified
from .root import Root

T = TypeVar("T")

_MEASURED_AT_ONCE = 10_000


class Content:
    def __init__(self, root: Root, path: str, inventory: Inventory) -> None:
        self._root = root
        self._path = path
        self.backend = root.backend
        self.inventory = inventory
        self._moved: dict[str, str] = {}
        """Content paths by digest, for a draft's files that its commit has taken elsewhere."""

    def place(self, digest: str) -> str:
        return f"{self._path}/{self._within(digest)}"

    def _within(self, digest: str) -> str:
        return self._moved.get(digest) or self.inventory.content[digest]

    def damaged(
        self, digest: str, path: str, fault: str = "does not match its digest"
    ) -> CorruptObjectError:
        self._raise_if_rewritten(digest)
        error = DamagedContentError(
            f"corrupt object: the stored {path!r} of {self.inventory.id!r} {fault}; "
            "'repair' can restore it from a replica"
        )
        error.digest = digest
        return error

    def _raise_if_rewritten(self, digest: str) -> None:
        """After a rewrite, a file that is gone or has other bytes is no damage."""
        with suppress(CorruptObjectError, StorageError):
            if self._follow_draft(self._drafted([digest])):
                raise ConflictError("a draft was committed while it was read; try again")
            now = read_unverified(self.backend, self._path, self.inventory)
            if now and now is not self.inventory and now.algorithm == self.inventory.algorithm:
                ours = self.inventory.content.items()
                if any(now.content.get(d) != p and not is_within(p, MUTABLE_HEAD) for d, p in ours):
                    raise ConflictError(f"{now.id!r} was rewritten while it was read; try again")

    def _drafted(self, digests: Iterable[str]) -> list[str]:
        return [digest for digest in digests if is_within(self._within(digest), MUTABLE_HEAD)]

    def _follow_draft(self, digests: Collection[str]) -> bool:
        """Whether any of these files of a draft has moved. Raises if one has left the draft."""
        if not digests:
            return False
        now = self._root.current(self.inventory.id).inventory
        if not all(digest in now.content for digest in digests):
            raise ConflictError(f"the draft of {now.id!r} changed while it was read; try again")
        moved = {d: now.content[d] for d in digests if now.content[d] != self._within(d)}
        self._moved |= moved
        return bool(moved)

    def _has_moved(self, tried: str, digests: Iterable[str]) -> bool:
        """Whether a migration or a draft's commit has moved the files. After a purge, it raises."""
        if self._path == tried:
            self._path, _ = self._root.read(self.inventory.id)
        return self._path != tried or self._follow_draft(self._drafted(digests))

    def _reach(self, digest: str, path: str, use: Callable[[str], T]) -> T:
        while True:
            folder, place = self._path, self.place(digest)
            try:
                return use(place)
            except MissingFileError:
                if not self._has_moved(folder, [digest]) and place == self.place(digest):
                    raise self.damaged(digest, path, "is missing") from None
            except UnreadableError as error:
                raise self.unreadable(digest, path, error) from error

    def unreadable(self, digest: str, path: str, error: UnreadableError) -> CorruptObjectError:
        return self.damaged(digest, path, f"is unreadable ({error})")

    def chunks(self, digest: str, path: str) -> Iterator[bytes]:
        """Not verified; the caller hashes them."""

        def start(place: str) -> tuple[bytes, Iterator[bytes]]:
            rest = self.backend.chunks(place)
            return next(rest, b""), rest

        first, rest = self._reach(digest, path, start)
        yield first
        del first
        try:
            yield from rest
        except MissingFileError:  # between two ranges, on S3
            raise self.damaged(digest, path, "is missing") from None
        except UnreadableError as error:
            raise self.unreadable(digest, path, error) from error

    def on_disk(self, digest: str) -> str:
        return f"{self.backend.on_disk}{self.place(digest)}"

    def verified(self, digest: str, path: str) -> Iterator[bytes]:
        hasher = HASHERS[self.inventory.algorithm]()
        held = b""
        for chunk in self.chunks(digest, path):
            hasher.update(chunk)
            if held:
                yield held
            held = chunk
        if hasher.hexdigest() != digest:
            raise self.damaged(digest, path)
        yield held

    def open(self, digest: str, path: str) -> io.RawIOBase:
        return _CheckingReader(self._reach(digest, path, self.backend.open), self, digest, path)

    def _sizes_in(self, folder: str, places: list[str]) -> dict[str, int]:
        with suppress(AccessDeniedError):
            return self.backend.sizes(folder, places)
        sizes: dict[str, int] = {}
        for place in places:
            with suppress(AccessDeniedError):  # whoever reads that file will meet it again
                sizes |= self.backend.sizes(folder, [place])
        return sizes

    def sizes(self, digests: Collection[str]) -> dict[str, int]:
        """By digest, for the files that are there."""
        while True:
            folder = self._path
            places = self.inventory.content | self._moved if self._moved else self.inventory.content
            sizes = self._sizes_in(folder, [places[digest] for digest in digests])
            found = {digest: sizes[places[digest]] for digest in digests if places[digest] in sizes}
            if len(found) == len(digests) or not self._has_moved(
                folder, set(digests) - found.keys()
            ):
                return found


class _CheckingReader(io.RawIOBase):
    """Hashes what passes for as long as the reading runs on from the start."""

    def __init__(self, file: BinaryIO, content: Content, digest: str, path: str) -> None:
        self._file = file
        self._content = content
        self._digest = digest
        self._path = path
        self._hasher: Hasher = HASHERS[content.inventory.algorithm]()
        self._hashed = self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            self._position = self._file.seek(offset, whence)
        except MissingFileError:
            raise self._content.damaged(self._digest, self._path, "is missing") from None
        return self._position

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._file.read(len(buffer))
        except MissingFileError:
            raise self._content.damaged(self._digest, self._path, "is missing") from None
        except UnreadableError as error:
            raise self._content.unreadable(self._digest, self._path, error) from error
        if self._position == self._hashed:
            self._hasher.update(data)
            self._hashed += len(data)
            if len(data) < len(buffer) and self._hasher.hexdigest() != self._digest:
                self._position += len(data)
                raise self._content.damaged(self._digest, self._path)
        self._position += len(data)
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(1 << 20), b""))

    def close(self) -> None:
        self._file.close()
        super().close()


class VersionTree(Tree):
    def __init__(self, content: Content, state: State) -> None:
        self.content = content
        self.state = state
        self.remote = content.backend.remote

    @cached_property
    def files(self) -> dict[str, int]:  # type: ignore[override]
        """A missing file has the size 0 here, and fails when it is read."""
        files: dict[str, int] = {}
        paths = sorted(self.state)
        # One listing serves all of them in a bucket, whereas a disk is asked about each file.
        step = len(paths) + 1 if self.remote else _MEASURED_AT_ONCE
        for start in range(0, len(paths), step):
            some = {path: self.state[path] for path in paths[start : start + step]}
            sizes = self.content.sizes(dict.fromkeys(some.values()))
            files.update((path, sizes.get(digest, 0)) for path, digest in some.items())
        return files

    def chunks(self, path: str) -> Iterator[bytes]:
        return self.content.verified(self.state[path], path)

    def open(self, path: str) -> BinaryIO:
        return io.BufferedReader(self.content.open(self.state[path], path))

    def known_digests(self, path: str) -> Digests:
        digest = self.state[path]
        recorded = self.content.inventory.fixity_by_place.get(
            self.content.inventory.content[digest], {}
        )
        return {**recorded, self.content.inventory.algorithm: digest}

    def without_facts(self) -> "VersionTree":
        """The files that were deposited. A package among them knows nothing of the other one."""
        if FACTS_FILE not in self.state:
            return self
        return VersionTree(self.content, {p: d for p, d in self.state.items() if p != FACTS_FILE})

    def read_facts(self) -> tuple[dict[str, Facts] | None, list[Finding]]:
        """What `--preserve` has kept. None if nothing was, or with a warning if it is lost."""
        if FACTS_FILE not in self.state:
            return None, []
        try:
            alone = VersionTree(self.content, {FACTS_FILE: self.state[FACTS_FILE]})
            facts, unusable = parse_facts(alone.read(FACTS_FILE, limits.METADATA_BYTES))
        except (ValueError, CorruptObjectError, LimitError, ArchivedError) as error:
            message = (
                f"the dates, modes, links and empty folders in this file are unusable: {error}"
            )
            return None, [Finding(FACTS_DAMAGED, "warning", message, FACTS_FILE)]
        kept = fitting(facts, self.state.keys())
        unusable += sum(facts[path].kind != "file" for path in facts.keys() - kept.keys())
        if not unusable:
            return kept, []
        message = f"{count(unusable, 'line')} of it cannot be used"
        return kept, [Finding(FACTS_DAMAGED, "warning", message, FACTS_FILE)]
