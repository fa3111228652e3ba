"""Warnings about a source that has more in it, or less, than was probably meant."""

import re
from collections.abc import Collection, Iterator

from ..model.findings import Finding
from ..model.near_misses import missed, near_misses
from ..model.paths import base_name
from ..model.patterns import Patterns, is_about_source
from ..transfer.trees.sources import OpenSource
from .inspection import Inspection

UNFINISHED_ENDINGS = (".part", ".partial", ".filepart", ".crdownload")
UNUSED_PATTERN = "exclude-unused"
_ALL_ENDINGS = (*UNFINISHED_ENDINGS, ".opdownload", ".!ut", ".!qb", ".aria2")
# rsync writes to `.NAME.` and six random characters. `.env.local.backup` is no such name.
_OF_RSYNC = re.compile(r"\..+\.\w+\.(?=.*[a-z])(?=.+[A-Z])[A-Za-z0-9]{6}")


def is_unfinished(name: str) -> bool:
    return name.lower().endswith(_ALL_ENDINGS) or bool(_OF_RSYNC.fullmatch(name))


def about_unfinished(paths: Collection[str], checked: Collection[str]) -> Iterator[Finding]:
    """A file whose checksum the sender has stated was meant to have its name."""
    message = "by its name this file is still being transferred, or its transfer broke off"
    for path in paths:
        if is_unfinished(base_name(path)) and path not in checked:
            yield Finding("unfinished-file", "warning", message, path)


def about_patterns(inspection: Inspection) -> Iterator[Finding]:
    source = inspection.source
    patterns = source.excluded
    if not patterns:
        return
    outer_names = {source.label, source.tree.name, base_name(inspection.prefix)}
    misses = near_misses(patterns, source.tree.files.keys(), outer_names)
    for text in patterns.unmatched:
        if finding := _out_of_reach(text, source, inspection):
            misses[text] = finding
        elif text not in misses:
            yield Finding(UNUSED_PATTERN, "warning", f"nothing was left out by {text!r}")
    yield from misses.values()


def _out_of_reach(text: str, source: OpenSource, inspection: Inspection) -> Finding | None:
    """Patterns choose among what a folder or an unpacked archive holds, and nothing else."""
    if source.archive is None:
        for archive in inspection.package.archives:
            if paths := Patterns([text]).matching(archive.files):
                reason = "it is in an archive; --unpack of that one file would leave it out"
                return missed(text, reason, f"{archive.file_name}/{min(paths)}")
    is_whole = source.archive is None and is_about_source(text, source.excluded.places)
    if is_whole or (source.is_list and Patterns([text]).matching(source.tree.files)):
        return missed(text, "it is the source itself", source.printable_label)
    return None
