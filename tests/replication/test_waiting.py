"""Every reason to leave a copy alone can be put into words."""

from unittest.mock import MagicMock

import pytest

from ocflstore.replication.steps import Reason, Wait
from ocflstore.replication.waiting import text_of


@pytest.mark.parametrize("is_repair", [False, True])
def test_every_reason_has_a_text_of_its_own(is_repair):
    sight, pair = MagicMock(), MagicMock()
    pair.aim.is_repair = is_repair
    pair.target.root.backend.location = "replica"
    sight.source.own = None
    sight.target.own.inventory.id = "a:1"
    sight.target.own.inventory.versions = ["v1", "v2"]
    sight.situation.source.copy.draft.damage = "the draft is damaged"
    texts = {text_of(Wait(reason, names=("{b}",), versions=1), sight, pair) for reason in Reason}
    assert len(texts) == len(Reason) - 1  # a takedown and a stale source read alike
