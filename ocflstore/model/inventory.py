"""The inventory, strict enough to act on. Validation has its own lenient reading."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import chain
from typing import Any, Self

from .blocks import Block, growing, is_block
from .digests import CONTENT_ALGORITHMS, Digests, lowered
from .errors import CorruptObjectError, LaterOcflError, RefusedError, VersionNotFoundError
from .inventory_text import LargeText, Text, digest_of_text, text_of
from .jsontext import parse_json
from .paths import first_unsafe, folders_of, is_safe
from .versions import VersionInfo, next_version, requested_number, version_number

SPECS = ("1.0", "1.1")
INVENTORY = "inventory.json"
OBJECT_DECLARATION = "0=ocfl_object_"
ROOT_DECLARATION = "0=ocfl_"
MUTABLE_HEAD = "extensions/0005-mutable-head"
DRAFT_FOLDER = f"{MUTABLE_HEAD}/head"
DRAFT_INVENTORY = f"{DRAFT_FOLDER}/{INVENTORY}"
REWRITE_FOLDER = "extensions/ocflstore-rewrite"
"""In an object whose history is being rewritten, or whose draft is being changed."""
JOURNAL_MARKER = "ocflstore-journal.txt"
LAYOUT_FILE = "ocfl_layout.json"
WORK_FOLDER = "extensions/ocflstore-work"
UPLOADS_FOLDER = "extensions/ocflstore-uploads"
PURGED_FOLDER = ".ocflstore-purged"
"""Where a purge takes an object if the disk is too full for a work folder."""

_ANY_DECLARATION = re.compile(r"0=ocfl_(?:object_)?([0-9]+(?:\.[0-9]+)+)")
_SIDECAR = re.compile(rb"([0-9a-fA-F]+)[ \t]+inventory\.json[ \t]*[\r\n]*")

State = dict[str, str]
"""Lower-case digests by logical path."""


def inventory_type(spec: str) -> str:
    return f"https://ocfl.io/{spec}/spec/#inventory"


SPEC_OF_TYPE = {inventory_type(spec): spec for spec in SPECS}


def declaration_text(name: str) -> bytes:
    """What a NAMASTE file of this name holds."""
    return f"{name.removeprefix('0=')}\n".encode()


def refuse_later(names: Iterable[str], where: str) -> None:
    """Raise if these files of a root or an object root declare an OCFL that follows ours."""
    latest = tuple(map(int, SPECS[-1].split(".")))
    for name in names:
        match = _ANY_DECLARATION.fullmatch(name)
        if match and tuple(map(int, match[1].split("."))) > latest:
            raise LaterOcflError(
                f"{where} declares OCFL {match[1]}, a later OCFL than this release knows; "
                "it was left alone, and needs a newer ocflstore"
            )


def sidecar_digest(sidecar: bytes) -> str | None:
    """The digest that a sidecar states, or None if it is malformed."""
    match = _SIDECAR.fullmatch(sidecar)
    return match[1].decode().lower() if match else None


class Inventory:
    """An immutable inventory, together with the exact bytes that it was read from."""

    def __init__(self, document: dict[str, Any], text: Text) -> None:
        self.document = document
        """Its JSON, which nobody may change."""
        self.text = text
        """Its bytes, in the form that is cheapest to compare and to measure."""
        self.id: str = document["id"]
        self.spec = SPEC_OF_TYPE[document["type"]]
        self.algorithm: str = document["digestAlgorithm"]
        self.head: str = document["head"]
        self.content_directory: str = document.get("contentDirectory", "content")
        self.manifest: Block = document["manifest"]
        self.fixity: dict[str, Block] = document.get("fixity") or {}
        self.versions: list[str] = sorted(document["versions"], key=lambda name: int(name[1:]))

    @classmethod
    def parse(cls, text: Text, where: str) -> Self:
        try:
            document = text.document if isinstance(text, LargeText) else parse_json(text, where)
            _check(document)
        except ValueError as error:
            raise CorruptObjectError(
                f"corrupt object: {where} is unusable ({error}); "
                "'recover' restores it if the head version has a sound copy"
            ) from None
        return cls(document, text)

    @classmethod
    def blank(cls, object_id: str, spec: str, algorithm: str) -> Self:
        """What an object is before its first version. This is never stored."""
        document = {
            "id": object_id,
            "type": inventory_type(spec),
            "digestAlgorithm": algorithm,
            "head": "",
            "manifest": {},
            "versions": {},
        }
        return cls(document, b"")

    @property
    def data(self) -> bytes:
        """For a large inventory, each use writes them anew."""
        return bytes(self.text)

    @cached_property
    def digest(self) -> str:
        return digest_of_text(self.algorithm, self.text)

    @property
    def sidecar_name(self) -> str:
        return f"{INVENTORY}.{self.algorithm}"

    @property
    def sidecar(self) -> bytes:
        return f"{self.digest}  {INVENTORY}\n".encode()

    @property
    def declaration(self) -> str:
        return OBJECT_DECLARATION + self.spec

    @property
    def next_version(self) -> str:
        return next_version(self.head) if self.head else "v1"

    @cached_property
    def content(self) -> dict[str, str]:
        """One content path for each lower-case digest."""
        return {lowered(digest): paths[0] for digest, paths in self.manifest.items()}

    @cached_property
    def places(self) -> dict[str, str]:
        """Lower-case digests by content path."""
        return {path: lowered(digest) for digest, paths in self.manifest.items() for path in paths}

    @cached_property
    def fixity_by_place(self) -> dict[str, Digests]:
        by_place: dict[str, Digests] = {}
        for algorithm, block in self.fixity.items():
            for value, places in block.items():
                for place in places:
                    by_place.setdefault(place, {})[algorithm] = lowered(value)
        return by_place

    def content_added_in(self, version: str) -> dict[str, str]:
        """Lower-case digests by content path, for the files in one version's folder."""
        return {
            path: digest.lower()
            for digest, paths in self.manifest.items()
            for path in paths
            if path.startswith(version + "/")
        }

    def resolve(self, version: str | int | None) -> str:
        """The name of the version that a user means by `v3`, `3`, `head` or nothing."""
        if version is None or str(version).lower() == "head":
            return self.head
        number = requested_number(version)
        if not 1 <= number <= len(self.versions):
            raise VersionNotFoundError(
                f"{self.id!r} has no version {version}; its head is {self.head}"
            )
        return self.versions[number - 1]

    def state(self, version: str) -> State:
        if not version:
            return {}
        block = self.document["versions"][version]["state"]
        state = {path: lowered(digest) for digest, paths in block.items() for path in paths}
        if len(state) < sum(map(len, block.values())) or not folders_of(state).isdisjoint(state):
            raise CorruptObjectError(f"corrupt object: paths clash in {version} of {self.id!r}")
        return state

    def info(self, version: str) -> VersionInfo:
        block = self.document["versions"][version]
        user = block.get("user") or {}
        return VersionInfo(
            version, block["created"], block.get("message"), user.get("name"), user.get("address")
        )

    def continues(self, earlier: "Inventory") -> bool:
        """Whether this has all of `earlier`'s history, unchanged, and perhaps more."""
        if self.id != earlier.id or self.versions[: len(earlier.versions)] != earlier.versions:
            return False
        if self.algorithm != earlier.algorithm:
            return all(
                self.state(name).keys() == earlier.state(name).keys() for name in earlier.versions
            )
        ours, theirs = self.document["versions"], earlier.document["versions"]
        return all(
            ours[name]["state"] == theirs[name]["state"] or self.state(name) == earlier.state(name)
            for name in earlier.versions
        )

    def follows(self, earlier: "Inventory") -> bool:
        """Whether this is `earlier` with exactly one more version."""
        is_next = len(self.versions) == len(earlier.versions) + 1
        return is_next and self.algorithm == earlier.algorithm and self.continues(earlier)

    def with_draft(
        self,
        block: Mapping[str, Any],
        state: State,
        content: Mapping[str, str],
        fixity: Mapping[str, Digests],
    ) -> "Inventory":
        """As `with_version`, from digests and from fixity values by content path."""
        used = set(state.values())
        content = {place: digest for place, digest in content.items() if digest in used}
        values: dict[str, dict[str, str]] = {}
        for place, digests in fixity.items():
            for algorithm, value in digests.items():
                if place in content or place in self.places:
                    values.setdefault(algorithm, {})[place] = value
        return self.with_version(block, state, {}, values, None, content)

    def with_version(
        self,
        block: Mapping[str, Any],
        state: State,
        new_content: Mapping[str, str],
        new_fixity: Mapping[str, Mapping[str, str]],
        spec: str | None = None,
        more_content: Mapping[str, str] | None = None,
    ) -> "Inventory":
        """The next inventory, in this one's conventions.

        `new_content` has content paths by digest; `new_fixity` has, for each algorithm,
        values by content path. `more_content` has digests by path, which may repeat others.
        """
        upper = bool(self.manifest) and all(digest.isupper() for digest in self.manifest)
        manifest = growing(self.manifest, len(new_content))
        for digest in sorted(new_content, key=new_content.__getitem__):
            manifest[digest.upper() if upper else digest] = [new_content[digest]]
        spelling = {lower: key for key in manifest if (lower := key.lower()) != key}
        for path, digest in sorted((more_content or {}).items()):
            spelled = spelling.setdefault(digest, digest.upper() if upper else digest)
            manifest[spelled] = [*manifest.get(spelled, ()), path]
        grouped = growing({}, len(state))
        for path in sorted(state):
            if (key := spelling.get(digest := state[path], digest)) in grouped:
                grouped[key] += [path]
            else:
                grouped[key] = [path]
        if not grouped.keys() <= manifest.keys():
            raise KeyError(f"{self.next_version} would have a digest with no content")
        document = {
            **self.document,
            "type": inventory_type(spec or self.spec),
            "head": self.next_version,
            "manifest": manifest,
            "versions": {
                **self.document["versions"],
                self.next_version: {**block, "state": grouped},
            },
        }
        fixity = dict(self.fixity)
        for algorithm, values in new_fixity.items():
            fixity[algorithm] = _with_fixity(fixity.get(algorithm, {}), values)
        if fixity:
            document["fixity"] = fixity
        return _serialised(document)

    def rekeyed(self, algorithm: str, digests: Mapping[str, str]) -> "Inventory":
        """This history under the new `digests` of the old ones, which stay on as fixity.

        It is never stored as it is, but only with a further version.
        """

        def renamed(block: Block) -> dict[str, list[str]]:
            return {digests[digest.lower()]: paths for digest, paths in block.items()}

        fixity = {name: block for name, block in self.fixity.items() if name != algorithm}
        versions = self.document["versions"].items()
        document = {
            **self.document,
            "digestAlgorithm": algorithm,
            "manifest": renamed(self.manifest),
            "versions": {name: {**v, "state": renamed(v["state"])} for name, v in versions},
            "fixity": {**fixity, self.algorithm: self.manifest},
        }
        return Inventory(document, b"")

    def made_unique(self) -> "Inventory":
        """With a last line of random blanks, so that no stamp of a draft ever comes back."""
        blanks = bytes(b" \t"[byte & 1] for byte in os.urandom(48))
        return Inventory(self.document, self.data + blanks + b"\n")

    def with_id(self, object_id: str) -> "Inventory":
        return _serialised({**self.document, "id": object_id})

    def with_places(self, places: Mapping[str, str | None]) -> "Inventory":
        """With content paths exchanged for others, or left out for None."""

        def moved(block: Block) -> dict[str, list[str]]:
            pairs = ((key, [places.get(path, path) for path in block[key]]) for key in block)
            return {key: kept for key, paths in pairs if (kept := list(filter(None, paths)))}

        document = {**self.document, "manifest": moved(self.manifest)}
        if self.fixity:
            document["fixity"] = {name: moved(block) for name, block in self.fixity.items()}
        return _serialised(document)

    def without_files(self, is_gone: Callable[[str, str], bool]) -> "Inventory":
        """`is_gone` is given a logical path and its digest. The manifest stays as it is."""

        def trimmed(state: Block) -> dict[str, list[str]]:
            pairs = (
                (key, [p for p in state[key] if not is_gone(p, lowered(key))]) for key in state
            )
            return {key: paths for key, paths in pairs if paths}

        blocks = self.document["versions"].items()
        versions = {name: {**block, "state": trimmed(block["state"])} for name, block in blocks}
        return Inventory({**self.document, "versions": versions}, b"")

    def with_file(self, path: str, digests: Mapping[str, str | None]) -> "Inventory":
        """With other content for one logical path, given for every version that has it."""
        upper = bool(self.manifest) and all(digest.isupper() for digest in self.manifest)
        former = {self.state(name).get(path) for name in digests}
        bare = self.without_files(lambda name, _: name == path)
        used = {digest for name in bare.versions for digest in bare.state(name).values()}
        document = bare.document
        places: dict[str, list[str]] = {}
        for name in self.versions:
            if digest := digests.get(name):
                state = document["versions"][name]["state"]
                key = digest.upper() if upper else digest
                state[key] = [*state.get(key, ()), path]
                if digest not in used:
                    places.setdefault(key, [f"{name}/{self.content_directory}/{path}"])
        stale = [
            place
            for key, listed in self.manifest.items()
            for place in listed
            if lowered(key) in former - used and places.get(key) != [place]
        ]
        trimmed = bare.with_places(dict.fromkeys(stale)).document
        return _serialised({**trimmed, "manifest": trimmed["manifest"] | places})

    def block(self, version: str) -> dict[str, Any]:
        """All that a version says about itself, apart from its state."""
        return {k: v for k, v in self.document["versions"][version].items() if k != "state"}

    def as_of(self, version: str) -> "Inventory":
        """An inventory for an earlier version, made from this one."""
        kept = set(self.versions[: self.versions.index(version) + 1])

        def trimmed(block: Block) -> dict[str, list[str]]:
            return {
                digest: within
                for digest, paths in block.items()
                if (within := [path for path in paths if path.partition("/")[0] in kept])
            }

        blocks = self.document["versions"]
        document = {
            **self.document,
            "head": version,
            "manifest": trimmed(self.manifest),
            "versions": {name: blocks[name] for name in self.versions if name in kept},
        }
        if self.fixity:
            document["fixity"] = {name: trimmed(block) for name, block in self.fixity.items()}
        return _serialised(document)


