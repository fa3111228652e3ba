"""The building blocks of the rules in `requirements`. Each returns what is wrong, or None."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from ...model.paths import base_name, join, parent
from .document import CSIP, Document, Element, in_words
from .vocabularies import GROUP_USES

Demand = Callable[[Element, Document], str | None]
Form = Callable[[str], str | None]
"""Returns what is wrong with an attribute's value."""

_SOFTWARE = {"ROLE": "CREATOR", "TYPE": "OTHER", "OTHERTYPE": "SOFTWARE"}
_XML_ID = re.compile(r"[^\W\d][\w.-]*")
_DATE_TIME = re.compile(r"-?\d{4,}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)?")
_ADMINISTRATIVE = ("amdSec", "techMD", "rightsMD", "sourceMD", "digiprovMD")
_SECTIONS = {"ADMID": (_ADMINISTRATIVE, "amdSec/*"), "DMDID": (("dmdSec",), "dmdSec")}


def anything(_: str) -> None:
    """Any value that is not empty."""


def date_time(text: str) -> str | None:
    with suppress(ValueError):
        if _DATE_TIME.fullmatch(text):
            # XML Schema also has a midnight at the end of a day, and years that Python lacks.
            usual = text.replace("T24:00:00", "T00:00:00")
            datetime.fromisoformat(
                usual if text[4] == "-" else "2000" + usual[usual.index("-", 1) :]
            )
            return None
    return "is not a date and time"


def past(text: str) -> str | None:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return date_time(text)
    # A day's grace covers a time without a zone.
    is_ahead = moment.replace(tzinfo=moment.tzinfo or UTC) > datetime.now(UTC) + timedelta(days=1)
    return date_time(text) or ("is in the future" if is_ahead else None)


def url(text: str) -> str | None:
    return None if "://" in text else "is not a URL"


def among(*terms: str) -> Form:
    fault = f"is not {' or '.join(terms)}" if len(terms) < 6 else "is not in the vocabulary"
    return lambda text: None if text.replace("–", "-") in terms else fault


def outside(*terms: str) -> Form:
    return lambda text: "is in the vocabulary" if text.replace("–", "-") in terms else None


def may_have(name: str, form: Form = anything) -> Demand:
    def demand(element: Element, _: Document) -> str | None:
        if (value := element.stated(name)) is None:
            return None
        fault = form(value) if value else "is empty"
        return fault and f"has the {name} {value[:80]!r}, which {fault}"

    return demand


def has(name: str, form: Form = anything) -> Demand:
    if_there = may_have(name, form)
    return lambda element, mets: if_there(element, mets) if element.get(name) else f"has no {name}"


def only_with(name: str, other: str, value: str) -> Demand:
    fault = f"has a {name}, though its {other} is not {value}"
    return lambda element, _: fault if element.get(name) and element.get(other) != value else None


def has_text(element: Element, _: Document) -> str | None:
    return None if element.text.strip() else "is empty"


def has_id(element: Element, _: Document) -> str | None:
    if not _XML_ID.fullmatch(element.get("ID")):
        return "has no usable ID"
    return "has an ID that is not unique" if element.is_repeated else None


def holds(path: str, least: int, most: int | None = None) -> Demand:
    def demand(element: Element, _: Document) -> str | None:
        number = len(element.all(path))
        if number < least:
            return f"has no {in_words(path)}"
        return f"has more than one {in_words(path)}" if most is not None and number > most else None

    return demand


def holds_text(path: str) -> Demand:
    """Exactly one such element, and not an empty one."""
    once = holds(path, 1, 1)

    def demand(element: Element, mets: Document) -> str | None:
        is_empty = any(not item.text.strip() for item in element.all(path))
        return once(element, mets) or (f"has an empty {path}" if is_empty else None)

    return demand


def that(condition: Callable[[Element, Document], object], fault: str) -> Demand:
    return lambda element, mets: None if condition(element, mets) else fault


