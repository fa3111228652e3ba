"""The contract that every backend keeps.

Paths are relative and separated by `/`; the empty path is the top. A backend raises
`MissingFileError` only when it knows that a file is absent, `PreconditionError` when
something is in a write's way, and `StorageError` for every other failure. All methods
are thread-safe.

The core is `stat`, `entries` and `open`, and all else in `Backend` follows from those. A backend
that takes writes is either `renaming` or `conditional`. What else it can do, it offers through
the properties that return the classes of `capabilities.py`.
"""

import io
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property
from typing import Any, BinaryIO, NamedTuple, Self
from unicodedata import normalize

from ..model.errors import MissingFileError, UnreadableError
from ..model.inventory import ROOT_DECLARATION, SPECS
from ..model.limits import Limit
from ..model.paths import ancestors, base_name, common_folder, join, parent
from ..model.portable import folded, portable_paths
from .access import Sharing
from .capabilities import ColdStorage, Joining, Lack, Links, Paging, Retention, Uploads, Versioning
from .files import Entry, Writer
from .options import S3Options

CHUNK = 1 << 20
REMOTE_JOBS = 16
FEW_FILES = 4
_CHUNKS_BEFORE_STAT = 3
"""For more files than this, one listing of remote storage is quicker than a request for each."""

takes_turns = ContextVar("takes_turns", default=False)
"""Set for one of many threads whose server is so near that further threads would only cost time."""


def usable_cores() -> int:
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1


