"""Hashing and copying many files: on all cores, in constant memory, each byte read once."""

import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from queue import SimpleQueue
from typing import TYPE_CHECKING

from ..backends.base import CHUNK, REMOTE_JOBS, takes_turns
from ..backends.files import DIRECT_IO_MIN_BYTES
from ..model.digests import HASHERS, Digests, Hasher
from ..model.meter import meter_of_bytes
from ..model.types import Progress
from .concurrency import wait_for
from .trees.tree import Tree

if TYPE_CHECKING:
    from .small_files import FileWorker


InBulk = Callable[["FileWorker", list[str]], Collection[str]]
"""Does the work for a batch of small local files, and returns the paths that it has done."""

SMALL = CHUNK
"""A file up to this size is held whole, so it is hashed before anything is written."""
_BATCH_FILES = 200
_BATCH_BYTES = 8 * CHUNK
_CHUNKS_AHEAD = 4
# Starting a worker costs about as much as it saves on this many files.
_MANY_FILES = 2000
_MOST_FILE_WORKERS = 8


class _StoppedError(Exception):
    """Another worker has failed, or the caller was interrupted."""


class Pipeline:
    def __init__(
        self, jobs: int, progress: Progress | None = None, *, is_by_cores: bool = False
    ) -> None:
        """`is_by_cores` says that the user did not choose `jobs`, so more threads may be used."""
        self._jobs = jobs
        self._is_by_cores = is_by_cores
        self._progress = progress
        if not progress and (meter := meter_of_bytes()):
            self._progress = meter.note
        self._is_stopped = False
        self._counter = threading.Lock()
        self._done = 0
        self._total: int | None = None
        self._overlap = jobs > 1

    def run(
        self,
        sizes: Mapping[str, int | None],
        work: Callable[[str], None],
        *,
        sequential: bool = False,
        remote: bool = False,
        in_bulk: InBulk | None = None,
        anew: bool = True,
    ) -> None:
        """Call `work` for each path. The first failure stops the rest and is raised.

        With `anew`, progress starts at zero. Without it, these sizes are added to its total.
        """
        if anew:
            self.expect(sizes.values())
        elif self._total is not None:
            self._total += sum(filter(None, sizes.values()))
        if not remote and are_few_and_small(sizes):
            self._one_by_one(work, sizes)
            return
        large = [path for path, size in sizes.items() if not is_small(size)]
        batches = [list(sizes)] if sequential else _batches(sizes, large, remote)
        # Hashing beside the copying costs a little, and pays when cores would sit idle.
        self._overlap = self._jobs > 1 and (sequential or remote or len(large) < 2 * self._jobs)
        one_by_one = partial(self._one_by_one, work)
        # Writes past the page cache wait for the disk, and meanwhile another can use the core.
        waits = sum(filter(None, sizes.values())) >= DIRECT_IO_MIN_BYTES * len(sizes) and not remote
        threads = 2 * self._jobs if waits and self._is_by_cores else self._jobs
        if takes_turns.get() and not large and len(sizes) <= REMOTE_JOBS:
            threads = 1
        if not in_bulk or self._jobs == 1 or len(sizes) - len(large) < _MANY_FILES:
            self._drain(batches, one_by_one, threads)
            return
        with _workers(min(threads, _MOST_FILE_WORKERS)) as idle:

            def by_worker(batch: list[str]) -> None:
                if is_small(sizes[batch[0]]):
                    worker = idle.get()
                    try:
                        done = in_bulk(worker, batch)
                    finally:
                        idle.put(worker)
                    self.count(sum(sizes[path] or 0 for path in done))
                    batch = [path for path in batch if path not in done]
                one_by_one(batch)

            self._drain(batches, by_worker, threads)

    def _one_by_one(self, work: Callable[[str], None], paths: Iterable[str]) -> None:
        for path in paths:
            if self._is_stopped:
                raise _StoppedError
            work(path)

    def _drain(
        self, batches: list[list[str]], handle: Callable[[list[str]], None], threads: int
    ) -> None:
        workers = min(threads, len(batches))
        if workers <= 1:
            for batch in batches:
                handle(batch)
            return
        queue = iter(batches)
        failures: list[BaseException] = []

        def drain() -> None:
            try:
                for batch in queue:
                    if not self._is_stopped:
                        handle(batch)
            except BaseException as error:
                failures.append(error)
                self._is_stopped = True

        # Leaving the pool waits for its threads, so the caller can clean up after them.
        with ThreadPoolExecutor(workers) as pool:
            try:
                wait_for([pool.submit(drain) for _ in range(workers)])
            except BaseException:
                self._is_stopped = True
                raise
        self._is_stopped = False
        if failures:
            raise failures[0]

    def expect(self, sizes: Collection[int | None]) -> None:
        """Start counting progress towards the sum of `sizes`."""
        self._done = 0
        self._total = None if None in sizes else sum(filter(None, sizes))

    def digest_whole(self, data: bytes, algorithms: Iterable[str]) -> Digests:
        self.count(len(data))
        return {name: HASHERS[name](data).hexdigest() for name in algorithms}

    def digest(
        self,
        chunks: Iterable[bytes],
        algorithms: Iterable[str],
        write: Callable[[bytes], object] | None = None,
    ) -> Digests:
        """Hash the chunks with every algorithm while passing them to `write`."""
        hashers = {name: HASHERS[name]() for name in algorithms}
        with ExitStack() as stack:
            lanes: list[tuple[ThreadPoolExecutor, Hasher]] = []
            pending: deque[Future[None]] = deque()
            size = 0
            for chunk in chunks:
                if self._is_stopped:
                    raise _StoppedError
                size += len(chunk)
                if self._overlap and not lanes and size > 2 * CHUNK:
                    lanes = [
                        (stack.enter_context(ThreadPoolExecutor(1)), hasher)
                        for hasher in hashers.values()
                    ]
                if lanes:
                    pending.extend(lane.submit(hasher.update, chunk) for lane, hasher in lanes)
                else:
                    for hasher in hashers.values():
                        hasher.update(chunk)
                if write:
                    write(chunk)
                self.count(len(chunk))
                while len(pending) > len(lanes) * (_CHUNKS_AHEAD if len(chunk) <= CHUNK else 1):
                    pending.popleft().result()
            for update in pending:
                update.result()
        return {name: hasher.hexdigest() for name, hasher in hashers.items()}

    def digest_file(
        self, chunks: Iterator[bytes], size: int | None, algorithms: Iterable[str]
    ) -> Digests:
        if is_small(size):
            return self.digest_whole(whole(chunks), algorithms)
        return self.digest(chunks, algorithms)

    def digest_tree(self, tree: Tree, wanted: Mapping[str, Collection[str]]) -> dict[str, Digests]:
        """The `wanted` algorithms' digests for each path, reading only what is not on record."""
        found: dict[str, Digests] = {}
        sizes = {}
        for path in tree.in_order(wanted):
            found[path] = tree.known_digests(path)
            if not found[path].keys() >= set(wanted[path]):
                sizes[path] = tree.files[path]

        def work(path: str) -> None:
            found[path] = self.digest_file(tree.chunks(path), sizes[path], wanted[path])

        def in_bulk(worker: "FileWorker", paths: list[str]) -> Collection[str]:
            read = worker.read({path: (tree.local_file(path), wanted[path]) for path in paths})
            found.update(read)
            return read

        bulk = in_bulk if tree.on_disk else None
        self.run(sizes, work, sequential=tree.sequential, remote=tree.remote, in_bulk=bulk)
        return found

    def count(self, amount: int) -> None:
        """Add bytes to the progress."""
        if self._progress:
            with self._counter:
                self._done += amount
                if self._total is not None:
                    self._total = max(self._total, self._done)
                self._progress(self._done, self._total)


