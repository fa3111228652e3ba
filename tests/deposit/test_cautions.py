"""Deposits that are in order, and probably not what was meant."""

import json
import os
from unicodedata import normalize

import pytest

from ocflstore import RefusedError, UsageError, ingest
from support.files import ID, cli, contents, make_folder
from support.jobs import run, statuses
from support.packages import bag

TEN = {f"f{n}": str(n) for n in range(10)}


def codes(result):
    return [finding.code for finding in result.findings]


def test_most_of_the_head_goes(local, folder):
    store = local.create()
    store.put(folder(TEN), ID)
    put = ["put", folder({"fixed.txt": "fixed"}) / "fixed.txt", ID, "-r", local.location, "--quiet"]
    assert "head-replaced" in cli(*put, "--strict", expect=1).errors
    assert store.object(ID).head == "v1"
    errors = cli(*put).errors
    assert all(word in errors for word in ("10 of the 10", "--merge", "'revert' to v1"))


@pytest.mark.parametrize(
    "after",
    [
        {f"moved/{name}": data for name, data in TEN.items()},
        {name: data + "!" for name, data in TEN.items()},
        dict(list(TEN.items())[:5]),
    ],
)
def test_an_ordinary_update_draws_no_warning(local, folder, after):
    store = local.create()
    store.put(folder(TEN), ID)
    assert store.put(folder(after), ID, strict=True).findings == ()


def test_two_bags_with_one_id_on_two_nights(local, tmp_path):
    local.create()
    for night in ("first", "second"):
        files = bag({night: night})
        files = {name: data for name, data in files.items() if not name.startswith("tagmanifest")}
        make_folder(
            tmp_path / night / "bag", files | {"bag-info.txt": "External-Identifier: x:1\n"}
        )
        done = cli("ingest", tmp_path / night, "-r", local.location, "--quiet")
        assert ("head-replaced" in done.text and "x:1" in done.text) == (night == "second")


@pytest.mark.parametrize(
    "typed", ["café ", "café\r", "\ufeffcafé", normalize("NFD", "café"), "new\t"]
)
def test_an_id_that_looks_like_another(store, typed):
    assert store.put(b"1", "café", name="a").findings == ()
    with pytest.raises(RefusedError):
        store.put(b"2", typed, name="a", strict=True)
    assert codes(store.put(b"2", typed, name="a")) == ["id-lookalike"]
    assert sorted(store) == sorted(["café", typed])
    assert store.put(b"3", typed, name="a").findings == ()


def test_a_digest_that_an_object_cannot_take(local, folder):
    store = local.create()
    store.put(source := folder(TEN), ID, digest="sha256")
    assert store.put(source, ID).findings == ()
    assert "upgrade --digest" in store.put(source, ID, digest="sha512").findings[0].message
    put = ["put", source, ID, "-r", local.location]
    assert cli(*put).errors == "" and "upgrade --digest" in cli(*put, "--digest", "sha512").errors


def test_fedora_s_headers(local, folder):
    store = local.create()
    assert store.put(folder({".fcrepo/fcr-root.json": "{}", "a": "1"}), ID).findings == ()
    assert codes(store.put(b"2", ID, name="a", merge=True)) == ["stale-headers"]
    assert "Fedora" in cli("rm", ID, "a", "-r", local.location, "--quiet").errors


@pytest.mark.parametrize(
    ("choice", "status", "files"),
    [
        ("replace", "stored", {"b": b"2"}),
        ("merge", "stored", {"a": b"1", "b": b"2"}),
        ("skip", "skipped", {"a": b"1"}),
        ("fail", "failed", {"a": b"1"}),
    ],
)
def test_if_exists(store, folder, choice, status, files):
    store.put(b"1", "old", name="a")
    items = run(ingest, store, folder({"old/b": "2", "new/c": "3"}), if_exists=choice)
    assert {name: item.status for name, item in items.items()} == {"old": status, "new": "stored"}
    assert items["old"].error == ("conflict" if choice == "fail" else None)
    assert contents(store, "old") == files


def test_an_empty_source_is_ingested_only_on_request(local, tmp_path):
    (tmp_path / "drop/empty").mkdir(parents=True)
    store = local.create()
    assert statuses(ingest, store, tmp_path / "drop") == {"empty": "failed"}
    assert statuses(ingest, store, tmp_path / "drop", allow_empty=True) == {"empty": "stored"}


@pytest.mark.parametrize(
    ("choice", "status"), [("refuse", "failed"), ("skip", "ignored"), ("follow", "stored")]
)
@pytest.mark.parametrize("scheme", ["", "osfs://"])
def test_a_link_at_the_top_of_a_drop_folder(local, folder, choice, status, scheme):
    store, drop = local.create(), folder({"plain/a": "1"})
    os.symlink(folder({"secret": "2"}), drop / "link")
    summary = ingest(store, f"{scheme}{drop}", symlinks=choice)
    assert summary.counts.get(status) == (2 if choice == "follow" else 1)
    assert ("link" in store) == (choice == "follow")


def test_a_list_s_other_columns(local, folder):
    store, drop = local.create(), folder({"one/a": "1"})
    listing = drop / "list.csv"
    listing.write_text("source,Accession number\none,2031-17\n")
    (finding,) = run(ingest, store, list_file=listing)["one"].findings
    assert finding.severity == "note" and "'Accession number'" in finding.message
    assert "Accession number" in cli("ingest", "--list", listing, "-r", local.location).text
    listing.write_text("Accession No;Folder;Date\n2031-17;one;31.01.2020 9:30\n")
    with pytest.raises(RefusedError, match=r"no source column.*'Accession No', 'Folder'"):
        ingest(store, list_file=listing)
    columns = ["--column", "source=folder", "--column=id=Accession No", "--column=created=Date"]
    assert "note" not in cli("ingest", "--list", listing, "-r", local.location, *columns).text
    assert store.object("2031-17").log()[0].created.startswith("2020-01-31T09:30:00")
    with pytest.raises(RefusedError, match="no column 'Title'"):
        ingest(store, list_file=listing, columns={"source": "Folder", "message": "Title"})
    with pytest.raises(UsageError, match="'title' is no field"):
        ingest(store, list_file=listing, columns={"title": "Folder"})


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("2020-01-31T09:30:00Z", "2020-01-31T09:30:00Z"),
        ("2020/1/31", "2020-01-31T00"),
        ("1/31/2020", "2020-01-31T00"),
        ("31/01/2020 09:30", "2020-01-31T09:30"),
        ("1/31/2020 9:30 PM", "2020-01-31T21:30"),
        ("01/02/2020", None),
        ("soon", None),
    ],
)
def test_a_list_s_times(local, folder, typed, meant):
    store, drop = local.create(), folder({"one/a": "1"})
    (drop / "list").write_text(json.dumps({"source": "one", "created": typed}))
    (item,) = run(ingest, store, list_file=drop / "list").values()
    if meant:
        assert store.object("one").log()[0].created.startswith(meant)
    else:
        assert repr(typed) in item.message and "line 1" in item.message and "one" not in store
        assert ingest(store, list_file=drop / "list", columns={"created": ""}).ok
