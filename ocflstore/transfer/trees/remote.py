"""A prefix, folder or file of any backend, as a source."""

from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO

from ...backends.base import Backend
from ...backends.capabilities import Original
from ...backends.files import Entry
from ...model.errors import MissingFileError, PreconditionError, SourceNotFoundError
from ...model.file_facts import Facts
from ...model.findings import Finding
from .tree import Tree, UnstorableError, changed, is_credible


class BackendTree(Tree):
    def __init__(
        self,
        backend: Backend,
        *,
        symlinks: str = "refuse",
        excluded: Callable[[str], bool] | None = None,
        preserve: bool = False,
    ) -> None:
        self._backend = backend
        self._symlinks = symlinks
        self._entries: dict[str, Entry] = {}
        self.remote = backend.remote
        self.name = backend.location.rpartition("/")[2] if "://" in backend.location else ""
        self.empty_folders: list[str] = []
        self.findings: list[Finding] = []
        top = backend.stat("")
        self.is_file = top is not None and top.kind == "file"
        if top and self.is_file:
            self._entries[self.name] = top
        else:
            found = False
            for entry in backend.walk_with_markers(""):
                if entry.kind == "marker" and not entry.size:
                    continue
                found = True
                if not (excluded and excluded(entry.path.rstrip("/"))):
                    self._add(entry)
            if top is None and not found:
                raise SourceNotFoundError(f"there is no source {backend.location}")
        self.files = {path: entry.size for path, entry in self._entries.items()}
        if preserve:
            times = ((path, entry.modified) for path, entry in self._entries.items())
            files = {path: Facts("file", round(time * 1e6) * 1000 or None) for path, time in times}
            self.facts = files | dict.fromkeys(self.empty_folders, Facts("folder"))
        changes = (entry.modified for entry in self._entries.values())
        self.last_change = max(filter(is_credible, changes), default=0)

    def _add(self, entry: Entry) -> None:
        if entry.kind == "file":
            self._entries[entry.path] = entry
        elif entry.kind == "folder":
            self.empty_folders.append(entry.path)
        elif entry.kind == "marker":
            message = (
                f"the key {self._backend.location}/{entry.path} holds {entry.size:,} bytes, which "
                "were left out, since no file's name can end in '/'; copy it to another key"
            )
            self.findings.append(Finding("key-skipped", "warning", message, entry.path or None))
        elif entry.kind == "link" and self._symlinks == "skip":
            self.findings.append(Finding("link", "warning", "skipped this link", entry.path))
        else:
            raise UnstorableError(
                f"{self._backend.describe(entry.path)} is a link or a special file, which OCFL "
                "cannot hold; leave it out with --exclude"
            )

    def chunks(self, path: str) -> Iterator[bytes]:
        entry = self._entries[path]
        size = 0
        try:
            for chunk in self._backend.chunks(entry.path):
                size += len(chunk)
                yield chunk
        except (MissingFileError, PreconditionError):
            raise changed(self._backend.describe(entry.path)) from None
        # On S3 each download is tied to one ETag, so it cannot mix two states.
        if size != entry.size or not (self.remote or self._is_unchanged(entry)):
            raise changed(self._backend.describe(entry.path))

    def _is_unchanged(self, entry: Entry) -> bool:
        now = self._backend.stat(entry.path)
        return now is not None and now[1:] == entry[1:]

    def check_unchanged(self) -> None:
        for entry in self._entries.values():
            if not self._is_unchanged(entry):
                raise changed(self._backend.describe(entry.path))

    def open(self, path: str) -> BinaryIO:
        return self._backend.open(self._entries[path].path)

    def originals(self, path: str) -> Sequence[Original]:
        joining = self._backend.joining
        return [Original(joining, self._entries[path])] if joining else ()

    def stamp(self, path: str) -> str:
        entry = self._entries[path]
        return f"{entry.stamp} {entry.modified}"
