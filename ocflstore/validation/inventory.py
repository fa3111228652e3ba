"""The rules for one inventory file on its own, applied to whatever it holds."""

import json
import re
from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import date
from itertools import chain
from typing import Any

from ..model import limits
from ..model.blocks import Block, is_block
from ..model.digests import (
    CONTENT_ALGORITHMS,
    FIXITY_ALGORITHMS,
    are_lower,
    are_well_formed,
    is_well_formed,
)
from ..model.errors import LimitError
from ..model.inventory import MUTABLE_HEAD, SPEC_OF_TYPE, Inventory
from ..model.inventory_text import LargeText, Text
from ..model.jsontext import parse_json
from ..model.paths import first_unsafe, folders_of, is_safe, is_uri, is_utf8
from ..model.versions import version_number
from .report import Report

UNKNOWN_ALGORITHM = "E026 E056"

_KEYS = {
    "id",
    "type",
    "digestAlgorithm",
    "head",
    "contentDirectory",
    "manifest",
    "versions",
    "fixity",
}
_ENCODING_CODES = {"sha1": "E029", "sha256": "E030", "sha512": "E031", "blake2b-512": "E032"}
_TIME = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)[Tt]([01]\d|2[0-3]):[0-5]\d:([0-5]\d|60)(\.\d+)?"
    r"([Zz]|[+-]([01]\d|2[0-3]):[0-5]\d)",
    re.ASCII,
)


@dataclass
class Reading:
    """The usable parts of an inventory. What was unusable has been reported."""

    path: str
    id: str | None = None
    spec: str | None = None
    algorithm: str | None = None
    head: str | None = None
    content_directory: str = "content"
    states_content_directory: bool = False
    manifest: Block | None = None
    fixity: dict[str, Block] = field(default_factory=dict)
    blocks: dict[str, dict[str, Any]] = field(default_factory=dict)
    states: dict[str, Block] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    """Of the file itself, by algorithm, as far as they have been computed."""

    def content_paths(self) -> Iterator[str]:
        return chain.from_iterable((self.manifest or {}).values())


def read_inventory(data: Text, path: str, report: Report, root: Reading | None = None) -> Reading:
    """Check an inventory. Parts that equal those of the `root` inventory are not checked twice."""
    return _Reader(path, report, root).read(data)


def read_parsed(inventory: Inventory, path: str, report: Report) -> Reading:
    """As `read_inventory`, for one that is known to be JSON with no repeated key."""
    return _Reader(path, report, None).read_document(inventory.document)


def check_version_names(names: Collection[str], report: Report, path: str | None) -> list[str]:
    """Check that the names form one sequence; return the well-formed ones in order."""
    if len(names) == 1 and "v1" in names:
        return ["v1"]
    numbered = sorted((number, name) for name in names if (number := version_number(name)))
    for name in sorted(set(names).difference(name for _, name in numbered)):
        code = "E105" if name.startswith("v") else "E104"
        report.add(code, f"{name!r} is not 'v' and a positive number", path)
    if not numbered:
        return []
    first_number, first = numbered[0]
    if first_number != 1:
        report.add("E009", f"the versions begin at {first}, not at 1", path)
    padded = first.startswith("v0")
    if padded:
        report.add("W001", "version names are padded with zeros", path)
    previous = first_number - 1
    for number, name in numbered:
        if number > previous + 1:
            report.add("E010", f"version {previous + 1} is missing before {name}", path)
        previous = number
        if padded and len(name) == len(first) and not name.startswith("v0"):
            report.add("E011 E013", f"{name} is padded like {first} but has no leading zero", path)
        elif name.startswith("v0") != padded or (padded and len(name) != len(first)):
            report.add("E012 E013", f"{name} does not follow the convention of {first}", path)
    return [name for _, name in numbered]