def names_its_folder(root: Element, mets: Document) -> str | None:
    is_right = root.get("OBJID") in ("", base_name(mets.folder))
    return None if is_right else "has an OBJID that is not its folder's name"


def spells_the_namespace(header: Element, _: Document) -> str | None:
    is_misspelt = header.get("csip:OAISPACKAGETYPE") and (
        CSIP + "OAISPACKAGETYPE" not in header.attributes
    )
    return f"must spell the csip namespace {CSIP.strip()}" if is_misspelt else None


def software_agents(mets: Document) -> list[Element]:
    """The agent that is meant to be the creating software; several if it is unclear which."""
    agents = mets.root.all("metsHdr/agent")
    scores = [sum(agent.get(key) == value for key, value in _SOFTWARE.items()) for agent in agents]
    most = max(scores, default=0)
    best = [agent for agent, score in zip(agents, scores, strict=True) if score == most]
    return best[:1] if most == len(_SOFTWARE) else best


def the_software(mets: Document) -> list[Element]:
    return [agent for agent in software_agents(mets) if agent.get("OTHERTYPE") == "SOFTWARE"][:1]


def people(mets: Document) -> list[Element]:
    """The agents of a SIP that are neither software, nor its creator, nor its keeper."""
    return [
        agent
        for agent in mets.root.all("metsHdr/agent")
        if agent.get("TYPE") != "OTHER" and agent.get("ROLE") not in ("ARCHIVIST", "PRESERVATION")
    ]


def submitters(mets: Document) -> list[Element]:
    """A person in the role of creator is taken for a contact."""
    contact = ("CREATOR", "INDIVIDUAL")
    return [agent for agent in people(mets) if (agent.get("ROLE"), agent.get("TYPE")) != contact]


def describes_something(section: Element, _: Document) -> str | None:
    """A section with only a dangling reference describes nothing."""
    if section.all("//mdWrap") or any(item.target for item in section.all("//mdRef")):
        return None
    return "describes nothing that the package holds"


def refers_to(name: str) -> Demand:
    """Each ID in `ADMID` or `DMDID` is that of such a section."""

    def demand(element: Element, mets: Document) -> str | None:
        for identifier in element.get(name).split():
            if mets.names.get(identifier) not in _SECTIONS[name][0]:
                return f"has {identifier[:80]!r} in its {name}, which is no such section's ID"
        return None

    return demand


def refers_to_all_current(name: str) -> Demand:
    def demand(division: Element, mets: Document) -> str | None:
        listed = set(division.get(name).split())
        for whole in mets.root.all("amdSec"):
            if whole.get("ID") in listed:
                listed.update(section.get("ID") for section in whole.children)
        listed.add("")
        for section in mets.root.all(_SECTIONS[name][1]):
            if section.get("ID") not in listed and section.get("STATUS") != "SUPERSEDED":
                return f"does not have the {section.name} {section.get('ID')[:80]!r} in its {name}"
        return refers_to(name)(division, mets)

    return demand


def group_for(use: str) -> Demand:
    def demand(root: Element, mets: Document) -> str | None:
        is_needed = any(path.startswith(use.lower() + "/") for path in mets.tree.files)
        is_there = root.all(f"fileSec//fileGrp[USE^={use}]")
        return f"has no fileGrp with the USE {use}" if is_needed and not is_there else None

    return demand


def uses_a_term(group: Element, _: Document) -> str | None:
    use = group.get("USE")
    if not use or use.partition("/")[0] in GROUP_USES:
        return None
    return f"has the USE {use[:80]!r}, which begins with none of {', '.join(GROUP_USES)}"


def uses_a_folder(group: Element, mets: Document) -> str | None:
    """Letter case is ignored, since the terms have capitals and the folders have none."""
    use = group.get("USE").strip("/")
    if group.target and use.lower() in mets.folded_folders:
        return f"lists {group.target[:200]!r}, which is not in that folder"
    if not use or not {use.lower(), join(mets.folder, use).lower()}.isdisjoint(mets.folded_folders):
        return None
    return f"has the USE {use[:80]!r}, which names no folder"


