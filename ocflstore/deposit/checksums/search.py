"""Finding a sender's lists and sidecars: in a source, and in the folder that it lies in."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from functools import cached_property, lru_cache, partial
from itertools import chain
from typing import NamedTuple

from ...backends.base import Backend
from ...backends.locate import as_local, is_local, open_backend
from ...backends.s3.options import S3Options
from ...model import limits
from ...model.errors import OcflStoreError
from ...model.paths import base_name, common_folder, join, parent
from ...model.patterns import names_in
from ...packages.eark.names import without_extension
from ...transfer.pipeline import Pipeline
from ...transfer.trees.sources import Source
from ...transfer.trees.tree import Tree
from .lists import BadLine, ChecksumList, Row, may_have_checksums, parse_checksums
from .names import may_be_list, subject_of, top_above
from .rows import loose

_BAG_MANIFEST = re.compile(r"(tag)?manifest-.*\.txt")
_SNIFFED = 1 << 16
_FOLDERS_REMEMBERED = 256


def _read(name: str, size: int, chunks: Callable[[], Iterator[bytes]]) -> ChecksumList:
    rest = chunks()
    start = next(rest, b"")
    if not may_have_checksums(start[:_SNIFFED]):
        return ChecksumList(name, ())
    if size > limits.METADATA_BYTES.value:
        return ChecksumList(name, (), (BadLine("it is too large to read"),))
    return parse_checksums(b"".join(chain([start], rest)), name)


def _stems(name: str) -> set[str]:
    return {loose(without_extension(name)), loose(os.path.splitext(name)[0])}


class _Files:
    """Finds the file that a sidecar is named after."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._paths = set(paths)

    @cached_property
    def _by_loose_path(self) -> Mapping[str, str]:
        return {loose(path): path for path in self._paths}

    @cached_property
    def _by_stem(self) -> Mapping[str, list[str]]:
        paths = defaultdict(list)
        for path in self._paths:
            for stem in _stems(path) if not may_be_list(base_name(path)) else ():
                paths[stem].append(path)
        return paths

    def as_sidecar(self, found: ChecksumList) -> ChecksumList:
        """With its `subject`, if it is about one file that is here, and bears its name."""
        stem, stated = subject_of(found.name), {row.names for row in found.rows}
        if not stem or len(stated) > 1:
            return found
        if subject := (stem if stem in self._paths else self._by_loose_path.get(loose(stem))):
            return found._replace(subject=subject)
        # `a.md5` is about `a.pdf` only if it names no other file.
        is_nameless = stated <= {("",), ("-",)}
        if is_nameless and len(alike := self._by_stem.get(loose(stem), [])) == 1:
            return found._replace(subject=alike[0])
        return found


def _candidates(tree: Tree) -> list[str]:
    paths = [path for path in tree.files if may_be_list(base_name(path))]
    if not paths:
        return []
    # An archive often has one folder around everything, and a bag has its payload in `data`.
    wrapper = common_folder(tree.files.keys())
    tops = {
        "",
        wrapper,
        *([join(wrapper, "data")] if join(wrapper, "bagit.txt") in tree.files else []),
    }

    def is_usual(path: str) -> bool:
        folder, name = parent(path), base_name(path)
        if _BAG_MANIFEST.fullmatch(name) and join(folder, "bagit.txt") in tree.files:
            return False  # The bag's own rules check these.
        return subject_of(name) is not None or folder in tops or top_above(folder) in tops

    return list(filter(is_usual, paths))


def lists_in(tree: Tree, pipeline: Pipeline) -> list[ChecksumList]:
    sizes = {path: tree.files[path] for path in _candidates(tree)}
    found: dict[str, ChecksumList] = {}

    def read(path: str) -> None:
        found[path] = _read(path, sizes[path] or 0, partial(tree.chunks, path))

    if not sizes:
        return []
    pipeline.run(sizes, read, sequential=tree.sequential, remote=tree.remote)
    files = _Files(tree.files)
    return [files.as_sidecar(found[path]) for path in sorted(found)]


