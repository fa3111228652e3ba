import ast
import hashlib
import json
import os
import re
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocflstore import OcflStoreError, Store, validate_object
from support.files import ID, MIB, PROJECT, cli_json, corpus, corpus_cases, make_folder, noise
from support.places import LocalPlace

PATH = "ar/k+/12/34/5=/6/obj"


def codes(result):
    return {finding.code for finding in result.findings if finding.severity != "note"}


@pytest.mark.parametrize("name", corpus_cases("ocfl-fixtures/*/*-objects/*/"))
def test_fixture(name):
    result = validate_object(corpus(name))
    _, spec, verdict, title = name.split("/")
    named = set(re.findall(r"[EW]\d{3}", title))
    assert result.valid == (verdict != "bad-objects")
    assert codes(result) >= named if verdict == "bad-objects" else codes(result) == named
    assert all(finding.path for finding in result.findings)
    assert spec == "1.1" or not any("E103" <= code <= "E112" for code in codes(result))
    assert validate_object(corpus(name), strict=True).valid == (verdict == "good-objects")


def test_all_fixtures_are_tried():
    corpus()
    assert len(corpus_cases("ocfl-fixtures/*/*-objects/*/")) == 156


def two_versions(place):
    store = place.create()
    store.put(b"1", ID, name="a", fixity=["md5"])
    store.put(b"2", ID, name="sub/b", merge=True)
    return store


def rewrite(folder, text, places=(".", "v2")):
    data = text.encode(errors="surrogatepass")
    for place in places:
        sidecar = f"{hashlib.sha512(data).hexdigest()} inventory.json\n"
        make_folder(folder / place, {"inventory.json": data, "inventory.json.sha512": sidecar})


def setting(path, value):
    def change(document):
        *above, last = path.split(".")
        for key in above:
            document = document[key]
        document.pop(last) if value is ... else document.update({last: value})

    return change


DIGEST = hashlib.sha512(b"2").hexdigest()
INVENTORY_FAULTS = [
    ("E014", setting(f"manifest.{DIGEST}", ["v02/content/sub/b"])),
    ("E018", setting("contentDirectory", "..")),
    ("E021", setting(f"manifest.{DIGEST}", ["v2/other/b"])),
    ("E031", setting("manifest.xyz", ["v2/content/c"])),
    ("E035", setting(f"manifest.{DIGEST}", ["v2\\content\\sub\\b"])),
    ("E037", setting("id", 7)),
    ("E038", setting("type", "https://ocfl.io/1.0/spec/#inventory")),
    ("E043", setting("versions", ...)),
    ("E045", setting("versions", [])),
    ("E047", setting("versions.v2", "text")),
    ("E048", setting("versions.v2.created", ...)),
    ("E049", setting("versions.v2.created", "2030-02-30T00:00:00Z")),
    ("E051", setting(f"versions.v2.state.{DIGEST}", [1])),
    ("E056", setting("fixity.crc", {})),
    ("E057", setting("fixity.md5", [])),
    ("E059", setting("digestAlgorithm", "sha256")),
    ("E093", setting("fixity.size", {"2": ["v1/content/a"]})),
    ("E093", setting("fixity.blake2b-160", {"0" * 40: ["v1/content/a"]})),
    ("E094", setting("versions.v2.message", None)),
    ("E102", setting("extra", 1)),
    ("E104", setting("versions.3", {})),
    ("E105", setting("versions.v0", {})),
    ("E106", setting("manifest", [])),
    ("E108", setting("contentDirectory", "")),
    ("E110", setting("id", "urn:other")),
    ("E111", setting("fixity", None)),
]


@pytest.mark.parametrize(("code", "change"), INVENTORY_FAULTS, ids=[c for c, _ in INVENTORY_FAULTS])
def test_inventory_faults_without_a_fixture(local, code, change):
    two_versions(local)
    document = json.loads(local.files()[f"{PATH}/inventory.json"])
    change(document)
    rewrite(local.location / PATH, json.dumps(document))
    assert code in codes(validate_object(local.location / PATH))


def test_duplicate_keys(local):
    two_versions(local)
    text = local.files()[f"{PATH}/inventory.json"].decode()
    rewrite(local.location / PATH, text.replace('"manifest": {', f'"manifest": {{"{DIGEST}": [],'))
    assert codes(validate_object(local.location / PATH)) == {"E033", "E096"}


