import re
import tarfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocflstore import (
    InvalidPackageError,
    LimitError,
    RefusedError,
    check_package,
    id_from_container_name,
)
from ocflstore.packages.eark.names import name_for
from support.files import cli, contents, make_folder, read_folder
from support.packages import (
    AIP_ID,
    AIP_NAME,
    PREMIS,
    aip,
    as_bytes,
    bag,
    codes,
    relatives,
    replaced,
    tar_of,
    without,
)

GOOD = aip()
DATA = "representations/rep1/data/"
COMPOUND = aip({"rep1": {"a b+é.txt": "alpha"}}, divided=False)


@pytest.fixture
def named(tmp_path_factory):
    return lambda files: make_folder(tmp_path_factory.mktemp("aip") / AIP_NAME, files)


def _mets(old, new, files=GOOD):
    return files | {"METS.xml": replaced(files["METS.xml"], old, new)}


def _premis(old, new):
    return aip(premis=replaced(PREMIS, old, new))


def _relationship(text):
    return _premis("<event>", f"<object><relationship>{text}</relationship></object><event>")


EMBEDDED = replaced(PREMIS, "linkingAgent", "linkingObject")
EMBEDDED = f"<techMD><mdWrap><xmlData>{EMBEDDED}</xmlData></mdWrap></techMD>"

BREACHES = [
    ("error CSIPSTR4", without(GOOD, "METS.xml")),
    ("error CSIPSTR4", _mets("</mets>", "")),
    ("error CSIP79", without(GOOD, DATA + "a.txt")),
    ("error CSIP71", GOOD | {DATA + "a.txt": "ALPHA"}),
    ("error CSIP41", _mets(f'SIZE="{len(PREMIS)}"', 'SIZE="1"')),
    ("warning CSIP58", GOOD | {"state.json": "{}"}),
    ("warning CSIP1", _mets(f'OBJID="{AIP_ID}"', "")),
    ("warning CSIP2", _mets('TYPE="Mixed"', 'TYPE="AIP"')),
    ("warning CSIP7", _mets('CREATEDATE="2030-01-31T09:30:00Z"', 'CREATEDATE="2030-01-31"')),
    ("warning CSIP11", _mets("CREATOR", "EDITOR")),
    ("warning CSIP16", _mets("SOFTWARE VERSION", "OTHER")),
    ("warning CSIP33", _mets('ID="p"', 'ID="1p"')),
    ("warning CSIP59", _mets('ID="files"', 'ID="p"')),
    ("warning CSIP81", _mets("PHYSICAL", "physical")),
    ("warning CSIP108", _mets('xlink:title="grep1"', "")),
    ("warning CSIPSTR2", aip(objid="urn:other")),
    ("warning AIPM2", _mets("earkdip", "earkcsip")),
    ("warning AIPM5", _mets("digiprovMD", "techMD")),
    ("warning AIPM6", _mets('MDTYPE="PREMIS"', 'MDTYPE="OTHER"')),
    ("warning AIPM7", _mets('"3.0"', '"2.2"')),
    ("warning AIP3", _mets('<fptr FILEID="frep10"/>', "")),
    ("warning AIP12", aip(more=relatives("child AIPs", "urn:uuid:1"))),
    ("warning AIP13", aip(more=relatives("parent AIP", "urn:uuid:1"))),
    ("warning AIP13", _relationship("<relationshipSubType>is included in</relationshipSubType>")),
    ("warning AIP15", _premis(">e1<", "><")),
    ("warning AIP16", _premis("linkingAgent", "linkingObject")),
    ("warning AIP16", _mets("</amdSec>", f"{EMBEDDED}</amdSec>")),
    ("warning CSIP110", aip(more='<structMap><div><mptr LOCTYPE="URL"/></div></structMap>')),
    ("warning AIP17", _relationship("<relationshipType>derivation</relationshipType>")),
    ("warning AIP18", _premis("<agentIdentifierValue>a1", "<agentIdentifierValue>a2")),
    ("note AIP7", _premis("<event>", "<object><format/></object><event>")),
]