class _FolderLists(NamedTuple):
    by_entry: dict[str, list[ChecksumList]]
    """By the name of the entry that they are about."""
    names: set[str]


class Neighbours:
    """The lists that lie beside sources. A folder is read once for all the sources in it."""

    def __init__(self, s3: S3Options | None, *, is_for_one: bool = False) -> None:
        self._s3 = s3
        self._is_for_one = is_for_one
        self._in_folder = lru_cache(_FOLDERS_REMEMBERED)(self._read_folder)

    def lists_beside(self, source: Source) -> list[ChecksumList]:
        """One that is about several parts of the source comes once for each."""
        found = []
        for part in map(as_local, source if isinstance(source, list | tuple) else [source]):
            if isinstance(part, str | os.PathLike):
                folder, name = _folder_and_name(os.fspath(part))
                lists = self._in_folder(folder, name if self._is_for_one else None)
                found += lists.by_entry.get(name, [])
        return found

    def is_list(self, source: str) -> bool:
        """Whether this is itself a list that is about another entry of its folder."""
        folder, name = _folder_and_name(source)
        return name in self._in_folder(folder, None).names

    def _read_folder(self, folder: str, only: str | None) -> _FolderLists:
        lists = _FolderLists({}, set())
        # A source may well be readable in a folder that cannot be listed.
        with suppress(OcflStoreError), closing(open_backend(folder, self._s3)) as backend:
            for entry, found in _beside(backend, only):
                lists.by_entry.setdefault(entry, []).append(found)
                lists.names.update([found.name] if found.rows else [])
        return lists


def _folder_and_name(source: str) -> tuple[str, str]:
    if is_local(source):
        return os.path.split(os.path.abspath(source))
    folder, _, name = source.rstrip("/").rpartition("/")
    return folder, name


def _beside(backend: Backend, only: str | None) -> Iterator[tuple[str, ChecksumList]]:
    sizes = {
        e.path: e.size for e in backend.entries("") if e.kind != "folder" and may_be_list(e.path)
    }
    if not sizes:
        return
    is_file = {e.path: e.kind != "folder" for e in backend.entries("") if e.path not in sizes}
    files = _Files(name for name in is_file if is_file[name])
    entries = {loose(name): name for name in is_file}
    stems = {stem: name for name in is_file for stem in _stems(name)} | entries
    for name, size in sorted(sizes.items()):
        namesake = stems.get(loose(subject_of(name) or ""))
        if only and namesake and _stems(namesake).isdisjoint(_stems(only)):
            continue
        try:
            found = files.as_sidecar(_read(name, size, partial(backend.chunks, name)))
        except OcflStoreError as error:
            found = files.as_sidecar(ChecksumList(name, (), (BadLine(str(error)),)))
        if found.subject:
            yield found.subject, found
        elif namesake and not is_file[namesake]:
            yield namesake, found
        elif shares := list(_shares(found, entries, is_file)):
            yield from shares
        elif namesake:
            yield namesake, found


def _shares(
    found: ChecksumList, entries: Mapping[str, str], is_file: Mapping[str, bool]
) -> Iterator[tuple[str, ChecksumList]]:
    """A list that is about several entries, divided among them."""
    rows: dict[str, list[Row]] = defaultdict(list)
    for row in found.rows:
        for names in filter(None, map(names_in, row.names)):
            first, last = entries.get(loose(names[0])), entries.get(loose(names[-1]))
            # A sender's tool may have written a file's full path.
            is_full = bool(last and is_file[last] and re.match(r"[/\\]|\w:", "".join(row.names)))
            if entry := first or (last if is_full else None):
                rows[entry].append(row)
                break
    for entry, own in rows.items():
        yield entry, found._replace(rows=tuple(own), subject=entry if is_file[entry] else None)
