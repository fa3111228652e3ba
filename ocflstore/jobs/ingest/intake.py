"""Telling what became of each delivery, and remembering it for the next run."""

import time
from dataclasses import dataclass, replace

from ...model.findings import Finding
from ..report import JobItem, Tally
from .cache import Cache, StoredSource

_PATIENCE = 36 * 3600
"""Nightly runs pass over a delivery twice in silence, and name it the third time."""


@dataclass
class Intake:
    tally: Tally
    cache: Cache | None
    dry_run: bool

    def known(self, source: str) -> StoredSource | None:
        return self.cache.get(source) if self.cache else None

    def report(self, item: JobItem, known: StoredSource | None = None) -> None:
        if item.status == "waiting":  # It has begun to change since the run first looked at it.
            self.report_waiting(item, time.time())
            return
        if self.cache and item.source and not self.dry_run:
            self.cache.end_waiting(item.source)
            if known:
                self.cache.set(item.source, known)
        self.tally.add(item)

    def report_waiting(self, item: JobItem, last_change: float) -> None:
        """A source that keeps changing never grows old, so the cache has when it was first met."""
        now = time.time()
        source = item.source or ""
        first_met = self.cache.waiting_since(source) if self.cache else None
        waited = now - min(first_met or now, last_change or now)
        if self.cache and not self.dry_run:
            self.cache.note_waiting(source)
        if waited > _PATIENCE:
            message = f"it has waited for {waited / 86400:.0f} days, and was passed over again"
            warning = Finding("still-waiting", "warning", message)
            item = replace(item, findings=(*item.findings, warning))
        self.tally.add(item)
