"""From what a user names as a source to a tree."""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import chain
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

from ...backends.base import CHUNK, Backend, MissingFileError
from ...backends.locate import as_local, is_local, open_backend
from ...backends.s3.options import S3Options
from ...model.errors import (
    InvalidPackageError,
    Problems,
    RefusedError,
    SourceNotFoundError,
    UsageError,
)
from ...model.findings import passes
from ...model.paths import is_within, matcher
from .folder import SYMLINK_POLICIES, FolderTree
from .remote import BackendTree
from .tree import UNNAMED, Tree, View, with_storable_names

if TYPE_CHECKING:
    from .archive import ArchiveTree

Source = Any
"""A path, a URL, an `fs.base.FS`, a `Backend`, bytes, a binary stream, or a list of files."""


class SourceOptions(NamedTuple):
    name: str | None = None
    exclude: Iterable[str] = ()
    symlinks: str = "refuse"
    unpack: bool = False
    s3: S3Options | None = None
    root: Backend | None = None
    """The storage root, which must not be inside the source."""
    needs_name: bool = True
    keep_archive: bool = True
    """Buffer a stream that is an archive, so that it can be looked into."""
    preserve: bool = False
    problems: Problems | None = None
    """Takes what cannot be stored, which is otherwise raised."""
    checks_access: bool = False


class OpenSource(NamedTuple):
    tree: Tree
    label: str
    is_file: bool = False
    """The tree is one file, which may be an archive."""
    archive: "ArchiveTree[Any] | None" = None
    """The archive that the tree was unpacked from."""
    check_unchanged: Callable[[], None] = lambda: None
    is_list: bool = False
    """The tree is several files that were named one by one, in their order."""
    unpack: bool = False
    last_change: float = 0

    def can_unpack(self) -> bool:
        from .recognition import can_unpack

        file = self.tree.open(self.label) if self.is_file else None
        with file or nullcontext():
            return file is not None and can_unpack(file, self.label)

    @property
    def is_empty(self) -> bool:
        """No files; or a stream with no bytes, which usually means that its feeder failed."""
        is_stream = self.is_file and self.tree.sequential
        has_nothing = not self.tree.files and not any(self.tree.facts)
        return has_nothing or (is_stream and 0 in self.tree.files.values())

    @property
    def printable_label(self) -> str:
        return self.label.encode(errors="replace").decode()


@contextmanager
def open_source(source: Source, options: SourceOptions) -> Iterator[OpenSource]:
    if options.symlinks not in SYMLINK_POLICIES:
        raise UsageError(f"symlinks must be one of {', '.join(SYMLINK_POLICIES)}")
    patterns = [options.exclude] if isinstance(options.exclude, str) else list(options.exclude)
    excluded = matcher(patterns, anywhere=True) if patterns else None
    if isinstance(source, bytes | bytearray | memoryview):
        source = io.BytesIO(source)
    with ExitStack() as stack:
        if isinstance(source, list | tuple):
            opened = _from_list(source, options, stack)
        elif hasattr(source, "read") and not isinstance(source, Backend):
            opened = _from_stream(source, options, excluded, stack)
        else:
            opened = _from_location(source, options, excluded, stack)
        tree = with_storable_names(opened.tree) if options.preserve else opened.tree
        label = next(iter(tree.files)) if opened.is_file else opened.label
        yield opened._replace(tree=tree, label=label, unpack=options.unpack)


def _from_location(
    source: Source, options: SourceOptions, excluded: Callable[[str], bool] | None, stack: ExitStack
) -> OpenSource:
    tree = _listed(source, options, excluded, stack)
    name = options.name or tree.name
    if not tree.is_file:
        if options.name:
            raise UsageError("--name is for a single file or stdin; for a folder use --prefix")
        opened = OpenSource(tree, name)
    elif options.unpack:
        opened = _unpacked(tree.open(tree.name), name, options, excluded, stack)
    else:
        opened = OpenSource(View({name: (tree, tree.name)}), name, True)
        opened.tree.facts = dict(zip([name], tree.facts.values(), strict=False))
    return opened._replace(check_unchanged=tree.check_unchanged, last_change=tree.last_change)


