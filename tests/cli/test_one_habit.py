"""An option has the same name in every command that takes it."""

import sqlite3

import pytest

from ocflstore import Store, ingest
from support.files import ID, cli, cli_json, contents
from support.jobs import fill


def test_replica_names_the_other_root_everywhere(local, tmp_path):
    store, root = fill(local.create(), versions=1), ("--root", local.location)
    first, second = tmp_path / "first", tmp_path / "second"
    [record] = cli_json("sync", "a:1", "--replica", first, "--init", *root)
    assert (record["id"], record["status"]) == ("a:1", "copied") and "replica" not in record
    both = ("--replica", first, "--replica", second)
    records = cli_json("sync", *both, "b:2", "--init", *root)
    assert [record["replica"] for record in records] == [str(first), str(second)]
    assert sorted(Store.open(first)) == ["a:1", "b:2"] and list(Store.open(second)) == ["b:2"]
    for replicas in (("--replica", first), ("--from", second, "--replica", first)):
        local.write(f"{store.path('a:1')}/v1/content/file1", b"rot!!")
        cli("repair", "a:1", *replicas, *root)
        assert contents(store, "a:1") == {"file1": b"a:1 1"}


@pytest.mark.slow
def test_purge_cleans_the_files_that_are_named(local, folder, tmp_path, second_release):
    store, state, cache = local.create(), tmp_path / "state", tmp_path / "cache"
    ingest(store, folder({"o/secret-name": "x"}), trust_mtime=True, cache=cache)
    local.write(f"{store.path('o')}/v1/content/secret-name", b"y")
    cli(
        "audit",
        "--state",
        state,
        "--root",
        local.location,
        env=second_release,
        cwd=tmp_path,
        expect=1,
    )
    options = ("--state", state, "--cache", cache, "--root", local.location)
    cli("purge", "o", "--dry-run", *options)
    assert b"secret-name" in state.read_bytes()
    cli("purge", "o", "--yes", *options)
    assert b"secret-name" not in state.read_bytes()
    assert not sqlite3.connect(cache).execute("SELECT * FROM sources").fetchall()


def test_check_says_how_to_name_a_stored_object(local):
    local.create().put(b"a", ID, name="a")
    assert f"use --id {ID}" in cli("check", ID, "--root", local.location, expect=3).errors
    cli("check", "--id", ID, "--root", local.location)
