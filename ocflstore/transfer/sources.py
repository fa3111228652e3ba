"""From what a user names as a source to a tree."""

import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from ..backends.base import Backend, MissingFileError
from ..backends.local import LocalBackend
from ..backends.locate import is_local, open_backend
from ..backends.s3.options import S3Options
from ..model.errors import InvalidPackageError, RefusedError, SourceNotFoundError, UsageError
from ..model.findings import passes
from ..model.paths import is_within, matcher
from .folder import SYMLINK_POLICIES, FolderTree
from .remote import BackendTree
from .tree import Tree, View

if TYPE_CHECKING:
    from .archive import ArchiveTree

Source = Any
"""A path, a URL, an `fs.base.FS`, a `Backend`, bytes, or a binary stream."""


class SourceOptions(NamedTuple):
    name: str | None = None
    exclude: Iterable[str] = ()
    symlinks: str = "refuse"
    unpack: bool = False
    s3: S3Options | None = None
    root: Backend | None = None
    """The storage root, which must not be inside the source."""


class OpenSource(NamedTuple):
    tree: Tree
    label: str
    is_file: bool = False
    """The tree is one file, which may be an archive."""
    archive: "ArchiveTree[Any] | None" = None
    """The archive that the tree was unpacked from."""
    check_unchanged: Callable[[], None] = lambda: None

    @property
    def is_empty(self) -> bool:
        """No files; or a stream with no bytes, which usually means that its feeder failed."""
        is_stream = self.is_file and self.tree.sequential
        return not self.tree.files or (is_stream and 0 in self.tree.files.values())

    @property
    def printable_label(self) -> str:
        return self.label.encode(errors="replace").decode()


def open_archive(file: BinaryIO | None, name: str) -> "ArchiveTree[Any] | None":
    """The file as a tree, if its content is a tar or a ZIP. This takes over closing it."""
    if file is None:
        return None
    from .tar import TarTree, is_tar
    from .zip import ZipTree, is_zip

    with ExitStack() as stack:
        stack.enter_context(file)
        kind = ZipTree if is_zip(file) else TarTree if is_tar(file) else None
        if kind is None:
            return None
        archive = kind(file, name)
        stack.pop_all()
        return archive


@contextmanager
def open_source(source: Source, options: SourceOptions) -> Iterator[OpenSource]:
    if options.symlinks not in SYMLINK_POLICIES:
        raise UsageError(f"symlinks must be one of {', '.join(SYMLINK_POLICIES)}")
    patterns = [options.exclude] if isinstance(options.exclude, str) else list(options.exclude)
    excluded = matcher(patterns, anywhere=True) if patterns else None
    if isinstance(source, bytes | bytearray | memoryview):
        source = io.BytesIO(source)
    with ExitStack() as stack:
        if hasattr(source, "read") and not isinstance(source, Backend):
            yield _from_stream(source, options, excluded, stack)
            return
        tree = _listed(source, options, excluded, stack)
        if not tree.is_file:
            if options.name:
                raise UsageError("--name is for a single file or stdin; for a folder use --prefix")
            yield OpenSource(tree, tree.name)
        elif options.unpack:
            opened = _unpacked(tree.open(tree.name), options.name or tree.name, excluded, stack)
            yield opened._replace(check_unchanged=tree.check_unchanged)
        else:
            name = options.name or tree.name
            yield OpenSource(
                View({name: (tree, tree.name)}), name, True, None, tree.check_unchanged
            )


def _listed(
    source: Source, options: SourceOptions, excluded: Callable[[str], bool] | None, stack: ExitStack
) -> FolderTree | BackendTree:
    root = options.root
    if isinstance(source, LocalBackend):
        source = source.location
    elif getattr(source, "hassyspath", lambda path: False)("/"):
        source = source.getsyspath("/")
    elif isinstance(source, str) and source.startswith("osfs://"):
        source = os.path.expanduser(source.removeprefix("osfs://"))
    if is_local(source):
        folder = root.location if isinstance(root, LocalBackend) else None
        return FolderTree(source, symlinks=options.symlinks, excluded=excluded, root=folder)
    try:
        backend = open_backend(source, options.s3)
    except MissingFileError as error:
        raise SourceNotFoundError(f"there is no such source: {error}") from error
    if backend is not source:
        stack.callback(backend.close)
    if root and root.remote and is_within(root.location, backend.location):
        raise RefusedError(f"the source contains the storage root, {root.location}")
    return BackendTree(backend, symlinks=options.symlinks, excluded=excluded)


def _from_stream(
    stream: BinaryIO,
    options: SourceOptions,
    excluded: Callable[[str], bool] | None,
    stack: ExitStack,
) -> OpenSource:
    from .stream import Spool, StreamTree, stream_chunks

    name = options.name or "the stream"
    chunks = stream_chunks(stream, name)
    if options.unpack:
        # An archive can be listed only by going back and forth in it.
        spool = Spool()
        stack.callback(spool.close)
        spool.add(name, chunks)
        return _unpacked(spool.only_file(), name, excluded, stack)
    if not options.name:
        raise UsageError("a stream has no name of its own; give it one with --name")
    first = next(chunks, b"")
    if not first:
        return OpenSource(StreamTree(iter(()), name, size=0), name, True)
    return OpenSource(StreamTree(chain([first], chunks), name), name, True)


def _unpacked(
    file: BinaryIO, name: str, excluded: Callable[[str], bool] | None, stack: ExitStack
) -> OpenSource:
    archive = open_archive(file, name)
    if archive is None:
        raise RefusedError(f"{name} is neither a tar nor a ZIP file, so it cannot be unpacked")
    stack.callback(archive.close)
    faults = [item for item in archive.findings if not (excluded and excluded(item.path or ""))]
    if not passes(faults):
        raise InvalidPackageError(f"the archive {name} cannot be unpacked safely", faults)
    tree: Tree = archive
    if excluded:
        places = {path: (tree, path) for path in archive.files if not excluded(path)}
        empty = (path for path in archive.empty_folders if not excluded(path))
        tree = View(places, archive.name, empty)
        tree.findings = faults
    return OpenSource(tree, name, False, archive)
