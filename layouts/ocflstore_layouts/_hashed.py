"""Layouts that spread objects by a digest of the identifier: 0003, 0004 and 0012."""

from typing import ClassVar
from urllib.parse import unquote

from ._base import Layout, Parameter, tuples
from .digests import HASHES, hex_digest

_TUPLE_PARAMETERS = {
    "digestAlgorithm": Parameter(str, "sha256", "The digest of the identifier"),
    "tupleSize": Parameter(int, 3, "Characters in each folder name, 0 to 32"),
    "numberOfTuples": Parameter(int, 3, "Levels of folders, 0 to 32"),
}
_LONGEST_ENCODED_ID = 100
_ESCAPES = [chr(n) if bytes([n]).isalnum() or n in b"_-" else f"%{n:02x}" for n in range(256)]


class _HashedTuples(Layout):
    def check(self) -> None:
        algorithm = self.config["digestAlgorithm"]
        size, count = self.config["tupleSize"], self.config["numberOfTuples"]
        self.require(algorithm in HASHES, f"digestAlgorithm must be one of {', '.join(HASHES)}")
        self.require(0 <= size <= 32, "tupleSize must be from 0 to 32")
        self.require(0 <= count <= 32, "numberOfTuples must be from 0 to 32")
        self.require(
            (size == 0) == (count == 0), "if tupleSize or numberOfTuples is 0, both must be"
        )
        self.require(
            self._unused_characters() >= 0,
            f"tupleSize times numberOfTuples exceeds the length of a {algorithm} digest",
        )

    @property
    def may_nest(self) -> bool:
        return False

    def _digest(self, text: str) -> str:
        return hex_digest(self.config["digestAlgorithm"], text)

    def _folders(self, digest: str) -> list[str]:
        return tuples(digest, self.config["tupleSize"], self.config["numberOfTuples"])

    def _unused_characters(self) -> int:
        used: int = self.config["tupleSize"] * self.config["numberOfTuples"]
        return len(self._digest("")) - used


class HashAndId(_HashedTuples):
    name = "0003-hash-and-id-n-tuple-storage-layout"
    description = "Folders cut from the identifier's digest, then the encoded identifier"
    parameters: ClassVar = _TUPLE_PARAMETERS

    def path(self, object_id: str) -> str:
        digest = self._digest(object_id)
        last = object_id.encode().decode("latin-1").translate(_ESCAPES)
        if len(last) > _LONGEST_ENCODED_ID:
            last = f"{last[:_LONGEST_ENCODED_ID]}-{digest}"
        return "/".join([*self._folders(digest), last])

    def identifier(self, path: str) -> str | None:
        return unquote(path.rpartition("/")[2])


class Hashed(_HashedTuples):
    name = "0004-hashed-n-tuple-storage-layout"
    description = "Folders cut from the identifier's digest, then the digest"
    parameters: ClassVar = {
        **_TUPLE_PARAMETERS,
        "shortObjectRoot": Parameter(bool, False, "End in only the unused rest of the digest"),
    }

    def check(self) -> None:
        super().check()
        self.require(
            self._unused_characters() or not self.config["shortObjectRoot"],
            "shortObjectRoot needs a part of the digest that the tuples leave unused",
        )

    def path(self, object_id: str) -> str:
        digest = self._digest(object_id)
        last = digest[-self._unused_characters() :] if self.config["shortObjectRoot"] else digest
        return "/".join([*self._folders(digest), last])


class HashAndNoPrefixId(HashAndId):
    name = "0012-hash-and-no-prefix-id-n-tuple-storage-layout"
    description = "As 0003, after dropping the identifier's prefix"
    parameters: ClassVar = {
        **_TUPLE_PARAMETERS,
        "delimiters": Parameter(list, [], "Texts that may end the prefix; case matters"),
    }

    def check(self) -> None:
        super().check()
        self.require(
            all(isinstance(item, str) and item for item in self.config["delimiters"]),
            "delimiters must be a list of texts, none of them empty",
        )

    def path(self, object_id: str) -> str:
        start = 0
        for delimiter in self.config["delimiters"]:
            # A delimiter at the very end does not count.
            found = object_id.rfind(delimiter, 0, len(object_id) - 1)
            if found >= 0:
                start = max(start, found + len(delimiter))
        return super().path(object_id[start:])

    def identifier(self, path: str) -> str | None:
        return None  # the prefix is lost
