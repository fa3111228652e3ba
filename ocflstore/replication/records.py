"""Passing lines of the removal record from root to root, and mending damaged ones."""

import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import NamedTuple

from ..commit.begin import changing
from ..commit.rewrite import change_shard
from ..model.errors import OcflStoreError
from ..model.lineage import Lineage
from ..model.removal import RESTORATION, Removal, parse_removal
from ..root.record_index import RecordIndex
from ..root.removals import (
    is_shard,
    lines_of,
    lines_with,
    read_record,
    read_shard,
    record_files,
    shard_of,
)
from ..root.root import Root
from .hold_exchange import HoldExchange, exchange


def add_lines(root: Root, lines: Iterable[Removal]) -> None:
    """A renaming stands under both of its identifiers."""
    texts = defaultdict(list)
    for line in lines:
        for name in filter(None, (line.new_id, line.id)):
            texts[shard_of(name)].append(line.encode().decode())
    for shard, new in texts.items():
        change_shard(partial(changing, root.backend), shard, new)


class Difference(NamedTuple):
    """What sets apart two roots' files of the record that have the same name."""

    shard: str
    only_in_source: dict[Removal, str]
    """Each line with its text."""
    only_in_target: dict[Removal, str]
    mendable: dict[str, str]
    """The target's damaged texts, each with the source's text that it once was."""
    damaged_in_source: list[int]
    damaged_in_target: list[int]
    """The numbers of the damaged lines that cannot be mended."""


def differences(
    source: Root,
    target: Root,
    names: Collection[str] | None,
    files: tuple[list[str], list[str]] | None = None,
) -> Iterator[Difference]:
    """With `names`, only of the files that these identifiers belong in."""
    files = files or (record_files(source.backend), record_files(target.backend))
    theirs, ours = (set(filter(is_shard, each)) for each in files)
    wanted = theirs | ours if names is None else (theirs | ours) & set(map(shard_of, names))
    for shard in sorted(wanted):
        one = read_shard(source.backend, shard) if shard in theirs else ""
        two = read_shard(target.backend, shard) if shard in ours else ""
        if one != two:
            yield _difference(shard, lines_of(one), lines_of(two))


def _unshared(texts: list[str], others: list[str]) -> tuple[dict[Removal, str], dict[str, int]]:
    """The sound lines, and the numbers of the damaged ones."""
    sound, damaged = {}, {}
    shared = set(others)
    for number, text in enumerate(texts, 1):
        if text not in shared:
            if line := parse_removal(text):
                sound[line] = text
            else:
                damaged[text] = number
    return sound, damaged


def _difference(shard: str, source: list[str], target: list[str]) -> Difference:
    theirs, theirs_damaged = _unshared(source, target)
    ours, damaged = _unshared(target, source)
    # An earlier run may have brought the sound line already.
    sound = [text for text in source if parse_removal(text)] if damaged else []
    originals = {text: [each for each in sound if _is_remnant_of(text, each)] for text in damaged}
    mendable = {text: found[0] for text, found in originals.items() if len(found) == 1}
    return Difference(
        shard,
        {line: text for line, text in theirs.items() if line not in ours},
        {line: text for line, text in ours.items() if line not in theirs},
        mendable,
        list(theirs_damaged.values()),
        [number for text, number in damaged.items() if text not in mendable],
    )


def _is_remnant_of(damaged: str, text: str) -> bool:
    """Whether it is this line with one stretch changed or lost, and no more than this line."""
    start = len(os.path.commonprefix([damaged, text]))  # noqa: RUF071 (these are no paths)
    has_check = text[-len('"check": "0123456789abcdef"}') :] in damaged
    # Until both of its digests have been seen, it may be another removal of the same second.
    has_digests = start > text.find('"versions_before"') > 0
    is_one_line = damaged.count('"action"') <= 1 and len(damaged) < 2 * len(text)
    return (has_check or has_digests) and is_one_line


@dataclass
class Exchange:
    """What has passed between two records, and what still sets them apart."""

    changed: list[str] = field(default_factory=list)
    """The target's files of the record that were changed."""
    only_in_target: list[Removal] = field(default_factory=list)
    damaged_in_source: list[tuple[str, int]] = field(default_factory=list)
    damaged_in_target: list[tuple[str, int]] = field(default_factory=list)
    holds: HoldExchange = field(default_factory=HoldExchange)


def pass_lines(
    source: Root,
    target: Root,
    is_due: Callable[[Removal], bool],
    ids: Collection[str] | None,
    *,
    dry_run: bool,
) -> Exchange:
    """Give the target the lines that are due, and mend its damaged ones. Holds pass both ways.

    With `ids`, only the lines of their lineages are looked at. No takedown is passed on then,
    since an object that was not visited may have its bytes, and would count as kept on purpose.
    """
    files = record_files(source.backend), record_files(target.backend)
    holds = exchange(source, target, ids, dry_run=dry_run, listed=[*files[0], *files[1]])
    done = Exchange(list(holds.changed), holds=holds)
    names, unvisited = (None, set()) if ids is None else _lineages(source, target, set(ids))

    def is_wanted(line: Removal) -> bool:
        is_known_due = line.action == RESTORATION or not (line.is_takedown or line.id in unvisited)
        return names is None or (line.id in names and is_known_due)

    for each in differences(source, target, names, files):
        new = [text for x, text in each.only_in_source.items() if is_wanted(x) and is_due(x)]
        if new or each.mendable:
            done.changed.append(each.shard)
            if not dry_run:
                opened = partial(changing, target.backend)
                change_shard(opened, each.shard, [*each.mendable.values(), *new], each.mendable)
        done.only_in_target += (
            x for x in each.only_in_target if is_wanted(x) and shard_of(x.id) == each.shard
        )
        if names is None:
            done.damaged_in_source += ((each.shard, n) for n in each.damaged_in_source)
            done.damaged_in_target += ((each.shard, n) for n in each.damaged_in_target)
    return done


def _lineages(source: Root, target: Root, ids: set[str]) -> tuple[set[str], set[str]]:
    """All their names, and those of the lineages in which the target has an unvisited object."""
    names, unvisited = set(ids), set()
    for object_id in filter(RecordIndex(source.backend).mentions, ids):
        own = {record.id for record in read_record(source.backend, object_id).relatives()}
        names |= own
        if any(map(target.has, own - ids)):
            unvisited |= own
    return names, unvisited


def unheard(target: Root, done: Exchange) -> list[Removal]:
    """The takedowns and renamings in force that only the target has."""
    lines = [line for line in done.only_in_target if line.is_shared]
    in_force: set[Removal] = set()
    for shard, own in groupby(lines, lambda line: shard_of(line.id)):
        texts = lines_with(read_shard(target.backend, shard), f'"{RESTORATION}"')
        restorations = filter(None, map(parse_removal, texts))
        in_force.update(Lineage([*restorations, *own]).in_force)
    return [line for line in lines if line in in_force]


def tell_source(source: Root, done: Exchange, *, dry_run: bool) -> None:
    """Give the source the restorations that undo its own lines, if it may be written to."""

    def concerns_it(restoration: Removal) -> bool:
        lines = read_record(source.backend, restoration.id).lines
        return any(line.check in restoration.earlier for line in lines)

    restorations = [] if dry_run else Lineage(done.only_in_target).restorations
    with suppress(OcflStoreError):
        add_lines(source, filter(concerns_it, restorations))
