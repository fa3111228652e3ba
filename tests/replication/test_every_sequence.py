"""The decision, tried on every short sequence of operations, and proof that this can fail."""

import pytest

from ocflstore.model.hold import Holds
from ocflstore.replication import decide, evidence
from support.every_sequence import Search


@pytest.mark.parametrize("has_draft", [False, True])
@pytest.mark.parametrize("depth", [4, pytest.param(5, marks=pytest.mark.thorough)])
@pytest.mark.slow
def test_no_sequence_breaks_a_rule(depth, has_draft):
    assert Search().run(depth, has_draft=has_draft) > 10 ** (depth + 1)


@pytest.mark.parametrize(
    ("place", "name", "replacement", "rule"),
    [
        (decide, "_held_back", lambda *_: None, "a takedown was undone"),
        (decide.drafts, "has_ended", lambda *_: True, "sound bytes were lost"),
        (evidence.Evidence, "material", lambda *_: {}, "a takedown was undone"),
        (decide, "_copying", lambda *_: [], "neither converge"),
    ],
)
@pytest.mark.long
def test_a_careless_decision_is_found(monkeypatch, place, name, replacement, rule):
    monkeypatch.setattr(place, name, replacement)
    with pytest.raises(AssertionError, match=rule):
        Search().run(4)


@pytest.mark.parametrize("has_draft", [False, True])
@pytest.mark.parametrize("depth", [3, pytest.param(4, marks=pytest.mark.thorough)])
@pytest.mark.slow
def test_no_sequence_outruns_a_hold(depth, has_draft):
    assert Search().run(depth, has_draft=has_draft, has_hold=True) > 10 ** (depth + 1)


@pytest.mark.parametrize(
    ("place", "name", "replacement", "rule"),
    [
        (evidence.Evidence, "would_destroy", lambda *_: False, "a hold was outrun"),
        (Holds, "missing_aliases", lambda *_: [], "a hold has lost its object"),
    ],
)
@pytest.mark.long
def test_a_careless_hold_is_found(monkeypatch, place, name, replacement, rule):
    monkeypatch.setattr(place, name, replacement)
    with pytest.raises(AssertionError, match=rule):
        Search().run(3, has_hold=True)