class Backend(ABC):
    """Storage that can be read."""

    location: str
    """The name of the top, as messages show it."""
    max_path_bytes = 1024
    max_name_bytes = 255
    has_folders = True
    """False where a folder exists only as the beginning of paths."""
    remote = False
    """True where each call waits for a network, so that many should run at once."""
    on_disk: str | None = None
    """The top, ending in `/`, if other processes may go to its files directly."""
    sharing: Sharing | None = None
    """What such a process must apply to the files that it makes."""
    skips_cache = False
    """True if reads go to the medium, past the page cache."""
    has_windows_names = False
    """True where the length of a name is counted in characters, as on Windows."""
    calls_in_parallel = False
    """True if `together` makes its calls at the same time."""
    has_lasting_address = False
    """True if `address` means this same storage to every later run, and no other."""
    can_be_reopened = False
    """True if another process gets the same storage from `location` and `options`."""
    options: S3Options | None = None

    @abstractmethod
    def stat(self, path: str) -> Entry | None:
        """The entry at `path`, if any. Without real folders, only files are found."""

    @abstractmethod
    def entries(self, folder: str, prefix: str = "") -> Iterator[Entry]:
        """The children of `folder` whose names begin with `prefix`; none if it is absent."""

    @abstractmethod
    def open(self, path: str) -> BinaryIO:
        """A seekable reader. A missing file may show only at the first read."""

    # What a backend may be able to do besides. Each is None where it cannot.

    @property
    def writable(self) -> "WritableBackend | None":
        return None

    @property
    def renaming(self) -> "RenamingBackend | None":
        return None

    @property
    def conditional(self) -> "ConditionalBackend | None":
        return None

    @property
    def paging(self) -> Paging | None:
        return None

    @property
    def cold_storage(self) -> ColdStorage | None:
        return None

    @property
    def versioning(self) -> Versioning | None:
        return None

    @property
    def retention(self) -> Retention | None:
        return None

    @property
    def uploads(self) -> Uploads | None:
        return None

    @property
    def links(self) -> Links | None:
        return None

    @property
    def joining(self) -> Joining | None:
        return None

    # What follows from the core. A backend may know a quicker way.

    def walk(self, folder: str) -> Iterator[Entry]:
        """Everything below `folder`, except for folders that hold something."""
        pending = [""]
        while pending:
            current = pending.pop()
            children = self._entries_below(folder, current)
            if current and not children:
                yield Entry(current, "folder")
            for child in children:
                if child.kind == "folder":
                    pending.append(child.path)
                else:
                    yield child

    def _entries_below(self, top: str, folder: str) -> list[Entry]:
        """The children of a folder below `top`, with paths that start from `top`."""
        children = self.entries(join(top, folder))
        return [Entry(join(folder, child.path), *child[1:]) for child in children]

    def walk_with_markers(self, folder: str) -> Iterator[Entry]:
        """As `walk`, with a bucket's keys that end in `/`. Their paths do too, or are empty."""
        return self.walk(folder)

    def children(self, folder: str) -> tuple[list[str], list[str]]:
        """The names of the folders in `folder`, and of all else. This may be quicker."""
        entries = list(self.entries(folder))
        folders = [entry.path for entry in entries if entry.kind == "folder"]
        return folders, [entry.path for entry in entries if entry.kind != "folder"]

    def stamp(self, path: str) -> str:
        """A text that changes with the file, as far as the storage shows. Empty if it is absent.

        It is only for comparing with itself. A conditional write takes `Entry.stamp`.
        """
        entry = self.stat(path)
        return f"{entry.size} {entry.modified} {entry.stamp}" if entry else ""

    def lasting_stamp(self, path: str) -> str:
        """As `stamp`, but the same on every machine, and as far as possible another in a copy."""
        entry = self.stat(path)
        return entry.lasting_stamp if entry else ""

    def sizes(self, folder: str, paths: Collection[str]) -> dict[str, int]:
        """The sizes of those `paths` below `folder` that are files."""
        if self.remote and len(paths) > FEW_FILES:
            shared = common_folder(paths)
            listed = {join(shared, e.path): e.size for e in self.walk(join(folder, shared))}
            return {path: listed[path] for path in paths if path in listed}
        found = {}
        for path in paths:
            with suppress(UnreadableError):
                if (entry := self.stat(join(folder, path))) and entry.kind == "file":
                    found[path] = entry.size
        return found

    def is_known_to_hold(self, path: str, data: bytes) -> bool:
        """Whether a listing has shown that the file has these bytes. False says nothing."""
        return False

    def allow_parallel_calls(self, jobs: int) -> None:
        self.calls_in_parallel = self.remote and jobs > 1

    def together(self, *calls: Callable[[], Any]) -> list[Any]:
        """The results of calls that do not depend on each other. All end before any error shows."""
        if not self.calls_in_parallel or takes_turns.get():
            return [call() for call in calls]
        results: list[Any] = [None] * len(calls)
        failures: dict[int, BaseException] = {}
        ended: set[threading.Thread] = set()

        def run(number: int) -> None:
            try:
                results[number] = calls[number]()
            except BaseException as error:
                failures[number] = error
            ended.add(threading.current_thread())

        threads = [threading.Thread(target=run, args=[n]) for n in range(1, len(calls))]
        try:
            for thread in threads:
                thread.start()
            results[:1] = [call() for call in calls[:1]]
        finally:
            for thread in threads:
                while thread.ident and thread not in ended:
                    try:
                        thread.join(0.05)
                    except KeyboardInterrupt as error:  # Ctrl-C waits until the calls have ended.
                        failures[0] = error
        if failures:
            raise failures[min(failures)]
        return results

    def ignores_case(self) -> bool:
        """Whether two names that differ only in letter case mean one file.

        This looks for the root's declaration in the wrong case, so outside a root it says no.
        """
        names = (ROOT_DECLARATION.upper() + spec for spec in SPECS)
        return self.has_folders and any(map(self.stat, names))

    def refusal(self, path: str) -> str | None:
        """Why a new file or folder cannot have this path as it is, whatever else is there."""
        return None

    def unfit_paths(self, paths: Collection[str]) -> dict[str, str | None]:
        """The paths that cannot be written here as they are, each with one that can, if any."""
        if self.has_folders and not portable_paths(paths):  # This is the quick test.
            return {}
        unfit = [path for path in paths if self.refusal(path)]
        if self.has_folders and (alike := portable_paths(paths, windows=False)):
            unfit += alike if self.ignores_case() else ()
        new = portable_paths(paths) if unfit else {}
        return {p: None if self.refusal(new.get(p, p)) else new.get(p) for p in unfit}

    def spare_memory(self) -> None:  # noqa: B027 (optional for subclasses)
        """Use less memory for each read from now on, since a long job reads many files at once."""

    def uncached(self) -> Self:
        """The same storage, for reading what the medium holds and not what memory does."""
        return self

    def at_one_look(self, folder: str) -> "Backend":
        """For a caller that will read all of a folder once, and has no need to see it change."""
        return self

    def address(self) -> str:
        """The top, spelled the same however it was named. Paths below it are joined to this."""
        return self.location

    def chunks(self, path: str) -> Iterator[bytes]:
        """The whole file, in order, in pieces of bounded size."""
        with self.open(path) as file:
            while chunk := file.read(CHUNK):
                yield bytes(chunk)  # a subclass's reader may reuse its buffer

    def read_as_listed(self, path: str, size: int) -> bytes | None:
        """A small file, if it still has this size and the backend has a quick way to read it."""
        return None

    def read(self, path: str, limit: Limit) -> bytes:
        most = limit.value
        whole = io.BytesIO()  # Joining the pieces would take twice the memory.
        # The generator gives any iterator a `close`, which ends a download that is given up.
        with closing(chunk for chunk in self.chunks(path)) as chunks:
            for number, chunk in enumerate(chunks):
                if whole.tell() + len(chunk) > most:
                    raise limit.exceeded(self.describe(path))
                whole.write(chunk)
                # Asking for the size spares reading a huge file up to the limit.
                if number == _CHUNKS_BEFORE_STAT and (entry := self.stat(path)):
                    limit.check(entry.size, self.describe(path))
        return whole.getvalue()

    def read_if_present(self, path: str, limit: Limit) -> bytes | None:
        with suppress(MissingFileError):
            return self.read(path, limit)
        return None

    def describe(self, path: str) -> str:
        return f"{self.location.removesuffix('/')}/{path}" if path else self.location

    def default_jobs(self) -> int:
        return REMOTE_JOBS if self.remote else usable_cores()

    def close(self) -> None:  # noqa: B027 (optional for subclasses)
        """Release whatever the backend opened itself."""


