"""A stored object as it was when it was opened, for reading."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, BinaryIO

from ..model.changes import Change, compare
from ..model.display import attachment
from ..model.errors import ArchivedError, LimitError, PathNotFoundError, UsageError
from ..model.inventory import State
from ..model.mistakes import naming_mistakes
from ..model.paths import as_text, base_name, children_of, count_below, is_within, stored_spelling
from ..model.versions import VersionInfo
from ..root.drafts import revision_name
from ..root.open_object import OpenObject, Version
from ..root.version_tree import VersionTree

if TYPE_CHECKING:
    from ..transfer.trees.stream import Spool
    from .descriptions import FileInfo, FolderEntry, ObjectInfo, PackageInfo

_LONGEST_LINK = 7 * 86400


@naming_mistakes
class StoredObject:
    """Get one from `Store.object`. A `version` is `"v3"`, `3`, `"head"` or None for the head.

    The `path` of a file to read may also be a `bag://` URI of a Data Conservancy package.
    """

    def __init__(self, opened: OpenObject) -> None:
        self._opened = opened
        self._inventory = opened.inventory
        self.id = opened.inventory.id
        self.path = opened.path
        self.head = opened.inventory.head
        self.digest_algorithm = opened.inventory.algorithm
        self.mutable_head = opened.current.is_draft
        """Whether the head is a draft, and no version as yet."""

    @property
    def revision(self) -> str | None:
        """The draft's, or None. It changes with each change to a draft, and never comes back."""
        return revision_name(self._inventory) if self.mutable_head else None

    def __repr__(self) -> str:
        return f"<StoredObject {self.id!r} at {self.head}>"

    def _file(self, path: str, version: Version) -> "tuple[VersionTree | Spool, str]":
        tree = self._opened.tree(version)
        path = as_text(path)
        if (found := stored_spelling(path, tree.state)) in tree.state:
            return tree, found
        if "://" in path:
            from .checking import resolve_uri

            named = resolve_uri(tree, path)
            return (tree, named) if isinstance(named, str) else (named, path)
        name = self._inventory.resolve(version)
        raise PathNotFoundError(f"there is no file {path!r} in {name} of {self.id!r}")

    def files(self, version: Version = None) -> dict[str, str]:
        """Lower-case digests by path, sorted by path."""
        return dict(sorted(self._opened.state(version).items()))

    def sizes(self, version: Version = None) -> dict[str, int | None]:
        """The sizes of the stored files by path, sorted by path. None for one that is lost."""
        files = self.files(version)
        found = self._opened.content.sizes(set(files.values()))
        return {path: found.get(digest) for path, digest in files.items()}

    def resolve(self, version: Version) -> str:
        """The version's own name, such as `v3` for `3` or for the head."""
        return self._inventory.resolve(version)

    def stat(self, path: str, version: Version = None) -> "FileInfo":
        """No content is read, so the size is that of the stored file, and is not verified."""
        from .descriptions import FileInfo

        opened = self._opened
        names = self._inventory.versions
        state = opened.state(version)
        since = self.resolve(version)
        if (digest := state.get(path := stored_spelling(as_text(path), state))) is None:
            raise PathNotFoundError(f"there is no file {path!r} in {since} of {self.id!r}")
        for name in reversed(names[: names.index(since)]):
            if opened.current.state(name).get(path) != digest:
                break
            since = name
        if (size := opened.content.sizes([digest]).get(digest)) is None:
            raise opened.content.damaged(digest, path, "is missing")
        fixity = self._inventory.fixity_by_place.get(self._inventory.content[digest], {})
        return FileInfo(
            path=path,
            size=size,
            digest=digest,
            fixity=dict(fixity),
            version=since,
            modified=self._inventory.info(since).created,
            location=opened.root.backend.describe(opened.content.place(digest)),
        )

    def entries(
        self,
        folder: str = "",
        version: Version = None,
        *,
        after: str | None = None,
        limit: int | None = None,
    ) -> "list[FolderEntry]":
        """What a folder holds, by name. To get the next page, give the last name as `after`."""
        from .descriptions import FolderEntry

        name, state = self.resolve(version), self._opened.state(version)
        paths = self._opened.current.paths(name)
        folder = as_text(folder).strip("/")
        if folder and not count_below(paths, folder):
            folder = stored_spelling(folder, state)
        if folder and not count_below(paths, folder):
            raise PathNotFoundError(f"there is no folder {folder!r} in {name} of {self.id!r}")
        if limit is not None and limit < 0:
            raise UsageError(f"limit must be a whole number from 0, not {limit!r}")
        page = list(islice(children_of(paths, folder, after), limit))
        sizes = self._opened.content.sizes({state[path] for path in page if path in state})
        return [
            FolderEntry(name=base_name(p), path=p, kind="file", size=sizes.get(d), digest=d)
            if (d := state.get(p))
            else FolderEntry(name=base_name(p), path=p, kind="folder", files=count_below(paths, p))
            for p in page
        ]

    def open(self, path: str, version: Version = None) -> BinaryIO:
        """A seekable reader. If it is read from start to end, the last read checks the digest."""
        tree, path = self._file(path, version)
        return tree.open(path)

    def chunks(self, path: str, version: Version = None) -> Iterator[bytes]:
        """The file in pieces. The last one comes only if the digest matches."""
        tree, path = self._file(path, version)
        return tree.chunks(path)

    def read(self, path: str, version: Version = None) -> bytes:
        """The whole file, verified."""
        return b"".join(self.chunks(path, version))

    def url(
        self, path: str, version: Version = None, *, expires: int = 300, filename: str | None = None
    ) -> str | None:
        """A link by which anybody can download the file for `expires` seconds, unverified.

        None where the storage gives no links, as on a disk.
        """
        if not 1 <= expires <= _LONGEST_LINK:
            raise UsageError(f"expires must be from 1 to {_LONGEST_LINK} seconds, not {expires!r}")
        info = self.stat(path, version)
        if (links := self._opened.root.backend.links) is None:
            return None
        disposition = attachment(as_text(filename) if filename else base_name(info.path))
        return links.link_to(self._opened.content.place(info.digest), int(expires), disposition)

    def log(self, path: str | None = None) -> list[VersionInfo]:
        """The versions, oldest first; with `path`, those that changed that file or folder."""
        names = self._inventory.versions
        if path is not None:
            wanted = as_text(path).rstrip("/")
            if not wanted.isascii():
                ever = {found for name in names for found in self._opened.state(name)}
                wanted = stored_spelling(wanted, ever)
            names = list(self._versions_changing(wanted))
            if not names:
                raise PathNotFoundError(f"no version of {self.id!r} has {path!r}")
        return [self._inventory.info(name) for name in names]

    def _versions_changing(self, path: str) -> Iterator[str]:
        before: State = {}
        for name in self._inventory.versions:
            state = self._opened.state(name)
            now = {found: digest for found, digest in state.items() if is_within(found, path)}
            if now != before:
                yield name
            before = now

    def diff(self, first: Version = None, second: Version = None) -> list[Change]:
        """From `first` to `second`, or to the head. With neither: what the head changed."""
        later = self._inventory.resolve(second)
        earlier = self._opened.before(later) if first is None else self._inventory.resolve(first)
        return compare(self._opened.current.state(earlier), self._opened.current.state(later))

    def packages(self, version: Version = None) -> "tuple[PackageInfo, ...]":
        """Each layer of each package that the version holds, with what its metadata says."""
        from .checking import describe

        return describe(self._opened.tree(version).without_facts(), self._opened.root.has)

    def info(self) -> "ObjectInfo":
        from .descriptions import ObjectInfo

        packages: tuple[PackageInfo, ...] = ()
        with suppress(ArchivedError, LimitError):  # the rest of the summary is still of use
            packages = self.packages()
        inventory = self._inventory
        sizes = self._opened.content.sizes(inventory.content)
        state = self._opened.state(None)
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
            packages=packages,
            revision=self.revision,
        )
