"""Each requirement of CSIP and the SIP, broken in a package that has everything."""

import re

import pytest

from ocflstore import InvalidPackageError, check_package
from ocflstore.packages.eark import requirements
from support.files import ID, PROJECT, make_folder
from support.packages import AIP_NAME, NOW, _facts, _file, _link, aip, bag, codes, replaced, without

PROFILE = "https://earksip.dilcis.eu/profile/E-ARK-SIP-v2-2-0.xml"
FILES = {
    "metadata/descriptive/ead.xml": "<ead/>",
    "metadata/preservation/premis.xml": "<premis/>",
    "metadata/other/rights.xml": "<rights />",
    "documentation/a.txt": "manual",
    "schemas/a.xsd": "<schema/>",
    "representations/r/data/a.txt": "alpha",
}
EAD, PREMIS, RIGHTS, MANUAL, SCHEMA, DATA = FILES


def _section(name, identifier, path):
    link = f'<mdRef {_link(path)} MDTYPE="OTHER" {_facts(FILES[path])}/>'
    return f'<{name} ID="{identifier}" CREATED="{NOW}" STATUS="CURRENT">{link}</{name}>'


def _agent(role, kind, name):
    note = '<note csip:NOTETYPE="IDENTIFICATIONCODE">1</note>'
    return f'<agent ROLE="{role}" TYPE="{kind}"><name>{name}</name>{note}</agent>\n'


METS = f"""<mets xmlns="http://www.loc.gov/METS/" xmlns:xlink="http://www.w3.org/1999/xlink"
xmlns:sip="https://DILCIS.eu/XML/METS/SIPExtensionMETS" OBJID="sip" LABEL="Letters"
xmlns:csip="https://DILCIS.eu/XML/METS/CSIPExtensionMETS" TYPE="Textual works – Print"
csip:CONTENTINFORMATIONTYPE="MIXED" PROFILE="{PROFILE}">
<metsHdr CREATEDATE="{NOW}" LASTMODDATE="2020-01-01T00:00:00" RECORDSTATUS="NEW"
csip:OAISPACKAGETYPE="SIP">
<agent ROLE="CREATOR" TYPE="OTHER" OTHERTYPE="SOFTWARE"><name>tool</name>
<note csip:NOTETYPE="SOFTWARE VERSION">1</note></agent>
{_agent("ARCHIVIST", "ORGANIZATION", "maker")}{_agent("CREATOR", "ORGANIZATION", "sender")}
{_agent("CREATOR", "INDIVIDUAL", "contact")}{_agent("PRESERVATION", "ORGANIZATION", "keeper")}
<altRecordID TYPE="SUBMISSIONAGREEMENT">a1</altRecordID>
<altRecordID TYPE="PREVIOUSSUBMISSIONAGREEMENT">a0</altRecordID>
<altRecordID TYPE="REFERENCECODE">c1</altRecordID>
<altRecordID TYPE="PREVIOUSREFERENCECODE">c0</altRecordID></metsHdr>
{_section("dmdSec", "dmd", EAD)}
<amdSec>{_section("rightsMD", "rights", RIGHTS)}
{_section("digiprovMD", "prov", PREMIS)}</amdSec>
<fileSec ID="files">
<fileGrp ID="gd" USE="Documentation">{_file(1, MANUAL, FILES[MANUAL])}</fileGrp>
<fileGrp ID="gs" USE="Schemas">{_file(2, SCHEMA, FILES[SCHEMA])}</fileGrp>
<fileGrp ID="gr" USE="Representations/r/data" csip:CONTENTINFORMATIONTYPE="ERMS">
{_file(3, DATA, FILES[DATA])}</fileGrp></fileSec>
<structMap ID="map" TYPE="PHYSICAL" LABEL="CSIP"><div ID="top" LABEL="sip">
<div ID="dm" LABEL="Metadata" ADMID="prov rights" DMDID="dmd"/>
<div ID="dd" LABEL="Documentation"><fptr FILEID="gd"/></div>
<div ID="ds" LABEL="Schemas"><fptr FILEID="gs"/></div>
<div ID="dr" LABEL="Representations"><fptr FILEID="gr"/></div></div></structMap></mets>"""
BASE = {"CSIPSTR12", "CSIPSTR13"}
OTHER = 'TYPE="OTHER" csip:OTHERCONTENTINFORMATIONTYPE'

