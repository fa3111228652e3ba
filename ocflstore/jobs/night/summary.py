"""What a night has done: its steps, and all of it in words."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from ...health.advice import Concern
from ...health.headline import concern_lines
from ...health.verdict import Verdict
from ...model.display import count, escaped
from ...model.findings import HEALED, Finding, unmissable
from ..report import JobItem, has_made_object

_ITEMS_KEPT = 20
_MENDING = (HEALED, "lost-in-target")
_NOT_DONE = ("not-copied", "not-recorded")
"""For a job these are warnings. They leave a copy without its records, so they fail a night."""
_TOLD = ("stored", "repaired")


@dataclass(frozen=True, kw_only=True)
class NightStep:
    name: str
    """`open`, `recover`, `scan`, `ingest`, `sync`, `audit`, `repair`, `release`, `verdict`,
    `formats`, `journal`, `report` or `notify`."""
    place: str | None
    """The copy, the drop folder or the file that it was about."""
    ok: bool = True
    """Whether it could do its work. An audit that finds damage has done that."""
    message: str = ""
    counts: dict[str, int] = field(default_factory=dict)
    """Of its items, by status. A stored delivery counts as `new` or `updated`."""
    mended: int = 0
    """The objects in which it has put right what was lost, damaged or interrupted."""
    warnings: tuple[Finding, ...] = ()
    """The urgent ones that are about no single item."""
    items: tuple[JobItem, ...] = field(default=(), repr=False)
    """The first twenty that failed or warned, and as many that were stored or mended."""

    @property
    def needs_telling(self) -> bool:
        has_warned = self.warnings or any(unmissable(item.findings) for item in self.items)
        return not self.ok or bool(self.mended or has_warned)


@dataclass(frozen=True, kw_only=True)
class NightResult:
    root: str
    ok: bool
    """Whether every step worked, and the verdict is good. In a dry run only the steps count."""
    verdict: Verdict
    concerns: tuple[Concern, ...]
    steps: tuple[NightStep, ...]
    dry_run: bool
    subject: str
    """The result in one line."""
    text: str
    """All of it, for people."""

    @property
    def needs_telling(self) -> bool:
        return not self.ok or any(step.needs_telling for step in self.steps)


class StepLog:
    """Gathers one step's items."""

    def __init__(self, name: str, place: str | None) -> None:
        self.name, self.place = name, place
        self.message = ""
        self.warnings: list[Finding] = []
        self.mended = 0
        self.has_failed = False
        self._counts: Counter[str] = Counter()
        self._troubled: list[JobItem] = []
        self._told: list[JobItem] = []

    def add(self, item: JobItem) -> None:
        self._counts[_status_of(item)] += 1
        is_mended = item.status == "repaired" or any(x.code in _MENDING for x in item.findings)
        self.mended += is_mended
        self.has_failed |= _fails_its_step(item)
        is_told = item.ok and (is_mended or item.status in _TOLD)
        kept = self._told if is_told and not _has_warning(item) else self._troubled
        if (is_told or not item.ok or _has_warning(item)) and len(kept) < _ITEMS_KEPT:
            kept.append(replace(item, findings=item.findings[:_ITEMS_KEPT]))

    def fail(self, message: str) -> None:
        self.has_failed, self.message = True, message

    def try_again(self) -> None:
        """What the next attempt makes of an object counts, and no longer the last one's trouble."""
        self.has_failed, self.message, self._troubled = False, "", []
        for status in ("failed", "unchanged", "extra", "ahead", "pending"):
            del self._counts[status]

    def step(self) -> NightStep:
        return NightStep(
            name=self.name,
            place=self.place,
            ok=not self.has_failed,
            message=self.message,
            counts=dict(self._counts),
            mended=self.mended,
            warnings=tuple(self.warnings),
            items=(*self._troubled, *self._told),
        )


def _status_of(item: JobItem) -> str:
    if item.status != "stored":
        return item.status
    return "new" if has_made_object(item) else "updated"


def _fails_its_step(item: JobItem) -> bool:
    """Finding damage is a step's work, and no failure of it."""
    is_undone = any(each.code in _NOT_DONE and not each.path for each in item.findings)
    return is_undone or not (item.ok or item.status in ("invalid", "vanished"))


def _has_warning(item: JobItem) -> bool:
    return any(each.code not in _MENDING for each in unmissable(item.findings))


def outcome_of(steps: Sequence[NightStep], verdict: Verdict, dry_run: bool) -> str:
    remarks = [f"the verdict is {verdict}"]
    if failed := sum(not step.ok for step in steps):
        remarks.append(f"{count(failed, 'step')} failed")
    if mended := sum(step.mended for step in steps):
        remarks.append(f"{count(mended, 'object')} {'to mend' if dry_run else 'mended'}")
    return ", ".join(remarks)


def result_of(
    root: str,
    steps: list[NightStep],
    verdict: Verdict,
    concerns: tuple[Concern, ...],
    headline: str,
    dry_run: bool,
) -> NightResult:
    title = "The plan for a night" if dry_run else "The night"
    subject = f"{title} of {root}: {outcome_of(steps, verdict, dry_run)}"
    lines = [subject, "", *(line for step in steps for line in _step_lines(step)), "", headline]
    return NightResult(
        root=root,
        ok=all(step.ok for step in steps) and (dry_run or verdict == "good"),
        verdict=verdict,
        concerns=concerns,
        steps=tuple(steps),
        dry_run=dry_run,
        subject=escaped(subject),
        text="".join(f"{escaped(line)}\n" for line in (*lines, *concern_lines(concerns))),
    )


def _step_lines(step: NightStep) -> Iterator[str]:
    counts = ", ".join(f"{number:,} {status}" for status, number in sorted(step.counts.items()))
    words = "; ".join(filter(None, (counts, step.message))) or "nothing to do"
    title = " ".join(filter(None, (step.name, step.place)))
    yield f"{title}: {words}" if step.ok else f"{title}: FAILED: {words}"
    yield from (f"  {warning}" for warning in step.warnings)
    for item in step.items:
        status = _status_of(item)
        words = ": ".join(filter(None, (status if item.ok else status.upper(), item.message)))
        name = item.id or item.source or item.path or "the storage root"
        yield f"  {name}: {words}" + (f" (from {item.source})" if item.id and item.source else "")
        errors = [each for each in item.findings if each.severity == "error"]
        yield from (f"    {finding}" for finding in [*errors, *unmissable(item.findings)][:3])
