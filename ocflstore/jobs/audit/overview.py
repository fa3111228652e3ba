"""The state of the whole archive in a few numbers, and those as Prometheus metrics."""

import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ...model.findings import Finding
from .findings import BEGINS_WITH_VANISHED
from .history import AGES, DAY, AuditHistory
from .status import CopyStatus, Status

COPY_STATES = ("current", "behind", "missing", "diverged", "damaged")


class Overview(NamedTuple):
    root: str
    started: float
    ended: float
    objects: int
    failing: int
    vanished: int
    never_checked: int
    cold: int
    oldest_check: float | None
    by_age: dict[str, int]
    checked_now: int
    bytes_now: int
    root_faults: tuple[Finding, ...]
    holdings: Status

    def as_metrics(self) -> Iterator[str]:
        root, held = _label(self.root), self.holdings
        oldest = self.ended - self.oldest_check if self.oldest_check else 0
        for name, value, meaning in (
            ("objects", self.objects, "Objects that the audit knows."),
            ("objects_failing", self.failing, "Objects that are damaged, gone or unreadable."),
            ("objects_vanished", self.vanished, "Objects that were seen before and are gone."),
            ("objects_never_checked", self.never_checked, "Objects that await a first check."),
            ("objects_cold", self.cold, "Objects whose archived content was not read."),
            ("versions", held.versions, "Versions of all objects."),
            ("files", held.files, "Files in the heads of all objects."),
            ("bytes", held.bytes, "Size of the files in the heads."),
            ("stored_bytes", held.stored_bytes, "Size of all stored content."),
            ("root_faults", len(self.root_faults), "Faults in the root, outside its objects."),
            ("oldest_check_age_seconds", oldest, "Age of the oldest last check."),
            ("last_run_objects", self.checked_now, "Objects that the last run gave a verdict."),
            ("last_run_bytes", self.bytes_now, "Bytes that the last run read."),
            ("last_run_duration_seconds", self.ended - self.started, "Length of the last run."),
            ("last_run_timestamp_seconds", self.ended, "When the last run ended."),
        ):
            yield from _gauge(name, meaning, [(f'root="{root}"', round(value, 3))])
        if held.copies:
            yield from _replica_metrics(root, held.copies)


def _replica_metrics(root: str, copies: tuple[CopyStatus, ...]) -> Iterator[str]:
    up, objects = [], []
    for copy in copies:
        labels = f'root="{root}",replica="{_label(copy.root)}"'
        up.append((labels, int(not copy.error)))
        if not copy.error:
            objects += [(f'{labels},state="{each}"', getattr(copy, each)) for each in COPY_STATES]
    yield from _gauge("replica_up", "Whether the replica could be seen whole.", up)
    meaning = "The root's objects, by how the replica's copy stands."
    yield from _gauge("replica_objects", meaning, objects)


def _gauge(name: str, meaning: str, samples: Iterable[tuple[str, float]]) -> Iterator[str]:
    name = f"ocflstore_audit_{name}"
    yield f"# HELP {name} {meaning}\n# TYPE {name} gauge\n"
    for labels, value in samples:
        yield f"{name}{{{labels}}} {value}\n"


def _label(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


def overview_of(
    root: str,
    history: AuditHistory,
    checked: int,
    read: int,
    faults: tuple[Finding, ...],
    started: float,
    holdings: Status,
) -> Overview:
    now = time.time()
    by_age, newer = {}, 0
    for label, days in AGES:
        within = history.count("checked >= ?", now - days * DAY if days else 0)
        by_age[label], newer = within - newer, within
    return Overview(
        root=root,
        started=started,
        ended=now,
        objects=history.count(),
        failing=history.count("failing_since IS NOT NULL"),
        vanished=history.count("findings LIKE ?", BEGINS_WITH_VANISHED),
        never_checked=history.count("checked IS NULL"),
        cold=history.count("cold"),
        oldest_check=history.oldest_check(),
        by_age=by_age,
        checked_now=checked,
        bytes_now=read,
        root_faults=faults,
        holdings=holdings,
    )
