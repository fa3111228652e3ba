"""What is known of an archive, as the plain data that the verdict is made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

from ..catalogue.history.nights import LastNight
from ..model.findings import Finding

DAY = 86400
MOST_IDS = 500


class Evidence(Enum):
    """What the last check of a copy is worth today."""

    CURRENT = auto()
    NONE = auto()
    CHANGED = auto()
    OLD = auto()
    COLD = auto()
    """It is recent, but left archived content unread."""


class Harm(Enum):
    DAMAGED = auto()
    """It has lost files, versions or its inventory, or has wrong bytes."""
    GONE = auto()
    DRAFT_LOST = auto()
    REWRITTEN = auto()
    REMOVAL_UNDONE = auto()
    UNTOLD = auto()
    """It seems to have lost versions, since it lacks the root's line about their removal."""
    STRAY_FILES = auto()
    UNREADABLE = auto()
    LATER_OCFL = auto()


class Relation(Enum):
    """How a replica's copy stands to the root's. The value is a field of `CopyStatus`."""

    CURRENT = "current"
    BEHIND = "behind"
    MISSING = "missing"
    DIVERGED = "diverged"
    EXTRA = "extra"


class CopyFacts(NamedTuple):
    """One object in one root."""

    is_there: bool = False
    """Whether it has a readable inventory, in its place."""
    relation: Relation | None = None
    """None in the root itself, and if neither has the object."""
    lacks: int = 0
    """How many versions it has fewer than the most that any copy is known to have had."""
    has_draft: bool = False
    is_ahead: bool = False
    """Whether it has a later version or a draft, which the root lacks."""
    harm: Harm | None = None
    evidence: Evidence = Evidence.NONE
    awaits: int | None = None
    """The number of the copy that has recorded a removal which this one has yet to undergo."""
    contained_in: tuple[int, ...] = ()
    """If it is damaged, the numbers of the copies that should have all of its files."""


class Job(Enum):
    SYNC = auto()
    REPAIR = auto()
    RECONCILE = auto()


class Move(NamedTuple):
    """A job from one copy to another, each given by its number."""

    job: Job
    source: int
    target: int


class Obstacle(Enum):
    """Why a job would leave an object as it is."""

    NONE = auto()
    """It sees nothing to do."""
    REMOVAL = auto()
    HOLD = auto()
    DRAFT = auto()
    RECORD = auto()
    """A removal record is damaged."""
    SUCCESSOR = auto()
    """A renaming waits for the object under its new id, which is damaged."""


class Case(NamedTuple):
    """How an object stands in each copy that could be seen. The root comes first.

    It has no identifier, so that the millions of objects of an archive make a few cases.
    """

    copies: tuple[CopyFacts, ...]
    known_in: str | None = None
    """The place of a copy that was not looked at, and that had more of it than these have."""
    stuck: frozenset[tuple[Move, Obstacle]] = frozenset()
    """The jobs that are known to do nothing for it."""

    @property
    def is_held_up_by_record(self) -> bool:
        return any(obstacle is Obstacle.RECORD for _, obstacle in self.stuck)


@dataclass
class Names:
    """How many there are, and the first of them."""

    count: int = 0
    first: list[str] = field(default_factory=list)

    def add(self, name: str) -> None:
        self.count += 1
        if self.count <= MOST_IDS:
            self.first.append(name)

    def join(self, other: "Names") -> None:
        self.count += other.count
        self.first = sorted({*self.first, *other.first})[:MOST_IDS]

    @classmethod
    def of(cls, names: list[str]) -> "Names":
        return cls(len(names), sorted(names)[:MOST_IDS])


class Policy(NamedTuple):
    min_copies: int | None = None
    """None asks for the root and all its replicas."""
    check_every: float = 90 * DAY
    trust_cold: bool = False
    """Whether a check that left archived content unread counts as evidence."""

    def with_settings(self, settings: Mapping[str, Any]) -> "Policy":
        """A replica checks as often as its root, unless it says otherwise. Trust is its own."""
        own = {name: settings[name] for name in self._fields if name in settings}
        return self._replace(trust_cold=False)._replace(**own)


class Gaps(NamedTuple):
    """What a root has lost of its journal, or of its removal record."""

    names: tuple[str, ...] = ()
    donors: tuple[int, ...] = ()
    """The numbers of the copies that have some of it."""


class Stray(NamedTuple):
    """A file or an empty folder that belongs to no object, or a second copy of an object."""

    path: str
    stamp: str = ""
    is_empty_folder: bool = False
    is_parent: bool = False
    """Such a folder is only empty once the other strays have gone."""


class RootFacts(NamedTuple):
    """One root, apart from the objects that it is known to hold."""

    name: str
    """What a command calls it."""
    check_every: float
    folder: str | None = None
    """Its path, if it is on this machine."""
    is_scanned: bool = True
    """Whether an audit has walked all of it within `check_every`."""
    faults: tuple[Finding, ...] = ()
    """What that walk found outside the objects."""
    has_work_files: bool = False
    unlisted: tuple[str, ...] = ()
    """The folders that the storage did not let us see."""
    wrecks: tuple[str, ...] = ()
    """The paths of objects whose identifiers nothing tells."""
    misplaced: tuple[str, ...] = ()
    strays: tuple[Stray, ...] = ()
    layout_problem: str = ""
    """Why no new object can be placed in it."""
    journal: Gaps = Gaps()
    has_lost_marker: bool = False
    record: Gaps = Gaps()
    unheard: tuple[str, ...] = ()
    """Its objects that were taken down in a copy that was not looked at."""


class Survey(NamedTuple):
    roots: tuple[RootFacts, ...]
    cases: dict[Case, Names]
    unreachable: dict[str, str]
    """The replicas that could not be seen whole, each with the reason."""
    min_copies: int
    state: str | None = None
    """The state file, if commands must be told of it."""
    undeclared: tuple[str, ...] = ()
    """Those of the unreachable replicas that have only lost their declaration."""
    near: frozenset[str] = frozenset()
    """Those of the cases' `known_in` that are folders on this machine."""
    missed_night: LastNight | None = None
    """The latest night, if the next is long overdue."""