# The codes that must appear, and no others; a pattern; and what replaces its first match.
# In a replacement, \0 is the match.
BREACHES = [
    ("CSIP1", ' OBJID="sip"', ""),
    ("CSIP2", "Textual works – Print", "Letters"),
    ("CSIP2 CSIP3", "Textual works – Print", "OTHER"),
    ("CSIP3", 'Textual works – Print"', 'OTHER" csip:OTHERTYPE="Email"'),
    ("", 'Textual works – Print"', 'OTHER" csip:OTHERTYPE="Letters"'),
    ("CSIP4", 'csip:CONTENTINFORMATIONTYPE="MIXED"', ""),
    ("CSIP4", "MIXED", "SIARD3"),
    ("CSIP4 CSIP5", "MIXED", "OTHER"),
    ("CSIP6 CSIP86 SIP2", r'(?s)PROFILE="[^"]*"(.*LABEL=")sip', r'PROFILE="x"\1other'),
    ("CSIP117", "</metsHdr>", r"\0<metsHdr/>", "CSIP7 CSIP9 CSIP10 SIP4"),
    ("CSIP7", f'CREATEDATE="{NOW}"', ""),
    ("CSIP8", "2020-01-01T", "2999-01-01T"),
    ("CSIP7", "2030-01-31", "2030-02-31"),
    ("", "2030-01-31T09:30:00Z", "12030-01-31T24:00:00Z"),
    ("CSIP24", "xlink:href", "href"),
    ("CSIP64", '<file ID="f3"', _file(4, MANUAL, FILES[MANUAL]) + r"\0"),
    ("CSIP106 CSIP107", '<div ID="dr"', r'<div LABEL="Representations/none"/>\0'),
    ("CSIP8", "T00:00:00", ""),
    ("CSIP9 SIP4", '="SIP"', '="sip"'),
    ("CSIP10 SIP15", "(?s)<agent.*</agent>", ""),
    ("CSIP11", 'ROLE="CREATOR"', 'ROLE="EDITOR"'),
    ("CSIP12", 'TYPE="OTHER" O', 'TYPE="INDIVIDUAL" O'),
    ("CSIP13", 'OTHERTYPE="SOFTWARE"', ""),
    ("CSIP14", ">tool<", "><"),
    ("CSIP15", "<name>tool</name>", r"\0<note>2</note>"),
    ("CSIP16", "SOFTWARE VERSION", "IDENTIFICATIONCODE"),
    ("CSIP17 CSIP58 CSIP92", "<dmdSec.*</dmdSec>", ""),
    ("CSIP18 CSIP92", 'ID="dmd"', 'ID="1"'),
    ("CSIP19", '(<dmdSec ID="dmd") CREATED="[^"]*"', r"\1"),
    ("CSIP20", '(<dmdSec.*?)"CURRENT"', r'\1"OLD"'),
    ("CSIP17 CSIP21 CSIP58", "(<dmdSec.*?>)<mdRef.*?>", r"\1"),
    ("CSIP31", "</amdSec>", r"\0<amdSec/>"),
    ("CSIP31 CSIP32 CSIP58 CSIP91", "<digiprovMD.*</digiprovMD>", ""),
    ("CSIP33 CSIP91", 'ID="prov"', 'ID="dmd"'),
    ("CSIP34", '(<digiprovMD.*?) STATUS="CURRENT"', r"\1"),
    ("CSIP31 CSIP32 CSIP35 CSIP58", "(<digiprovMD.*?>)<mdRef.*?>", r"\1"),
    ("CSIP46 CSIP91", ' ID="rights"', ""),
    ("CSIP47", '(<rightsMD.*?)"CURRENT"', r'\1"current"'),
    ("CSIP48 CSIP58", "(<rightsMD.*?>)<mdRef.*?>", r"\1"),
    ("CSIP58", "</fileSec>", r'\0<fileSec ID="more"/>'),
    ("CSIP59", ' ID="files"', ""),
    ("CSIP60 CSIP64 CSIP96 CSIP116", 'USE="Documentation"', 'USE="Papers"'),
    ("CSIP113 CSIP64 CSIP100 CSIP118", ' USE="Schemas"', ""),
    ("CSIP114 CSIP64 CSIP104 CSIP119", 'USE="Rep', 'USE="rep'),
    ("CSIP61", 'ID="gd"', r'\0 ADMID="dmd"'),
    ("CSIP62", ' csip:CONTENTINFORMATIONTYPE="ERMS"', ""),
    ("CSIP62", '"ERMS"', '"erms"'),
    ("CSIP63", '"ERMS"', '"OTHER"'),
    ("CSIP63", 'TYPE="ERMS"', f'{OTHER}="ERMS"'),
    ("CSIP63", '"ERMS"', r'\0 csip:OTHERCONTENTINFORMATIONTYPE="x"'),
    ("", 'TYPE="ERMS"', f'{OTHER}="letters"'),
    ("CSIP64", "Representations/r/data", "Representations/other"),
    ("CSIP65 CSIP96 CSIP116", 'fileGrp ID="gd"', "fileGrp"),
    ("CSIP66", "</fileSec>", r'<fileGrp ID="more" USE="Metadata"/>\0'),
    ("CSIP67", 'ID="f2"', 'ID="f1"'),
    ("CSIP74", 'ID="f2"', r'\0 ADMID="none"'),
    ("CSIP75", 'ID="f2"', r'\0 DMDID="prov"'),
    ("CSIP76", "<FLocat.*?>", r"\0\0"),
    ("CSIP80 CSIP82", 'LABEL="CSIP"', ""),
    ("CSIP80 CSIP82 CSIP85", '"CSIP"><div ID="top"', '"CSIP StructMap"><div'),
    ("CSIP81", "PHYSICAL", "LOGICAL"),
    ("CSIP83", ' ID="map"', ""),
    ("CSIP84", '(?s)<div ID="top".*</div>', ""),
    ("CSIP85", ' ID="top"', ""),
    ("", 'LABEL="sip"', 'LABEL="other"'),
    ("CSIP88 CSIP90", 'LABEL="Metadata"', 'LABEL="metadata"'),
    ("CSIP89", ' ID="dm"', ""),
    ("CSIP91", "prov rights", "prov"),
    ("CSIP91", "prov rights", r"\0 dmd"),
    ("CSIP92", ' DMDID="dmd"', ""),
    ("CSIP93", '<div ID="dd".*</div>', ""),
    ("CSIP93", '<div ID="dd"', r'<div ID="more" LABEL="Documentation"/>\0'),
    ("CSIP94", ' ID="dd"', ""),
    ("CSIP93 CSIP95", 'LABEL="Documentation"', 'LABEL="Papers"'),
    ("CSIP96 CSIP116", '<fptr FILEID="gd"/>', ""),
    ("CSIP97", '<div ID="ds".*</div>', ""),
    ("CSIP98", ' ID="ds"', ""),
    ("CSIP97 CSIP99", 'LABEL="Schemas"', ""),
    ("CSIP100 CSIP118", '<fptr FILEID="gs"/>', r'\0<fptr FILEID="gd"/>'),
    ("CSIP101", '<div ID="dr".*?</div>', ""),
    ("CSIP102", ' ID="dr"', ""),
    ("CSIP101 CSIP103", 'LABEL="Representations"', 'LABEL="Data"'),
    ("CSIP104 CSIP119", 'FILEID="gr"', 'FILEID="f3"'),
    ("SIP1", "Letters", ""),
    ("SIP2", "earksip", "earkcsip"),
    ("SIP3", '"NEW"', '"OLD"'),
    ("SIP4", '="SIP"', '="DIP"'),
    ("SIP5", "PREVIOUSSUB", "SUB"),
    ("SIP6", ">a0<", "><"),
    ("SIP7", ">c1<", "><"),
    ("SIP8", ">c0<", "><"),
    ("SIP9", "PRESERVATION", "ARCHIVIST"),
    ("SIP11", '(ARCHIVIST" TYPE=")ORGANIZATION', r"\1OTHER"),
    ("SIP12", "<name>maker</name>", ""),
    ("SIP13", "(?<=maker</name>)<note.*?</note>", r"\0\0"),
    ("SIP14", '(?<=maker</name><note) csip:NOTETYPE="[^"]*"', ""),
    ("SIP15", '(?s)<agent ROLE="CREATOR" TYPE="ORG.*contact.*?</agent>', ""),
    ("SIP10 SIP16 SIP22 SIP27", 'ROLE="CREATOR" (TYPE="ORG)', r"\1"),
    ("SIP17 SIP23", '(ROLE="CREATOR") TYPE="ORGANIZATION"', r"\1"),
    ("SIP18", ">sender<", "><"),
    ("SIP19", "(?<=sender</name>)<note.*?</note>", r"\0\0"),
    ("SIP20", '(?<=sender</name><note) csip:NOTETYPE="[^"]*"', ""),
    ("SIP24", ">contact<", "><"),
    ("SIP26", "ARCHIVIST", "PRESERVATION"),
    ("SIP28", '(PRESERVATION" TYPE=")ORGANIZATION', r"\1INDIVIDUAL"),
    ("SIP29", ">keeper<", "><"),
    ("SIP30", "(?<=keeper</name>)<note.*?</note>", r"\0\0"),
    ("SIP31", '(?<=keeper</name><note) csip:NOTETYPE="[^"]*"', ""),
    *(
        (f"SIP{number}", 'ID="f1"', rf'\0 sip:FILEFORMAT{name}=""')
        for number, name in enumerate(("NAME", "VERSION", "REGISTRY", "KEY"), 32)
    ),
]
for _start, _numbers in (
    ("<dmdSec", (25, 26, 28, 30)),
    ("<digiprovMD", (39, 40, 42, 44)),
    ("<rightsMD", (52, 53, 55, 57)),
    ("<file ", (0, 68, 70, 72)),
):
    for _number, _old, _new in (
        (_numbers[0], 'MDTYPE="OTHER"', 'MDTYPE="MINE"'),
        (_numbers[1], "text/plain", "text"),
        (_numbers[1], "text/plain", "application/wrong"),
        (_numbers[1], "text/plain", "text/plain;" + "x" * 256),
        (_numbers[2], f'CREATED="{NOW}" CHECKSUM', "CHECKSUM"),
        (_numbers[3], "SHA-256", "sha256"),
    ):
        BREACHES += [(f"CSIP{_number}", f"({_start}.*?){_old}", rf"\g<1>{_new}")] * bool(_number)


