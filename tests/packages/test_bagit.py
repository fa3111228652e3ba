import hashlib
import json
import os
import tarfile
from unicodedata import normalize

import bagit
import pytest

from ocflstore import check_package
from support.files import ID, MIB, contents, corpus, corpus_cases, noise, read_folder
from support.packages import as_bytes, bag, codes, manifest, replaced, tar_of, without

PAYLOAD = {"a.txt": "alpha", "sub/é.txt": "beta"}
GOOD = bag(PAYLOAD, "External-Identifier: café\nExternal-Description: two\n  lines\n")
# These list a file that only a file system which ignores case, or macOS, would have.
INCOMPLETE = ("duplicate-file-with-different-case", "special-system-files")


@pytest.mark.parametrize("case", corpus_cases("bagit-suite/v*/*/*"))
def test_the_conformance_suite(case):
    source = corpus(case)
    result = check_package(source)
    group = source.parent.name
    assert result.valid == (group in ("valid", "warning") and source.name not in INCOMPLETE)
    assert result.kinds == ("bagit",)
    assert group != "warning" or not check_package(source, strict=True).valid


def _changed(path, old, new):
    return GOOD | {path: replaced(GOOD[path], old, new)}


def _appended(path, line):
    return GOOD | {path: GOOD[path] + line}


BREACHES = [
    ("error BAG-1", without(GOOD, "manifest-sha256.txt")),
    ("error BAG-2", _changed("bagit.txt", "UTF-8", "rot13")),
    ("warning BAG-2", _appended("bagit.txt", "More: lines\n")),
    ("warning BAG-3", GOOD | {"bag-info.txt": "\ufeff" + GOOD["bag-info.txt"]}),
    ("error BAG-4", _appended("manifest-sha256.txt", "nonsense\n")),
    ("warning BAG-5", bag({"100%": "1"})),
    ("error BAG-6", GOOD | {"manifest-md5.txt": manifest({"data/a.txt": "alpha"}, "md5")}),
    ("error BAG-7", _appended("manifest-sha256.txt", f"{'0' * 64}  data/../../x\n")),
    ("error BAG-7", _appended("manifest-sha256.txt", f"{'0' * 64}  data/sub\n")),
    ("warning BAG-8", GOOD | {"manifest-whirl.txt": GOOD["manifest-sha256.txt"]}),
    ("warning BAG-8", GOOD | {"manifest-notes.txt": "Some notes\n"}),
    ("warning BAG-8", GOOD | {"manifest-md5.old.txt": "00 data/gone\n"}),
    ("warning BAG-3", _changed("bagit.txt", "UTF-8", "US-ASCII")),
    ("warning BAG-3", _changed("bagit.txt", "UTF-8", "ISO-8859-1")),
    ("warning BAG-12", _appended("bag-info.txt", "no label\n")),
    ("error BAG-13", _changed("bag-info.txt", "9.2", "9.3")),
    ("warning BAG-14", _appended("bag-info.txt", "Bag-Count: first\n")),
    ("warning BAG-15", GOOD | {"fetch.txt": "relative - data/a.txt\n"}),
    ("error BAG-16", GOOD | {"data/a.txt": "ALPHA"}),
]


@pytest.mark.parametrize(("expected", "files"), BREACHES, ids=[item[0] for item in BREACHES])
def test_one_breach_gives_one_code(folder, expected, files):
    assert codes(folder(GOOD)) == set()
    assert {f"{f.severity} {f.code}" for f in check_package(folder(files)).findings} == {expected}


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "UTF-16BE", "ISO-8859-1", "windows-1252"])
def test_encodings_and_line_endings(folder, encoding, ending):
    files = dict(GOOD)
    for name in ("bag-info.txt", "manifest-sha256.txt"):
        files[name] = files[name].replace("\n", ending).encode(encoding)
    files["bagit.txt"] = files["bagit.txt"].replace("UTF-8", encoding).replace("\n", ending)
    assert check_package(folder(files)) == check_package(folder(GOOD))
    undeclared = check_package(folder(files | {"bagit.txt": GOOD["bagit.txt"]}))
    assert (undeclared.valid, undeclared.id) == (True, "café")


@pytest.mark.parametrize(
    ("version", "spelt"), [("1.0", "x%250A1.txt"), ("1.0", "x%0A1.txt"), ("0.97", "x%0A1.txt")]
)
def test_a_percent_sign_in_a_name(folder, version, spelt):
    files = bag({"x%0A1.txt": "1"}, version=version, spell=lambda _: f"data/{spelt}")
    assert check_package(folder(files)).valid


