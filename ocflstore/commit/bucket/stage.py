"""Staging on S3. Content goes straight to its final keys, so each must be accounted for."""

import re
import threading
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import Enum, auto
from itertools import islice

from ...backends.base import ConditionalBackend, Origin
from ...backends.capabilities import Original
from ...backends.files import Entry, Writer
from ...model.errors import (
    AccessDeniedError,
    ArchivedError,
    MissingFileError,
    PreconditionError,
    StorageError,
)
from ...model.inventory import MUTABLE_HEAD
from ...model.paths import ancestors, folders_of, is_within, join
from ...transfer.concurrency import ordered_map
from ...transfer.pipeline import Pipeline
from ..stage import Stage
from .claim import Claim, ClaimedWriter

# These break the XML in some of S3's replies.
_CONTROL = re.compile("[\x00-\x1f\x7f\ufffe\uffff]")

Leftovers = dict[str, tuple[Entry, Origin]]
"""What dead writers have uploaded, by content path."""


def check_copy(backend: ConditionalBackend, source: str, target: str) -> None:
    if not backend.is_faithful_copy(source, target):
        raise StorageError(f"the copy {backend.describe(target)} is wrong")


class UploadState(Enum):
    BEGUN = auto()
    """The key may exist, and is then ours to delete."""
    FINISHED = auto()
    BEATEN = auto()
    """Somebody else's write got there first."""


