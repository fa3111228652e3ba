"""What CSIP and the AIP profile ask of a METS file, beyond its references."""

from ...model.paths import base_name, parent
from ..layer import Layer
from .mets import CSIP, Element, MetsReader
from .references import XLINK, is_date_time

AIP_PROFILE = "https://earkdip.dilcis.eu/profile/E-ARK-AIP-v2-2-0.xml"
_PACKAGE_TYPES = ("SIP", "AIP", "DIP", "AIU", "AIC")
_GROUPS = {"documentation": "CSIP60", "schemas": "CSIP113", "representations": "CSIP114"}


def package_type(root: Element) -> str | None:
    """From the header, or as the first editions had it."""
    stated = [header.csip("OAISPACKAGETYPE") for header in root.all("metsHdr")]
    stated.append(root.get("TYPE").partition(":")[0])
    return next((name.upper() for name in stated if name.upper() in _PACKAGE_TYPES), None)


class ProfileRules:
    def __init__(self, layer: Layer, mets: MetsReader) -> None:
        self._layer = layer
        self._mets = mets
        self._root = mets.root
        self._folder = parent(mets.path)

    def _require(self, condition: object, code: str, message: str) -> None:
        if not condition:
            self._layer.warn(code, message, self._mets.path)

    def apply_csip(self) -> None:
        root, require = self._root, self._require
        objid, category = root.get("OBJID"), root.get("TYPE")
        require(objid, "CSIP1", "there is no OBJID")
        if objid and self._folder:
            require(objid == base_name(self._folder), "CSIP1", "OBJID is not the folder's name")
        is_category = category and category.partition(":")[0] not in _PACKAGE_TYPES
        require(is_category, "CSIP2", "TYPE is not a category of content")
        require("://" in root.get("PROFILE"), "CSIP6", "PROFILE is not a profile's URL")
        require(len(root.all("amdSec")) <= 1, "CSIP31", "there is more than one amdSec")
        require(len(root.all("metsHdr")) == 1, "CSIP117", "there is not exactly one metsHdr")
        for header in root.all("metsHdr")[:1]:
            self._check_header(header)
        self._check_groups()
        self._check_structure()

    def _check_header(self, header: Element) -> None:
        require = self._require
        require(is_date_time(header.get("CREATEDATE")), "CSIP7", "CREATEDATE is no date and time")
        if "LASTMODDATE" in header.attributes:
            modified = header.get("LASTMODDATE")
            require(is_date_time(modified), "CSIP8", "LASTMODDATE is no date and time")
        if header.csip("OAISPACKAGETYPE") not in _PACKAGE_TYPES:
            require(False, "CSIP9", f"OAISPACKAGETYPE is none of {', '.join(_PACKAGE_TYPES)}")
        elif not header.get(CSIP + "OAISPACKAGETYPE"):
            require(False, "CSIP9", f"the csip namespace must be spelt {CSIP.strip()}")
        agents = header.all("agent")
        require(agents, "CSIP10", "the header has no agent")
        for code, name, value in (
            ("CSIP11", "ROLE", "CREATOR"),
            ("CSIP12", "TYPE", "OTHER"),
            ("CSIP13", "OTHERTYPE", "SOFTWARE"),
        ):
            fitting = [agent for agent in agents if agent.get(name) == value]
            require(fitting or not agents, code, f"no agent for the software has {name} {value}")
            agents = fitting
        for agent in agents[:1]:
            names, notes = agent.all("name"), agent.all("note")
            require(any(name.text.strip() for name in names), "CSIP14", "the software has no name")
            require(any(note.text.strip() for note in notes), "CSIP15", "the software has no note")
            is_version = any(note.csip("NOTETYPE") == "SOFTWARE VERSION" for note in notes)
            require(is_version or not notes, "CSIP16", "no note has the type SOFTWARE VERSION")

    def _check_groups(self) -> None:
        groups = self._mets.groups
        for group in groups:
            self._require(group.get("USE"), "CSIP64", "a fileGrp has no USE")
            self._require(group.count, "CSIP66", "a fileGrp has no file")
        if not self._folder:
            tops = {path.partition("/")[0] for path in self._layer.tree.files}
            for folder in sorted(tops & _GROUPS.keys()):
                use = folder.capitalize()
                is_there = any(group.get("USE").startswith(use) for group in groups)
                self._require(is_there, _GROUPS[folder], f"no fileGrp has the USE {use}")

    def _check_structure(self) -> None:
        require = self._require
        maps = self._root.all("structMap")
        ours = [item for item in maps if item.get("LABEL") == "CSIP"]
        require(maps, "CSIP80", "there is no structMap")
        require(len(ours) == 1 or not maps, "CSIP82", "not exactly one structMap is labelled CSIP")
        for structure in ours[:1]:
            require(structure.get("TYPE") == "PHYSICAL", "CSIP81", "the structMap is not PHYSICAL")
            require(structure.get("ID"), "CSIP83", "the structMap has no ID")
            tops = structure.all("div")
            require(len(tops) == 1, "CSIP84", "the structMap does not have exactly one top div")
            require(all(top.get("ID") for top in tops), "CSIP85", "the top div has no ID")
            labels = [division.get("LABEL") for division in structure.all("div", "div")]
            require("Metadata" in labels or not tops, "CSIP88", "no div is labelled Metadata")
        group_ids = {group.get("ID") for group in self._mets.groups}
        for pointer, division in self._mets.pointers if not self._folder else ():
            label = f"Representations/{base_name(parent(pointer.target or ''))}"
            require(division.get("ID"), "CSIP106", "a representation's div has no ID")
            if pointer.target:
                require(division.get("LABEL") == label, "CSIP107", f"no div is labelled {label}")
            is_group = pointer.get(XLINK + "title") in group_ids
            require(is_group, "CSIP108", "the xlink:title of an mptr is not a fileGrp's ID")
            require(len(division.all("mptr")) == 1, "CSIP109", "a div has more than one mptr")

    def apply_aip(self, representation_mets: list[str]) -> None:
        """For the root METS of an AIP."""
        root, require = self._root, self._require
        require(root.get("PROFILE") == AIP_PROFILE, "AIPM2", f"PROFILE is not {AIP_PROFILE}")
        types = [header.get(CSIP + "OAISPACKAGETYPE") for header in root.all("metsHdr")]
        require("AIP" in types, "AIPM3", "the header's csip:OAISPACKAGETYPE is not AIP")
        statuses = {section.get("STATUS") for section in root.all("dmdSec")}
        in_order = "CURRENT" in statuses and statuses <= {"CURRENT", "SUPERSEDED"}
        require(in_order or not statuses, "AIPM4", "each dmdSec needs a STATUS, and one CURRENT")
        provenance = root.all("amdSec", "digiprovMD", "mdRef")
        premis = [item for item in provenance if item.get("MDTYPE").startswith("PREMIS")]
        require(provenance, "AIPM5", "there is no amdSec/digiprovMD/mdRef")
        require(premis or not provenance, "AIPM6", "no digiprovMD has the MDTYPE PREMIS")
        is_current = any(item.get("MDTYPEVERSION").startswith("3") for item in premis)
        require(is_current or not premis, "AIPM7", "no PREMIS reference has MDTYPEVERSION 3")
        divisions = {pointer.target: division for pointer, division in self._mets.pointers}
        for path in representation_mets:
            pointed = divisions[path].all("fptr") if path in divisions else []
            ids = self._mets.ids_of_mets.get(path, set())
            is_complete = any(item.get("FILEID") in ids for item in pointed)
            require(is_complete, "AIP3", f"no div has both an mptr and an fptr for {path}")
