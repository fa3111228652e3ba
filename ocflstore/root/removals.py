"""Reading the removal record: plain files at the top of the root, sharded by identifier."""

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..backends.base import Backend
from ..model import limits
from ..model.digests import CONTENT_ALGORITHMS, digest_of
from ..model.errors import UnreadableError
from ..model.findings import Finding
from ..model.inventory import INVENTORY, Inventory, sidecar_digest
from ..model.paths import join
from ..model.removal import Removal, explanation, in_force, parse_removal
from ..model.text import decode_legacy, decode_text
from .inventories import read_or_empty

PREFIX = "ocflstore-removals-"
_SHARD = re.compile(PREFIX + r"[0-9a-f]{2}\.jsonl")
_MOST_RENAMES = 100


def shard_of(object_id: str) -> str:
    return f"{PREFIX}{digest_of('sha256', object_id.encode(errors='surrogatepass'))[:2]}.jsonl"


def shards(backend: Backend) -> list[str]:
    return sorted(e.path for e in backend.entries("", PREFIX) if _SHARD.fullmatch(e.path))


def lines_of(data: bytes) -> list[str]:
    """An editor may have saved the file in another encoding, or with other line endings."""
    try:
        text = decode_text(data)
    except ValueError:
        text = decode_legacy(data)
    return [line for line in re.split("[\r\n]+", text) if line.strip()]


def read_shard(backend: Backend, shard: str) -> list[str]:
    try:
        return lines_of(backend.read_if_present(shard, limits.METADATA_BYTES) or b"")
    except UnreadableError:
        return ["(unreadable)"]


def damaged_line(shard: str, number: int) -> Finding:
    message = (
        f"line {number} of the removal record is damaged, and counts for nothing; "
        "restore it from a replica's record, or remove it"
    )
    return Finding("record-damaged", "error", message, shard)


def whole_record(backend: Backend) -> Iterator[Removal | Finding]:
    for shard in shards(backend):
        for number, line in enumerate(read_shard(backend, shard), 1):
            removal = parse_removal(line)
            if removal is None or shard_of(removal.id) == shard:  # a rename stands in two
                yield removal or damaged_line(shard, number)


class Record(NamedTuple):
    """What the record says about one identifier."""

    backend: Backend
    id: str
    lines: list[Removal]
    """In their order, with the renames that gave the object this identifier."""
    damage: list[Finding]
    """Any of these lines may have been about it."""

    def own(self) -> list[Removal]:
        return in_force(line for line in self.lines if line.id == self.id)

    def explain(self, digest: str, path: str | None, now: Inventory | None) -> list[Removal]:
        """How an object with the inventory `digest` became `now`, which lies at `path`."""

        def is_continued(last: Removal) -> bool:
            if now is None or len(now.versions) < last.versions_after:
                return False
            version = now.versions[last.versions_after - 1]
            if version == now.head:
                return now.digest == last.after
            return last.after == any_stated_digest(self.backend, join(path or "", version))

        return explanation(self.own(), digest, is_continued)

    def takedowns(self) -> list[Removal]:
        """Also those under the object's former identifiers."""
        found: list[Removal] = []
        pending, seen = [self], {self.id}
        while pending and len(seen) < _MOST_RENAMES:
            record = pending.pop()
            found += [line for line in record.own() if line.is_takedown]
            former = {line.id for line in record.lines if line.new_id == record.id} - seen
            pending += [read_record(self.backend, name) for name in sorted(former)]
            seen |= former
        return found


def read_record(backend: Backend, object_id: str, *, whole: bool = False) -> Record:
    """Only if `whole` are the lines checked that do not name the identifier."""
    shard, quoted = shard_of(object_id), json.dumps(object_id)
    lines, damage = [], []
    for number, text in enumerate(read_shard(backend, shard), 1):
        if whole or quoted in text:
            if (line := parse_removal(text)) is None:
                damage.append(damaged_line(shard, number))
            elif object_id in (line.id, line.new_id):
                lines.append(line)
    return Record(backend, object_id, lines, damage)


def any_stated_digest(backend: Backend, folder: str) -> str:
    """What the sidecar in `folder` says, whichever algorithm it is of. Empty if there is none."""
    names = (join(folder, f"{INVENTORY}.{algorithm}") for algorithm in CONTENT_ALGORITHMS)
    digests = (sidecar_digest(read_or_empty(backend, name) or b"") for name in names)
    return next(filter(None, digests), "")