class BucketStage(Stage):
    backend: ConditionalBackend

    def __init__(self, backend: ConditionalBackend, path: str, claim: Claim) -> None:
        super().__init__(backend, path)
        self._claim = claim
        self._uploads: dict[str, UploadState] = {}
        self._lock = threading.Lock()
        self._clones: bool | None = None
        self._joining = backend.joining
        """None once the server has refused, since each further try would cost a read."""
        self.leftovers: Leftovers = {}
        self._leftover_folders: set[str] = set()
        self.avoids_usual_keys = False
        """Without conditions, a stalled writer's upload could overwrite one of ours there."""

    def inherit(self, leftovers: Leftovers) -> None:
        self.leftovers |= leftovers
        self._leftover_folders.update(folders_of(leftovers))

    def own_keys(self) -> set[str]:
        return {path for path, upload in self._uploads.items() if upload is not UploadState.BEATEN}

    def has_finished_uploads(self) -> bool:
        return bool(self.leftovers) or UploadState.FINISHED in self._uploads.values()

    def has_strays(self, content: Collection[str]) -> bool:
        """Whether the version's folder may hold more than `content`."""
        unused = (self._uploads.keys() | self.leftovers.keys()).difference(content)
        return bool(unused) or UploadState.BEATEN in self._uploads.values()

    def forget(self, paths: Collection[str] | None = None) -> None:
        """These keys, or all, have been committed or deleted, and are no longer this stage's."""
        if paths is None:
            self._uploads, self.leftovers = {}, {}
        for path in paths or ():
            self._uploads.pop(path, None)

    def accepts(self, path: str) -> bool:
        # A paused writer's delete could still strike the usual keys.
        is_unsafe = self._claim.record.deleting or self.avoids_usual_keys or _CONTROL.search(path)
        is_refused = self.backend.refusal(join(self.folder, path))
        return super().accepts(path) and not (is_unsafe or is_refused or self._is_in_the_way(path))

    def _is_in_the_way(self, path: str) -> bool:
        # Some servers cannot hold both `a` and `a/b`.
        return bool(self.leftovers) and (
            path in self._leftover_folders
            or any(place in self.leftovers for place in (path, *ancestors(path)))
        )

    def adoptable(self, algorithm: str) -> dict[str, Entry]:
        if self._claim.record.deleting:
            return {}
        entries = [entry for entry, _ in self.leftovers.values()]
        digests = self._digests([entry.path for entry in entries], algorithm)
        return {digests[entry.path]: entry for entry in entries if entry.path in digests}

    def _digests(self, paths: list[str], algorithm: str) -> dict[str, str]:
        """Of those files that can be read, or that state theirs."""

        def digest_of(path: str) -> str | None:
            if algorithm == "sha512" and path in self.leftovers and self.leftovers[path][1].sha512:
                return self.leftovers[path][1].sha512
            with suppress(ArchivedError, MissingFileError):
                chunks = self.backend.chunks(join(self.folder, path))
                return Pipeline(1).digest(chunks, [algorithm])[algorithm]
            return None

        found = zip(paths, ordered_map(digest_of, paths, 4), strict=True)
        return {path: digest for path, digest in found if digest}

    def clear_unused(self, content: Collection[str], algorithm: str) -> dict[str, tuple[str, int]]:
        unused = sorted((self.own_keys() | self.leftovers.keys()).difference(content))
        try:
            self.delete(unused)
        except AccessDeniedError:
            sizes = self.backend.sizes(self.folder, unused)
            digests = self._digests(list(sizes), algorithm)
            return {path: (digest, sizes[path]) for path, digest in digests.items()}
        for path in unused:
            self._uploads.pop(path, None)
            self.leftovers.pop(path, None)
        return {}

    def delete(self, paths: Iterable[str]) -> None:
        """Of any files in the object. A writer that has lost its claim deletes nothing."""
        remaining = iter(paths)
        while batch := [join(self.folder, path) for path in islice(remaining, 1000)]:
            self._claim.confirm_deleting()
            try:
                self.backend.delete(batch)
            except AccessDeniedError:
                self._claim.update(deleting=False)  # here no late delete can strike anything
                raise

    def create(self, path: str, data: bytes, sha512: str | None) -> None:
        with self.writer(path, len(data)).finishing(sha512) as writer:
            writer.write(data)

    def writer(self, path: str, size: int | None) -> Writer:
        self._claim.ensure_held()
        self._claim.companion.note_upload(size)
        self._uploads[path] = UploadState.BEGUN
        # A draft stays in the default storage class, so that its commit can copy it.
        is_content = not is_within(path, MUTABLE_HEAD)
        writer = self.backend.writer(join(self.folder, path), size, content=is_content)
        return ClaimedWriter(writer, self._claim, self._unless_beaten(path))

    def duplicate(self, source: str, path: str, size: int, stamp: str = "") -> None:
        self._claim.ensure_held()
        self._uploads[path] = UploadState.BEGUN
        try:
            self._copy(source, path, size, stamp)
        except MissingFileError:
            self._claim.confirm()  # If the claim is lost, another writer has ended the draft.
            raise

    def _copy(self, source: str, path: str, size: int, stamp: str) -> None:
        target = join(self.folder, path)
        with self._unless_beaten(path):
            if not (stamp and self._can_clone(source)):
                # This is a deposit, so a draft's older retention must not displace the bucket's.
                self.backend.copy(source, target, size, content=True, keeps_lock=False)
            elif self.backend.clone(source, target, size, stamp):
                return
        check_copy(self.backend, source, target)

    def can_join(self, originals: Sequence[Original]) -> bool:
        joining = self._joining
        return joining is not None and joining.can_join(originals)

    def join(self, originals: Sequence[Original], path: str, sha512: str | None) -> bool:
        self._claim.ensure_held()
        self._claim.companion.note_upload(sum(original.entry.size for original in originals))
        joining, is_content = self._joining, not is_within(path, MUTABLE_HEAD)
        self._uploads[path] = UploadState.BEGUN
        if joining and joining.join(originals, join(self.folder, path), sha512, content=is_content):
            self._uploads[path] = UploadState.FINISHED
            return True
        self._joining = None
        return False

    def _can_clone(self, source: str) -> bool:
        with self._lock:
            if self._clones is None:
                self._clones = self.backend.can_clone(source)
            return self._clones

    @contextmanager
    def _unless_beaten(self, path: str) -> Iterator[None]:
        try:
            yield
        except PreconditionError:
            self._uploads[path] = UploadState.BEATEN
            raise
        self._uploads[path] = UploadState.FINISHED

    def take_back(self, path: str) -> None:
        """The commit, or else the clean-up, removes all that the inventory does not list."""