def test_another_unicode_form_matches_with_a_warning(folder):
    nfd, nfc = normalize("NFD", "é"), normalize("NFC", "é")
    result = check_package(folder(bag({nfd: "1"}, spell=lambda path: normalize("NFC", path))))
    assert result.valid and [finding.path for finding in result.findings] == [f"data/{nfd}"]
    assert codes(folder(bag({nfd: "1", nfc: "2"}))) == set()


def test_a_wrong_oxum_comes_with_every_failing_file(folder):
    result = check_package(folder(GOOD | {"data/a.txt": "longer now", "data/sub/é.txt": "BETA"}))
    assert {f.path for f in result.findings} == {"bag-info.txt", "data/a.txt", "data/sub/é.txt"}


def test_a_holey_bag_is_incomplete(folder):
    files = without(GOOD, "data/a.txt") | {"fetch.txt": "http://127.0.0.1:1/a 5 data/a.txt\n"}
    result = check_package(folder(files))
    assert not result.valid and "incomplete" in result.findings[0].message


def test_a_bag_with_no_payload(local, folder, tmp_path):
    source = folder(bag({}))
    (source / "data").mkdir()
    store = local.create()
    assert store.put(source, ID, strict=True).findings == ()
    assert store.check(ID, strict=True).valid
    for kind in (None, "bagit"):
        store.get(ID, tmp_path / str(kind), kind=kind)
        assert (tmp_path / str(kind) / "data").is_dir()


def test_the_manifests_become_fixity(store, place, folder):
    store.put(folder(bag(PAYLOAD, algorithms=["md5", "sha384", "sha512"])), ID)
    fixity = json.loads(place.files()[f"{store.path(ID)}/inventory.json"])["fixity"]
    assert fixity.keys() == {"md5"}
    assert fixity["md5"][hashlib.md5(b"alpha").hexdigest()] == ["v1/content/data/a.txt"]


def test_the_payload_is_read_once(local, folder, monkeypatch):
    payload = {"large": noise(3 * MIB), "small": noise(5000)}
    source = folder(bag(payload, algorithms=["md5", "sha256"]))
    inodes = {(source / "data" / name).stat().st_ino for name in payload}
    counts = []

    def read(descriptor, size, real=os.read):
        data = real(descriptor, size)
        counts.append(len(data) * (os.fstat(descriptor).st_ino in inodes))
        return data

    store = local.create()
    monkeypatch.setattr(os, "read", read)
    assert store.put(source, ID).kinds == ("bagit",)
    assert sum(counts) == sum(map(len, payload.values()))


@pytest.mark.parametrize("form", ["folder", "prefix", "archive"])
def test_a_stored_bag_comes_back_as_it_was(store, folder, tmp_path, form):
    files = bag(PAYLOAD, version="0.97", tags={"custom/tag.txt": "kept"})
    source = tar_of(tmp_path / "b.tgz", files, "b", "w:gz") if form == "archive" else folder(files)
    store.put(source, ID, prefix="deposit" if form == "prefix" else None)
    store.get(ID, tmp_path / "out", kind="bagit")
    assert read_folder(tmp_path / "out") == as_bytes(files)
    bagit.Bag(str(tmp_path / "out")).validate()


def test_any_other_object_is_wrapped(store, folder, tmp_path):
    files = {**PAYLOAD, "line\nbreak": "1", "bag-info.txt": "payload"}
    message = "First\nPayload-Oxum: 1.1\u2028Bag-Count: x"
    store.put(folder(files), ID, message=message, address="a@example.org", fixity=["md5"])
    store.get(ID, tmp_path / "out", kind="bagit")
    made = bagit.Bag(str(tmp_path / "out"))
    made.validate()
    assert made.version_info == (1, 0) and set(made.algorithms) == {"sha512", "md5"}
    assert (made.info["External-Identifier"], made.info["Contact-Email"]) == (ID, "a@example.org")
    assert read_folder(tmp_path / "out" / "data") == contents(store)
    assert codes(tmp_path / "out") == set()
    store.put(folder({"x%0A1.txt": "1"}), ID)
    store.get(ID, tmp_path / "mine.tar", kind="bagit", format="tar")
    assert codes(tmp_path / "mine.tar") == set()
    with tarfile.open(tmp_path / "mine.tar") as archive:
        assert b"data/x%250A1.txt" in archive.extractfile("mine/manifest-sha512.txt").read()


def test_delivering_a_broken_bag_warns(local, folder, tmp_path):
    store = local.create()
    store.put(folder(GOOD | {"data/a.txt": "ALPHA"}), ID, allow_invalid=True)
    (finding,) = store.get(ID, tmp_path / "out", kind="bagit").findings
    assert (finding.severity, finding.path) == ("warning", "data/a.txt")
