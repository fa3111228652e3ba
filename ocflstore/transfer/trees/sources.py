"""From what a user names as a source to a tree."""

import io
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

from ...backends.base import CHUNK, Backend
from ...backends.locate import as_local, is_local, open_backend
from ...backends.options import S3Options
from ...model.errors import (
    InvalidPackageError,
    MissingFileError,
    Problems,
    RefusedError,
    SourceNotFoundError,
    UsageError,
)
from ...model.findings import passes
from ...model.paths import as_list, base_name, is_within
from ...model.patterns import Patterns, SourcePaths, names_in
from ...model.types import Readable
from .folder import SYMLINK_POLICIES, FolderTree
from .remote import BackendTree
from .stream import StreamTree, as_stream, callers_errors, stream_chunks
from .tree import UNNAMED, LoneFile, Tree, View, take_start, with_storable_names, without

if TYPE_CHECKING:
    from .archive import ArchiveTree

_NO_PATTERNS = Patterns(())

Source = Any
"""A path, a URL, an `fs.base.FS`, a `Backend`, bytes, a binary stream, or a list of files."""


class Listing(NamedTuple):
    """How a source is to be listed."""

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
    """This collects what cannot be stored. Without it, such a problem is raised."""
    checks_access: bool = False
    is_kept_in_view: Callable[[str], bool] | None = None
    """The files and folders that are listed in `unfiltered`, even if they are excluded."""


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
    excluded: Patterns = _NO_PATTERNS
    unfiltered: Tree | None = None
    """If there are patterns, this is `tree` plus the excluded files that can still be read."""
    packed: Tree | None = None
    """A tree whose one file is `archive`, still packed."""

    def can_unpack(self) -> bool:
        from .recognition import can_unpack

        file = self.tree.open(self.label) if self.is_file else None
        with file or nullcontext():
            return file is not None and can_unpack(file, self.label)

    @property
    def is_empty(self) -> bool:
        """Whether it has no files, or is an empty stream, whose feeder has usually failed."""
        is_stream = self.is_file and self.tree.sequential
        has_nothing = not self.tree.files and not any(self.tree.facts)
        return has_nothing or (is_stream and 0 in self.tree.files.values())

    @property
    def printable_label(self) -> str:
        return self.label.encode(errors="replace").decode()


@contextmanager
def open_source(source: Source, options: Listing) -> Iterator[OpenSource]:
    if options.symlinks not in SYMLINK_POLICIES:
        raise UsageError(f"symlinks must be one of {', '.join(SYMLINK_POLICIES)}")
    texts = as_list(options.exclude)
    excluded = Patterns(texts, places=_places(source, texts)) if texts else _NO_PATTERNS
    with callers_errors(), ExitStack() as stack:
        if not isinstance(source, LoneFile) and (stream := as_stream(source)) is not None:
            opened = _from_stream(stream, options, excluded, stack)
        elif isinstance(source, list | tuple):
            opened = _from_list(source, options, stack)._replace(excluded=excluded)
        else:
            opened = _from_location(source, options, excluded, stack)
        tree = with_storable_names(opened.tree) if options.preserve else opened.tree
        label = next(iter(tree.files)) if opened.is_file else opened.label
        yield opened._replace(tree=tree, label=label, unpack=options.unpack)


def _places(source: Source, patterns: list[str]) -> SourcePaths:
    source = as_local(source)
    if not is_local(source):
        url = source.rstrip("/") if isinstance(source, str) else ""
        return SourcePaths([url], base_name(url))
    given, real = os.path.abspath(source), os.path.realpath(source)
    paths = {given, real}
    # A pattern's first folders may lead towards the source from here, through links or from `~`.
    for pattern in (text for text in patterns if "\0" not in text):
        for end in (
            at for at, sign in enumerate(pattern) if sign == "/" and names_in(pattern[:at])
        ):
            start = os.path.expanduser(pattern[:end])
            for folder, aim in ((os.path.abspath(start), given), (os.path.realpath(start), real)):
                if aim == folder or aim.startswith(folder.rstrip(os.sep) + os.sep):
                    paths.add(pattern[:end] + aim[len(folder.rstrip(os.sep)) :])
    return SourcePaths(sorted(paths), os.path.basename(given))


