"""How two drafts, or a draft and a history, relate. Nothing here reads or writes.

A draft has no history, so which of two is the later one is judged by their revisions, and by what
says how a draft ended. Mere numbers count only against a draft that is a copy, since two drafts
can have the same ones. Where there is doubt, both are left alone.
"""

from collections.abc import Iterable, Set

from ..model.file_facts import FACTS_FILE
from ..model.removal import Removal
from ..root.event_log import EventType
from .state import CopyState, DraftState
from .steps import CopyDraft, DropDraft, MarkDraft, Reason, Step, Wait


def content_of(draft: DraftState) -> set[str]:
    return {digest for _, digest in draft.added}


def _last_revision(other: CopyState, kind: str, version: int) -> int:
    return max((n for each, at, n in other.endings if (each, at) == (kind, version)), default=0)


def was_discarded(draft: DraftState, other: CopyState) -> bool:
    return _last_revision(other, EventType.DISCARD, draft.version) >= max(1, draft.revision)


def _may_have_grown_into(draft: DraftState, added: Set[tuple[int, str]], revision: int) -> bool:
    """A revision's content only ever shrinks, so a later state has no more of the early ones."""
    if revision >= draft.revision and content_of(draft) <= {digest for _, digest in added}:
        return True
    early = {(number, digest) for number, digest in added if number <= draft.revision}
    return revision > draft.revision and early <= draft.added


def may_be_earlier(draft: DraftState, other: DraftState) -> bool:
    return _may_have_grown_into(draft, other.added, other.revision)


def is_part_of(draft: DraftState, other: DraftState) -> bool:
    return other.revision >= draft.revision and draft.head <= other.head


def has_ended(draft: DraftState, other: CopyState, lines: Iterable[Removal] = ()) -> bool:
    """Whether the other root has discarded or committed this draft, or a later state of it.

    `lines` are removals there, which may have taken some or all of that version away again.
    """
    if draft.is_as_synced and was_discarded(draft, other):
        return True
    version = draft.version
    lines = [line for line in lines if line.material and line.versions_before >= version]
    was_dropped = any(line.versions_after < version for line in lines)
    is_evident = was_dropped and (draft.is_as_synced or bool(draft.added))
    if draft.damage or not (len(other.history) >= version or is_evident):
        return False
    gone = {digest for line in lines for digest in line.material}
    if lines and draft.is_as_synced:  # an erasure writes the facts anew, without its files
        gone.update(digest for path, digest in draft.head if path == FACTS_FILE)
    if content_of(draft) - gone <= other.content.keys():
        return True
    added = {(revision, digest) for at, revision, digest in other.drafted if at == version}
    last = max(
        [
            _last_revision(other, EventType.COMMIT, version),
            *(revision for revision, _ in added),
            *(line.last_revision(version) for line in lines),
        ]
    )
    facts = {digest for digest, path in other.content.items() if lines and path == FACTS_FILE}
    added = {(revision, digest) for revision, digest in added if digest not in facts}
    return draft.is_as_synced and _may_have_grown_into(draft, added, last)


def following(source: CopyState, ours: DraftState | None) -> list[Step]:
    """What a sync does, once the target has the source's versions."""
    theirs = source.draft
    if any(draft and draft.damage for draft in (theirs, ours)):
        return [Wait(Reason.DRAFT_DAMAGED)]
    copying: list[Step] = [CopyDraft()] if theirs else []
    if ours is None:
        return copying
    if theirs and theirs.fingerprint == ours.fingerprint:
        return [] if ours.is_as_synced or theirs.is_as_synced else [MarkDraft()]
    if ours.is_as_synced and was_discarded(ours, source):
        return [DropDraft(), *copying]
    if theirs is None:
        return [Wait(Reason.DRAFT_AHEAD)]
    if is_part_of(ours, theirs) or (ours.is_as_synced and may_be_earlier(ours, theirs)):
        return copying
    return [Wait(Reason.DRAFT_AHEAD if may_be_earlier(theirs, ours) else Reason.DRAFT_DIVERGED)]


def restoring(
    theirs: DraftState | None, ours: DraftState | None, target: CopyState | None
) -> list[Step]:
    """A repair only ever adds to a draft."""
    if theirs and theirs.damage:
        return [] if target else [Wait(Reason.DRAFT_DAMAGED)]
    if theirs is None or (target and was_discarded(theirs, target)):
        return []
    is_later = ours and ours.fingerprint != theirs.fingerprint and not ours.damage
    return [CopyDraft()] if ours is None or (is_later and is_part_of(ours, theirs)) else []
