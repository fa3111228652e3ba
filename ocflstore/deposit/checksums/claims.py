"""What one list says about the source's files."""

import os
import posixpath
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property

from ...model.digests import Digests
from ...model.findings import Finding
from ...model.paths import base_name, common_folder, join, parent
from ...transfer.trees.tree import Tree
from .lists import ChecksumList, ListRow
from .names import subject_of, top_above
from .rows import Index, resolved

_PAYLOAD_FOLDERS = ("objects", "data", "content", "files")


class Claims:
    """`stated` has the algorithms and values by path, and `findings` the rows that have no file."""

    def __init__(self, listed: ChecksumList, tree: Tree) -> None:
        self.list = listed
        self.tree = tree
        self.stated: dict[str, set[tuple[str, str]]] = defaultdict(set)
        self.findings: list[Finding] = []

    @property
    def wanted(self) -> dict[str, set[str]]:
        return {path: {name for name, _ in each} for path, each in self.stated.items()}

    def mismatches(self, digests: Callable[[str], Digests]) -> Iterator[Finding]:
        for path, stated in sorted(self.stated.items()):
            for algorithm, value in sorted(stated):
                if (found := digests(path)[algorithm]) != value:
                    message = f"its {algorithm} is {found}, but {self.label} says {value}"
                    yield Finding("checksum-mismatch", "error", message, path)

    @property
    def label(self) -> str:
        return os.path.basename(self.list.name)


class Resolver:
    """Matches lists with one tree."""

    def __init__(self, tree: Tree, is_left_out: Callable[[str], bool]) -> None:
        self.tree = tree
        self._is_left_out = is_left_out

    @cached_property
    def _index(self) -> Index:
        return Index(self.tree)

    @cached_property
    def _wrapper(self) -> str:
        return common_folder(self.tree.files.keys()) if self.tree.files else ""

    def of_named_list(self, listed: ChecksumList, is_file: bool) -> Claims:
        """With `is_file`, the source is one file, which may have had any name."""
        files = self.tree.files

        def rows() -> Iterator[tuple[ListRow, str, str | None]]:
            for row, name, path in resolved(listed.rows, self._index):
                is_only = (is_file and len(listed.rows) == 1) or (not name and len(files) == 1)
                yield row, name, min(files) if is_only else path

        claims = self._claims(listed, rows())
        # A list that was written into the folder that it describes has a wrong sum for itself.
        for path in [path for path in claims.stated if self.is_file_itself(path, listed.name)]:
            del claims.stated[path]
        return claims

    def is_file_itself(self, path: str, file: str) -> bool:
        with suppress(OSError):
            is_alike = self.tree.on_disk and base_name(path) == os.path.basename(file)
            return is_alike and os.path.samefile(self.tree.local_file(path)[0], file)
        return False

    def of_sidecar(self, listed: ChecksumList, subject: str) -> Claims:
        path = subject if subject in self.tree.files else None
        return self._claims(listed, ((row, subject, path) for row in listed.rows))

    def of_list_inside(self, listed: ChecksumList) -> Claims:
        if listed.subject:
            return self.of_sidecar(listed, listed.subject)
        if listed.rows and not any(name for row in listed.rows for name in row.names):
            return self.of_sidecar(listed, subject_of(listed.name) or "")
        folder = parent(listed.name)
        top = top_above(folder)
        starts = [top, folder, *(join(top, name) for name in _PAYLOAD_FOLDERS), ""]
        claims = self._at(listed, starts)
        claims.stated.pop(listed.name, None)
        return claims

    def of_list_beside(self, listed: ChecksumList) -> Claims:
        return self._at(listed, ["", self._wrapper])

    def _at(self, listed: ChecksumList, starts: list[str]) -> Claims:
        starts = [
            start for start in dict.fromkeys(starts) if not start or start in self.tree.folders
        ]
        rows = resolved(listed.rows, self._index, starts) if listed.rows else ()
        return self._claims(listed, rows)

    def _claims(
        self, listed: ChecksumList, rows: Iterable[tuple[ListRow, str, str | None]]
    ) -> Claims:
        claims = Claims(listed, self.tree)
        for row, name, found in rows:
            path = found and self._followed(found)
            if path and path in self.tree.files:
                claims.stated[path].update(row.digests)
            elif path:
                message = (
                    "this is listed, but is a link to no file of the source, and was not checked"
                )
                claims.findings.append(Finding("checksum-skipped", "warning", message, path))
            elif self._is_left_out(name):
                message = "this is listed, but is left out, and was not checked"
                claims.findings.append(Finding("checksum-skipped", "note", message, name))
            else:
                message = (
                    f"line {row.line} of {claims.label} lists this file, but the source lacks it"
                )
                claims.findings.append(Finding("checksum-missing", "error", message, name or "."))
        return claims

    def _followed(self, path: str) -> str:
        """For a link, the file that it leads to, since that is what the sender's tool has read."""
        facts = self.tree.facts.get(path)
        if not (facts and facts.target):
            return path
        aim = posixpath.normpath(posixpath.join(parent(path), facts.target))
        return aim if aim in self.tree.files else path
