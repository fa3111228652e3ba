"""A mistake in the policy is reported with its key, before anything runs."""

import os
from pathlib import Path

import pytest

from ocflstore import Store
from ocflstore.store.named_roots import config_path
from support import advice
from support.files import make_folder
from support.health import configure

FILE = """
[roots.second]
url = "{replica}"
[roots.main]
url = "archive"
replicas = ["second"]
[roots.main.policy]
{policy}
[[roots.main.drops]]
{drop}
"""
DROP = 'folder = "drop"\n'
NEXT = "[[roots.main.drops]]\n"


def complaint(policy="", drop=DROP, replica="replica", *options):
    configure(FILE.format(policy=policy, drop=drop, replica=replica))
    folder = Path(config_path()).parent
    store = Store.create(folder / "archive")
    make_folder(folder, {"drop/letters/a": "a"})
    before = sorted(folder.rglob("*"))
    ran = advice.invoke("night", "--root", "@main", *options)
    assert ran.code == 2 and config_path() in ran.text, ran.text
    assert sorted(folder.rglob("*")) == before and not list(store)
    return ran.text


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("check_evry = '1d'", "did you mean check_every?"),
        ("check_every = 90", "a duration with its unit"),
        ("check_every = '90'", "a duration with its unit"),
        ("check_every = '3M'", "a duration with its unit"),
        ("max_time = '6.0'", "a duration with its unit"),
        ("max_time = '0s'", "longer than no time"),
        ("min_copies = 0", "a whole number"),
        ("min_copies = true", "a whole number"),
        ("min_copies = 3", "only 2"),
        ("repair = 'no'", "true or false"),
        ("notify = 'mail me'", "a list of a program"),
        ("notify = []", "a list of a program"),
        ("notify = ['drop/tell']", "drop folder"),
        ("notify = ['archive/tell']", "inside the root @main"),
        ("notify_on = 'never'", "one of"),
        ("notify_on = 'always'", "needs roots.main.policy.notify"),
        ("report = 'replica/page.html'", "inside the root @second"),
        ("report = 'drop/page.html'", "drop folder"),
        ("report = 's3://bucket/page.html'", "on this machine"),
        ("metrics = './page'\nreport = 'page'", "another file"),
        ("report = 'config.toml'", "configuration file"),
    ],
)
def test_a_mistake_in_the_policy(line, words):
    text = complaint(policy=line)
    assert f"roots.main.policy.{line.split()[0]} " in text and words in text


@pytest.mark.parametrize(
    ("lines", "key"),
    [
        ("done = 'done'", "[1].folder"),
        ("folder = 'archive/drop'", "[1].folder"),
        ("folder = '.'", "[1].folder"),
        (DROP + "id_template = 'ark:{id}'", "[1].id_template"),
        (DROP + "digest = 'crc'", "[1].digest"),
        (DROP + "fixity = ['crc']", "[1].fixity"),
        (DROP + "kind = 'parcel'", "[1].kind"),
        (DROP + "if_exists = 'skip it'", "[1].if_exists"),
        (DROP + "profile = 'absent.json'", "[1].profile"),
        (DROP + "min_age = 60", "[1].min_age"),
        (DROP + "dry_run = true", "[1].dry_run"),
        (DROP + "done = 'drop/done'", "[1].done"),
        (DROP + "done = 'replica/done'", "[1].done"),
        (DROP + "done = 's3://bucket/done'", "[1].done"),
        (DROP + "done = 'out'\nrejected = 'out'", "[1].rejected"),
        (DROP + NEXT + "folder = 'drop/'", "[1].folder"),
        (DROP + NEXT + "folder = 'drop/inner'", "[2].folder"),
        (DROP + "done = 'other'\n" + NEXT + "folder = 'other'", "[1].done"),
    ],
)
def test_a_mistake_in_a_drop(lines, key):
    assert f"roots.main.drops{key}" in complaint(drop=lines)


def test_a_replica_in_a_drop_folder_would_be_moved_away():
    text = complaint(drop=DROP + "done = 'done'", replica="drop/replica")
    assert "roots.main.drops[1].folder" in text and "@second" in text


def test_the_policy_is_checked_before_the_cluster_is_sought():
    assert "min_copies" in complaint("min_copies = 3", DROP, "replica", "--scheduler", "nonsense")


def test_hidden_folders_in_a_drop_folder_may_be_used():
    drop = DROP + "done = 'drop/.done'"
    configure(FILE.format(policy="report = 'drop/.page.html'", drop=drop, replica="replica"))
    folder = make_folder(Path(config_path()).parent, {"drop/letters/a": "a"})
    Store.create("@main"), Store.create("@second")
    assert advice.invoke("night", "--root", "@main", "--quiet") == (0, "")
    assert sorted(os.listdir(folder / "drop")) == [".done", ".page.html"]
