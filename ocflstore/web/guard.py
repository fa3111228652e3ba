"""What keeps other sites, and stored files, from acting as this site."""

import ipaddress
import re
from collections.abc import Collection

_PAGES = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src 'self' data:; media-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)
FILE_POLICY = "sandbox; default-src 'none'; style-src 'unsafe-inline'"
HEADERS = {
    "Content-Security-Policy": _PAGES,
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
ASK_AGAIN = "private, no-cache"
"""For a file. A browser may keep it, but must ask whether it is still there before each use."""


def host_name(header: str) -> str:
    return re.sub(r":[0-9]*$", "", header.strip().lower()).rstrip(".")


def is_own_host(header: str, names: Collection[str]) -> bool:
    """Any address passes, since another site can point only a name of its own at this machine."""
    name = host_name(header)
    try:
        return bool(ipaddress.ip_address(name.removeprefix("[").removesuffix("]")))
    except ValueError:
        return name == "localhost" or name in names
