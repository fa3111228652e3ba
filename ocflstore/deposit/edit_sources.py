"""Where an edit's new files wait for its commit, if not in the temporary folder."""

from collections.abc import Collection, Iterable, Iterator, Sequence

from ..backends.capabilities import Original
from ..model.digests import Digests
from ..model.errors import ConflictError, MissingFileError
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

    def originals(self, path: str) -> Sequence[Original]:
        backend = self.content.backend
        if not (backend.joining and self.files[path]):  # Reading shows why a file has no bytes.
            return ()
        entry = backend.stat(self.content.place(self.state[path]))
        return [Original(backend.joining, entry)] if entry else ()
