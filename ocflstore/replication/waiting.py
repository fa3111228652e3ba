"""Why a copy is left as it is, and what a person can do about that."""

from ..model import hold
from ..model.display import count, few, shell_word
from ..model.removal import in_words
from ..root.holds import release_command
from . import draft_copies
from .observe import Pair, Sight
from .state import Relation
from .steps import Reason, Wait

_ERASE_FIRST = "one copy still has what was taken down in the other, by {removal}; erase that first"
_WOULD_UNDO = "not copied, since that would undo {removal}"
_NOT_IN_REPLICA = "{removal} is not carried out in the replica"
_TEXTS = {
    Reason.NOT_ASKED: "{removal} is not carried out in the target; --apply-removals does that",
    Reason.CONTESTED: (
        "{removal} waits, because the object was restored too, and the records do not show "
        "which came later. To remove it, do that again in the target. To keep it, name it "
        "to 'repair' there"
    ),
    Reason.UNEXPLAINED: (
        "{removal} waits, because it does not lead from the target's copy to the source's. "
        "If the source has lost versions, 'repair' it from another replica. Otherwise make "
        "the same removal in the target"
    ),
    Reason.NO_SUCCESSOR: (
        "{removal} waits: the target has no whole copy of {names[0]!r} as yet, so "
        "nothing was deleted. Sync that too. If another object has its identifier there, "
        "'rename' that one; if the target's layout cannot hold it, 'migrate' the target"
    ),
    Reason.SOURCE_RECORD_DAMAGED: (
        "the removal record of {source} is damaged, and may hide that this removal was undone, "
        "so nothing was deleted"
    ),
    Reason.HOLDS_DAMAGED: (
        "{removal} waits, because the record of holds is damaged in one of the roots, and may "
        "hide a hold. If the other root has that line, this run mends it, and the next goes on"
    ),
    Reason.TARGET_RECORD_DAMAGED: (
        "the removal record of {target} is damaged, and may hide that it was removed; "
        "mend the record, or name its id to restore it"
    ),
    Reason.TAKEN_DOWN: _WOULD_UNDO,
    Reason.SOURCE_STALE: _WOULD_UNDO,
    Reason.LOST_SINCE: (
        "the object is lost, and the replica's copy has what went with {removal}. Repair "
        "it from a replica that has undergone that, or name its id to restore it with all "
        "that was removed"
    ),
    Reason.SUCCESSOR_LOST: (
        "it was renamed to {names[0]!r}, which is lost; name the old id to restore it"
    ),
    Reason.ONLY_IN_TARGET: (
        "only the target has it, and no removal is recorded; 'repair' the source"
    ),
    Reason.AHEAD: "unless somebody writes to the target, the source has lost versions; 'repair' it",
    Reason.DIVERGED: (
        "the histories of {id!r} in {source} and in {target} have diverged; both "
        "were left alone. Compare them with 'log'. 'repair ID --reconcile' keeps the "
        "versions of both; or 'purge' the one that is to go"
    ),
    Reason.DRAFT_AHEAD: "only the target has a draft, and it is no copy of one that has ended",
    Reason.TARGET_WRECKED: "the target needs 'repair': {wreckage}",
}
_TEXTS_OF_REPAIR = _TEXTS | {
    Reason.NOT_ASKED: (
        "{removal} is not carried out in this root; "
        "'sync --apply-removals' from the replica does that"
    ),
    Reason.SOURCE_RECORD_DAMAGED: (
        "the removal record of {source} is damaged, and may hide a takedown, so nothing was deleted"
    ),
    Reason.TAKEN_DOWN: _NOT_IN_REPLICA,
    Reason.SOURCE_STALE: _NOT_IN_REPLICA,
}


def text_of(wait: Wait, sight: Sight, pair: Pair) -> str:
    """A reason has its text in the tables above, unless that depends on what was seen."""
    seen, removal = sight.situation, in_words(wait.lines)
    source, target = (each.root.backend.location for each in (pair.source, pair.target))
    texts = _TEXTS_OF_REPAIR if pair.aim.is_repair else _TEXTS
    match wait.reason:
        case Reason.HELD:
            assert sight.target.own
            return (
                f"{removal} waits for {hold.in_words(seen.holds)}. "
                f"If the object may go: {release_command(target, sight.target.own.inventory.id)}"
            )
        case Reason.OWN_MATERIAL if pair.aim.is_repair:
            return _ERASE_FIRST.format(removal=removal)
        case Reason.OWN_VERSIONS | Reason.OWN_DRAFT | Reason.OWN_MATERIAL:
            return f"{removal} waits, because {_own_work(wait, sight, target)}"
        case Reason.TAKEN_DOWN if pair.aim.is_repair and seen.relation is Relation.DIVERGED:
            return _ERASE_FIRST.format(removal=removal)
        case Reason.DRAFT_AHEAD if sight.source.own and sight.source.own.draft:
            return "the target's draft has later revisions than the source's"
        case Reason.DRAFT_DIVERGED:
            return str(draft_copies.diverged(seen.id, target, source))
        case Reason.DRAFT_DAMAGED:
            copies = (seen.source.copy, seen.target.copy)
            return next(c.draft.damage for c in copies if c and c.draft and c.draft.damage)
    return texts[wait.reason].format(
        removal=removal,
        names=wait.names,
        id=seen.id,
        source=source,
        target=target,
        wreckage=sight.wreckage,
    )


def _own_work(wait: Wait, sight: Sight, target: str) -> str:
    assert sight.target.own
    inventory = sight.target.own.inventory

    def command(name: str, *words: str) -> str:
        words = tuple(map(shell_word, (inventory.id, *words)))
        return f"ocflstore {name} --root {shell_word(target)} -- {' '.join(words)}"

    discarding = [command("discard")] if sight.target.own.draft else []
    if wait.reason is Reason.OWN_DRAFT:
        return (
            "the target has a draft with changes that the source lacks, which would be lost too. "
            f"'get' what you need of it, and sync again after: {command('discard')}"
        )
    if wait.reason is Reason.OWN_MATERIAL:
        committed = sorted(set(wait.names).intersection(sight.target.own.content.values()))
        actions = [*discarding, command("erase", *committed[:10])] if committed else discarding
        return (
            f"the target has those bytes as {few([repr(name) for name in wait.names])}, in a "
            f"history of its own. 'get' what you need of it, and run: {' && '.join(actions)}"
        )
    own = inventory.versions[wait.versions :]
    known = inventory.versions[max(wait.versions, 1) - 1]
    return (
        f"the target has {count(len(own), 'version')} that the source never had ({few(own)}), "
        f"which would be lost too{', with its draft' if discarding else ''}. "
        "'get' what you need of that, and sync again after: "
        f"{' && '.join([*discarding, command('rollback', known)])}"
    )