def _from_location(
    source: Source, options: Listing, excluded: Patterns, stack: ExitStack
) -> OpenSource:
    tree = _listed(source, options, excluded, stack)
    name = options.name or tree.name
    if not tree.is_file:
        if options.name:
            raise UsageError("--name is for a single file or stdin; for a folder use --prefix")
        opened = _filtered(tree, name, excluded)
    elif options.unpack:
        opened = _unpacked(tree, tree.name, name, options, excluded, stack)
    else:
        opened = OpenSource(View({name: (tree, tree.name)}), name, True, excluded=excluded)
        if tree.facts:
            opened.tree.facts = {name: next(iter(tree.facts.values()))}
    return opened._replace(check_unchanged=tree.check_unchanged, last_change=tree.last_change)


def _filtered(tree: Tree, name: str, excluded: Patterns) -> OpenSource:
    if not excluded:
        return OpenSource(tree, name)
    rest = excluded.applied_to(lambda: without(tree, excluded))
    return OpenSource(rest, name, excluded=excluded, unfiltered=tree)


def _from_list(sources: Sequence[Source], options: Listing, stack: ExitStack) -> OpenSource:
    trees = [_listed(source, options, _NO_PATTERNS, stack) for source in sources]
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
    source: Source, options: Listing, excluded: Patterns, stack: ExitStack
) -> FolderTree | BackendTree | LoneFile:
    def is_skipped(path: str) -> bool:
        return excluded(path) and not (options.is_kept_in_view and options.is_kept_in_view(path))

    if isinstance(source, LoneFile):
        return source
    skips = is_skipped if excluded else None
    if is_local(source := as_local(source)):
        return _from_disk(source, options, excluded, skips)
    try:
        backend = open_backend(source, options.s3)
    except MissingFileError as error:
        raise SourceNotFoundError(f"there is no such source: {error}") from error
    if backend is not source:
        stack.callback(backend.close)
    root = options.root
    if root and root.remote and is_within(root.address(), backend.address()):
        raise RefusedError(f"the source contains the storage root, {root.location}")
    return excluded.applied_to(
        lambda: BackendTree(
            backend, symlinks=options.symlinks, excluded=skips, preserve=options.preserve
        )
    )


def _from_disk(
    source: Source, options: Listing, excluded: Patterns, skips: Callable[[str], bool] | None
) -> FolderTree:
    root = options.root
    folder = root.on_disk or root.address() if root and not root.remote else None
    tree = excluded.applied_to(
        lambda: FolderTree(
            source,
            symlinks=options.symlinks,
            excluded=skips,
            root=folder,
            preserve=options.preserve,
        )
    )
    if options.checks_access and not tree.is_file:
        tree.check_readable()
    problems = options.problems or Problems()
    for code, path, error in tree.refused:
        if path == "." or not excluded(path):
            problems.add(code, path, error)
    if options.problems is None:
        problems.raise_any()
    return tree


def _from_stream(
    stream: Readable, options: Listing, excluded: Patterns, stack: ExitStack
) -> OpenSource:
    from .recognition import may_be_archive

    if not options.name and not options.unpack and options.needs_name:
        raise UsageError("a stream has no name of its own; give it one with --name, or name=")
    name = options.name or UNNAMED
    chunks = stream_chunks(stream, name)
    start = take_start(chunks, CHUNK)
    tree = StreamTree(chain([start], chunks), name, None if start else 0)
    stack.callback(tree.close)
    # An archive can be listed only by going back and forth in it.
    if options.unpack or (options.keep_archive and may_be_archive(io.BytesIO(start), name)):
        tree.keep()
    if options.unpack:
        return _unpacked(tree, name, name, options, excluded, stack)
    return OpenSource(tree, name, True, excluded=excluded)


def _unpacked(
    holder: Tree, path: str, name: str, options: Listing, excluded: Patterns, stack: ExitStack
) -> OpenSource:
    from .recognition import open_archive

    archive = open_archive(holder.open(path), name, options.preserve)
    if archive is None:
        raise RefusedError(
            f"{name} is neither a tar nor a ZIP or 7z file, so it cannot be unpacked"
        )
    stack.callback(archive.close)
    # The folder around all members is not stored, but a listing of the archive shows it.
    opened = _filtered(archive, name, Patterns(excluded.texts, places=SourcePaths([archive.name])))
    if not passes(faults := list(opened.tree.findings)):
        error = InvalidPackageError(f"the archive {name} cannot be unpacked safely", faults)
        if options.problems is None:
            raise error
        options.problems.add("archive-member", None, error)
    return opened._replace(archive=archive, packed=View({path: (holder, path)}))
