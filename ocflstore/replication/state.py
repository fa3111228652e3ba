"""Two roots' copies of one object, as plain data. All digests of content are `disguised`."""

from collections.abc import Mapping, Set
from enum import Enum, auto
from types import MappingProxyType
from typing import NamedTuple

from ..model.material import Files
from ..model.removal import Removal


class Aim(NamedTuple):
    """What the job was asked to do. For a repair, the source is the replica."""

    is_repair: bool = False
    is_named: bool = False
    """A person has given the object's id, and so may restore what was removed."""
    applies_removals: bool = False
    reconciles: bool = False
    keeps: bool = False
    """A person has named to a repair what needs none, and so means it to stay."""


class Relation(Enum):
    """Of the target's versions to the source's. An absent object has none."""

    SAME = auto()
    BEHIND = auto()
    AHEAD = auto()
    DIVERGED = auto()


class DraftState(NamedTuple):
    fingerprint: str
    version: int
    revision: int
    is_copy: bool
    """Whether it is just as a sync brought it."""
    head: Set[tuple[str, str]] = frozenset()
    """The paths and digests of its files."""
    added: Set[tuple[int, str]] = frozenset()
    """The content that only the draft has, with the revisions that brought it."""
    damage: str = ""
    """If set, the two above are unknown."""


class CopyState(NamedTuple):
    """What only a removal or a draft can depend on is left empty where there is neither."""

    history: tuple[str, ...]
    """The `short` digest of each version's inventory."""
    content: Files = MappingProxyType({})
    """Of its versions, without the draft's."""
    draft: DraftState | None = None
    stored_at: Mapping[str, float] = MappingProxyType({})
    """For each content, the date of the first version that has it."""
    drafted: Set[tuple[int, int, str]] = frozenset()
    """The content that came from drafts, each with its version and its revision."""
    endings: Set[tuple[str, int, int]] = frozenset()
    """The `commit` and `discard` events that the other copy lacks, with version and revision."""


class Side(NamedTuple):
    """What one root has."""

    copy: CopyState | None = None
    lines: tuple[Removal, ...] = ()
    """Of its record, in their order: those of the lineage, and takedowns of the same bytes."""
    relatives: Mapping[str, CopyState] = {}
    """Its objects under the identifiers that renamings lead to."""
    is_record_damaged: bool = False


class Situation(NamedTuple):
    id: str
    source: Side
    target: Side
    relation: Relation
    is_damaged: bool = False
    """Whether the target has, or may have, files to mend."""
    is_wrecked: bool = False
    """The target has files of the object, but no inventory that would give it a `copy`."""
    lacks_side_files: bool = False
