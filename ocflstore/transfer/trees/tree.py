"""A read-only set of files. Folders, archives and stored versions are all trees."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import BinaryIO

from ...backends.capabilities import Original
from ...backends.local.system import LocalFile
from ...model.digests import Digests
from ...model.errors import RefusedError
from ...model.file_facts import NO_FACTS, FactsByPath, stored_paths
from ...model.findings import Finding
from ...model.limits import Limit
from ...model.paths import ancestors, base_name, folders_of, join

UNNAMED = "the stream"
"""What stands for the name of a stream that was given none."""
_MOST_CLOCK_SKEW = 86400


class UnstorableError(RefusedError):
    """A source has something that OCFL cannot hold, such as a link or a pipe."""


def is_credible(modified: float) -> bool:
    """A time far in the future is a wrong clock's, and says nothing of when a file changed."""
    return modified < time.time() + _MOST_CLOCK_SKEW


def changed(name: str) -> RefusedError:
    return RefusedError(f"{name} changed while it was read; try again when it is at rest")


def take_start(chunks: Iterator[bytes], size: int) -> bytes:
    """Take whole chunks until there are at least `size` bytes, or no more."""
    start = bytearray()
    while len(start) < size and (chunk := next(chunks, None)) is not None:
        start += chunk
    return bytes(start)


class Tree(ABC):
    name = ""
    """What the top folder is called, if anything."""
    files: Mapping[str, int | None]
    """Sizes by path, in the order that is cheapest to read. Only a stream has no size."""
    empty_folders: Iterable[str] = ()
    findings: Iterable[Finding] = ()
    """What was left out or guessed while the files were listed."""
    facts: FactsByPath = NO_FACTS
    """The facts of its files, folders and links, if it was listed for `--preserve`."""
    sequential = False
    """True if going back is slow or impossible."""
    remote = False
    on_disk = False
    """True if `local_file` works for every path."""

    @abstractmethod
    def chunks(self, path: str) -> Iterator[bytes]:
        """The whole file. If it is not as it was listed, this raises before it ends."""

    def open(self, path: str) -> BinaryIO | None:
        """A seekable reader, if the tree can give one."""
        return None

    def local_file(self, path: str) -> LocalFile:
        """Where a worker finds the file."""
        raise NotImplementedError

    def keep(self) -> None:  # noqa: B027 (optional for subclasses)
        """Make sure that the files can be read more than once."""

    def known_digests(self, path: str) -> Digests:
        """Digests that are on record, and need not be computed."""
        return {}

    def originals(self, path: str) -> Sequence[Original]:
        """The files on a server that make up this one, if that server can copy."""
        return ()

    def digests_in_passing(self, path: str) -> Digests | None:
        """The digests of a file that was read, and found sound, on the way to another."""
        return None

    def stamp(self, path: str) -> object:
        """The file's size and time of modification, or the like; None if there is none."""
        return None

    def read(self, path: str, limit: Limit) -> bytes:
        limit.check(self.files[path] or 0, path)
        return self.whole(path)

    def whole(self, path: str) -> bytes:
        """Read a file into memory, which is only for those that are known to be small."""
        return b"".join(self.chunks(path))

    def in_order(self, paths: Iterable[str]) -> list[str]:
        """Those of `paths` that exist, in the order that is cheapest to read."""
        wanted = set(paths)
        return [path for path in self.files if path in wanted]

    @cached_property
    def folders(self) -> set[str]:
        empty = list(self.empty_folders)
        return folders_of([*self.files, *empty]).union(empty)

    def close(self) -> None:  # noqa: B027 (optional for subclasses)
        """Release the files and connections that the tree opened."""


class LoneFile(Tree):
    """A source of one file, whose path is the tree's name."""

    is_file = True
    last_change = 0.0

    @abstractmethod
    def check_unchanged(self) -> None: ...


class View(Tree):
    """Files of other trees, under new paths."""

    def __init__(
        self, places: Mapping[str, tuple[Tree, str]], name: str = "", empty: Iterable[str] = ()
    ) -> None:
        self._places = places
        self.name = name
        self.empty_folders = list(empty)
        self.files = {path: tree.files[inner] for path, (tree, inner) in places.items()}
        trees = {tree for tree, _ in places.values()}
        self.sequential = any(tree.sequential for tree in trees)
        self.remote = any(tree.remote for tree in trees)
        self.on_disk = all(tree.on_disk for tree in trees)

    def local_file(self, path: str) -> LocalFile:
        tree, inner = self._places[path]
        return tree.local_file(inner)

    def chunks(self, path: str) -> Iterator[bytes]:
        tree, inner = self._places[path]
        return tree.chunks(inner)

    def open(self, path: str) -> BinaryIO | None:
        tree, inner = self._places[path]
        return tree.open(inner)

    def known_digests(self, path: str) -> Digests:
        tree, inner = self._places[path]
        return tree.known_digests(inner)

    def originals(self, path: str) -> Sequence[Original]:
        tree, inner = self._places[path]
        return tree.originals(inner)

    def stamp(self, path: str) -> object:
        tree, inner = self._places[path]
        return tree.stamp(inner)


def inside(tree: Tree, folder: str) -> Tree:
    """The part of `tree` below `folder`, as a tree of its own."""
    if not folder:
        return tree
    start = folder + "/"
    return View(
        {path[len(start) :]: (tree, path) for path in tree.files if path.startswith(start)},
        base_name(folder),
        (path[len(start) :] for path in tree.empty_folders if path.startswith(start)),
    )


def subset(tree: Tree, paths: Collection[str]) -> Tree:
    return View({path: (tree, path) for path in tree.files if path in paths}, tree.name)


def without(tree: Tree, is_left_out: Callable[[str], bool]) -> Tree:
    """The rest of `tree`, with all that is known of it."""
    places = {path: (tree, path) for path in tree.files if not is_left_out(path)}
    view = View(places, tree.name, (path for path in tree.empty_folders if not is_left_out(path)))
    view.findings = [item for item in tree.findings if not is_left_out(item.path or "")]
    view.facts = {path: facts for path, facts in tree.facts.items() if not is_left_out(path)}
    return view


def below(tree: Tree, folder: str) -> Tree:
    """All of `tree`, moved into `folder`."""
    if not folder:
        return tree
    places = {join(folder, path): (tree, path) for path in tree.files}
    return View(places, "", (join(folder, path) for path in tree.empty_folders))


def with_storable_names(tree: Tree) -> Tree:
    """Names that OCFL cannot hold get stand-ins, and the facts keep the true ones."""
    if not (new := dict(stored_paths(tree.facts.keys() | tree.files.keys()))):
        return tree
    places = {new.get(path, path): (tree, path) for path in tree.files}
    view = View(places, tree.name, (new.get(path, path) for path in tree.empty_folders))
    view.findings = tree.findings
    facts = {}
    for path, each in tree.facts.items():
        stored, name = new.get(path, path), base_name(path)
        facts[stored] = each if base_name(stored) == name else each._replace(raw_name=name)
    view.facts = facts
    return view


def overlay(lower: Tree, upper: Tree) -> Tree:
    """The files of both trees; where both have a path, that of `upper`."""
    places = {path: (lower, path) for path in lower.files if path not in upper.files}
    places |= {path: (upper, path) for path in upper.files}
    return View(places, upper.name or lower.name, upper.empty_folders)


def empty_among(folders: Iterable[str], files: Iterable[str]) -> list[str]:
    """Those of `folders` that hold neither a file nor another folder."""
    candidates = set(folders)
    occupied = folders_of(files).union(*(ancestors(folder) for folder in candidates))
    return sorted(candidates - occupied)