def _with(mets, tmp_path):
    return make_folder(tmp_path / "sip", FILES | {"METS.xml": mets})


@pytest.mark.parametrize("breach", BREACHES, ids=[breach[0] for breach in BREACHES])
def test_a_breach_is_named_and_only_warns(tmp_path, breach):
    expected, pattern, new, *more = breach
    mets = re.sub(pattern, new.replace(r"\0", r"\g<0>"), METS, count=1)
    assert mets != METS and codes(_with(METS, tmp_path)) == BASE
    assert codes(_with(mets, tmp_path), "warning") - BASE == set(
        " ".join([expected, *more]).split()
    )
    assert check_package(tmp_path / "sip").valid


def _division(old, new):
    files = aip()
    return files | {"METS.xml": re.sub(old, new, files["METS.xml"], count=1)}


DIVIDED = [
    ("CSIP106", _division(' ID="drep1"', "")),
    ("CSIP107", _division('LABEL="Representations/rep1"', 'LABEL="rep1"')),
    ("CSIP108", _division('title="grep1"', 'title="p"')),
    ("CSIP109", _division("<mptr.*?>", r"\g<0>\g<0>")),
    ("CSIP105 CSIP109 AIP3", _division("<mptr.*?>", "")),
    (
        "CSIP17 CSIP20 CSIP21 AIPM4 CSIP92",
        _division("<amdSec>", f'<dmdSec ID="d" CREATED="{NOW}"/><amdSec>'),
    ),
]


