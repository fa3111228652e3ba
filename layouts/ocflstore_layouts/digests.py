"""The digest algorithms that OCFL and its extensions 0001 and 0009 name."""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any

HASHES: dict[str, Callable[..., Any]] = {
    "md5": partial(hashlib.md5, usedforsecurity=False),
    "sha1": partial(hashlib.sha1, usedforsecurity=False),
    "sha256": hashlib.sha256,
    "sha512": hashlib.sha512,
    "sha512/256": partial(hashlib.new, "sha512_256"),
    **{
        f"blake2b-{bits}": partial(hashlib.blake2b, digest_size=bits // 8)
        for bits in (160, 256, 384, 512)
    },
}


def hex_digest(algorithm: str, text: str) -> str:
    return str(HASHES[algorithm](text.encode()).hexdigest())
