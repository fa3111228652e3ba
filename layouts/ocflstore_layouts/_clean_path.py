"""Layout 0011: the identifier as a path, with troublesome characters replaced."""

import re
from typing import ClassVar

from ._base import Layout, Parameter, tuples
from .digests import HASHES, hex_digest

_SPACES = "\t-\r \x85\xa0\u1680\u2000-\u200f\u2028\u2029\u202f\u205f\u3000"
_TROUBLESOME = "\x00-\x1f\x7f" + re.escape("*?:[]\"<>|(){}&'!;#@")


class DirectCleanPath(Layout):
    name = "0011-direct-clean-path-layout"
    description = "The identifier as a path, with troublesome characters replaced"
    parameters: ClassVar = {
        "encodeUTF": Parameter(bool, False, "Write such characters as =uXXXX, which is one-to-one"),
        "maxPathSegmentLen": Parameter(int, 127, "Longest folder name before the fallback"),
        "maxPathnameLen": Parameter(int, 32000, "Longest path before the fallback"),
        "replacementString": Parameter(str, "_", "Stands in for troublesome characters"),
        "whitespaceReplacementString": Parameter(str, " ", "Stands in for white space"),
        "fallbackDigestAlgorithm": Parameter(str, "md5", "Names objects whose path is too long"),
        "fallbackFolder": Parameter(str, "fallback", "Holds those objects"),
        "numberOfFallbackTuples": Parameter(int, 0, "Levels of folders in the fallback"),
        "fallbackTupleSize": Parameter(int, 1, "Characters in each of those folder names"),
    }

    def check(self) -> None:
        config = self.config
        for key in ("maxPathSegmentLen", "maxPathnameLen", "fallbackTupleSize"):
            self.require(config[key] > 0, f"{key} must be above 0")
        self.require(config["numberOfFallbackTuples"] >= 0, "numberOfFallbackTuples is negative")
        self.require(config["fallbackFolder"], "fallbackFolder is empty")
        algorithm = config["fallbackDigestAlgorithm"]
        self.require(
            algorithm in HASHES, f"fallbackDigestAlgorithm must be one of {', '.join(HASHES)}"
        )
        self.require(
            config["numberOfFallbackTuples"] * config["fallbackTupleSize"]
            < len(hex_digest(algorithm, "")),
            f"the fallback tuples must be shorter than a {algorithm} digest",
        )

    def path(self, object_id: str) -> str:
        clean = self._encoded if self.config["encodeUTF"] else self._replaced
        parts = [part for part in map(clean, object_id.split("/")) if part]
        self.require(parts, f"nothing is left of {object_id!r} after cleaning")
        path = "/".join(parts)
        # The definition's reference code counts bytes, as file systems do.
        too_long = len(path.encode()) > self.config["maxPathnameLen"] or any(
            len(part.encode()) > self.config["maxPathSegmentLen"] for part in parts
        )
        return self._fallback(object_id) if too_long else path

    def _encoded(self, part: str) -> str:
        return re.sub(
            f"=(?=u[0-9a-fA-F]{{4}})|[{_SPACES}{_TROUBLESOME}]|^~|^\\.(?=\\.*\\Z)",
            lambda match: f"=u{ord(match[0]):04X}",
            part,
        )

    def _replaced(self, part: str) -> str:
        replacement: str = self.config["replacementString"]
        part = re.sub(f"[{_SPACES}]", lambda _: self.config["whitespaceReplacementString"], part)
        part = re.sub(f"[{_TROUBLESOME}]", lambda _: replacement, part)
        part = part.lstrip(" -~").rstrip(" ")
        return replacement + part[1:] if part and not part.strip(".") else part

    def _fallback(self, object_id: str) -> str:
        config = self.config
        digest = hex_digest(config["fallbackDigestAlgorithm"], object_id)
        longest = config["maxPathSegmentLen"]
        return "/".join(
            [
                config["fallbackFolder"],
                *tuples(digest, config["fallbackTupleSize"], config["numberOfFallbackTuples"]),
                *tuples(digest, longest, (len(digest) + longest - 1) // longest),
            ]
        )