@pytest.mark.parametrize(("expected", "files"), BREACHES, ids=[item[0] for item in BREACHES])
def test_one_breach_gives_one_code(named, expected, files):
    assert codes(named(GOOD)) == set()
    assert {f"{f.severity} {f.code}" for f in check_package(named(files)).findings} == {expected}


def test_container_rules(tmp_path):
    assert codes(tar_of(tmp_path / f"{AIP_NAME}_v1.tar", GOOD, AIP_NAME)) == set()
    assert codes(tar_of(tmp_path / "other.tar", GOOD, AIP_NAME)) == {"AIP20"}
    assert codes(tar_of(tmp_path / f"{AIP_ID}.tar", GOOD, AIP_NAME)) == {"AIP21"}
    assert codes(tar_of(tmp_path / f"{AIP_NAME}.tar", GOOD)) == {"AIP27", "CSIPSTR1"}
    assert codes(tar_of(tmp_path / f"{AIP_NAME}.tgz", GOOD, AIP_NAME, "w:gz")) == {"AIP28"}


def test_a_sip_is_spared_the_rules_of_an_aip(named):
    result = check_package(named(_mets('TYPE="AIP"', 'TYPE="SIP"', _mets("earkdip", "earksip"))))
    assert {finding.code for finding in result.findings} == {"SIP2", "SIP15"}
    assert result.layers[0].details["package_type"] == "SIP"


@pytest.mark.parametrize("inner", ["", f"{AIP_NAME}/"])
def test_an_aip_in_a_bag(local, folder, tmp_path, inner):
    files = bag({inner + path: data for path, data in GOOD.items()}, "External-Identifier: x\n")
    store = local.create()
    result = store.put(folder(files), strict=True)
    assert (result.id, result.kinds) == (AIP_ID, ("bagit", "eark"))
    for kind, expected in (("eark", GOOD), ("bagit", files)):
        store.get(AIP_ID, tmp_path / kind, kind=kind)
        assert read_folder(tmp_path / kind) == as_bytes(expected)


def test_a_stray_file_does_not_hide_an_aip_in_a_bag(folder):
    files = bag({f"{AIP_NAME}/{path}": data for path, data in GOOD.items()} | {".DS_Store": ""})
    assert check_package(folder(files)).kinds == ("bagit", "eark")


@pytest.mark.parametrize(
    "href",
    [
        f"./{DATA}a b+é.txt",
        f"file://./{DATA}a%20b+%C3%A9.txt",
        f"{DATA.replace('/', '%2F')}a+b%2B%C3%A9.txt",
        f"{DATA}a b+é.txt".replace("/", "\\"),
    ],
)
def test_spellings_of_a_reference(named, href):
    assert codes(named(_mets(f"{DATA}a b+é.txt", href, COMPOUND))) == {"CSIPSTR12"}


@pytest.mark.parametrize(
    "href", ["../other/a", "%2E%2E%2Fa", "file:/mnt/a", "/a", "http://127.0.0.1:1/a", "..\\a"]
)
def test_a_reference_out_of_the_package(named, href):
    findings = check_package(named(_mets(f"{DATA}a b+é.txt", href, COMPOUND))).findings
    assert ["leads out" in f.message for f in findings if f.severity == "error"] == [True]


def test_a_near_miss_is_mentioned_and_an_unknown_checksum_is_not_passed(named):
    missed = check_package(named(_mets("a b+", "A B+", COMPOUND)))
    assert not missed.valid and "letter case" in missed.findings[0].message
    unknown = check_package(named(_mets("SHA-256", "TIGER")))
    assert unknown.valid and "unverified" in unknown.findings[0].message


@pytest.mark.parametrize("encoding", ["UTF-8-SIG", "UTF-16", "UTF-32", "ISO-8859-1", "GB18030"])
def test_mets_in_other_encodings(named, encoding):
    text = COMPOUND["METS.xml"].replace("UTF-8", encoding.removesuffix("-SIG"))
    files = COMPOUND | {"METS.xml": text.replace("\n", "\r\n").encode(encoding)}
    assert check_package(named(files)) == check_package(named(COMPOUND))


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))