class WritableBackend(Backend):
    accepts_advisory = False
    """Whether the user has agreed to write where the storage cannot keep writers apart."""

    @property
    def writable(self) -> Self:
        return self

    @abstractmethod
    def writer(self, path: str, size: int | None) -> Writer:
        """Begin a content file of about `size` bytes, making the folders above it.

        If the path is taken, this or `finish` raises `PreconditionError`.
        """

    @abstractmethod
    def delete(self, paths: Iterable[str]) -> None:
        """Remove files. One that is already absent is no error."""

    def create(self, path: str, data: bytes, sha512: str | None = None) -> None:
        """Write a small content file in one go."""
        with self.writer(path, len(data)).finishing(sha512) as writer:
            writer.write(data)


class RenamingBackend(WritableBackend):
    """Storage with folders, an atomic rename, and locks that end with their holder."""

    defers_deleting = False
    """True if a deleted file may keep its name for as long as somebody has it open."""

    @property
    def renaming(self) -> Self:
        return self

    @abstractmethod
    def rename(self, source: str, target: str) -> None:
        """Move a file over a file, or a folder to where there is none or an empty one.

        `MissingFileError` means that the source or the target's folder is absent.
        """

    @abstractmethod
    def make_folders(self, folder: str) -> None:
        """Make `folder` and those above it. The top is made only if asked for by name."""

    def make_new_folder(self, folder: str) -> bool:
        """As `make_folders`. True only if it is known that the folder was not there before."""
        self.make_folders(folder)
        return False

    def create_folder(self, folder: str, files: Mapping[str, bytes]) -> None:
        """Make a new folder with these small files below it."""
        for path, data in files.items():
            self.create(f"{folder}/{path}", data)

    @abstractmethod
    def remove_if_empty(self, folder: str) -> bool:
        """Remove an empty folder; say whether it is gone."""

    @abstractmethod
    def remove_tree(self, folder: str) -> None:
        """Remove all that can be, read-only folders too. Raise if anything remains."""

    def link(self, source: str, target: str) -> bool:
        """Give a file a second name, in a folder that exists. False if the storage cannot."""
        return False

    def await_replaceable(self, paths: Iterable[str]) -> None:
        """Raise if another program keeps one of these files from being replaced."""

    @cached_property
    def is_caseless(self) -> bool:
        """The answer of `ignores_case`, which is remembered because each new folder needs it."""
        return self.ignores_case()

    def misfit(self, folder: str) -> str | None:
        """Why a new folder would be taken for one that is there, if it would."""
        if not self.is_caseless:
            return None
        for path in reversed([folder, *ancestors(folder)]):
            if not self.stat(path):
                break
            name = normalize("NFC", base_name(path))
            present, _ = self.children(parent(path))
            if name in present:
                continue
            for other in present:
                if folded(other) == folded(name) and normalize("NFC", other) != name:
                    return f"this disk cannot tell {path!r} from {join(parent(path), other)!r}"
        return None

    def allow_removal(self, folder: str) -> None:
        """Lift write protection below `folder`, or raise if `remove_tree` would be denied."""

    def share_like_top(self) -> None:
        """If the top is shared by a group, give its modes and group to all that is made."""

    def copy_access(self, source: str, target: str) -> None:
        """Give the file `target` the mode and the owners of `source`, as far as is allowed."""

    def hide_folder(self, folder: str) -> None:
        """Keep other users out of a folder, with no effect on the modes of what is made in it."""

    def remove_top_if_empty(self) -> None:
        """Take back `make_folders("")`, if nothing was left there."""

    @abstractmethod
    def lock(
        self, path: str, wait: float, *, is_vital: bool = True
    ) -> AbstractContextManager[None]:
        """Hold `path` exclusively, or raise `ConflictError` after `wait` seconds.

        A file may exist at `path` meanwhile, and stay there if the holder dies. If the storage has
        no locks, one that `is_vital` to a root takes the user's consent.
        """

    @contextmanager
    def locks(self, paths: Sequence[str], wait: float) -> Iterator[None]:
        """`lock` each of these, in their order. They lie in one folder."""
        with ExitStack() as stack:
            for path in paths:
                stack.enter_context(self.lock(path, wait))
            yield

    def most_locks(self) -> int:
        """How many to give `locks` at once. Each may keep a file open, and macOS allows 256."""
        return 200

    def lacks(self, scratch: str) -> set[Lack]:
        """What trials in the folder `scratch` show. The caller removes that folder."""
        return {Lack.SHARED_LOCKS}

    @abstractmethod
    def flush(self, paths: Iterable[str]) -> None:
        """Put these files, or these folders' entries, on stable storage."""

    @abstractmethod
    def flusher(self) -> AbstractContextManager[Callable[[Iterable[str]], None]]:
        """Gives a `flush` that may be faster for many paths. Enter it before writing them."""

    def outside_folder(self, folder: str) -> str | None:
        """Our own path to a work folder outside the top. None if the storage can have none."""
        return None