@contextmanager
def _workers(count: int) -> "Iterator[SimpleQueue[FileWorker]]":
    from .small_files import FileWorker

    idle: SimpleQueue[FileWorker] = SimpleQueue()
    with ExitStack() as stack:
        for _ in range(count):
            idle.put(stack.enter_context(closing(FileWorker())))
        yield idle


def is_small(size: int | None) -> bool:
    return size is not None and size <= SMALL


whole = b"".join


def are_few_and_small(sizes: Mapping[str, int | None]) -> bool:
    """Whether these files make one batch, which one thread takes and which fits in memory."""
    known = [size for size in sizes.values() if size is not None and size <= SMALL]
    return len(known) == len(sizes) <= _BATCH_FILES and sum(known) < _BATCH_BYTES


def _batches(sizes: Mapping[str, int | None], large: list[str], remote: bool) -> list[list[str]]:
    """The largest files first, so that the cores finish together; small ones in groups."""
    batches = [[path] for path in sorted(large, key=lambda path: -(sizes[path] or 0))]
    batch: list[str] = []
    batch_bytes = 0
    for path, size in sizes.items():
        if size is not None and size <= SMALL:
            if not batch or remote or len(batch) >= _BATCH_FILES or batch_bytes >= _BATCH_BYTES:
                batches.append(batch := [])
                batch_bytes = 0
            batch.append(path)
            batch_bytes += size
    return batches
