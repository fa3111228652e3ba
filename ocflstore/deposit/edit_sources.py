"""Where an edit's new files wait for its commit, if not in the temporary folder."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress

from ..backends.capabilities import Original
from ..model.digests import Digests
from ..model.errors import ConflictError, CorruptObjectError, MissingFileError, NotFoundError
from ..model.inventory import State
from ..root.open_object import OpenObject
from ..root.version_tree import VersionTree
from ..transfer.trees.tree import Tree
from .next_version import NextVersion


class StagedStream(Tree):
    """A long stream, which has gone straight to the version's stage."""

    def __init__(
        self, version: NextVersion, path: str, chunks: Iterable[bytes], algorithms: Collection[str]
    ) -> None:
        self._version = version
        self._digests, size = version.copier.stage_ahead(path, chunks, algorithms)
        self.files = {path: size}

    def known_digests(self, path: str) -> Digests:
        return dict(self._digests)

    def chunks(self, path: str) -> Iterator[bytes]:
        version = self._version
        digest = self._digests[version.base.algorithm]
        place = version.copier.staged_place(digest)
        try:
            yield from version.backend.chunks(place or version.head_tree().content.place(digest))
        except MissingFileError:
            raise ConflictError(
                "another writer has changed the object, so send the stream again"
            ) from None


class Borrowed(VersionTree):
    """A stored version whose files are to be copied, by the server if it can."""

    def __init__(self, opened: OpenObject, state: State) -> None:
        super().__init__(opened.content, state)
        self._opened = opened

    def originals(self, path: str) -> Sequence[Original]:
        """None for a file in any doubt, since reading it will show what is wrong."""
        backend, digest = self.content.backend, self.state[path]
        if not (backend.joining and self.files[path]):
            return ()
        entry = backend.stat(place := self.content.place(digest))
        # After a rollback or a purge, another file may have taken that place.
        with suppress(NotFoundError, CorruptObjectError):
            now = self._opened.root.current(self._opened.inventory.id)
            if entry and place == f"{now.path}/{now.inventory.content.get(digest)}":
                return [Original(backend.joining, entry)]
        return ()