class Snapshot(NamedTuple):
    data: bytes
    stamp: str
    age: float
    """Seconds since it was written, by the server's clock."""


class Origin(NamedTuple):
    """Whether ocflstore wrote a file, and the digest that its writer stated."""

    ours: bool
    sha512: str | None


class Conditions(NamedTuple):
    """What a server makes of a write that depends on what is there."""

    fault: str
    """Empty if it keeps them. Otherwise a verb for messages: it "ignores" such conditions, say."""
    writes_removed_files: bool = True
    """Whether a write that expects a stamp goes through when the file has been removed."""

    @property
    def hold(self) -> bool:
        return not self.fault


class ConditionalBackend(WritableBackend):
    """Storage where a file appears whole, and a write can depend on what is there."""

    has_folders = False
    remote = True
    claim_seconds: float = 30
    """How long a writer's claim on an object lasts without being renewed."""

    @property
    def conditional(self) -> Self:
        return self

    @abstractmethod
    def writer(
        self,
        path: str,
        size: int | None,
        replacing: str | None = None,
        *,
        content: bool = True,
        locked_like: str | None = None,
    ) -> Writer:
        """With `replacing`, the file must have that stamp instead of being absent.

        Only `content` may go to a storage class that is slow to read. The file gets the
        retention and the holds of the one that it is `locked_like`.
        """

    def stamp_for(self, data: bytes) -> str | None:
        """A stamp that only a file with these bytes can have. Such a file may have another."""
        return None

    @abstractmethod
    def snapshot(self, path: str) -> Snapshot | None: ...

    @abstractmethod
    def swap(self, path: str, data: bytes, expected: str | None) -> str:
        """Write a metadata file if its stamp is `expected`, or it is absent for None.

        Returns the new stamp. A write whose reply was lost counts as a success.
        """

    @abstractmethod
    def create_once(self, path: str, data: bytes) -> str | None:
        """Create the file. Returns its stamp, or None if a repeat of the request may yet arrive."""

    @abstractmethod
    def delete_if(self, path: str, expected: str, *, look_first: bool = True) -> None:
        """Remove a file if its stamp is `expected`. Some servers ignore that, so it looks first."""

    @property
    @abstractmethod
    def conditions(self) -> Conditions:
        """What `probe` has found so far. Until then, the conditions are taken to hold."""

    @abstractmethod
    def probe(
        self,
        scratch: tuple[str, str],
        data: Callable[[], bytes],
        first: Callable[[], object],
        second: Callable[[], object],
    ) -> bool:
        """Try the conditions on two free paths, which the caller removes. Says whether it tried.

        It tries only once. `first` and `second` are the caller's own requests, which are sent in
        that order in any case, beside those of the probe.
        By the time of `second`, it is known whether a file can be created safely.
        """

    @abstractmethod
    def origin(self, path: str) -> Origin | None: ...

    @abstractmethod
    def copy(
        self,
        source: str,
        target: str,
        size: int,
        replacing: str | None = None,
        *,
        content: bool,
        keeps_lock: bool = True,
    ) -> None:
        """Copy a file within the storage, to a path that is free or has the stamp `replacing`."""

    def can_clone(self, source: str) -> bool:
        """Whether this file, and so probably those that came with it, may go through `clone`."""
        return False

    def clone(self, source: str, target: str, size: int, stamp: str) -> bool:
        """Copy content to a free path in one request, with its metadata and without its lock.

        True if the copy has the source's `stamp`, which shows that it is faithful.
        """
        self.copy(source, target, size, content=True, keeps_lock=False)
        return False

    def is_faithful_copy(self, source: str, target: str) -> bool:
        """As far as the server's own sizes and checksums tell, without reading either file."""
        first, second = self.stat(source), self.stat(target)
        return bool(first and second and first.size == second.size)
