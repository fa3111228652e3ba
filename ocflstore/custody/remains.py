"""What still shows of removed files, where ocflstore cannot or must not clean it."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from urllib.parse import quote

from ..backends.base import ConditionalBackend, MissingFileError
from ..catalogue.catalogue import Catalogue
from ..catalogue.database import unpacked
from ..catalogue.reading import short_of
from ..model.display import count, size
from ..model.errors import OcflStoreError, StorageError
from ..model.file_facts import FACTS_FILE
from ..model.findings import Finding
from ..model.inventory import INVENTORY, WORK_FOLDER, Inventory
from ..model.paths import base_name, join
from ..model.text import evident_encoding
from ..model.versions import version_number
from ..root.removals import read_record
from ..root.root import Root
from ..root.work_files import work_key

_METADATA = re.compile(
    r"\.(txt|xml|json|jsonl|jsonld|rdf|ttl|csv|tsv|md|html?|md5|sha\d+)$|manifest|sums$",
    re.IGNORECASE,
)
_ARCHIVE = re.compile(r"\.(zip|tar|tgz|gz|bz2|xz|7z|zst|iirds|robundle)$", re.IGNORECASE)
_OVERLAP = 4096


class Clues:
    """The names and digests of erased files, as a text might hold them."""

    def __init__(self, names: Collection[str], digests: Collection[str]) -> None:
        spellings = sorted(
            {*names, *(quote(name, errors="replace") for name in names)}, key=len, reverse=True
        )
        self._names = re.compile(
            rf"(?<![\w.-])({'|'.join(map(re.escape, spellings)) or '(?!)'})(?![\w-])",
            re.IGNORECASE,
        )
        self._digests = set(digests)

    def are_in(self, text: str) -> bool:
        words = re.findall("[0-9a-f]{32,}", text.lower())
        return bool(self._names.search(text)) or not self._digests.isdisjoint(words)

    def struck_from(self, reason: str | None) -> str | None:
        """A reason is kept for good. A name like `a` is taken for the word that it also is."""

        def struck(match: re.Match[str]) -> str:
            is_word = len(match[0]) < 4 and match[0].isalpha()
            return match[0] if is_word else "[erased]"

        text = self._names.sub(struck, reason or "")
        return re.sub("[0-9a-fA-F]{32,}", lambda m: "[erased]" if self.are_in(m[0]) else m[0], text)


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


def in_other_objects(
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
        if save and not catalogue.compact():
            findings.append(_warning("not-cleaned", f"delete {catalogue.file}, which is in use"))
    return findings


def count_in_bucket(
    root: Root, path: str, places: Collection[str] | None
) -> tuple[int | None, list[Finding]]:
    """In a versioned bucket, which every locked one is, a delete only hides a file."""
    backend = root.backend
    if not isinstance(backend, ConditionalBackend):
        return 0, []
    try:
        kept = backend.old_versions(f"{path}/")
        start = len(path) + 1
        sizes = Counter(e.size for e in kept if places is None or e.path[start:] in places)
    except StorageError as error:
        message = f"if the bucket keeps old versions, the files remain; that is unknown: {error}"
        return None, [_warning("remains-unknown", message)]
    if not sizes:
        return 0, []
    amount = size(sum(length * times for length, times in sizes.items()))
    claims = backend.describe(f"{WORK_FOLDER}/{work_key(path)}")
    message = (
        f"the bucket is versioned, and still keeps {count(sizes.total(), 'old version')} of the "
        f"files ({amount}) below {backend.describe(path)}/, and old inventories there and in old "
        f"versions of {claims}.*; they remain until they are deleted there or a lifecycle rule "
        "expires them, which Object Lock may put off"
    )
    return sizes.total(), [_warning("versions-remain", message)]


def in_bucket(root: Root, path: str, places: Collection[str] | None) -> list[Finding]:
    return count_in_bucket(root, path, places)[1]
