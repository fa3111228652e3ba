"""A job's quick answers about the whole removal record, which is read once and only if needed."""

import json
import re
import threading
from collections.abc import Collection
from functools import cached_property

from ..backends.base import Backend
from ..model.digests import CONTENT_ALGORITHMS
from ..model.removal import Removal, parse_removal
from ..transfer.concurrency import ordered_map
from .removals import damage_in, lines_with, read_record, read_shard, shard_of, shards

_NAME = re.compile(r'id": ("(?:[^"\\]|\\.)*")')
_MATERIAL = re.compile(r'"material": \["([^\]]*)"\]')


class RecordIndex:
    """It may be as old as the job. Whatever it finds is read again before anything rests on it."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._lock = threading.Lock()
        self._names: dict[str, set[str]] = {}
        self._is_sound: dict[str, bool] = {}
        self._material: dict[str, tuple[str, ...]] | None = None
        self._algorithms: set[str] = set()

    @cached_property
    def _shards(self) -> set[str]:
        return set(shards(self._backend))

    @property
    def is_empty(self) -> bool:
        return not self._shards

    def mentions(self, object_id: str) -> bool:
        if self.is_empty or (shard := shard_of(object_id)) not in self._shards:
            return False
        if shard not in self._names:
            self._names[shard] = set(_NAME.findall(read_shard(self._backend, shard)))
        return json.dumps(object_id) in self._names[shard]

    def is_silent_on(self, object_id: str) -> bool:
        """Whether no line is about the object, and no damaged line may have been."""
        if (shard := shard_of(object_id)) not in self._shards:
            return True
        if shard not in self._is_sound:
            text = read_shard(self._backend, shard)
            self._names[shard] = set(_NAME.findall(text))
            self._is_sound[shard] = not damage_in(shard, text)
        return self._is_sound[shard] and not self.mentions(object_id)

    def _shards_by_material(self) -> dict[str, tuple[str, ...]]:
        with self._lock:
            if self._material is None:
                self._material = self._read_material()
            return self._material

    def _read_material(self) -> dict[str, tuple[str, ...]]:
        backend, names = self._backend, sorted(self._shards)
        jobs = backend.default_jobs() if backend.remote else 1
        texts = ordered_map(lambda shard: read_shard(backend, shard), names, jobs)
        found: dict[str, tuple[str, ...]] = {}
        for shard, text in zip(names, texts, strict=True):
            if not (listed := _MATERIAL.findall(text)):
                continue
            own = dict.fromkeys('", "'.join(listed).split('", "'), (shard,))
            shared = {digest: (*found[digest], shard) for digest in own.keys() & found.keys()}
            found |= own | shared
            for name in set(CONTENT_ALGORITHMS) - self._algorithms:
                if f'"algorithm": "{name}"' in text:
                    self._algorithms.add(name)
        return found

    def algorithms(self) -> set[str]:
        """The digest algorithms in which material is recorded. Empty if there is none."""
        self._shards_by_material()
        return self._algorithms

    def takedowns_of(self, material: Collection[str]) -> list[Removal]:
        """The takedowns in force, of any object, that have one of these `disguised` digests."""
        known = self._shards_by_material()
        found: list[Removal] = []
        wanted: dict[str, set[str]] = {}
        for digest in filter(known.__contains__, material):
            for shard in known[digest]:
                wanted.setdefault(shard, set()).add(digest)
        for shard, digests in sorted(wanted.items()):
            texts = lines_with(read_shard(self._backend, shard), '"material": ["')
            lines = (parse_removal(text) for text in texts if _has_any(text, digests))
            for name in sorted({line.id for line in lines if line}):
                own = read_record(self._backend, name).own().takedowns
                found += (line for line in own if not digests.isdisjoint(line.material))
        return found


def _has_any(text: str, digests: set[str]) -> bool:
    return any(not digests.isdisjoint(each.split('", "')) for each in _MATERIAL.findall(text))