def _serialised(document: dict[str, Any]) -> Inventory:
    try:
        return Inventory(document, text_of(document))
    except TypeError as error:
        raise RefusedError(
            f"the inventory of {document['id']!r} cannot be written: {error}"
        ) from None


def _with_fixity(block: Block, values: Mapping[str, str]) -> Block:
    merged = growing(block, len(values))
    spelling = {digest.lower(): digest for digest in block}
    listed = set(chain.from_iterable(block.values()))
    for path, value in sorted(values.items()):
        if path not in listed:
            key = spelling.get(value, value)
            merged[key] = [*merged.get(key, ()), path]
    return merged


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _check(document: Any) -> None:
    _require(isinstance(document, dict), "it is not a JSON object")
    for key in ("id", "type", "digestAlgorithm", "head"):
        _require(isinstance(document.get(key), str) and document[key], f"it has no {key}")
    _require(document["type"] in SPEC_OF_TYPE, f"its type {document['type']!r} is unknown")
    _require(
        document["digestAlgorithm"] in CONTENT_ALGORITHMS, "its digestAlgorithm is not allowed"
    )
    folder = document.get("contentDirectory", "content")
    _require(
        isinstance(folder, str) and is_safe(folder) and "/" not in folder,
        "its contentDirectory is not one folder name",
    )
    manifest = document.get("manifest")
    _check_paths(manifest, "the manifest")
    _require(all(manifest.values()), "a digest in the manifest has no content path")
    fixity = document.get("fixity") or {}
    _require(isinstance(fixity, dict), "its fixity is not a JSON object")
    for algorithm, block in fixity.items():
        _check_paths(block, f"the {algorithm} fixity")
    versions = document.get("versions")
    _require(isinstance(versions, dict) and versions, "it has no versions")
    numbers = sorted(version_number(name) or 0 for name in versions)
    _require(numbers == list(range(1, len(numbers) + 1)), "its versions do not count up from 1")
    head = document["head"]
    _require(head in versions and version_number(head) == len(numbers), "its head is not the last")
    for name, block in versions.items():
        _require(isinstance(block, dict), f"{name} is not a JSON object")
        _require(isinstance(block.get("created"), str), f"{name} has no time of creation")
        user = block.get("user") or {}
        _require(isinstance(user, dict), f"the user of {name} is not a JSON object")
        texts = (block.get("message"), user.get("name"), user.get("address"))
        _require(all(isinstance(text, str | None) for text in texts), f"{name} has bad metadata")
        _check_paths(block.get("state"), f"the state of {name}")
        _require(block["state"].keys() <= manifest.keys(), f"{name} has a digest with no content")


def _check_paths(block: Any, label: str) -> None:
    _require(is_block(block), f"{label} is not a JSON object")
    _require(set(map(type, block.values())) <= {list}, f"{label} has a value that is not a list")
    try:
        unsafe = first_unsafe(list(chain.from_iterable(block.values())))
    except TypeError:
        raise ValueError(f"{label} has a path that is not text") from None
    _require(unsafe is None, f"{label} has the unsafe path {unsafe!r}")
