"""Bounds on input, well above real use. An environment variable raises each one."""

import os
from typing import NamedTuple

from .errors import LimitError, UsageError


class Limit(NamedTuple):
    variable: str
    default: int
    unit: str

    @property
    def value(self) -> int:
        text = os.environ.get(self.variable, "").strip()
        if not text:
            return self.default
        if not (text.isascii() and text.isdigit() and len(text) < 30):
            raise UsageError(f"{self.variable} must be a whole number, not {text!r}")
        return int(text)

    def check(self, amount: int, subject: str) -> None:
        if amount > self.value:
            raise self.exceeded(subject)

    def exceeded(self, subject: str) -> LimitError:
        return LimitError(
            f"{subject} exceeds the limit of {self.value:,} {self.unit}; "
            f"set {self.variable} to raise it"
        )


INVENTORY_BYTES = Limit("OCFLSTORE_MAX_INVENTORY_BYTES", 2**30, "bytes")
METADATA_BYTES = Limit("OCFLSTORE_MAX_METADATA_BYTES", 2**29, "bytes")
NESTING = Limit("OCFLSTORE_MAX_NESTING", 200, "levels of nesting")
ARCHIVE_MEMBERS = Limit("OCFLSTORE_MAX_ARCHIVE_MEMBERS", 2_000_000, "members")
LISTING_BYTES = Limit("OCFLSTORE_MAX_LISTING_BYTES", 2**25, "bytes")
EXPANSION = Limit("OCFLSTORE_MAX_EXPANSION", 200, "times its own size")
JOURNAL_LINE_BYTES = Limit("OCFLSTORE_MAX_JOURNAL_LINE_BYTES", 2**22, "bytes")
JOURNAL_HEAD_BYTES = Limit("OCFLSTORE_MAX_JOURNAL_HEAD_BYTES", 2**26, "bytes")
JOURNAL_EXPANSION = Limit("OCFLSTORE_MAX_JOURNAL_EXPANSION", 500, "times its own size")
CACHE_BYTES = Limit("OCFLSTORE_MAX_CACHE_BYTES", 2**28, "bytes")
HOLD_SECONDS = Limit("OCFLSTORE_MAX_HOLD_SECONDS", 10, "seconds")
FORMAT_SECONDS = Limit("OCFLSTORE_MAX_FORMAT_SECONDS", 120, "seconds")
FORMAT_SPACE = Limit("OCFLSTORE_MAX_FORMAT_SPACE", 2**30, "bytes")
PREVIEW_PIXELS = Limit("OCFLSTORE_MAX_PREVIEW_PIXELS", 200_000_000, "pixels")
PREVIEW_BYTES = Limit("OCFLSTORE_MAX_PREVIEW_BYTES", 2**30, "bytes")
PREVIEW_MEMORY = Limit("OCFLSTORE_MAX_PREVIEW_MEMORY", 2**31, "bytes")
PREVIEW_SECONDS = Limit("OCFLSTORE_MAX_PREVIEW_SECONDS", 30, "seconds")
ID_BYTES = Limit("OCFLSTORE_MAX_ID_BYTES", 4096, "bytes")
PATH_BYTES = Limit("OCFLSTORE_MAX_PATH_BYTES", 32768, "bytes")
