"""--check-with: a source is stored only as a program has passed it."""

import hashlib
import itertools
import json
import os
import shlex
import sys

import pytest

from ocflstore import RefusedError, UsageError, events, ingest
from support.advice import invoke
from support.files import ID, contents, make_folder, read_folder
from support.night_site import Site
from support.places import LocalPlace
from support.steps import FINISHED, run_until
from support.tools import require

pytestmark = pytest.mark.posix
NO_WORM = ["sh", "-c", 'test -e "$0" || exit 2; ! grep -rq worm "$0"']


def passes(store, kind="source-check"):
    return [event.detail for event in events(store, type=kind)]


def test_a_pass_is_one_event_of_the_version(store, folder):
    source = folder({"a": "1"})
    assert store.put(source, ID, check_with=NO_WORM, dry_run=True).changed and ID not in store
    for _ in range(2):
        result = store.put(source, ID, check_with=shlex.join(NO_WORM))
    assert [finding.code for finding in result.findings] == ["check-passed"]
    options = {"name": "b", "check_with": NO_WORM, "virus_check": True, "merge": True}
    revision = store.put(b"2", ID, draft=True, **options).revision
    created = store.object(ID).log()[0].created
    assert passes(store) == [f"sh has passed 1 of 1 file in v1, dated {created}"]
    (detail,) = passes(store, "virus-check")
    assert f"1 of 2 files in the draft v2, at revision {revision}" in detail
    with pytest.raises(RefusedError) as raised:
        store.put(b"worm", ID, draft=True, **options)
    assert [finding.code for finding in raised.value.findings] == ["check-failed", "stored-before"]
    store.commit(ID)


@pytest.mark.parametrize("kind", ["folder", "file", "parts", "stream", "upload", "link", "bucket"])
def test_every_kind_of_source_is_checked(request, local, tmp_path, kind):
    def source(data):
        top = make_folder(tmp_path / data.decode(), {"--help": data, "b": b"other"})
        if kind == "link":
            (linked := tmp_path / f"link-{len(data)}").mkdir()
            (linked / "--help").symlink_to(top / "--help")
            return linked, {"symlinks": "follow"}
        if kind == "bucket":
            (place := request.getfixturevalue("moto").elsewhere()).upload(top)
            return place.location, {}
        if kind == "upload":
            (upload := store.upload()).append(data)
            return upload, {"name": "--help"}
        if kind == "stream":
            return iter([data]), {"name": "--help"}
        return {"folder": top, "file": top / "--help", "parts": [top / "b", top / "--help"]}[
            kind
        ], {}

    store = local.create()
    given, options = source(b"a worm")
    with pytest.raises(RefusedError, match="has failed its check"):
        store.put(given, ID, check_with=NO_WORM, **options)
    assert ID not in store
    given, options = source(b"clean")
    store.put(given, ID, check_with=NO_WORM, **options)
    assert contents(store)["--help"] == b"clean"


def test_the_path_is_the_last_argument_and_no_shell_reads_it(local, tmp_path, monkeypatch):
    monkeypatch.chdir(make_folder(tmp_path / "here", {"-rf; $(touch x)/a": "1"}))
    script = "import sys; open('../arguments', 'w').write(repr(sys.argv[1:]))"
    command = f"{shlex.join([sys.executable, '-c', script])} '*' $HOME #x"
    local.create().put("-rf; $(touch x)", ID, check_with=command)
    expected = ["*", "$HOME", "#x", os.path.realpath("-rf; $(touch x)")]
    assert (tmp_path / "arguments").read_text() == repr(expected)


@pytest.mark.parametrize(
    ("script", "said"),
    [
        ("exit 1", "could not be checked"),
        ("exit 2", "could not be checked"),
        ("kill -9 $$", "could not be checked"),
        ("sleep 60", "could not be checked"),
        (None, "could not be checked"),
        ('echo more >"$0/new"', "has changed"),
        ('printf 2 >"$0/a"', "changed"),
    ],
)
def test_it_fails_closed_and_rejects_nothing(local, tmp_path, script, said):
    drop = make_folder(tmp_path / "drop", {"one/a": "1"})
    os.utime(drop / "one" / "a", (1e9, 1e9))
    command = ["sh", "-c", script] if script else ["no-such-scanner"]
    places = {"rejected": tmp_path / "rejected", "receipts": tmp_path / "receipts"}
    check = {"check_with": command, "check_within": 1, "virus_check": True}
    summary = ingest(store := local.create(), drop, **check, **places)
    assert said in summary.failures[0].message and not list(store) and (drop / "one").is_dir()
    assert not any(map(os.listdir, places.values()))


def test_a_file_that_arrives_during_the_copy_is_noticed(local, folder):
    source, store = folder({"a": "1"}), local.create()
    with pytest.raises(RefusedError, match="has changed"):
        store.put(source, ID, check_with="true", progress=lambda *_: (source / "late").touch())
    assert ID not in store


@pytest.mark.parametrize(
    "options",
    [{"check_with": ""}, {"check_with": "a 'b"}, {"virus_check": True}, {"check_within": 0}],
)
def test_options_that_would_check_nothing(local, options):
    with pytest.raises(UsageError, match="--check-with"):
        local.create().put(b"1", ID, name="a", **options)


def test_a_rerun_logs_the_pass_of_a_put_that_died(tmp_path, folder, stride):
    source = folder({"a": "1"})
    for step in itertools.count(1, stride):
        store = (place := LocalPlace(tmp_path)).create()
        outcome = run_until(step, lambda: store.put(source, ID, check_with="true"))  # noqa: B023
        store.put(source, ID, check_with="true")
        assert len(passes(store)) == 1 and not any(x.problems for x in store.recover())
        place.assert_sound()
        if outcome == FINISHED:
            break


@pytest.mark.slow
def test_a_night_with_clamav(tmp_path):
    require("clamscan")
    marked = b"A harmless file that only this test's signature knows."
    (signatures := tmp_path / "test.hdb").write_text(
        f"{hashlib.md5(marked).hexdigest()}:{len(marked)}:Test.Harmless\n"
    )
    site = Site(tmp_path)
    site.drops[0] |= {"check_with": f"clamscan -ri -d {signatures}", "virus_check": True}
    site.set()
    site.deliver("clean")
    make_folder(site.drop / "marked", {"deep/file": marked})
    site.night()
    assert list(site.main) == ["clean"] and os.listdir(tmp_path / "rejected") == ["marked"]
    receipts = read_folder(site.receipts)
    assert b"passed the virus check by clamscan" in receipts["clean.txt"]
    assert b"Test.Harmless" in receipts["marked.txt"] and b"/drop" not in receipts["marked.txt"]
    assert json.loads(receipts["marked.json"])["status"] == "refused"
    assert ">virus check<" in invoke("events", "--format", "premis", "-r", "@second").text

    signatures.unlink()
    site.deliver("later")
    assert not site.night().ok and (site.drop / "later").is_dir() and "later" not in site.main
