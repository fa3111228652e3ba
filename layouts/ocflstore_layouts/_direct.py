"""Layouts that use the identifier's own characters: 0002, 0006, 0007 and 0010."""

import re
from itertools import accumulate, pairwise
from typing import ClassVar

from ._base import Layout, Parameter, tuples

_DELIMITER = "The text that ends the prefix; case is ignored"


class _Direct(Layout):
    @property
    def may_nest(self) -> bool:
        return False

    def _one_name(self, text: str) -> str:
        self.require("/" not in text, f"{text!r} has a '/', so it cannot name a folder")
        return text


class Flat(_Direct):
    name = "0002-flat-direct-storage-layout"
    description = "The identifier, unchanged, directly in the root"

    def path(self, object_id: str) -> str:
        return self._one_name(object_id)

    def path_prefix(self, prefix: str) -> str:
        return prefix

    def identifier(self, path: str) -> str | None:
        return path


class _OmitPrefix(_Direct):
    def check(self) -> None:
        self.require(self.config["delimiter"], "delimiter must be given, and not be empty")

    def _without_prefix(self, object_id: str) -> str:
        prefix = re.match(f"(?is).*{re.escape(self.config['delimiter'])}", object_id)
        rest = object_id[prefix.end() :] if prefix else object_id
        self.require(rest, f"{object_id!r} has nothing after its prefix")
        return self._one_name(rest)

    def _ascii_without_prefix(self, object_id: str) -> str:
        self.require(
            re.fullmatch("[\x20-\x7f]*", object_id), f"{object_id!r} is not printable ASCII"
        )
        return self._without_prefix(object_id)


class FlatOmitPrefix(_OmitPrefix):
    name = "0006-flat-omit-prefix-storage-layout"
    description = "The identifier without its prefix, directly in the root"
    parameters: ClassVar = {"delimiter": Parameter(str, None, _DELIMITER)}

    def path(self, object_id: str) -> str:
        return self._without_prefix(object_id)


class TupleOmitPrefix(_OmitPrefix):
    name = "0007-n-tuple-omit-prefix-storage-layout"
    description = "Folders cut from the identifier without its prefix, then all of it"
    parameters: ClassVar = {
        "delimiter": Parameter(str, ":", _DELIMITER),
        "tupleSize": Parameter(int, 3, "Characters in each folder name, 1 to 32"),
        "numberOfTuples": Parameter(int, 3, "Levels of folders, 1 to 32"),
        "zeroPadding": Parameter(str, "left", "Where short identifiers get zeros: left or right"),
        "reverseObjectRoot": Parameter(bool, False, "Cut the folders from the reversed text"),
    }

    def check(self) -> None:
        super().check()
        for key in ("tupleSize", "numberOfTuples"):
            self.require(1 <= self.config[key] <= 32, f"{key} must be from 1 to 32")
        self.require(
            self.config["zeroPadding"] in ("left", "right"), "zeroPadding must be left or right"
        )

    def path(self, object_id: str) -> str:
        rest = self._ascii_without_prefix(object_id)
        size, count = self.config["tupleSize"], self.config["numberOfTuples"]
        pad = rest.rjust if self.config["zeroPadding"] == "left" else rest.ljust
        padded = pad(size * count, "0")
        if self.config["reverseObjectRoot"]:
            padded = padded[::-1]
        return "/".join([*tuples(padded, size, count), rest])


class DifferentialTupleOmitPrefix(_OmitPrefix):
    name = "0010-differential-n-tuple-omit-prefix-storage-layout"
    description = "Folders of differing lengths, cut from the identifier without its prefix"
    minimum_spec = "1.1"
    parameters: ClassVar = {
        "delimiter": Parameter(str, ":", _DELIMITER),
        "tupleSegmentSizes": Parameter(list, [2, 3, 2, 4], "Characters in each folder name"),
        "fullIdentifierAsObjectRoot": Parameter(bool, False, "End in the whole unprefixed id"),
    }

    def check(self) -> None:
        super().check()
        sizes = self.config["tupleSegmentSizes"]
        self.require(
            sizes and all(type(size) is int and size > 0 for size in sizes),
            "tupleSegmentSizes must be a list of whole numbers above 0",
        )

    def path(self, object_id: str) -> str:
        rest = self._ascii_without_prefix(object_id)
        cuts = [0, *accumulate(self.config["tupleSegmentSizes"])]
        self.require(
            len(rest) == cuts[-1],
            f"{rest!r} has {len(rest)} characters, but tupleSegmentSizes add up to {cuts[-1]}",
        )
        folders = [rest[start:end] for start, end in pairwise(cuts)]
        if self.config["fullIdentifierAsObjectRoot"]:
            folders.append(rest)
        return "/".join(folders)
