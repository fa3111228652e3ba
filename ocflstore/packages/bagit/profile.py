"""Reading a BagIt Profile, 1.1 to 1.4, from a local file."""

import os
import re
from typing import Any, NamedTuple

from ...backends.oserrors import storage_error
from ...model import limits
from ...model.errors import UsageError
from ...model.jsontext import parse_json
from ...model.text import decode_text

Names = tuple[str, ...]
_REMARKS = ("description", "recommended")
"""These say something about a tag, but no bag can break them."""


class Tag(NamedTuple):
    label: str
    required: bool
    repeatable: bool
    values: Names


class RequiredAndAllowed(NamedTuple):
    """A pair of fields such as `Manifests-Required` and `Manifests-Allowed`."""

    required: Names
    allowed: Names | None


class Profile(NamedTuple):
    identifier: str
    tags: tuple[Tag, ...]
    manifests: RequiredAndAllowed
    tag_manifests: RequiredAndAllowed
    tag_files: RequiredAndAllowed
    payload_files: RequiredAndAllowed
    allows_fetch: bool
    requires_fetch: bool
    data_empty: bool
    serialization: str
    media_types: Names
    versions: Names
    unknown: Names
    """The rules that this release cannot apply."""


def read_profile(path: str | os.PathLike[str]) -> Profile:
    name = os.fspath(path)
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", name):
        raise UsageError(f"a profile is never fetched; save {name} as a file, and name that")
    try:
        with open(name, "rb") as file:
            data = file.read(limits.METADATA_BYTES.value + 1)
    except (FileNotFoundError, IsADirectoryError) as error:
        raise UsageError(f"there is no profile file {name}") from error
    except OSError as error:
        raise storage_error(error, "read", name) from error
    limits.METADATA_BYTES.check(len(data), name)
    try:
        return _parsed(parse_json(decode_text(data).encode(), name, []))
    except ValueError as error:
        raise UsageError(f"{name} is not a BagIt profile: {error}") from error


def _parsed(document: Any) -> Profile:
    fields = _Fields(document, "the file")
    identifier = _Fields(fields.get("BagIt-Profile-Info"), "BagIt-Profile-Info").get(
        "BagIt-Profile-Identifier"
    )
    if not isinstance(identifier, str):
        raise ValueError("BagIt-Profile-Info has no BagIt-Profile-Identifier")
    serialization = str(fields.get("Serialization") or "optional").lower()
    if serialization not in ("forbidden", "required", "optional"):
        raise ValueError("Serialization must be forbidden, required or optional")
    listed = _Fields(fields.get("Bag-Info") or {}, "Bag-Info").given
    tags = {label: _Fields(rules, label) for label, rules in listed.items()}
    profile = Profile(
        identifier.strip(),
        tuple(_tag(label, rules) for label, rules in tags.items()),
        fields.choice("Manifests"),
        fields.choice("Tag-Manifests"),
        fields.choice("Tag-Files"),
        fields.choice("Payload-Files"),
        fields.flag("Allow-Fetch.txt", True),
        fields.flag("Fetch.txt-Required", False),
        fields.flag("Data-Empty", False),
        serialization,
        fields.names("Accept-Serialization") or (),
        fields.names("Accept-BagIt-Version") or (),
        (),
    )
    of_tags = (
        f"Bag-Info/{label}/{key}"
        for label, rules in tags.items()
        for key in rules.unread()
        if key.lower() not in _REMARKS
    )
    return profile._replace(unknown=(*fields.unread(), *of_tags))


def _tag(label: str, rules: "_Fields") -> Tag:
    values = rules.names("values") or ()
    return Tag(label, rules.flag("required", False), rules.flag("repeatable", True), values)


class _Fields:
    """Keys are read in any letter case, so that a slip does not switch a rule off."""

    def __init__(self, given: Any, name: str) -> None:
        if not isinstance(given, dict):
            raise ValueError(f"{name} must be a JSON object")
        self.given: dict[str, Any] = given
        self._by_lower = {key.strip().lower(): key for key in given}
        self._read: set[str] = set()

    def get(self, key: str) -> Any:
        if (spelling := self._by_lower.get(key.lower())) is None:
            return None
        self._read.add(spelling)
        return self.given[spelling]

    def unread(self) -> list[str]:
        return [key for key in self.given if key not in self._read]

    def flag(self, key: str, default: bool) -> bool:
        text = str(default if self.get(key) is None else self.get(key)).lower()
        if text not in ("true", "false"):
            raise ValueError(f"{key} must be true or false")
        return text == "true"

    def names(self, key: str) -> Names | None:
        if (value := self.get(key)) is None:
            return None
        values = value if isinstance(value, list) else [value]
        if not all(type(each) in (str, int, float) for each in values):
            raise ValueError(f"{key} must be a list of texts")
        return tuple(str(each).strip() for each in values)

    def choice(self, stem: str) -> RequiredAndAllowed:
        return RequiredAndAllowed(
            self.names(f"{stem}-Required") or (), self.names(f"{stem}-Allowed")
        )
