"""The short way that `ingest` takes with plain folders must come to the same as a `put` of each."""

import os
import re
from dataclasses import fields

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocflstore import Store, ingest
from ocflstore.deposit.options import SourceOptions
from ocflstore.deposit.plain import PlainDeposits
from support.files import MIB, make_folder, noise
from support.jobs import Inline, run
from support.packages import aip, bag, bundle, crate, iirds, plain_mets, without
from support.places import LocalPlace

WRONG_MD5 = "0" * 32
PLAIN = {
    "flat": {"a": "1", "b": "2"},
    "deep": {"x/y/a": "1", "x/b": "2", "é/ü": "3"},
    "twins": {"z": "same", "a/z": "same", "empty": "", "void": ""},
    "facts": {"a": "1", ".ocflstore-files.jsonl": "not facts"},
}
OTHERS = {
    "bag": bag({"a": "1"}),
    "undeclared-bag": without(bag({"a": "1"}), "bagit.txt"),
    "inner-bag": {f"in/{path}": data for path, data in bag({"a": "1"}).items()},
    "aip": aip(),
    "aip-without-mets": {"representations/r/a": "1", "metadata/b": "2"},
    "mets": plain_mets({"a": "1"}),
    "crate": crate({"a": "1"}),
    "bundle": bundle(),
    "iirds": iirds(),
    "sidecar": {"a": "1", "a.md5": WRONG_MD5},
    "list": {"a": "1", "checksums.txt": f"{WRONG_MD5}  a"},
    "beside": {"a": "1"},
    "unfinished": {"a.part": "1"},
    "cases": {"a": "1", "A": "2"},
    "colon": {"a:b": "1"},
    "large": {"a": noise(MIB + 1)},
    "link": {"a": "1"},
    "hollow": {"a": "1"},
    "raw-name": {"a": "1"},
    "trailing ": {"a": "1"},
}


def outcome(tmp_path, drop, is_grouped, prepare=lambda store: None, **options):
    """The items and the root's files, without the times. Also the ids that took the short way."""
    place, short, put = LocalPlace(tmp_path), set(), PlainDeposits.put

    def watched(*arguments):
        if result := put(*arguments):
            short.add(result.id)
        return result

    store = place.create(layout="0003")
    prepare(store)
    before = place.files().keys()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ocflstore.jobs.runner._BATCH_SECONDS", 1000 if is_grouped else 0)
        patch.setattr(PlainDeposits, "put", watched)
        items = run(ingest, store, drop, executor=Inline(), in_flight=1, **options)
    files = {p: timeless(p, data) for p, data in place.files().items() if p not in before}
    assert all(verdict.valid for verdict in store.validate())
    return (items, files), short


def timeless(path, data):
    return None if path.endswith((".sha512", ".sha256")) else re.sub(rb'"created": ".*"', b"", data)


def drop_of(folder, sources):
    """The first source of a run always goes alone, and so may the last."""
    sources = {"!": {"first": "f"}, **sources, "~": {"last": "l"}}
    files = {f"{name}/{path}": data for name in sources for path, data in sources[name].items()}
    return make_folder(folder, files)


@pytest.mark.posix
@pytest.mark.parametrize("options", [{}, {"strict": True}, {"symlinks": "follow", "user": "Ada"}])
def test_only_plain_folders_go_the_short_way(tmp_path, options):
    drop = drop_of(tmp_path / "drop", PLAIN | OTHERS)
    (drop / "beside.md5").write_text(f"{WRONG_MD5}  a")
    (drop / "link/b").symlink_to("a")
    (drop / "hollow/nothing").mkdir()
    (drop / "raw-name" / os.fsdecode(b"\xff")).write_text("2")
    grouped, short = outcome(tmp_path, drop, True, **options)
    alone, none = outcome(tmp_path, drop, False, **options)
    assert grouped == alone
    assert short - {"~"} == PLAIN.keys() and not none


@pytest.mark.parametrize(
    "options",
    [
        {"digest": "sha256"},
        {"fixity": "md5"},
        {"exclude": ["a"]},
        {"checksums": "auto"},
        {"kind": "bagit"},
        {"if_exists": "merge", "message": "Nightly"},
        {"if_exists": "fail"},
    ],
    ids=str,
)
def test_every_option_is_heeded(tmp_path, options):
    drop = drop_of(tmp_path / "drop", PLAIN)
    assert (
        outcome(tmp_path, drop, True, **options)[0] == outcome(tmp_path, drop, False, **options)[0]
    )


def test_a_new_option_must_be_thought_of_here():
    assert {field.name for field in fields(SourceOptions)} == {
        *("message", "user", "address", "fixity", "verify", "strict", "digest", "exclude"),
        *("symlinks", "unpack", "preserve", "allow_empty", "checksums", "kind", "profile"),
        *("allow_invalid", "allow_remote", "dry_run", "check_with", "check_within", "virus_check"),
    }


