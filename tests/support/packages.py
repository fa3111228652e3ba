"""Small packages that break no rule, as dictionaries of files, and archives of them."""

import hashlib
import io
import json
import sys
import tarfile
import zipfile

import py7zr

from ocflstore import check_package

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

AIP_ID = "urn:uuid:123e4567-e89b-12d3-a456-426655440000"
AIP_NAME = "urn+uuid+123e4567-e89b-12d3-a456-426655440000"
DC_PROFILE = "http://dataconservancy.org/formats/data-conservancy-pkg-1.0"
REM = "META-INF/org.dataconservancy.packaging/PKG-INFO/ORE-REM/ORE-REM.ttl"
IIRDS_ID = "urn:uuid:0f8fad5b-d9cb-469f-a165-70867728950e"
NOW = "2030-01-31T09:30:00Z"


def raw(data):
    return data.encode() if isinstance(data, str) else data


def as_bytes(files):
    return {path: raw(data) for path, data in files.items()}


def without(files, *paths):
    assert set(paths) <= set(files)
    return {path: data for path, data in files.items() if path not in paths}


def replaced(text, old, new):
    assert old in text
    return text.replace(old, new)


def codes(source, severity=None, **options):
    """Those of the errors and warnings, or of one severity."""
    wanted = (severity,) if severity else ("error", "warning")
    return {f.code for f in check_package(source, **options).findings if f.severity in wanted}


