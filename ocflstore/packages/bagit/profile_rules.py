"""Whether a bag meets a profile. A finding's code is the name of the profile's field."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from unicodedata import normalize

from ...model.paths import base_name
from ..layer import Layer, algorithm_named
from .names import (
    DECLARATION,
    FETCH,
    INFO,
    MANIFEST_NAME,
    PAYLOAD,
    is_payload,
)
from .profile import Profile, RequiredAndAllowed
from .tagfiles import Field, values_of

_IDENTIFIER = "BagIt-Profile-Identifier"
_MEDIA_TYPES = {
    "zip": ("zip", "zip-compressed"),
    "7z": ("7z-compressed",),
    "tar": ("tar", "gtar", "ustar"),
    "gzip": ("gzip", "tar+gzip", "gtar-compressed", "compressed-tar", "tgz"),
    "bzip2": ("bzip2", "tar+bzip2", "bzip-compressed-tar"),
    "xz": ("xz", "tar+xz", "xz-compressed-tar"),
    "zstd": ("zstd", "tar+zstd", "zstd-compressed-tar"),
}

_Breach = tuple[str, str, str | None]
"""The field, a message, and a path."""


def apply_profile(layer: Layer, profile: Profile) -> None:
    """The bag must have been inspected already."""
    if not layer.details:
        return  # it is unreadable, which is an error already
    _check_identifier(layer, profile.identifier)
    for name in profile.unknown:
        message = f"the profile's rule {name[:200]!r} is unknown, so the bag was not held to it"
        layer.warn("profile-unknown-rule", message)
    for rules in (_tags, _manifests, _files, _whole):
        for field, message, path in rules(layer, profile):
            layer.error(f"profile-{field.lower()}", message, path)


def _values(layer: Layer, label: str) -> list[str]:
    return values_of([Field(**each) for each in layer.details["info"]], label)


def _check_identifier(layer: Layer, identifier: str) -> None:
    """A profile is often published at several addresses, and older bags name an earlier one."""
    stated = [value.replace(" ", "") for value in _values(layer, _IDENTIFIER)]  # it may be folded
    if identifier.replace(" ", "") in stated:
        return
    if base_name(identifier) in filter(None, map(base_name, stated)):
        message = f"the {_IDENTIFIER} has this profile's file name, but is not {identifier}"
        layer.warn("profile-identifier", message, INFO)
    else:
        layer.error("profile-identifier", f"there must be a {_IDENTIFIER} of {identifier}", INFO)


def _tags(layer: Layer, profile: Profile) -> Iterator[_Breach]:
    for tag in profile.tags:
        values = _values(layer, tag.label)
        if tag.required and not values:
            yield "Bag-Info", f"the profile requires the tag {tag.label}", INFO
        if not tag.repeatable and len(values) > 1:
            yield "Bag-Info", f"the profile allows {tag.label} only once", INFO
        for value in values:
            if tag.values and _nfc(value) not in map(_nfc, tag.values):
                choices = ", ".join(map(repr, tag.values[:20]))
                yield "Bag-Info", f"{tag.label} is {value[:200]!r}, and none of {choices}", INFO


def _manifests(layer: Layer, profile: Profile) -> Iterator[_Breach]:
    matches = list(filter(None, map(MANIFEST_NAME.fullmatch, layer.tree.files)))
    for field, start, choice in (
        ("Manifests", "", profile.manifests),
        ("Tag-Manifests", "tag", profile.tag_manifests),
    ):
        present = {_algorithm(match[2]): match[0] for match in matches if (match[1] or "") == start}
        for name in choice.required:
            if _algorithm(name) not in present:
                path = f"{start}manifest-{name}.txt"
                yield f"{field}-Required", "the profile requires this file", path
        for name, path in present.items():
            if choice.allowed is not None and name not in map(_algorithm, choice.allowed):
                yield f"{field}-Allowed", "the profile does not allow this algorithm", path


def _files(layer: Layer, profile: Profile) -> Iterator[_Breach]:
    files = layer.tree.files
    payload = [path for path in files if is_payload(path)]
    tag_files = [path for path in files if not is_payload(path)]
    yield from _chosen("Tag-Files", profile.tag_files, tag_files)
    yield from _chosen("Payload-Files", profile.payload_files, payload)
    if FETCH in files and not profile.allows_fetch:
        yield "Allow-Fetch", "the profile does not allow this file", FETCH
    if FETCH not in files and profile.requires_fetch:
        yield "Fetch-Required", "the profile requires this file", FETCH
    if profile.data_empty and (len(payload) > 1 or any(files[path] for path in payload)):
        yield "Data-Empty", "the profile allows at most one file here, of no bytes", PAYLOAD


def _chosen(field: str, choice: RequiredAndAllowed, paths: list[str]) -> Iterator[_Breach]:
    present = set(map(_nfc, paths))
    for name in map(_nfc, choice.required):
        if name.endswith("/") and not any(path.startswith(name) for path in present):
            yield f"{field}-Required", "the profile requires a file in this folder", name[:-1]
        elif not name.endswith("/") and name not in present:
            yield f"{field}-Required", "the profile requires this file", name
    if choice.allowed is None:
        return
    patterns = [_nfc(pattern) for pattern in choice.allowed]
    for path in paths:
        if path in (DECLARATION, INFO, FETCH) or MANIFEST_NAME.fullmatch(path):
            continue  # Other fields of the profile decide about these.
        name = _nfc(path)
        if not any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns):
            yield f"{field}-Allowed", "the profile does not allow this file", path


def _whole(layer: Layer, profile: Profile) -> Iterator[_Breach]:
    version, archive = layer.details["version"], layer.archive
    if profile.versions and version not in profile.versions:
        message = f"the version is {version}; the profile accepts {', '.join(profile.versions)}"
        yield "Accept-BagIt-Version", message, DECLARATION
    if archive is None:
        if profile.serialization == "required" and not layer.stored:
            yield "Serialization", "the profile requires the bag to be one archive file", None
    elif profile.serialization == "forbidden":
        yield "Serialization", "the profile requires the bag to be a folder", None
    elif profile.media_types:
        form = archive.compression or archive.format
        accepted = (name.lower().partition("/")[2] for name in profile.media_types)
        if not any(name.removeprefix("x-") in _MEDIA_TYPES[form] for name in accepted):
            message = f"the archive is {form}; the profile accepts {', '.join(profile.media_types)}"
            yield "Accept-Serialization", message, None


def _algorithm(name: str) -> str:
    return algorithm_named(name) or name


def _nfc(text: str) -> str:
    return normalize("NFC", text)