@pytest.mark.parametrize("digest", ["sha512", "sha256"])
def test_nothing_that_was_taken_down_or_renamed_comes_back(tmp_path, digest):
    def prepare(store):
        for name in ("purged", "erased", "renamed"):
            store.put(
                make_folder(tmp_path / name, {"a": name * 9, "b": "b" + name}), name, digest=digest
            )
        store.purge("purged", reason="Consent")
        store.erase("erased", ["a"], reason="Consent")
        store.rename("renamed", "successor", reason="A mistake")

    sources = {
        "innocent": {"a": "other bytes"},
        "purged": {"a": "purged" * 9},
        "renamed": {"a": "renamed" * 9, "b": "brenamed"},
        "under-another-id": {"c": "erased" * 9},
    }
    drop = drop_of(tmp_path / "drop", sources)
    (items, _), short = outcome(tmp_path, drop, True, prepare)
    assert {name: item.status for name, item in items.items() if name not in "!~"} == {
        "innocent": "stored",
        "purged": "removed",
        "successor": "unchanged",
        "under-another-id": "removed",
    }
    assert short - {"~"} == ({"innocent"} if digest == "sha512" else set())


@pytest.mark.parametrize(
    ("late", "code"),
    [({"a.part": "2"}, "unfinished-file"), ({"a.md5": WRONG_MD5}, "checksum-mismatch")],
)
def test_a_name_that_comes_after_the_survey_is_heeded(tmp_path, monkeypatch, late, code):
    drop = drop_of(tmp_path / "drop", {"grows": {"a": "1"}, "stays": {"a": "1"}})
    put = PlainDeposits.put

    def after_more_has_come(deposits, folder, *arguments):
        make_folder(drop / "grows", late)
        return put(deposits, folder, *arguments)

    monkeypatch.setattr(PlainDeposits, "put", after_more_has_come)
    (items, _), short = outcome(tmp_path, drop, True)
    assert code in {finding.code for finding in items["grows"].findings}
    assert short - {"~"} == {"stays"}


@pytest.mark.posix
def test_a_folder_that_changes_while_it_is_read_is_read_again(tmp_path, monkeypatch):
    drop = drop_of(tmp_path / "drop", {"busy": {"a": "old a", "b": "old b"}, "calm": {"a": "1"}})
    read = os.read

    def as_the_sender_writes(descriptor, size):
        if (data := read(descriptor, size)) == b"old a":
            for name in "ab":
                (drop / "busy" / name).write_text(f"new {name}")
                os.utime(drop / "busy" / name, (1e9, 1e9))
        return data

    monkeypatch.setattr(os, "read", as_the_sender_writes)
    (_, files), short = outcome(tmp_path, drop, True)
    assert {data for data in files.values() if data and len(data) == 5} == {b"new a", b"new b"}
    assert short - {"~"} == {"calm"}


def test_a_receipt_lists_a_stored_file_that_has_left_the_delivery(tmp_path, monkeypatch):
    drop = drop_of(tmp_path / "drop", {"shrinks": {"stays": "1", "leaves": "2"}})
    put = PlainDeposits.put

    def before_one_leaves(*arguments):
        result = put(*arguments)
        (drop / "shrinks/leaves").unlink(missing_ok=True)
        return result

    monkeypatch.setattr(PlainDeposits, "put", before_one_leaves)
    _, short = outcome(tmp_path, drop, True, if_exists="merge", receipts=tmp_path / "receipts")
    assert "shrinks" in short and "leaves" in (tmp_path / "receipts/shrinks.txt").read_text()


NAMES = st.sampled_from(
    [
        *("a", "A", "b.txt", "é", "data", "metadata", "representations", "mimetype", "con", "x."),
        *("bagit.txt", "bag-info.txt", "manifest-md5.txt", "tagmanifest-md5.txt", "METS.xml"),
        *("a.md5", "a.part", "REPORT~1", "p_v1.tar", "p_v1_b1.tar", "inventory.json"),
    ]
)
SOURCES = st.dictionaries(
    st.lists(NAMES, min_size=1, max_size=2).map("/".join),
    st.sampled_from(["", "1", "2"]),
    min_size=1,
    max_size=4,
).filter(lambda files: not any(path.partition("/")[0] in files for path in files if "/" in path))


@pytest.mark.posix
@pytest.mark.slow
@settings(max_examples=25)
@given(sources=st.lists(SOURCES, min_size=8, max_size=8))
def test_any_names_come_to_the_same(tmp_path_factory, sources):
    top = tmp_path_factory.mktemp("names")
    drop = drop_of(top / "drop", {f"o{number}": files for number, files in enumerate(sources)})
    assert outcome(top, drop, True)[0] == outcome(top, drop, False)[0]


@pytest.mark.posix
@pytest.mark.parametrize("obstacle", ["pipe", "root"])
def test_a_source_that_is_refused_is_no_rival(tmp_path, obstacle):
    drop = make_folder(tmp_path / "drop", {"a.one/f": "1", "a.two/f": "2"})
    store = Store.create(drop / "a.two/root" if obstacle == "root" else tmp_path / "root")
    if obstacle == "pipe":
        os.mkfifo(drop / "a.two/pipe")
    assert ingest(store, drop, id_template="{stem}").counts == {"stored": 1, "failed": 1}
