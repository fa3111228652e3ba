"""A stored object as it was when it was opened, for reading."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

from ..model.changes import Change, compare
from ..model.errors import PathNotFoundError
from ..model.inventory import State
from ..model.paths import is_within
from ..model.versions import VersionInfo
from .head import read_mutable_head
from .root import Root
from .version_tree import Content, VersionTree

if TYPE_CHECKING:
    from .results import ObjectInfo

Version = str | int | None


class StoredObject:
    """Get one from `Store.object`. A `version` is `"v3"`, `3`, `"head"` or None for the head."""

    def __init__(self, root: Root, object_id: str) -> None:
        path, committed = root.read(object_id)
        mutable = read_mutable_head(root.backend, path, committed)
        self._inventory = mutable or committed
        self._content = Content(root, path, self._inventory)
        self._states: dict[str, State] = {}
        self.id = object_id
        self.path = path
        self.head = self._inventory.head
        self.digest_algorithm = self._inventory.algorithm
        self.mutable_head = mutable is not None
        """Whether the head is another tool's uncommitted version (extension 0005)."""

    def __repr__(self) -> str:
        return f"<StoredObject {self.id!r} at {self.head}>"

    def _state(self, version: Version) -> State:
        name = self._inventory.resolve(version)
        if (state := self._states.get(name)) is None:
            state = self._inventory.state(name)
            self._states = {name: state}
        return state

    def _tree(self, version: Version) -> VersionTree:
        return VersionTree(self._content, self._state(version))

    def _digest(self, path: str, version: Version) -> str:
        if (digest := self._state(version).get(path)) is None:
            name = self._inventory.resolve(version)
            raise PathNotFoundError(f"there is no file {path!r} in {name} of {self.id!r}")
        return digest

    def files(self, version: Version = None) -> dict[str, str]:
        """Lower-case digests by path, sorted by path."""
        return dict(sorted(self._state(version).items()))

    def open(self, path: str, version: Version = None) -> BinaryIO:
        """A seekable reader. If it is read from start to end, the last read checks the digest."""
        return io.BufferedReader(self._content.open(self._digest(path, version), path))

    def chunks(self, path: str, version: Version = None) -> Iterator[bytes]:
        """The file in pieces. The last one comes only if the digest matches."""
        return self._content.verified(self._digest(path, version), path)

    def read(self, path: str, version: Version = None) -> bytes:
        """The whole file, verified."""
        return b"".join(self.chunks(path, version))

    def log(self, path: str | None = None) -> list[VersionInfo]:
        """The versions, oldest first; with `path`, those that changed that file or folder."""
        names = self._inventory.versions
        if path is not None:
            names = list(self._versions_changing(path.rstrip("/")))
            if not names:
                raise PathNotFoundError(f"no version of {self.id!r} has {path!r}")
        return [self._inventory.info(name) for name in names]

    def _versions_changing(self, path: str) -> Iterator[str]:
        before: State = {}
        for name in self._inventory.versions:
            state = self._inventory.state(name)
            now = {found: digest for found, digest in state.items() if is_within(found, path)}
            if now != before:
                yield name
            before = now

    def diff(self, first: Version = None, second: Version = None) -> list[Change]:
        """From `first` to `second`, or to the head. With neither: what the head changed."""
        later = self._inventory.resolve(second)
        if first is None:
            earlier = ["", *self._inventory.versions][self._inventory.versions.index(later)]
        else:
            earlier = self._inventory.resolve(first)
        return compare(self._inventory.state(earlier), self._inventory.state(later))

    def info(self) -> "ObjectInfo":
        from .results import ObjectInfo

        inventory = self._inventory
        sizes = self._content.sizes(inventory.content)
        state = self._state(None)
        return ObjectInfo(
            id=self.id,
            path=self.path,
            spec=inventory.spec,
            digest_algorithm=inventory.algorithm,
            head=self.head,
            mutable_head=self.mutable_head,
            versions=len(inventory.versions),
            created=inventory.info(inventory.versions[0]).created,
            modified=inventory.info(self.head).created,
            files=len(state),
            bytes=sum(sizes.get(digest, 0) for digest in state.values()),
            stored_bytes=sum(sizes.values()),
            fixity=tuple(sorted(inventory.fixity)),
        )
