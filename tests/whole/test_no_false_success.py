"""A short, seeded run of the archive's state machine, and proof that it can fail."""

import os
import subprocess
import sys
from collections import Counter

import pytest

from support.archive_model import Archive, explore, on_s3
from support.copies_model import Copies
from support.files import PROJECT
from support.places import LocalPlace

THOROUGH = pytest.mark.thorough
IN_A_RELEASE = """
import sys
from hypothesis.stateful import Rule
from support import archive_model
from support.places import LocalPlace

machine = getattr(archive_model, sys.argv[1])
for name, member in list(vars(machine).items()):
    if isinstance(getattr(member, "hypothesis_stateful_rule", None), Rule) and name not in sys.argv:
        del member.hypothesis_stateful_rule
for seed in (1, 2, 3):
    archive_model.explore(LocalPlace, 400, seed, steps=10, shrink=False, machine=machine)
"""


def explore_until(machine, *outcomes):
    """A run proves little unless it has met these."""
    counts = Counter()
    for seed in range(1, 9):
        counts += explore(LocalPlace, 40, seed, shrink=False, machine=machine)
        if counts.keys() >= set(outcomes):
            break
    assert counts.keys() >= set(outcomes)


def errors_of(environment, machine, rules):
    """With only these rules, so that a short run meets the fault."""
    command = [sys.executable, "-c", IN_A_RELEASE, machine, *rules.split()]
    options = {"cwd": PROJECT / "tests", "capture_output": True, "text": True}
    return subprocess.run(command, env=os.environ | environment, **options).stderr


@pytest.mark.slow
@pytest.mark.long
def test_every_success_is_true_on_a_disk():
    explore_until(
        Archive, "put", "audit: invalid", "repair: repaired", "sync: copied", "advice: good"
    )


@pytest.mark.slow
@pytest.mark.long
def test_removals_keep_their_rules_between_three_copies():
    explore_until(Copies, "erase", "rename", "sync: removed", "repair: repaired", "advice: good")


@pytest.mark.long
def test_every_success_is_true_on_s3(moto):
    assert explore(on_s3(moto.endpoint), 2, 1, steps=12, shrink=False)["put"]


@pytest.mark.parametrize(
    ("rules", "fault"),
    [
        ("damage put_again", "not stored"),
        ("put_while_unmounted", "written into the bare mount point"),
        pytest.param("put audit", "a change was not checked", marks=THOROUGH),
        ("change_the_clock audit", "it was due"),
        ("put sync restore", "not mentioned"),
    ],
)
@pytest.mark.long
def test_the_model_finds_the_faults_of_the_first_release(released, rules, fault):
    assert f"AssertionError: {fault}" in errors_of(released, "Archive", rules)


@pytest.mark.parametrize(
    ("machine", "rules", "fault"),
    [
        pytest.param("Copies", "rename rot sync", "sound bytes were deleted", marks=THOROUGH),
        pytest.param("Copies", "draft rename sync", "sound bytes were deleted", marks=THOROUGH),
        pytest.param("Copies", "purge restore sync", "sound bytes were deleted", marks=THOROUGH),
        pytest.param("Copies", "rename erase sync", "a takedown was undone", marks=THOROUGH),
        ("Copies", "erase lose repair", "a takedown was undone"),
        pytest.param("Copies", "purge cut_line sync", "a takedown was undone", marks=THOROUGH),
        pytest.param("Copies", "erase settle", "a copy that only follows", marks=THOROUGH),
        ("Archive", "damage_and_go_on", "a cut file was counted"),
    ],
)
@pytest.mark.long
def test_the_model_finds_the_faults_of_the_second_release(second_release, machine, rules, fault):
    assert f"AssertionError: {fault}" in errors_of(second_release, machine, rules)