@pytest.mark.parametrize(("expected", "files"), DIVIDED, ids=[case[0] for case in DIVIDED])
def test_a_breach_in_a_divided_aip(tmp_path, expected, files):
    assert codes(make_folder(tmp_path / AIP_NAME, files)) == set(expected.split())


def test_every_row_of_the_table_is_tested_and_in_the_manual():
    tables = (rules for name, rules in vars(requirements).items() if name.isupper())
    rows = [row for rules in tables if isinstance(rules, list) for row in rules]
    named = {code for row in rows for code in row.codes.split()}
    tested = {code for case in BREACHES + DIVIDED for code in case[0].split()}
    manual = (PROJECT / "docs" / "package-rules.md").read_text()
    assert {code for code in named - tested if not code.startswith("AIPM")} == set()
    assert named - set(re.findall(r"\w+", manual)) == set()


def test_a_name_in_another_case_hides_no_other_fault(tmp_path):
    files = without(FILES, EAD) | {EAD.replace("ead", "EAD"): "<EAD />", "METS.xml": METS}
    assert codes(make_folder(tmp_path / "sip", files), "error") == {"CSIP24", "CSIP27", "CSIP29"}


@pytest.mark.parametrize("name", ["METS1.xml", "METS.xml.bak", "other.xml"])
def test_a_root_mets_of_another_name(tmp_path, name):
    source = make_folder(tmp_path / "sip", FILES | {name: METS})
    assert "CSIPSTR4" in codes(source, "warning") and check_package(source).valid


