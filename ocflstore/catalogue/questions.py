"""Finding files, and listing objects and versions, across a whole root."""

import os
import re
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from ..model.digests import CONTENT_ALGORITHMS
from ..model.errors import UsageError
from ..model.versions import Moment, seconds_since
from ..root.root import Root
from .answers import FoundFile, LoggedVersion, ObjectSummary
from .catalogue import Catalogue
from .database import packed, unpacked
from .reading import folded, short_of


class Criteria(NamedTuple):
    """The keywords of `Store.find`."""

    glob: str | None = None
    id: str | None = None
    digest: str | None = None
    like: str | os.PathLike[str] | None = None
    larger: int | None = None
    since: Moment | None = None
    all_versions: bool = False


Condition = tuple[str, list[Any]]


def conditions_of(criteria: Criteria) -> Iterator[Condition]:
    """A name such as `scan [1].tif` is matched as it stands too, and not only as a pattern."""
    glob, object_id, digest, like, larger, since, _ = criteria
    if glob is not None:
        text = folded(glob).removeprefix("./")
        column = "folded(f.path)" if "/" in text else "f.name"
        if text.endswith("/"):
            text += "*"
        text = text.lstrip("/")
        if re.search(r"[*?[]", text):
            yield f"({column} GLOB ? OR {column} = ?)", [text.replace("[!", "[^"), text]
        else:
            yield f"f.name = ? AND {column} = ?", [text.rpartition("/")[2], text]
    if object_id is not None and re.search(r"[*?[]", object_id):
        yield "o.number IN (SELECT number FROM objects WHERE is_like(id, ?))", [packed(object_id)]
    elif object_id is not None:
        yield "o.id = ?", [packed(object_id)]
    if digest is not None:
        yield _by_digest(digest)
    if like is not None:
        digests = _digests_of(like)
        values = [*map(short_of, digests), *map(bytes.fromhex, digests)]
        yield "f.short IN (?, ?) AND f.digest IN (?, ?)", values
    if larger is not None:
        yield "f.size > ?", [min(larger, 2**63 - 1)]
    if since is not None:
        yield "arrival.time >= ?", [seconds_since(since)]


def _by_digest(typed: str) -> Condition:
    """Match a content digest or its beginning, or a whole digest of a fixity block."""
    digest = typed.strip().lower().rpartition(":")[2]
    if not re.fullmatch("[0-9a-f]{8,128}", digest):
        raise UsageError(f"{typed!r} is not a digest; give at least its first 8 hexadecimal digits")
    condition = """f.rowid IN (
        SELECT rowid FROM files WHERE short = ? AND hex(digest) GLOB ?
        UNION SELECT same.rowid FROM fixities x CROSS JOIN files same
        ON same.short = x.short AND same.digest = x.digest WHERE x.value = ?)"""
    return condition, [short_of(digest), f"{digest.upper()}*", digest]


def _digests_of(file: str | os.PathLike[str]) -> list[str]:
    from ..transfer.pipeline import Pipeline
    from ..transfer.trees.folder import FolderTree

    if os.path.isdir(file):
        raise UsageError(f"{file} is a folder; name one file")
    tree = FolderTree(file)
    return list(Pipeline(1).digest(tree.chunks(tree.name), CONTENT_ALGORITHMS).values())


def add_functions(db: sqlite3.Connection) -> None:
    def is_like(text: bytes | None, glob: bytes) -> bool:
        return text is not None and (text == glob or fnmatchcase(unpacked(text), unpacked(glob)))

    with suppress(sqlite3.OperationalError):
        db.execute("SELECT is_like(NULL, NULL)").fetchall()
        return  # they are there already, and cannot be replaced while a query is open
    db.create_function("folded", 1, lambda path: folded(unpacked(path)))
    db.create_function("is_like", 2, is_like)


def _files_query(criteria: Criteria) -> Condition:
    conditions = list(conditions_of(criteria))
    if not criteria.all_versions:
        conditions.append(("f.last = o.versions AND v.number = o.versions", []))
    query = f"""
        SELECT o.id, v.name, f.path, f.digest, f.size, arrival.name AS added
        FROM files f JOIN objects o ON o.number = f.object
        CROSS JOIN versions arrival ON arrival.object = f.object AND arrival.number = f.first
        CROSS JOIN versions v ON v.object = f.object AND v.number BETWEEN f.first AND f.last
        WHERE {" AND ".join(text for text, _ in conditions) or "1"}
        ORDER BY o.id, f.path, v.number"""
    return query, [value for _, given in conditions for value in given]


def file_of(row: tuple[Any, ...]) -> FoundFile:
    object_id, version, path, digest, size, added = row
    return FoundFile(unpacked(object_id), version, unpacked(path), digest.hex(), size, added)


def files_found(criteria: Criteria) -> Callable[[Catalogue], Iterator[FoundFile]]:
    """Bad criteria are refused at once, before any catalogue is asked."""
    query, values = _files_query(criteria)
    return lambda catalogue: map(file_of, catalogue.rows(query, values, add_functions))


SUMMARIES = "SELECT id, head, modified, files, bytes FROM objects WHERE id NOT NULL"


def summary_of(row: tuple[Any, ...]) -> ObjectSummary:
    object_id, head, modified, files, size = row
    return ObjectSummary(unpacked(object_id), head, unpacked(modified), files, size)


def summaries(root: Root, cached: bool) -> Iterator[ObjectSummary]:
    yield from map(summary_of, _answer(root, cached, f"{SUMMARIES} ORDER BY id", []))


VERSIONS = """
    SELECT o.id, v.name, v.created, v.message, v.user, v.address,
        o.is_mutable AND v.number = o.versions AS is_mutable
    FROM versions v JOIN objects o ON o.number = v.object"""


def logged(row: tuple[Any, ...]) -> LoggedVersion:
    """The version that a row of the query `VERSIONS` describes."""
    object_id, name, created, *texts, is_mutable = row
    message, user, address = (None if text is None else unpacked(text) for text in texts)
    return LoggedVersion(
        unpacked(object_id), name, unpacked(created), message, user, address, bool(is_mutable)
    )


def log(root: Root, since: Moment, cached: bool) -> Iterator[LoggedVersion]:
    query = f"{VERSIONS} WHERE v.time >= ? ORDER BY v.time, o.id, v.number"
    return map(logged, _answer(root, cached, query, [seconds_since(since)]))


def _answer(root: Root, cached: bool, query: str, values: list[Any]) -> Iterator[tuple[Any, ...]]:
    with Catalogue(root) as catalogue:
        catalogue.prepare(cached)
        yield from catalogue.rows(query, values, add_functions)
        catalogue.raise_if_incomplete()
