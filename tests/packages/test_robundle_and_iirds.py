"""Research Object Bundles and iiRDS packages."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from ocflstore import InvalidPackageError, check_package
from support.files import ID, contents
from support.packages import (
    IIRDS_ID,
    MADE,
    RO_MANIFEST,
    as_bytes,
    bundle,
    codes,
    iirds,
    iirds_rdf,
    replaced,
    tar_of,
    uuid,
    without,
    zip_of,
)

MANIFEST = ".ro/manifest.json"
OUTSIDE = "http://example.org/other"


def _aggregate(**entry):
    return bundle(aggregates=[*RO_MANIFEST["aggregates"], MADE | entry]) | {
        "b.txt": "",
        "b c.txt": "",
    }


def _annotation(**entry):
    whole = RO_MANIFEST["annotations"][0] | entry
    return bundle(annotations=[{key: value for key, value in whole.items() if value}])


# The entity is small enough to be declared, and explodes only by being used so often.
_EXPLODING = f'<!DOCTYPE a [<!ENTITY e "{"x" * 4000}">]><a>{"&e;" * 4000}</a>'

RO_BREACHES = [
    ("warning RO-1", dict(reversed(bundle().items()))),
    ("warning RO-1", bundle() | {"mimetype": bundle()["mimetype"] + "\n"}),
    ("warning RO-2", bundle() | {"mimetype": "text/plain"}),
    ("error RO-5", without(bundle(), MANIFEST)),
    ("warning RO-5", bundle() | {"META-INF": ""}),
    ("warning RO-6", bundle() | {"META-INF/container.xml": "<container/>"}),
    ("error RO-6", bundle() | {"META-INF/container.xml": _EXPLODING}),
    ("warning RO-7", bundle() | {"META-INF/manifest.xml": ""}),
    ("error RO-10", bundle() | {MANIFEST: "{"}),
    ("error RO-10", bundle() | {MANIFEST: "[]"}),
    ("warning RO-10", bundle() | {MANIFEST: b'{"x": "\xe9", ' + bundle()[MANIFEST][1:].encode()}),
    ("warning RO-11", bundle(**{"@context": [1, *RO_MANIFEST["@context"]]})),
    ("warning RO-12", bundle(id=OUTSIDE)),
    ("warning RO-13", bundle(manifest=["manifest.ttl"])),
    ("warning RO-15", _aggregate(file="/b.txt")),
    ("warning RO-16", _aggregate(uri="/data/café%20menu.TXT")),
    ("warning RO-17", _aggregate(uri="/absent.txt")),
    ("warning RO-17", _aggregate(uri="/data", mediatype="inode/directory")),
    ("warning RO-18", _aggregate(uri="/mimetype")),
    ("warning RO-19", _aggregate(uri="/b.txt", conformsTo="standard")),
    ("warning RO-20", _aggregate(uri=OUTSIDE, bundledAs={"proxy": uuid(3)})),
    ("warning RO-21", _aggregate(uri=OUTSIDE, bundledAs={"uri": uuid(3), "filename": "a"})),
    (
        "warning RO-22",
        _aggregate(uri=OUTSIDE, bundledAs={"uri": uuid(3), "folder": "/", "filename": "a:b"}),
    ),
    ("warning RO-23", _annotation(about=None)),
    ("warning RO-23", bundle(annotations=RO_MANIFEST["annotations"][0])),
    ("warning RO-24", _annotation(uri=None, annotation=uuid(2))),
    ("warning RO-25", _annotation(about=uuid(9))),
    ("warning RO-26", _annotation(content="/data")),
    ("error RO-27", without(bundle(), ".ro/annotations/a.ttl")),
    ("warning RO-28", _annotation(about=OUTSIDE, content=OUTSIDE + "/body")),
    ("warning RO-29", _aggregate(uri=uuid(2), bundledAs={"uri": uuid(3)})),
    ("warning RO-30", bundle(createdBy=[])),
    ("warning RO-31", bundle(createdOn="2030-02-30T00:00:00Z")),
    ("warning RO-32", bundle(createdBy={"uri": OUTSIDE})),
    ("warning RO-32", bundle(authoredBy=[{"name": "tests", "orcid": "0000"}])),
    ("warning RO-33", bundle(retrievedOn=MADE["createdOn"])),
    ("warning RO-40", _aggregate(uri="/b c.txt")),
    ("error RO-40", _annotation(content="../../outside")),
    ("warning RO-45", _annotation(**{"@graph": [{}]})),
]


def _rdf(old, new):
    return iirds(replaced(iirds_rdf(), old, new))


def _zipped(files):
    return zip_of(io.BytesIO(), files).getvalue()


SOURCE = "<iirds:source>content/café.xhtml</iirds:source>"
RENDITION = f"<iirds:has-rendition><iirds:Rendition><iirds:format>a/b</iirds:format>{SOURCE}"
RENDITION += "</iirds:Rendition></iirds:has-rendition>"
PART = f'<iirds:is-part-of-package rdf:resource="{IIRDS_ID}"/>'
NESTED = f'<iirds:Package rdf:about="urn:x:inner">{PART}</iirds:Package>'
INNER = {"content/inner.iirds": _zipped(iirds(iirds_rdf(identifier="urn:x:inner")))}
INNER_TOPIC = (
    f'<iirds:Topic rdf:about="urn:x:t">{PART.replace(IIRDS_ID, "urn:x:inner")}</iirds:Topic>'
)


def _restricted(letter):
    return iirds_rdf(package=f"<iirds:formatRestriction>{letter}</iirds:formatRestriction>")


II_BREACHES = [
    ("error II-2", without(iirds(), "META-INF/metadata.rdf")),
    ("error II-2", _rdf("</rdf:RDF>", "")),
    ("error II-2", _rdf("<rdf:RDF ", '<!DOCTYPE r [<!ENTITY e SYSTEM "mimetype">]><rdf:RDF ')),
    ("warning II-3", iirds() | {"META-INF/metadata.jsonld": "{}"}),
    ("warning II-5", _rdf("content/", "") | {"café.xhtml": ""}),
    ("warning II-7", iirds() | {"content/a,b": ""}),
    ("warning II-8", iirds() | {"content/" + "n" * 253: ""}),
    ("warning II-11", without(iirds(), "mimetype")),
    ("warning II-11", iirds() | {"mimetype": "application/zip"}),
    ("error II-20", iirds(iirds_rdf(more='<iirds:Package rdf:about="urn:x:second"/>'))),
    ("error II-21", _rdf(f' rdf:about="{IIRDS_ID}/topic"', "")),
    ("error II-21", _rdf("iirds:Topic", "iirds:InformationUnit")),
    ("warning II-22", _rdf(f"{IIRDS_ID}/topic", "topic")),
    ("error II-23", _rdf("iiRDSVersion", "other")),
    ("error II-23", iirds(_restricted("Z"))),
    ("warning II-23", iirds(_restricted(""))),
    ("error II-25", _rdf("iirds:format", "iirds:other")),
    ("error II-25", _rdf(SOURCE, '<iirds:source rdf:resource="content/a"/>')),
    ("error II-26", _rdf(">content/", ">../content/")),
    ("error II-26", _rdf(">content/", ">http://127.0.0.1:1/")),
    ("error II-26", without(iirds(), "content/café.xhtml")),
    ("warning II-27", iirds(iirds_rdf(package=RENDITION))),
    ("warning II-28", _rdf(".xhtml<", ".xhtml#top<")),
    ("warning II-29", iirds() | INNER),
    ("warning II-29", iirds(iirds_rdf(more=NESTED))),
    ("warning II-30", iirds(iirds_rdf(more=NESTED + INNER_TOPIC)) | INNER),
    ("warning II-31", iirds(iirds_rdf(more=NESTED.replace(PART, PART + RENDITION))) | INNER),
    (
        "warning II-32",
        iirds(_restricted("A").replace(".xhtml<", ".doc<")) | {"content/café.doc": ""},
    ),
]


@pytest.mark.parametrize(
    ("expected", "files"), RO_BREACHES + II_BREACHES, ids=[b[0] for b in RO_BREACHES + II_BREACHES]
)
def test_one_breach_gives_one_code(tmp_path, expected, files):
    findings = check_package(zip_of(tmp_path / "a.iirds", files)).findings
    assert {f"{finding.severity} {finding.code}" for finding in findings} == {expected}


@pytest.mark.parametrize(
    ("files", "first", "rest"), [(bundle(), "RO-1", "RO-3"), (iirds(), "II-11", "II-12")]
)
def test_zip_entries(tmp_path, files, first, rest):
    def packed(mimetype=0, others=8, extra=b""):
        with zipfile.ZipFile(tmp_path / "a.iirds", "w") as archive:
            for name, data in files.items():
                info = zipfile.ZipInfo(name)
                info.extra = extra
                archive.writestr(info, data, mimetype if name == "mimetype" else others)
        return tmp_path / "a.iirds"

    assert codes(packed()) == set()
    assert codes(packed(mimetype=8)) == codes(packed(extra=b"\xfe\xca\0\0")) == {first}
    assert codes(packed(others=zipfile.ZIP_BZIP2)) == {rest}
    legacy = zip_of(tmp_path / "a.iirds", files | {"content/X": ""})
    legacy.write_bytes(legacy.read_bytes().replace(b"content/X", b"content/\x82"))
    assert codes(legacy) == {rest}


def test_iirds_containers(tmp_path):
    assert codes(zip_of(tmp_path / "a.zip", iirds())) == {"II-10"}
    assert codes(tar_of(tmp_path / "a.iirds", iirds())) == {"II-9"}
    assert codes(zip_of(tmp_path / "a.iirds", iirds(), "top")) == {"II-1"}
    locked = bytearray(_zipped(iirds() | {"content/locked": ""}))
    locked[locked.rindex(b"PK\x01\x02") + 8] |= 1
    assert codes(bytes(locked)) == {"II-14", "archive-member"}


def test_iirds_handover(folder):
    rdf = _restricted("H").replace("iirds:Topic", "iirds:Document").replace(".xhtml<", ".pdf<")
    files = {"META-INF/metadata.rdf": rdf, "content/café.pdf": "", "index.html": ""}
    assert codes(folder(files)) == {"II-3"}
    files["META-INF/metadata.jsonld"] = '{"@context": "http://127.0.0.1:1/"}'
    assert codes(folder(files)) == set()
    assert codes(folder(without(files, "index.html"))) == {"II-33"}
    assert codes(folder(files | {"content/loose.png": ""})) == {"II-33"}


def test_iirds_metadata_is_a_graph_in_any_encoding(folder):
    typed = '<rdf:type rdf:resource="http://iirds.tekom.de/iirds#Package"/></rdf:Description>'
    rdf = (
        iirds_rdf().replace("</iirds:Package>", typed).replace("iirds:Package ", "rdf:Description ")
    )
    for encoding in ("UTF-16", "ISO-8859-1"):
        data = rdf.replace("UTF-8", encoding).replace("café.x", "caf%C3%A9.x").encode(encoding)
        assert check_package(folder(iirds(data))) == check_package(folder(iirds()))
    assert "II-20" in codes(folder(iirds(iirds_rdf(package=PART))), "error")


def test_a_nested_package_is_checked_too(folder):
    outer = iirds(iirds_rdf(more=NESTED))
    assert codes(folder(outer | INNER)) == set()
    broken = without(iirds(iirds_rdf(identifier="urn:x:inner")), "content/café.xhtml")
    assert codes(folder(outer | {"content/inner.iirds": _zipped(broken)})) == {"II-26"}


def test_a_member_with_a_wrong_crc_is_refused(local, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.robundle", "w") as archive:
        for name, data in bundle().items():
            archive.writestr(name, data)
    (tmp_path / "a.robundle").write_bytes(
        (tmp_path / "a.robundle").read_bytes().replace(b"soup", b"soap")
    )
    with pytest.raises(InvalidPackageError):
        local.create().put(tmp_path / "a.robundle", ID)


def test_aggregates_and_annotations_are_listed(store, folder):
    container = (
        f'<container><rootfile full-path="{MANIFEST}" media-type="application/ld+json"/>'
        '<rootfile full-path="data/table.csv" media-type="text/x-first"/></container>'
    )
    manifest = json.dumps(RO_MANIFEST).encode("utf-16")
    store.put(folder(bundle() | {MANIFEST: manifest}), ID, strict=True)
    store.put(folder(bundle() | {"META-INF/container.xml": container}), ID, strict=True)
    (before,), (after,) = store.object(ID).packages(1), store.object(ID).packages(2)
    assert [(item["path"], item["media_type"]) for item in before.details["aggregates"]] == [
        ("data/café menu.TXT", "text/plain"),
        ("data/table.csv", "text/csv"),
        (None, "application/octet-stream"),
    ]
    table = after.details["aggregates"][1]
    assert (table["media_type"], table["annotations"]) == (
        "text/x-first",
        ["/.ro/annotations/a.ttl"],
    )
    assert after.details["annotations"][0]["about"] == ["/data/table.csv"]


def _iirds_tool(*arguments):
    done = subprocess.run(
        [Path(sys.executable).with_name("iirds"), *arguments], capture_output=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(("kind", "files"), [("robundle", bundle()), ("iirds", iirds())])
def test_an_unpacked_package_comes_back_as_a_correct_zip(store, folder, tmp_path, kind, files):
    store.put(folder(without(files, "mimetype")), ID)
    out = tmp_path / f"out.{kind}"
    store.get(ID, out, kind=kind)
    header = out.read_bytes()
    assert header[6:10] == bytes(4) and header[28:30] == bytes(2)
    assert header[30:].startswith(b"mimetype" + files["mimetype"].encode() + b"PK")
    with zipfile.ZipFile(out) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == as_bytes(files)
    assert codes(out) == set()
    store.put(out, ID)
    store.get(ID, tmp_path / "again", kind=kind)
    assert (tmp_path / "again").read_bytes() == header


def test_a_specialised_media_type_comes_back_as_it_was(local, folder, tmp_path):
    store = local.create()
    store.put(folder(bundle() | {"mimetype": "application/vnd.Lab+zip"}), ID)
    store.get(ID, tmp_path / "out", kind="robundle")
    with zipfile.ZipFile(tmp_path / "out") as archive:
        assert archive.read("mimetype") == b"application/vnd.Lab+zip"


@pytest.mark.slow
def test_the_iirds_tool_and_we_accept_each_other(local, folder, tmp_path):
    _iirds_tool("pack", folder(iirds()), "-o", tmp_path / "theirs.iirds")
    store = local.create()
    assert store.put(tmp_path / "theirs.iirds", unpack=True, strict=True).id == IIRDS_ID
    assert contents(store, IIRDS_ID) == as_bytes(iirds())
    _iirds_tool("check", store.get(IIRDS_ID, tmp_path, kind="iirds").destination)
