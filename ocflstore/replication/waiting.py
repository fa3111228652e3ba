"""Why a copy is left as it is, and what a person can do about that."""

from typing import assert_never

from ..model.display import count, few, shell_word
from ..model.removal import in_words
from . import draft_copies
from .observe import Pair, Sight
from .state import Relation
from .steps import Reason, Wait


def text_of(wait: Wait, sight: Sight, pair: Pair) -> str:
    words, object_id = in_words(wait.lines), sight.situation.id
    source, target = (place.root.backend.location for place in pair[:2])
    is_repair = pair.aim.is_repair
    match wait.reason:
        case Reason.NOT_ASKED if is_repair:
            return (
                f"{words} is not carried out in this root; "
                "'sync --apply-removals' from the replica does that"
            )
        case Reason.NOT_ASKED:
            return f"{words} is not carried out in the target; --apply-removals does that"
        case Reason.OWN_MATERIAL if is_repair:
            return _erase_first(wait)
        case Reason.OWN_VERSIONS | Reason.OWN_DRAFT | Reason.OWN_MATERIAL:
            return f"{words} waits, because {_own_work(wait, sight, target)}"
        case Reason.CONTESTED:
            return (
                f"{words} waits, because the object was restored too, and the records do not show "
                "which came later. To remove it, do that again in the target. To keep it, name it "
                "to 'repair' there"
            )
        case Reason.UNEXPLAINED:
            return (
                f"{words} waits, because it does not lead from the target's copy to the source's. "
                "If the source has lost versions, 'repair' it from another replica. Otherwise make "
                "the same removal in the target"
            )
        case Reason.NO_SUCCESSOR:
            return (
                f"{words} waits: the target has no whole copy of {wait.names[0]!r} as yet, so "
                "nothing was deleted. Sync that too. If another object has its identifier there, "
                "'rename' that one; if the target's layout cannot hold it, 'migrate' the target"
            )
        case Reason.SOURCE_RECORD_DAMAGED:
            hidden = "a takedown" if is_repair else "that this removal was undone"
            return (
                f"the removal record of {source} is damaged, and may hide {hidden}, "
                "so nothing was deleted"
            )
        case Reason.TARGET_RECORD_DAMAGED:
            return (
                f"the removal record of {target} is damaged, and may hide that it was removed; "
                "mend the record, or name its id to restore it"
            )
        case Reason.TAKEN_DOWN if is_repair and sight.situation.relation is Relation.DIVERGED:
            return _erase_first(wait)
        case Reason.TAKEN_DOWN | Reason.SOURCE_STALE if is_repair:
            return f"{words} is not carried out in the replica"
        case Reason.TAKEN_DOWN | Reason.SOURCE_STALE:
            return f"not copied, since that would undo {words}"
        case Reason.LOST_SINCE:
            return (
                f"the object is lost, and the replica's copy has what went with {words}. Repair "
                "it from a replica that has undergone that, or name its id to restore it with all "
                "that was removed"
            )
        case Reason.SUCCESSOR_LOST:
            return (
                f"it was renamed to {wait.names[0]!r}, which is lost; name the old id to restore it"
            )
        case Reason.ONLY_IN_TARGET:
            return "only the target has it, and no removal is recorded; 'repair' the source"
        case Reason.AHEAD:
            return "unless somebody writes to the target, the source has lost versions; 'repair' it"
        case Reason.DIVERGED:
            return (
                f"the histories of {object_id!r} in {source} and in {target} have diverged; both "
                "were left alone. Compare them with 'log'. 'repair ID --reconcile' keeps the "
                "versions of both; or 'purge' the one that is to go"
            )
        case Reason.DRAFT_AHEAD if sight.source.own and sight.source.own.draft:
            return "the target's draft has later revisions than the source's"
        case Reason.DRAFT_AHEAD:
            return "only the target has a draft, and it is no copy of one that has ended"
        case Reason.DRAFT_DIVERGED:
            return str(draft_copies.diverged(object_id, target, source))
        case Reason.DRAFT_DAMAGED:
            copies = (sight.situation.source.copy, sight.situation.target.copy)
            return next(c.draft.damage for c in copies if c and c.draft and c.draft.damage)
        case Reason.TARGET_WRECKED:
            return f"the target needs 'repair': {sight.wreckage}"
        case _:
            assert_never(wait.reason)


def _erase_first(wait: Wait) -> str:
    return (
        f"one copy still has what was taken down in the other, by {in_words(wait.lines)}; "
        "erase that first"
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
        paths = committed[:10]
        actions = [*discarding, *([command("erase", *paths)] if committed else [])]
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
