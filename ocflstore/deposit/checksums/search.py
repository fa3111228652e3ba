"""Finding a sender's lists and sidecars: in a source, and in the folder that it lies in."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

from ...backends.base import Backend
from ...backends.locate import as_local, is_local, open_backend
from ...backends.options import S3Options
from ...model import limits
from ...model.errors import OcflStoreError
from ...model.paths import base_name, common_folder, join, parent
from ...packages.eark.names import without_extension
from ...transfer.pipeline import Pipeline
from ...transfer.trees.sources import Source
from ...transfer.trees.tree import Tree
from .lists import BadLine, ChecksumList, ListRow, parse_checksums
from .names import is_list_at_any_depth, may_be_list, subject_of, suggests_checksums, top_above
from .rows import loose

_BAG_MANIFEST = re.compile(r"(tag)?manifest-.*\.txt")
_SNIFFED = 1 << 16
_MOST_BYTES_IN_A_ROW = 4096
_FOLDERS_REMEMBERED = 256


def _read(name: str, chunks: Callable[[], Iterator[bytes]], files: int | None) -> ChecksumList:
    """No more is read than a list of that many `files` can need, whatever the file's size is."""
    most = limits.METADATA_BYTES.value
    if files is not None:
        most = min(most, _SNIFFED + files * _MOST_BYTES_IN_A_ROW)
    data = bytearray()
    try:
        for number, chunk in enumerate(chunks()):
            data += chunk
            if number == 0 and len(data) > _SNIFFED and not _has_rows(data, name):
                return ChecksumList(name, ())  # It is a large file of another kind.
            if len(data) > most:
                part = parse_checksums(bytes(data[:most]), name)
                too_long = BadLine("it is far longer than a list of these files can be")
                return part._replace(rows=part.rows[:-1], bad_lines=(too_long,))
    except OcflStoreError as error:
        return ChecksumList(name, (), (BadLine(str(error)),))
    return parse_checksums(bytes(data), name)


def _has_rows(start: bytearray, name: str) -> bool:
    return bool(parse_checksums(bytes(start[:_SNIFFED]), name).rows)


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
            if not may_be_list(base_name(path)):
                for stem in _stems(path):
                    paths[stem].append(path)
        return paths

    def as_sidecar(self, found: ChecksumList) -> ChecksumList:
        """The list, with its `subject` set if it is named after the one file that it is about."""
        stem = subject_of(found.name)
        stated = {row.names for row in found.rows}
        if not stem or len(stated) > 1:
            return found
        # Sidecars may be gathered in a folder such as `checksums`.
        for path in (stem, join(top_above(parent(stem)), base_name(stem))):
            if subject := (path if path in self._paths else self._by_loose_path.get(loose(path))):
                return found._replace(subject=subject)
        # `a.md5` is about `a.pdf` only if it names no other file.
        names = {base_name(loose(name)) for each in stated for name in each} - {"", "-"}
        alike = self._by_stem.get(loose(stem), [])
        alike = [path for path in alike if not names or base_name(loose(path)) in names]
        return found._replace(subject=alike[0]) if len(alike) == 1 else found


def _candidates(tree: Tree) -> list[str]:
    paths = [path for path in tree.files if may_be_list(base_name(path))]
    if not paths:
        return []
    # An archive often has one folder around everything, and a bag has its payload in `data`.
    wrapper = common_folder(tree.files.keys())
    tops = {"", wrapper}
    if join(wrapper, "bagit.txt") in tree.files:
        tops.add(join(wrapper, "data"))

    def is_usual(path: str) -> bool:
        folder, name = parent(path), base_name(path)
        if _BAG_MANIFEST.fullmatch(name) and join(folder, "bagit.txt") in tree.files:
            return False  # The bag's own rules check these.
        return is_list_at_any_depth(name) or folder in tops or top_above(folder) in tops

    return list(filter(is_usual, paths))


def lists_in(tree: Tree, pipeline: Pipeline) -> list[ChecksumList]:
    sizes = {path: tree.files[path] for path in _candidates(tree)}
    found: dict[str, ChecksumList] = {}

    def read(path: str) -> None:
        found[path] = _read(path, partial(tree.chunks, path), len(tree.files))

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
        """A list that is about several parts of the source is returned once for each."""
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
                if found.rows:
                    lists.names.add(found.name)
        return lists


def _folder_and_name(source: str) -> tuple[str, str]:
    if is_local(source):
        return os.path.split(os.path.abspath(source))
    folder, _, name = source.rstrip("/").rpartition("/")
    return folder, name


def _beside(backend: Backend, only: str | None) -> Iterator[tuple[str, ChecksumList]]:
    lists = [e.path for e in backend.entries("") if e.kind != "folder" and may_be_list(e.path)]
    if not lists:
        return
    entries = _Entries(backend)
    for name in sorted(lists):
        namesake = entries.by_stem.get(loose(subject_of(name) or ""))
        if only and namesake and _stems(namesake).isdisjoint(_stems(only)):
            continue
        # A list may be about all the files in the folders here, whose number is not known.
        files = None if suggests_checksums(name) else len(entries.is_file)
        found = entries.files.as_sidecar(_read(name, partial(backend.chunks, name), files))
        if found.subject:
            yield found.subject, found
        elif namesake and not entries.is_file[namesake]:
            yield namesake, found
        elif shares := list(entries.shares_of(found)):
            yield from shares
        elif namesake:
            yield namesake, found


class _Entries:
    """What a folder holds, apart from sidecars."""

    def __init__(self, backend: Backend) -> None:
        self.is_file = {
            entry.path: entry.kind != "folder"
            for entry in backend.entries("")
            if entry.kind == "folder" or subject_of(entry.path) is None
        }
        self.files = _Files(name for name in self.is_file if self.is_file[name])
        self._by_name = {loose(name): name for name in self.is_file}
        self.by_stem = {
            stem: name for name in self.is_file for stem in _stems(name)
        } | self._by_name
        self._own_name = base_name(loose(backend.address()))

    def shares_of(self, found: ChecksumList) -> Iterator[tuple[str, ChecksumList]]:
        """A list that is about several entries, divided among them."""
        rows: dict[str, list[ListRow]] = defaultdict(list)
        for row in found.rows:
            entry = next(filter(None, map(self._named_in, row.names)), None)
            if entry and entry != found.name:
                rows[entry].append(row)
        for entry, own in rows.items():
            subject = entry if self.is_file[entry] else None
            yield entry, found._replace(rows=tuple(own), subject=subject)

    def _named_in(self, path: str) -> str | None:
        """The path may begin above this folder, or be a full one on the sender's machine."""
        names = loose(path).split("/")
        is_full = re.match(r"[/\\]|\w:", path)
        for at, name in enumerate(names):
            entry = self._by_name.get(name)
            is_in_place = not at or is_full or names[at - 1] == self._own_name
            if entry and is_in_place and self.is_file[entry] == (at == len(names) - 1):
                return entry
        return None
