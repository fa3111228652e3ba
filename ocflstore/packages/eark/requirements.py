"""The METS profiles of CSIP, the SIP and the AIP, a row for each thing that they ask.

The rows follow the specifications' order. The attributes of references are in `references`.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ...model.findings import Severity
from ..layer import Layer
from . import demands as d
from . import vocabularies as terms
from .demands import Demand, among, has, has_id, holds, holds_text, may_have, outside, that
from .document import CSIP, Document, Element


class Rule(NamedTuple):
    codes: str
    """There are several codes where the specification says the same thing twice."""
    where: str | Callable[[Document], list[Element]]
    demand: Demand
    severity: Severity = "warning"


_TYPE, _OTHER_TYPE = "csip:CONTENTINFORMATIONTYPE", "csip:OTHERCONTENTINFORMATIONTYPE"
_KNOWN_TYPE = among(*terms.INFORMATION_TYPES, "OTHER")
_NEW_TYPE = outside(*terms.INFORMATION_TYPES)
_STATUS = has("STATUS", among(*terms.STATUSES))
_CODE = has("csip:NOTETYPE", among("IDENTIFICATIONCODE"))
_PERSON = has("TYPE", among("ORGANIZATION", "INDIVIDUAL"))
_GROUP = "fileSec//fileGrp"
_MAP = "structMap[LABEL^=CSIP]"  # drafts had "CSIP StructMap", and the rest still applies
_TOP = f"{_MAP}/div"
_PROVENANCE = "amdSec/digiprovMD/mdRef"
_PREMIS = f"{_PROVENANCE}[MDTYPE^=PREMIS]"


def _division(label: str, there: str, identified: str, labelled: str, pointing: str) -> list[Rule]:
    """Documentation, schemas and content have the same five requirements."""
    own = f"{_TOP}/div[LABEL={label}]"
    return [
        Rule(there, _TOP, d.division_for(label)),
        Rule(identified, own, has_id),
        Rule(labelled, _TOP, d.labels_its_division(label)),
        Rule(pointing, _TOP, d.points_to_all(label)),
        Rule(pointing, own, d.points_only_to(label)),
    ]


EVERY_METS = [
    Rule("CSIP1", "", has("OBJID")),
    Rule("CSIP2", "", has("TYPE", among(*terms.CATEGORIES, "OTHER"))),
    Rule("CSIP2 CSIP3", "[TYPE=OTHER]", has("csip:OTHERTYPE")),
    Rule("CSIP3", "[TYPE=OTHER]", may_have("csip:OTHERTYPE", outside(*terms.CATEGORIES))),
    Rule("CSIP4", "", has(_TYPE, _KNOWN_TYPE)),
    Rule("CSIP4 CSIP5", f"[{_TYPE}=OTHER]", has(_OTHER_TYPE)),
    Rule("CSIP6", "", has("PROFILE", d.url)),
    Rule("CSIP117", "", holds("metsHdr", 1, 1)),
    Rule("CSIP7", "metsHdr", has("CREATEDATE", d.date_time)),
    Rule("CSIP8", "metsHdr", may_have("LASTMODDATE", d.past)),
    Rule("CSIP9", "metsHdr", has("csip:OAISPACKAGETYPE", among(*terms.PACKAGE_TYPES))),
    Rule("CSIP9", "metsHdr", d.spells_the_namespace),
    Rule("CSIP10", "metsHdr", holds("agent", 1)),
    Rule("CSIP11", d.software_agents, has("ROLE", among("CREATOR"))),
    Rule("CSIP12", d.software_agents, has("TYPE", among("OTHER"))),
    Rule("CSIP13", d.software_agents, has("OTHERTYPE", among("SOFTWARE"))),
    Rule("CSIP14", d.the_software, holds_text("name")),
    Rule("CSIP15", d.the_software, holds_text("note")),
    Rule("CSIP16", d.the_software, holds("note[csip:NOTETYPE=SOFTWARE VERSION]", 1)),
    Rule("CSIP17", "dmdSec", d.describes_something),
    Rule("CSIP18", "dmdSec", has_id),
    Rule("CSIP19", "dmdSec", has("CREATED", d.date_time)),
    Rule("CSIP20", "dmdSec", _STATUS),
    Rule("CSIP21", "dmdSec", holds("mdRef", 1, 1)),
    Rule("CSIP31", "", holds("amdSec", 0, 1)),
    Rule("CSIP31", "amdSec", d.describes_something),
    Rule("CSIP32", "amdSec/digiprovMD", d.describes_something),
    Rule("CSIP33", "amdSec/digiprovMD", has_id),
    Rule("CSIP34", "amdSec/digiprovMD", _STATUS),
    Rule("CSIP35", "amdSec/digiprovMD", holds("mdRef", 1, 1)),
    Rule("CSIP46", "amdSec/rightsMD", has_id),
    Rule("CSIP47", "amdSec/rightsMD", _STATUS),
    Rule("CSIP48", "amdSec/rightsMD", holds("mdRef", 1, 1)),
    Rule("CSIP58", "", holds("fileSec", 0, 1)),
    Rule("CSIP59", "fileSec", has_id),
    Rule("CSIP61", _GROUP, d.refers_to("ADMID")),
    Rule("CSIP62", "fileSec/fileGrp[USE^=Representations]", has(_TYPE)),
    Rule("CSIP62", _GROUP, may_have(_TYPE, _KNOWN_TYPE)),
    Rule("CSIP63", f"{_GROUP}[{_TYPE}=OTHER]", has(_OTHER_TYPE, _NEW_TYPE)),
    Rule("CSIP63", _GROUP, d.only_with(_OTHER_TYPE, _TYPE, "OTHER")),
    Rule("CSIP64", _GROUP, has("USE")),
    Rule("CSIP64", "fileSec/fileGrp", d.uses_a_folder),
    Rule("CSIP65", _GROUP, has_id),
    Rule("CSIP66", _GROUP, that(lambda group, _: group.count, "has no file")),
    Rule("CSIP80 CSIP82", "", holds("structMap[LABEL=CSIP]", 1, 1)),
    Rule("CSIP81", _MAP, has("TYPE", among("PHYSICAL"))),
    Rule("CSIP83", _MAP, has("ID")),
    Rule("CSIP84", _MAP, holds("div", 1, 1)),
    Rule("CSIP85", _TOP, has("ID")),
    Rule("CSIP88 CSIP90", _TOP, holds("div[LABEL=Metadata]", 1, 1)),
    Rule("CSIP89", f"{_TOP}/div[LABEL=Metadata]", has_id),
    Rule("CSIP91", f"{_TOP}/div[LABEL=Metadata]", d.refers_to_all_current("ADMID")),
    Rule("CSIP92", f"{_TOP}/div[LABEL=Metadata]", d.refers_to_all_current("DMDID")),
    *_division("Documentation", "CSIP93", "CSIP94", "CSIP95", "CSIP96 CSIP116"),
    *_division("Schemas", "CSIP97", "CSIP98", "CSIP99", "CSIP100 CSIP118"),
    *_division("Representations", "CSIP101", "CSIP102", "CSIP103", "CSIP104 CSIP119"),
]
IF_IDENTIFIED = {"structMap": "CSIP83", "div": "CSIP85"}
"""Wherever these are, an ID that they have must be usable and unique."""
EVERY_FILE = [
    Rule("CSIP67", "", has_id),
    Rule("CSIP74", "", d.refers_to("ADMID")),
    Rule("CSIP75", "", d.refers_to("DMDID")),
    Rule("CSIP76", "", that(lambda file, _: file.count == 1, "does not have exactly one FLocat")),
    Rule("SIP32", "", may_have("sip:FILEFORMATNAME")),
    Rule("SIP33", "", may_have("sip:FILEFORMATVERSION")),
    Rule("SIP34", "", may_have("sip:FILEFORMATREGISTRY")),
    Rule("SIP35", "", may_have("sip:FILEFORMATKEY")),
]
ROOT_METS = [
    Rule("CSIP8", "metsHdr", has("LASTMODDATE"), "note"),  # only a changed package needs one
    Rule("CSIP60", "", d.group_for("Documentation")),
    Rule("CSIP113", "", d.group_for("Schemas")),
    Rule("CSIP114", "", d.group_for("Representations")),
    Rule("CSIP64", "fileSec/fileGrp", d.uses_a_term),
    Rule("CSIP106", d.pointing_divisions, has_id),
    Rule("CSIP107", d.pointing_divisions, d.labels_its_representation),
    Rule("CSIP106", d.other_representation_divisions, has_id),
    Rule("CSIP107", d.other_representation_divisions, d.labels_a_folder),
    Rule("CSIP108", d.pointing_divisions, d.titles_its_group),
    Rule("CSIP109", d.pointing_divisions, holds("mptr", 1, 1)),
    Rule("CSIP109", f"{_TOP}/div", d.points_to_its_mets),
]
REPRESENTATION_METS = [Rule("CSIP1", "", d.names_its_folder)]
BEFORE_2_1 = [  # most packages do not tell their edition
    Rule("CSIP86", _TOP, has("LABEL"), "note"),
    Rule(
        "CSIP86",
        _TOP,
        that(
            lambda top, mets: top.stated("LABEL") in (None, mets.root.get("OBJID")),
            "is not labelled with OBJID, as CSIP asked before 2.1",
        ),
    ),
]
SIP = [
    Rule("SIP1", "", may_have("LABEL")),
    Rule("SIP2", "", has("PROFILE", among(*terms.SIP_PROFILES))),
    Rule("SIP3", "metsHdr", may_have("RECORDSTATUS", among(*terms.RECORD_STATUSES))),
    Rule("SIP4", "metsHdr", has("csip:OAISPACKAGETYPE", among("SIP"))),
    Rule("SIP5", "metsHdr", holds("altRecordID[TYPE=SUBMISSIONAGREEMENT]", 0, 1)),
    Rule("SIP5", "metsHdr/altRecordID[TYPE=SUBMISSIONAGREEMENT]", d.has_text),
    Rule("SIP6", "metsHdr/altRecordID[TYPE=PREVIOUSSUBMISSIONAGREEMENT]", d.has_text),
    Rule("SIP7", "metsHdr", holds("altRecordID[TYPE=REFERENCECODE]", 0, 1)),
    Rule("SIP7", "metsHdr/altRecordID[TYPE=REFERENCECODE]", d.has_text),
    Rule("SIP8", "metsHdr/altRecordID[TYPE=PREVIOUSREFERENCECODE]", d.has_text),
    Rule("SIP9", "metsHdr", holds("agent[ROLE=ARCHIVIST]", 0, 1)),
    Rule("SIP11", "metsHdr/agent[ROLE=ARCHIVIST]", _PERSON),
    Rule("SIP12", "metsHdr/agent[ROLE=ARCHIVIST]", holds_text("name")),
    Rule("SIP13", "metsHdr/agent[ROLE=ARCHIVIST]", holds("note", 0, 1)),
    Rule("SIP14", "metsHdr/agent[ROLE=ARCHIVIST]/note", _CODE),
    Rule("SIP15", "metsHdr", that(lambda _, mets: d.people(mets), "has no submitting agent")),
    # An agent's role is all that tells these apart, so one without a role may be any of them.
    Rule("SIP10 SIP16 SIP22 SIP27", d.people, has("ROLE")),
    Rule("SIP17 SIP23", d.people, _PERSON),
    Rule("SIP18", d.submitters, holds_text("name")),
    Rule("SIP19", d.submitters, holds("note", 0, 1)),
    Rule("SIP20", d.submitters, d.if_any("note", "note[csip:NOTETYPE=IDENTIFICATIONCODE]")),
    Rule("SIP24", "metsHdr/agent[ROLE=CREATOR][TYPE=INDIVIDUAL]", holds_text("name")),
    Rule("SIP26", "metsHdr", holds("agent[ROLE=PRESERVATION]", 0, 1)),
    Rule("SIP28", "metsHdr/agent[ROLE=PRESERVATION]", has("TYPE", among("ORGANIZATION"))),
    Rule("SIP29", "metsHdr/agent[ROLE=PRESERVATION]", holds_text("name")),
    Rule("SIP30", "metsHdr/agent[ROLE=PRESERVATION]", holds("note", 0, 1)),
    Rule("SIP31", "metsHdr/agent[ROLE=PRESERVATION]/note", _CODE),
]
AIP = [
    Rule("AIPM2", "", has("PROFILE", among(terms.AIP_PROFILE))),
    Rule(
        "AIPM3",
        "metsHdr",
        that(
            lambda header, _: header.attributes.get(CSIP + "OAISPACKAGETYPE") == "AIP",
            "does not have the csip:OAISPACKAGETYPE AIP",
        ),
    ),
    Rule("AIPM4", "", d.has_a_current_description),
    Rule("AIPM5", "", holds(_PROVENANCE, 1)),
    Rule("AIPM6", "", d.if_any(_PROVENANCE, _PREMIS)),
    Rule("AIPM7", "", d.if_any(_PREMIS, f"{_PREMIS}[MDTYPEVERSION^=3]")),
]


def rules_for(mets: Document, package: Document) -> list[Rule]:
    """`package` is the root METS."""
    profile = package.root.get("PROFILE")
    rules = list(EVERY_METS)
    if "v2-1" not in profile and "v2-2" not in profile:
        rules += BEFORE_2_1
    if mets is not package:
        return rules + REPRESENTATION_METS
    rules += ROOT_METS
    if mets.package_type == "SIP" or profile in terms.SIP_PROFILES:
        rules += SIP
    if mets.package_type == "AIP":
        rules += AIP
    return rules


def apply(layer: Layer, rules: Iterable[Rule], mets: Document, top: Element) -> None:
    """The rules' paths start at `top`."""
    for codes, where, demand, severity in rules:
        for element in where(mets) if callable(where) else top.all(where):
            if fault := demand(element, mets):
                for code in codes.split():
                    layer.report(severity, code, f"{_called(element)} {fault}", mets.path)


def _called(element: Element) -> str:
    hint = element.get({"div": "LABEL", "fileGrp": "USE", "agent": "ROLE"}.get(element.name, ""))
    return f"<{element.name}> {hint[:80]!r}" if hint else f"<{element.name}>"
