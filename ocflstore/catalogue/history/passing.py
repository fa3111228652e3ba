"""Giving one root the segments that another has."""

from contextlib import suppress

from ...backends.files import MissingFileError
from ...journal import files
from ...journal.chain import Part
from ...journal.files import Packed
from .journal import Journal

_MOST_LOOKS = 3


def pass_segments(source: Journal, target: Journal) -> None:
    """A target without a journal gets none."""
    if not target.may_write():
        return
    for _ in range(_MOST_LOOKS):
        with suppress(MissingFileError):
            return _pass(source, target)
        source.catch_up()  # Another run has compacted it meanwhile.


def lacking(source: Journal, target: Journal) -> set[str]:
    in_root = {x for part in target.chain.history if not part.is_local for x in part.head.holds}
    return source.chain.held - in_root


def _pass(source: Journal, target: Journal) -> None:
    wanted = lacking(source, target)
    parts = [part for part in source.chain.history if wanted.intersection(part.head.holds)]
    # The oldest go first, so that a run which is killed leaves no gap.
    parts.sort(key=lambda part: min(part.head.holds))
    for file in source.fetch_all(parts):
        if labels := wanted.intersection(file.head.holds):
            _put(target, file, labels)
            wanted -= labels
    for file in source.fetch_all(_snapshots(source, parts, target)):
        if file.head.holds.keys().isdisjoint(wanted):
            target.shelf.put(file)
    if parts:
        target.catch_up()


def _put(target: Journal, file: Packed, labels: set[str]) -> None:
    if labels == file.head.holds.keys():
        return target.shelf.put(file)
    merged = files.new_merged([file], labels)
    with merged.data:
        target.shelf.put(merged)


def _snapshots(source: Journal, passed: list[Part], target: Journal) -> list[Part]:
    """A new replica is spared reading the whole past."""
    copies = {part.name.copy for part in passed} - set(target.chain.copies)
    return [part for copy in sorted(copies) if (part := source.chain.of(copy).snapshot)]