@pytest.mark.parametrize(
    "doctype",
    ['[<!ENTITY e9 SYSTEM "bagit.txt">]', f'[<!ENTITY e0 "ha">{LAUGHS}]', 'SYSTEM "other.dtd"'],
)
def test_harmful_entities_are_refused(named, doctype):
    files = _mets("<mets ", f"<!DOCTYPE mets {doctype}><mets ", _mets("tests", "&e9;"))
    (finding,) = check_package(named(files)).findings
    assert finding.severity == "error" and "refused" in finding.message


def test_deep_nesting_names_its_limit(named):
    with pytest.raises(LimitError, match="OCFLSTORE_MAX_NESTING"):
        check_package(named(_mets("</mets>", "<div>" * 300)))


@pytest.mark.parametrize("form", ["folder", "prefix", "container"])
def test_delivery_as_a_tar(store, named, tmp_path, form):
    source = tar_of(tmp_path / "in.tgz", GOOD, "x", "w:gz") if form == "container" else named(GOOD)
    store.put(source, prefix="aip/current" if form == "prefix" else None)
    assert store.check(AIP_ID).kinds == ("eark",)
    result = store.get(AIP_ID, tmp_path, kind="eark", format="tar")
    assert result.destination == str(tmp_path / f"{AIP_NAME}.tar")
    with tarfile.open(result.destination, "r:") as archive:
        files = {item.name: archive.extractfile(item).read() for item in archive if item.isfile()}
    assert files == {f"{AIP_NAME}/{path}": data for path, data in as_bytes(GOOD).items()}
    assert codes(result.destination) == set()


def test_delivery_needs_one_package(local, named, folder, tmp_path):
    store = local.create()
    store.put(folder({"a": "1"}), AIP_ID)
    with pytest.raises(RefusedError, match="no eark package"):
        store.get(AIP_ID, tmp_path / "out", kind="eark")
    for prefix in ("old", "new"):
        store.put(named(GOOD), prefix=prefix, merge=True)
    with pytest.raises(RefusedError, match="--path: new, old"):
        store.get(AIP_ID, tmp_path / "out", kind="eark")
    store.get(AIP_ID, tmp_path / "out", kind="eark", paths=["new"])
    assert read_folder(tmp_path / "out") == as_bytes(GOOD)


@given(st.text(min_size=1), st.sampled_from(["", "_v1", "_b2", "_d3"]))
@pytest.mark.slow
def test_the_id_comes_back_from_a_name(start, ending):
    for suffix in ("", ".tar", "_v00001_b2_d3.tar.gz"):
        assert id_from_container_name(name_for(start + ending) + suffix) == start + ending


BOTH = aip({"rep1": {"a.txt": "alpha", "b.txt": "beta"}, "rep2": {"a.pdf": "converted"}})
NEW = {path: data for path, data in BOTH.items() if GOOD.get(path) != data}


def test_a_new_representation_stores_only_new_bytes(store, named):
    store.put(named(GOOD))
    new = as_bytes(without(NEW, "representations/rep2/metadata/m"))
    assert store.put(named(BOTH)).bytes_written == sum(map(len, new.values()))


def _parts(folder, first, second, wrap=dict):
    folder.mkdir(exist_ok=True)
    return [
        tar_of(folder / f"{AIP_NAME}_v0_b{number}.tar", wrap(files), AIP_NAME)
        for number, files in enumerate((first, second), 1)
    ]


FIRST, SECOND = (
    without(GOOD, DATA + "b.txt"),
    {DATA + "b.txt": "beta", "METS.xml": GOOD["METS.xml"]},
)