def write(name, data=""):
    return lambda folder: make_folder(folder, {name: data})


def rename(old, new):
    return lambda folder: (folder / old).rename(folder / new)


def remove(*names):
    return lambda folder: [(folder / name).unlink() for name in names]


def each(*changes):
    return lambda folder: [change(folder) for change in changes]


OBJECT_FAULTS = [
    ("E003", write("0=ocfl_object_1.0", "ocfl_object_1.0\n")),
    ("E005", rename("0=ocfl_object_1.1", "1=ocfl_object_1.1")),
    ("E006", rename("0=ocfl_object_1.1", "0=ocfl_object_9")),
    ("E001 E046", each(lambda folder: shutil.rmtree(folder / "v1"), write("v1"))),
    ("E009", each(remove("inventory.json"), rename("v1", "v3"))),
    ("E012", each(remove("inventory.json"), rename("v2", "v02"))),
    ("E015 W010", each(remove("v1/inventory.json", "v1/inventory.json.sha512"), write("v1/stray"))),
    ("E016 E092", lambda folder: shutil.rmtree(folder / "v2/content")),
    ("E024", lambda folder: (folder / "v1/content/hollow").mkdir()),
    ("E033", write("v1/inventory.json", "{")),
    ("E034", rename("inventory.json", "Inventory.json")),
    ("E082", write("inner/0=ocfl_object_1.1")),
    ("E089", lambda folder: os.mkfifo(folder / "v1/content/pipe")),
    ("E090", lambda folder: (folder / "v1/content/link").symlink_to("a")),
    ("E090", lambda folder: (folder / "v1/content/link").hardlink_to(folder / "v1/content/a")),
    ("W003", each(remove("v1/content/a"))),
]


@pytest.mark.parametrize(("wanted", "change"), OBJECT_FAULTS, ids=[c for c, _ in OBJECT_FAULTS])
def test_object_faults_without_a_fixture(local, wanted, change):
    store = two_versions(local)
    change(local.location / PATH)
    assert set(wanted.split()) <= codes(next(store.validate([ID])))


ROOT_FAULTS = [
    ("E069", remove("0=ocfl_1.1")),
    ("E070", write("ocfl_layout.json", '{"extension": "0002-flat-direct-storage-layout"}')),
    ("E071", write("ocfl_layout.json", '{"extension": "0005-mutable-head", "description": ""}')),
    ("E072 E084", write("ar/stray")),
    ("E073 E085", lambda root: (root / "ar/hollow").mkdir()),
    ("E076", write("0=ocfl_1.0", "ocfl_1.0\n")),
    ("E078", rename("0=ocfl_1.1", "1=ocfl_1.1")),
    ("E079", rename("0=ocfl_1.1", "0=ocfl_x")),
    ("E080", write("0=ocfl_1.1", "ocfl_1.1")),
    ("E081", each(remove("0=ocfl_1.1"), write("0=ocfl_1.0", "ocfl_1.0\n"))),
    ("E083 W014", rename("ar", "xy")),
    ("E088", write("docs/readme")),
    ("E090", lambda root: (root / "ar/link").symlink_to("k+")),
    ("E112", write("extensions/file")),
    ("W016", write("extensions/mine/file")),
    (
        "E037 W015",
        each(remove("ocfl_layout.json"), lambda r: shutil.copytree(r / PATH, r / "copy")),
    ),
]


@pytest.mark.parametrize(("wanted", "change"), ROOT_FAULTS, ids=[c for c, _ in ROOT_FAULTS])
def test_root_faults(local, wanted, change):
    two_versions(local)
    change(local.location)
    lines = cli_json("validate", "-r", local.location, expect=int(wanted[0] == "E"))
    assert set(wanted.split()) <= {f["code"] for line in lines for f in line["findings"]}
    assert lines[-1]["id"] is None


def test_a_sound_root_has_only_the_pairtree_note(place):
    store = two_versions(place)
    place.write("README.txt", b"Validators ignore this.")
    item, root = store.validate(strict=True)
    assert (item.id, item.path, item.valid, item.findings) == (ID, PATH, True, ())
    assert root.valid and [(f.code, f.severity) for f in root.findings] == [("E071", "note")]