def _from_list(sources: Sequence[Source], options: SourceOptions, stack: ExitStack) -> OpenSource:
    trees = [_listed(source, options, None, stack) for source in sources]
    places: dict[str, tuple[Tree, str]] = {tree.name: (tree, tree.name) for tree in trees}
    if options.name or not all(tree.is_file for tree in trees) or len(places) < len(trees):
        raise UsageError("the parts of a source must be files with different names of their own")

    def check_unchanged() -> None:
        for tree in trees:
            tree.check_unchanged()

    return OpenSource(
        View(places),
        ", ".join(places),
        check_unchanged=check_unchanged,
        is_list=True,
        last_change=max((tree.last_change for tree in trees), default=0),
    )


def _listed(
    source: Source, options: SourceOptions, excluded: Callable[[str], bool] | None, stack: ExitStack
) -> FolderTree | BackendTree:
    root = options.root
    source = as_local(source)
    if is_local(source):
        folder = root.on_disk or root.address() if root and not root.remote else None
        tree = FolderTree(
            source,
            symlinks=options.symlinks,
            excluded=excluded,
            root=folder,
            preserve=options.preserve,
            problems=options.problems,
        )
        if options.checks_access and not tree.is_file:
            tree.check_readable()
        return tree
    try:
        backend = open_backend(source, options.s3)
    except MissingFileError as error:
        raise SourceNotFoundError(f"there is no such source: {error}") from error
    if backend is not source:
        stack.callback(backend.close)
    if root and root.remote and is_within(root.address(), backend.address()):
        raise RefusedError(f"the source contains the storage root, {root.location}")
    return BackendTree(
        backend, symlinks=options.symlinks, excluded=excluded, preserve=options.preserve
    )


def _from_stream(
    stream: BinaryIO,
    options: SourceOptions,
    excluded: Callable[[str], bool] | None,
    stack: ExitStack,
) -> OpenSource:
    from .recognition import may_be_archive
    from .stream import StreamTree, stream_chunks

    if not options.name and not options.unpack and options.needs_name:
        raise UsageError("a stream has no name of its own; give it one with --name")
    name = options.name or UNNAMED
    chunks = stream_chunks(stream, name)
    start = b""
    while len(start) < CHUNK and (chunk := next(chunks, None)):
        start += chunk
    tree = StreamTree(chain([start], chunks), name, None if start else 0)
    stack.callback(tree.close)
    # An archive can be listed only by going back and forth in it.
    if options.unpack or (options.keep_archive and may_be_archive(io.BytesIO(start), name)):
        tree.keep()
    if options.unpack:
        return _unpacked(tree.open(name), name, options, excluded, stack)
    return OpenSource(tree, name, True)


def _unpacked(
    file: BinaryIO | None,
    name: str,
    options: SourceOptions,
    excluded: Callable[[str], bool] | None,
    stack: ExitStack,
) -> OpenSource:
    from .recognition import open_archive

    archive = open_archive(file, name, options.preserve)
    if archive is None:
        raise RefusedError(
            f"{name} is neither a tar nor a ZIP or 7z file, so it cannot be unpacked"
        )
    stack.callback(archive.close)
    faults = [item for item in archive.findings if not (excluded and excluded(item.path or ""))]
    if not passes(faults):
        error = InvalidPackageError(f"the archive {name} cannot be unpacked safely", faults)
        if options.problems is None:
            raise error
        options.problems.add("archive-member", None, error)
    tree: Tree = archive
    if excluded:
        places = {path: (tree, path) for path in archive.files if not excluded(path)}
        empty = (path for path in archive.empty_folders if not excluded(path))
        tree = View(places, archive.name, empty)
        tree.findings = faults
        tree.facts = {p: facts for p, facts in archive.facts.items() if not (p and excluded(p))}
    return OpenSource(tree, name, False, archive)
