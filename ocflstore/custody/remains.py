"""What still shows of removed files, where ocflstore cannot or must not clean it."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import chain

from ..catalogue.catalogue import Catalogue
from ..catalogue.database import unpacked
from ..catalogue.formats.opinions import clean_caches
from ..catalogue.reading import short_of
from ..commit.disk.workspace import work_folders
from ..deposit.uploads.folders import tokens_in
from ..deposit.uploads.pieces import STATE
from ..model.digests import digest_of
from ..model.display import count, few
from ..model.errors import MissingFileError, OcflStoreError, StorageError
from ..model.file_facts import FACTS_FILE
from ..model.findings import Finding
from ..model.inventory import INVENTORY, UPLOADS_FOLDER, Inventory
from ..model.material import is_commonplace
from ..model.paths import base_name, join
from ..model.text import evident_encoding
from ..model.versions import version_number
from ..root.drafts import Draft
from ..root.removals import read_record
from ..root.root import Root
from ..upkeep.recovery import tidy_up
from .clues import Clues

_METADATA = re.compile(
    r"\.(txt|xml|json|jsonl|jsonld|rdf|ttl|csv|tsv|md|html?|md5|sha\d+)$|manifest|sums$",
    re.IGNORECASE,
)
_ARCHIVE = re.compile(r"\.(zip|tar|tgz|gz|bz2|xz|7z|zst|iirds|robundle)$", re.IGNORECASE)
_OVERLAP = 4096


def _warning(code: str, message: str, path: str | None = None) -> Finding:
    return Finding(code, "warning", message, path)


def in_object(
    root: Root, path: str, head: Inventory, clues: Clues, made: Mapping[str, bytes]
) -> Iterator[Finding]:
    """`made` is new content by digest, which a dry run has not stored."""
    if any(clues.are_in(data.decode()) for data in made.values()):
        yield _warning("still-named", "a preserved link leads to an erased file", FACTS_FILE)
    for version in head.versions:
        if clues.are_in(head.info(version).message or ""):
            yield _warning("still-named", f"the message of {version} names an erased file")
    if clues.are_in(head.id):
        yield _warning("still-named", "the object's identifier names an erased file")
    if any(clues.are_in(line.reason or "") for line in read_record(root.backend, head.id).lines):
        yield _warning("still-named", "an earlier reason in the removal record names the file")
    states = chain.from_iterable(head.state(version).items() for version in head.versions)
    names = {
        head.content[digest]: name for name, digest in sorted(set(states)) if digest not in made
    }
    files = {place: name for place, name in names.items() if _METADATA.search(base_name(name))}
    for folder in ("logs", "extensions"):
        listed = (e for e in root.backend.walk(join(path, folder)) if e.kind == "file")
        files |= {f"{folder}/{entry.path}": f"{folder}/{entry.path}" for entry in listed}
    for place, name in sorted(files.items()):
        try:
            if _mentions(root, join(path, place), clues):
                yield _warning("still-named", "this file names an erased one, or its digest", name)
        except (StorageError, MissingFileError) as error:
            yield _warning("remains-unknown", f"this file was not searched: {error}", name)
    if archives := sorted(name for name in names.values() if _ARCHIVE.search(name)):
        message = f"{count(len(archives), 'archive')} in the object may hold a copy, such as this"
        yield _warning("remains-unknown", message, archives[0])


def _mentions(root: Root, file: str, clues: Clues) -> bool:
    tail, encoding = "", None
    for chunk in root.backend.chunks(file):
        encoding = encoding or evident_encoding(chunk) or "utf-8"
        if clues.are_in(text := tail + chunk.decode(encoding, "replace")):
            return True
        tail = text[-_OVERLAP:]
    return False


def in_strays(root: Root, path: str, known: Collection[str]) -> Iterator[Finding]:
    """An editor's spare copy beside the erased file is in no manifest. `known` is what is."""
    for entry in root.backend.walk(path):
        folder, _, rest = entry.path.partition("/")
        is_ours = (rest if version_number(folder) else entry.path).startswith((INVENTORY, "0="))
        is_searched = folder in ("logs", "extensions")
        if entry.kind != "folder" and not (is_ours or is_searched or entry.path in known):
            yield _warning("remains-unknown", "this stray file may be a copy", entry.path)


