"""Staging a tree's files as content: hashed as they are copied, and never stored twice."""

import os
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING

from ..commit.interfaces import InPlace
from ..commit.stage import Stage
from ..model.digests import Digests
from ..model.errors import ConflictError, PreconditionError
from ..model.inventory import Inventory, State
from ..model.paths import ancestors, base_name, is_within, join
from ..model.portable import portable_paths
from ..root.event_log import Healing
from ..transfer.pipeline import Pipeline, is_small, whole
from ..transfer.trees.tree import Tree, changed
from .reuse import Offer, Reuse

if TYPE_CHECKING:
    from ..transfer.small_files import FileWorker


class Copier:
    """With no stage, everything is worked out and nothing is written."""

    def __init__(
        self, stage: Stage | None, base: Inventory, pipeline: Pipeline, reuse: Reuse
    ) -> None:
        self._reuse = reuse
        self._generated: dict[str, bytes] = {}
        """The files that ocflstore itself adds to the version, by logical path."""
        self._spares: dict[str, str] = {}
        """By digest, the staged copies of streams that the version may not need."""
        self._streamed: set[str] = set()
        """The digests of the streams that were staged ahead of `copy`."""
        self._places_ahead: list[str] = []
        self._earlier: tuple[Copier, str] | None = None
        self._stream_size = 0
        self._renamed: dict[str, str] = {}
        self._stage = stage
        self._base = base
        self._algorithm = base.algorithm
        self._stored = base.content
        self._pipeline = pipeline
        self._lock = threading.Lock()
        self._owners: dict[str, str] = {}
        """For each digest, the first logical path that had it. Only that file is written.

        A digest leaves it once it is among the new content.
        """
        self._adoptable: dict[str, str] = {}
        """By digest, the files that an interrupted deposit has staged already."""
        self._adoptable_sizes: set[int] = set()
        self.state: State = {}
        self.new_content: dict[str, str] = {}
        """Content paths by digest."""
        self.sizes: dict[str, int] = {}
        """Of the new content, by content path."""
        self.extra_digests: dict[str, Digests] = {}
        """By logical path, for the files that more algorithms were wanted for."""
        self.bytes_written = 0
        self.unread: list[str] = []
        """The files whose digests were taken from an inventory."""

    @cached_property
    def folder(self) -> str:
        return f"{self._base.next_version}/{self._base.content_directory}/"

    def resume(self, earlier: "Copier", staged: str) -> None:
        """What an earlier attempt has read, and has left in `staged`, is not read again."""
        self._earlier = earlier, staged

    def forget_new_content(self) -> None:
        """Once it is committed, or after a trial, of which an attempt can use only the digests."""
        self.new_content.clear()

    def _take_over(self, path: str, algorithms: Collection[str]) -> bool:
        """Use what the earlier attempt has read of a file. False if it must be read again."""
        if not (self._earlier and self._stage):
            return False
        earlier, staged = self._earlier
        digests, size = earlier.digests_and_size(path)
        digest = digests.get(self._algorithm, "")
        place = earlier.new_content.get(digest)
        if not (digests.keys() >= set(algorithms) and (place or digest in self._stored)):
            if self._tree.files[path] is None:
                raise ConflictError(
                    "another writer has changed the object, so send the stream again"
                )
            return False
        if self._needs_writing(digest, path, size) and place:
            source = join(staged, place)
            try:
                self._stage.duplicate(source, new := self._place(path), size)
            except PreconditionError:
                self._stage.duplicate(source, new := self._stand_in(path), size)
            self._record(digest, new, size)
        self._note(path, digests)
        return True

    def stage_ahead(
        self, path: str, chunks: Iterable[bytes], algorithms: Collection[str]
    ) -> tuple[Digests, int]:
        """Stage a stream now. `copy` knows it by its digest, under whatever path it has then."""
        assert self._stage
        with self._lock:
            self._renamed = portable_paths([path], aliases=True)
            self._places_ahead.append(place := self._place(path))
        writer = self._stage.writer(place, None)
        try:
            wanted = {self._algorithm, *algorithms, "size"}
            found = self._pipeline.digest(chunks, wanted, writer.write)
            digest, size = found[self._algorithm], int(found["size"])
            if is_needed := digest not in self._spares and not self._is_sound(digest, path, size):
                writer.finish(found.get("sha512"))
        except BaseException:
            writer.abort()
            raise
        if not is_needed:
            writer.abort()
        elif self._spares.setdefault(digest, place) != place:  # Another thread had the same bytes.
            self._stage.take_back(place)
        self._streamed.add(digest)
        return found, size

    def _is_sound(self, digest: str, path: str, size: int) -> bool:
        if digest not in self._stored:
            return False
        with self._lock:
            self._reuse.offers[digest] = Offer(path, size)
            try:
                return not self._reuse.damaged([digest])
            finally:
                del self._reuse.offers[digest]

    def staged_place(self, digest: str) -> str | None:
        """Where the storage has content that was staged, if it was."""
        place = self._spares.get(digest) or self.new_content.get(digest)
        return join(self._stage.folder, place) if self._stage and place else None

    def copy(
        self, tree: Tree, always: Collection[str], wanted: Mapping[str, Collection[str]]
    ) -> None:
        """Read each file once, computing the `always` algorithms and those `wanted` for it."""
        self._tree = tree
        self._renamed = portable_paths(tree.files, aliases=True)
        self._find_adoptable()
        common = {self._algorithm, *always}
        may_skip = tree.remote or bool(self._streamed)

        def algorithms(path: str) -> Collection[str]:
            return common.union(wanted[path]) if path in wanted else common

        def work(path: str) -> None:
            copy = self._stage_small if is_small(tree.files[path]) else self._stage_large
            names = algorithms(path)
            self._note(path, (may_skip and self._without_sending(path, names)) or copy(path, names))

        def in_bulk(worker: "FileWorker", paths: list[str]) -> Collection[str]:
            files = {path: (tree.local_file(path), algorithms(path)) for path in paths}
            return self._by_worker(worker, worker.read(files))

        backend = self._stage.backend if self._stage else None
        files = tree.files
        if self._earlier:
            files = {p: size for p, size in files.items() if not self._take_over(p, algorithms(p))}
        self._pipeline.run(
            files,
            work,
            sequential=tree.sequential,
            remote=tree.remote or bool(backend and backend.remote),
            in_bulk=in_bulk if tree.on_disk and backend and backend.on_disk else None,
        )

    def digests_and_size(self, path: str) -> tuple[Digests, int]:
        """The digests and the size of a source's file. There are none if it was not read."""
        if path in self._generated or path not in self.state:
            return {}, 0
        size = self._tree.files[path]
        return self.digests(path), self._stream_size if size is None else size

    def add(self, path: str, data: bytes) -> str:
        """After `copy`, stage a file that ocflstore itself has made, and return its digest."""
        self._generated[path] = data
        self._note(path, self._stage_bytes(path, data, {self._algorithm}))
        return self.state[path]

    def _note(self, path: str, digests: Digests) -> None:
        self.state[path] = digests[self._algorithm]
        if len(digests) > 1:
            self.extra_digests[path] = digests

    def digests(self, path: str) -> Digests:
        """All that were computed for a logical path; none if it was not staged."""
        if path not in self.state:
            return {}
        return self.extra_digests.get(path) or {self._algorithm: self.state[path]}

    def _find_adoptable(self) -> None:
        if not (self._stage and self._tree.files):
            return
        for digest, entry in self._stage.adoptable(self._algorithm).items():
            path = entry.path.removeprefix(self.folder)
            is_below_a_file = not self._tree.files.keys().isdisjoint(ancestors(path))
            clashes = is_below_a_file or path in self._tree.folders
            is_usable = self._stage.adopts_anywhere or (path != entry.path and not clashes)
            if is_usable and digest not in self._stored:
                self._adoptable[digest] = entry.path
                self._adoptable_sizes.add(entry.size)

    def _needs_writing(self, digest: str, path: str, size: int) -> bool:
        """True for the one file that is to supply content which the object lacks."""
        if self._owners.setdefault(digest, path) != path or digest in self.new_content:
            return False
        if digest in self._stored:
            self._reuse.offers[digest] = Offer(path, size)
            return False
        if spare := self._spares.pop(digest, None):
            self._record(digest, spare, size)
            return False
        found = self._adoptable.pop(digest, None)
        if found and self._stage and (place := self._stage.adopt(found, self._place(path))):
            self.new_content[digest], self.sizes[place] = place, size
            return False
        return True

    def _is_to_compare(self, digest: str, path: str) -> bool:
        return self._reuse.compares and digest in self._stored and self._owners[digest] == path

    def _record(self, digest: str, place: str, size: int) -> None:
        self.new_content[digest], self.sizes[place] = place, size
        self._owners.pop(digest, None)
        with self._lock:
            self.bytes_written += size

    def drop_spares(self) -> None:
        """Remove the streams that were staged only to heal from, or that an edit has dropped."""
        while self._stage and self._spares:
            self._stage.take_back(self._spares.popitem()[1])

    def heal(self, transaction: InPlace, damaged: Mapping[str, str]) -> None:
        """Replace stored files, given as digests by content path, with the source's."""
        offers = self._reuse.offers
        order = {path: number for number, path in enumerate([*self._tree.files, *self._generated])}
        with transaction.unchanged():
            for place, digest in sorted(damaged.items(), key=lambda x: order[offers[x[1]].path]):
                self._reuse.heal(transaction, place, digest, partial(self._read_again, digest))
                self.bytes_written += offers[digest].size
            transaction.log_event(Healing(len(damaged)))

    def _read_again(self, digest: str) -> Iterator[bytes]:
        if self._stage and (spare := self._spares.get(digest)):
            return self._stage.backend.chunks(join(self._stage.folder, spare))
        path = self._reuse.offers[digest].path
        return iter([self._generated[path]]) if path in self._generated else self._tree.chunks(path)

    def _place(self, path: str) -> str:
        """A file's content path. Every platform can hold it, so that the root can be moved."""
        place = self.folder + self._renamed.get(path, path)
        is_taken = self._places_ahead and _clashes(place, self._places_ahead)
        is_free = not is_taken and (not self._stage or self._stage.accepts(place))
        return place if is_free else self._stand_in(path)

    def _stand_in(self, path: str) -> str:
        """A random content path, for a file whose own is too long for the storage or is taken."""
        name = base_name(self._renamed.get(path, path))
        ending = "".join(filter(str.isprintable, name)).encode()[-40:]
        return f"{self.folder}{os.urandom(8).hex()}-{ending.decode(errors='ignore')}"

    def _without_sending(self, path: str, algorithms: Collection[str]) -> Digests | None:
        """For a file that was staged ahead, or that the server can copy. None for any other."""
        stage, size = self._stage, self._tree.files[path] or 0
        known = self._tree.known_digests(path)
        known = {name: known[name] for name in algorithms} if known.keys() >= {*algorithms} else {}
        if known.get(self._algorithm) in self._streamed:
            self._needs_writing(known[self._algorithm], path, size)
            return known
        is_trusted = bool(known) and not self._reuse.compares
        # A small file that has to be read is sent with fewer requests than a copy takes.
        originals = self._tree.originals(path) if is_trusted or not is_small(size) else ()
        if not (stage and originals and stage.can_join(originals)):
            return None
        digests = known if is_trusted else self._hash_and_compare(path, algorithms)[0]
        if self._needs_writing(digest := digests[self._algorithm], path, size):
            if not stage.join(originals, place := self._place(path), digests.get("sha512")):
                return self._send(stage, path, algorithms, digests)
            self._record(digest, place, size)
        if is_trusted:
            self.unread.append(path)
        return digests

    def _stage_small(self, path: str, algorithms: Collection[str]) -> Digests:
        return self._stage_bytes(path, whole(self._tree.chunks(path)), algorithms)

    def _stage_bytes(self, path: str, data: bytes, algorithms: Collection[str]) -> Digests:
        digests = self._pipeline.digest_whole(data, algorithms)
        digest = digests[self._algorithm]
        if self._needs_writing(digest, path, len(data)):
            place = self._place(path)
            if self._stage:
                try:
                    self._stage.create(place, data, digests.get("sha512"))
                except PreconditionError:  # as on a disk that ignores letter case
                    place = self._stand_in(path)
                    self._stage.create(place, data, digests.get("sha512"))
            self._record(digest, place, len(data))
        elif self._is_to_compare(digest, path):
            comparison = self._reuse.comparison(self._stored[digest])
            comparison.write(data)
            if comparison.is_equal():
                self._reuse.matched.add(self._stored[digest])
        return digests

    def _by_worker(self, worker: "FileWorker", read: dict[str, Digests]) -> Collection[str]:
        assert self._stage
        found = {path: digests[self._algorithm] for path, digests in read.items()}
        sizes = self._tree.files
        places = {
            path: self._place(path)
            for path, digest in found.items()
            if self._needs_writing(digest, path, sizes[path] or 0)
        }
        if self._stored:
            known = {
                path: self._reuse.on_disk(digest)
                for path, digest in found.items()
                if self._is_to_compare(digest, path)
            }
            self._reuse.matched.update([self._stored[found[p]] for p in worker.compare(known)])
        if places and (folder := self._stage.on_disk()):
            for taken in worker.write(folder, places, self._stage.backend.sharing):
                del read[taken]
        for path, digests in read.items():
            self._note(path, digests)
            if path in places:
                self._record(self.state[path], places[path], sizes[path] or 0)
        return read

    def _stage_large(self, path: str, algorithms: Collection[str]) -> Digests:
        tree, size = self._tree, self._tree.files[path]
        first = None
        # A file of a size that the object has is probably unchanged: find out before writing.
        if not self._stage or (not tree.sequential and self._is_known_size(size)):
            first, size = self._hash_and_compare(path, algorithms)
            if not self._needs_writing(first[self._algorithm], path, size):
                return first
            if not self._stage:
                self._record(first[self._algorithm], self._place(path), size)
                return first
        return self._send(self._stage, path, algorithms, first)

    def _send(
        self, stage: Stage, path: str, algorithms: Collection[str], expected: Digests | None
    ) -> Digests:
        try:
            return self._copy(stage, path, self._place(path), algorithms, expected)
        except PreconditionError:
            if self._tree.files[path] is None:  # a stream cannot be read again
                raise
            return self._copy(stage, path, self._stand_in(path), algorithms, expected)

    def _hash_and_compare(self, path: str, algorithms: Collection[str]) -> tuple[Digests, int]:
        """A file's digests and size. The stored file that it probably equals is read beside it."""
        place = self._probable_twin(path)
        comparison = self._reuse.comparison(place) if place else None
        write = comparison.write if comparison else None
        found = self._pipeline.digest(self._tree.chunks(path), {*algorithms, "size"}, write)
        if (
            comparison
            and comparison.is_equal()
            and self._stored.get(found[self._algorithm]) == place
        ):
            self._reuse.matched.add(place)
        return {name: found[name] for name in algorithms}, int(found["size"])

    def _probable_twin(self, path: str) -> str:
        """Of the stored files of its size, the one that had its path, or else the only one."""
        size = self._tree.files[path]
        alike = self._reuse.by_size.get(size or 0, []) if self._reuse.compares else []
        if (former := self._stored.get(self._before.get(path, ""), "")) in alike:
            return former
        return alike[0] if len(alike) == 1 else ""

    def _copy(
        self,
        stage: Stage,
        path: str,
        place: str,
        algorithms: Collection[str],
        expected: Digests | None,
    ) -> Digests:
        writer = stage.writer(place, self._tree.files[path])
        size = 0

        def write(chunk: bytes) -> None:
            nonlocal size
            size += len(chunk)
            writer.write(chunk)

        try:
            digests = self._pipeline.digest(self._tree.chunks(path), algorithms, write)
            if expected not in (None, digests):
                raise changed(repr(path))
            digest = digests[self._algorithm]
            self._stream_size = size
            if self._needs_writing(digest, path, size):
                writer.finish(digests.get("sha512"))
                self._record(digest, place, size)
                return digests
            is_stream = self._tree.files[path] is None
            if is_stream and digest in self._stored and self._reuse.damaged([digest]):
                # A stream cannot be read again, so healing needs this copy.
                writer.finish(digests.get("sha512"))
                self._spares[digest] = place
                return digests
        except BaseException:
            writer.abort()
            raise
        writer.abort()
        return digests

    def _is_known_size(self, size: int | None) -> bool:
        with self._lock:
            return size in self._adoptable_sizes or size in self._reuse.by_size

    @cached_property
    def _before(self) -> State:
        return self._base.state(self._base.head)


def _clashes(place: str, others: list[str]) -> bool:
    """Whether some file system could not hold a file at `place` beside the `others`."""
    return any(is_within(place, other) or is_within(other, place) for other in others) or bool(
        portable_paths([place, *others], windows=False)
    )
