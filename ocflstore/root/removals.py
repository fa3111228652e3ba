"""Reading the removal record: plain files at the top of the root, sharded by identifier."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from ..backends.base import Backend
from ..model import limits
from ..model.digests import CONTENT_ALGORITHMS, digest_of
from ..model.errors import CorruptObjectError, UnreadableError
from ..model.findings import Finding
from ..model.inventory import INVENTORY, Inventory, sidecar_digest
from ..model.lineage import Lineage
from ..model.paths import join
from ..model.removal import Removal, parse_removal, short
from ..model.text import decode_legacy, decode_text
from .inventories import read_or_empty

PREFIX = "ocflstore-removals-"
_SHARD = re.compile(PREFIX + r"[0-9a-f]{2}\.jsonl")
_MOST_REMEMBERED = 1024
_damaged_by_digest: dict[tuple[str, object], list[int]] = {}
"""Checking every line of a file takes a hundred times as long as knowing the file again."""


def shard_of(object_id: str) -> str:
    return f"{PREFIX}{digest_of('sha256', object_id.encode(errors='surrogatepass'))[:2]}.jsonl"


def is_shard(name: str) -> bool:
    return bool(_SHARD.fullmatch(name))


def record_files(backend: Backend) -> list[str]:
    """Those of the record of holds are among them, so one listing can serve for both."""
    return sorted(entry.path for entry in backend.entries("", PREFIX))


def shards(backend: Backend, files: list[str] | None = None) -> list[str]:
    return list(filter(is_shard, record_files(backend) if files is None else files))


def text_of(data: bytes) -> str:
    """An editor may have saved the file in another encoding."""
    try:
        return decode_text(data)
    except ValueError:
        return decode_legacy(data)


def lines_of(text: str) -> list[str]:
    return [line for line in text.replace("\r", "\n").split("\n") if line.strip()]


def read_shard(backend: Backend, shard: str) -> str:
    try:
        if backend.on_disk and not backend.stat(shard):  # far quicker than failing to open it
            return ""
        return text_of(backend.read_if_present(shard, limits.METADATA_BYTES) or b"")
    except UnreadableError:
        return "(unreadable)"  # this does not parse, and so counts as a damaged line


def damaged_line(shard: str, number: int) -> Finding:
    message = (
        f"line {number} of the removal record is damaged, and counts for nothing; 'repair' "
        "restores it from a replica that has it, or else remove it, repeat that removal, and run "
        "'audit --accept-gaps'"
    )
    return Finding("record-damaged", "error", message, shard)


def damaged_numbers(text: str, parse: Callable[[str], object]) -> list[int]:
    if not text:
        return []
    key = digest_of("sha256", text.encode(errors="surrogatepass")), parse
    if (numbers := _damaged_by_digest.get(key)) is None:
        numbers = [n for n, line in enumerate(lines_of(text), 1) if not parse(line)]
        if len(_damaged_by_digest) > _MOST_REMEMBERED:
            _damaged_by_digest.clear()
        _damaged_by_digest[key] = numbers
    return numbers


def damage_in(shard: str, text: str) -> list[Finding]:
    return [damaged_line(shard, number) for number in damaged_numbers(text, parse_removal)]


def whole_record(backend: Backend, files: list[str] | None = None) -> Iterator[Removal | Finding]:
    for shard in shards(backend, files):
        for number, line in enumerate(lines_of(read_shard(backend, shard)), 1):
            removal = parse_removal(line)
            if removal is None or shard_of(removal.id) == shard:  # a rename stands in two
                yield removal or damaged_line(shard, number)


class Record(NamedTuple):
    """What the record says about one identifier."""

    backend: Backend
    id: str
    lines: list[Removal]
    """In their order, with the renames that gave the object this identifier."""
    text: str
    """The whole of its file."""

    def damage(self) -> list[Finding]:
        """Any of these lines may have been about it."""
        return damage_in(shard_of(self.id), self.text)

    @property
    def is_silent(self) -> bool:
        """Whether no line is about the object, and no damaged line may have been."""
        return not (self.lines or (self.text and self.damage()))

    def require_sound(self, consequence: str) -> None:
        if damage := self.damage():
            raise CorruptObjectError(
                f"the removal record is damaged, {consequence}", findings=damage
            )

    def own(self) -> Lineage:
        """Enough to tell which lines cover a copy, but not where they lead."""
        return Lineage(self.lines)

    def relatives(self) -> "list[Record]":
        """This one, and those of all the identifiers that renamings connect it with."""
        return related([self], [self.backend])[0]

    def lineage(self) -> Lineage:
        return Lineage(lines_in(self.relatives()))


def read_record(backend: Backend, object_id: str) -> Record:
    return record_in(backend, object_id, read_shard(backend, shard_of(object_id)))


def blank_record(backend: Backend, object_id: str) -> Record:
    """For an object that a job's index is silent on."""
    return Record(backend, object_id, [], "")


def record_in(backend: Backend, object_id: str, text: str) -> Record:
    quoted = json.dumps(object_id)
    named = (parse_removal(line) for line in lines_with(text, quoted))
    lines = [line for line in named if line and object_id in (line.id, line.new_id)]
    return Record(backend, object_id, lines, text)


def lines_with(text: str, part: str) -> list[str]:
    return [line for line in lines_of(text) if part in line] if part in text else []


def related(first: list[Record], backends: list[Backend]) -> list[list[Record]]:
    """For each root, the records of every name that a line in any of them leads to."""
    found, seen = [[record] for record in first], {first[0].id}
    texts: dict[tuple[int, str], str] = {}
    latest = first
    while names := {n for line in lines_in(latest) for n in (line.id, line.new_id) if n} - seen:
        seen |= names
        latest = []
        for number, backend in enumerate(backends):
            for name in sorted(names):
                shard = shard_of(name)
                if (number, shard) not in texts:
                    texts[number, shard] = read_shard(backend, shard)
                record = record_in(backend, name, texts[number, shard])
                latest.append(record)
                found[number].append(record)
    return found


def lines_in(records: Iterable[Record]) -> tuple[Removal, ...]:
    return tuple(dict.fromkeys(line for record in records for line in record.lines))


def history_of(backend: Backend, path: str, inventory: Inventory) -> tuple[str, ...]:
    """The `short` digest of each version's inventory; empty where its sidecar is lost."""
    earlier = (any_stated_digest(backend, join(path, name)) for name in inventory.versions[:-1])
    return tuple(map(short, (*earlier, inventory.digest)))


def any_stated_digest(backend: Backend, folder: str) -> str:
    """What the sidecar in `folder` says, whichever algorithm it is of. Empty if there is none."""
    names = (join(folder, f"{INVENTORY}.{algorithm}") for algorithm in CONTENT_ALGORITHMS)
    digests = (sidecar_digest(read_or_empty(backend, name) or b"") for name in names)
    return next(filter(None, digests), "")
