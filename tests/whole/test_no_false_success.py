"""A short, seeded run of the archive's state machine, and proof that it can fail."""

import os
import subprocess
import sys

import pytest

from support.archive_model import explore, on_s3
from support.files import PROJECT
from support.places import LocalPlace

IN_THE_RELEASE = """
import sys
from hypothesis.stateful import Rule
from support.archive_model import explore, Archive
from support.places import LocalPlace

for name, member in list(vars(Archive).items()):
    if isinstance(getattr(member, "hypothesis_stateful_rule", None), Rule) and name not in sys.argv:
        del member.hypothesis_stateful_rule
explore(LocalPlace, 100, 1, steps=10, shrink=False)
"""


@pytest.mark.slow
def test_every_success_is_true_on_a_disk():
    counts = explore(LocalPlace, 70, 1, shrink=False)
    assert all(
        counts[name] for name in ("put", "audit: invalid", "repair: repaired", "sync: copied")
    )


def test_every_success_is_true_on_s3(moto):
    assert explore(on_s3(moto.endpoint), 2, 1, steps=12, shrink=False)["put"]


@pytest.mark.parametrize(
    ("rules", "fault"),
    [
        ("damage put_again", "not stored"),
        ("put_while_unmounted", "written into the bare mount point"),
        ("put audit", "a change was not checked"),
        ("change_the_clock audit", "it was due"),
        ("put sync restore", "not mentioned"),
    ],
)
@pytest.mark.long
def test_the_model_finds_the_faults_of_the_first_release(released, rules, fault):
    command = [sys.executable, "-c", IN_THE_RELEASE, *rules.split()]
    done = subprocess.run(
        command, cwd=PROJECT / "tests", env=os.environ | released, capture_output=True, text=True
    )
    assert f"AssertionError: {fault}" in done.stderr