def test_every_damaged_file_is_reported_from_one_read(place, folder):
    store = place.create()
    files = {"a": b"1", "b": b"2", "big": noise(3 * MIB)}
    store.put(folder(files), ID, fixity=["md5", "size", "sha512/256", "blake2b-256"])
    assert next(store.validate([ID])).findings == ()
    place.write(f"{PATH}/v1/content/a", b"!")
    place.write(f"{PATH}/v1/content/big", noise(3 * MIB, seed=1))
    read = []
    result = next(store.validate([ID], progress=lambda done, total: read.append(done)))
    assert {(f.code, f.path) for f in result.findings} == {
        (code, f"v1/content/{name}") for code in ("E092", "E093") for name in ("a", "big")
    }
    assert max(read) == 3 * MIB + 2
    assert next(store.validate([ID], fixity=False)).valid


json_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.sampled_from(["", "v1", "a/..", "\ud800", DIGEST]),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["", "v1", "state"]), inner)
    ),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def specimen(tmp_path_factory):
    place = LocalPlace(tmp_path_factory.mktemp("specimen"))
    two_versions(place)
    return place.location, place.files()[f"{PATH}/inventory.json"].decode()


@settings(max_examples=300)
@given(st.data())
@pytest.mark.slow
def test_any_wrong_value_anywhere_is_a_finding_or_an_error(specimen, data):
    root, text = specimen
    node = document = json.loads(text)
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not isinstance(node[key], dict | list) or data.draw(st.integers(0, 2)) == 0:
            break
        node = node[key]
    node[key] = data.draw(json_values)
    rewrite(root / PATH, json.dumps(document), data.draw(st.sampled_from([(".", "v2"), (".",)])))
    result = validate_object(root / PATH)
    try:
        stored = Store.open(root).object(ID)
        for entry in stored.log():
            stored.files(entry.version)
        stored.info()
    except OcflStoreError:
        assert not result.valid


def edit(*changes, places=(".", "v2")):
    """Change the inventory in the first of `places`, and store it in all of them."""

    def apply(folder):
        document = json.loads((folder / places[0] / "inventory.json").read_bytes())
        for change in changes:
            change(document)
        rewrite(folder, json.dumps(document), places)

    return apply


def replace_text(old, new):
    return lambda folder: rewrite(folder, (folder / "inventory.json").read_text().replace(old, new))


def remove_tree(*names):
    return lambda folder: [shutil.rmtree(folder / name) for name in names]


V1 = ("v1",)
OLD_TYPE = setting("type", "https://ocfl.io/1.0/spec/#inventory")
DECLARE_1_0 = each(remove("0=ocfl_object_1.1"), write("0=ocfl_object_1.0", "ocfl_object_1.0\n"))
AS_1_0 = each(DECLARE_1_0, edit(OLD_TYPE), edit(OLD_TYPE, places=V1))
OTHER_DIGEST = setting(f"manifest.{DIGEST}", ["v2/content/sub/b", "v1/content/a"])
EXACT_FAULTS = {
    "sound 1.0": ("", AS_1_0),
    "unknown algorithm, two digests for a file": (
        "E001 E015 E025 E058 E059 E101",
        edit(setting("digestAlgorithm", "other"), OTHER_DIGEST),
    ),
    "no algorithm, lost file": (
        "E016 E036 E092",
        each(edit(setting("digestAlgorithm", ...)), remove_tree("v2/content")),
    ),
    "digest twice in a state": (
        "E033",
        replace_text(f'"{DIGEST}": [\n          "sub/b"', f'"{DIGEST}": [], "{DIGEST}": ["sub/b"'),
    ),
    "digest twice in the fixity": (
        "E033 E097",
        replace_text('"fixity": {', f'"fixity": {{"sha512": {{"{DIGEST}": [], "{DIGEST}": []}},'),
    ),
    "deep nesting hides nothing": (
        "E001 E033 E060",
        each(write("v1/inventory.json", "[" * 5000), write("stray")),
    ),
    "backslash below the content folder": (
        "E023 E035 E092",
        edit(setting(f"manifest.{DIGEST}", ["v2/content/sub\\b"])),
    ),
    "absolute content path": (
        "E023 E042 E100",
        edit(setting(f"manifest.{DIGEST}", ["/v2/content/sub/b"])),
    ),
    "content path is a number": (
        "E092 E098",
        edit(setting(f"manifest.{DIGEST}", ["v2/content/sub/b", 1])),
    ),
    "unknown fixity algorithm": ("E026 E056", edit(setting("fixity.crc", {}))),
    "first folder lost": ("E009 E010 E046 E092 E093", remove_tree("v1")),
    "all folders lost": ("E008 E009 E010 E046 E092 E093", remove_tree("v1", "v2")),
    "folder after the head": ("E040 E046 W010", lambda folder: (folder / "v3").mkdir()),
    "folder v0": ("E001 E105", write("v0/inventory.json")),
    "folder without its v": ("E001 E104", write("3/inventory.json")),
    "two declarations, one unknown": ("E001 E003 E004 E006", write("0=ocfl_object_2.0")),
    "no root inventory, id changes": (
        "E037 E063 E110",
        each(remove("inventory.json"), edit(setting("id", "urn:other"), places=V1)),
    ),
    "content folder named late": ("E019", edit(setting("contentDirectory", "content"))),
    "1.0, content folder is dots": (
        "E018",
        each(AS_1_0, edit(setting("contentDirectory", ".."))),
    ),
    "1.0, content folder is empty": ("E017", each(AS_1_0, edit(setting("contentDirectory", "")))),
    "1.0, no declaration": (
        "E003 E056",
        each(AS_1_0, remove("0=ocfl_object_1.0"), edit(setting("fixity", None))),
    ),
}


