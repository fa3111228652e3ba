"""Checking content against every digest that any inventory states, in one read of each file."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from ..backends.base import Backend
from ..backends.files import Entry, MissingFileError
from ..model.digests import FIXITY_ALGORITHMS, digest_of, lowered
from ..model.errors import ArchivedError, Setbacks, StorageError, UnreadableError
from ..model.paths import join
from ..transfer.pipeline import Pipeline
from .inventory import Block, Reading
from .report import UNREADABLE, Report

if TYPE_CHECKING:
    from ..transfer.small_files import FileWorker


class Fixity:
    def __init__(self, files: Mapping[str, Entry], report: Report) -> None:
        self._files = files
        self._report = report
        # For each code and algorithm: content path to digest, as first stated.
        self._stated: dict[tuple[str, str], dict[str, str]] = {}
        self._contradictions: dict[str, set[tuple[str, str, str]]] = {}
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
        stated = self._stated.setdefault((code, algorithm), {})
        for digest, paths in block.items():
            if known.get(digest) == paths:
                continue
            digest = lowered(digest)
            for path in paths:
                if path not in self._files:
                    self._report.add(code, "the inventory lists this file, but it is missing", path)
                    if path.replace("\\", "/") in self._files:
                        self._report.add("E035", "this path has a backslash for a slash", path)
                elif stated.setdefault(path, digest) != digest and algorithm in FIXITY_ALGORITHMS:
                    self._contradictions.setdefault(path, set()).add((code, algorithm, digest))

    def report_contradictions(self) -> None:
        """Of two digests for one file, one is wrong. Only `verify` can say which."""
        for path, expected in sorted(self._contradictions.items()):
            for code, name, _ in sorted(expected):
                self._report.add(code, f"this file is given more than one {name} digest", path)

    def verify(self, backend: Backend, folder: str, pipeline: Pipeline, setbacks: Setbacks) -> int:
        """Read the files and report each mismatch. Returns the number of bytes read."""
        stated = [
            (*key, paths) for key, paths in self._stated.items() if key[1] in FIXITY_ALGORITHMS
        ]
        sizes = {path: self._files[path].size for _, _, paths in stated for path in paths}
        faults: list[tuple[str, str, str]] = []

        def digests_of(path: str, names: set[str]) -> Mapping[str, str]:
            try:
                return pipeline.digest_file(backend.chunks(join(folder, path)), sizes[path], names)
            except ArchivedError:
                if backend.cold_storage is None:
                    raise
                kept = backend.cold_storage.coldness(join(folder, path)).digests
                self.archived[path] = not names.isdisjoint(kept.keys() - {"size"})
                return kept if sizes[path] else {name: digest_of(name, b"") for name in names}

        def work(path: str) -> None:
            expected = [(code, name, paths[path]) for code, name, paths in stated if path in paths]
            expected += self._contradictions.get(path, ())
            try:
                actual = digests_of(path, {name for _, name, _ in expected})
            except MissingFileError:
                faults.append((path, "E092", "the inventory lists this file, but it is missing"))
                return
            except UnreadableError as error:
                faults.append((path, "E092", f"{UNREADABLE}: {error}"))
                return
            except StorageError as error:
                setbacks.add(path, error)
                return
            for code, name, digest in expected:
                if name not in actual and name != "size" and digest == digest_of(name, b""):
                    faults.append((path, code, "an inventory says that it is empty, but it is not"))
                elif actual.get(name, digest) != digest:
                    message = f"its {name} is {actual[name]}, but an inventory says {digest}"
                    faults.append((path, code, message))

        def in_bulk(worker: "FileWorker", paths: list[str]) -> Collection[str]:
            """What is not plainly sound is left to `work`."""
            top = f"{backend.on_disk}{folder}/"
            names = {name for _, name, digests in stated if not digests.keys().isdisjoint(paths)}
            files = {path: ((top + path, sizes[path], None), names) for path in paths}
            read = worker.read(files, skip_cache=backend.skips_cache)
            sound = read.keys() - self._contradictions.keys()
            for _, name, digests in stated:
                sound -= {p for p in sound if p in digests and digests[p] != read[p][name]}
            return sound

        bulk = in_bulk if backend.on_disk else None
        pipeline.run(sizes, work, remote=backend.remote, in_bulk=bulk)
        for path, code, message in sorted(faults):
            self._report.add(code, message, path)
        unread = setbacks.errors.keys() | self.archived.keys()
        return sum(size for path, size in sizes.items() if path not in unread)
