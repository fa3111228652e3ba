"""One layer of a package, and what its checker has to say about it."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple
from unicodedata import normalize

from ..model import limits
from ..model.digests import HASHERS, Digests
from ..model.findings import Finding, Severity
from ..model.paths import ancestors, is_safe, is_utf8, join
from ..model.text import decode_legacy, decode_text, evident_encoding
from ..transfer.trees.tree import UNNAMED, Tree, inside

if TYPE_CHECKING:
    from ..transfer.trees.archive import ArchiveTree


class StatedDigest(NamedTuple):
    """A digest that the package states for one of its files."""

    path: str
    algorithm: str
    digest: str
    code: str
    stated_in: str


def _bare(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


_ALGORITHMS = {_bare(name): name for name in HASHERS if name != "size"} | {"blake2b": "blake2b-512"}


def algorithm_named(name: str) -> str | None:
    """Our name for an algorithm, however a package spells it."""
    return _ALGORITHMS.get(_bare(name))


class Layer:
    """A checker's paths start at the layer's folder, and those of findings at the package's."""

    def __init__(
        self,
        kind: str,
        whole: Tree,
        folder: str,
        archive: "ArchiveTree[Any] | None" = None,
        *,
        stored: bool = False,
    ) -> None:
        self.kind = kind
        """The kind's name, which is its key in `registry.KINDS`."""
        self.folder = folder
        self.archive = archive
        self.stored = stored
        """True if it lies unpacked in an object, which keeps no empty folder or top name."""
        self.id: str | None = None
        self.id_is_settled = True
        """False if the first release did not read this id, so that `ingest` must not use it."""
        self.allows_remote = False
        self.is_checked = True
        """False if its metadata is unreadable, and that is no error."""
        self.details: dict[str, Any] = {}
        self.stated_digests: list[StatedDigest] = []
        self.implied_folders: set[str] = set()
        """Folders that the metadata names and that hold no file."""
        self._whole = whole
        self._findings: Counter[Finding] = Counter()
        self._remote: set[Finding] = set()

    @cached_property
    def tree(self) -> Tree:
        return inside(self._whole, self.folder)

    @property
    def archive_name(self) -> str | None:
        name = self.archive.file_name if self.archive else None
        return None if name == UNNAMED else name

    def _finding(self, severity: Severity, code: str, message: str, path: str | None) -> Finding:
        return Finding(code, severity, message, join(self.folder, path or "") or None)

    def report(self, severity: Severity, code: str, message: str, path: str | None = None) -> None:
        self._findings[self._finding(severity, code, message, path)] += 1

    def remote(self, code: str, message: str, path: str | None = None) -> None:
        """The package is incomplete, because it says that a file is held elsewhere."""
        self._remote.add(self._finding("error", code, message, path))
        self.error(code, message, path)

    def error(self, code: str, message: str, path: str | None = None) -> None:
        """The package's integrity is broken."""
        self.report("error", code, message, path)

    def warn(self, code: str, message: str, path: str | None = None) -> None:
        """Any other breach of the specification."""
        self.report("warning", code, message, path)

    def note(self, code: str, message: str, path: str | None = None) -> None:
        self.report("note", code, message, path)

    @property
    def findings(self) -> list[Finding]:
        return [self._worded(finding, times) for finding, times in self._findings.items()]

    def _worded(self, finding: Finding, times: int) -> Finding:
        message = f"{finding.message} ({times:,} times)" if times > 1 else finding.message
        if finding not in self._remote:
            return finding._replace(message=message)
        if self.allows_remote:
            return finding._replace(severity="warning", message=message)
        return finding._replace(message=f"{message}; --allow-remote accepts that")

    def check_digests(self, digests_of: Callable[[str], Digests]) -> None:
        """Check each stated digest that `digests_of`, given a path in the package, knows."""
        for stated in self.stated_digests:
            actual = digests_of(join(self.folder, stated.path)).get(stated.algorithm)
            if actual is not None and actual != stated.digest:
                message = f"its {stated.algorithm} is {actual}, but {stated.stated_in} says "
                self.error(stated.code, message + stated.digest[:200], stated.path)

    def match(self, spellings: Iterable[str], code: str) -> str | None:
        """The file with one of these paths, or else the only one that differs in Unicode form."""
        spellings = list(spellings)
        for path in spellings:
            if path in self.tree.files:
                return path
        for path in spellings:
            if len(found := self._by_normal_form.get(normalize("NFC", path), [])) == 1:
                self.warn(code, "this name is listed in another Unicode form", found[0])
                return found[0]
        return None

    def near_miss(self, path: str) -> str:
        """A hint for a message about a missing file, or an empty text."""
        found = self.in_other_case(path)
        return f"; {found!r} differs only in letter case" if found else ""

    def in_other_case(self, path: str) -> str | None:
        return self._by_folded_case.get(path.casefold())

    def could_be_folder(self, path: str) -> bool:
        """Whether an empty folder can be made there, beside the files."""
        is_free = self.tree.files.keys().isdisjoint((path, *ancestors(path)))
        return is_free and is_safe(path) and is_utf8(path) and path not in self.tree.folders

    @cached_property
    def _by_normal_form(self) -> dict[str, list[str]]:
        forms: dict[str, list[str]] = {}
        for path in self.tree.files:
            if not path.isascii():
                forms.setdefault(normalize("NFC", path), []).append(path)
        return forms

    @cached_property
    def _by_folded_case(self) -> dict[str, str]:
        return {path.casefold(): path for path in self.tree.files}


def bare_number(text: str) -> str:
    """Strip a sign and zeros. A stated size stays text, since it may have any length."""
    return text.removeprefix("+").lstrip("0") or "0"


def read_text(tree: Tree, path: str, flaws: list[str]) -> str:
    """A file that ought to be UTF-8. A guess at its encoding is added to `flaws`."""
    data = tree.read(path, limits.METADATA_BYTES)
    if evident_encoding(data):
        return decode_text(data)
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        flaws.append(f"byte {error.start} is not UTF-8, so the file was read as Windows-1252")
        return decode_legacy(data)


def resolve_path(folder: str, reference: str) -> str | None:
    """`reference` as a path from the package's top; None if it leads out of the package."""
    if reference.startswith("/"):
        return None
    parts = folder.split("/") if folder else []
    for part in reference.split("/"):
        if part == "..":
            if not parts:
                return None
            parts.pop()
        elif part not in ("", "."):
            parts.append(part)
    return "/".join(parts)
