"""Two roots' copies of one object, as plain data.

Digests are in the forms that `disguised` and `short` in `model/removal.py` give, so that they can
be compared with the removal record.
"""

from collections.abc import Mapping, Set
from enum import Enum, auto
from types import MappingProxyType
from typing import NamedTuple

from ..model.hold import HoldLine
from ..model.material import Files
from ..model.removal import Removal


class Aim(NamedTuple):
    """What the job was asked to do. For a repair, the source is the replica."""

    is_repair: bool = False
    is_named: bool = False
    """A person has given the object's id, and so may restore what was removed."""
    applies_removals: bool = False
    reconciles: bool = False
    undoes_removals: bool = False
    """A person has named an undamaged or wrecked object to `repair`, and so wants it to stay."""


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
    is_as_synced: bool
    """Whether it is unchanged since a sync wrote it."""
    head: Set[tuple[str, str]] = frozenset()
    """The path and the digest of each of its files."""
    added: Set[tuple[int, str]] = frozenset()
    """For each content that only the draft has, the revision that brought it and its digest."""
    damage: str = ""
    """If set, `head` and `added` are unknown."""


class CopyState(NamedTuple):
    """The fields that matter only for removals and drafts are read only if there are any."""

    history: tuple[str, ...]
    """The digest of each version's inventory. Without removals, all but the head's are empty."""
    content: Files = MappingProxyType({})
    """A path for each digest of its versions. The draft's content is not among them."""
    draft: DraftState | None = None
    stored_at: Mapping[str, float] = MappingProxyType({})
    """For each content, the date of the first version that has it."""
    drafted: Set[tuple[int, int, str]] = frozenset()
    """The version, revision and digest of what came with the commit of the other copy's draft."""
    endings: Set[tuple[str, int, int]] = frozenset()
    """The type, version and last revision of each commit or discard that the other copy lacks."""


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
    """Whether the target has, or may have, files to heal or repair."""
    is_wrecked: bool = False
    """The target has files of the object, but no inventory that would give it a `copy`."""
    lacks_side_files: bool = False
    """Whether the source has logs or other files outside its versions that the target lacks."""
    holds: tuple[HoldLine, ...] = ()
    """Those in force on the target's copy, in either root. They are read only if they matter."""
    are_holds_damaged: bool = False
