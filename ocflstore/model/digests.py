"""Digest algorithms, by their OCFL names."""

import binascii
import hashlib
import zlib
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import Any, Protocol, cast

from ocflstore_layouts.digests import HASHES

from .errors import UsageError
from .types import ContentAlgorithm

Digests = dict[str, str]
"""Lower-case values by algorithm."""
_JOINED_AT_ONCE = 1000
_HEX = b"0123456789abcdefABCDEF"


class Hasher(Protocol):
    def update(self, data: bytes, /) -> None: ...
    def hexdigest(self) -> str: ...


class _Size:
    """Extension 0009 counts a file's length as a digest."""

    def __init__(self, data: bytes = b"") -> None:
        self._size = len(data)

    def update(self, data: bytes, /) -> None:
        self._size += len(data)

    def hexdigest(self) -> str:
        return str(self._size)


class _Checksum:
    def __init__(self, function: Callable[..., int], data: bytes = b"") -> None:
        self._function = function
        self._value = function(data)

    def update(self, data: bytes, /) -> None:
        self._value = self._function(data, self._value)

    def hexdigest(self) -> str:
        return f"{self._value:08x}"


CONTENT_ALGORITHMS = ("sha512", "sha256")


class Unchosen(str):
    """A default value that can be told from the same word when a caller gives it."""


DEFAULT_ALGORITHM = cast(ContentAlgorithm, Unchosen("sha512"))
CORE_ALGORITHMS = ("md5", "sha1", "sha256", "sha512", "blake2b-512")
"""These are in the specification itself, so every OCFL tool supports them."""
FIXITY_ALGORITHMS = (*HASHES, "size")

# Packages use some algorithms that OCFL has no name for.
HASHERS: dict[str, Callable[..., Hasher]] = {
    **HASHES,
    "size": _Size,
    "sha224": hashlib.sha224,
    "sha384": hashlib.sha384,
    "sha3-224": hashlib.sha3_224,
    "sha3-256": hashlib.sha3_256,
    "sha3-384": hashlib.sha3_384,
    "sha3-512": hashlib.sha3_512,
    "blake2s": hashlib.blake2s,
    "crc32": partial(_Checksum, zlib.crc32),
    "adler32": partial(_Checksum, zlib.adler32),
}


def digest_of(algorithm: str, data: bytes) -> str:
    return HASHERS[algorithm](data).hexdigest()


def has_digests(data: bytes, stated: Iterable[tuple[str, str]]) -> bool:
    """`stated` are algorithms, each with a lower-case digest."""
    return all(digest_of(algorithm, data) == digest for algorithm, digest in stated)


def lowered(digest: str) -> str:
    """Return the same string if it is in lower case already, as an inventory may hold millions."""
    lower = digest.lower()
    return digest if lower == digest else lower


def choose_algorithm(name: str, allowed: tuple[str, ...]) -> str:
    """The OCFL name for what a user typed, such as `SHA-256`."""
    for algorithm in allowed:
        if algorithm.replace("-", "") == name.lower().replace("-", ""):
            return algorithm
    raise UsageError(f"cannot use the digest algorithm {name!r}; choose from {', '.join(allowed)}")


def stated_digests(given: Mapping[str, str]) -> Digests:
    """A sender's digests, in hexadecimal or, as HTTP headers have them, in Base64."""
    stated: Digests = {}
    for name, text in given.items():
        algorithm, value = choose_algorithm(name, tuple(HASHERS)), str(text).strip()
        if not is_well_formed(algorithm, value):
            with suppress(ValueError):
                value = binascii.a2b_base64(value, strict_mode=True).hex()
        if not is_well_formed(algorithm, value):
            raise UsageError(f"{text!r} is not a digest of {algorithm}")
        if stated.setdefault(algorithm, value.lower()) != value.lower():
            raise UsageError(f"there are two different checksums of {algorithm}")
    return stated


def is_well_formed(algorithm: str, value: Any) -> bool:
    """Whether `value` could be a digest of that algorithm, in either letter case."""
    if not isinstance(value, str) or not value.isascii():
        return False
    if algorithm == "size":
        return value.isdigit()
    return len(value) == _length(algorithm) and not value.encode().strip(_HEX)


def are_well_formed(algorithm: str, values: Collection[str]) -> bool:
    """Like `is_well_formed` for many values, at a fraction of the cost."""
    if algorithm == "size":
        return all(is_well_formed(algorithm, value) for value in values)
    rest = iter(values)
    while joined := "".join(islice(rest, _JOINED_AT_ONCE)):
        if joined.encode(errors="replace").translate(None, _HEX):
            return False
    return set(map(len, values)) <= {_length(algorithm)}


def are_lower(digests: Iterable[str]) -> bool:
    rest = iter(digests)
    while joined := "".join(islice(rest, _JOINED_AT_ONCE)):
        if joined != joined.lower():
            return False
    return True


@cache
def _length(algorithm: str) -> int:
    return len(digest_of(algorithm, b""))
