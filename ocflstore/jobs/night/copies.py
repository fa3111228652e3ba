"""All the copies during a night: which of them answer, which are in doubt, and their verdict."""

from collections.abc import Callable
from functools import partial

from ...health.facts import MOST_IDS
from ...health.status import Assessment, Question, Status, assess, nothing_seen
from ...model.display import count
from ...model.findings import Finding
from ...root.overlap import refuse_overlap
from ...store.store import Store, context_of
from ..report import OnItem
from .caution import lagging, mass_losses
from .copy import NightCopy, Workers
from .policy import CopyPolicy, NightPolicy
from .steps import Steps


class Copies:
    def __init__(self, steps: Steps, policy: NightPolicy, workers: Workers) -> None:
        self._steps = steps
        self._policy = policy
        self._workers = workers
        self._opened: list[NightCopy] = []
        self.in_doubt: set[str] = set()
        """Those that may be wrong mounts. No object is written to them or taken from them."""

    @property
    def answering(self) -> list[NightCopy]:
        """The first stands in for the main root, if that does not answer."""
        return [copy for copy in self._opened if copy.name not in self._steps.unreachable]

    @property
    def trusted(self) -> list[NightCopy]:
        return [copy for copy in self.answering if copy.name not in self.in_doubt]

    @property
    def main(self) -> NightCopy | None:
        return next((copy for copy in self.answering if copy.name == self._policy.root), None)

    def open(self, open_store: Callable[[str], Store]) -> None:
        for policy in self._policy.copies:
            step = self._steps.log("open", policy.name)
            first_look = partial(self._open_apart, open_store, policy.name)
            if store := self._steps.run(step, first_look, limit=self._steps.patience):
                # Reading a long journal takes a while, so from here on the root is asked instead.
                probes = {policy.name: context_of(store).root.refresh}
                self._steps.run(step, partial(self._add, policy, store), others=probes)
            if step.has_failed:
                self._steps.unreachable[policy.name] = step.message
            else:
                self._steps.drop(step)

    def _open_apart(self, open_store: Callable[[str], Store], name: str, _: OnItem) -> Store:
        store = open_store(name)
        for other in self._opened:
            refuse_overlap(other.root, context_of(store).root)
        return store

    def _add(self, policy: CopyPolicy, store: Store, _: OnItem) -> None:
        self._opened.append(NightCopy(policy, store, self._workers))

    def close(self) -> None:
        """A step that was left behind may still be using them, and then they end with it."""
        if not self._steps.is_any_running():
            for copy in self._opened:
                copy.close()

    def scan(self, copy: NightCopy) -> None:
        step = self._steps.log("scan", copy.name)
        step.try_again()
        if (objects := self._steps.run(step, copy.scan, [copy])) is None:
            self._steps.unreachable.setdefault(copy.name, step.message)
        else:
            step.message = count(objects, "object")

    def seem_alike(self) -> bool:
        """Whether the scans show neither a difference nor a failure."""
        step, copies = self._steps.log("verdict", None), self.answering

        def compare(_: OnItem) -> bool:
            is_any_failing = any(copy.has_failures() for copy in copies)
            return not is_any_failing and len({copy.sums() for copy in copies}) <= 1

        are_alike = self._steps.run(step, compare, copies)
        self._steps.drop_if_silent(step)
        return bool(are_alike)

    def assess(self, watched: frozenset[str]) -> Assessment:
        """The verdict, which also shows the copies that are in doubt."""
        found = self._verdict(watched)
        if suspects := self._new_losses(found.status):
            # Another job may have written to them since their walk, which looks like a loss.
            for copy in self.answering:
                if copy.name in suspects:
                    self.scan(copy)
            found = self._verdict(watched)
            for name, warning in self._new_losses(found.status).items():
                self.in_doubt.add(name)
                self._steps.log("scan", name).warnings.append(warning)
        return found

    def _new_losses(self, status: Status) -> dict[str, Finding]:
        losses = mass_losses(status, self._held_before(status))
        return {name: warning for name, warning in losses.items() if name not in self.in_doubt}

    def _held_before(self, status: Status) -> dict[str, int]:
        names, step = lagging(status), self._steps.log("verdict", None)
        places = {x.name: x.root.name for x in self.answering if x.name in names}

        def ask(_: OnItem) -> dict[str, int]:
            return {name: self.answering[0].once_held_at(place) for name, place in places.items()}

        found = self._steps.run(step, ask, self.answering[:1]) if places else {}
        self._steps.drop_if_silent(step)
        return found or {}

    def _verdict(self, watched: frozenset[str]) -> Assessment:
        """A copy that fails or hangs meanwhile is left out, and the others are judged again."""
        for copy in self.answering:
            self._look_again(copy)
        while copies := self.answering:
            step = self._steps.log("verdict", None)
            if found := self._steps.run(step, partial(self._judge, copies, watched), copies):
                self._steps.drop_if_silent(step)
                return found
            # A replica's errors are part of the verdict, so this one is that of the first copy.
            if copies == self.answering:
                self._steps.unreachable[copies[0].name] = step.message
        return nothing_seen(self._policy.root, self._unreachable())

    def _look_again(self, copy: NightCopy) -> None:
        step = self._steps.log("verdict", copy.name)
        self._steps.run(step, lambda _: copy.look_again(), [copy])
        if step.has_failed:
            self._steps.unreachable.setdefault(copy.name, step.message)
        self._steps.drop_if_silent(step)

    def _unreachable(self) -> dict[str, str]:
        """The drop folders that do not answer are no copies."""
        names, reasons = (each.name for each in self._policy.copies), self._steps.unreachable
        return {name: reasons[name] for name in names if name in reasons}

    def _judge(self, copies: list[NightCopy], watched: frozenset[str], _: OnItem) -> Assessment:
        first, *others = copies
        first.journal.look_again()
        question = Question(
            replicas=[copy.store for copy in others],
            cached=True,
            details=MOST_IDS if self._policy.report else 0,
            policy=self._policy.health._replace(min_copies=self._policy.min_copies),
            unreachable=self._unreachable(),
            watched=watched,
            is_night=True,
        )
        return assess(context_of(first.store), first.catalogue, question, first.journal)
