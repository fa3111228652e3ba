"""Finding objects, folders and files by any part of their names, with the exact hits first."""

import heapq
import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from itertools import groupby
from operator import itemgetter
from typing import Any, Generic, NamedTuple, TypeVar

from ..model.errors import UsageError
from ..model.paths import ancestors, base_name, parent
from .answers import FoundFile, ObjectSummary
from .catalogue import Catalogue
from .database import packed, unpacked
from .formats.opinions import Opinions, extension_of
from .formats.siegfried import installed_version
from .questions import Condition, Criteria, add_functions, conditions_of, file_of, summary_of
from .reading import bare

T = TypeVar("T")

_LONGEST = 4096
_TEXT = "CAST(f.path AS TEXT)"
_PATH = f"ifnull(f.bare, lower({_TEXT}))"
_FOLDER = "rtrim({0}, replace({0}, '/', ''))"
_NAME = f"iif(f.bare IS NULL, f.name, substr(f.bare, length({_FOLDER.format('f.bare')}) + 1))"
# This is the quickest test, and spares most rows the others.
_IS_IN_PATH = f"ifnull(f.bare, {_TEXT}) LIKE ? ESCAPE '\\'"
_ID = "iif(length(id) = length(CAST(id AS TEXT)), lower(CAST(id AS TEXT)), bare(id))"
_FILES = "files f CROSS JOIN objects o ON o.number = f.object"
_IS_OF_FORMAT = """f.digest IN (SELECT digest FROM wanted) AND EXISTS (
    SELECT 1 FROM wanted WHERE digest = f.digest AND extension = extension_of(f.name))"""


class Search(NamedTuple):
    text: str
    has_old_versions: bool = False
    format: str | None = None
    """A PUID, or `unknown`. Only files have one."""
    skip: int = 0
    limit: int = 50

    @property
    def part(self) -> str:
        return bare(self.text.strip())

    @property
    def pattern(self) -> str:
        return "%" + re.sub(r"[%_\\]", r"\\\g<0>", self.part.strip("/")) + "%"

    @property
    def versions(self) -> str:
        return "1" if self.has_old_versions else "f.last = o.versions"


class Hits(NamedTuple, Generic[T]):
    """One page of one kind."""

    page: list[T]
    total: int
    has_exact: bool


class FoundFolder(NamedTuple):
    id: str
    path: str
    version: str
    """The last one that has it."""


class Results(NamedTuple):
    objects: Hits[ObjectSummary]
    folders: Hits[FoundFolder]
    files: Hits[FoundFile]

    def ids(self) -> Iterator[str]:
        pages = (self.objects.page, self.folders.page, self.files.page)
        return (hit.id for page in pages for hit in page)


def page_of(ranked: Iterable[tuple[bool, T]], search: Search) -> Hits[T]:
    """Each hit comes after whether it is only a partial one."""
    total = 0

    def counted() -> Iterator[tuple[bool, T]]:
        nonlocal total
        for item in ranked:
            total += 1
            yield item

    first = heapq.nsmallest(search.skip + search.limit, counted())
    return Hits([hit for _, hit in first[search.skip :]], total, bool(first) and not first[0][0])


def look_for(catalogue: Catalogue, search: Search) -> Results:
    if len(search.text) > _LONGEST:
        raise UsageError(f"a search takes at most {_LONGEST:,} characters")

    def results(db: sqlite3.Connection) -> Results:
        add_functions(db)
        db.create_function("bare", 1, lambda text: bare(unpacked(text)))
        nothing: Hits[Any] = Hits([], 0, False)
        if search.format:
            _note_contents(db, catalogue, search.format)
            return Results(nothing, nothing, _files(db, search))
        if not search.part:
            return Results(nothing, nothing, nothing)
        return Results(
            _objects(db, search), page_of(_folders(db, search), search), _files(db, search)
        )

    return catalogue.ask(results)


def _note_contents(db: sqlite3.Connection, catalogue: Catalogue, puid: str) -> None:
    db.create_function("extension_of", 1, extension_of)
    db.execute("CREATE TEMP TABLE wanted (digest, extension, PRIMARY KEY (digest, extension))")
    with Opinions(catalogue.root, installed_version()) as opinions, db:
        contents = opinions.contents_of(None if puid == "unknown" else puid)
        db.execute("BEGIN DEFERRED")  # The catalogue itself is not written, and needs no lock.
        db.executemany("INSERT INTO wanted VALUES (?, ?)", contents)