class _Reader:
    def __init__(self, path: str, report: Report, root: Reading | None) -> None:
        self._report = report
        self._root = root
        self._reading = Reading(path)

    def _add(self, codes: str, message: str) -> None:
        self._report.add(codes, message, self._reading.path)

    def read(self, data: Text) -> Reading:
        document = data.document if isinstance(data, LargeText) else self._parse(data)
        return self._reading if document is None else self.read_document(document)

    def read_document(self, document: dict[str, Any]) -> Reading:
        self._check_keys(document, _KEYS, "the inventory")
        self._read_header(document)
        self._read_manifest(document)
        self._read_versions(document)
        self._check_content_places()
        if "fixity" in document:
            self._read_fixity(document["fixity"])
        return self._reading

    def _parse(self, data: bytes) -> dict[str, Any] | None:
        duplicates: list[str] = []
        try:
            document = parse_json(data, self._reading.path, duplicates)
        except ValueError as error:
            self._add("E033", f"this is not JSON in UTF-8: {error}")
            return None
        except LimitError:
            if limits.NESTING.value < limits.NESTING.default:
                raise
            self._add("E033", "this is nested far more deeply than an inventory")
            return None
        if not isinstance(document, dict):
            self._add("E033", "this is not a JSON object")
            return None
        if data.startswith(BOM_UTF8) and not self._root:
            message = "this begins with a byte order mark, which other tools may refuse"
            self._report.note("E033", message, self._reading.path)
        if duplicates:
            self._report_duplicates(data, duplicates)
        return document

    def _report_duplicates(self, data: bytes, keys: list[str]) -> None:
        for key in keys:
            self._add("E033", f"the key {key!r} occurs twice in one JSON object")
        # The code depends on the block, which only a parse that keeps every pair can show.
        document = json.loads(data.decode("utf-8-sig"), object_pairs_hook=tuple)
        blocks = [("E096", "the manifest", block) for key, block in document if key == "manifest"]
        for key, fixity in document:
            if key == "fixity":
                blocks += [("E097", f"the {name} fixity", block) for name, block in _pairs(fixity)]
        for code, label, block in blocks:
            for digest, count in Counter(digest for digest, _ in _pairs(block)).items():
                if count > 1:
                    self._add(code, f"in {label}, {digest!r} occurs {count} times")

    def _check_keys(self, block: dict[str, Any], allowed: Collection[str], label: str) -> None:
        for key in block:
            if key not in allowed:
                self._add("E102", f"{label} has the unknown key {key!r}")

    def _read_header(self, document: dict[str, Any]) -> None:
        reading = self._reading
        texts = {}
        for key, code in (
            ("id", "E037"),
            ("type", "E038"),
            ("digestAlgorithm", "E025"),
            ("head", "E040"),
        ):
            if key not in document:
                self._add("E036", f"there is no {key}")
            elif isinstance(document[key], str) and document[key] and is_utf8(document[key]):
                texts[key] = document[key]
            else:
                self._add(code, f"the {key} must be text, and not be empty")
        reading.id, reading.head = texts.get("id"), texts.get("head")
        if reading.id and not is_uri(reading.id) and not self._root:
            self._add("W005", f"the id {reading.id!r} is not a URI")
        reading.spec = SPEC_OF_TYPE.get(texts.get("type", ""))
        if "type" in texts and not reading.spec:
            self._add("E038", f"the type {texts['type']!r} is not that of OCFL 1.0 or 1.1")
        reading.algorithm = texts.get("digestAlgorithm")
        if reading.algorithm and reading.algorithm not in CONTENT_ALGORITHMS:
            self._add("E025", f"the digestAlgorithm is {reading.algorithm!r}, not sha512 or sha256")
        elif reading.algorithm == "sha256" and getattr(self._root, "algorithm", None) != "sha256":
            self._add("W004", "the digestAlgorithm is sha256, not sha512")
        folder = document.get("contentDirectory", "content")
        if not isinstance(folder, str) or "/" in folder:
            self._add("E017 E108", f"the contentDirectory {folder!r} is not one folder name")
        elif not is_safe(folder):
            codes = "E018 E108" if folder in (".", "..") else "E108"
            self._add(codes, f"the contentDirectory is {folder!r}")
        else:
            reading.content_directory = folder
            reading.states_content_directory = "contentDirectory" in document

    def _usable_block(self, block: dict[str, Any], codes: tuple[str, str], label: str) -> Block:
        list_code, path_code = codes
        values = block.values()
        are_lists = set(map(type, values)) <= {list}
        if are_lists and set(map(type, chain.from_iterable(values))) <= {str}:
            return block
        usable = {}
        for digest, paths in block.items():
            usable[digest] = (
                [p for p in paths if isinstance(p, str)] if isinstance(paths, list) else []
            )
            if not isinstance(paths, list):
                self._add(list_code, f"in {label}, {digest!r} does not have a list of paths")
            elif usable[digest] != paths:
                message = f"in {label}, {digest!r} has a path that is not text"
                self._add(f"{list_code} {path_code}", message)
        return usable

    def _check_paths(self, block: Block, codes: tuple[str, str, str], label: str) -> Block:
        """Report bad edges, bad parts and clashes; return the block without unsafe paths."""
        edge_code, part_code, clash_code = codes
        paths = list(chain.from_iterable(block.values()))
        if first_unsafe(paths) is not None:
            for path in paths:
                if path.startswith("/") or path.endswith("/"):
                    self._add(edge_code, f"in {label}, {path!r} begins or ends with a slash")
                if not is_safe(path.removeprefix("/").removesuffix("/")):
                    self._add(part_code, f"in {label}, {path!r} has an empty or forbidden part")
            block = {digest: list(filter(is_safe, paths)) for digest, paths in block.items()}
        if len(set(paths)) < len(paths):
            for path, count in Counter(paths).items():
                if count > 1:
                    self._add(clash_code, f"in {label}, {path!r} occurs {count} times")
        for path in sorted(folders_of(paths).intersection(paths)):
            self._add(clash_code, f"in {label}, {path!r} is both a file and a folder")
        return block

    def _check_digests(
        self, block: Block, algorithm: str, codes: tuple[str, str], label: str
    ) -> None:
        malformed_code, repeated_code = codes
        if algorithm in FIXITY_ALGORITHMS and not are_well_formed(algorithm, block):
            # Digests that the root inventory has too were reported there.
            root = self._root or Reading("")
            known = root.manifest if root.manifest and root.algorithm == algorithm else {}
            fixity = root.fixity.get(algorithm, {})
            for digest in block:
                if not (digest in known or digest in fixity or is_well_formed(algorithm, digest)):
                    code = f"{malformed_code} {_ENCODING_CODES.get(algorithm, '')}"
                    self._add(code, f"in {label}, {digest!r} is not a {algorithm} digest")
        if not are_lower(block) and len(set(map(str.lower, block))) < len(block):
            for digest, count in Counter(map(str.lower, block)).items():
                if count > 1:
                    self._add(repeated_code, f"in {label}, {digest} occurs in different cases")

    def _read_manifest(self, document: dict[str, Any]) -> None:
        if not is_block(document.get("manifest")):
            present = "manifest" in document
            self._add("E106" if present else "E041", "the manifest is absent or not a JSON object")
            return
        block = self._usable_block(document["manifest"], ("E092", "E098"), "the manifest")
        for digest, paths in block.items():
            if not paths:
                self._add("E092", f"in the manifest, {digest!r} has no content path")
        self._check_digests(block, self._reading.algorithm or "", ("E039", "E096"), "the manifest")
        self._reading.manifest = self._check_paths(block, ("E100", "E099", "E101"), "the manifest")
        if self._reading.manifest is not block:
            for path in chain.from_iterable(block.values()):
                if path.startswith(("/", "../")):
                    self._add("E042", f"{path!r} does not start from the object root")

    def _read_versions(self, document: dict[str, Any]) -> None:
        reading = self._reading
        versions = document.get("versions")
        if not isinstance(versions, dict):
            codes = "E044 E045" if "versions" in document else "E041 E043"
            self._add(f"{codes} E008", "the versions block is absent or not a JSON object")
            return
        if not versions:
            self._add("E008", "there are no versions")
        if self._root and list(versions) == list(self._root.blocks)[: len(versions)]:
            names = sorted(versions, key=lambda name: version_number(name) or 0)
        else:
            names = check_version_names(versions, self._report, reading.path)
        if reading.head and names[-1:] != [reading.head]:
            self._add("E040", f"the head {reading.head!r} is not the last version")
        for name in names:
            block = versions[name]
            if not isinstance(block, dict):
                self._add("E047", f"{name} is not a JSON object")
                block = {}
            elif self._root and block == self._root.blocks.get(name):
                block = self._root.blocks[name]
                if name in self._root.states:
                    reading.states[name] = self._root.states[name]
            else:
                self._read_version(name, block)
            reading.blocks[name] = block
        if reading.manifest is not None:
            self._check_references(reading.manifest, complete=len(reading.states) == len(versions))

    def _check_references(self, manifest: Block, complete: bool) -> None:
        states = self._reading.states.values()
        if len(states) == 1 and next(iter(states)).keys() == manifest.keys():
            return
        used: set[str] = set().union(*states)
        for digest in sorted(used - manifest.keys()):
            name = next(name for name, state in self._reading.states.items() if digest in state)
            self._add("E050", f"the digest {digest!r} in {name} is not in the manifest")
        if complete and self._reading.spec != "1.0":
            for digest in sorted(manifest.keys() - used):
                self._add("E107", f"the digest {digest!r} in the manifest is in no version's state")

    def _read_version(self, name: str, block: dict[str, Any]) -> None:
        self._check_keys(block, ("created", "state", "message", "user"), name)
        for key in ("created", "state"):
            if key not in block:
                self._add("E048", f"{name} has no {key}")
        if "created" in block and not _is_time(block["created"]):
            self._add("E049", f"{name} was created at {block['created']!r}, which is not RFC 3339")
        if is_block(block.get("state")):
            label = f"the state of {name}"
            state = self._usable_block(block["state"], ("E050", "E051"), label)
            self._reading.states[name] = self._check_paths(state, ("E053", "E052", "E095"), label)
        elif "state" in block:
            self._add("E050", f"the state of {name} is not a JSON object")
        if missing := [key for key in ("message", "user") if key not in block]:
            self._add("W007", f"{name} has no {' and no '.join(missing)}")
        if not isinstance(block.get("message", ""), str):
            self._add("E094", f"the message of {name} is not text")
        if "user" in block:
            self._check_user(name, block["user"])

    def _check_user(self, name: str, user: Any) -> None:
        if not isinstance(user, dict):
            self._add("E054", f"the user of {name} is not a JSON object")
            return
        self._check_keys(user, ("name", "address"), f"the user of {name}")
        if not isinstance(user.get("name"), str):
            self._add("E054", f"the user of {name} has no name")
        if "address" not in user:
            self._add("W008", f"the user of {name} has no address")
        elif not isinstance(user["address"], str):
            self._add("E054", f"the address of the user of {name} is not text")
        elif not is_uri(user["address"]):
            self._add("W009", f"the address {user['address']!r} in {name} is not a URI")

    def _check_content_places(self) -> None:
        reading = self._reading
        if not reading.blocks:
            return
        numbers = {version_number(name) for name in reading.blocks}
        usual = None
        for path in reading.content_paths():
            if usual and path.startswith(usual):
                continue
            parts = path.split("/", 2)
            if parts[0] in reading.blocks:
                if len(parts) < 3 or parts[1] != reading.content_directory:
                    code = "E021" if reading.content_directory == "content" else ""
                    self._add(f"E042 {code}", f"{path!r} is not in its version's content folder")
                else:
                    usual = f"{parts[0]}/{parts[1]}/"
            elif not (path.startswith(MUTABLE_HEAD) and reading.path.startswith(MUTABLE_HEAD)):
                code = "E014" if version_number(parts[0]) in numbers else ""
                code = "E035" if "\\" in parts[0] else code
                self._add(f"E042 {code}", f"{path!r} is not in the folder of a version")

    def _read_fixity(self, fixity: Any) -> None:
        if not isinstance(fixity, dict):
            self._add("E111", "the fixity is not a JSON object")
            return
        content = set(self._reading.content_paths())
        for algorithm, block in fixity.items():
            label = f"the {algorithm} fixity"
            if algorithm not in FIXITY_ALGORITHMS:
                message = f"no OCFL version or extension has the algorithm {algorithm!r}"
                self._add(UNKNOWN_ALGORITHM, message)
            if not is_block(block):
                self._add("E057", f"{label} is not a JSON object")
                continue
            usable = self._usable_block(block, ("E057", "E098"), label)
            self._check_digests(usable, algorithm, ("E057", "E097"), label)
            usable = self._check_paths(usable, ("E100", "E099", "E101"), label)
            if self._reading.manifest is not None:
                for path in sorted(set(chain.from_iterable(usable.values())) - content):
                    self._add("E057", f"in {label}, {path!r} is not in the manifest")
            if algorithm in FIXITY_ALGORITHMS:
                self._reading.fixity[algorithm] = usable


def _pairs(value: Any) -> tuple[tuple[str, Any], ...]:
    return value if isinstance(value, tuple) else ()


def _is_time(value: Any) -> bool:
    match = _TIME.fullmatch(value) if isinstance(value, str) else None
    try:
        # RFC 3339 allows the year 0, which `date` lacks. Like the year 4, it is a leap year.
        return bool(match and date(int(match[1]) or 4, int(match[2]), int(match[3])))
    except ValueError:
        return False
