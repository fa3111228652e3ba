"""Passing holds between two roots, in both directions, and mending their damaged lines.

Unlike a removal, a hold or a release is true of every copy at once, so each line is always due.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from ..commit.begin import changing
from ..commit.rewrite import change_shard
from ..model.errors import LayoutError, OcflStoreError, Setbacks
from ..model.findings import Finding
from ..model.hold import HOLD, parse_hold
from ..root.holds import HoldReader, damaged_line, history_at, is_shard, shard_of, shards
from ..root.record_index import RecordIndex
from ..root.removals import damaged_numbers, lines_of
from ..root.root import Root
from ..transfer.concurrency import ordered_map

_CHECK_END = len('{"check": "0123456789abcdef"')


@dataclass
class HoldExchange:
    changed: list[str] = field(default_factory=list)
    """The target's files that were changed."""
    damaged_in_source: list[Finding] = field(default_factory=list)
    damaged_in_target: list[Finding] = field(default_factory=list)
    """The damaged lines that could not be mended."""
    untold: str | None = None
    """Why the source could not be given holds that it lacks."""


class _Needs(NamedTuple):
    """What one root's file needs."""

    new: list[str]
    mended: list[str]
    """The damaged texts that can go."""
    damaged: list[int]
    """The numbers of those that cannot."""


def exchange(
    source: Root,
    target: Root,
    ids: Collection[str] | None,
    *,
    dry_run: bool,
    listed: list[str] | None = None,
) -> HoldExchange:
    """With `ids`, only the lines of their lineages pass. The source may be read-only.

    `listed` has the names of both roots' records, if the caller has just asked for them.
    """
    if listed is None:
        listed = [*shards(source.backend), *shards(target.backend)]
    done, setbacks = HoldExchange(), Setbacks()
    if not (files := set(filter(is_shard, listed))):
        return done
    reader = HoldReader(source.backend, target.backend)
    if ids is None:
        threads = max(source.reading_threads, target.reading_threads)
        texts = (text for pair in ordered_map(reader.texts, files, threads) for text in pair)
        lines = {line for text in texts for line in lines_of(text)}
    else:
        readings = [reader.about(name) for name in ids]
        files &= {shard for reading in readings for shard in reading.shards}
        lines = {line.text() for reading in readings for line in reading.holds.lines}
    aliases = _missing_aliases(source, target, reader, lines)
    for shard in sorted(files | aliases.keys()):
        theirs, ours = reader.texts(shard)
        for_target = _needs(ours, theirs, lines, aliases[shard])
        for_source = _needs(theirs, ours, lines, aliases[shard])
        if for_target.new or for_target.mended:
            done.changed.append(shard)
        if not dry_run:
            done.untold = _tell(source, shard, for_source) or done.untold
            try:
                _give(target, shard, for_target)
            except OcflStoreError as error:
                setbacks.add(shard, error)
        done.damaged_in_source += (damaged_line(shard, n) for n in for_source.damaged)
        done.damaged_in_target += (damaged_line(shard, n) for n in for_target.damaged)
    setbacks.raise_any("; the target may lack holds")
    return done


def _give(root: Root, shard: str, needs: _Needs) -> None:
    if needs.new or needs.mended:
        root.require_writable()
        change_shard(partial(changing, root.backend), shard, needs.new, needs.mended)


def _tell(source: Root, shard: str, needs: _Needs) -> str | None:
    """Returns the failure, if it has left the source without a hold."""
    try:
        _give(source, shard, needs)
    except OcflStoreError as error:
        if any(line and line.action == HOLD for line in map(parse_hold, needs.new)):
            return str(error)
    return None


def _missing_aliases(
    source: Root, target: Root, reader: HoldReader, lines: Collection[str]
) -> dict[str, list[str]]:
    """A replica gets an object under its new name long before it gets the renaming's line."""

    def histories(name: str) -> Iterator[set[str]]:
        for root in (source, target):
            with suppress(LayoutError):
                if path := root.locate(name):
                    yield history_at(root.backend, path)

    found: dict[str, list[str]] = defaultdict(list)
    records = [RecordIndex(root.backend) for root in (source, target)]
    if all(record.is_empty for record in records):
        return found
    for name in sorted({line.id for line in map(parse_hold, lines) if line}):
        if any(record.mentions(name) for record in records):
            for alias in reader.about(name).holds.missing_aliases(time.time(), histories):
                found[shard_of(alias.id)].append(alias.text())
    return found


def _sorted_out(text: str) -> tuple[list[str], dict[int, str]]:
    """The sound lines, and the damaged ones by their numbers."""
    numbered = dict(enumerate(lines_of(text), 1))
    damaged = {number: numbered.pop(number) for number in damaged_numbers(text, parse_hold)}
    return list(numbered.values()), damaged


def _needs(own: str, other: str, wanted: Collection[str], aliases: list[str]) -> _Needs:
    (sound, damaged), (offered, _) = _sorted_out(own), _sorted_out(other)
    present, offered = set(sound), [text for text in offered if text in wanted]
    new = [text for text in dict.fromkeys((*offered, *aliases)) if text not in present]
    mended = [text for text in damaged.values() if _is_remnant(text, [*sound, *new])]
    return _Needs(new, mended, [number for number, text in damaged.items() if text not in mended])


def _is_remnant(damaged: str, sound: list[str]) -> bool:
    """Whether it is what is left of some of these lines, with no room for another."""
    originals = [x for x in sound if x[:_CHECK_END] in damaged or x[_CHECK_END:] in damaged]
    room = sum(len(text) + 1 for text in originals)
    return damaged.count('"action"') <= len(originals) and len(damaged) <= room
