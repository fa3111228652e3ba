"""Reading the removal record: plain files at the top of the root, sharded by identifier."""

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..backends.base import Backend
from ..model import limits
from ..model.digests import CONTENT_ALGORITHMS, digest_of
from ..model.errors import CorruptObjectError, UnreadableError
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
        if backend.on_disk and not backend.stat(shard):  # far quicker than failing to open it
            return []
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
    texts: list[str]
    """All the lines of its file."""

    def damage(self) -> list[Finding]:
        """Any of these lines may have been about it."""
        numbered, shard = enumerate(self.texts, 1), shard_of(self.id)
        return [damaged_line(shard, number) for number, text in numbered if not parse_removal(text)]

    def require_sound(self, consequence: str) -> None:
        if damage := self.damage():
            raise CorruptObjectError(
                f"the removal record is damaged, {consequence}", findings=damage
            )

    def own(self) -> list[Removal]:
        return in_force(line for line in self.lines if line.id == self.id)

    def covering(self, backend: Backend, path: str, inventory: Inventory) -> list[Removal]:
        """The removals that took away any version which this copy of the object has."""
        lines = self.own()
        digests = history_of(backend, path, inventory) if lines else set()
        return [line for line in lines if any(map(line.covers, digests))]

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

    def relatives(self) -> "list[Record]":
        """This one, and those of the object's former and later identifiers."""
        found, seen = [self], {self.id}
        for record in found:
            names = {name for line in record.lines for name in (line.id, line.new_id) if name}
            found += [read_record(self.backend, n) for n in sorted(names - seen)[:_MOST_RENAMES]]
            seen |= names
            if len(found) > _MOST_RENAMES:
                break
        return found

    def takedowns(self) -> list[Removal]:
        return [line for record in self.relatives() for line in record.own() if line.is_takedown]


def read_record(backend: Backend, object_id: str) -> Record:
    texts, quoted = read_shard(backend, shard_of(object_id)), json.dumps(object_id)
    named = filter(None, (parse_removal(text) for text in texts if quoted in text))
    lines = [line for line in named if object_id in (line.id, line.new_id)]
    return Record(backend, object_id, lines, texts)


def successor(backend: Backend, line: Removal) -> tuple[str, str] | None:
    """What a renamed object is called now, and a digest in its history. None if it was purged."""
    for _ in range(_MOST_RENAMES):
        if not line.new_id:
            return None
        record = read_record(backend, line.new_id)
        later = (
            record.lines[record.lines.index(line) + 1 :] if line in record.lines else record.lines
        )
        chain = explanation(record._replace(lines=later).own(), line.after or "", lambda _: True)
        if not (chain and chain[-1].ends_object):
            return record.id, (chain[-1] if chain else line).after or ""
        line = chain[-1]
    return line.id, ""


def history_of(backend: Backend, path: str, inventory: Inventory) -> set[str]:
    """The digests of an object's inventories."""
    earlier = (any_stated_digest(backend, join(path, name)) for name in inventory.versions[:-1])
    return {inventory.digest, *filter(None, earlier)}


def any_stated_digest(backend: Backend, folder: str) -> str:
    """What the sidecar in `folder` says, whichever algorithm it is of. Empty if there is none."""
    names = (join(folder, f"{INVENTORY}.{algorithm}") for algorithm in CONTENT_ALGORITHMS)
    digests = (sidecar_digest(read_or_empty(backend, name) or b"") for name in names)
    return next(filter(None, digests), "")
