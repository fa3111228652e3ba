"""Holding a source against the checksums that its sender has listed."""

import os
import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import permutations
from unicodedata import normalize

from ..model.digests import Digests
from ..model.display import count
from ..model.errors import RefusedError
from ..model.file_facts import true_paths
from ..model.findings import Finding, passes
from ..model.paths import base_name, parent
from ..model.text import decode_legacy
from ..transfer.trees.tree import Tree
from .checksum_lists import Row, read_checksums

_CODE_PAGES = ("cp850", "cp437", "cp1250", "cp1251", "cp866", "mac-roman", "cp932", "gbk")
_SAMPLE = 200


def _parts(name: str) -> list[str]:
    return [part for part in re.split(r"[/\\]", name) if part not in ("", ".")]


def _loose(name: str) -> str:
    return normalize("NFC", "/".join(_parts(name.strip()))).casefold()


class _Index:
    """Finds a file by its exact path, or else by the only one that is spelled nearly so."""

    def __init__(self, tree: Tree) -> None:
        links = [path for path, facts in tree.facts.items() if facts.kind == "link"]
        self._paths = {*tree.files, *links}
        self._near = defaultdict(set)
        true = true_paths(tree.facts, self._paths)
        for path in self._paths:
            self._near[_loose(path)].add(path)
        for path, raw in true.items():
            self._near[_loose(decode_legacy(raw.encode(errors="surrogateescape")))].add(path)

    def find(self, name: str, depth: int) -> str | None:
        """Without the first `depth` folders of `name`."""
        short = "/".join(_parts(name)[depth:])
        for exact in (name.removeprefix("./"), short) if not depth else (short,):
            if exact in self._paths:
                return exact
        spellings = [short]
        for page in () if short.isascii() else _CODE_PAGES:
            with suppress(UnicodeError):
                spellings.append(short.encode("cp1252").decode(page))
        found = next(
            (self._near[key] for key in map(_loose, spellings) if key in self._near), set()
        )
        return next(iter(found)) if len(found) == 1 else None


def _namer(rows: list[Row], index: _Index) -> tuple[Callable[[Row], str], int]:
    """Which cells are a row's path, and how many folders of the sender's lead to the source."""
    sample = rows[:: -(-len(rows) // _SAMPLE)]
    columns = range(min(max(len(row.names) for row in sample), 12))

    def name_in(row: Row, cells: tuple[int, ...]) -> str:
        return "/".join(row.names[at] for at in cells if at < len(row.names) and row.names[at])

    best: tuple[int, tuple[int, ...], int] = (0, (len(columns) - 1,), 0)
    for cells in (*((at,) for at in columns), *permutations(columns, 2)):
        names = [_parts(name_in(row, cells)) for row in sample]
        # Only folders that all the paths share can be the sender's own.
        shared = os.path.commonprefix([[part.casefold() for part in n[:-1]] for n in names])  # noqa: RUF071 (of lists)
        for depth in range(len(shared) + 1):
            found = {index.find(name_in(row, cells), depth) for row in sample} - {None}
            best = (len(found), cells, depth) if len(found) > best[0] else best
    return lambda row: name_in(row, best[1]), best[2]


class Checksums:
    def __init__(
        self,
        file: str | os.PathLike[str],
        tree: Tree,
        excluded: Callable[[str], bool],
        is_file: bool,
    ) -> None:
        """With `is_file`, the source is one file, which may have had any name."""
        rows, index = read_checksums(file), _Index(tree)
        self._file = os.fspath(file)
        self._stated: dict[str, set[tuple[str, str]]] = defaultdict(set)
        self._findings: list[Finding] = []
        name_of, depth = _namer(rows, index)
        for row in rows:
            name = name_of(row)
            is_only = (is_file and len(rows) == 1) or (not name and len(tree.files) == 1)
            path = min(tree.files) if is_only else index.find(name, depth)
            shown = "/".join(_parts(name)[depth:])
            if path and path in tree.facts and (target := tree.facts[path].target):
                # The sender's tool has followed the link.
                aim = posixpath.normpath(posixpath.join(parent(path), target))
                path = aim if aim in tree.files else path
            if path in tree.files:
                self._stated[path or ""].update(row.digests)
            elif path:
                message = (
                    "this is listed, but is a link to no file of the source, and was not checked"
                )
                self._findings.append(Finding("checksum-skipped", "warning", message, path))
            elif excluded(shown):
                message = "this is listed, but is left out, and was not checked"
                self._findings.append(Finding("checksum-skipped", "note", message, shown))
            else:
                message = f"line {row.line} lists this file, but the source lacks it"
                self._findings.append(Finding("checksum-missing", "error", message, shown or "."))
        own = os.path.basename(self._file)
        # A list that was written into the folder that it describes has a wrong sum for itself.
        for path in [path for path in self._stated if self._is_itself(tree, path, own)]:
            del self._stated[path]
        self._findings += (
            Finding("checksum-unlisted", "warning", "the list has no checksum for this file", path)
            for path in sorted(tree.files.keys() - self._stated.keys())
            if not self._is_itself(tree, path, own)
        )
        self.wanted = {path: {name for name, _ in each} for path, each in self._stated.items()}
        """Algorithms by the source's paths."""

    def _is_itself(self, tree: Tree, path: str, own: str) -> bool:
        with suppress(OSError):
            is_alike = tree.on_disk and base_name(path) == own
            return is_alike and os.path.samefile(tree.local_file(path)[0], self._file)
        return False

    @property
    def algorithms(self) -> Collection[str]:
        return set().union(*self.wanted.values())

    def is_hopeless(self, strict: bool) -> bool:
        """Whether it is refused whatever the digests are, so that nothing need be staged."""
        return not passes(self._findings, strict)

    def _mismatches(self, digests: Callable[[str], Digests]) -> Iterator[Finding]:
        for path, stated in sorted(self._stated.items()):
            for algorithm, value in sorted(stated):
                if (found := digests(path)[algorithm]) != value:
                    message = f"its {algorithm} is {found}, but the list says {value}"
                    yield Finding("checksum-mismatch", "error", message, path)

    def judge(self, digests: Callable[[str], Digests], strict: bool) -> list[Finding]:
        """Raises with every finding, or returns the warnings."""
        findings = [*self._mismatches(digests), *self._findings]
        if passes(findings, strict):
            return findings
        codes = Counter(code for code, _ in {(f.code, f.path) for f in findings})
        words = {"mismatch": "different", "missing": "missing", "unlisted": "unlisted"}
        counts = ((codes[f"checksum-{code}"], word) for code, word in words.items())
        tally = ", ".join(f"{count(number, 'file')} {word}" for number, word in counts if number)
        message = f"the source does not match {self._file} ({tally}), so nothing was stored"
        raise RefusedError(message, findings=findings)