def tar_of(path, files, top="", mode="w", **options):
    with tarfile.open(path, mode, **options) as archive:
        for name, data in as_bytes(files).items():
            info = tarfile.TarInfo(f"{top}/{name}" if top else name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return path


def zip_of(path, files, top=""):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            method = zipfile.ZIP_STORED if name == "mimetype" else None
            archive.writestr(f"{top}/{name}" if top else name, data, method)
    return path


def seven_zip_of(path, files, top="", **options):
    """Solid, with the members in their order."""
    with py7zr.SevenZipFile(path, "w", **options) as archive:
        for name, data in as_bytes(files).items():
            archive.writestr(data, f"{top}/{name}" if top else name)
    return path


def zstd_of(path, files, top=""):
    path.write_bytes(zstd.compress(tar_of(path, files, top).read_bytes()))
    return path


def packed_zip(path, stream, method, size, crc):
    """One member, `a`, that something other than zipfile has compressed."""
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a", stream)
        info = archive.getinfo("a")
        info.compress_type, info.file_size, info.CRC = method, size, crc
    return path


def manifest(files, algorithm, spell=str):
    return "".join(
        f"{hashlib.new(algorithm, raw(data)).hexdigest()}  {spell(path)}\n"
        for path, data in files.items()
    )


def bag(payload, info="", version="1.0", algorithms=("sha256",), tags=None, spell=str):
    """With `tags`, further tag files, it has tag manifests too."""
    data = as_bytes({f"data/{path}": content for path, content in payload.items()})
    files = {
        "bagit.txt": f"BagIt-Version: {version}\nTag-File-Character-Encoding: UTF-8\n",
        "bag-info.txt": f"{info}Payload-Oxum: {sum(map(len, data.values()))}.{len(data)}\n",
        **{f"manifest-{name}.txt": manifest(data, name, spell) for name in algorithms},
        **(tags or {}),
    }
    if tags is not None:
        files |= {f"tagmanifest-{name}.txt": manifest(files, name) for name in algorithms}
    return files | data


def _facts(data):
    return (
        f'MIMETYPE="text/plain" SIZE="{len(raw(data))}" CREATED="{NOW}" '
        f'CHECKSUM="{hashlib.sha256(raw(data)).hexdigest()}" CHECKSUMTYPE="SHA-256"'
    )


def _link(path):
    return f'LOCTYPE="URL" xlink:type="simple" xlink:href="{path}"'


def _file(number, path, data):
    return f'<file ID="f{number}" {_facts(data)}><FLocat {_link(path)}/></file>\n'


def _mets(objid, sections, groups, divisions, more=""):
    described = ' ADMID="p"' if sections else ""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<mets xmlns="http://www.loc.gov/METS/" xmlns:xlink="http://www.w3.org/1999/xlink"
 xmlns:csip="https://DILCIS.eu/XML/METS/CSIPExtensionMETS" OBJID="{objid}" TYPE="Mixed"
 csip:CONTENTINFORMATIONTYPE="MIXED" LABEL="Café"
 PROFILE="https://earkdip.dilcis.eu/profile/E-ARK-AIP-v2-2-0.xml">
<metsHdr CREATEDATE="{NOW}" LASTMODDATE="2020-01-31T09:30:00Z" csip:OAISPACKAGETYPE="AIP">
<agent ROLE="CREATOR" TYPE="OTHER" OTHERTYPE="SOFTWARE"><name>tests</name>
<note csip:NOTETYPE="SOFTWARE VERSION">1</note></agent></metsHdr>
{sections}<fileSec ID="files">{groups}</fileSec>
<structMap ID="map" TYPE="PHYSICAL" LABEL="CSIP"><div ID="top">
<div ID="md" LABEL="Metadata"{described}/>{divisions}</div></structMap>{more}</mets>
"""


PREMIS = f"""<premis xmlns="http://www.loc.gov/premis/v3">
<event><eventIdentifier><eventIdentifierValue>e1</eventIdentifierValue></eventIdentifier>
<eventType>ingestion</eventType><eventDateTime>{NOW}</eventDateTime>
<linkingAgentIdentifier><linkingAgentIdentifierValue>a1</linkingAgentIdentifierValue>
</linkingAgentIdentifier></event>
<agent><agentIdentifier><agentIdentifierValue>a1</agentIdentifierValue></agentIdentifier></agent>
</premis>"""


def relatives(label, *ids):
    pointers = "".join(f'<mptr LOCTYPE="URN" xlink:href="{name}"/>' for name in ids)
    return f'<structMap LABEL="{label}"><div>{pointers}</div></structMap>'


def aip(representations=None, objid=AIP_ID, premis=PREMIS, more="", divided=True):
    files = {"metadata/preservation/premis.xml": premis}
    groups = divisions = ""
    for name, data in (representations or {"rep1": {"a.txt": "alpha", "b.txt": "beta"}}).items():
        folder = f"representations/{name}"
        own = {f"data/{path}": content for path, content in data.items()} | {"metadata/m": "m"}
        files |= {f"{folder}/{path}": content for path, content in own.items()}
        if divided:
            listed = "".join(_file(n, *item) for n, item in enumerate(own.items()))
            mets = _mets(name, "", f'<fileGrp ID="g" USE="Data">{listed}</fileGrp>', "")
            files[f"{folder}/METS.xml"] = mets
            own = {"METS.xml": mets}
            divisions += (
                f'<div ID="d{name}" LABEL="Representations/{name}">'
                f'<mptr {_link(f"{folder}/METS.xml")} xlink:title="g{name}"/>'
                f'<fptr FILEID="f{name}0"/></div>'
            )
        else:
            divisions += (
                f'<div ID="d{name}" LABEL="Representations/{name}"><fptr FILEID="g{name}"/></div>'
            )
        listed = "".join(
            _file(f"{name}{n}", f"{folder}/{path}", content)
            for n, (path, content) in enumerate(own.items())
        )
        groups += (
            f'<fileGrp ID="g{name}" USE="Representations/{name}" '
            f'csip:CONTENTINFORMATIONTYPE="SIARD2">{listed}</fileGrp>'
        )
    sections = (
        f'<amdSec><digiprovMD ID="p" STATUS="CURRENT">'
        f"<mdRef {_link('metadata/preservation/premis.xml')} "
        f'MDTYPE="PREMIS" MDTYPEVERSION="3.0" {_facts(premis)}/></digiprovMD></amdSec>'
    )
    return {"METS.xml": _mets(objid, sections, groups, divisions, more), **files}


def plain_mets(files, name="mets.xml"):
    listed = "".join(_file(number, *item) for number, item in enumerate(files.items()))
    return files | {
        name: '<?xml version="1.0" encoding="UTF-8"?>\n<!-- <export> -->\n'
        '<mets xmlns="http://www.loc.gov/METS/" xmlns:xlink="http://www.w3.org/1999/xlink" '
        f'OBJID="hdl:123/4" LABEL="Café"><fileSec><fileGrp>{listed}</fileGrp></fileSec></mets>'
    }


def crate(files, *more):
    def entity(path, data):
        digest = hashlib.sha256(raw(data)).hexdigest()
        return {"@id": path, "@type": "File", "contentSize": str(len(raw(data))), "sha256": digest}

    graph = [
        {
            "@id": "ro-crate-metadata.json",
            "about": {"@id": "./"},
            "conformsTo": {"@id": "https://w3id.org/ro/crate/1.1"},
        },
        {"@id": "./", "@type": "Dataset", "name": "Café", "identifier": "doi:10.1/x"},
        *(entity(*item) for item in files.items()),
        *more,
    ]
    return files | {"ro-crate-metadata.json": json.dumps({"@graph": graph}, ensure_ascii=False)}


PROFILE_ID = "https://example.org/profile.json"


def profile(**fields):
    info = {"Source-Organization": "Tests", "External-Description": "For tests", "Version": "1"}
    info |= {"BagIt-Profile-Identifier": PROFILE_ID, "BagIt-Profile-Version": "1.4.0"}
    return {
        "BagIt-Profile-Info": info,
        "Bag-Info": {},
        "Manifests-Required": [],
        "Accept-BagIt-Version": ["0.97", "1.0"],
        "Accept-Serialization": ["application/x-tar"],
        **{name.replace("_", "-"): value for name, value in fields.items()},
    }


RESOURCE_MAP = """@prefix ore: <http://www.openarchives.org/ore/terms/> .
<> a ore:ResourceMap ; ore:describes <#Aggregation> .
<#Aggregation> a ore:Aggregation ; ore:aggregates <bag://My%20Bag/data/obj/a.ttl> .
"""
DC_INFO = f"BagIt-Profile-Identifier: {DC_PROFILE}\nResource-Manifest: bag://My%20Bag/{REM}\n"
DOMAIN_OBJECT = "<> <urn:x:has> <../bin/a%20b.txt#part>, <bag://My%20Bag/data/bin/a%20b.txt> ."


def conservancy(payload=None, info=DC_INFO, tags=None, **options):
    files = {"obj/a.ttl": DOMAIN_OBJECT, "bin/a b.txt": "alpha"} | (payload or {})
    return bag(files, info, "0.97", ["md5"], {REM: RESOURCE_MAP} | (tags or {}), **options)


def uuid(number):
    return f"urn:uuid:00000000-0000-4000-8000-{number:012}"


MADE = {"createdOn": NOW, "createdBy": {"name": "tests"}}
RO_MANIFEST = {
    "@context": ["https://w3id.org/bundle/context"],
    "id": "/",
    "manifest": "manifest.json",
    **MADE,
    "aggregates": [
        {"uri": "/data/caf%C3%A9%20menu.TXT", **MADE},
        {"uri": "/data/table.csv", "mediatype": "text/csv", **MADE},
        {"uri": "http://example.org/paper", "bundledAs": {"uri": uuid(1)}, **MADE},
    ],
    "annotations": [{"uri": uuid(2), "about": "/data/table.csv", "content": "annotations/a.ttl"}],
}


def bundle(**changes):
    return {
        "mimetype": "application/vnd.wf4ever.robundle+zip",
        ".ro/manifest.json": json.dumps(RO_MANIFEST | changes),
        ".ro/annotations/a.ttl": "<a> <b> <c> .",
        "data/café menu.TXT": "soup",
        "data/table.csv": "1,2",
    }


def iirds_rdf(more="", package="", identifier=IIRDS_ID):
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"
 xmlns:iirds="http://iirds.tekom.de/iirds#">
<iirds:Package rdf:about="{identifier}"><iirds:iiRDSVersion>1.3</iirds:iiRDSVersion>
<iirds:title>Café</iirds:title>{package}</iirds:Package>
<iirds:Topic rdf:about="{identifier}/topic"><iirds:title>Start</iirds:title>
<iirds:is-part-of-package rdf:resource="{identifier}"/>
<iirds:has-rendition><iirds:Rendition><iirds:format>application/xhtml+xml</iirds:format>
<iirds:source>content/café.xhtml</iirds:source></iirds:Rendition></iirds:has-rendition>
</iirds:Topic>{more}</rdf:RDF>"""


def iirds(rdf=None):
    return {
        "mimetype": "application/iirds+zip",
        "META-INF/metadata.rdf": rdf or iirds_rdf(),
        "content/café.xhtml": '<html xmlns="http://www.w3.org/1999/xhtml"><head><title>A</title>'
        "</head><body><p>A</p></body></html>",
    }
