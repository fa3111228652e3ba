"""The note on each file that we write: a mark unique to that write, and perhaps its sha512."""

import os
import re

_NOTE = re.compile("(ocflstore-[0-9a-f]{24})(?:-([0-9a-f]{128}))?")


def new_note() -> str:
    return f"ocflstore-{os.urandom(12).hex()}"


def with_digest(note: str, sha512: str | None) -> str:
    return f"{note}-{sha512.lower()}" if sha512 else note


def mark_in(note: str) -> str | None:
    return match[1] if (match := _NOTE.fullmatch(note)) else None


def digest_in(note: str) -> str | None:
    return match[2] if (match := _NOTE.fullmatch(note)) else None