def test_parts_merge_into_one_version(store, tmp_path):
    parts = _parts(tmp_path / "parts", FIRST, SECOND)
    with pytest.raises(InvalidPackageError, match="more parts"):
        store.put(parts[0], unpack=True)
    assert store.put(parts, unpack=True, strict=True).version == "v1"
    assert contents(store, AIP_ID) == as_bytes(GOOD)
    assert not store.put(tmp_path / "parts", unpack=True).changed
    assert store.put(tmp_path / "parts").kinds == ("eark",)
    assert list(store.object(AIP_ID).files()) == [part.name for part in parts]
    assert store.check(AIP_ID).valid
    store.get(AIP_ID, tmp_path / "out", kind="eark")
    assert read_folder(tmp_path / "out") == as_bytes(GOOD)


def test_bagged_parts_keep_their_tag_files(local, tmp_path):
    first, second = _parts(tmp_path / "parts", FIRST, SECOND, bag)
    cli("put", first, "--part", second, "--unpack", "--init", "-r", local.location)
    stored = contents(local.open(), AIP_ID)
    assert as_bytes(GOOD).items() <= stored.items()
    assert stored[f"bags/{second.stem}/bag-info.txt"] == bag(SECOND)["bag-info.txt"].encode()
    damaged = _parts(tmp_path / "bad", FIRST, SECOND, lambda files: bag(files) | {"data/x": ""})
    assert "BAG-16" in codes(damaged, "error")


def test_parts_that_overlap_or_disagree_on_a_name_are_refused(local, tmp_path):
    store = local.create()
    for code, second in (
        ("AIP2", SECOND | {DATA + "a.txt": "ALPHA"}),
        ("AIP1", {"representations/other/data/b.txt": "beta"}),
    ):
        parts = _parts(tmp_path / code, FIRST, second)
        for unpack in (False, True):
            with pytest.raises(InvalidPackageError) as refusal:
                store.put(parts, unpack=unpack)
            assert code in {finding.code for finding in refusal.value.findings}
    first, second = _parts(tmp_path / "late", FIRST, SECOND | {DATA + "a.txt": "ALPHA"})
    store.put(first, unpack=True, allow_invalid=True)
    with pytest.raises(InvalidPackageError, match="overlaps"):
        store.put(second, unpack=True, merge=True)


@pytest.mark.parametrize("unpack", [False, True])
def test_a_differential_container_is_checked_merged(store, tmp_path, unpack):
    store.put(tar_of(tmp_path / f"{AIP_NAME}_v1.tar", GOOD, AIP_NAME), unpack=unpack)
    difference = tmp_path / f"{AIP_NAME}_v1_d1.tar"
    with pytest.raises(InvalidPackageError):
        store.put(tar_of(difference, {DATA + "a.txt": "ALPHA"}, "x"), unpack=unpack, merge=True)
    with pytest.raises(InvalidPackageError):
        store.put(tar_of(difference, NEW, AIP_NAME), unpack=unpack)
    assert store.put(difference, unpack=unpack, merge=True, strict=True).version == "v2"
    store.get(AIP_ID, tmp_path / "out", kind="eark")
    assert read_folder(tmp_path / "out") == as_bytes(BOTH)


def test_a_changed_objid_is_reported(local, named):
    store = local.create()
    store.put(named(GOOD))
    result = store.put(named(aip(objid="urn:other")), AIP_ID)
    for findings in (result.findings, store.check(AIP_ID).findings):
        assert any(f.code == "AIPM1" and re.search(f"other.*{AIP_ID}", f.message) for f in findings)


def test_info_marks_missing_relatives(local, named):
    store = local.create()
    store.put(named(aip(objid="urn:uuid:1")))
    more = relatives("parent AIP", "urn:uuid:0") + relatives("child AIPs", "urn:uuid:1", "2")
    store.put(named(aip(more=more)))
    (package,) = store.object(AIP_ID).info().packages
    assert (package.kind, package.id) == ("eark", AIP_ID)
    assert package.details["representations"] == ["rep1"]
    assert [event["type"] for event in package.details["events"]] == ["ingestion"]
    assert package.details["parents"] == [{"id": "urn:uuid:0", "missing": True}]
    assert [child["missing"] for child in package.details["children"]] == [False, True]
