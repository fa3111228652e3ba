import json
import re
import tarfile

import pytest

from ocflstore import CorruptObjectError, PathNotFoundError, check_package
from support.files import ID, cli, make_folder
from support.packages import (
    DC_INFO,
    DC_PROFILE,
    REM,
    RESOURCE_MAP,
    codes,
    conservancy,
    replaced,
    tar_of,
    without,
)

URI = "bag://My%20Bag/data/bin/a%20b.txt"


@pytest.fixture
def packed(tmp_path):
    return lambda files: tar_of(tmp_path / "My Bag.tar", files, "My Bag")


def _map(old, new, payload=None):
    return conservancy(payload, tags={REM: replaced(RESOURCE_MAP, old, new)})


def _info(old, new, **options):
    return conservancy(info=replaced(DC_INFO, old, new), **options)


def _object(name, text):
    """A package whose only aggregated object is this one."""
    return _map("a.ttl", name, {f"obj/{name}": text})


BREACHES = [
    ("error BAG-16", conservancy() | {"data/bin/a b.txt": "ALPHA"}),
    ("warning DC-2", conservancy(info=f"{DC_INFO}BagIt-Profile-Identifier: {DC_PROFILE}\n")),
    ("error DC-3", _info("Resource-Manifest", "Other")),
    ("warning DC-3", conservancy(info=DC_INFO + DC_INFO.splitlines(True)[1])),
    ("warning DC-4", conservancy(info=DC_INFO + "External-Description: a\n" * 2)),
    ("warning DC-6", conservancy({"bin/é": ""})),
    ("warning DC-7", conservancy({"bin/nul.txt": ""})),
    ("warning DC-8", conservancy({"bin/" + "n" * 256: ""})),
    ("warning DC-9", conservancy(spell=lambda path: path.replace("/bin/", "/./bin/"))),
    ("warning DC-10", conservancy(tags={"fetch.txt": "http://127.0.0.1:1/ - data/obj/a.ttl\n"})),
    ("warning DC-13", without(conservancy(), "tagmanifest-md5.txt")),
    ("warning DC-20", _object("b.txt", "<> <urn:x:a> 1 .")),
    ("warning DC-21", _object("b.jsonld", "{}")),
    ("error DC-22", conservancy({"obj/a.ttl": "not Turtle"})),
    ("warning DC-22", conservancy({"obj/a.ttl": "<> <urn:x:a> <[1]> .", "obj/[1]": ""})),
    ("warning DC-22", conservancy({"obj/a.ttl": b"<> <urn:x:a> '\xe9' ."})),
    ("error DC-23", conservancy(tags={REM: ""})),
    ("error DC-23", _map(" .", "")),
    ("warning DC-23", _map("<> a", "<#Second> a ore:Aggregation . <> a")),
    ("warning DC-24", _map("bag://My%20Bag", "http://example.org")),
    ("error DC-25", _info("bag://My%20Bag/", "")),
    ("error DC-25", _info("ORE-REM.ttl", "absent.ttl")),
    ("warning DC-26", _info(REM, "map.ttl", tags={"map.ttl": RESOURCE_MAP})),
    ("warning DC-28", _map("<> a", "<urn:x:map> a")),
    ("error DC-30", _map("a.ttl", "absent.ttl")),
    ("error DC-30", conservancy({"obj/a.ttl": "<> <urn:x:a> <absent#x> ."})),
    ("error DC-30", conservancy({"obj/a.ttl": "<> <urn:x:a> <bag://my%20bag/bagit.txt> ."})),
]


@pytest.mark.parametrize(("expected", "files"), BREACHES, ids=[item[0] for item in BREACHES])
def test_one_breach_gives_one_code(packed, expected, files):
    assert codes(packed(conservancy())) == set()
    found = {f"{f.severity} {f.code}" for f in check_package(packed(files)).findings}
    assert found - {"note DC-27"} == {expected}


