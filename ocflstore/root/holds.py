"""Reading the record of holds: plain files at the top of the root, sharded by identifier."""

import json
import re
import time
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ..backends.base import Backend
from ..model.display import shell_word
from ..model.errors import CorruptObjectError, HeldError
from ..model.findings import Finding
from ..model.hold import HoldLine, Holds, in_words, parse_hold
from ..model.paths import join
from ..model.removal import Removal, short
from ..model.versions import version_number
from . import removals
from .removals import any_stated_digest, lines_in, lines_of, lines_with, read_shard

PREFIX = f"{removals.PREFIX}holds-"
"""Release 1.1.0 neither reads such a file, nor copies it over a replica's as a document."""
_SHARD = re.compile(PREFIX + r"[0-9a-f]{2}\.jsonl")


def shard_of(object_id: str) -> str:
    return PREFIX + removals.shard_of(object_id).removeprefix(removals.PREFIX)


def is_shard(name: str) -> bool:
    return bool(_SHARD.fullmatch(name))


def shards(backend: Backend) -> list[str]:
    return sorted(e.path for e in backend.entries("", PREFIX) if is_shard(e.path))


def damaged_line(shard: str, number: int) -> Finding:
    message = (
        f"line {number} of the record of holds is damaged, so no object that belongs in this file "
        "can be removed; 'repair' restores it from a replica that has it, or else remove it, "
        "place or release that hold again, and run 'audit --accept-gaps'"
    )
    return Finding("record-damaged", "error", message, shard)


def damage_in(shard: str, text: str) -> list[Finding]:
    return [damaged_line(shard, number) for number in removals.damaged_numbers(text, parse_hold)]


def whole_record(backend: Backend) -> Iterator[HoldLine | Finding]:
    for shard in shards(backend):
        for number, text in enumerate(lines_of(read_shard(backend, shard)), 1):
            yield parse_hold(text) or damaged_line(shard, number)


def all_damage(backend: Backend, files: list[str]) -> Iterator[Finding]:
    for shard in filter(is_shard, files):
        yield from damage_in(shard, read_shard(backend, shard))


def history_at(backend: Backend, path: str) -> set[str]:
    """The `short` digests that the object's sidecars state. It may be damaged, or absent."""
    versions = (join(path, e.path) for e in backend.entries(path) if version_number(e.path))
    return {short(any_stated_digest(backend, folder)) for folder in (path, *versions)} - {""}


class Reading(NamedTuple):
    """What the records of some roots say about the holds in one lineage."""

    holds: Holds
    damage: tuple[Finding, ...]
    """Any of these lines may have been such a hold."""
    shards: frozenset[str]

    def on_object_at(self, backend: Backend, path: str, object_id: str) -> list[HoldLine]:
        now = time.time()
        if not self.holds.in_force(now):
            return []
        return self.holds.on(object_id, history_at(backend, path), now)

    def require_sound(self, consequence: str) -> None:
        if self.damage:
            message = f"the record of holds is damaged, {consequence}"
            raise CorruptObjectError(message, findings=self.damage)


class HoldReader:
    """It reads each file once, so a decision that must be current needs a new one."""

    def __init__(self, *backends: Backend) -> None:
        self._backends = backends
        self._texts: dict[str, list[str]] = {}

    def texts(self, shard: str) -> list[str]:
        """Each root's file of this name."""
        if shard not in self._texts:
            self._texts[shard] = [read_shard(backend, shard) for backend in self._backends]
        return self._texts[shard]

    def _removals_of(self, name: str) -> tuple[Removal, ...]:
        texts = zip(self._backends, self.texts(removals.shard_of(name)), strict=True)
        return lines_in(removals.record_in(backend, name, text) for backend, text in texts)

    def _holds_of(self, name: str) -> list[HoldLine]:
        quoted = json.dumps(name)
        texts = (line for text in self.texts(shard_of(name)) for line in lines_with(text, quoted))
        return [line for line in map(parse_hold, texts) if line and line.filed_under == name]

    def about(self, object_id: str) -> Reading:
        names, lines, removed = [object_id], list[HoldLine](), list[Removal]()
        for name in names:  # The list grows as renamings and aliases are followed.
            lines += (own := self._holds_of(name))
            removed += (renames := self._removals_of(name))
            others = {x.origin for x in own} | {n for x in renames for n in (x.id, x.new_id) if n}
            names += sorted(others.difference(names))
        files = frozenset(map(shard_of, names))
        damage = (x for f in sorted(files) for text in self.texts(f) for x in damage_in(f, text))
        return Reading(Holds(lines, removed), tuple(dict.fromkeys(damage)), files)


def release_command(location: str, object_id: str) -> str:
    root = shell_word(location)
    return f"ocflstore hold --release --reason TEXT --root {root} -- {shell_word(object_id)}"


def refusal(location: str, object_id: str, holds: Collection[HoldLine]) -> str:
    return (
        f"{object_id!r} is kept by {in_words(holds)}, so nothing was removed. "
        f"If it may go: {release_command(location, object_id)}"
    )


def require_unheld(
    backend: Backend, path: str, object_id: str, others: Sequence[Backend] = ()
) -> None:
    """Before a removal, by a caller who keeps other writers out. Holds of `others` count too."""
    reading = HoldReader(backend, *others).about(object_id)
    if holds := reading.on_object_at(backend, path, object_id):
        raise HeldError(refusal(backend.location, object_id, holds))
    reading.require_sound(f"and may hide a hold on {object_id!r}, so nothing was removed")
