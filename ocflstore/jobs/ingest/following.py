"""What follows once a delivery is stored or refused: its receipt, and its way to `rejected`."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from ...backends.local.system import system
from ...backends.locate import as_local, is_local
from ...backends.oserrors import storage_error
from ...deposit.checksums.names import subject_of
from ...model.errors import OcflStoreError
from ...model.findings import Finding, urgent
from ...root.root import Root
from ..deliveries import wording
from ..deliveries.holdings import Holding
from ..deliveries.moving import Mover, NotNowError
from ..deliveries.receipts import Receipts
from ..deliveries.stamps import Stamp, is_as_stamped
from ..report import JobItem, failure
from .intake import Intake
from .options import IngestRules
from .storing import Outcome, Stored
from .survey import Delivery, Refused

_LEFT_OUT = Finding(
    "excluded", "note", "the archive leaves out files with certain names; only those listed count"
)


@dataclass(frozen=True, kw_only=True)
class Entries:
    """A delivery's entries in a drop folder on this machine, as they were before they were read."""

    sources: Mapping[str, Stamp]
    lists: Mapping[str, Stamp]
    """The sender's checksums beside it, which go with the last delivery that they are about."""
    users: Mapping[str, Collection[str]]
    """For every list in the drop folder, the sources that it is about."""

    @property
    def folder(self) -> str:
        return os.path.dirname(next(iter(self.sources)))

    def is_needed_by_others(self, path: str) -> bool:
        others = (user for user in self.users.get(path, ()) if user not in self.sources)
        return any(map(os.path.lexists, others))

    def move(self, mover: Mover, target: str) -> str:
        if any(map(self.is_needed_by_others, self.sources)):
            raise NotNowError("it has the checksums of a delivery that is still there")
        lists = {
            path: stamp
            for path, stamp in self.lists.items()
            if os.path.lexists(path) and not self.is_needed_by_others(path)
        }
        return mover.move(self.sources, lists, target)


@dataclass(frozen=True, kw_only=True)
class Taken:
    """A delivery that is stored, with all that its release depends on."""

    id: str
    version: str
    source: str
    name: str
    version_digest: str = field(repr=False)
    receipt_key: str = field(repr=False)
    warnings: tuple[str, ...] = ()
    """The codes of its urgent warnings."""
    folder: str | None = None
    """Its drop folder, if that is on this machine."""
    entries: Entries | None = field(default=None, repr=False)
    """None if it cannot be moved."""


