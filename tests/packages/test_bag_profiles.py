"""BagIt profiles, and bags whose files are held elsewhere."""

import json

import bagit
import bagit_profile
import pytest

from ocflstore import InvalidPackageError, UsageError, check_package, ingest
from support.files import ID, corpus, make_folder
from support.packages import (
    PROFILE_ID,
    aip,
    bag,
    codes,
    profile,
    replaced,
    seven_zip_of,
    tar_of,
    without,
)

INFO = f"BagIt-Profile-Identifier: {PROFILE_ID}\nSource-Organization: Café\nNote: 1\nNote: 2\n"
TAGS = {"meta/a.xml": "1", "fetch.txt": "http://example.org/a 1 data/d/a\n"}
BAG = bag({"d/a": "1"}, INFO, "0.97", ["md5", "sha256"], TAGS)

# The field that is broken, if any; the profile; and whether bagit-profile knows the rule.
CASES = [
    (None, {}, True),
    (None, {"Bag_Info": {"Source-Organization": {"required": True, "values": ["Café"]}}}, True),
    (None, {"Manifests_Required": ["md5"], "Manifests_Allowed": ["md5", "sha256"]}, True),
    (None, {"Tag_Files_Required": ["meta/a.xml"], "Tag_Files_Allowed": ["meta/*"]}, True),
    (None, {"Payload_Files_Required": ["data/d/"], "Payload_Files_Allowed": ["data/*"]}, True),
    (None, {"Fetch.txt_Required": True, "Serialization": "forbidden"}, True),
    ("bag-info", {"Bag_Info": {"Contact-Name": {"required": True}}}, True),
    ("bag-info", {"Bag_Info": {"Source-Organization": {"values": ["Other"]}}}, True),
    ("bag-info", {"Bag_Info": {"Note": {"repeatable": False}}}, True),
    ("manifests-required", {"Manifests_Required": ["sha512"]}, True),
    ("manifests-allowed", {"Manifests_Allowed": ["md5"]}, True),
    ("tag-manifests-required", {"Tag_Manifests_Required": ["sha1"]}, True),
    ("tag-manifests-allowed", {"Tag_Manifests_Allowed": ["md5"]}, True),
    ("tag-files-required", {"Tag_Files_Required": ["absent.txt"]}, True),
    ("tag-files-allowed", {"Tag_Files_Allowed": ["*.json"]}, True),
    ("allow-fetch", {"Allow_Fetch.txt": False}, True),
    ("accept-bagit-version", {"Accept_BagIt_Version": ["1.0"]}, True),
    ("serialization", {"Serialization": "required"}, False),
    ("data-empty", {"Data_Empty": True}, False),
    ("payload-files-required", {"Payload_Files_Required": ["data/e/"]}, False),
    ("payload-files-required", {"Payload_Files_Required": ["data/d"]}, False),
    ("payload-files-allowed", {"Payload_Files_Allowed": ["data/*.tif"]}, False),
]


@pytest.fixture
def saved(tmp_path):
    def save(document, encoding="utf-8"):
        (tmp_path / "profile.json").write_text(json.dumps(document, ensure_ascii=False), encoding)
        return tmp_path / "profile.json"

    return save


@pytest.mark.parametrize(("field", "fields", "has_oracle"), CASES)
def test_each_rule(folder, saved, monkeypatch, field, fields, has_oracle):
    source, document = folder(BAG), profile(**fields)
    expected = {f"profile-{field}"} if field else set()
    assert codes(source, "error", profile=saved(document)) == expected
    if has_oracle:
        monkeypatch.delattr(bagit_profile, "urlopen")  # given the text, it needs no network
        oracle = bagit_profile.Profile(PROFILE_ID, document)
        assert oracle.validate(bagit.Bag(str(source))) == (field is None)


def test_every_broken_rule_is_listed(folder, saved):
    wanted = {name: {"required": True} for name in "AB"}
    path = saved(profile(Bag_Info=wanted, **{"Fetch.txt_Required": True}))
    found = [finding.code for finding in check_package(folder(bag({})), profile=path).findings]
    assert [code for code in found if code != "BAG-1"] == [
        f"profile-{name}" for name in ("identifier", "bag-info", "bag-info", "fetch-required")
    ]


def test_serialization(tmp_path, saved):
    path = saved(profile(Serialization="required"))
    assert codes(tar_of(tmp_path / "b.tar", BAG, "b"), "error", profile=path) == set()
    for other in (tar_of(tmp_path / "b.tgz", BAG, "b", "w:gz"), seven_zip_of(tmp_path / "b", BAG)):
        assert codes(other, "error", profile=path) == {"profile-accept-serialization"}
    path = saved(profile(Serialization="forbidden"))
    assert codes(tmp_path / "b.tar", "error", profile=path) == {"profile-serialization"}