def test_ontologies(packed):
    place = "META-INF/org.dataconservancy.packaging/ONT/"
    uses = {"obj/a.ttl": "<> a <http://x.org/kinds/A> ; <http://x.org/terms#b> 1 ."}

    def findings(ontologies):
        tags = {place + name: text for name, text in ontologies.items()}
        found = check_package(packed(conservancy(uses, tags=tags))).findings
        return [(f.severity, f.code, *re.findall(r"http://x.org\S+", f.message)) for f in found]

    kinds = "<http://x.org/kinds/A> a <http://www.w3.org/2002/07/owl#Class> ."
    terms = "<http://x.org/terms> a <http://www.w3.org/2002/07/owl#Ontology> ."
    lacking = ("note", "DC-27", "http://x.org/terms#")
    assert findings({}) == [("note", "DC-27", "http://x.org/kinds/"), lacking]
    assert findings({"kinds.ttl": kinds, "terms.ttl": terms}) == []
    assert findings({"kinds.ttl": kinds, "terms.rdf": terms}) == [("warning", "DC-20"), lacking]


def test_the_names_of_the_archive_and_the_folder(tmp_path):
    assert codes(tar_of(tmp_path / "other.tar", conservancy(), "My Bag")) == {"DC-11"}
    assert codes(make_folder(tmp_path / "renamed", conservancy())) == {"DC-29"}


def test_a_folded_resource_manifest(packed):
    assert codes(packed(_info("PKG-INFO", "PKG-\n INFO"))) == set()


def _xml(target):
    return (
        '<?xml version="1.0" encoding="UTF-16"?><!DOCTYPE r [<!ENTITY x "urn:x:">]>'
        '<r:RDF xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:x="&x;">'
        f'<r:Description r:about=""><x:has r:resource="{target}"/></r:Description></r:RDF>'
    ).encode("utf-16")


SYNTAXES = {
    "b.ttl": lambda target: f"\ufeff<#it> <urn:x:has> <{target}> .\r\n",
    "b.rdf": _xml,
    "b.jsonld": lambda target: json.dumps({"@id": "", "urn:x:has": {"@id": target}}),
}


@pytest.mark.parametrize("name", SYNTAXES)
def test_relative_uris_resolve_in_every_syntax(packed, name):
    assert codes(packed(_object(name, SYNTAXES[name]("../bin/a%20b.txt#x"))), "error") == set()
    assert codes(packed(_object(name, SYNTAXES[name]("../bin/absent"))), "error") == {"DC-30"}


def test_a_remote_context_is_reported_as_unchecked(packed):
    files = _object("b.jsonld", json.dumps({"@context": "http://127.0.0.1:1/", "@id": "absent"}))
    result = check_package(packed(files))
    assert result.valid and "unchecked" in result.findings[0].message


@pytest.mark.parametrize("unpack", [False, True])
def test_a_stored_package_keeps_its_name(store, packed, tmp_path, unpack):
    assert store.put(packed(conservancy()), ID, unpack=unpack).kinds == ("bagit", "dataconservancy")
    assert store.check(ID, strict=True).valid
    stored = store.object(ID)
    assert stored.read(URI + "#part") == stored.open(URI).read() == b"alpha"
    assert stored.packages()[1].details["domain_objects"] == ["data/obj/a.ttl"]
    for uri in (URI + "x", URI.replace("My", "Your"), "bag://My%20Bag/../x"):
        with pytest.raises(PathNotFoundError):
            stored.read(uri)
    for kind in ("dataconservancy", "bagit"):
        (tmp_path / kind).mkdir()
        store.get(ID, tmp_path / kind, kind=kind, format="tar")
        assert codes(tmp_path / kind / "My Bag.tar") == set()


def test_cat_resolves_a_bag_uri_and_verifies_it(local, packed):
    store = local.create()
    archive = packed(conservancy())
    store.put(archive, ID)
    assert cli("cat", ID, URI, "-r", local.location).stdout == b"alpha"
    place = f"{store.path(ID)}/v1/content/My Bag.tar"
    local.write(place, archive.read_bytes().replace(b"alpha", b"ALPHA"))
    with pytest.raises(CorruptObjectError):
        store.object(ID).read(URI)


def test_an_empty_folder_that_a_uri_names_comes_back(local, tmp_path):
    files = conservancy({"obj/a.ttl": "<> <urn:x:has> <../bin/empty/> ."})
    source = make_folder(tmp_path / "My Bag", files)
    (source / "data/bin/empty").mkdir()
    store = local.create()
    assert [f.code for f in store.put(source, ID).findings] == ["DC-27"] and store.check(ID).valid
    store.get(ID, tmp_path / "out.tar", kind="dataconservancy")
    with tarfile.open(tmp_path / "out.tar") as archive:
        assert archive.getmember("My Bag/data/bin/empty").isdir()