def _hits(
    db: sqlite3.Connection,
    search: Search,
    query: Condition,
    count: Condition,
    hit_of: Callable[[tuple[Any, ...]], T],
) -> Hits[T]:
    """The first column of the `query` says whether a hit is exact."""
    rows = db.execute(f"{query[0]} LIMIT ? OFFSET ?", [*query[1], search.limit, search.skip])
    page = rows.fetchall()
    is_all = not search.skip and len(page) < search.limit
    total = len(page) if is_all else db.execute(*count).fetchall()[0][0]
    return Hits([hit_of(row[1:]) for row in page], total, bool(page and page[0][0]))


def _objects(db: sqlite3.Connection, search: Search) -> Hits[ObjectSummary]:
    source, part = f"FROM objects WHERE id NOT NULL AND instr({_ID}, ?)", search.part
    query = f"""SELECT {_ID} = ?, id, head, modified, files, bytes {source}
        ORDER BY id != ?, 1 DESC, id"""
    values = [part, part, packed(search.text.strip())]
    return _hits(db, search, (query, values), (f"SELECT count(*) {source}", [part]), summary_of)


def _folders(db: sqlite3.Connection, search: Search) -> Iterator[tuple[bool, FoundFolder]]:
    if not (part := search.part.strip("/")):
        return
    query = f"""SELECT id, folder, v.name FROM (
            SELECT o.id, f.object, CAST({_FOLDER.format(_TEXT)} AS BLOB) AS folder,
                max(f.last) AS last
            FROM {_FILES} WHERE {_IS_IN_PATH} AND instr({_FOLDER.format(_PATH)}, ?)
            AND {search.versions} GROUP BY f.object, folder
        ) h JOIN versions v ON v.object = h.object AND v.number = h.last
        ORDER BY h.object, h.last"""
    matching = lru_cache(10_000)(partial(_folders_with, part))
    for object_id, rows in groupby(db.execute(query, [search.pattern, part]), itemgetter(0)):
        versions = {hit: version for _, folder, version in rows for hit in matching(folder)}
        for (is_partial, path), version in versions.items():
            yield is_partial, FoundFolder(unpacked(object_id), path, version)


def _folders_with(part: str, folder: bytes) -> list[tuple[bool, str]]:
    """This folder and those above it, if their own names complete the match."""
    path, found = unpacked(folder).rstrip("/"), []
    for each in (path, *ancestors(path)):
        whole, name = bare(each), bare(base_name(each))
        if part in name or ("/" in part and part in whole and part not in parent(whole)):
            found.append((part not in (name, whole), each))
    return found


def _files(db: sqlite3.Connection, search: Search) -> Hits[FoundFile]:
    (is_hit, values), (is_exact, exact_values) = _file_conditions(search)
    where = f"({is_hit}) AND {search.versions} AND {_IS_OF_FORMAT if search.format else 1}"
    query = f"""SELECT {is_exact}, o.id,
            (SELECT name FROM versions WHERE object = f.object AND number = f.last),
            f.path, f.digest, f.size,
            (SELECT name FROM versions WHERE object = f.object AND number = f.first)
        FROM {_FILES} WHERE {where} ORDER BY 1 DESC, o.id, f.path, f.last DESC"""
    count = f"SELECT count(*) FROM {_FILES} WHERE {where}"
    return _hits(db, search, (query, exact_values + values), (count, values), file_of)


def _file_conditions(search: Search) -> tuple[Condition, Condition]:
    """What makes a file a hit, and what makes it an exact one."""
    text, part = search.text.strip(), search.part.removeprefix("./").lstrip("/")
    if not text:
        return ("1", []), ("0", [])
    subject = _PATH if "/" in part else _NAME
    pattern = search._replace(text=part).pattern
    hits: list[Condition] = [(f"{_IS_IN_PATH} AND instr({subject}, ?)", [pattern, part])]
    exact: list[Condition] = [(f"{subject} = ?", [part])]
    is_of_object, ids = next(conditions_of(Criteria(id=text)))
    hits.append((f"f.object IN (SELECT number FROM objects o WHERE {is_of_object})", ids))
    if re.search(r"[*?[]", text):
        hits += conditions_of(Criteria(glob=text))
        # This ignores accents. SQLite reads brackets and slashes in another way than we do.
        if not re.search(r"[/[]", part):
            hits.append((f"{_NAME} GLOB ?", [part]))
    if re.fullmatch(r"(\w+:)?[0-9a-fA-F]{8,128}", text):
        hits += (has_digest := list(conditions_of(Criteria(digest=text))))
        exact += has_digest
    return _any_of(hits), _any_of(exact)


def _any_of(conditions: list[Condition]) -> Condition:
    text = " OR ".join(f"({each})" for each, _ in conditions)
    return text, [value for _, values in conditions for value in values]