@pytest.mark.parametrize(("wanted", "change"), EXACT_FAULTS.values(), ids=EXACT_FAULTS)
def test_faults_get_these_codes_and_no_others(local, wanted, change):
    two_versions(local)
    change(local.location / PATH)
    assert codes(validate_object(local.location / PATH)) == set(wanted.split())


def test_a_version_that_is_too_new_does_not_condemn_the_next(local):
    two_versions(local)
    each(DECLARE_1_0, edit(OLD_TYPE))(local.location / PATH)
    findings = validate_object(local.location / PATH).findings
    assert [(f.code, f.path) for f in findings] == [("E038", "v1/inventory.json")]


def test_inventories_that_contradict_each_other_need_no_content_read(local):
    two_versions(local)
    edit(setting("fixity.md5", {"0" * 32: ["v1/content/a"]}), places=V1)(local.location / PATH)
    assert codes(validate_object(local.location / PATH, fixity=False)) == {"E093"}


def test_a_byte_order_mark_is_noted(local):
    two_versions(local)
    folder = local.location / PATH
    rewrite(folder, "\ufeff" + (folder / "inventory.json").read_text())
    findings = validate_object(folder).findings
    assert [(f.code, f.severity) for f in findings] == [("E033", "note")]


EXACT_ROOT_FAULTS = {
    "other NAMASTE files": ("", each(write("0=dflat_0.19"), write("about=ocfl_notes.txt"))),
    "no declaration": ("E069 E076", remove("0=ocfl_1.1")),
    "two declarations, one unknown": ("E076 E077 E079", write("0=ocfl_2.0")),
    "deep stray folder": ("E072 E085 E088", write("docs/old/readme")),
    "blank layout name": ("E071", write("ocfl_layout.json", '{"extension":"","description":""}')),
    "second copy": ("E037 E083 W014", lambda root: shutil.copytree(root / PATH, root / "xy/obj")),
}


@pytest.mark.parametrize(("wanted", "change"), EXACT_ROOT_FAULTS.values(), ids=EXACT_ROOT_FAULTS)
def test_root_faults_get_these_codes_and_no_others(local, wanted, change):
    two_versions(local)
    change(local.location)
    lines = cli_json("validate", "-r", local.location, expect=int(bool(wanted)))
    findings = [f for line in lines for f in line["findings"] if f["severity"] != "note"]
    assert {f["code"] for f in findings} == set(wanted.split())


def test_every_code_is_either_emitted_or_documented_as_never_reported():
    project = PROJECT
    package = project / "ocflstore"
    emitted = {
        code
        for path in (*package.glob("validation/*.py"), package / "root/validate.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        for code in re.findall(r"[EW]\d{3}", node.value)
    }
    page = (project / "docs/validation.md").read_text(encoding="utf-8")
    table = page.partition("## Codes that are never reported")[2].partition("\n## ")[0]
    listed = set(re.findall(r"[EW]\d{3}", " ".join(re.findall(r"^\|[^|]*", table, re.MULTILINE))))
    every = {f"E{n:03}" for n in range(1, 113)} | {f"W{n:03}" for n in range(1, 17)}
    assert listed == every - emitted
    assert emitted <= every
