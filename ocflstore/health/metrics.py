"""The state of the whole archive as Prometheus metrics."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, get_args

from .codes import Code
from .status import Assessment, CopyStatus, Status
from .verdict import Verdict

COPY_STATES = ("current", "behind", "missing", "diverged", "damaged")


class AuditRun(NamedTuple):
    started: float
    ended: float
    checked: int
    bytes: int


def metrics_of(found: Assessment, run: AuditRun) -> Iterator[str]:
    root, held, checks = _label(found.location), found.status, found.status.checks
    oldest = max(0, run.ended - found.oldest_check) if found.oldest_check else 0
    absent = held.unreadable + checks.vanished
    for name, value, meaning in (
        ("objects", held.objects + absent, "Objects, with those that are unreadable or gone."),
        (
            "objects_failing",
            checks.failing + absent,
            "Objects that are damaged, gone or unreadable.",
        ),
        ("objects_vanished", checks.vanished, "Objects that were seen before and are gone."),
        ("objects_never_checked", checks.never, "Objects that await a first check."),
        ("objects_cold", checks.cold, "Objects whose archived content was not read."),
        ("versions", held.versions, "Versions of all objects."),
        ("files", held.files, "Files in the heads of all objects."),
        ("bytes", held.bytes, "Size of the files in the heads."),
        ("stored_bytes", held.stored_bytes, "Size of all stored content."),
        ("root_faults", found.root_faults, "Faults in the root, outside its objects."),
        ("oldest_check_age_seconds", oldest, "Age of the oldest last check."),
        ("last_run_objects", run.checked, "Objects that the last run checked."),
        ("last_run_bytes", run.bytes, "Bytes that the last run read."),
        ("last_run_duration_seconds", run.ended - run.started, "Length of the last run."),
        ("last_run_timestamp_seconds", run.ended, "When the last run ended."),
    ):
        yield from _gauge(name, meaning, [(f'root="{root}"', round(value, 3))])
    yield from _verdict_metrics(root, held)
    if held.copies:
        yield from _replica_metrics(root, held.copies)


def _verdict_metrics(root: str, held: Status) -> Iterator[str]:
    verdicts = [(f'root="{root}",verdict="{x}"', int(x == held.verdict)) for x in get_args(Verdict)]
    yield from _gauge("verdict", "1 for the archive's verdict, and 0 for the others.", verdicts)
    counts = dict.fromkeys(map(str, Code), 0)
    for concern in held.concerns:
        counts[concern.code] += concern.count
    samples = [(f'root="{root}",code="{code}"', number) for code, number in counts.items()]
    yield from _gauge("concerns", "The counts of the verdict's concerns, in all copies.", samples)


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