def test_the_public_profile():
    path = corpus("profiles", "btr-bagit-profile.json")
    assert check_package(corpus("profiles", "btr_good_sha256.tar"), profile=path).valid
    bad = corpus("profiles", "btr_bad_missing_required_tags.tar")
    assert check_package(bad).valid and "profile-bag-info" in codes(bad, "error", profile=path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_profile_in_another_encoding(folder, saved, encoding):
    path = saved(profile(Bag_Info={"source-organization": {"values": ["Café"]}}), encoding)
    assert check_package(folder(BAG), profile=path).valid


def test_what_is_no_profile(folder, saved):
    for path, cause in (
        (PROFILE_ID, "never fetched"),
        ("absent.json", "no profile file"),
        (folder({"a": "{"}) / "a", "not a BagIt profile"),
        (saved(profile(Manifests_Required=[{}])), "Manifests-Required must be a list"),
    ):
        with pytest.raises(UsageError, match=cause):
            check_package(folder(BAG), profile=path)


def test_put_ingest_and_edits_keep_to_a_profile(store, folder, saved, tmp_path):
    path = saved(profile(Payload_Files_Allowed=["data/d/*"]))
    drop = {"good": BAG, "other": bag({"d/a": "1"}), "plain": {"a": "1"}}
    for name, files in drop.items():
        make_folder(tmp_path / "drop" / name, files)
    assert ingest(store, tmp_path / "drop", profile=path).counts == {"stored": 1, "failed": 2}
    with pytest.raises(InvalidPackageError) as refusal:
        store.put(b"2", "good", name="data/b", merge=True, reseal=True, profile=path)
    assert [(f.code, f.path) for f in refusal.value.findings] == [
        ("profile-payload-files-allowed", "data/b")
    ]
    store.put(b"2", "good", name="data/d/b", merge=True, reseal=True, profile=path)
    assert store.check("good", profile=path).valid
    store.put(b"1", ID, name="a")
    assert not store.check(ID, profile=path).valid


@pytest.mark.parametrize("length", ["4", "-"])
def test_a_bag_with_files_elsewhere(local, folder, length):
    tags = {"fetch.txt": f"http://example.org/b {length} data/b\n"}
    holey = without(bag({"a": "alpha", "b": "beta"}, tags=tags), "data/b")
    store = local.create()
    with pytest.raises(InvalidPackageError) as refusal:
        store.put(folder(holey), ID)
    assert all("--allow-remote" in finding.message for finding in refusal.value.findings)
    result = store.put(folder(holey), ID, allow_remote=True)
    assert {finding[:2] for finding in result.findings} == {
        ("BAG-13", "warning"),
        ("BAG-16", "warning"),
    }
    assert store.check(ID, allow_remote=True).valid and not store.check(ID).valid
    for broken in (without(holey, "data/a"), holey | {"data/a": "ALPHA"}):
        assert not check_package(folder(broken), allow_remote=True).valid


def test_an_aip_with_files_elsewhere(folder):
    def with_href(href):
        files = aip(divided=False)
        text = replaced(files["METS.xml"], "representations/rep1/data/a.txt", href)
        return folder(without(files, "representations/rep1/data/a.txt") | {"METS.xml": text})

    for href in ("https://example.org/a", "file:/mnt/a"):
        assert codes(with_href(href), "error") == {"CSIP79"}
        assert check_package(with_href(href), allow_remote=True).valid
    for href in ("../a", "absent"):
        assert not check_package(with_href(href), allow_remote=True).valid


def test_a_rule_that_is_unknown_is_named(local, folder, saved):
    tags = {"Note": {"Required": True, "pattern": "x", "description": "", "recommended": True}}
    rules = profile(Other_Info=[], Manifest_Required=["sha1"], Bag_Info=tags, data_empty=True)
    path, source = saved(rules | {"Data-Empty": False}), folder(BAG)
    checked = check_package(source, profile=path)
    for result in (checked, local.create().put(source, ID, profile=path)):
        assert {f[:2] for f in result.findings} == {("profile-unknown-rule", "warning")}
        named = {f.message.split("'")[2] for f in result.findings}
        assert named == {"Other-Info", "Manifest-Required", "data-empty", "Bag-Info/Note/pattern"}
    assert checked.valid and not check_package(source, profile=path, strict=True).valid