@pytest.mark.parametrize("in_bag", [False, True])
def test_mets_in_lower_case(local, folder, in_bag):
    files = {path.replace("METS", "mets"): text for path, text in aip().items()}
    files["mets.xml"] = files["mets.xml"].replace("METS.xml", "mets.xml")
    wrapped, store = bag if in_bag else dict, local.create()
    result = store.put(folder(wrapped(files)), ID)
    assert "eark" in result.kinds and ("CSIPSTR4", "warning") in [f[:2] for f in result.findings]
    assert "eark" in store.check(ID).kinds
    damaged = wrapped(files | {"representations/rep1/data/a.txt": "ALPHA"})
    assert codes(folder(damaged), "error") == {"CSIP71"}


def test_an_absolute_href_is_looked_for_inside(tmp_path):
    mets = replaced(METS, f'"{DATA}"', f'"file:///{DATA}"')
    assert (
        codes(_with(mets, tmp_path)) - BASE == {"CSIP79"} and check_package(tmp_path / "sip").valid
    )
    (tmp_path / "sip" / DATA).write_text("ALPHA")
    assert codes(tmp_path / "sip", "error") == {"CSIP71"}


def test_a_representation_s_mets_that_only_the_file_section_names(local, folder):
    files = {path.replace("1/METS", "1/METS_1"): text for path, text in aip().items()}
    files["METS.xml"] = re.sub("<mptr.*?>", "", files["METS.xml"]).replace("METS.xml", "METS_1.xml")
    store = local.create()
    assert "CSIP58" not in {finding.code for finding in store.put(folder(files), ID).findings}
    with pytest.raises(InvalidPackageError) as refusal:
        store.put(folder(files | {"representations/rep1/data/a.txt": "ALPHA"}), ID)
    assert [f.code for f in refusal.value.findings if f.severity == "error"] == ["CSIP71"]


def _deep(division):
    return "<structMap><div><div><div>" + division + "</div></div></div></structMap>"


@pytest.mark.parametrize(
    ("expected", "files"),
    [
        ("CSIP83", aip(more='<structMap ID="map"><div/></structMap>')),
        ("CSIP83", aip(more='<structMap ID="1 2"><div/></structMap>')),
        ("CSIP85", aip(more='<structMap><div ID="top"/></structMap>')),
        ("CSIP85", aip(more=_deep('<div ID="x"/><div ID="x"/>'))),
        ("CSIP85", aip(more=_deep('<div ID="1"/>'))),
        ("CSIP85", _division("<fptr", '<div><div ID="files"/></div><fptr')),
        ("CSIP85", _division('ID="top"', 'ID="map"')),
        ("", aip(more=_deep('<div ID="x"/><div/><div ID="y"/>'))),
    ],
)
def test_ids_are_unique_in_every_map_and_at_any_depth(tmp_path, expected, files):
    findings = check_package(make_folder(tmp_path / AIP_NAME, files)).findings
    assert [f.code for f in findings if f.severity != "note"] == expected.split()
    assert not any("times" in f.message for f in findings if f.code == expected)