def _groups(mets: Document, label: str) -> list[str]:
    """The IDs of the groups that a division must point to. An `mptr` stands for the others."""
    with_mets = {""}.union(*mets.listed_mets.values())
    groups = mets.root.all(f"fileSec/fileGrp[USE^={label}]")
    return [group.get("ID") for group in groups if group.get("ID") not in with_mets]


def _divisions(top: Element, label: str) -> list[Element]:
    return [item for item in top.all("div") if item.get("LABEL").partition("/")[0] == label]


def division_for(label: str) -> Demand:
    def demand(top: Element, mets: Document) -> str | None:
        if _groups(mets, label) and not _divisions(top, label):
            return f"has no div labelled {label}, though there is such a fileGrp"
        return holds(f"div[LABEL={label}]", 0, 1)(top, mets)

    return demand


def labels_its_division(label: str) -> Demand:
    def demand(top: Element, mets: Document) -> str | None:
        if _divisions(top, label):
            return None
        groups = set(_groups(mets, label))
        for other, group in sorted(mets.pointed_groups):
            if group in groups:
                return f"labels a div {other[:80]!r}, and not {label}"
        return None

    return demand


def points_to_all(label: str) -> Demand:
    def demand(top: Element, mets: Document) -> str | None:
        if not _divisions(top, label):
            return None
        pointed = {group for name, group in mets.pointed_groups if name.partition("/")[0] == label}
        for group in _groups(mets, label):
            if group not in pointed:
                return f"has no fptr to the fileGrp {group[:80]!r} in its div {label}"
        return None

    return demand


def points_only_to(label: str) -> Demand:
    def demand(division: Element, mets: Document) -> str | None:
        groups = {group.get("ID") for group in mets.root.all(f"fileSec//fileGrp[USE^={label}]")}
        groups.discard("")
        if all(item.get("FILEID") in groups for item in division.all("fptr")):
            return None
        return f"has an fptr whose FILEID is not that of a {label} fileGrp"

    return demand


def pointing_divisions(mets: Document) -> list[Element]:
    return list({id(division): division for _, division in mets.pointers}.values())


def labels_its_representation(division: Element, _: Document) -> str | None:
    for pointer in division.all("mptr"):
        label = f"Representations/{base_name(parent(pointer.target or ''))}"
        if pointer.target and division.get("LABEL") != label:
            return f"is not labelled {label}"
    return None


def titles_its_group(division: Element, mets: Document) -> str | None:
    for pointer in division.all("mptr"):
        title, holders = pointer.get("xlink:title"), mets.listed_mets.get(pointer.target or "")
        if mets.names.get(title) != "fileGrp" or (holders and title not in holders):
            return "has an mptr whose xlink:title is not the ID of its fileGrp"
    return None


def other_representation_divisions(mets: Document) -> list[Element]:
    divisions = mets.root.all("structMap[LABEL^=CSIP]/div/div[LABEL^=Representations]")
    return [item for item in divisions if "/" in item.get("LABEL") and not item.all("mptr")]


def labels_a_folder(division: Element, mets: Document) -> str | None:
    return None if division.get("LABEL").lower() in mets.folded_folders else "names no folder"


def points_to_its_mets(division: Element, mets: Document) -> str | None:
    if division.all("mptr"):
        return None
    folder = division.get("LABEL").lower()
    return "has no mptr" if any(parent(p).lower() == folder for p in mets.listed_mets) else None


def has_a_current_description(root: Element, _: Document) -> str | None:
    statuses = {section.get("STATUS") for section in root.all("dmdSec")}
    if statuses in (set(), {"CURRENT"}, {"CURRENT", "SUPERSEDED"}):
        return None
    return "needs a STATUS in each dmdSec, and one that is CURRENT"


def if_any(path: str, then: str) -> Demand:
    """Demand `then` only if `path` finds something. An earlier rule reports that it does not."""
    needed = holds(then, 1)
    return lambda root, mets: needed(root, mets) if root.all(path) else None
