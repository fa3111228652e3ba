"""Finding a deposit unchanged without a claim on its object, which on S3 spares most requests."""

from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from ..backends.base import Backend
from ..commit.preview import Preview
from ..model.errors import OcflStoreError
from ..model.inventory import WORK_FOLDER, Inventory
from ..model.results import PutResult
from ..root.record_index import RecordIndex
from ..root.root import Root
from ..root.work_files import work_key

_MOST_WORK_FILES = 10_000
_MOST_MISSES = 4


class Glimpse(NamedTuple):
    path: str
    head: Inventory
    seen: Backend


class Glancing:
    """One job's glances at one root. A writer that begins after the job counts as coming later."""

    def __init__(self, root: Root, record_index: RecordIndex) -> None:
        self._root = root
        self._record_index = record_index
        self._new_in_a_row = 0

    @cached_property
    def _unsettled(self) -> set[str] | None:
        """The objects whose dead writers may have committed a version. None if there are many."""
        found = list(islice(self._root.backend.entries(WORK_FOLDER), _MOST_WORK_FILES))
        keys = {entry.path.partition(".")[0] for entry in found}
        return keys if len(found) < _MOST_WORK_FILES else None

    def at(self, object_id: str, sizes: Collection[int | None]) -> Glimpse | None:
        """The head, if a claim would find nothing to settle, and files of these sizes are there."""
        with suppress(OcflStoreError):  # It is met again under the claim, and reported then.
            if self._new_in_a_row < _MOST_MISSES and (path := self._place_if_plain(object_id)):
                preview = Preview(self._root.backend, path, object_id, set())
                preview.settle()
                seen = preview.folder.seen
                is_at_rest = not (preview.actions or preview.has_draft)
                if preview.base and is_at_rest and {e.size for e in seen.walk(path)} >= set(sizes):
                    return Glimpse(path, preview.base, seen)
        return None

    def _place_if_plain(self, object_id: str) -> str | None:
        root, layout_file = self._root, self._root.layout_file
        root.refuse_later()
        if not (root.backend.conditional and layout_file.layout) or layout_file.migrating:
            return None
        path = root.mapped(layout_file.layout, object_id)
        if self._unsettled is None or work_key(path) in self._unsettled:
            return None
        return path if self._record_index.is_silent_on(object_id) else None

    def learn_from(self, result: PutResult) -> None:
        """A glance at a new object is a request wasted, and new objects come in runs."""
        is_new = result.changed and result.version == "v1"
        self._new_in_a_row = self._new_in_a_row + 1 if is_new else 0
