"""What a job says about each item, and about the whole."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from logging import DEBUG, WARNING
from typing import Any, Literal

from ..model.errors import OcflStoreError, Setbacks
from ..model.findings import Finding
from ..model.log import log
from ..model.results import PutResult
from ..model.types import JobStatus
from ..model.versions import version_number

_FAILURES_KEPT = 1000
IdOrigin = Literal["list", "package", "template"]


@dataclass(frozen=True, kw_only=True)
class JobItem:
    """`status` is a word for what happened; `error`, if set, is why the item failed."""

    id: str | None
    status: JobStatus
    message: str = ""
    error: str | None = None
    source: str | None = None
    path: str | None = None
    versions: tuple[str, ...] = ()
    bytes: int = 0
    """Written; for an audit, read."""
    findings: tuple[Finding, ...] = ()
    put: PutResult | None = None
    id_from: IdOrigin | None = None
    """For `ingest`, where the identifier came from."""

    @property
    def ok(self) -> bool:
        return self.error is None


@dataclass(frozen=True, kw_only=True)
class JobSummary:
    counts: dict[JobStatus, int]
    """Of the items, by status."""
    failed: int
    bytes: int
    failures: tuple[JobItem, ...] = field(repr=False)
    """The first thousand."""
    new: int = 0
    """Of the `stored` items, those that made an object."""
    updated: int = 0
    """Of the `stored` items, those that gave an existing object a version."""

    @property
    def ok(self) -> bool:
        return not self.failed


OnItem = Callable[[JobItem], object]


def has_made_object(item: JobItem) -> bool:
    return item.status == "stored" and [version_number(name) for name in item.versions] == [1]


def failure(error: Exception, **fields: Any) -> JobItem:
    if isinstance(error, OcflStoreError):
        code, message = error.code, str(error)
    else:
        code, message = "internal", f"unexpected {type(error).__name__}: {error}"
    fields = {"id": None, "findings": getattr(error, "findings", ()), **fields}
    return JobItem(status="failed", error=code, message=message, **fields)


class Tally:
    """Counts the items and passes them on, and keeps none but failures."""

    def __init__(self, on_item: OnItem | None) -> None:
        self._on_item = on_item
        self._counts: Counter[JobStatus] = Counter()
        self._failures: list[JobItem] = []
        self._bytes = 0
        self._new = 0
        self.failed = 0

    def add(self, item: JobItem) -> None:
        self._counts[item.status] += 1
        self._bytes += item.bytes
        self._new += has_made_object(item)
        if not item.ok:
            self.failed += 1
            if self.failed <= _FAILURES_KEPT:
                self._failures.append(item)
        name = item.id or item.source or item.path
        log.log(DEBUG if item.ok else WARNING, "%s: %s %s", name, item.status, item.message)
        if self._on_item:
            self._on_item(item)

    def add_setbacks(self, setbacks: Setbacks) -> None:
        for path, error in sorted(setbacks.errors.items()):
            self.add(failure(error, path=path))

    def summary(self) -> JobSummary:
        return JobSummary(
            counts=dict(self._counts),
            failed=self.failed,
            bytes=self._bytes,
            failures=tuple(self._failures),
            new=self._new,
            updated=self._counts["stored"] - self._new,
        )