def _in_other_objects(
    root: Root, object_id: str, digests: Collection[str], *, save: bool
) -> list[Finding]:
    """With `save`, this also rids the catalogue of what has been erased."""
    query = """SELECT DISTINCT o.id FROM files f JOIN objects o ON o.number = f.object
        WHERE f.short = ? AND f.digest = ?"""
    findings = []
    with Catalogue(root) as catalogue:
        with suppress(OcflStoreError):
            catalogue.refresh_one(object_id)
        try:
            catalogue.refresh()
            keys = [(short_of(digest), bytes.fromhex(digest)) for digest in digests]
            rows = catalogue.ask(lambda db: {row for key in keys for row in db.execute(query, key)})
            for other in sorted({unpacked(row[0]) for row in rows} - {object_id}):
                findings.append(_warning("same-bytes", f"the object {other!r} has the same bytes"))
            catalogue.raise_if_incomplete()
        except OcflStoreError as error:
            findings.append(_warning("remains-unknown", f"not every object was searched: {error}"))
        for file in clean_caches(catalogue) if save else ():
            findings.append(_warning("not-cleaned", f"delete {file}, which is in use"))
    return findings


def _in_unfinished_writes(root: Root, *, may_clear: bool) -> Iterator[Finding]:
    """No inventory tells what a writer has staged, and a dead one's would stay until 'recover'."""
    backend = root.backend
    try:
        if may_clear and backend.has_folders:
            tidy_up(root)
        left = [
            backend.describe(join(folder, entry.path))
            for folder in work_folders(backend)
            for entry in backend.entries(folder)
            if entry.kind == "folder" or not backend.has_folders
        ]
    except OcflStoreError as error:
        yield _warning("remains-unknown", f"unfinished writes were not looked for: {error}")
        return
    if left:
        message = (
            f"a write is unfinished, or a reader has a removed file open, so {few(left)} may hold "
            "or lead to a copy; run 'recover' once they have ended"
        )
        yield _warning("remains-unknown", message)


def in_uploads(root: Root) -> Iterator[Finding]:
    """No upload has a name or a digest yet, so any of them may be the removed file."""
    backend, place = root.backend, f"{UPLOADS_FOLDER}/"
    try:
        if tokens := tokens_in(backend):
            message = (
                f"the root has {count(len(tokens), 'unfinished upload')}, which may hold a copy; "
                "'recover --uploads-after 0s' removes all of them"
            )
            yield _warning("remains-unknown", message, UPLOADS_FOLDER)
    except OcflStoreError as error:
        yield _warning("remains-unknown", f"uploads were not looked for: {error}")
    with suppress(StorageError):  # The look for the object's own old versions says so.
        kept = backend.versioning.old_versions(place) if backend.versioning else ()
        if any(old.is_deleted and base_name(old.path) != STATE for old in kept):
            message = (
                f"the storage keeps old versions of uploads below {backend.describe(place)}, which "
                "may hold a copy until they are deleted there or a lifecycle rule expires them"
            )
            yield _warning("remains-unknown", message, UPLOADS_FOLDER)


def elsewhere(root: Root, object_id: str, digests: Collection[str], *, save: bool) -> list[Finding]:
    """Where else in the root these bytes are. With `save`, what can be cleaned is."""
    others = _in_other_objects(root, object_id, digests, save=save)
    return [*others, *_in_unfinished_writes(root, may_clear=save), *in_uploads(root)]


def telling_digests(root: Root, object_id: str) -> set[str]:
    """The digests of an object's and its draft's content, without what many objects have."""
    found: set[str] = set()
    with suppress(OcflStoreError):  # a damaged object can be purged too
        path, inventory = root.read(object_id)
        drafted = Draft(root.backend, path, inventory).unverified or inventory
        content = inventory.content | drafted.content
        found = {digest for digest, place in content.items() if not is_commonplace(place)}
        found.discard(digest_of(inventory.algorithm, b""))
    return found
