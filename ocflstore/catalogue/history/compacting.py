"""Keeping the journal's files few, and a new index quick. No line is lost by that."""

from ...journal import files
from ...journal.chain import Chain, Part
from ...model.errors import OcflStoreError
from ...model.log import log
from .journal import Journal


def compact(journal: Journal) -> None:
    """Where the storage denies it, or another run comes between, the files stay as they are."""
    for is_local in (False, True) if journal.may_write() else (True,):
        try:
            _Compacting(journal, is_local).run()
        except OcflStoreError as error:
            log.info("the journal of %s was not compacted: %s", journal.root.name, error)


class _Compacting:
    def __init__(self, journal: Journal, is_local: bool) -> None:
        self._journal = journal
        self._is_local = is_local
        self._shelf = journal.local if is_local else journal.shelf
        self._may_delete = is_local

    def _chain(self) -> Chain:
        return Chain(p for p in self._journal.chain.parts if p.is_local == self._is_local)

    def run(self) -> None:
        if not self._is_local:
            self._journal.shelf.sweep(self._journal.top)
        copies = self._chain().copies
        for copy in copies:
            self._delete_spare(copy)
            chain = self._chain().of(copy)
            if parts := chain.to_merge(len(copies)):
                self._merge(parts)
                self._delete_spare(copy)
            if self._chain().of(copy).needs_snapshot():
                self._snapshot(copy)
                self._delete_spare(copy)

    def _check_deleting(self) -> None:
        """A file that can replace no other would only add to them."""
        if not self._may_delete:
            self._journal.shelf.check_deleting()
            self._may_delete = True

    def _merge(self, parts: list[Part]) -> None:
        self._check_deleting()
        with self._journal.fetched(parts) as sound:
            if len(sound) > 1:
                merged = files.new_merged(sound, {x for file in sound for x in file.head.holds})
                with merged.data:
                    self._journal.put(merged, is_local=self._is_local)

    def _snapshot(self, copy: str) -> None:
        self._check_deleting()
        chain = self._chain().of(copy)
        origin = chain.last_origin(copy) or self._journal.origin()
        texts = (text for _, text in self._journal.index.in_order("line", "copy = ?", copy))
        # It names lost segments too, or it could never take the place of an older snapshot.
        file = files.new_snapshot(copy, origin, chain.known, texts)
        with file.data:
            self._journal.put(file, is_local=self._is_local)

    def _delete_spare(self, copy: str) -> None:
        """A file goes only when all that it holds has just been read in another."""
        spare, grounds = self._chain().of(copy).spare()
        if not spare:
            return
        self._check_deleting()
        if sum(1 for _ in self._journal.fetch_all(grounds)) == len(grounds):
            self._shelf.delete(part.name for part in spare)
            self._journal.forget_parts(spare)
