"""Giving one root the segments that another has."""

from collections import Counter
from contextlib import suppress

from ...journal import files
from ...journal.chain import Part, files_allowed, in_gapless_order
from ...journal.files import Packed
from ...model.errors import MissingFileError
from .journal import Journal

_MOST_LOOKS = 3
_FEW_FILES = 2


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
    for group in in_gapless_order(parts, wanted):
        with source.fetched(group) as sound:
            if labels := wanted.intersection(x for file in sound for x in file.head.holds):
                _put(target, sound, labels)
                wanted -= labels
    for file in source.fetch_all(_snapshots(source, parts, target)):
        if file.head.holds.keys().isdisjoint(wanted):
            target.shelf.put(file)
    if not _can_wait(parts, target):
        target.catch_up()


def _can_wait(passed: list[Part], target: Journal) -> bool:
    """The next job reads a few new files anyway, but this one must if they are to be merged."""
    if len(passed) > _FEW_FILES:
        return False
    new = Counter(part.name.copy for part in passed)
    copies = len({*target.chain.copies, *new})
    # On a server, merging one job earlier would add a fifth to a quiet night's requests.
    return target.root.backend.remote or all(
        len(target.chain.of(copy).history) + number <= files_allowed(copies)
        for copy, number in new.items()
    )


def _put(target: Journal, sound: list[Packed], labels: set[str]) -> None:
    if whole := next((file for file in sound if file.head.holds.keys() == labels), None):
        return target.shelf.put(whole)
    merged = files.new_merged(sound, labels)
    with merged.data:
        target.shelf.put(merged)


def _snapshots(source: Journal, passed: list[Part], target: Journal) -> list[Part]:
    """A new replica is spared reading the whole past."""
    copies = {part.name.copy for part in passed} - set(target.chain.copies)
    return [part for copy in sorted(copies) if (part := source.chain.of(copy).snapshot)]
