"""Which of the source's files each row of a list is about."""

import math
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import permutations, product
from typing import NamedTuple
from unicodedata import normalize

from ...model.file_facts import true_paths
from ...model.paths import join
from ...model.text import decode_legacy
from ...transfer.trees.tree import Tree
from .lists import ListRow

_CODE_PAGES = ("cp850", "cp437", "cp1250", "cp1251", "cp866", "mac-roman", "cp932", "gbk")
_SAMPLE = 200


def _parts(name: str) -> list[str]:
    return [part for part in re.split(r"[/\\]", name) if part not in ("", ".")]


def loose(name: str) -> str:
    """The same for names that differ only in their slashes, spaces, letter case or Unicode form."""
    return normalize("NFC", "/".join(_parts(name.strip()))).casefold().replace("\xa0", " ")


class Index:
    """Finds a file by its exact path, or else by the only one that is spelled nearly so."""

    def __init__(self, tree: Tree) -> None:
        links = [path for path, facts in tree.facts.items() if facts.kind == "link"]
        self._paths = {*tree.files, *links}
        self._near = defaultdict(set)
        true = true_paths(tree.facts, self._paths)
        for path in self._paths:
            self._near[loose(path)].add(path)
        for path, raw in true.items():
            self._near[loose(decode_legacy(raw.encode(errors="surrogateescape")))].add(path)

    def find(self, name: str) -> str | None:
        short = "/".join(_parts(name))
        for exact in (name.removeprefix("./"), short):
            if exact in self._paths:
                return exact
        spellings = [short]
        if not short.isascii():  # The list may have been read in the wrong code page.
            for page in _CODE_PAGES:
                with suppress(UnicodeError):
                    spellings.append(short.encode("cp1252").decode(page))
        found = next((self._near[key] for key in map(loose, spellings) if key in self._near), set())
        return next(iter(found)) if len(found) == 1 else None


class _PathColumns(NamedTuple):
    """One way to get a path out of a row."""

    cells: tuple[int, ...]
    depth: int = 0
    """How many of the sender's own folders lead to the source."""
    start: str = ""
    """The folder of the source at which the rest begins."""

    def path_in(self, row: ListRow) -> str:
        name = "/".join(row.names[at] for at in self.cells if at < len(row.names) and row.names[at])
        if not (self.depth or self.start):
            return name
        return posixpath.normpath(join(self.start, *_parts(name)[self.depth :]))


def _readings(sample: Sequence[ListRow], starts: Sequence[str]) -> Iterator[_PathColumns]:
    columns = range(min(max(len(row.names) for row in sample), 12))
    for cells in (*((at,) for at in columns), *permutations(columns, 2)):
        folders = [_parts(_PathColumns(cells).path_in(row).casefold())[:-1] for row in sample]
        # Only folders that all the paths share can be the sender's own.
        shared = os.path.commonprefix(folders)  # noqa: RUF071 (of lists)
        for depth, start in product(range(len(shared) + 1), starts):
            yield _PathColumns(cells, depth, start)


def resolved(
    rows: Sequence[ListRow], index: Index, starts: Sequence[str] = ("",)
) -> Iterator[tuple[ListRow, str, str | None]]:
    """Each row with the path that it states, and the file that has it, if any.

    The paths begin at one of `starts`. The reading that finds the most files is taken for all rows.
    """
    sample = rows[:: math.ceil(len(rows) / _SAMPLE)]
    last_cell = min(max(1, *(len(row.names) for row in sample)), 12) - 1
    best, most = _PathColumns((last_cell,), 0, starts[0]), 0
    for reading in _readings(sample, starts):
        found = {index.find(reading.path_in(row)) for row in sample} - {None}
        if len(found) > most:
            best, most = reading, len(found)
        if most == len(sample):
            break
    for row in rows:
        name = best.path_in(row)
        yield row, "/".join(_parts(name)), index.find(name)