class FollowUp:
    """Reports each outcome. It works in the job's own process, wherever the workers are."""

    def __init__(
        self,
        intake: Intake,
        rules: IngestRules,
        root: Root,
        on_taken: Callable[[Taken], None] | None,
    ) -> None:
        self._intake = intake
        self._rules = rules
        self._options = options = rules.options
        self._root = root
        self._on_taken = on_taken
        self._folder = system.real(as_local(options.folder)) if rules.has_local_drop else None
        self._mover = Mover(self._folder) if self._folder else None
        self._receipts = Receipts(options.receipts) if options.receipts else None
        self._users: dict[str, list[str]] = defaultdict(list)
        self._to_reject: list[Refused] = []

    def prepare(self) -> None:
        """Make the folders, so that a wrong one shows at once, and settle a dead run's move."""
        if self._options.dry_run:
            return
        for place in filter(None, (self._options.receipts, self._options.rejected)):
            try:
                os.makedirs(place, exist_ok=True)
            except OSError as error:
                raise storage_error(error, "create", os.fspath(place)) from error
        try:
            if self._mover:
                self._mover.settle()
        except OcflStoreError as error:
            self._intake.report(failure(error, source=self._folder))

    def noted(self, delivery: Delivery) -> Delivery:
        if self._rules.follows_up:
            for path in delivery.list_paths:
                self._users[path].append(delivery.source)
        return delivery

    def conclude(self, outcome: Outcome) -> None:
        if isinstance(outcome, JobItem):
            self._intake.report(outcome)
        elif isinstance(outcome, Refused) and self._options.rejected:
            self._to_reject.append(outcome)
        elif isinstance(outcome, Refused):
            self._intake.report(self._refuse(outcome) if self._rules.follows_up else outcome.item)
        else:
            self._intake.report(outcome.item, outcome.known)
            if setback := self._acknowledge(outcome):
                message = f"it is stored, but has no receipt and must stay: {setback.message}"
                self._intake.report(replace(setback, message=message))

    def finish(self) -> None:
        """Deliveries move last, since the lists that go with them may be sources of this run."""
        for refused in sorted(self._to_reject, key=lambda each: each.delivery.source):
            self._intake.report(self._refuse(refused))

    def _acknowledge(self, stored: Stored) -> JobItem | None:
        delivery, item, _, holding = stored
        if not isinstance(holding, Holding) or item.put is None:
            return holding if isinstance(holding, JobItem) else None
        name, object_id, version = delivery.entry.name, item.put.id, item.put.version
        findings = self._for_the_sender(delivery, item.findings)
        findings += [_LEFT_OUT] if self._options.exclude else []
        receipt = wording.of_stored(name, object_id, version, item.status, holding, findings)
        try:
            if self._receipts:
                self._receipts.issue(name, receipt)
        except OcflStoreError as error:
            return delivery.failure(error)
        if self._on_taken:
            taken = Taken(
                id=object_id,
                version=version,
                source=delivery.source,
                name=name,
                version_digest=holding.version_digest,
                receipt_key=receipt["key"],
                warnings=tuple(sorted({each.code for each in urgent(item.findings)})),
                folder=self._folder,
                entries=self._entries(delivery),
            )
            self._on_taken(taken)
        return None

    def _refuse(self, refused: Refused) -> JobItem:
        """The item, whose message also says where the delivery now is."""
        delivery, item, refusal = refused
        name, rejected = delivery.entry.name, self._options.rejected
        try:
            self._require_at_rest(delivery)
            if self._receipts and not self._options.dry_run:
                findings = self._for_the_sender(delivery, refusal.findings)
                stamps = delivery.stamps or {}
                own = [stamps[path].contents for path in delivery.entry.sources if path in stamps]
                self._receipts.issue(name, wording.of_refused(name, refusal.reason, findings, own))
            if not (rejected and self._mover and (entries := self._entries(delivery))):
                return item
            if self._options.dry_run:
                ending = f"it would be moved to {os.fspath(rejected)}"
            else:
                ending = f"it was moved to {entries.move(self._mover, os.fspath(rejected))}"
        except OcflStoreError as error:
            ending = f"it was not turned away: {error}"
        return replace(item, message=f"{item.message}; {ending}")

    def _require_at_rest(self, delivery: Delivery) -> None:
        """Half a delivery looks like a broken one."""
        if not is_local(delivery.source):
            return
        try:
            if not (delivery.stamps and is_as_stamped(delivery.stamps)):
                raise NotNowError("it has changed since it was read, or cannot all be examined")
        except OSError as error:
            raise storage_error(error, "examine", delivery.source) from error
        age = time.time() - max(stamp.modified for stamp in delivery.stamps.values())
        if self._rules.min_age and age < self._rules.min_age:
            raise NotNowError("it changed too recently, and may still be arriving")

    def _entries(self, delivery: Delivery) -> Entries | None:
        if not (self._folder and (stamps := delivery.stamps)):
            return None
        # Without `checksums`, a list that is no sidecar is a delivery in its own right.
        lists = [
            path
            for path in delivery.list_paths
            if self._options.checksums or subject_of(os.path.basename(path)) is not None
        ]
        return Entries(
            sources={path: stamps[path] for path in delivery.entry.sources},
            lists={path: stamps[path] for path in lists if path not in delivery.entry.sources},
            users=self._users,
        )

    def _for_the_sender(self, delivery: Delivery, findings: Iterable[Finding]) -> list[Finding]:
        ours = [os.path.dirname(delivery.source.rstrip("/")), self._root.backend.location]
        if self._options.profile:
            ours.append(os.path.dirname(os.path.abspath(self._options.profile)))
        return wording.for_the_sender(findings, ours)
