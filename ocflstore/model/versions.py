"""Version names, and what a version records about itself."""

import os
import re
from collections.abc import Collection
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple

from .errors import RefusedError, UsageError
from .paths import is_uri, is_utf8

_NAME = re.compile(r"v([0-9]{1,18})")


@lru_cache(1 << 14)
def version_number(name: str) -> int | None:
    """3 for `v3` and `v003`; None for what is not a version name."""
    match = _NAME.fullmatch(name)
    return int(match[1]) if match else None


def only_first_version(names: Collection[str]) -> str | None:
    """`v1`, however it is padded, if that is all that a folder holds."""
    return (
        next((name for name in names if version_number(name) == 1), None)
        if len(names) == 1
        else None
    )


def next_version(head: str) -> str:
    """The name after `head`, with the same zero padding."""
    number = int(head[1:]) + 1
    if not head.startswith("v0"):
        return f"v{number}"
    name = f"v{number:0{len(head) - 1}d}"
    if not name.startswith("v0"):
        raise RefusedError(f"{head} is the last version that the object's zero padding allows")
    return name


def requested_number(version: str | int) -> int:
    """The number in `v3`, `3` or 3."""
    number = version_number("v" + str(version).lower().removeprefix("v"))
    if number is None:
        raise UsageError(f"{version!r} is not a version; write it as v3, 3 or head")
    return number


class VersionInfo(NamedTuple):
    """A version's metadata. `user` is the name, `address` the user's URI."""

    version: str
    created: str
    message: str | None
    user: str | None
    address: str | None


class Metadata(NamedTuple):
    """What a writer says about a new version; `block` fills in the rest."""

    message: str | None = None
    user: str | None = None
    address: str | None = None
    created: str | datetime | None = None

    def block(self, default_message: str) -> dict[str, Any]:
        """The version block, without its state."""
        message = default_message if self.message is None else self.message
        name = self.user or os.environ.get("OCFLSTORE_USER") or _login()
        address = self.address or os.environ.get("OCFLSTORE_ADDRESS") or _account()
        for label, text in (("message", message), ("user", name), ("address", address)):
            if not isinstance(text, str) or not is_utf8(text):
                raise UsageError(f"the {label} {text!r} is not valid UTF-8 text")
        if not is_uri(address) and re.fullmatch(r"[^@\s]+@[^@\s]+", address):
            address = f"mailto:{address}"
        return {
            "created": _timestamp(self.created),
            "message": message,
            "user": {"name": name, "address": address},
        }


def _login() -> str:
    import getpass

    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def _account() -> str:
    import platform
    from urllib.parse import quote

    return f"acct:{quote(_login(), safe='')}@{quote(platform.node() or 'localhost')}"


def _timestamp(created: str | datetime | None) -> str:
    if created is None:
        created = datetime.now(UTC).replace(microsecond=0)
    try:
        if not isinstance(created, datetime):
            created = datetime.fromisoformat(str(created).strip().upper())
        if created.tzinfo is None:
            created = created.astimezone()
        offset = created.utcoffset()
        if offset and offset.seconds % 60:  # RFC 3339 has no seconds in an offset
            created = created.astimezone(UTC)
    except (ValueError, OverflowError, OSError):
        raise UsageError(f"{created!r} is not a time; write it as 2030-01-31T09:30:00Z") from None
    return created.isoformat().replace("+00:00", "Z")
