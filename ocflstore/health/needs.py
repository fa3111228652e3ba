"""Which objects `repair --damaged` visits: those that the verdict would send it to."""

from collections.abc import Iterator

from ..catalogue.catalogue import Catalogue
from ..catalogue.history.journal import Journal
from .codes import Code
from .facts import Policy
from .issues import issues_of
from .objects import ObjectSurvey
from .standing import Standing

_OF_THE_ROOT = (Code.LOST, Code.VANISHED, Code.DAMAGED, Code.AHEAD)


def needing_repair(own: Journal, replica: Journal, *, reconciles: bool) -> Iterator[str]:
    """The objects for which the replica has anything to give. Every stored file is looked for."""
    of_the_replica = (Code.DRAFT_AHEAD, Code.DIVERGED) if reconciles else (Code.DRAFT_AHEAD,)
    with (
        Catalogue(own.root, recounts=True) as ours,
        Catalogue(replica.root, recounts=True) as theirs,
    ):
        ours.refresh()
        theirs.refresh()
        standings = [Standing("", ours, own, None), Standing("", theirs, replica, None)]
        for object_id, case in ObjectSurvey(standings, [Policy()] * 2).cases():
            codes = (_OF_THE_ROOT, of_the_replica)
            issues = issues_of(case, is_record_lost=True)  # The record has had its turn.
            is_needy = any(issue.code in codes[issue.copy] for issue in issues)
            if is_needy and any(copy.is_there for copy in case.copies):
                yield object_id
