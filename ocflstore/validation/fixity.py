"""Checking content against every digest that any inventory states, in one read of each file."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from ..backends.base import Backend
from ..model.blocks import Block
from ..model.digests import FIXITY_ALGORITHMS, digest_of, has_digests, lowered
from ..model.errors import ArchivedError, MissingFileError, Setbacks, StorageError, UnreadableError
from ..model.paths import join
from ..transfer.pipeline import Pipeline, is_small
from .inventory import Reading
from .report import UNREADABLE, Report

if TYPE_CHECKING:
    from ..transfer.small_files import FileWorker


MISSING = "the inventory lists this file, but it is missing"
_Expected = tuple[str, str, str]
"""The code that a mismatch would have, an algorithm, and a digest."""


class _Fault(NamedTuple):
    path: str
    code: str
    message: str


class Fixity:
    def __init__(self, files: Mapping[str, int], report: Report) -> None:
        """`files` has the size of each file in the object."""
        self._files = files
        self._report = report
        # For each code and algorithm, this maps content paths to the digest first stated for them.
        self._stated: dict[tuple[str, str], dict[str, str]] = {}
        self._contradictions: dict[str, set[_Expected]] = {}
        self.archived: dict[str, bool] = {}
        """The files that could not be read, each with whether the server vouches for a digest."""

    def add(self, reading: Reading, root: Reading | None = None) -> None:
        """Take on an inventory's digests, except for those that `root` has stated already."""
        if reading.manifest:
            same = root and root.algorithm == reading.algorithm and root.manifest
            self._add("E092", reading.algorithm or "", reading.manifest, same or {})
        for algorithm, block in reading.fixity.items():
            self._add("E093", algorithm, block, root.fixity.get(algorithm, {}) if root else {})

    def _add(self, code: str, algorithm: str, block: Block, known: Block) -> None:
        can_compute = algorithm in FIXITY_ALGORITHMS
        stated = self._stated.setdefault((code, algorithm), {}) if can_compute else {}
        for digest, paths in block.items():
            if known and known.get(digest) == paths:
                continue
            digest = lowered(digest)
            for path in paths:
                if path not in self._files:
                    self._report.add(code, MISSING, path)
                    if path.replace("\\", "/") in self._files:
                        self._report.add("E035", "this path has a backslash for a slash", path)
                elif stated.setdefault(path, digest) != digest and can_compute:
                    self._contradictions.setdefault(path, set()).add((code, algorithm, digest))

    def report_contradictions(self) -> None:
        """Of two digests for one file, one is wrong. Only `verify` can say which."""
        for path, expected in sorted(self._contradictions.items()):
            for code, name, _ in sorted(expected):
                self._report.add(code, f"this file is given more than one {name} digest", path)

    def verify(self, backend: Backend, folder: str, pipeline: Pipeline, setbacks: Setbacks) -> int:
        """Read the files and report each mismatch. Returns the number of bytes read."""
        sizes = {path: self._files[path] for paths in self._stated.values() for path in paths}
        faults: list[_Fault] = []
        start = folder and f"{folder}/"

        def check_one(path: str) -> None:
            expected = self._expected_of(path)
            try:
                if _is_small_and_sound(backend, start + path, sizes[path], expected):
                    return pipeline.count(sizes[path])
                names = {name for _, name, _ in expected}
                actual = self._digests_of(backend, folder, path, names, pipeline)
            except MissingFileError:
                faults.append(_Fault(path, "E092", MISSING))
            except UnreadableError as error:
                faults.append(_Fault(path, "E092", f"{UNREADABLE}: {error}"))
            except StorageError as error:
                setbacks.add(path, error)
            else:
                faults.extend(_mismatches(path, expected, actual))

        in_bulk = partial(self._plainly_sound, backend, folder) if backend.on_disk else None
        pipeline.run(sizes, check_one, remote=backend.remote, in_bulk=in_bulk)
        for fault in sorted(faults):
            self._report.add(fault.code, fault.message, fault.path)
        unread = setbacks.errors.keys() | self.archived.keys()
        return sum(sizes.values()) - sum(sizes.get(path, 0) for path in unread)

    def _expected_of(self, path: str) -> list[_Expected]:
        stated = [
            (code, name, paths[path])
            for (code, name), paths in self._stated.items()
            if path in paths
        ]
        return [*stated, *self._contradictions.get(path, ())]

    def _digests_of(
        self, backend: Backend, folder: str, path: str, names: set[str], pipeline: Pipeline
    ) -> Mapping[str, str]:
        """For an archived file, these are only the digests that the server keeps."""
        size = self._files[path]
        try:
            return pipeline.digest_file(backend.chunks(join(folder, path)), size, names)
        except ArchivedError:
            if backend.cold_storage is None:
                raise
            kept = backend.cold_storage.coldness(join(folder, path)).digests
            self.archived[path] = not names.isdisjoint(kept.keys() - {"size"})
            return kept if size else {name: digest_of(name, b"") for name in names}

    def _plainly_sound(
        self, backend: Backend, folder: str, worker: "FileWorker", paths: list[str]
    ) -> Collection[str]:
        """Have a worker read many small files. Those that are not returned are read again alone."""
        top = f"{backend.on_disk}{folder}/"
        names = {
            name
            for (_, name), digests in self._stated.items()
            if not digests.keys().isdisjoint(paths)
        }
        files = {path: ((top + path, self._files[path], None), names) for path in paths}
        read = worker.read(files, skip_cache=backend.skips_cache)
        sound = read.keys() - self._contradictions.keys()
        for (_, name), digests in self._stated.items():
            sound -= {p for p in sound if p in digests and digests[p] != read[p][name]}
        return sound


def _is_small_and_sound(backend: Backend, path: str, size: int, expected: list[_Expected]) -> bool:
    """After False, the file is read in the usual way, which finds out what is wrong."""
    if not is_small(size) or (data := backend.read_as_listed(path, size)) is None:
        return False
    return has_digests(data, [(name, digest) for _, name, digest in expected])


def _mismatches(
    path: str, expected: list[_Expected], actual: Mapping[str, str]
) -> Iterator[_Fault]:
    for code, name, digest in expected:
        if name not in actual and name != "size" and digest == digest_of(name, b""):
            yield _Fault(path, code, "an inventory says that it is empty, but it is not")
        elif actual.get(name, digest) != digest:
            yield _Fault(
                path, code, f"its {name} is {actual[name]}, but an inventory says {digest}"
            )
