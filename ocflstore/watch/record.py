"""The removal record in memory. Only the files that have changed are read again."""

from typing import NamedTuple

from ..model.findings import Finding
from ..model.lineage import Lineage
from ..model.removal import Removal
from ..root import removals
from ..root.root import Root
from ..transfer.concurrency import ordered_map


class _Shard(NamedTuple):
    stamp: str
    items: list[Removal | Finding]


class KeptRecord:
    def __init__(self, shards: dict[str, _Shard] | None = None) -> None:
        self._shards = shards or {}
        items = [item for _, shard in sorted(self._shards.items()) for item in shard.items]
        self.lines = [item for item in items if isinstance(item, Removal)]
        self.damage = [item for item in items if isinstance(item, Finding)]
        self.lineage = Lineage(self.lines)
        self._names = {name for line in self.lines for name in (line.id, line.new_id)}
        self._damaged_shards = {finding.path for finding in self.damage}

    def renewed(self, root: Root) -> "KeptRecord":
        entries = root.backend.entries("", removals.PREFIX)
        stamps = {x.path: x.lasting_stamp for x in entries if removals.is_shard(x.path)}
        if stamps == {name: shard.stamp for name, shard in self._shards.items()}:
            return self

        def read(name: str) -> _Shard:
            if (known := self._shards.get(name)) and known.stamp == stamps[name]:
                return known
            return _Shard(stamps[name], list(removals.whole_record(root.backend, [name])))

        shards = ordered_map(read, stamps, root.reading_threads)
        return KeptRecord(dict(zip(stamps, shards, strict=True)))

    def may_mention(self, object_id: str) -> bool:
        is_in_doubt = self._damaged_shards and removals.shard_of(object_id) in self._damaged_shards
        return object_id in self._names or bool(is_in_doubt)

    def endings(self) -> dict[str, Removal]:
        """By id, the last purge or renaming that has not been undone."""
        undone = {check for line in self.lineage.restorations for check in line.earlier}
        lines = (line for line in self.lineage.in_force if line.ends_object)
        return {line.id: line for line in lines if not (undone and line.check in undone)}
