"""What a release offered keeps working, and what it stored keeps opening."""

import base64
import json
import re

import pytest

from ocflstore import audit, events, migrate, status
from support.files import ID, PROJECT, cli_json, contents, make_folder
from support.packages import bag
from support.surface import surface

RELEASES = PROJECT / "tests" / "releases"
PUT = "id version changed added modified removed bytes_written deduplicated kinds findings"
ROOT = "root spec layout layout_options layout_problem migrating"
JOB = "id status message source path versions bytes findings"
REWRITE = "id head changed dropped files bytes findings dry_run"
JSON_KEYS = {
    "init --spec 1.0": ROOT,
    "info": ROOT,
    "put drop/bag ID --dry-run": f"{PUT} changes",
    "put drop/bag ID": PUT,
    "check --id ID": "kinds id valid findings layers checked",
    "get ID out": "id version files bytes destination findings containers missing",
    "ls": "id",
    "ls ID": "path digest",
    "log ID": "version created message user address mutable_head",
    "diff ID": "change path old_path",
    "info ID": "id path spec digest_algorithm head mutable_head versions created modified files "
    "bytes stored_bytes fixity packages",
    "path ID": "id path",
    "layouts": "name extension description parameters",
    "mv ID data/a data/b": PUT,
    "rm ID data/b": PUT,
    "revert ID v1": PUT,
    "rm ID data/a --draft": f"{PUT} draft",
    "discard ID --dry-run": "id head discarded files bytes dry_run",
    "commit ID": PUT,
    "upgrade": PUT,
    "validate": "id path valid findings",
    "recover": "id path actions problems",
    "ingest drop": f"{JOB} {PUT}",
    "audit": f"{JOB} valid",
    "sync replica --init": JOB,
    "find": "id version path digest size added",
    "status": "objects versions files bytes stored_bytes checks copies below drafts",
    "ls --long": "id head modified files bytes",
    "ls --long ID": "path digest size",
    "log --since 2000": "id version created message user address mutable_head",
    "events": "id time type outcome agent detail",
    "erase ID data/a --dry-run": REWRITE,
    "rollback ID 1 --dry-run": REWRITE,
    "rename ID new --dry-run": REWRITE,
    "thaw ID": "id ready pending",
    "info --probe": f"{ROOT} concurrency",
    "purge ID --yes": "id purged remaining findings",
    "repair ID --from replica": JOB,
    "migrate --layout 0004": JOB,
}


def test_the_library_and_the_options_are_as_promised():
    lists = sorted(RELEASES.glob("surface*.txt"))
    promised, offered = [line for f in lists for line in f.read_text().splitlines()], surface()
    kept = {*offered, *(f"{line}, required" for line in offered)}  # it may become optional
    assert [line for line in promised if line not in kept] == [], "these promises are broken"
    assert [line for line in offered if line not in promised] == [], "promise or hide these"


@pytest.mark.slow
def test_json_keys(tmp_path):
    make_folder(tmp_path / "drop" / "bag", bag({"a": "1"}))
    manual = (PROJECT / "docs" / "commands.md").read_text()
    for command, keys in JSON_KEYS.items():
        if command == "recover":
            next((tmp_path / "root").rglob("obj/inventory.json")).unlink()
        words = [ID if word == "ID" else word for word in command.split()]
        lines = cli_json(*words, "--root", "root", cwd=tmp_path)
        assert lines[0].keys() >= set(keys.split()), command
        assert set(keys.split()) <= set(re.findall(r"\w+", manual))
        if command == "validate":
            assert lines[-1]["findings"][0].keys() >= {"code", "severity", "message", "path"}


def _unpacked(name, request):
    stored = json.loads((RELEASES / name).read_text(encoding="utf-8"))
    place = request.getfixturevalue(stored["storage"])
    for path, text in stored["root"].items():
        place.write(path, text.encode())
    for path, text in stored.get("base64", {}).items():
        place.write(path, base64.b64decode(text))
    return stored, place


def test_a_released_journal_keeps_its_events_and_its_holdings(request):
    stored, place = _unpacked("5-journal.json", request)
    store = place.open()
    found = [[x.time, x.type, x.id, x.outcome, x.copy] for x in events(store)]
    assert sorted(found, key=str) == sorted(stored["events"], key=str)
    assert [item.id for item in audit(store).failures] == stored["lost"]
    known = status(store)
    assert [(each.code, list(each.ids)) for each in known.concerns] == [("lost", stored["lost"])]
    assert known.local_journal is None


@pytest.mark.parametrize("name", sorted(path.name for path in RELEASES.glob("*.json")))
@pytest.mark.slow
@pytest.mark.every_case
def test_a_released_root_opens_whole(name, request):
    """Each file holds a root's files, and what its versions must read as."""
    stored, place = _unpacked(name, request)
    store = place.open()
    if store.info().migrating:
        assert all(object_id in store for object_id in stored["objects"])
        assert migrate(store, store.info().layout, store.info().layout_options).ok
    assert not any(result.problems for result in store.recover())
    assert sorted(store) == sorted(stored["objects"])
    for object_id, versions in stored["objects"].items():
        assert len(store.object(object_id).log()) == len(versions)
        for number, files in enumerate(versions, 1):
            assert contents(store, object_id, number) == {p: t.encode() for p, t in files.items()}
        assert store.object(object_id).mutable_head == store.commit(object_id).changed
        assert store.put(b"later", object_id, name="later", merge=True).changed
    assert all(verdict.valid for verdict in store.validate())
    place.assert_sound()
