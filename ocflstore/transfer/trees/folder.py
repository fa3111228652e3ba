"""A folder or one file on this machine, as a source."""

import os
import stat
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import BinaryIO

from ...backends.base import CHUNK
from ...backends.local.names import decode_name
from ...backends.local.system import LocalFile, is_same, stamp_of, system
from ...backends.memory import expect_large_tables
from ...backends.oserrors import guarded, storage_error
from ...model.compact import CompactNumbers
from ...model.errors import OcflStoreError, RefusedError, SourceNotFoundError
from ...model.file_facts import Facts
from ...model.findings import Finding
from ...model.paths import shown
from .tree import Tree, UnstorableError, changed, is_credible

SYMLINK_POLICIES = ("refuse", "follow", "skip")
_MANY_FILES = 30_000
_KEEP_LINKS = "instead of following links, use --preserve or --symlinks skip"


def _facts_of_folder(status: os.stat_result) -> Facts:
    return Facts("folder", status.st_mtime_ns, system.mode_of(status))


class FolderTree(Tree):
    """The files as they were when listed: reading one that has changed since is refused."""

    on_disk = True

    def __init__(
        self,
        source: str | os.PathLike[str],
        *,
        symlinks: str = "refuse",
        excluded: Callable[[str], bool] | None = None,
        root: str | None = None,
        preserve: bool = False,
    ) -> None:
        self.facts: dict[str, Facts] = {}
        self._preserve = preserve
        self.refused: list[tuple[str, str, OcflStoreError]] = []
        """What cannot be stored, and is left out: a code, the path and the error."""
        self.files: dict[str, int] = {}
        self.empty_folders: list[str] = []
        self.findings: list[Finding] = []
        self.last_change = 0.0
        self._listed: dict[str, int] = {}
        """The stamps, until the listing is complete."""
        self._stamps: Mapping[str, int] = self._listed
        self._symlinks = symlinks
        self._excluded = excluded
        self._root: os.stat_result | None = None
        with suppress(OSError, ValueError):
            self._root = os.stat(root) if root else None
        try:
            given = system.absolute(source) if system.IS_WINDOWS and source else source
            full = os.fsencode(given if os.path.isabs(given) else os.path.join(os.getcwd(), given))
            status = os.stat(system.native(full) if source else b"")
        except (FileNotFoundError, NotADirectoryError, ValueError):
            raise SourceNotFoundError(f"there is no source {os.fspath(source)}") from None
        except OSError as error:
            raise storage_error(error, "examine", os.fspath(source)) from error
        self.name = decode_name(os.path.basename(os.path.normpath(full)))
        self.is_file = not stat.S_ISDIR(status.st_mode)
        if self.is_file:
            self._top = os.path.dirname(full).rstrip(b"/") + b"/"
            self._add(self.name, status)
        else:
            self._top = full.rstrip(b"/") + b"/"
            self._scan(status)
        if len(self._listed) >= _MANY_FILES:
            self._stamps, self._listed = CompactNumbers(self._listed), {}

    def _full(self, path: str) -> bytes:
        return system.native(self._top + path.encode("utf-8", "surrogateescape"))

    def _describe(self, path: str) -> str:
        return shown(decode_name(self._top) + path)

    def _scan(self, top: os.stat_result) -> None:
        pending: list[tuple[str, tuple[os.stat_result, ...]]] = [("", (top,))]
        while pending:
            folder, lineage = pending.pop()
            start = f"{folder}/" if folder else ""
            try:
                self._check_folder(folder, lineage)
                with system.scandir(self._full(folder)) as listing:
                    items = sorted(listing, key=lambda item: item.name)
            except (OSError, RefusedError) as error:
                self._refuse(error, folder)
                continue
            if self._preserve:
                self.facts[folder] = _facts_of_folder(lineage[-1])
            for item in items:
                path = start + item.name.decode("utf-8", "surrogateescape")
                try:
                    if self._excluded and self._excluded(path):
                        continue
                    if item.is_symlink() and not self._follows(path):
                        continue
                    status = item.stat()
                    if stat.S_ISDIR(status.st_mode):
                        pending.append((path, (*lineage, status)))
                    else:
                        self._add(path, status)
                except (OSError, RefusedError) as error:
                    self._refuse(error, path)
            if folder and not items:
                self.empty_folders.append(folder)

    def _refuse(self, error: OSError | RefusedError, path: str) -> None:
        if not isinstance(error, OSError):
            self.refused.append(("unstorable", path or ".", error))
            return
        failure = self._failure(error, path)
        if isinstance(error, PermissionError):
            failure = type(failure)(f"{failure}; change its mode, or leave it out with --exclude")
        self.refused.append(("unreadable", path or ".", failure))

    def check_readable(self) -> None:
        """Find all unreadable files at once, since a put would stop at the first."""
        for path in list(self.files):
            try:
                os.close(system.open_to_read(self._full(path), follow=True))
            except OSError as error:
                self._refuse(error, path)
                del self.files[path]

    def _check_folder(self, folder: str, lineage: tuple[os.stat_result, ...]) -> None:
        *above, status = lineage
        self._note_change(status)
        if self._root and is_same(status, self._root):
            raise RefusedError(
                f"the source contains the storage root, {self._describe(folder)}; "
                "leave that out with --exclude"
            )
        if any(is_same(status, other) for other in above):
            raise UnstorableError(
                f"the link {self._describe(folder)} leads in a circle; {_KEEP_LINKS}"
            )

    def _follows(self, path: str) -> bool:
        if self._symlinks == "skip":
            self.findings.append(Finding("link", "warning", "skipped this symbolic link", path))
            return False
        if self._symlinks == "refuse" and self._preserve:
            link = self._full(path)
            status, target = os.lstat(link), decode_name(os.readlink(link))
            self.facts[path] = Facts("link", status.st_mtime_ns, target=target)
            return False
        if self._symlinks == "refuse":
            raise UnstorableError(
                f"{self._describe(path)} is a symbolic link, which OCFL cannot hold; "
                "use --preserve, --symlinks follow or --symlinks skip"
            )
        if not os.path.exists(self._full(path)):
            raise RefusedError(
                f"the symbolic link {self._describe(path)} leads nowhere; {_KEEP_LINKS}"
            )
        return True

    def _add(self, path: str, status: os.stat_result) -> None:
        if not stat.S_ISREG(status.st_mode):
            raise UnstorableError(
                f"{self._describe(path)} is a pipe, socket or device, which OCFL cannot hold; "
                "leave it out with --exclude, or send its bytes to the source '-'"
            )
        self.files[path] = status.st_size
        self._listed[path] = stamp_of(status)
        if len(self._listed) == _MANY_FILES:
            expect_large_tables()
        if self._preserve:
            self.facts[path] = Facts("file", status.st_mtime_ns, system.mode_of(status))
        self._note_change(status)

    def _note_change(self, status: os.stat_result) -> None:
        modified = status.st_mtime
        if modified > self.last_change and is_credible(modified):
            # A sender's fast clock can date a file ahead, but it cannot set the time of change.
            changed_at = modified if modified <= time.time() else min(modified, status.st_ctime)
            self.last_change = max(self.last_change, changed_at)

    def _failure(self, error: OSError, path: str) -> OcflStoreError:
        if isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError):
            return changed(self._describe(path))
        return storage_error(error, "read", self._describe(path))

    def chunks(self, path: str) -> Iterator[bytes]:
        left = self.files[path]
        try:
            descriptor = system.open_to_read(self._full(path), follow=True)
            try:
                # Asking for one byte more shows a file that has grown, at no extra call.
                while chunk := os.read(descriptor, min(left + 1, CHUNK)):
                    left -= len(chunk)
                    if left <= 0:
                        break
                    yield chunk
                if left or stamp_of(os.fstat(descriptor)) != self._stamps[path]:
                    raise changed(self._describe(path))
            finally:
                os.close(descriptor)
        except OSError as error:
            raise self._failure(error, path) from error
        yield chunk

    def local_file(self, path: str) -> LocalFile:
        return decode_name(self._top) + path, self.files[path], self._stamps[path]

    def open(self, path: str) -> BinaryIO:
        try:
            descriptor = system.open_to_read(self._full(path), follow=True)
            return guarded(os.fdopen(descriptor, "rb", buffering=0), self._describe(path))
        except OSError as error:
            raise self._failure(error, path) from error

    def stamp(self, path: str) -> tuple[int, ...]:
        try:
            status = os.stat(self._full(path))
        except OSError as error:
            raise self._failure(error, path) from error
        # An edit can keep the size and the date, but it changes the ctime or the inode.
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino

    def check_unchanged(self) -> None:
        for path, stamp in self._stamps.items():
            try:
                if stamp_of(os.stat(self._full(path))) != stamp:
                    raise changed(self._describe(path))
            except OSError as error:
                raise self._failure(error, path) from error
