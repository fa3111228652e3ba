"""What can be done to the target's copy of an object, and why it may have to be left alone."""

from dataclasses import dataclass
from enum import Enum, auto

from ..model.lineage import Route
from ..model.removal import Removal

Lines = tuple[Removal, ...]


@dataclass(frozen=True)
class Mend:
    """Replace damaged files by bytes that have the right digest, from any copy in the lineage."""

    barred: frozenset[str] = frozenset()
    """The `short` digests of the source's inventories that may not stand in for lost ones."""


@dataclass(frozen=True)
class Keep:
    """Record that the object is to stay as it is, although these removals cover it."""

    lines: Lines


@dataclass(frozen=True)
class CopyVersions:
    undoes: Lines = ()
    """The removals that this is recorded as a restoration of."""
    brings_back: Lines = ()
    """The takedowns whose material comes with it."""


@dataclass(frozen=True)
class CopyDraft:
    pass


@dataclass(frozen=True)
class MarkDraft:
    """Note that the target's draft is a copy, as when the replica began as a plain one."""


@dataclass(frozen=True)
class DropDraft:
    lines: Lines = ()
    """The removals that took its content; none if the source has discarded it."""


@dataclass(frozen=True)
class CopySideFiles:
    pass


@dataclass(frozen=True)
class Adopt:
    """Take the source's history, which the route has made of the target's."""

    route: Route


@dataclass(frozen=True)
class Purge:
    route: Route


@dataclass(frozen=True)
class Retire:
    """Delete the copy under an old name, once its successor has been read and found whole."""

    route: Route


@dataclass(frozen=True)
class Park:
    """Repeat a renaming in the target, where two objects wait for each other's identifiers."""

    line: Removal


@dataclass(frozen=True)
class Reconcile:
    pass


class Reason(Enum):
    # A removal has yet to be carried out in the target.
    NOT_ASKED = auto()
    HELD = auto()
    OWN_VERSIONS = auto()
    OWN_DRAFT = auto()
    OWN_MATERIAL = auto()
    CONTESTED = auto()
    UNEXPLAINED = auto()
    NO_SUCCESSOR = auto()
    SOURCE_RECORD_DAMAGED = auto()
    HOLDS_DAMAGED = auto()
    # The source's copy is from before a removal.
    TAKEN_DOWN = auto()
    SOURCE_STALE = auto()
    LOST_SINCE = auto()
    SUCCESSOR_LOST = auto()
    TARGET_RECORD_DAMAGED = auto()
    # No removal is involved.
    ONLY_IN_TARGET = auto()
    AHEAD = auto()
    DIVERGED = auto()
    DRAFT_AHEAD = auto()
    DRAFT_DIVERGED = auto()
    DRAFT_DAMAGED = auto()
    TARGET_WRECKED = auto()


FOR_A_PERSON = (
    Reason.OWN_VERSIONS,
    Reason.OWN_DRAFT,
    Reason.OWN_MATERIAL,
    Reason.CONTESTED,
    Reason.UNEXPLAINED,
)
"""No run will carry these removals out, until somebody has acted."""
PENDING = (Reason.NOT_ASKED, Reason.HELD, *FOR_A_PERSON)


@dataclass(frozen=True)
class Wait:
    reason: Reason
    lines: Lines = ()
    names: tuple[str, ...] = ()
    """The files, or the identifier, that it is about."""
    versions: int = 0
    """For `OWN_VERSIONS`, how many of the target's the removal knows."""


CarryOut = Adopt | Purge | Retire | Park
SkippedInDryRun = Keep | CopyDraft | MarkDraft | DropDraft | CarryOut
"""The steps that a dry run has nothing to find out about."""
Step = Mend | CopyVersions | CopySideFiles | Reconcile | Wait | SkippedInDryRun


def removals(step: Step) -> Lines:
    """The removals that this step carries out."""
    match step:
        case Adopt(route) | Purge(route) | Retire(route):
            return route.lines
        case DropDraft(lines):
            return lines
        case Park(line):
            return (line,)
        case _:
            return ()
