"""What is kept of a METS file for its rules. It leaves out the files, which may be millions."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property

from ...model.paths import folders_of, parent
from ...transfer.trees.tree import Tree
from .vocabularies import PACKAGE_TYPES

CSIP = "https://DILCIS.eu/XML/METS/CSIPExtensionMETS "
XLINK = "http://www.w3.org/1999/xlink "
_NAMESPACES = {
    "csip": (CSIP, CSIP.replace("DILCIS", "dilcis")),
    "sip": ("https://DILCIS.eu/XML/METS/SIPExtensionMETS ",),
    "xlink": (XLINK,),
}
_CONDITION = re.compile(r"\[([\w:]+)(\^?=)([^\]]*)\]")


@cache
def _keys(name: str) -> tuple[str, ...]:
    prefix, _, local = name.rpartition(":")
    return tuple(namespace + local for namespace in _NAMESPACES[prefix]) if prefix else (name,)


def in_words(path: str) -> str:
    verbs = {"=": "is", "^=": "begins with"}
    clauses = (f"{key} {verbs[sign]} {value}" for key, sign, value in _CONDITION.findall(path))
    return " whose ".join(filter(None, (_CONDITION.sub("", path), " and whose ".join(clauses))))


@dataclass(slots=True)
class Element:
    name: str
    attributes: dict[str, str]
    children: list["Element"] = field(default_factory=list)
    text: str = ""
    count: int = 0
    """The number of files below a `fileGrp`, or of the locations of a `file`."""
    target: str | None = None
    """The file that an `mptr` or an `mdRef` names, or one that does not belong in a `fileGrp`."""
    is_repeated: bool = False
    """Whether an earlier element has its ID."""

    def stated(self, name: str) -> str | None:
        """An attribute, such as `ID` or `csip:NOTETYPE`."""
        for key in _keys(name):
            if key in self.attributes:
                return self.attributes[key].strip()
        return None

    def get(self, name: str) -> str:
        return self.stated(name) or ""

    def all(self, path: str) -> list["Element"]:
        """Find by a path like XPath's: `*` is any name, `//` any depth, `^=` "begins with"."""
        found, is_deep = [self], False
        for step in path.split("/"):
            if not step:
                is_deep = True
                continue
            if name := step.partition("[")[0]:
                below = (item.descendants() if is_deep else item.children for item in found)
                found = [each for items in below for each in items if name in ("*", each.name)]
            for key, sign, value in _CONDITION.findall(step):
                fits = str.__eq__ if sign == "=" else str.startswith
                found = [item for item in found if fits(item.get(key), value)]
            is_deep = False
        return found

    def descendants(self) -> Iterator["Element"]:
        for child in self.children:
            yield child
            yield from child.descendants()


@dataclass
class Document:
    tree: Tree
    path: str
    root: Element = field(default_factory=lambda: Element("", {}))
    names: dict[str, str] = field(default_factory=dict)
    """For each ID, the name of the first element that has it."""
    pointers: list[tuple[Element, Element]] = field(default_factory=list)
    """Each `mptr` to a file, with its `div`."""
    pointed_groups: set[tuple[str, str]] = field(default_factory=set)
    """The label of each main division, with the ID of each `fileGrp` that it points to."""
    listed: set[str] = field(default_factory=set)
    listed_mets: dict[str, set[str]] = field(default_factory=dict)
    """The METS files in `fileSec`, with the IDs by which an `fptr` can mean them."""
    premis_files: list[str] = field(default_factory=list)
    parents: list[str] = field(default_factory=list)
    children: list[str] = field(default_factory=list)

    @property
    def folder(self) -> str:
        return parent(self.path)

    @cached_property
    def folded_folders(self) -> set[str]:
        """The folders in lower case. A representation has those of the files that it lists."""
        folders = folders_of(self.listed) if self.folder else self.tree.folders
        return {folder.lower() for folder in folders}

    @property
    def package_type(self) -> str | None:
        """The type is in the header, or in the root's TYPE as the first editions had it."""
        stated = [header.get("csip:OAISPACKAGETYPE") for header in self.root.all("metsHdr")]
        stated.append(self.root.get("TYPE").partition(":")[0])
        return next((name.upper() for name in stated if name.upper() in PACKAGE_TYPES), None)
